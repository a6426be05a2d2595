"""Geometry for functions with no band structure.

Matrices have one slot for each function that can be active at the same time. When
there are more functions than that, the active ones are packed into the slots.
"""

import functools
from dataclasses import dataclass
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_static

from stratjax.geometry import elimination
from stratjax.geometry.interface import (
    Chart,
    Frame,
    Function,
    Gradients,
    dot,
    normalise,
    reciprocal,
)
from stratjax.geometry.layout import Layout
from stratjax.geometry.rows import Rows


@register_static
@dataclass(frozen=True)
class DenseLayout(Layout):
    def working_bytes(self, itemsize: int) -> int:
        """The bytes of a few Jacobians and of many vectors."""
        functions, variables = self.rows.num_functions, self.traits.num_variables
        return itemsize * (6 * functions * variables + 64 * (functions + variables))

    @property
    def matrix_work(self) -> int:
        return self.num_slots * len(self.rows) * self.traits.num_variables // 1000

    @property
    def by_rows(self) -> bool:
        return self.traits.backend.has_lanes

    def push(self, function: Function, point: Array, directions: Array) -> Array:
        """The slope of each row along each column of `directions`."""
        return self.rows.take(self.traits.backend.push(function, point, directions))

    def gradients(self, function: Function, point: Array) -> "DenseGradients":
        axes = jnp.eye(point.size, dtype=point.dtype)
        norms, units = normalise(self.push(function, point, axes))
        return DenseGradients(point, function(point), self.rows.spread(norms), units, self)

    def slots(self, active: Array) -> "Slots":
        active = self.rows.take(active)
        if self.num_slots == len(self.rows):
            return Slots(active, None, None, self)
        slot_of_row = jnp.cumsum(active, dtype=jnp.int32) - 1
        numbers = jnp.arange(self.num_slots, dtype=jnp.int32)
        row_of_slot = jnp.sum(slot_of_row[None] < numbers[:, None], 1, dtype=jnp.int32)
        return Slots(
            row_of_slot < len(self.rows),
            row_of_slot,
            jnp.where(active, slot_of_row, self.num_slots),
            self,
        )


class Slots(eqx.Module):
    """The slot of each active function. The maps are None if every row has its own slot."""

    is_used: Array
    row_of_slot: Array | None
    slot_of_row: Array | None
    layout: DenseLayout = eqx.field(static=True)

    @property
    def rows(self) -> Rows:
        return self.layout.rows

    def select(self, per_row: Array) -> Array:
        """The entries of `per_row`, by slot. Unused slots hold arbitrary values."""
        if self.row_of_slot is None:
            return per_row
        take = functools.partial(jnp.take, per_row, axis=0, mode="clip")
        # A loop stores its result. XLA would repeat a fused gather for every use.
        is_looped = self.layout.by_rows and per_row.ndim > 1
        return lax.map(take, self.row_of_slot) if is_looped else take(self.row_of_slot)

    def pack(self, per_function: Array) -> Array:
        packed = self.select(self.rows.take(per_function))
        return jnp.where(self.is_used, packed, jnp.zeros((), packed.dtype))

    def unpack(self, per_slot: Array, fill: float = 0) -> Array:
        per_row = jnp.where(self.is_used, per_slot, fill)
        if self.slot_of_row is not None:
            padded = jnp.concatenate([per_row, jnp.full(1, fill, per_row.dtype)])
            per_row = jnp.take(padded, self.slot_of_row, mode="clip")
        return self.rows.spread(per_row, fill)

    def pad(self, square: Array) -> Array:
        """Put the identity in the unused slots."""
        is_used = self.is_used[:, None] & self.is_used[None]
        return jnp.where(is_used, square, jnp.eye(len(square), dtype=square.dtype))


