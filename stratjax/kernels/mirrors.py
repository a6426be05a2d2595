"""Folds a tangent step back from the hard walls that it would cross.

A hard wall is an inequality that cannot stick. It has no row in any matrix, so walls are taken one
at a time. Each mirror is an isometry of the tangent space and its own inverse, so the same mirrors
in the other order unfold.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.interface import Frame, dot, pick
from stratjax.geometry.space import Space


def crossed(space: Space, frame: Frame, is_hard: Array, step: Array) -> Array:
    """The walls whose tangent planes `step` ends beyond."""
    origin = frame.gradients
    rises = space.layout.traits.backend.push(space.values, origin.point, step[:, None])[:, 0]
    return is_hard & (origin.values + rises < 0)


def fold(space: Space, frame: Frame, walls: Array, step: Array, *, undo: bool = False) -> Array:
    """`step`, mirrored in the tangent plane of each of `walls`."""
    origin, order = frame.gradients, np.arange(1, walls.size + 1, dtype=np.int32)
    order = order[::-1] if undo else order

    def mirror(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, step = carry
        wall = order == jnp.where(left, order, 0).max()
        normal = frame.tangent(jax.vjp(space.values, origin.point)[1](wall.astype(step.dtype))[0])
        depth = pick(wall, origin.values) + dot(normal, step)
        return left & ~wall, step - 2 * depth / dot(normal, normal) * normal

    # No fixed count would do: a long chain meets many walls in one tick.
    return lax.while_loop(lambda carry: carry[0].any(), mirror, (walls, step))[1]
