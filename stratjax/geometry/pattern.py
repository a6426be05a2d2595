"""Geometry for a few functions of a few variables each, with chains vectorised on a CPU.

Matrices have a row for every function, as in a small dense model, but Jacobians store only their
nonzero entries. That keeps a block of chains in the cache.
"""

import itertools
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry import elimination
from stratjax.geometry.dense import DenseLayout, Slots, whitened_frame
from stratjax.geometry.interface import (
    Chart,
    Frame,
    Function,
    Gradients,
    normalise,
    pick,
    reciprocal,
)
from stratjax.tracing.primitives import at, take
from stratjax.tracing.singles import Singles, add_up


def _product(
    singles: Singles,
    left: Array,
    right: Array,
    finish: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """`left @ right.T`, for two Jacobians, with `finish(row, i)` in the place of each row."""
    variables = np.where(singles.is_used, singles.variables, -1)
    # Pairs of entries that share a variable in the same pairs of functions, as a sphere's three
    # coordinates do, are summed under one mask.
    meetings: dict[bytes, list[tuple[int, int]]] = {}
    for one, other in itertools.product(range(len(variables)), repeat=2):
        is_shared = (variables[one, :, None] == variables[other]) & singles.is_used[other]
        if is_shared.any():
            meetings.setdefault(is_shared.tobytes(), []).append((one, other))
    count = variables.shape[1]
    masks = np.frombuffer(b"".join(meetings), bool).reshape(-1, count, count)

    def row(i: Array) -> Array:
        own, marks = at(left, i, 1), at(masks, i, 1)
        sums = [add_up(at(own, a) * at(right, b) for a, b in each) for each in meetings.values()]
        found = add_up(jnp.where(at(marks, k), total, 0) for k, total in enumerate(sums))
        return found if finish is None else finish(found, i)

    # A loop stores its operands, which XLA would otherwise compute again for each entry.
    return lax.map(row, np.arange(count, dtype=np.int32))


def _combine(singles: Singles, weights: Array, entries: Array, size: int) -> Array:
    """The product Jᵀ a, by a gather, which is faster than a scatter."""
    places = np.flatnonzero(singles.is_used)
    uses = [places[singles.variables.flat[places] == variable] for variable in range(size)]
    table = np.array(list(itertools.zip_longest(*uses, fillvalue=-1)), np.int32)
    terms = take((weights[None] * entries).ravel(), np.maximum(table, 0))
    return jnp.sum(terms if table.min() >= 0 else jnp.where(table >= 0, terms, 0), axis=0)


class PatternGradients(Gradients):
    entries: Array  # (width, rows), of the unit gradients
    layout: DenseLayout = eqx.field(static=True)
    singles: Singles = eqx.field(static=True)

    @classmethod
    def find(cls, layout: DenseLayout, singles: Singles, function: Function, point: Array) -> Self:
        norms, entries = normalise(singles.slopes(point), axis=0)
        return cls(point, function(point), layout.rows.spread(norms), entries, layout, singles)

    @property
    def units(self) -> Array:
        """The unit gradients as a full matrix (rows, variables), as `DenseGradients` holds them."""
        is_own = self.singles.variables[..., None] == np.arange(self.point.size)
        return jnp.sum(jnp.where(is_own, self.entries[..., None], 0), axis=0)

    def slopes(self, vector: Array) -> Array:
        return self.layout.rows.spread(self.singles.times(self.entries, vector))

    def combine(self, weights: Array) -> Array:
        return _combine(self.singles, self.layout.rows.take(weights), self.entries, self.point.size)

    def frame(self, function: Function, active: Array) -> Frame:
        overlaps = _product(self.singles, self.entries, self.entries)
        return whitened_frame(self, active, self._slots(active), overlaps)

    def chart(self, equations: Array, swap: tuple[Array, Array] | None = None) -> Chart:
        slots = self._slots(equations)
        swapped = None if swap is None else (slots.pack(swap[0]), swap[1])
        scales = slots.pack(reciprocal(self.norms))
        return PatternChart(slots, self.entries, scales, swapped, self.singles)

    def _slots(self, active: Array) -> Slots:
        return Slots(self.layout.rows.take(active), None, None, self.layout)


class PatternChart(Chart):
    slots: Slots
    entries: Array
    scales: Array
    swap: tuple[Array, Array] | None  # by row
    singles: Singles = eqx.field(static=True)

    def corrector(self, function: Function, point: Array, *, rough: bool) -> Function:
        dtype = self.slots.layout.traits.solving_type(point, rough=rough)
        slopes = self.singles.slopes(point) * self.scales[None]
        if self.swap is not None:
            is_swapped, direction = self.swap
            column = self.singles.times(slopes, direction).astype(dtype)
        is_used, numbers = self.slots.is_used, np.arange(slopes.shape[1], dtype=np.int32)

        def finish(row: Array, i: Array) -> Array:
            row = row if self.swap is None else jnp.where(is_swapped, at(column, i), row)
            return jnp.where(is_used & at(is_used, i), row, (numbers == i).astype(dtype))

        matrix = _product(self.singles, slopes.astype(dtype), self.entries.astype(dtype), finish)
        factor = elimination.factorise(matrix, by_rows=True)

        def correct(change: Array) -> Array:
            right = (self.slots.pack(change) * self.scales).astype(dtype)
            weights = factor.solve(right).astype(point.dtype)
            if self.swap is None:
                return _combine(self.singles, weights, self.entries, point.size)
            rest = _combine(
                self.singles, jnp.where(is_swapped, 0, weights), self.entries, point.size
            )
            return rest + pick(is_swapped, weights) * direction

        return correct
