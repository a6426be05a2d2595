"""The sampler's coordinates on a polytope, in which it is round and has no equalities."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.geometry.interface import dot
from stratjax.model.arguments import EitherArray, is_traced, replaced
from stratjax.model.coordinates import Coordinates, Packing
from stratjax.polytopes.reduction import COARSEST, Reduction
from stratjax.polytopes.rounding import Slabs

ROW_LENGTH = 16  # slabs are padded to a multiple of this, for the search for the next collision
# A user's start is replaced if its gap to a wall is below this share of the centre's gap.
_NEAREST = 1e-3


class RoundCoordinates(Coordinates):
    """The user's entries are `origin + basis @ point`, for the points within `slabs`."""

    origin: Array
    basis: Array
    inverse: Array
    slabs: Slabs
    error: Array  # the most that rounding moves a variable or a function, as a share of its spread
    packing: Packing
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, found: Reduction, packing: Packing, like: jax.ShapeDtypeStruct):
        rounding = np.asarray(np.finfo(like.dtype).eps * found.coarseness)
        if rounding > COARSEST:
            raise ValueError(
                f"This polytope is up to {found.coarseness:.2g} times narrower than its variables "
                f"are large, which {like.dtype} cannot resolve. Call jax.config.update("
                "'jax_enable_x64', True) first, and pass a start in float64."
            )
        arrays = (found.origin, found.basis, found.inverse, _padded(found.slabs, 1), rounding)
        arrays = jax.tree.map(lambda array: array.astype(like.dtype), arrays)
        self.origin, self.basis, self.inverse, self.slabs, self.error = arrays  # type: ignore[assignment]
        self.packing, self.shape = packing, like.shape

    def to_user(self, point: Array) -> PyTree:
        return self.packing.to_user((self.origin + dot(self.basis, point)).reshape(self.shape))

    def from_user(self, position: PyTree) -> Array:
        entries = jnp.asarray(self.packing.from_user(position), self.origin.dtype)
        return dot(self.inverse, entries.ravel() - self.origin)

    def with_slabs(self, count: int) -> Self:
        return replaced(self, slabs=_padded(self.slabs, count))

    def enter(self, starts: EitherArray, *, are_states: bool) -> tuple[EitherArray, EitherArray]:
        """The starts, with any outside replaced by the centre, and the share at the centre."""
        xp, origin = jnp if is_traced((starts, self)) else np, self.origin[None]
        if starts.shape[1] != origin.size:
            raise ValueError(
                f"The start has {starts.shape[1]} entries, but the polytope has {origin.size} "
                "variables. Pass one entry for each."
            )
        starts, (normals, lower, upper) = starts.astype(origin.dtype), self.slabs
        with jax.default_matmul_precision("highest"):
            heights = (starts - origin) @ self.inverse.T @ normals.T
        # The fraction of the way from the centre to a wall at which each start lies.
        shares = xp.maximum(heights / lower[None], heights / upper[None]).max(1, keepdims=True)
        # A chain's state may lie so near a wall that rounding would put it outside.
        margin = 16 * self.error
        is_inside = shares < (1 + margin if are_states else 1 - _NEAREST)
        shrinkage = xp.where(is_inside, (1 - margin) / xp.maximum(shares, 0.5), 0)
        is_kept, is_central = is_inside & (shares < 1 - margin), ~is_inside | (shares < margin)
        starts = xp.where(is_kept, starts, origin + (starts - origin) * shrinkage)
        return starts, xp.asarray(is_central.astype(origin.dtype).mean())


def _padded(slabs: Slabs, count: int) -> Slabs:
    """Pad with slabs that have no walls, to a multiple of `ROW_LENGTH` that is at least `count`."""
    total = ROW_LENGTH * math.ceil(max(count, len(slabs.lower)) / ROW_LENGTH)
    far = np.full(total - len(slabs.lower), np.inf, slabs.normals.dtype)
    return slabs.joined(Slabs(np.ones((len(far), slabs.normals.shape[1]), far.dtype), -far, far))
