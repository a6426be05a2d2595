"""The geometry of a box. `periods` has 0 along an axis that is not periodic, or is None."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

# Vectors as one array for each axis, since a CPU cannot vectorise along an axis of length 3.
Components = Sequence[Array]


def nearest_image(periods: Array | None, apart: Array) -> Array:
    """The shortest vectors that differ from these by whole periods. The last axis is space."""
    if periods is None:
        return apart
    periods = jnp.expand_dims(periods.astype(apart.dtype), range(apart.ndim - 1))
    return apart - periods * jnp.round(apart / jnp.where(periods > 0, periods, 1))


def nearest_components(periods: Array | None, apart: Components) -> Components:
    """`nearest_image`, for vectors that are given by their components."""
    if periods is None:
        return apart
    periods = periods.astype(apart[0].dtype)
    inverses = jnp.where(periods > 0, 1 / periods, 0)
    return [each - periods[k] * jnp.round(each * inverses[k]) for k, each in enumerate(apart)]


def separation(periods: Array | None, x: Array, pairs: Array | np.ndarray) -> Array:
    """The vector from each pair's first sphere to the nearest image of its second."""
    return nearest_image(periods, x[pairs[:, 1]] - x[pairs[:, 0]])


def towards(periods: Array | None, points: Array, along: Callable[[int], Array]) -> Components:
    """The vectors from each point to its others, whose coordinates `along(axis)` gives in rows."""
    axes = range(points.shape[1])
    return nearest_components(periods, [along(axis) - points[:, axis, None] for axis in axes])


def squared(vectors: Components) -> Array:
    return sum((each**2 for each in vectors[1:]), vectors[0] ** 2)


def wrap(periods: Array, x: Array) -> Array:
    """The image of each point that lies in the box."""
    periods = jnp.expand_dims(periods.astype(x.dtype), range(x.ndim - 1))
    return x - periods * jnp.floor(x / jnp.where(periods > 0, periods, 1))


def ball_volume(dimension: int) -> float:
    """The volume of a ball of radius 1."""
    return math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
