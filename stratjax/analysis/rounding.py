"""Whether the floats of a run were fine enough for its steps and its density.

The sampler keeps a few float spacings away from a boundary, and rounds each ratio of densities. The
bias therefore grows with the spacing of the floats, and no number of draws reveals it.
"""

import numpy as np
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.kernels.clock import coarse_clock
from stratjax.model.arguments import EitherArray, array_module
from stratjax.model.state import State
from stratjax.tuning.watch import chain_stride, log_densities

# A step must span this many float spacings. At 1,000, a boundary's share of the draws is off by up
# to 1%, so a general kernel that jumps onto boundaries needs more.
_FEWEST_FLOATS, _FEWEST_FLOATS_AT_JUMPS = 1000, 5000
# The largest float spacing allowed in the log density. A log ratio is in error by about as much.
_COARSEST_LOG_DENSITY = 0.01


def are_steps_coarse(steps: EitherArray, sizes: EitherArray, jumps: bool) -> PyTree:
    """Whether steps span too few floats, at coordinates of these sizes. Both may be traced.

    `jumps` says whether a general kernel jumps onto boundaries.
    """
    fewest = _FEWEST_FLOATS_AT_JUMPS if jumps else _FEWEST_FLOATS
    return (fewest * float(np.finfo(sizes.dtype).eps) * sizes > steps).any()


def is_density_coarse(size: EitherArray) -> PyTree:
    """Whether floats are too far apart at a log density of this size, which may be traced."""
    return array_module(size).spacing(size) > _COARSEST_LOG_DENSITY


def coarse_steps(kernel: Kernel, positions: np.ndarray, jumps: bool) -> str | None:
    """The warning that floats are too coarse for the steps, or None.

    `positions` has one row for each chain, in the sampler's coordinates.
    """
    if (step_sizes := kernel.step_sizes()) is None or not positions.size:
        return None
    if (duration := kernel.step_duration()) is not None:
        return coarse_clock(duration, float(np.min(step_sizes)), positions)
    sizes = np.abs(positions).max(axis=0).ravel()
    steps = np.broadcast_to(np.asarray(step_sizes), sizes.shape)
    worst = np.argmax(sizes / steps)
    if not are_steps_coarse(steps, sizes, jumps):
        return None
    return (
        f"Coordinates reach {sizes[worst]:.3g}, where {positions.dtype} is too coarse for steps of "
        f"{steps[worst]:.3g}. Measure them from a nearer origin{_or_float64(positions)}. If the "
        "system drifts, pass Model(..., recentre=Translations())."
    )


def coarse_density(kernel: Kernel, states: State) -> str | None:
    """The warning that floats are too coarse for the log density or the coordinates, or None.

    Sweeps of local moves need no such test, since they evaluate only the terms that change.
    """
    if kernel.model and (lost := kernel.model.coordinates.rounding(np.asarray(states.position))):
        return lost
    stride = chain_stride(len(states.position))
    positions, labels = (np.asarray(leaf)[None, ::stride] for leaf in states)
    # No real density is too large for float64, and returning here spares a compilation.
    if positions.dtype == np.float64:
        return None
    found = log_densities(kernel.model, positions, labels)
    size = 0 if found is None else np.median(np.abs(found))
    if not is_density_coarse(np.asarray(size, positions.dtype)):
        return None
    return (
        f"The log density is about {size:.2g} in size, where {positions.dtype} is too coarse for "
        "its differences. Leave its constants out, or subtract a typical value from each term "
        f"before they are summed{_or_float64(positions)}."
    )


def _or_float64(positions: np.ndarray) -> str:
    cure = ', or call jax.config.update("jax_enable_x64", True) and start in float64'
    return "" if positions.dtype == np.float64 else cure
