"""Geometry for many spheres, where each function holds one of them or a pair.

Only a start is projected this way. Its moves are local, and have small matrices of their own.
"""

from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_static
from jaxtyping import Float

from stratjax.geometry.interface import Function, dot, reciprocal
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Traits

_ROW = 64


@register_static
@dataclass(frozen=True)
class PairLayout:
    rows: Rows  # which lists none
    traits: Traits
    dimension: int
    # As `Contacts.spheres`. The model's digest tells two layouts apart.
    spheres: np.ndarray = field(compare=False)

    @property
    def num_slots(self) -> int:
        """As in the other layouts. No matrix is built here."""
        return 0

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
        """A pivot is 0 for a function that takes part in a linear relation, and else 1."""
        most = min(self.point.size, active.size)
        rows, count = marked(active, most)
        is_row, spheres = np.arange(most) < count, jnp.asarray(self.layout.spheres)[rows]
        units = jnp.where(is_row[:, None, None], self.units[rows], 0)

        def slopes(vector: Array) -> Array:
            return jnp.sum(units * vector.reshape(-1, self.layout.dimension)[spheres], axis=(1, 2))

        # What no step can fit of a random aim lies in the relations among the gradients.
        noise = np.random.default_rng(0).normal(size=most).astype(self.point.dtype)
        aims = jnp.where(is_row[None], jnp.stack([self.distances[rows], noise]), 0)
        steps, misses = lax.map(lambda aim: _least_squares(slopes, aim, self.point), aims)
        is_related = jnp.abs(misses[1]) > jnp.finfo(noise.dtype).eps ** 0.25
        related = jnp.where(is_related, rows, active.size)
        return steps[0], jnp.ones_like(self.values).at[related].set(0, mode="drop")


def _least_squares(linear: Function, aim: Array, like: Array) -> tuple[Array, Array]:
    """By conjugate gradients: the shortest vector that best meets `aim`, and what it misses."""
    transpose = jax.linear_transpose(linear, like)
    first = transpose(aim)[0]
    goal = (30 * jnp.finfo(aim.dtype).eps) ** 2 * dot(aim, aim)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, found, miss, direction, square = carry
        image = linear(direction)
        length = square / dot(image, image)
        miss -= length * image
        slope = transpose(miss)[0]
        new = dot(slope, slope)
        return count + 1, found + length * direction, miss, slope + new / square * direction, new

    start: tuple[Array, ...] = (jnp.int32(0), jnp.zeros_like(like), aim, first, dot(first, first))
    return lax.while_loop(lambda c: (c[4] > goal) & (c[0] < 20 * like.size), improve, start)[1:3]  # type: ignore[return-value]


def marked(marks: Array, most: int) -> tuple[Array, Array]:
    """The places of the first marks, and the number of all.

    `jnp.nonzero` would sum along all the marks, which for all pairs costs as much as a sweep.
    """
    rows = jnp.pad(marks, (0, -marks.size % _ROW)).reshape(-1, _ROW)
    sizes, ranks = rows.sum(axis=1, dtype=jnp.int32), jnp.arange(most, dtype=jnp.int32)
    ends = jnp.cumsum(sizes)
    row = jnp.minimum(jnp.searchsorted(ends, ranks, "right", method="scan_unrolled"), len(rows) - 1)
    before = (
        jnp.cumsum(rows[row], axis=1, dtype=jnp.int32) <= (ranks - (ends - sizes)[row])[:, None]
    )
    return jnp.minimum(row * _ROW + before.sum(axis=1), marks.size - 1).astype(jnp.int32), ends[-1]
