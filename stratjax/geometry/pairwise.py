"""Geometry for many spheres, where each function holds one of them or a pair.

Only a start is projected this way. Its moves are local, and have small matrices of their own.
"""

from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_static
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from stratjax.geometry.interface import Function, reciprocal
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Traits


@register_static
@dataclass(frozen=True)
class PairLayout:
    rows: Rows  # which lists none
    traits: Traits
    dimension: int
    # As `Contacts.spheres`. The model's digest tells two layouts apart.
    spheres: np.ndarray = field(compare=False)

    def gradients(self, function: Function, point: Array) -> "PairGradients":
        first, second = self.spheres.T
        is_pair = (second >= 0)[:, None]
        # A pair's gradients are opposite. So if sphere i moves at the speed i + 1, one
        # push along each axis finds them all.
        speeds = np.arange(1, point.size // self.dimension + 1, dtype=point.dtype)
        directions = np.kron(speeds[:, None], np.eye(self.dimension, dtype=point.dtype))
        pushed = self.traits.backend.push(function, point, jnp.asarray(directions))
        slopes = pushed / (jnp.asarray(first) - second)[:, None].astype(point.dtype)
        norms = jnp.nan_to_num(jnp.sqrt(jnp.sum(slopes**2 * (1 + is_pair), axis=1)))
        units = jnp.nan_to_num(slopes * reciprocal(norms)[:, None])
        both = jnp.stack([units, jnp.where(is_pair, -units, 0)], axis=1)
        return PairGradients(point, function(point), norms, both, self)


class PairGradients(eqx.Module):
    """As much of `Gradients` as a start needs."""

    point: Array
    values: Array
    norms: Array
    units: Float[Array, "functions 2 axes"]
    layout: PairLayout = eqx.field(static=True)

    @property
    def distances(self) -> Array:
        return self.values / self.norms

    def slopes(self, vector: Array) -> Array:
        moves = vector.reshape(-1, self.layout.dimension)[self.layout.spheres]
        return jnp.sum(self.units * moves, axis=(1, 2))

    def gauss_newton(self, function: Function, active: Array) -> tuple[Array, Array]:
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (self.point, self.values))
        spheres, size = self.layout.spheres, self.point.size

        def solve(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return _solve(spheres, size, *map(np.asarray, arrays))

        inputs = jax.lax.stop_gradient((self.units, self.distances, active))
        return jax.pure_callback(solve, shapes, *inputs, vmap_method="sequential")


def _solve(
    spheres: np.ndarray, size: int, units: np.ndarray, distances: np.ndarray, active: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By a sparse factorisation, which JAX lacks."""
    pivots, count, dimension = np.ones_like(distances), int(active.sum()), units.shape[2]
    if not count:
        return np.zeros(size, units.dtype), pivots
    columns = np.maximum(spheres[active], 0)[..., None] * dimension + np.arange(dimension)
    rows = np.repeat(np.arange(count), 2 * dimension)
    entries = units[active].ravel().astype(float)
    jacobian = sparse.csr_array((entries, (rows, columns.ravel())), (count, size))
    # The ridge is below the least pivot of a regular state, and keeps a singular one finite.
    gram = (jacobian @ jacobian.T + 1e-15 * sparse.eye_array(count)).tocsc()
    try:
        factor = splu(gram, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot of exactly 0
        return np.zeros(size, units.dtype), np.where(active, 0, pivots)
    pivots[active] = factor.U.diagonal()[factor.perm_c]
    return (jacobian.T @ factor.solve(distances[active].astype(float))).astype(units.dtype), pivots
