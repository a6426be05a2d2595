"""Which functions a start touches, whatever the unit of each variable."""

import jax.numpy as jnp
from jax import Array

from stratjax.geometry.projection import largest, tolerance
from stratjax.geometry.space import Space
from stratjax.model.labels import INEQUALITY

# Rounding leaves a function above zero by up to this share of the function's own length,
RELATIVE_GAP = 2e-4
# and coordinates with four decimals by up to this distance.
GAP = 5e-4
# An overlap of up to this share of that length is taken for zero too.
OVERLAP = 0.02


def read_labels(space: Space, is_strict: Array) -> tuple[Array, Array]:
    """The labels, and the functions that were taken for zero although they are well below it.

    A strict reading forgives no gap and no overlap.
    """
    point, shape = space.start, space.origin.shape
    gradients = space.layout.gradients(space.values, point)
    distances, size = gradients.distances, largest(point)
    rounded = GAP * jnp.minimum(size, 1)
    if len(shape) == 2 and shape[1] <= 3:  # points share one unit
        gap = jnp.maximum(RELATIVE_GAP * jnp.abs(gradients.slopes(point)), rounded)
        overlap = doubtful = OVERLAP * size
    else:
        lengths = gradients.absolute().slopes(jnp.abs(point))
        gap = RELATIVE_GAP * lengths
        # A function such as x > 0 has no constant to set its length, so the point's size must
        # serve.
        has_length = jnp.abs(distances - gradients.slopes(point)) > tolerance(point * 0, lengths)
        overlap = jnp.maximum(OVERLAP * lengths, jnp.where(has_length, 0, rounded))
        doubtful = jnp.maximum(overlap, jnp.where(has_length, 0, OVERLAP * size))
    gap += tolerance(point, 0 * size)
    can_bound = (space.model.strata.choices(distances.size) == INEQUALITY).any(axis=0)
    is_near = (-jnp.where(can_bound, jnp.maximum(doubtful, gap), gap) <= distances) & (
        distances <= gap
    )
    is_near &= ~is_strict
    labels = space.model.strata.read(is_near | (gradients.values == 0), distances)
    labels = space.model.structure.read_labels(space.model, space.origin, labels)
    return labels, is_near & (distances < -jnp.maximum(overlap, gap))
