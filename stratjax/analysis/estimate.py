"""Means of correlated draws, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PyTree

from stratjax.series.rhat import rank_rhat

# From this many chains on, the error comes from their spread, and is itself good to 13%.
ENOUGH_CHAINS = 32
# Ranking needs a sort, so R-hat thins the draws if they hold more numbers than this.
_MOST_RANKED = 2_000_000


@dataclass(frozen=True, repr=False)
class Estimate:
    """A mean over all chains and draws, whose fields have the shape of the quantity.

    Attributes:
        value: The mean.
        stderr: Its standard error.
        ess: The number of independent draws that would give that error.
        rhat: The larger of the rank-normalised and the folded split R-hat.
        warning: None, or why this number should not be trusted, and the cure.

    Example:
        `f"{run.estimate(lambda x, labels: x[0]):.3f}"`
    """

    value: PyTree
    stderr: PyTree
    ess: PyTree
    rhat: PyTree
    warning: str | None = None

    def __repr__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        """Format the estimate. A spec such as ".3f" applies to each value and each error."""
        text = str(jax.tree.map(lambda v, e: _Shown(v, e, spec), self.value, self.stderr))
        return text if self.warning is None else f"{text} (not to be trusted: {self.warning})"


class _Shown:
    def __init__(self, value: np.ndarray, stderr: np.ndarray, spec: str):
        def show(value: float, stderr: float) -> str:
            return f"{value:{spec}} ± {stderr:{spec}}" if spec else with_error(value, stderr)

        self._texts = np.vectorize(show, otypes=[object])(value, stderr)

    def __repr__(self) -> str:
        return np.array2string(self._texts, separator=", ", formatter={"all": str})


def with_error(value: float, stderr: float) -> str:
    """The text "value ± error", with both rounded to the error's second digit."""
    if not (np.isfinite(value) and 0 < stderr < np.inf):
        return f"{value:.6g} ± {stderr:g}"
    decimals = 1 - int(np.floor(np.log10(stderr)))
    if 0 <= decimals <= 7:
        return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"
    digits = max(int(np.floor(np.log10(abs(value) or stderr))) + decimals, 1)
    return f"{value:.{digits}e} ± {stderr:.1e}"


def gather(function: Callable[..., Estimate], *trees: PyTree) -> Estimate:
    """One estimate of pytrees, from a `function` that estimates each leaf."""
    each = jax.tree.map(function, *trees)
    value, stderr, ess, rhat = (
        jax.tree.map(lambda e, f=f: np.asarray(getattr(e, f))[()], each)
        for f in ("value", "stderr", "ess", "rhat")
    )
    warning = next((e.warning for e in jax.tree.leaves(each) if e.warning), None)
    return Estimate(value, stderr, ess, rhat, warning)


def estimate_mean(draws: PyTree) -> Estimate:
    """The mean of arrays with leading axes (chain, draw), with no check of convergence."""
    return gather(_from_draws, draws)


@np.errstate(invalid="ignore", over="ignore")
def _from_draws(draws: np.ndarray) -> Estimate:
    num_chains, length = draws.shape[:2]
    whole = from_moments(*_moments(draws), length)
    if length < 4:
        return whole
    stride = min(-(-draws.size // _MOST_RANKED), max(length // 32, 1))
    rhat = rank_rhat(np.asarray(draws[:, :: max(stride, 1)]))
    # Ranks would hide a NaN.
    rhat = np.where(np.isfinite(whole.value), rhat, np.nan)
    if num_chains >= ENOUGH_CHAINS:
        return Estimate(whole.value, whole.stderr, whole.ess, rhat)
    variance = np.var(draws, axis=(0, 1), ddof=1, dtype=float)
    ess = num_chains * length / _autocorrelation_time(draws.astype(float))
    return Estimate(whole.value, np.sqrt(variance / ess), ess, rhat)


def _moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the summed squared deviations of each chain.

    One chain is read at a time, so that draws on disk are never all in memory.
    """
    means = np.stack([chain.mean(axis=0, dtype=float) for chain in draws])
    pairs = zip(draws, means, strict=True)
    return means, np.stack([((chain - mean) ** 2).sum(axis=0) for chain, mean in pairs])


def from_moments(means: np.ndarray, squares: np.ndarray, length: int) -> Estimate:
    """An estimate from each chain's mean and summed squared deviations over `length` draws.

    The spread between independent chains needs no model of their autocorrelation.
    """
    num_chains, value = len(means), means.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = ((means - value) ** 2).sum(axis=0) / np.float64(num_chains - 1)
        within = squares.mean(axis=0) / np.float64(length - 1)
        variance = squares.mean(axis=0) / length + between
        is_constant = variance <= (1e-14 * value) ** 2
        return Estimate(
            value,
            np.sqrt(between / num_chains),
            np.where(is_constant, num_chains * length, num_chains * variance / between),
            np.where(is_constant, 1, np.sqrt(variance / within)),
        )


def _autocorrelation_time(draws: np.ndarray) -> np.ndarray:
    """The time by Geyer's initial monotone sequence, with disagreement between chains included."""
    length = draws.shape[1]
    means = draws.mean(axis=1, keepdims=True)
    spectrum = np.fft.rfft(draws - means, 2 * length, axis=1)
    power = (np.abs(spectrum) ** 2).mean(axis=0)
    covariance = np.fft.irfft(power, axis=0)[: length - length % 2] / length
    between = means.var(axis=0, ddof=1) if len(draws) > 1 else np.zeros_like(means[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = (covariance + between) / (covariance[:1] + between)
    pairs = np.minimum.accumulate(correlation[0::2] + correlation[1::2], axis=0)
    time = 2 * np.where(pairs > 0, pairs, 0).sum(axis=0) - 1
    return np.where(np.isfinite(correlation[0]), np.maximum(time, 0.1), 1)
