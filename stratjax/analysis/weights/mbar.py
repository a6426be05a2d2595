"""The mixture of several runs' distributions, with constants from MBAR, and its errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from stratjax.analysis.estimate import estimate_mean

Shapes = Sequence[tuple[int, int]]  # the chains and draws of each run

_MOST_ITERATIONS = 1000


class Mixture(NamedTuple):
    sizes: np.ndarray  # the draws of each run
    log_density: np.ndarray  # at each draw, scaled so that the first run's Z is 1
    shares: np.ndarray  # (draws, runs): the chance that each run made the draw
    offsets: np.ndarray  # added to each run's log density, they give its term of the mixture

    @property
    def curvature(self) -> np.ndarray:
        return np.diag(self.shares.sum(axis=0)) - self.shares.T @ self.shares

    @property
    def least_overlap(self) -> float:
        """Roughly, the draws that two groups of runs share, for the split that shares fewest."""
        return np.linalg.eigvalsh(self.curvature)[1] if len(self.sizes) > 1 else np.inf

    def weights(self, log_f: np.ndarray) -> tuple[np.ndarray, float]:
        """Normalised weights for a target, and its log Z."""
        log_weights = log_f - self.log_density
        log_z = logsumexp(log_weights)
        if not np.isfinite(log_z):
            raise ValueError(
                f"The model's total weight on the draws is {np.exp(log_z)}. Check its "
                "log_density, or add a run nearer to it."
            )
        return np.exp(log_weights - log_z), log_z

    def influence(self, terms: np.ndarray) -> np.ndarray:
        """The effect of each draw on a weighted sum: directly, and through MBAR's constants."""
        shares, flat = self.shares[:, 1:], terms.reshape(len(terms), -1)
        response = np.linalg.pinv(self.curvature[1:, 1:]) @ (shares.T @ flat)
        return terms + (shares @ response).reshape(terms.shape)


def solve(log_f: np.ndarray, sizes: np.ndarray) -> Mixture:
    """Solve MBAR's equations. `log_f[n, k]` is run k's unnormalised log density at draw n."""

    def mixture(log_z: np.ndarray) -> tuple[Mixture, float]:
        offsets = np.log(sizes) - (log_z - log_z[0])
        terms = log_f + offsets
        log_density = logsumexp(terms, axis=1)
        shares = np.exp(terms - log_density[:, None])
        # The convex function whose minimum solves MBAR's equations.
        objective = log_density.sum() + sizes @ (log_z - log_z[0])
        return Mixture(sizes, log_density, shares, offsets), objective

    # Taking out each density's typical size makes the start independent of constants.
    log_z = np.array([np.median(column[np.isfinite(column)]) for column in log_f.T])
    current, objective = mixture(log_z)
    for _ in range(_MOST_ITERATIONS):
        totals = current.shares.sum(axis=0)
        if np.allclose(totals, sizes, rtol=1e-7, atol=0):
            return current
        # Newton's step is fast when it is near, and the self-consistent one is safe.
        proposed = log_z + np.linalg.pinv(current.curvature, 1e-12) @ (totals - sizes)
        candidate, lower = mixture(proposed)
        if not lower < objective:
            proposed = log_z + np.log(np.maximum(totals, 1e-300) / sizes)
            candidate, lower = mixture(proposed)
        log_z, current, objective = proposed, candidate, lower
    raise ValueError("MBAR did not converge: the runs hardly overlap. Add runs in between.")


def error_of_sum(terms: np.ndarray, shapes: Shapes) -> tuple[np.ndarray, np.ndarray]:
    """The standard error and worst R-hat of a sum of one term for each draw of all runs."""
    parts = _independent_parts(_per_run(terms, shapes))
    each = [estimate_mean(part.shape[0] * part.shape[1] * part) for part in parts]
    return np.sqrt(sum(e.stderr**2 for e in each)), np.max([e.rhat for e in each], axis=0)


def effective_draws(weights: np.ndarray, shapes: Shapes) -> float:
    """Kish's effective sample size, lowered for the correlation along chains and between runs."""
    runs = _per_run(weights, shapes)
    squares = [run**2 for run in runs]
    deviations = [(run - run.mean()) ** 2 for run in runs]
    total = 0.0
    for part, squared, apart in zip(
        *map(_independent_parts, (runs, squares, deviations)), strict=True
    ):
        inflation = 1.0
        if np.ptp(part) and apart.mean():  # equal weights have no correlation to measure
            inflation = part.var() / apart.mean() * part.size / estimate_mean(part).ess
        total += squared.sum() * max(inflation, 1)
    return float(1 / total)


def _per_run(pooled: np.ndarray, shapes: Shapes) -> list[np.ndarray]:
    parts = np.split(pooled, np.cumsum(np.prod(shapes, axis=1))[:-1])
    return [p.reshape(*shape, *pooled.shape[1:]) for p, shape in zip(parts, shapes, strict=True)]


def _independent_parts(runs: list[np.ndarray]) -> list[np.ndarray]:
    """The sums, chain by chain, of the runs that have the same shape.

    Runs that swapped states, or that shared a key, are not independent of each other, but
    their chains of different numbers are. The sum is as valid for runs that are independent.
    """
    sums: dict[tuple[int, ...], np.ndarray] = {}
    for run in runs:
        sums[run.shape] = sums.get(run.shape, 0) + run
    return list(sums.values())
