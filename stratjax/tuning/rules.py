"""How each kernel's settings follow from one window of warm-up.

A kernel with no rule is left as it is. A kernel of a built system registers its own rule.
"""

import functools
from types import ModuleType

import jax
from jax import Array

from stratjax.kernels.base import Kernel
from stratjax.kernels.billiards import Billiards
from stratjax.kernels.compose import Composite, Every, Walk
from stratjax.kernels.hamiltonian import Hamiltonian
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.level_set import JumpStatistics, LevelSetWalk
from stratjax.kernels.reflecting import Reflecting
from stratjax.kernels.tally import tallies_in
from stratjax.kernels.trajectory import Trajectory
from stratjax.kernels.turns import TurnWalk
from stratjax.model.arguments import Scalar
from stratjax.model.strata import switchable
from stratjax.tuning.window import Window

# Where effective samples a second peaked, over several small systems.
_SAME_ACCEPTANCE = _JUMP_ACCEPTANCE = 0.45
_SAME_SHARE = 0.25  # of all proposals
_TRAJECTORY_ACCEPTANCE = 0.75
# A function whose jump is rejected must wait a whole round for its next turn. So jumps that
# take turns have their sideways step shortened by this factor, to be accepted more often.
_SIDESTEP = 0.65
# A trajectory's duration, in standard deviations of the widest direction: a quarter orbit.
_DURATION = 1.5
# A trajectory that costs fewer steps of a walk than this has its full length at every step.
_CHEAP = 16
_MOST_EVENTS = 4096
_MOST_STALLS = 0.4  # of all leapfrog steps


@functools.singledispatch
def adapt(kernel: Kernel, window: Window) -> Kernel:
    """The kernel with better settings."""
    return kernel


@functools.singledispatch
def retarget(kernel: Kernel) -> Kernel:
    """The kernel, set to refit for a changed density the settings that `adapt` seldom fits."""
    return kernel


@functools.singledispatch
def with_all_moves(kernel: Kernel) -> Kernel:
    """The kernel with every move that `adapt` could add, for a warm-up whose program is fixed."""
    return kernel


@with_all_moves.register
def _with_all_moves(kernel: Composite) -> Composite:
    return kernel.with_members([with_all_moves(each) for each in kernel.members()])


@adapt.register
def _adapt_parts(kernel: Composite, window: Window) -> Composite:
    pairs = zip(kernel.members(), window.tally, strict=True)
    return kernel.with_members([adapt(each, window._replace(tally=own)) for each, own in pairs])


@adapt.register
def adapt_walk(kernel: Walk, window: Window) -> Composite:
    """Tune the walk, and then the other parts, whose rules may read its settings and counts."""
    own = window._replace(tally=window.tally[kernel.lead])
    walk = adapt(kernel.members()[kernel.lead], own)
    counts = tallies_in(own.tally)[0].counts.sum(axis=0)
    return _adapt_parts(kernel, window._replace(walk=walk, walk_counts=counts))


@adapt.register
def _adapt_period(kernel: Every, window: Window) -> Composite:
    tuned = _adapt_parts(kernel, window)
    if not kernel.is_tuned or window.walk_counts is None:
        return tuned
    # An effective sample needs new labels, which take `renewal` steps of the walk, and a new
    # trajectory. So it costs about (renewal + period) (1 + work / period) steps, which is
    # least where the period is the geometric mean of `renewal` and `work`.
    xp, walked, work = window.xp, window.walk_counts, tuned.members()[0].work  # type: ignore[attr-defined]
    jumped = walked[Move.GAIN.value :, Cause.ACCEPTED.value].sum()
    renewal = 2 * window.unsettled * (walked.sum() + 1) / (jumped + 1)
    return tuned.replace(period=xp.ceil(xp.clip(xp.sqrt(renewal * work), work / 4, 4 * work)))


