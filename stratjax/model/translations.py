"""Recentring for systems that translations leave unchanged."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array


class Translations(eqx.Module):
    """Keeps points near the origin, for `Model(..., recentre=Translations())`.

    A free body drifts, and far from the origin its shape loses digits. This moves it
    back without rounding: no difference of coordinates changes by a single bit.

    Args:
        axes: The directions in which the model is invariant; all by default.
            Positions have shape (particles, directions).

    Example:
        `sj.Model(gaps, recentre=sj.Translations(axes=[0, 1]))`, for particles above a floor.
    """

    axes: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, axes: Iterable[int] | None = None):
        self.axes = None if axes is None else tuple(axes)

    def __call__(self, position: Array) -> Array:
        if position.ndim != 2:
            raise ValueError("Translations needs the shape (particles, directions)")
        is_free = np.zeros(position.shape[1], bool)
        is_free[slice(None) if self.axes is None else list(self.axes)] = True
        low, high = position.min(axis=0), position.max(axis=0)
        # Floats within a factor of two of each other subtract exactly (Sterbenz).
        is_exact = (high <= 2 * low) | (low >= 2 * high)
        return position - jnp.where(is_exact & is_free, (low + high) / 2, 0)[None]
