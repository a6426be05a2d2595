"""Whether chains agree: R-hat, nested R-hat, and the drift of their mean."""

import math
from typing import Any, TypeAlias

import numpy as np
from scipy.special import fdtri, ndtri, stdtrit

# The chance that a healthy run fails a test, over all the entries that are tested.
_FALSE_ALARMS = 0.002
# Below this, the spread between chains is too uncertain to test against.
MANY_CHAINS = 16

AnyArray: TypeAlias = Any  # NumPy's, or JAX's in a traced program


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
    half = draws.shape[1] // 2
    if half < 2:
        return np.full(draws.shape[2:], np.nan)
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _rhat(normal_scores(halves))
    if draws.dtype == bool:
        return bulk
    return np.fmax(bulk, _rhat(normal_scores(np.abs(halves - np.median(draws, axis=(0, 1))))))


def variance_ratio(draws: AnyArray, floor: float = 0) -> AnyArray:
    """The variance between chains' means, over what that within them would explain."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return draws.shape[1] * draws.mean(axis=1).var(axis=0, ddof=1) / (within + floor)


def _rhat(draws: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.sqrt(1 + (variance_ratio(draws) - 1) / draws.shape[1])
    return np.where(draws.var(axis=(0, 1)) < 1e-20, 1, rhat)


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


def remembers_start(means: np.ndarray, groups: np.ndarray, num_tests: int) -> np.ndarray:
    """Whether groups differ by more than their chains do: nested R-hat's excess, as a test."""
    members = _members(groups)
    between = sum(len(e) * (means[e].mean(axis=0) - means.mean(axis=0)) ** 2 for e in members)
    within = sum(len(e) * means[e].var(axis=0) for e in members)
    freedoms = len(members) - 1, len(means) - len(members)
    limit = fdtri(*freedoms, 1 - _FALSE_ALARMS / num_tests)
    return between / freedoms[0] > limit * within / freedoms[1] + _rounding(means) ** 2


def drifts(draws: np.ndarray, num_tests: int) -> np.ndarray:
    """Whether the mean over chains differs between the first quarter and the last half.

    Chains from one start drift together, so no R-hat sets them apart.
    """
    if len(draws) < MANY_CHAINS or (length := draws.shape[1]) < 2:
        return np.zeros(draws.shape[2:], bool)
    early = draws[:, : max(length // 4, 1)].mean(axis=1, dtype=float)
    late = draws[:, -(length // 2) :].mean(axis=1, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return drift_between(early, late, _FALSE_ALARMS / num_tests, _rounding(early))[1]


def drift_between(
    early: AnyArray, late: AnyArray, false_alarms: float, floor: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The change of the mean over chains in standard errors, and whether chance cannot explain it.

    `floor` is the error that rounding alone would give.
    """
    change, num_chains = late - early, len(early)
    error = change.std(axis=0, ddof=1) / math.sqrt(num_chains)
    errors = abs(change.mean(axis=0)) / (error + floor)
    limit = float(stdtrit(num_chains - 1, 1 - false_alarms / 2))
    return errors, (errors > limit) & (num_chains >= MANY_CHAINS)


def persists(draws: np.ndarray, time: float, num_tests: int) -> np.ndarray:
    """Whether chains' early and late means are more correlated than twice `time` would explain.

    A few chains that are frozen apart add little to R-hat, but they stay apart.
    """
    num_chains, third = len(draws), draws.shape[1] // 3
    if num_chains < MANY_CHAINS or not third:
        return np.zeros(draws.shape[2:], bool)
    early, late = (part.mean(axis=1, dtype=float) for part in (draws[:, :third], draws[:, -third:]))
    early, late = early - early.mean(axis=0), late - late.mean(axis=0)
    expected = min(math.exp(-third / max(time, 1e-9)), 0.999)
    margin = ndtri(1 - _FALSE_ALARMS / num_tests) / math.sqrt(num_chains - 3)
    limit = math.tanh(math.atanh(expected) + margin)
    return (early * late).sum(axis=0) > limit * np.sqrt(
        (early**2).sum(axis=0) * (late**2).sum(axis=0)
    )


def _members(groups: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


def _rounding(values: np.ndarray) -> np.ndarray:
    return 1e-12 * np.abs(values).max(axis=0)