@adapt.register
def adapt_level_set(
    kernel: LevelSetWalk, window: Window, jumps: tuple[Move, ...] = (Move.GAIN, Move.LOSE)
) -> LevelSetWalk:
    """The walk with new step sizes and rates. `sigma_bdy` follows the acceptance of `jumps`."""
    xp, accepted, found = window.xp, [Cause.ACCEPTED], window.tally.statistics
    sigma = window.resize(kernel.sigma, window.surplus([Move.SAME], accepted, _SAME_ACCEPTANCE))

    # The density can reject jumps of any length, so low acceptance alone never shrinks them below a
    # Same step. Only Gains that fail a geometric check do.
    signal = window.surplus(jumps, accepted, _JUMP_ACCEPTANCE)
    signal = xp.where(kernel.sigma_bdy < sigma, xp.maximum(signal, 0.3), signal)
    overshoots = [Cause.PROJECTION, Cause.INEQUALITY, Cause.REVERSE]
    overshoot = window.surplus([Move.GAIN], overshoots, 0.5)
    signal = xp.where(overshoot > 0, -overshoot, signal)
    sigma_bdy = xp.clip(window.resize(kernel.sigma_bdy, signal), 1e-3 * sigma, 30 * sigma)

    # A function's odds move to where its Gain and Lose are accepted equally often. Without evidence
    # they drift back to even, or a jump that has become rare by mistake would never be tried again.
    log_odds = xp.log(kernel.gain_odds)
    change = (found.balance - log_odds) / (found.jumps + 2)
    odds = xp.exp(log_odds + window.rate * change) * sigma_bdy / kernel.sigma_bdy

    return kernel.replace(
        sigma=sigma,
        sigma_bdy=sigma_bdy,
        sigma_jump=xp.minimum(0.55 * sigma, 0.4 * sigma_bdy),
        gain_odds=xp.clip(odds, 1e-3, 1e3),
        same_rate=xp.clip(kernel.same_rate / _excess_of_same(window), 0.5, odds.size + 1),
    )


def _excess_of_same(window: Window, share: Scalar = _SAME_SHARE) -> Array:
    """The factor by which to make Same moves rarer."""
    moves = window.counts.sum(axis=1)
    return ((moves[Move.SAME.value] + 1) / (moves.sum() + 4) / share) ** window.rate


@adapt.register
def _adapt_turns(kernel: TurnWalk, window: Window) -> LevelSetWalk:
    xp, (jumps, balance) = window.xp, window.tally.statistics
    enough = int(switchable(kernel.model.strata, jumps.size).sum()) + 1
    # More Same moves are a fair price for giving each function a turn of its own.
    share = _SAME_SHARE + xp.where(kernel.turns < enough, 1 / kernel.turns, 0)
    turns = xp.clip(kernel.turns / _excess_of_same(window, share), 2, 2 * enough)
    # Turns ignore `gain_odds`, which are learnt for `step` alone. So shift the log ratios to what
    # they would be with those odds.
    found = JumpStatistics(jumps, balance - jumps * xp.log(kernel.gain_odds))
    window = window._replace(tally=window.tally._replace(statistics=found))
    # With no odds, a sticky function's Gains are rarely accepted however short they are.
    tuned = adapt_level_set(kernel, window, (Move.LOSE,))
    return tuned.replace(
        sigma_jump=tuned.sigma_jump * (1 if kernel.geometry.has_band else _SIDESTEP),
        same_rate=xp.maximum(turns * _SAME_SHARE, 0.5),
        turns=turns,
    )


@adapt.register
def _adapt_hamiltonian(kernel: Hamiltonian, window: Window) -> Hamiltonian:
    signal = window.surplus([Move.HAMILTONIAN], [Cause.ACCEPTED], _TRAJECTORY_ACCEPTANCE)
    signal = window.xp.minimum(signal, 0.5 * signal)
    return kernel.replace(step_size=window.resize(kernel.step_size, signal))


@adapt.register
def _adapt_reflecting(kernel: Reflecting, window: Window) -> Trajectory:
    xp, found = window.xp, window.tally.statistics
    # A reversal undoes a trajectory's progress, so each can afford about one.
    allowed = xp.clip(0.5 / kernel.num_steps, 0.015, 0.1) * found.started * kernel.num_steps
    signal = xp.minimum(
        window.excess(found.accepted, found.started, _TRAJECTORY_ACCEPTANCE),
        -xp.tanh(xp.log((found.turns + 1) / (allowed + 1)) / 3),
    )
    # A step that is longer than the region is wide always reflects, and never fails or moves.
    excess = window.excess(found.stalls, found.started * kernel.num_steps, _MOST_STALLS)
    signal = xp.where(excess > 0, xp.minimum(signal, -excess), signal)
    step_size = window.resize(kernel.step_size, xp.minimum(signal, 0.6 * signal))
    num_steps = _steps_for(kernel, xp, _duration(kernel, window), step_size)
    return _if_seen(kernel.replace(step_size=step_size, num_steps=num_steps), kernel, window)


