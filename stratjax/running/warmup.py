"""The windows of every warm-up, and on the host the tuning after each and the choice to end.

Unless its length is given, warm-up goes on until the chains' recent snapshots span more
than the autocorrelation time of the slowest watched quantity, and no mean over chains still drifts.
Windows grow with the steps so far, so the snapshots always cover the later part.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import PyTree

from stratjax.geometry.layout import CPU_BLOCK
from stratjax.kernels.base import Kernel
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.tally import Tally
from stratjax.model.label_lists import compactly
from stratjax.model.state import State
from stratjax.running.plan import Plan
from stratjax.series.autocorrelation import Series, measure_mixing, stretches_per_chain, with_sides
from stratjax.series.verdict import waiting_for
from stratjax.tuning import adapt
from stratjax.tuning.choice import strengthen
from stratjax.tuning.watch import Watcher, apply, can_wander, chain_stride, log_densities

_SNAPSHOTS = 16
# The windows in which tuning slows down: for the basic walk, and for costlier kernels.
_BASIC_WINDOWS, _WINDOWS = 50, 24
# The basic walk is replaced by a stronger kernel after this many default warm-ups, which cost less
# than compiling that kernel.
_PATIENCE = 4
# A correction of the metric by more than this makes the past windows worthless.
_UPHEAVAL = 12
# The cap: this many updates of a variable for each chain, and no more than so many steps.
_MOST_WORK, _MOST_STEPS = 8_000_000, 100_000


class Warmup(NamedTuple):
    """How far warm-up has come, and what it has found."""

    steps: int = 0
    is_over: bool = False
    is_capped: bool = False  # ended by its cap, with the chains unsettled
    thin: int = 1
    # The steps that an effective sample takes, once the chains have forgotten their start.
    autocorrelation_time: float | None = None
    waiting_for: str = "tuning"
    # Tuning began anew at step `restart`, so many `windows` ago.
    restart: int = 0
    windows: int = 0
    pilot: int = 0  # the length of windows that only measure a short autocorrelation time
    times: tuple[int, ...] = ()
    snapshots: State | None = None  # with leading axes (time, chain)


class WindowPlan(NamedTuple):
    """The steps in a window, and how the kernel is tuned after it."""

    length: int
    rate: float = 0  # of adaptation
    relearns: bool = False  # whether the metric is learnt again


def first_warmup(plan: Plan) -> Warmup:
    return Warmup(is_over=plan.num_warmup == 0, thin=plan.thin)


def most_steps(plan: Plan) -> int:
    """The length of warm-up if it is fixed, and otherwise its cap."""
    if plan.num_warmup is not None:
        return plan.num_warmup
    layout, work = plan.layout, plan.first_state.position.size
    # Without `recentre`, warm-up may yet choose a dense metric.
    is_sparse = plan.kernel.model.recentre is not None and layout.runs_alone(CPU_BLOCK)
    work += plan.first_state.labels.size if is_sparse else layout.matrix_work
    return max(min(_MOST_WORK // work, _MOST_STEPS), 2 * layout.pace.default_warmup)


def fixed_windows(num_warmup: int, num_chains: int, done: Warmup) -> Iterator[WindowPlan]:
    """The windows that a warm-up of fixed length has left, on the host or in a traced run."""
    (lengths, rates), steps, count = adapt.windows(num_warmup), done.steps, done.windows
    for end, rate in zip(np.cumsum(lengths).tolist(), rates, strict=True):
        if end > steps:
            count += 1
            yield WindowPlan(
                end - steps, rate, adapt.is_round_over(count, end, num_warmup, num_chains)
            )
            steps = end


def whole_periods(kernel: Kernel, num_steps: float) -> int:
    """`num_steps`, rounded to whole periods of the costly move with which each window begins."""
    period = kernel.longest_period()
    return max(round(num_steps / period), 1) * period


def next_window(plan: Plan, warmup: Warmup, kernel: Kernel) -> WindowPlan:
    if plan.num_warmup is not None:
        return next(fixed_windows(plan.num_warmup, plan.num_chains, warmup))
    if warmup.pilot:
        return WindowPlan(warmup.pilot)
    cuts = stretches_per_chain(plan.num_chains)
    shortest = plan.layout.pace.shortest_window
    length = max((warmup.steps - warmup.restart) // (_SNAPSHOTS * cuts), shortest)
    if kernel.is_basic_walk() and cuts == 1:
        # The basic walk's steps are so cheap that the host's work after each window would show.
        length = max(length, 2 * shortest)
        left = plan.layout.pace.default_warmup - warmup.steps
        length = left if 0 < left < 1.5 * length else length
    length = min(whole_periods(kernel, length), most_steps(plan) - warmup.steps)
    # Few chains say little in each window, so they adapt longer and then more slowly.
    progress = warmup.windows / (
        cuts**0.5 * (_BASIC_WINDOWS if kernel.is_basic_walk() else _WINDOWS)
    )
    rate = min(max(2 * (1 - progress), 0.2 / cuts**0.5), 1)
    relearns = adapt.is_round_over(warmup.windows + 1, warmup.steps + length, None, plan.num_chains)
    return WindowPlan(length, rate, relearns)


def after_window(
    plan: Plan, warmup: Warmup, kernel: Kernel, states: State, tally: PyTree[Tally], length: int
) -> tuple[Warmup, Kernel]:
    """Record a window, tune the kernel, and decide whether warm-up is over.

    `length` exceeds what `next_window` asked for if another run needed a longer window.
    """
    _, rate, relearns = next_window(plan, warmup, kernel)
    cuts = 1 if plan.num_warmup is not None else stretches_per_chain(plan.num_chains)
    warmup = _record(
        warmup,
        length,
        State(states.position, compactly(kernel.model.strata, states.labels)),
        _SNAPSHOTS * cuts,
    )
    assert warmup.snapshots is not None
    if warmup.pilot:
        is_done = len(warmup.times) == _SNAPSHOTS * cuts
        return (_judge(plan, warmup, kernel) if is_done else warmup), kernel

    per_round = adapt.windows_per_round(plan.num_chains, is_fixed=plan.num_warmup is not None)
    recent = jax.tree.map(lambda leaf: leaf[-per_round:], warmup.snapshots)
    dtype = states.position.dtype
    if plan.tunes:
        tuned = cast(BuiltinKernel, kernel)
        kernel = tuned = adapt.retune(tuned, tally, recent, plan.symmetry, np.asarray(rate, dtype))
    is_capped = warmup.steps >= most_steps(plan)
    if is_capped or (plan.num_warmup is None and _is_tuned(plan, warmup, kernel, cuts)):
        warmup = _judge(plan, warmup, kernel)
    if warmup.is_over or warmup.pilot or not plan.tunes:
        return warmup, kernel

    if plan.num_warmup is None and kernel.is_basic_walk():
        if warmup.steps < _PATIENCE * cuts**0.5 * plan.layout.pace.default_warmup:
            return warmup, kernel
        first = plan.first_state
        stronger = strengthen(tuned, first, np.ones(first.position.size, dtype))
        return _restart(warmup), stronger.with_dtype(dtype)
    if tuned.metric is None or not relearns:
        return warmup, kernel
    kernel, change = adapt.relearn(tuned, recent, plan.symmetry)
    return (_restart(warmup) if change > _UPHEAVAL and plan.num_warmup is None else warmup), kernel


def unsettled(warmup: Warmup) -> Iterator[str]:
    """The warning of a warm-up that its cap has ended."""
    if warmup.is_capped:
        yield (
            f"Warm-up reached its cap of {warmup.steps:,} steps while still waiting for "
            f"{warmup.waiting_for}, so the draws may depend on the start. Pass a larger "
            "num_warmup, or go on from run.state. If the model has separate parts, or a "
            "variable that is unbounded, no length will do. For far modes, use sj.anneal."
        )


def _record(warmup: Warmup, length: int, states: State, kept: int) -> Warmup:
    stride = chain_stride(len(states.position))
    snapshots = jax.tree.map(lambda leaf: leaf[None, ::stride], states)
    if warmup.snapshots is not None:
        snapshots = jax.tree.map(lambda *a: np.concatenate(a)[-kept:], warmup.snapshots, snapshots)
    steps = warmup.steps + length
    times = (*warmup.times, steps)[-kept:]
    return warmup._replace(
        steps=steps, windows=warmup.windows + 1, times=times, snapshots=snapshots
    )


def _restart(warmup: Warmup) -> Warmup:
    return Warmup(warmup.steps, thin=warmup.thin, restart=warmup.steps)


def _is_tuned(plan: Plan, warmup: Warmup, kernel: Kernel, cuts: int) -> bool:
    """Whether it is time to ask if the chains have settled."""
    fewest = (
        plan.layout.pace.default_warmup
        if kernel.is_basic_walk()
        else plan.layout.pace.shortest_warmup
    )
    is_long = warmup.steps - warmup.restart >= fewest and warmup.windows >= _WINDOWS * cuts
    return is_long and warmup.windows % cuts == 0


def spacing_from(plan: Plan, kernel: Kernel, states: Sequence[State], steps: int) -> int:
    """The `thin` that meets `target_ess`, from states that lie `steps` apart.

    An autocorrelation time that they do not resolve asks for nothing.
    """
    stride, strata = chain_stride(plan.num_chains), kernel.model.strata
    kept = [State(x[::stride], compactly(strata, labels[::stride])) for x, labels in states]
    snapshots = jax.tree.map(lambda *a: np.stack(a), *kept)
    time = measure_mixing(with_sides(watched(plan, kernel, snapshots))).time
    return _thin(plan, time * steps) if time > 1.5 else plan.thin


def watched(plan: Plan, kernel: Kernel, snapshots: State) -> Series:
    """The quantities by which chains are judged, from states with leading axes (time, chain)."""
    positions, labels = (np.asarray(leaf).swapaxes(0, 1) for leaf in snapshots)
    observed = plan.observe and apply(plan.observe, positions, labels)
    densities = log_densities(kernel.model, positions, labels)
    model, box = kernel.model, kernel.model.structure.record(kernel.model).get("box")
    watcher, points = Watcher(plan.symmetry, model.strata, plan.layout.sums_parts, box), positions
    if watcher.sums_parts:  # the parts are rows of the user's variables
        points = jax.device_get(model.coordinates.each_to_user(positions, 2))
    is_adrift = can_wander(kernel, plan.symmetry)
    return watcher.series(labels, None if is_adrift else points, observed, densities)


def _judge(plan: Plan, warmup: Warmup, kernel: Kernel) -> Warmup:
    is_capped = warmup.steps >= most_steps(plan)
    if len(warmup.times) < _SNAPSHOTS // 2:
        return _finish(plan, warmup._replace(waiting_for="tuning"), warmup.steps)
    assert warmup.snapshots is not None
    mixing = measure_mixing(watched(plan, kernel, warmup.snapshots))
    spacing = (warmup.times[-1] - warmup.times[0]) / (len(warmup.times) - 1)
    time = mixing.time * spacing

    if not warmup.pilot:
        warmup = warmup._replace(waiting_for=waiting_for(mixing, plan.num_chains))
        if warmup.waiting_for:
            return _finish(plan, warmup, min(time, warmup.steps)) if is_capped else warmup
        warmup = warmup._replace(autocorrelation_time=time)

    # A time shorter than the spacing is known only roughly, and may waste many steps.
    finer = math.ceil(time / (4 * kernel.longest_period())) * kernel.longest_period()
    is_rough = mixing.time < 2 and 0 < finer <= spacing / 2 and plan.num_warmup is None
    if is_rough and _thin(plan, time) > plan.thin:
        wanted = "a finer measure of the autocorrelation time"
        return warmup._replace(pilot=finer, times=(), snapshots=None, waiting_for=wanted)
    return _finish(plan, warmup, time)


def _finish(plan: Plan, warmup: Warmup, time: float) -> Warmup:
    is_capped = plan.num_warmup is None and warmup.autocorrelation_time is None
    return warmup._replace(
        is_over=True, is_capped=is_capped, thin=_thin(plan, time), times=(), snapshots=None
    )


def _thin(plan: Plan, time: float) -> int:
    """The spacing at which a correlation that fades exponentially meets `target_ess`."""
    if plan.target_ess is None:
        return plan.thin
    share = min(plan.target_ess / (plan.num_chains * plan.num_draws), 0.95)
    # The slowest of many noisy measures errs on the long side, so rounding may go down.
    return max(math.ceil(time * math.atanh(share) - 0.4), plan.thin)
