"""How far chains agree: R-hat, nested R-hat, and the drift of their mean."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from stratjax.model.arguments import EitherArray, array_module

# Below this, the spread between chains is too uncertain to test against.
MANY_CHAINS = 16


class Spread(NamedTuple):
    """The variance between groups over that within them, and the degrees of freedom of both."""

    ratio: EitherArray
    freedoms: tuple[int, int]


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """The ranks of each entry over all chains and draws, as quantiles of a normal."""
    if draws.dtype == bool:  # two values: ranks would only shift and scale them
        return draws.astype(float)
    count = draws.shape[0] * draws.shape[1]
    # By hand, since importing scipy.stats takes longer than most runs spend on ranks.
    ranks = np.empty((draws[0, 0].size, count))
    for row, entry in zip(ranks, draws.reshape(count, len(ranks)).T, strict=True):
        _, inverse, ties = np.unique(entry, return_inverse=True, return_counts=True)
        row[:] = (np.cumsum(ties) - (ties - 1) / 2)[inverse]
    return ndtri((ranks.T - 3 / 8) / (count + 1 / 4)).reshape(draws.shape)


def rank_rhat(draws: np.ndarray) -> np.ndarray:
    """The larger of the rank-normalised and the folded split R-hat (Vehtari et al., 2021)."""
    if draws.shape[1] < 4:
        return np.full(draws.shape[2:], np.nan)
    halves = in_halves(draws)
    bulk = _rhat(normal_scores(halves))
    if draws.dtype == bool:
        return bulk
    return np.fmax(bulk, _rhat(normal_scores(np.abs(halves - np.median(draws, axis=(0, 1))))))


def in_halves(draws: EitherArray) -> EitherArray:
    """The first and the last half of each chain, as two chains."""
    half = draws.shape[1] // 2
    return array_module(draws).concatenate([draws[:, :half], draws[:, -half:]])


def spread_of_chains(draws: EitherArray, floor: float = 0) -> tuple[Spread, EitherArray]:
    """The spread between chains' means, and the R-hat that it amounts to."""
    (num_chains, length), within = draws.shape[:2], draws.var(axis=1, ddof=1).mean(axis=0)
    ratio = length * draws.mean(axis=1).var(axis=0, ddof=1) / (within + floor)
    rhat = array_module(draws).sqrt(1 + (ratio - 1) / length)
    return Spread(ratio, (num_chains - 1, num_chains * (length - 1))), rhat


@np.errstate(divide="ignore", invalid="ignore")
def _rhat(draws: np.ndarray) -> np.ndarray:
    return np.where(draws.var(axis=(0, 1)) < 1e-20, 1, spread_of_chains(draws)[1])


def nested_rhat(draws: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Nested R-hat (Margossian et al., 2024), which nears 1 as groups forget their starts.

    Unlike R-hat it does not ask that each chain has mixed, so short chains can pass.
    """
    means, members = draws.mean(axis=1, dtype=float), _members(groups)
    inside = draws.var(axis=1, ddof=min(draws.shape[1] - 1, 1), dtype=float)
    between = np.var([means[each].mean(axis=0) for each in members], axis=0, ddof=1)
    within = np.mean(
        [means[e].var(axis=0, ddof=1) + inside[e].mean(axis=0) for e in members], axis=0
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(between == 0, 1, np.sqrt(1 + between / within))


@np.errstate(divide="ignore", invalid="ignore")
def spread_of_groups(means: np.ndarray, groups: np.ndarray) -> Spread:
    """The spread between groups of chains' means, less what rounding alone would give."""
    members = _members(groups)
    between = sum(len(e) * (means[e].mean(axis=0) - means.mean(axis=0)) ** 2 for e in members)
    within = sum(len(e) * means[e].var(axis=0) for e in members)
    freedoms = len(members) - 1, len(means) - len(members)
    excess = between / np.float64(freedoms[0]) - _rounding(means) ** 2
    return Spread(excess * freedoms[1] / within, freedoms)


@np.errstate(divide="ignore", invalid="ignore")
def drift(draws: np.ndarray) -> np.ndarray:
    """The drift from the first quarter of the draws to the last half, in standard errors.

    Chains from one start drift together, so no R-hat sets them apart.
    """
    early = draws[:, : max(draws.shape[1] // 4, 1)].mean(axis=1, dtype=float)
    late = draws[:, -(draws.shape[1] // 2) :].mean(axis=1, dtype=float)
    return drift_between(early, late, _rounding(early))


def drift_between(early: EitherArray, late: EitherArray, floor: EitherArray) -> EitherArray:
    """The change of the mean over chains in standard errors. `floor` is the error of rounding."""
    change = late - early
    return abs(change.mean(axis=0)) / (change.std(axis=0, ddof=1) / math.sqrt(len(early)) + floor)


@np.errstate(divide="ignore", invalid="ignore")
def persistence(draws: np.ndarray, span: int) -> np.ndarray:
    """The correlation across chains between the means of their first and their last `span` draws.

    A few chains that are frozen apart add little to R-hat, but they stay apart.
    """
    early, late = (part.mean(axis=1, dtype=float) for part in (draws[:, :span], draws[:, -span:]))
    early, late = early - early.mean(axis=0), late - late.mean(axis=0)
    return (early * late).sum(axis=0) / np.sqrt((early**2).sum(axis=0) * (late**2).sum(axis=0))


def _members(groups: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


def _rounding(values: np.ndarray) -> np.ndarray:
    return 1e-12 * np.abs(values).max(axis=0)
