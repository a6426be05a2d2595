"""Means against time, and time correlations."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import PyTree

from stratjax.analysis.convergence import announce, checked_mean
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate, gather
from stratjax.dynamics.clocked import clock_warning, draws_in, in_stretches, over_paths, times_of
from stratjax.model.model import Quantity


@dataclass(frozen=True, repr=False)
class Curve(Estimate):
    """An `Estimate` whose leading axis runs over `times`."""

    times: np.ndarray = field(kw_only=True)


def time_course(run: Draws, fn: Quantity | None = None) -> Curve:
    """The mean of `fn(x, labels)` over chains, at each of `run.times`.

    Args:
        run: A run of `StickyBrownian`. With `num_warmup=0` it shows the relaxation from the start.
        fn: A JAX function that returns any pytree. By default, x.

    Returns:
        An `Estimate` whose leading axis runs over its `.times`.

    Example:
        `sj.dynamics.time_course(run, lambda x, labels: x[0]).value`
    """
    times, warning = times_of(run), clock_warning(run)

    def mean(draws: np.ndarray) -> Estimate:
        found = over_paths(draws, warning)
        # The probability of an event that no path has seen is uncertain by one over their number.
        least = 1 / len(draws) if draws.dtype == bool else 0
        return replace(found, stderr=np.maximum(found.stderr, least))

    return _curve(gather(mean, _values(run, fn)), times)


def correlation(
    run: Draws,
    fn: Quantity | None = None,
    other: Quantity | None = None,
    *,
    max_lag: float | None = None,
) -> Curve:
    """The covariance at equilibrium of `fn(x, labels)` with its own value a time later.

    Args:
        run: A run of `StickyBrownian`, at equilibrium.
        fn: Returns any pytree, each entry of which is correlated with itself. By default, x.
        other: The later quantity, if it is not `fn`. It returns the same shapes.
        max_lag: The longest time. By default, a quarter of a path.

    Returns:
        An `Estimate` whose leading axis runs over the lags in its `.times`.

    Example:
        `sj.dynamics.correlation(run, lambda x, labels: x[0], max_lag=1.0)`
    """
    spacing = times_of(run)[0]
    early = _values(run, fn)
    late = early if other is None else _values(run, other)
    if jax.tree.map(np.shape, early) != jax.tree.map(np.shape, late):
        raise ValueError("fn and other return different shapes. Give each entry its partner.")
    length = in_stretches(run._require_labels()[..., :0]).shape[1]
    last = length // 4 if max_lag is None else draws_in("max_lag", max_lag, spacing, length)
    both = early if other is None else (early, late)
    warning = clock_warning(run) or checked_mean(both, run._background).warning

    def covariance(first: np.ndarray, second: np.ndarray) -> Estimate:
        return over_paths(_covariances(in_stretches(first), in_stretches(second), last), warning)

    return _curve(gather(covariance, early, late), spacing * np.arange(last + 1))


def _covariances(early: np.ndarray, late: np.ndarray, last: int) -> np.ndarray:
    """The covariance for each path and each lag up to `last`, about the means of all paths."""
    length, means = early.shape[1], [each.mean(axis=(0, 1), dtype=float) for each in (early, late)]
    pairs = (length - np.arange(last + 1)).reshape(-1, *[1] * (early.ndim - 2))

    def of_path(*path: np.ndarray) -> np.ndarray:
        first, second = (
            np.fft.rfft(each - mean, 2 * length, axis=0)
            for each, mean in zip(path, means, strict=True)
        )
        return np.fft.irfft(first.conj() * second, axis=0)[: last + 1] / pairs

    return np.stack(list(map(of_path, early, late)))


def _values(run: Draws, fn: Quantity | None) -> PyTree:
    run._require_labels()
    return run._kept if fn is None else run.evaluate(fn)


def _curve(estimate: Estimate, times: np.ndarray) -> Curve:
    return Curve(**vars(announce(estimate, stacklevel=4)), times=times)
