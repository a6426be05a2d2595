"""The arithmetic of weighted particles, on the host."""

import numpy as np
from jaxtyping import Float, Int

from stratjax.model.arguments import EitherArray

Weights = Float[np.ndarray, " particles"]

# The effective sample size after a rise in the power, as a share of the particles.
_KEPT = 0.8
_BISECTIONS = 24


def normalised(log_weights: Weights) -> tuple[Weights, float]:
    """Weights that sum to 1, and the log of their sum before. One at least must be finite."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    return weights / weights.sum(), float(top + np.log(weights.sum()))


def next_power(log_likelihoods: Weights, power: float, dtype: np.dtype) -> float:
    """The highest power at which these draws keep enough effective samples, rounded to `dtype`.

    Draws of zero likelihood are lost at any rise, however small, and so are not counted.
    """
    finite = log_likelihoods[log_likelihoods > -np.inf]
    finite = finite - finite.max()

    def is_near(step: float) -> bool:
        weights = np.exp(step * finite)
        return weights.sum() ** 2 >= _KEPT * len(weights) * (weights**2).sum()

    if is_near(1 - power):
        return 1.0
    limits = np.finfo(dtype)
    low, high = np.log([max(float(limits.tiny), 2 * float(limits.eps) * power), 1 - power])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if is_near(np.exp(middle)) else (low, middle)
    return min(float(dtype.type(power + np.exp(low))), 1.0)


def surprise(before: Weights, after: Weights, step: float) -> float:
    """The log of the largest weight among the draws `after` a step, over the mean `before` it.

    Both hold log likelihoods. A large value shows a mode that the earlier draws had missed.
    """
    finite = before[before > -np.inf]
    return step * after.max() - normalised(step * finite)[1] + float(np.log(len(finite)))


def resample(rng: np.random.Generator, shares: Weights, count: int) -> Int[np.ndarray, " count"]:
    """Parents' indices by systematic resampling, in order, so that families stay adjacent."""
    ends = np.cumsum(shares)
    reached = np.minimum(np.floor(ends / ends[-1] * count + rng.random()), count).astype(int)
    return np.repeat(np.arange(len(shares)), np.diff(reached, prepend=0))


def favouring_outliers(weights: Weights, points: EitherArray) -> Weights:
    """Shares for `resample`, in which the outermost fraction p of the weight gets √p of the copies.

    A mode that matters in the end may hold a thousandth of the weight at some power. Its
    particles are outliers then, and are split into many light copies, which do not die out.
    """
    apart = points.reshape(len(points), -1).astype(float)
    apart -= np.einsum("i,ij->j", weights, apart)
    apart *= apart
    variances = np.einsum("i,ij->j", weights, apart)
    order = np.argsort(-np.einsum("ij,j->i", apart, 1 / np.where(variances > 0, variances, np.inf)))
    roots = np.sqrt(np.concatenate([[0], np.cumsum(weights[order])]))
    shares = np.empty_like(weights)
    # The differences of the roots, without their cancellation.
    shares[order] = weights[order] / np.maximum(roots[1:] + roots[:-1], np.finfo(float).tiny)
    return shares / shares.sum()
