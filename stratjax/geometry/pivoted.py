"""Dense geometry for equalities of which no one subset is independent everywhere.

Each point uses the subset that is most nearly orthogonal there. The tangent space does not
depend on that choice, and a projection is still judged by every equality.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_static

from stratjax.geometry.dense import DenseFrame, DenseGradients, DenseLayout
from stratjax.geometry.interface import Chart, Function, dot, reciprocal

# A gradient may vanish on the manifold. It is then measured against this share of the largest.
_LEAST_NORM = 0.05


@register_static
@dataclass(frozen=True)
class PivotedLayout(DenseLayout):
    @property
    def is_pooled(self) -> np.ndarray:
        """Whether each function is among the equalities from which a subset is chosen."""
        return np.isin(np.arange(self.rows.num_functions), self.rows.redundancy.pool)

    def gradients(self, function: Function, point: Array) -> "PivotedGradients":
        plain, rows, redundancy = (
            super().gradients(function, point),
            self.rows,
            self.rows.redundancy,
        )
        lengths = np.zeros(rows.num_functions, point.dtype)
        lengths[list(redundancy.pool)] = redundancy.lengths
        sizes = plain.norms * reciprocal(jnp.asarray(lengths))
        norms = jnp.maximum(plain.norms, _LEAST_NORM * sizes.max() * lengths)
        units = plain.units * rows.take(plain.norms * reciprocal(norms))[:, None]
        rank = len(redundancy.pool) - redundancy.num_spare
        is_chosen = _pivots(plain.units * rows.take(sizes)[:, None], rank)
        is_spare = self.is_pooled & ~rows.spread(is_chosen, False)
        return PivotedGradients(point, plain.values, norms, units, self, is_spare)


def _pivots(vectors: Array, rank: int) -> Array:
    """A mask of `rank` rows, each the farthest from the span of those chosen before it."""
    numbers = np.arange(len(vectors), dtype=np.int32)

    def choose(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, is_chosen = carry
        squares = jnp.where(is_chosen, -1, (rest**2).sum(axis=1))
        is_next = numbers == jnp.where(squares == squares.max(), numbers, 0).max()
        pivot = dot(is_next.astype(rest.dtype), rest)
        shares = dot(rest, pivot) * reciprocal(squares.max())
        return rest - shares[:, None] * pivot[None], is_chosen | is_next

    return lax.fori_loop(0, rank, choose, (vectors, jnp.zeros(len(vectors), bool)))[1]


class PivotedGradients(DenseGradients):
    is_spare: Array

    def frame(self, function: Function, active: Array) -> DenseFrame:
        frame = super().frame(function, self._independent(active))
        parts = (frame.pivots, frame.slots, frame.overlaps, frame.whitener)
        return _PivotedFrame(self, active, *parts)

    def chart(self, equations: Array, swap: tuple[Array, Array] | None = None) -> Chart:
        return super().chart(self._independent(equations), swap)

    def _independent(self, active: Array) -> Array:
        """`active` less the spare equalities. A subset chosen under another metric is kept."""
        assert isinstance(self.layout, PivotedLayout)
        return active & ~(self.is_spare & (active | ~self.layout.is_pooled).all())


class _PivotedFrame(DenseFrame):
    @property
    def independent(self) -> Array:
        return self.slots.unpack(self.slots.is_used, False)
