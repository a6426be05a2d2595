"""The default kernel of a wide model, and its tuning rules."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.wide import WideLayout
from stratjax.kernels.compose import Composite, Every
from stratjax.kernels.guided.jump import GuidedJump, gradient
from stratjax.kernels.guided.pair import PairJump
from stratjax.kernels.guided.ridge import RidgeJump
from stratjax.kernels.guided.trajectory import FreeTrajectory
from stratjax.kernels.guided.walk import GuidedWalk
from stratjax.kernels.info import Cause
from stratjax.model.arguments import as_array, is_traced
from stratjax.model.model import Model, log_weight
from stratjax.model.parameters import jit
from stratjax.model.state import State
from stratjax.tuning.profiles import Fit, fit_profiles, fit_ridges, fit_shear
from stratjax.tuning.rules import adapt, adapt_walk, retarget
from stratjax.tuning.window import Window

_ACCEPTANCE = 0.8
_TURNED = 0.1  # the share of accepted trajectories that should end on their way back
_MOST_BLOCKED = 0.25
_MOST_STEPS = 256
# Fitting the guide costs four evaluations of the density for each variable. So the next fit waits
# until warm-up has made this many times as many proposals as it had at the last one.
_PATIENCE = 5
_FITTED = ("scales", "shear", "offsets", "tilts", "unmasks")
_FITTED_STATES = 8
_NEW_SCALES = 0.5  # a change in the log of a scale that outdates what was tuned with it
_FIRST_STEP = 0.5
_PAIR_PERIOD = 16  # A pair's jump costs about four single ones.
# A jump along a ridge costs about two single ones, and takes work in the cube of its variables.
_RIDGE_PERIOD, _RIDGE_VARIABLES = 8, 16
_MOST_ROUNDS = 16, 4  # of the first fit, and of each later one


def guided_walk(model: Model, layout: WideLayout) -> GuidedWalk:
    """The default kernel of a wide model, before any tuning."""
    size = layout.traits.num_variables
    scales, zeros = as_array(np.ones(size)), as_array(np.zeros(size))
    shear = as_array(np.zeros((len(layout.nuisance), size)))
    trajectory = FreeTrajectory(model, scales, shear, step_size=_FIRST_STEP, num_steps=3)
    jump, pair = (kind(model, scales, shear, zeros, zeros) for kind in (GuidedJump, PairJump))
    count = min(len(layout.rows), _RIDGE_VARIABLES)
    ridge = RidgeJump(model, scales, shear, as_array(np.arange(count)), as_array(np.eye(count)))
    joint = [Every(_PAIR_PERIOD, pair), Every(_RIDGE_PERIOD, ridge)] if count > 1 else []
    return GuidedWalk(Every(4, trajectory, is_tuned=True), *joint, jump)


@adapt.register
def _adapt_walk(kernel: GuidedWalk, window: Window) -> Composite:
    *others, jump = kernel.members()
    assert isinstance(jump, GuidedJump)
    seen = jump.seen + window.tally[kernel.lead].counts.sum()
    is_due = (seen > _PATIENCE * jump.fitted_at) & (window.rate > 0)
    states = _few_states(window)

    def keep() -> dict[str, Array]:
        return {name: getattr(jump, name) for name in _FITTED}

    if is_traced(is_due):
        fitted = lax.cond(is_due, lambda: _fit(jump, states), keep)
    else:
        fitted = jax.device_get(_fit(jump, states)) if is_due else keep()
    # While the scales still change, the chains have not settled, so the next fit comes sooner.
    wait = window.xp.where(_differ(fitted["scales"], jump.scales, window), 1.5 / _PATIENCE, 1)
    fitted_at = window.xp.where(is_due, wait * seen, jump.fitted_at)
    jump = jump.replace(**fitted, seen=seen, fitted_at=fitted_at)
    return adapt_walk(kernel.with_members([*others, jump]), window)


def _few_states(window: Window) -> State:
    chosen = np.linspace(0, len(window.states.position) - 1, _FITTED_STATES).astype(int)
    return jax.tree.map(lambda leaf: leaf[chosen], window.states)


def _differ(new: Array, old: Array, window: Window) -> Array:
    return abs(window.xp.log(new / old)).max() > _NEW_SCALES


@retarget.register
def _fit_again(kernel: GuidedWalk) -> Composite:
    *others, jump = kernel.members()
    assert isinstance(jump, GuidedJump)
    # This makes a fit due at the next window. 0 would ask for a first fit, which takes more rounds.
    return kernel.with_members([*others, jump.replace(fitted_at=np.minimum(jump.fitted_at, 1))])


@jit
def _fit(jump: GuidedJump, states: State) -> dict[str, Array]:
    model, states = jump.model, State(states.position, states.labels.astype(jnp.int32))
    order = jnp.argsort(jax.vmap(lambda state: log_weight(model, *state))(states))
    typical = jax.tree.map(lambda leaf: leaf[order[_FITTED_STATES // 2]], states)
    pins, is_first = jump.pins(typical.position), jnp.equal(jump.fitted_at, 0)

    # Some densities replace a pinned variable by 0 themselves, and so hide its slope.
    is_pinned = pins.is_pinned(typical.labels)
    is_hidden = is_pinned.any() & ~(is_pinned & (abs(gradient(model, typical)) > 0)).any()
    guide = jump.guide._replace(unmasks=is_hidden.astype(jump.scales.dtype))

    def refine(carry: tuple[Array, Fit]) -> tuple[Array, Fit]:
        count, fit = carry
        # The shear is measured in the scales, so it waits until those are roughly known.
        is_early = is_first & (count == 0)
        basis = lax.cond(is_early, lambda: fit.basis, lambda: fit_shear(model, fit.basis, states))
        return count + 1, fit_profiles(model, pins, fit._replace(basis=basis), typical, is_first)

    def is_rough(carry: tuple[Array, Fit]) -> Array:
        return (carry[1].change > 1) & (carry[0] < jnp.where(is_first, *_MOST_ROUNDS))

    unlimited = jnp.full_like(jump.scales, jnp.inf)
    start = jnp.int32(0), Fit(jump.basis, guide, unlimited, unlimited[0])
    basis, guide, *_ = lax.while_loop(is_rough, refine, start)[1]
    shear = basis.shear.reshape(jump.shear.shape)
    return {"scales": basis.scales, "shear": shear, **guide._asdict()}


@adapt.register
def _adapt_pair(kernel: PairJump, window: Window) -> PairJump:
    return kernel.replace(**{name: getattr(window.walk, name) for name in _FITTED})


@adapt.register
def _adapt_ridge(kernel: RidgeJump, window: Window) -> RidgeJump:
    jump = cast(GuidedJump, window.walk)
    found = fit_ridges(jump, _few_states(window), len(kernel.variables))
    variables, curvatures = found if is_traced(found) else jax.device_get(found)
    return kernel.replace(
        scales=jump.scales, shear=jump.shear, variables=variables, curvatures=curvatures
    )


@adapt.register
def _adapt_trajectory(kernel: FreeTrajectory, window: Window) -> FreeTrajectory:
    xp, jump = window.xp, cast(GuidedJump, window.walk)
    turned, blocked, idle = window.tally.statistics
    started = window.counts.sum() - idle
    accepted = window.counts[:, Cause.ACCEPTED.value].sum() - idle
    # Smaller steps cure an error in the energy, but only a shorter path avoids a wall.
    signal = window.excess(accepted, started - blocked, _ACCEPTANCE)
    step_size = kernel.step_size * xp.exp(window.rate * xp.minimum(signal, 0.3 * signal))
    step_size = xp.minimum(step_size, 1.4)  # in scales, where 2 is unstable
    excess = xp.maximum(
        0.3 * window.excess(turned, accepted, _TURNED),
        window.excess(blocked, started, _MOST_BLOCKED),
    )
    is_outdated = _differ(jump.scales, kernel.scales, window)
    step_size = xp.where(is_outdated, xp.maximum(step_size, _FIRST_STEP), step_size)
    # The count at most doubles, or a step size that falls in one window would cost many.
    growth = xp.minimum(xp.exp(-window.rate * excess) * kernel.step_size / step_size, 2)
    num_steps = kernel.num_steps * xp.where(is_outdated, 1, growth)
    return kernel.replace(
        scales=jump.scales,
        shear=jump.shear,
        step_size=step_size * xp.minimum(num_steps, 1),
        num_steps=xp.clip(num_steps, 1, _MOST_STEPS),
    )
