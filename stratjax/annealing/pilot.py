"""A few chains go ahead of the population, to place the powers and to tune a kernel for each."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from stratjax.annealing.moving import Moved, Mover, take
from stratjax.annealing.tempering import at_power, check_values, zero_likelihood
from stratjax.annealing.weights import next_power, normalised, resample, surprise
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.model.state import State
from stratjax.running.plan import Plan
from stratjax.running.warmup import watched, whole_periods
from stratjax.series.autocorrelation import correlation_within_modes
from stratjax.tuning import adapt
from stratjax.tuning.rules import retarget

# At each power the pilot runs `_WINDOWS` windows of steps, and measures a spread between states
# `_LAG` windows apart. The lag is even: otherwise trajectories of half an orbit would exaggerate
# the spread, and tuning would never shorten them.
_WINDOWS, _LAG = 8, 4
_RATE = 0.6
# Windows are sized to leave the first autocorrelation. Above the second, tuning is repeated.
_CORRELATION, _HIGH_CORRELATION, _MOST_ROUNDS = 0.6, 0.85, 6
_MOST_POWERS = 2000
# A rise in the power is halved if a draw after it has this many times the mean weight before it.
_MOST_WEIGHT = 50
# The prior is sampled until this many draws have a likelihood above 0, or for this many windows.
_FEWEST_FINITE, _MOST_PRIOR_WINDOWS = 64, 256


class Stage(NamedTuple):
    """One power of the likelihood, with the kernel and the number of steps to use at it."""

    power: float
    kernel: BuiltinKernel
    num_steps: int


def place_stages(
    plan: Plan, mover: Mover, kernel: BuiltinKernel, states: State, rng: np.random.Generator
) -> Iterator[Stage]:
    """Yield the stages from power 0, at which `kernel` and `states` are warmed up, to power 1."""
    power, length, dtype = 0.0, float(kernel.longest_period()), states.position.dtype
    before, log_likelihoods = 0.0, np.zeros(1)
    for _ in range(_MOST_POWERS):
        for _ in range(_MOST_ROUNDS):
            used = whole_periods(kernel, length)
            tuned, windows = _tune(plan, mover, kernel, states, used)
            series = watched(plan, kernel, _stacked(windows))
            correlation = float(np.clip(correlation_within_modes(series), 0.05, 0.95))
            wanted = used * math.log(_CORRELATION) / math.log(correlation)
            # Move only to the geometric mean, since one measurement is noisy.
            length = min(math.sqrt(length * wanted), 3 * length, plan.layout.pace.default_warmup)
            kernel, states = _with_new_metric(plan, tuned, windows), windows[-1].states
            if correlation < _HIGH_CORRELATION or length == plan.layout.pace.default_warmup:
                break
        found = np.concatenate([each.log_likelihoods for each in windows])
        halfway = float(dtype.type((before + power) / 2))
        is_short = not before < halfway < power
        if is_short or not surprise(log_likelihoods, found, power - before) > math.log(
            _MOST_WEIGHT
        ):
            stage = Stage(power, tuned, whole_periods(tuned, length))
            yield stage
            if power == 1:
                return
            windows = windows[_LAG:] if power else _enough_of_the_prior(mover, stage, windows)
            log_likelihoods = np.concatenate([each.log_likelihoods for each in windows])
            pool = jax.tree.map(lambda *a: np.concatenate(a), *(each.states for each in windows))
            before, power = power, next_power(log_likelihoods, power, dtype)
        else:
            power = halfway
        weights = normalised((power - before) * log_likelihoods)[0]
        states = take(pool, resample(rng, weights, plan.num_chains))
        kernel = cast(BuiltinKernel, retarget(at_power(kernel, power)))
    raise ValueError(
        f"After {_MOST_POWERS:,} powers of the likelihood, the power is only {power:.3g}. The "
        "likelihood may be unbounded, as when a scale can shrink to 0. Bound it with the prior."
    )


def _tune(
    plan: Plan, mover: Mover, kernel: BuiltinKernel, states: State, length: int
) -> tuple[BuiltinKernel, list[Moved]]:
    windows: list[Moved] = []
    rate = np.asarray(_RATE, states.position.dtype)
    for number in range(_WINDOWS):
        windows.append(last := mover.move(kernel, states, length))
        states = last.states
        if number >= _LAG:
            recent, earlier = _stacked(windows[-1:]), _stacked([windows[number - _LAG]])
            kernel = adapt.retune(kernel, last.tally, recent, plan.symmetry, rate, earlier)
    return kernel, windows


def _with_new_metric(plan: Plan, kernel: BuiltinKernel, windows: Sequence[Moved]) -> BuiltinKernel:
    if kernel.metric is None:
        return kernel
    recent, earlier = _stacked(windows[_LAG:]), _stacked(windows[:-_LAG])
    return adapt.relearn(kernel, recent, plan.symmetry, earlier)[0]


def _stacked(windows: Sequence[Moved]) -> State:
    return jax.tree.map(lambda *a: np.stack(a), *(each.states for each in windows))


def _enough_of_the_prior(mover: Mover, stage: Stage, windows: Sequence[Moved]) -> list[Moved]:
    """`windows`, extended until enough of their draws have a likelihood above 0."""
    windows, count = list(windows), 0
    for number in range(_MOST_PRIOR_WINDOWS):
        if number == len(windows):
            if count >= _FEWEST_FINITE:
                break
            windows.append(mover.move(stage.kernel, windows[-1].states, stage.num_steps))
        check_values(windows[number].log_likelihoods, "draws of the prior")
        count += np.isfinite(windows[number].log_likelihoods).sum()
    if not count:
        raise zero_likelihood(sum(len(each.log_likelihoods) for each in windows))
    return windows
