"""Carries a population through stages that are fixed, and weighs it on the way.

A *family* is the particles that descend from one chain of the prior. Resampling correlates
particles only within a family, so the spread of the families' shares gives the evidence's error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stratjax.annealing.moving import Mover, take
from stratjax.annealing.pilot import Stage
from stratjax.annealing.tempering import check_values, zero_likelihood
from stratjax.annealing.weights import favouring_outliers, normalised, resample, surprise
from stratjax.geometry.metric import Metric
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.tally import counts_by_kernel
from stratjax.model.arguments import Json
from stratjax.model.state import State
from stratjax.running.cursor import no_counts
from stratjax.running.warmup import whole_periods

# Moves are repeated at the first and last stages, to separate particles that are still copies.
_FIRST_ROUNDS, _LAST_ROUNDS = 8, 3
# A kernel is tuned for the heaviest mode, so some of its steps are shortened for narrower ones.
_SHORTENING = 0.4


class Population(NamedTuple):
    """The weighted particles between two stages, with those of one family adjacent.

    The last resampling makes the weights equal. A checkpoint stores the fields under these names.
    """

    states: State
    log_weights: Float[np.ndarray, " particles"]
    families: Int[np.ndarray, " particles"]  # the chain of the prior that each descends from
    log_likelihoods: Float[np.ndarray, " particles"]  # after the last move, before resampling
    counts: Int[np.ndarray, "kernels rows moves causes"]  # of proposals, summed over powers
    accepted: Int[np.ndarray, "chains moves"]
    is_final: bool  # whether it is kept even if its error proves large
    stages_done: int = 0
    log_evidence: float = 0.0
    stderr: float = 0.0
    effective_families: float = 0.0
    is_late: bool = False  # whether a mode was found only at the last power, after all weighing


class Course(NamedTuple):
    """The progress of `anneal` after its pilot: all that is needed to resume, bit for bit."""

    stages: list[Stage]
    population: Population
    step: int  # the `Mover`'s count of steps
    generator: dict[str, Json]  # the state of the generator that resamples


def rounds_of(stages: Sequence[Stage]) -> list[int]:
    return [_FIRST_ROUNDS, *[1] * (len(stages) - 2), _LAST_ROUNDS]


def found(founders: State, first: Stage, shape: tuple[int, int], is_final: bool) -> Population:
    """A new population of copies of `founders`, enough for a run of `shape` (chains, draws)."""
    count = shape[0] * shape[1]
    families = _first_families(count, len(founders.position))
    return Population(
        take(founders, families),
        np.full(count, -np.log(count)),
        families,
        np.zeros(count),
        no_counts(first.kernel),
        np.zeros((shape[0], len(Move)), np.int64),
        is_final,
    )


def _first_families(count: int, num_families: int) -> np.ndarray:
    return np.arange(count) * num_families // count


def advance(
    mover: Mover, stages: Sequence[Stage], population: Population, rng: np.random.Generator
) -> Population:
    """Move the population at its next stage, and resample it for the stage after, if any."""
    number, states = population.stages_done, population.states
    stage, counts, accepted = stages[number], population.counts, population.accepted
    for part in _parts(stage) * rounds_of(stages)[number]:
        states, log_likelihoods, tally = mover.move(part.kernel, states, part.num_steps)
        rows = np.asarray(counts_by_kernel(tally), np.int64)
        by_chain, counts = _sum_by_chain(rows, len(accepted)), counts + rows.sum(axis=0)
        accepted = accepted + by_chain[..., Cause.ACCEPTED].sum(axis=(1, 2))
    check_values(log_likelihoods, "particles" if stage.power else "draws of the prior")
    mover.check(stage.kernel, states)
    moved = population._replace(
        states=states,
        log_likelihoods=log_likelihoods,
        counts=counts,
        accepted=accepted,
        stages_done=number + 1,
    )
    if stage.power < 1:
        return _resampled(moved, stage.power, stages[number + 1].power, mover.plan.num_chains, rng)
    gain = surprise(population.log_likelihoods, log_likelihoods, 1 - stages[-2].power)
    return moved._replace(is_late=bool(gain > np.log(len(log_likelihoods))))


def _resampled(
    population: Population, power: float, higher: float, num_families: int, rng: np.random.Generator
) -> Population:
    states, families, count = population.states, population.families, len(population.families)
    if not np.isfinite(population.log_likelihoods).any():
        raise zero_likelihood(count)
    log_weights = population.log_weights + (higher - power) * population.log_likelihoods
    weights, log_evidence = normalised(log_weights)
    at_first = np.bincount(_first_families(count, num_families), minlength=num_families) / count
    at_last = np.bincount(families, weights, num_families)
    variance = ((at_last - at_first) ** 2).sum() * num_families / (num_families - 1)
    shares = weights if higher == 1 else favouring_outliers(weights, states.position)
    parents = resample(rng, shares, count)
    return population._replace(
        states=take(states, parents),
        # A copy weighs its parent's weight over the expected number of copies.
        log_weights=log_weights[parents] - np.log(count * shares[parents]),
        families=families[parents],
        log_evidence=log_evidence,
        stderr=float(variance**0.5),
        effective_families=float(1 / (at_last**2).sum()),
    )


def _parts(stage: Stage) -> list[Stage]:
    """The stage, after a quarter as many shortened steps if it has a metric and a power above 0."""
    kernel, metric = stage.kernel, stage.kernel.metric
    if metric is None or not stage.power:
        return [stage]
    root, inverse = map(np.asarray, metric)
    shorter = kernel.replace(metric=Metric(root * _SHORTENING, inverse / _SHORTENING))
    return [Stage(stage.power, shorter, whole_periods(kernel, stage.num_steps / 4)), stage]


def _sum_by_chain(counts: np.ndarray, num_chains: int) -> np.ndarray:
    """Sum rows of counts by chain. A row may cover several particles, and so span short chains."""
    starts = np.arange(num_chains) * len(counts) // num_chains
    return np.add.reduceat(counts, starts, dtype=np.int64)
