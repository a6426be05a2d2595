"""Carries a population through stages that are fixed, and weighs it on the way.

Each chain of the prior founds a family. Resampling ties particles together only within a
family, so the spread of the families' shares gives the error of the evidence.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stratjax.annealing.moving import Mover, take, whole_periods
from stratjax.annealing.pilot import Stage
from stratjax.annealing.tempering import check_values, zero_likelihood
from stratjax.annealing.weights import favouring_outliers, normalised, resample, surprise
from stratjax.geometry.metric import Metric
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.tally import counts_by_kernel
from stratjax.model.state import State
from stratjax.running.cursor import no_counts

# Rounds of moves that part the copies of a founder, and those of the last resampling.
_FIRST_ROUNDS, _LAST_ROUNDS = 8, 3
# A kernel is tuned for the heaviest mode, so some of its steps are shortened for narrower ones.
_SHORTENING = 0.4


class Population(NamedTuple):
    """Draws of equal weight, with relatives side by side."""

    states: State
    log_likelihoods: Float[np.ndarray, " particles"]
    log_evidence: float
    stderr: float
    families: float  # their effective number
    is_late: bool  # whether a mode was found only at the last power, after all weighing
    counts: Int[np.ndarray, "kernels rows moves causes"]  # at all powers
    accepted: Int[np.ndarray, "chains moves"]


def rounds_of(stages: Sequence[Stage]) -> list[int]:
    return [_FIRST_ROUNDS, *[1] * (len(stages) - 2), _LAST_ROUNDS]


def carry(
    mover: Mover,
    stages: Sequence[Stage],
    founders: State,
    shape: tuple[int, int],
    rng: np.random.Generator,
    show: Callable[[Stage], None],
) -> Population:
    """`shape` holds the chains and draws that the particles will be cut into."""
    count, num_families = shape[0] * shape[1], len(founders.position)
    families = np.arange(count) * num_families // count
    at_first = np.bincount(families, minlength=num_families) / count
    states, log_weights = take(founders, families), np.full(count, -np.log(count))
    counts, accepted = no_counts(stages[0].kernel), np.zeros((shape[0], len(Move)), np.int64)

    for stage, rounds, following in itertools.zip_longest(stages, rounds_of(stages), stages[1:]):
        for part in _parts(stage) * rounds:
            states, log_likelihoods, tally = mover.move(part.kernel, states, part.num_steps)
            by_chain = _sum_by_chain(np.asarray(counts_by_kernel(tally)), shape[0])
            counts += by_chain.sum(axis=0)
            accepted += by_chain[..., Cause.ACCEPTED].sum(axis=(1, 2))
        show(stage)
        if following is None:
            break
        check_values(log_likelihoods, "particles" if stage.power else "draws of the prior")
        if not np.isfinite(log_likelihoods).any():
            raise zero_likelihood(count)
        before, step = log_likelihoods, following.power - stage.power
        log_weights += step * before
        weights, log_evidence = normalised(log_weights)
        at_last = np.bincount(families, weights, num_families)
        shares = weights if following.power == 1 else favouring_outliers(weights, states.position)
        parents = resample(rng, shares, count)
        # A copy weighs its parent's weight over the expected number of copies.
        log_weights = log_weights[parents] - np.log(count * shares[parents])
        states, families = take(states, parents), families[parents]

    variance = ((at_last - at_first) ** 2).sum() * num_families / (num_families - 1)
    effective = float(1 / (at_last**2).sum())
    is_late = surprise(before, log_likelihoods, step) > np.log(count)
    evidence = log_evidence, float(variance**0.5)
    return Population(states, log_likelihoods, *evidence, effective, is_late, counts, accepted)


def _parts(stage: Stage) -> list[Stage]:
    kernel, metric = stage.kernel, stage.kernel.metric
    if metric is None or not stage.power:
        return [stage]
    root, inverse = map(np.asarray, metric)
    shorter = kernel.replace(metric=Metric(root * _SHORTENING, inverse / _SHORTENING))
    return [Stage(stage.power, shorter, whole_periods(kernel, stage.num_steps / 4)), stage]


def _sum_by_chain(counts: np.ndarray, num_chains: int) -> np.ndarray:
    """A row may count for several particles, and then for more than one short chain."""
    starts = np.arange(num_chains) * len(counts) // num_chains
    return np.add.reduceat(counts, starts, dtype=np.int64)
