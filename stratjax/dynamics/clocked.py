"""What the analyses of paths share: a run's clock, and errors from independent paths."""

import numpy as np
from jaxtyping import PyTree

from stratjax.analysis.convergence import not_finite_warning
from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate
from stratjax.kernels.brownian import StickyBrownian
from stratjax.model.arguments import check_positive
from stratjax.series.autocorrelation import stretches_per_chain

# The spread of fewer paths, or of fewer events, understates an error.
FEWEST = 10


def check_has_clock(kernel: object) -> None:
    if not isinstance(kernel, StickyBrownian):
        raise ValueError(
            f"kernel is a {type(kernel).__name__}, which has no clock. Pass "
            "StickyBrownian(model, time_step=...)."
        )


def check_one_boolean(role: str, verdict: PyTree) -> None:
    """Raise unless `verdict`, the traced result of a path's stopping test, is one boolean."""
    if getattr(verdict, "size", None) != 1 or verdict.dtype != bool:
        raise ValueError(f"{role} returns {verdict}. Return one boolean, such as x[0] > 1.")


def times_of(run: Draws) -> np.ndarray:
    if not isinstance(run, Draws) or run.times is None:
        raise ValueError(
            "Only a run of StickyBrownian has a clock. Pass the result of "
            "sample(key, StickyBrownian(model, time_step=...), position)."
        )
    return run.times


def clock_warning(run: Draws) -> str | None:
    """The warning that the run's time step is too short or too long, or None."""
    return run._rounding or next(run.kernel.warnings_from(run.counts.sum(axis=0)), None)


def in_stretches(draws: np.ndarray) -> np.ndarray:
    """The draws with each chain cut into stretches, if chains are few, to serve as more paths."""
    cuts = max(min(stretches_per_chain(len(draws)), draws.shape[1] // 2), 1)
    length = draws.shape[1] // cuts
    return draws[:, -cuts * length :].reshape(cuts * len(draws), length, *draws.shape[2:])


def draws_in(name: str, lag: float, spacing: float, length: int) -> int:
    """The time `lag` as a whole number of draws, which must fit in a stretch of `length`."""
    check_positive(**{name: lag})
    count = round(float(lag) / spacing)
    if not 0 < count < length:
        raise ValueError(
            f"{name} is {lag:g}, but draws are {spacing:g} apart and an independent stretch of "
            f"them lasts {spacing * (length - 1):g}. Pass a time between those, or change thin "
            "and num_draws."
        )
    return count


def over_paths(values: np.ndarray, warning: str | None) -> Estimate:
    """The mean over the first axis, which has one independent entry for each path."""
    count, mean = len(values), values.mean(axis=0, dtype=float)
    if not np.isfinite(mean).all():
        warning = not_finite_warning([values], "paths")
    if count < FEWEST:
        warning = warning or f"{count} paths are too few to tell the error. Raise num_chains."
    spread = values.std(axis=0, ddof=1, dtype=float) if count > 1 else np.full_like(mean, np.inf)
    ess, rhat = np.full_like(mean, count)[()], np.full_like(mean, np.nan)[()]
    return Estimate(mean, spread / np.sqrt(count), ess, rhat, warning)


def ratio_by_path(tops: np.ndarray, bottoms: np.ndarray) -> np.ndarray:
    """Values whose mean is the ratio of the two sums, and whose spread gives its error."""
    ratio = tops.sum(axis=0) / bottoms.sum(axis=0)
    return ratio + (tops - ratio * bottoms) / bottoms.mean(axis=0)