@adapt.register
def _adapt_billiards(kernel: Billiards, window: Window) -> Trajectory:
    xp, found = window.xp, window.tally.statistics
    count = xp.maximum(found.started, 1)
    mean = found.turns / count
    most = mean + 2 * xp.sqrt(xp.maximum(found.squared_turns / count - mean**2, 0))
    before = kernel.step_size * kernel.num_steps
    duration = xp.minimum(_duration(kernel, window), before * _MOST_EVENTS / (most + 1))

    signal = window.excess(found.accepted, found.finished, _TRAJECTORY_ACCEPTANCE)
    step_size = window.resize(kernel.step_size, xp.minimum(signal, 0.6 * signal))
    step_size = xp.minimum(step_size, duration) if kernel.has_force else duration
    num_steps = _steps_for(kernel, xp, duration, step_size)
    collisions = most * step_size * num_steps / before
    spare = xp.where(found.turns > 0, 3.0, 0.0)
    # A few chains can all happen to collide rarely, so then the budget falls only slowly.
    least = xp.where(found.started < 32, 0.8 * kernel.num_events, 0)
    num_events = _round_up(kernel, xp, xp.maximum(num_steps + collisions + spare, least))
    tuned = kernel.replace(step_size=step_size, num_steps=num_steps, num_events=num_events)
    return _if_seen(tuned, kernel, window)


def adapt_trajectory(kernel: Trajectory, window: Window, longest: Array) -> Trajectory:
    """Tune a trajectory whose step only acceptance limits, and that lasts at most `longest`."""
    xp, found = window.xp, window.tally.statistics
    duration = xp.minimum(_duration(kernel, window), longest)
    signal = window.excess(found.accepted, found.started, _TRAJECTORY_ACCEPTANCE)
    step_size = window.resize(kernel.step_size, xp.minimum(signal, 0.6 * signal))
    step_size = xp.minimum(step_size, duration)
    num_steps = _steps_for(kernel, xp, duration, step_size)
    return _if_seen(kernel.replace(step_size=step_size, num_steps=num_steps), kernel, window)


def _duration(kernel: Trajectory, window: Window) -> Array:
    before = kernel.step_size * kernel.num_steps
    return before * window.xp.clip(_DURATION * window.extent() / before, 1 / 4, 4) ** window.rate


def _steps_for(kernel: Trajectory, xp: ModuleType, duration: Array, step_size: Array) -> Array:
    # The count at most doubles, and grows less while the step size does. Otherwise a step
    # size that proves too large would waste a long trajectory.
    growth = xp.clip(2 * kernel.step_size / step_size, 1, 2)
    most = xp.minimum(xp.ceil(growth * kernel.num_steps), kernel.most_steps)
    return xp.clip(_round_up(kernel, xp, duration / step_size), 1, most)


def _round_up(kernel: Trajectory, xp: ModuleType, count: Array) -> Array:
    """`count`, rounded up: to a power of two on a GPU, which compiles each count anew."""
    count = xp.maximum(count, 1)
    return xp.ceil(count) if kernel.geometry.backend.is_cpu else 2 ** xp.ceil(xp.log2(count))


def _if_seen(tuned: Trajectory, before: Trajectory, window: Window) -> Trajectory:
    """`tuned`, unless the window held no trajectory of full length."""
    xp, has_run = window.xp, window.tally.statistics.started > 0
    if window.walk is None:  # beside a walk, `Every` sets the period
        tuned = tuned.replace(period=xp.where(tuned.work > _CHEAP, tuned.work // 4, 1))
    return jax.tree.map(
        lambda new, old: new if new is old else xp.where(has_run, new, old), tuned, before
    )
