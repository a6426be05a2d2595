"""Geometry whose cost follows the functions that are active or near, for one chain at a time.

The functions have a few variables and a formula each. The active ones are listed in slots, and
every loop ends at their count. Results are those of `dense.py`, up to rounding.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from stratjax.geometry.counted import (
    Factor,
    add_at,
    add_rows,
    factorise,
    find,
    padded,
    repeat,
    row_length,
)
from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.interface import Chart, Frame, Function, pick, reciprocal
from stratjax.geometry.pattern import PatternGradients
from stratjax.tracing.primitives import at, put, take
from stratjax.tracing.singles import Singles, add_up, own_slopes


class Listed(eqx.Module):
    """Some rows of the Jacobian. Slots from `count` on hold zeros."""

    rows: Array  # (slots,)
    count: Array
    variables: Array  # (width, slots)
    units: Array  # (width, slots)
    layout: DenseLayout = eqx.field(static=True)

    @property
    def is_used(self) -> Array:
        return self.count > np.arange(len(self.rows), dtype=np.int32)

    def pack(self, per_function: Array) -> Array:
        packed = take(self.layout.rows.take(per_function), self.rows)
        return jnp.where(self.is_used, packed, jnp.zeros((), packed.dtype))

    def unpack(self, per_slot: Array, fill: float = 0) -> Array:
        def place(slot: Array, per_row: Array) -> Array:
            return put(per_row, at(self.rows, slot), at(per_slot, slot))

        blank = jnp.full(len(self.layout.rows), fill, per_slot.dtype)
        return self.layout.rows.spread(repeat(self.count, place, blank), fill)

    def times(self, entries: Array, vector: Array) -> Array:
        """The product of `vector` with the listed rows, whose nonzero values are `entries`."""
        return jnp.where(self.is_used, add_up(entries * take(vector, self.variables)), 0)

    def as_rows(self) -> Array:
        """The unit gradients as a matrix (slots, variables), padded to suit a CPU's vectors."""
        shape = (-(-len(self.rows) // 4) * 4, row_length(self.layout.traits.num_variables))
        return self._spread(self.units, shape, (shape[1], 1))

    def as_columns(self, entries: Array) -> Array:
        """The matrix (variables, slots) whose nonzero values are `entries`."""
        shape = (self.layout.traits.num_variables, row_length(len(self.rows)))
        return self._spread(entries, shape, (1, shape[1]))

    def _spread(self, entries: Array, shape: tuple[int, int], strides: tuple[int, int]) -> Array:
        slots = np.arange(len(self.rows), dtype=np.int32)[None]
        places = self.variables * strides[1] + slots * strides[0]
        blank = jnp.zeros(shape[0] * shape[1], entries.dtype)
        return add_at(blank, places, entries, self.count).reshape(shape)

    def combine(self, weights: Array, basis: Array) -> Array:
        """The weighted sum of the rows of `basis`, a matrix from `as_rows`."""
        total = add_rows(basis, padded(weights, len(basis)), self.count)
        return total[: self.layout.traits.num_variables]

    def factorise(self, row_of: Callable[[Array], Array], dtype: DTypeLike) -> Factor:
        return factorise(row_of, self.count, self.layout.num_slots, dtype)


def _overlaps(columns: Array, variables: Any, entries: Array, number: Array) -> Array:
    """The products of all `columns` with sparse vector `number` of `variables` and `entries`."""
    own, weights = at(variables, number, 1), at(entries, number, 1)
    return add_up(at(weights, k) * at(columns, at(own, k)) for k in range(len(own)))


class SparseGradients(PatternGradients):
    def in_slots(self, mask: Array) -> Listed:
        rows, count = find(self.layout.rows.take(mask), self.layout.num_slots)
        is_used = np.arange(len(rows), dtype=np.int32)[None] < count
        units = jnp.where(is_used, take(self.entries.T, rows).T, 0)
        return Listed(rows, count, take(self.singles.variables.T, rows).T, units, self.layout)

    def combine(self, weights: Array) -> Array:
        weights, variables = self.layout.rows.take(weights), jnp.asarray(self.singles.variables)
        rows, count = find(weights != 0, len(weights))

        def add(number: Array, total: Array) -> Array:
            row = at(rows, number)
            terms = at(weights, row) * at(self.entries, row, 1)
            return add_at(total, at(variables, row, 1)[:, None], terms[:, None], jnp.int32(1))

        return repeat(count, add, jnp.zeros_like(self.point))

    def frame(self, function: Function, active: Array) -> "SparseFrame":
        slots = self.in_slots(active)
        columns = slots.as_columns(slots.units)
        factor = slots.factorise(
            lambda i: _overlaps(columns, slots.variables, slots.units, i), columns.dtype
        )
        pivots = slots.unpack(1 / factor.inverse_pivots, 1)
        return SparseFrame(self, active, pivots, slots, slots.as_rows(), columns, factor)

    def chart(self, equations: Array, swap: tuple[Array, Array] | None = None) -> Chart:
        slots = self.in_slots(equations)
        swapped = None if swap is None else (slots.pack(swap[0]), swap[1])
        return SparseChart(
            slots, slots.as_rows(), slots.pack(reciprocal(self.norms)), swapped, self.singles
        )


class SparseFrame(Frame):
    slots: Listed
    basis: Array
    columns: Array
    factor: Factor

    def solve(self, right: Array) -> Array:
        return self.slots.unpack(self.factor.solve(self.slots.pack(right)))

    def normal_step(self, distances: Array) -> Array:
        weights = self.factor.solve(self.slots.pack(distances))
        return self.slots.combine(weights, self.basis)

    def tangent(self, vector: Array) -> Array:
        slopes = self.slots.times(self.slots.units, vector)
        return vector - self.slots.combine(self.factor.solve(slopes), self.basis)

    def tangent_shares(self, wanted: Array | None = None) -> Array:
        gradients, rows = self.gradients, self.slots.layout.rows
        assert isinstance(gradients, SparseGradients)
        near, count = find(
            rows.take(~self.active & (True if wanted is None else wanted)), len(rows)
        )

        def measure(number: Array, shares: Array) -> Array:
            row = at(near, number)
            overlaps = _overlaps(self.columns, gradients.singles.variables, gradients.entries, row)
            return put(shares, row, 1 - self._squared_length(overlaps))

        return rows.spread(repeat(count, measure, jnp.zeros(len(rows), self.columns.dtype)))

    def _squared_length(self, right: Array) -> Array:
        """rightᵀ G⁻¹ right."""
        return jnp.sum(self.factor.halfway(right) ** 2 * self.factor.inverse_pivots)

    def inverse_diagonal(self) -> Array:
        numbers = np.arange(len(self.slots.rows), dtype=np.int32)

        def measure(slot: Array, diagonal: Array) -> Array:
            return put(
                diagonal, slot, self._squared_length((numbers == slot).astype(diagonal.dtype))
            )

        return self.slots.unpack(repeat(self.slots.count, measure, self.factor.inverse_pivots), 1)

    def volume_slope(self, function: Function) -> Array:
        gradients, slots = self.gradients, self.slots
        assert isinstance(gradients, SparseGradients)
        numbers = np.arange(len(slots.rows), dtype=np.int32)

        def find_dual(slot: Array, duals: Array) -> Array:
            weights = self.factor.solve((numbers == slot).astype(duals.dtype))
            dual = slots.combine(weights, self.basis)
            return put(duals, slot, take(dual, at(slots.variables, slot, 1)))

        duals = repeat(slots.count, find_dual, slots.units.T).T
        along = duals * slots.pack(reciprocal(gradients.norms))[None]
        formula = gradients.singles.formula(slots.rows)
        curvatures = own_slopes(
            lambda own: jax.jvp(formula, (own,), (along,))[1],
            take(gradients.point, slots.variables),
        )
        return add_at(jnp.zeros_like(gradients.point), slots.variables, curvatures, slots.count)


class SparseChart(Chart):
    slots: Listed
    basis: Array
    scales: Array
    swap: tuple[Array, Array] | None  # by slot
    singles: Singles = eqx.field(static=True)

    def corrector(self, function: Function, point: Array, *, rough: bool) -> Function:
        correct = self._corrector(point, rough)
        return lambda change: correct(self.slots.pack(change))

    def improver(
        self, function: Function, point: Array, levels: Array | None, scales: Array | float
    ) -> Function:
        correct, formula = self._corrector(point, True), self.singles.formula(self.slots.rows)
        goals = 0 if levels is None else self.slots.pack(levels)
        return lambda x: correct(formula(take(x, self.slots.variables)) - goals)

    def _corrector(self, point: Array, rough: bool) -> Function:
        """`corrector`, for a change that is given by slot and not by function."""
        slots = self.slots
        dtype = slots.layout.traits.solving_type(point, rough=rough)
        slopes = own_slopes(self.singles.formula(slots.rows), take(point, slots.variables))
        slopes *= self.scales[None]
        columns = slots.as_columns(slopes.astype(dtype))
        units = slots.units.astype(dtype)
        if self.swap is not None:
            is_swapped, direction = self.swap
            swapped_row = padded(slots.times(slopes, direction).astype(dtype), columns.shape[1])

        def row_of(i: Array) -> Array:
            row = _overlaps(columns, slots.variables, units, i)
            return row if self.swap is None else jnp.where(at(is_swapped, i), swapped_row, row)

        factor = slots.factorise(row_of, dtype)

        def correct(change: Array) -> Array:
            right = jnp.where(slots.is_used, change * self.scales, 0).astype(dtype)
            weights = factor.solve(right).astype(point.dtype)
            if self.swap is None:
                return slots.combine(weights, self.basis)
            along = pick(is_swapped, weights) * direction
            return along + slots.combine(jnp.where(is_swapped, 0, weights), self.basis)

        return correct
