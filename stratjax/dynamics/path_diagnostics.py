"""Whether a mean over paths, and its derivative, can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from stratjax.analysis.derivatives.convergence import REFUSED
from stratjax.dynamics.clocked import FEWEST
from stratjax.kernels.clock import is_slow, slow_clock
from stratjax.series.verdict import not_finite

# A derivative is swamped if it lies within this many standard errors of zero.
_FEWEST_ERRORS = 3
# Unfinished paths matter if, lasting twice as long, they would move a mean by this many errors.
_LARGEST_SHIFT = 0.5


class PathDiagnostics(NamedTuple):
    """What `dynamics.expectation` found of its paths. Each field is an array.

    Attributes:
        unfinished: The share of the paths in which `until` never held, or 0 with no `until`.
        is_censored: Whether the mean would change if those paths lasted longer.
        is_swamped: Whether the derivative of some array that `fn` returns is lost in its error.
        has_changed: False if a derivative was taken, and `fn` was the same for all paths.
        is_finite: Whether `fn` was finite at the end of every path.
        is_resolved: Whether the floats were fine enough for the time step.
        is_refused: Whether an error applies. With `callbacks=False` the result is then NaN.
        time_step: The time step that was used, which divides the duration.
        counts: The ticks of all paths, by move and cause.
    """

    unfinished: Float[Array, ""]
    is_censored: Bool[Array, ""]
    is_swamped: Bool[Array, ""]
    has_changed: Bool[Array, ""]
    is_finite: Bool[Array, ""]
    is_resolved: Bool[Array, ""]
    is_refused: Bool[Array, ""]
    time_step: Float[Array, ""]
    counts: Float[Array, "moves causes"]

    @property
    def is_trusted(self) -> Bool[Array, ""]:
        has_failed = self.is_censored | self.is_swamped | self.is_refused | is_slow(self.counts)
        return self.has_changed & self.is_finite & self.is_resolved & ~has_failed

    @property
    def warning(self) -> str | None:
        """What is wrong and its cure, or None. A batch reports its first member that failed."""
        for index in np.ndindex(np.shape(self.is_refused)):
            one = PathDiagnostics(*(np.asarray(field)[index] for field in self))  # type: ignore[arg-type]
            if texts := _faults(one):
                return " ".join(texts)
        return None


def _faults(found: PathDiagnostics) -> list[str]:
    if found.is_refused:
        return [REFUSED]
    if not found.is_finite:
        return [not_finite("fn", "at the end of some paths")]
    texts = {
        "The time step is too short for the floats, which round the moves. Use a longer one, or "
        "float64, or start nearer to the origin.": not found.is_resolved,
        f"{100 * found.unfinished:.3g}% of the paths had not met `until` by the end, and fn "
        "depends on when they do. Raise duration, or write jnp.minimum(t, duration) in fn if the "
        "time is meant to be capped.": found.is_censored,
        "fn was the same at the end of every path, so its derivative is not known. Unless it is a "
        "constant, raise num_chains or change duration.": not found.has_changed,
        f"The error swamps the derivative, which lies within {_FEWEST_ERRORS} standard errors of "
        "zero. Raise num_chains, or use a longer time_step or a shorter duration. "
        "gradient_estimate gives the errors.": found.is_swamped,
    }
    # Rounding causes rejections too, which a shorter step would not cure.
    slow = slow_clock(float(found.time_step), np.asarray(found.counts)) if found.is_resolved else ()
    return [*slow, *(text for text, applies in texts.items() if applies)]


def is_censored(values: Float[Array, "paths entries"], later: Array) -> Array:
    """Whether the mean differs from that of `later`, in which unfinished paths last longer."""
    errors = values.std(axis=0) / len(values) ** 0.5
    return (jnp.abs((later - values).mean(axis=0)) > _LARGEST_SHIFT * errors).any()


def is_swamped(slopes: Float[Array, "paths entries"]) -> Array:
    """Whether the mean of `slopes`, taken as one vector, cannot be told from zero.

    The test projects each path on the mean of the others, so that many noisy entries do not pass
    for a signal. If a lone entry lies z errors from zero, the projections lie z − 1/z from it.
    """
    count, spread = len(slopes), slopes.std(axis=0, keepdims=True)
    varies = spread > 30 * jnp.finfo(slopes.dtype).eps * jnp.abs(slopes).max(axis=0, keepdims=True)
    scaled = jnp.where(varies, slopes / spread, 0)
    products = (scaled * (scaled.sum(axis=0, keepdims=True) - scaled)).sum(axis=1)
    least = (_FEWEST_ERRORS - 1 / _FEWEST_ERRORS) * products.std() / count**0.5
    return varies.any() & ((products.mean() < least) | (count < FEWEST))
