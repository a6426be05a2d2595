"""Whether a quantity's tails are so heavy that its variance, and so its error, is infinite.

The Pareto k of a tail is the shape of a generalised Pareto distribution fitted to it (Vehtari et
al., 2024). The variance is infinite from k = 1/2, and the mean from k = 1.
"""

import math

import numpy as np

_INFINITE_VARIANCE = 0.5
# An entry is fitted only if some draw lies this many standard deviations out.
_FAR_OUT = 8
_MOST_FITTED = 16  # entries
_FEWEST_IN_A_TAIL = 30  # distinct values
# A mixture of two scales can fit a high k too, but its variance rests on more values than this.
_FEW_VALUES = 30
# Chains' variances are judged if there are this many, each with this many effective draws.
_FEWEST_CHAINS, _FEWEST_EFFECTIVE_DRAWS = 32, 20


def heavy_tail(draws: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> float | None:
    """The highest Pareto k of any entry, if it is significantly above 1/2.

    `mean` and the standard `deviation` have the shape of one draw.
    """
    if draws.dtype.kind == "b" or not draws.size:
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        extremes = np.maximum(draws.max(axis=(0, 1)) - mean, mean - draws.min(axis=(0, 1)))
        extremes = np.nan_to_num(np.ravel(extremes / deviation), posinf=0)
    found = []
    for entry in np.argsort(-extremes)[: min(np.sum(extremes > _FAR_OUT), _MOST_FITTED)]:
        column = draws[(..., *np.unravel_index(entry, draws.shape[2:]))]
        # A rejected move repeats a value, and a repeat says nothing new about the tail.
        values, repeats = np.unique(column, return_counts=True)
        values = values.astype(float)
        apart = values - np.ravel(mean)[entry]
        squares = repeats * (apart / np.abs(apart).max()) ** 2
        if squares.sum() ** 2 < _FEW_VALUES * (squares**2).sum():
            found += [_significant_k(-values[::-1], repeats[::-1]), _significant_k(values, repeats)]
    return max(filter(None, found), default=None)


def _significant_k(values: np.ndarray, repeats: np.ndarray) -> float | None:
    """The Pareto k of the upper tail of sorted, distinct `values`, if significantly above 1/2."""
    count = min(len(values) // 5, int(3 * math.sqrt(len(values))))
    if count < _FEWEST_IN_A_TAIL:
        return None
    weights = repeats[-count:] / repeats[-count:].sum()
    k = _pareto_k(values[-count:] - values[-count - 1], weights)
    error = (1 + _INFINITE_VARIANCE) * math.sqrt((weights**2).sum())
    # Past 1 even the mean is infinite, which is worth a warning on weaker evidence.
    return k if k > min(_INFINITE_VARIANCE + 2 * error, 1) else None


def _pareto_k(excesses: np.ndarray, weights: np.ndarray) -> float:
    """The Pareto k by Zhang and Stephens (2009), who average θ = −k/σ over a grid by likelihood."""
    size, quartile = 30 + int(math.sqrt(len(excesses))), excesses[len(excesses) // 4]
    grid = 1 / excesses[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excesses) @ weights
    log_likelihood = len(excesses) * (np.log(-grid / shapes) - shapes - 1)
    theta = np.average(grid, weights=np.exp(log_likelihood - log_likelihood.max()))
    return float(np.log1p(-theta * excesses) @ weights)


def heavy_tail_of_chains(squares: np.ndarray, ess: np.ndarray) -> float | None:
    """Like `heavy_tail`, from each chain's summed squared deviations, whose k is twice as large.

    Hill's estimate from the top quarter of the chains is used, which only notices a k well above
    1/2.
    """
    if len(squares) < _FEWEST_CHAINS:
        return None
    top = np.sort(squares, axis=0)[-(len(squares) // 4) - 1 :]
    with np.errstate(divide="ignore", invalid="ignore"):
        k = np.log(top[1:] / top[0]).mean(axis=0) / 2
    is_judged = (squares > 0).all(axis=0) & (ess >= _FEWEST_EFFECTIVE_DRAWS * len(squares))
    worst = float(np.max(k, where=is_judged & np.isfinite(k), initial=0))
    return worst if worst > _INFINITE_VARIANCE else None