class DenseGradients(Gradients):
    units: Array  # (rows, variables)
    layout: DenseLayout = eqx.field(static=True)

    def slopes(self, vector: Array) -> Array:
        return self.layout.rows.spread(dot(self.units, vector))

    def combine(self, weights: Array) -> Array:
        return dot(self.layout.rows.take(weights), self.units)

    def frame(self, function: Function, active: Array) -> "DenseFrame":
        slots, rows = self.layout.slots(active), self.layout.rows
        # Directional derivatives exploit the functions' sparsity, which a matrix product would not.
        slopes = self.layout.push(function, self.point, slots.select(self.units).T)
        scales = reciprocal(rows.take(self.norms))[:, None]
        return whitened_frame(self, active, slots, jnp.where(scales > 0, slopes * scales, 0))

    def chart(self, equations: Array, swap: tuple[Array, Array] | None = None) -> Chart:
        slots = self.layout.slots(equations)
        basis = slots.select(self.units)
        if swap is not None:
            basis = jnp.where(slots.pack(swap[0])[:, None], swap[1][None], basis)
        scales = slots.pack(reciprocal(self.norms))
        return DenseChart(slots, basis, scales)


def whitened_frame(
    gradients: Gradients, active: Array, slots: Slots, overlaps: Array
) -> "DenseFrame":
    gram = slots.pad(slots.select(overlaps))
    pivots, whitener = elimination.whiten(gram, by_rows=slots.layout.by_rows)
    return DenseFrame(gradients, active, slots.unpack(pivots, 1), slots, overlaps, whitener)


class DenseFrame(Frame):
    slots: Slots
    overlaps: Array  # (rows, slots): cosines between gradients
    whitener: Array

    def solve(self, right: Array) -> Array:
        whitened = dot(self.whitener, self.slots.pack(right))
        return self.slots.unpack(dot(whitened, self.whitener))

    def tangent_shares(self, wanted: Array | None = None) -> Array:
        # These only say which boundaries are nearby, so float32 is enough.
        whitener = jnp.where(self.slots.is_used[None], self.whitener, 0).T.astype(jnp.float32)

        def normal_share(overlaps: Array) -> Array:
            return jnp.sum(dot(overlaps.astype(jnp.float32), whitener) ** 2)

        # On a CPU, one function at a time keeps the work in cache.
        batch = None if self.slots.layout.by_rows else len(self.overlaps)
        shares = 1 - lax.map(normal_share, self.overlaps, batch_size=batch)
        return self.slots.rows.spread(shares.astype(self.overlaps.dtype))

    def inverse_diagonal(self) -> Array:
        return self.slots.unpack(jnp.sum(self.whitener**2, axis=0), 1)

    def volume_slope(self, function: Function) -> Array:
        gradients, slots = cast(DenseGradients, self.gradients), self.slots
        units = jnp.where(slots.is_used[:, None], slots.select(gradients.units), 0)
        duals = dot(self.whitener.T, dot(self.whitener, units))
        duals *= slots.pack(reciprocal(gradients.norms))[:, None]
        numbers = jnp.arange(len(slots.rows), dtype=jnp.int32)
        is_own = (numbers[:, None] == slots.select(numbers)[None]) & slots.is_used[None]

        def trace(point: Array) -> Array:
            return jnp.where(is_own, slots.layout.push(function, point, duals.T), 0).sum()

        return jax.grad(trace)(gradients.point)


class DenseChart(Chart):
    slots: Slots
    basis: Array  # (slots, variables)
    scales: Array

    def corrector(self, function: Function, point: Array, *, rough: bool) -> Function:
        dtype = self.slots.layout.traits.solving_type(point, rough=rough)
        slopes = self.slots.layout.push(function, point, self.basis.T)
        matrix = self.slots.select(slopes) * self.scales[:, None]
        square = self.slots.pad(matrix).astype(dtype)
        factor = elimination.factorise(square, by_rows=self.slots.layout.by_rows)

        def correct(change: Array) -> Array:
            weights = factor.solve((self.slots.pack(change) * self.scales).astype(dtype))
            return dot(weights.astype(point.dtype), self.basis)

        return correct
