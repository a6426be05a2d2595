"""Geometry for a few functions on a GPU, with each entry of a matrix written out as a scalar.

On a GPU every pass of a loop is a launch, and moves its whole matrix through memory. XLA fuses
straight-line algebra into one launch, which keeps a chain's matrix in registers.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_static
from jaxtyping import Float

from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.interface import Chart, Frame, Function, Gradients, normalise, reciprocal
from stratjax.tracing.primitives import take
from stratjax.tracing.singles import Singles, add_up, take_apart

# The program grows with the cube of the rows, and so does the time to compile it.
MOST_ROWS, MOST_VARIABLES = 16, 32
# XLA splits a fusion that would hold about 96 arrays, and stores all that crosses the split.
_MOST_IN_A_FUSION = 80

Row = dict[int, Array]  # the entries that can be other than zero, by variable
Variables = tuple[tuple[int, ...], ...]  # for each row, the variable of each entry, or -1


class Jacobian(eqx.Module):
    entries: Array
    variables: Variables = eqx.field(static=True)

    def __init__(self, entries: Float[Array, "width rows"], variables: Variables):
        # Given one spare entry, XLA does not turn products of entries into those of whole arrays.
        self.entries = lax.optimization_barrier(jnp.pad(entries.ravel(), (0, 1)))
        self.variables = variables

    def rows(self) -> list[Row]:
        entries, count = list(self.entries), len(self.variables)
        return [
            {variable: entries[k * count + i] for k, variable in enumerate(own) if variable >= 0}
            for i, own in enumerate(self.variables)
        ]


@register_static
@dataclass(frozen=True)
class UnrolledLayout(DenseLayout):
    """A dense layout whose solves are straight-line code over all rows, active or not."""

    def singles(self, function: Function, point: Array) -> Singles | None:
        return None if self.backend.plain_vmap else take_apart(function, point, self.rows.functions)

    def jacobian(self, function: Function, point: Array) -> tuple[Array, Variables]:
        if (singles := self.singles(function, point)) is None:
            entries = self.push(function, point, jnp.eye(point.size, dtype=point.dtype)).T
            return entries, (tuple(range(point.size)),) * len(self.rows)
        variables = np.where(singles.is_used, singles.variables, -1).T.tolist()
        return singles.slopes(point), tuple(map(tuple, variables))

    def gradients(self, function: Function, point: Array) -> "UnrolledGradients":  # type: ignore[override]
        entries, variables = self.jacobian(function, point)
        norms, units = normalise(entries, axis=0)
        unit = Jacobian(units, variables)
        return UnrolledGradients(point, function(point), self.rows.spread(norms), unit, self)


class UnrolledGradients(Gradients):
    unit: Jacobian
    layout: UnrolledLayout = eqx.field(static=True)

    def per_row(self, per_function: Array) -> list[Array]:
        return list(self.layout.rows.take(per_function))

    def slopes(self, vector: Array) -> Array:
        whole = dict(enumerate(vector))
        return self.layout.rows.spread(jnp.stack([_dot(row, whole) for row in self.unit.rows()]))

    def combine(self, weights: Array) -> Array:
        return _combine(self.per_row(weights), self.unit.rows(), self.point.size)

    def frame(self, function: Function, active: Array) -> "UnrolledFrame":
        rows = self.unit.rows()
        panels = _reduce_gram(rows, self.per_row(active))
        table = _rows_of(panels, len(rows))
        diagonal = self.layout.rows.spread(jnp.stack([row[k] for k, row in enumerate(table)]), 1)
        return UnrolledFrame(self, active, jnp.where(active, diagonal, 1), panels)

    def chart(self, equations: Array, swap: tuple[Array, Array] | None = None) -> Chart:
        return UnrolledChart(self, equations, swap)


class UnrolledFrame(Frame):
    gradients: UnrolledGradients
    panels: list[Array]  # from `_reduce_gram`

    def _table(self) -> tuple[list[list[Array]], list[Array]]:
        """The rows of the reduced Gram matrix, and 1 / pivot for each, or 0 if it is inactive."""
        table = _rows_of(self.panels, len(self.gradients.layout.rows))
        return table, self.gradients.per_row(jnp.where(self.active, 1 / self.pivots, 0))

    def solve(self, right: Array) -> Array:
        table, inverses = self._table()
        found = list(_stored(self.gradients.per_row(jnp.where(self.active, right, 0))))
        for k, row in enumerate(table):
            found[k] = lax.mul(found[k], inverses[k])
            for i in range(k + 1, len(table)):
                found[i] = lax.sub(found[i], lax.mul(row[i], found[k]))
        for k, row in reversed(list(enumerate(table[:-1]))):
            later = add_up(map(lax.mul, row[k + 1 :], found[k + 1 :]))
            found[k] = lax.sub(found[k], lax.mul(later, inverses[k]))
        return self.gradients.layout.rows.spread(_stored(found))

    def tangent_shares(self, wanted: Array | None = None) -> Array:
        rows, weights = self.gradients.layout.rows, self._table()[1]
        table = jnp.concatenate(self.panels).reshape(len(rows), -1)
        return rows.spread(1 - add_up(w * row**2 for w, row in zip(weights, table, strict=True)))

    def inverse_diagonal(self) -> Array:
        rows = self.gradients.layout.rows
        axes = rows.take(jnp.eye(rows.num_functions, dtype=self.pivots.dtype))
        diagonal = rows.spread(jnp.sum(axes * jax.vmap(self.solve)(axes), axis=1), 1)
        return jnp.where(self.active, diagonal, 1)

    def volume_slope(self, function: Function) -> Array:
        gradients = self.gradients
        rows, scales = gradients.layout.rows, reciprocal(gradients.norms)
        duals = jax.vmap(self.normal_step)(rows.take(jnp.diag(scales)))

        def trace(point: Array) -> Array:
            slopes = gradients.layout.push(function, point, duals.T).diagonal()
            return jnp.where(rows.take(self.active), slopes, 0).sum()

        return jax.grad(trace)(gradients.point)


class UnrolledChart(Chart):
    origin: UnrolledGradients
    equations: Array
    swap: tuple[Array, Array] | None

    # A correction reads the whole factor again, so a fourth costs a tenth of a step.
    corrections: ClassVar[int] = 3

    def improver(
        self, function: Function, point: Array, levels: Array | None, scales: Array | float
    ) -> Function:
        layout = self.origin.layout
        if (singles := layout.singles(function, point)) is None:
            return super().improver(function, point, levels, scales)

        def by_formula(x: Array) -> Array:
            """The functions' values in one fusion. The user's own code would store its arrays."""
            return layout.rows.spread(singles.formula()(take(x, singles.variables)))

        correct = self.corrector(function, point, rough=True)
        return lambda x: correct(by_formula(x) if levels is None else by_formula(x) - levels)

    def corrector(self, function: Function, point: Array, *, rough: bool) -> Function:
        origin, count = self.origin, len(self.origin.layout.rows)
        dtype = origin.layout.traits.solving_type(point, rough=rough)
        scales, is_used = reciprocal(origin.norms), origin.per_row(self.equations)
        entries, variables = origin.layout.jacobian(function, point)
        slopes = Jacobian(entries * origin.layout.rows.take(scales)[None], variables).rows()
        basis = origin.unit.rows()

        def entry(i: int, j: int) -> Array:
            slope = _dot(slopes[i], basis[j])
            if self.swap is not None:
                slope = lax.select(is_swapped[j], column[i], slope)
            return jnp.where(is_used[i] & is_used[j], slope, int(i == j)).astype(dtype)

        if self.swap is not None:
            is_swapped, direction = origin.per_row(self.swap[0]), dict(enumerate(self.swap[1]))
            column = [_dot(row, direction) for row in slopes]
        factor = _factorise(count, entry)

        def correct(change: Array) -> Array:
            right = origin.layout.rows.take(jnp.where(self.equations, change * scales, 0))
            weights = list(_solve(factor, right.astype(dtype)).astype(point.dtype))
            if self.swap is None:
                return _combine(weights, origin.unit.rows(), point.size)
            moved = [jnp.where(*each, 0) for each in zip(is_swapped, weights, strict=True)]
            kept = list(map(lax.sub, weights, moved))
            return _combine([*kept, add_up(moved)], [*origin.unit.rows(), direction], point.size)

        return correct


def _stored(scalars: Sequence[Array]) -> Array:
    """The scalars as one stored array, so that XLA cannot recompute each for every use."""
    return lax.optimization_barrier(jnp.stack(scalars))


def _dot(one: Row, other: Row) -> Array:
    terms = [
        lax.mul(entry, other[variable]) for variable, entry in one.items() if variable in other
    ]
    return add_up(terms) if terms else jnp.zeros_like(next(iter(other.values())))


def _combine(weights: Sequence[Array], rows: Sequence[Row], size: int) -> Array:
    columns = [{i: row[k] for i, row in enumerate(rows) if k in row} for k in range(size)]
    return jnp.stack([_dot(column, dict(enumerate(weights))) for column in columns])


def _in_panels(count: int, next_row: Callable[[list[list[Array]]], list[Array]]) -> list[Array]:
    """Build a square table row by row, stored in panels: arrays of as many rows as fuse well."""
    panels: list[Array] = []
    while len(rows := _rows_of(panels, count)) < count:
        first = len(rows)
        for _ in range(min(_MOST_IN_A_FUSION // count, count - first)):
            rows.append(next_row(rows))
        panels.append(_stored(list(itertools.chain(*rows[first:]))))
    return panels


def _reduce_gram(units: Sequence[Row], is_active: Sequence[Array]) -> list[Array]:
    """The products of the gradients with the part of each that no earlier active one spans."""

    def next_row(rows: list[list[Array]]) -> list[Array]:
        i = len(rows)
        row = [_dot(units[i], other) for other in units]
        for k, above in enumerate(rows):
            share = jnp.where(is_active[k], above[i] / above[k], 0)
            row = [lax.sub(a, lax.mul(share, b)) for a, b in zip(row, above, strict=True)]
        return row

    return _in_panels(len(units), next_row)


def _factorise(count: int, entry: Callable[[int, int], Array]) -> list[Array]:
    """The rows of L and U, with the pivots' reciprocals on the diagonal."""

    def next_row(rows: list[list[Array]]) -> list[Array]:
        row = [entry(len(rows), j) for j in range(count)]
        for k, above in enumerate(rows):
            row[k] = lax.mul(row[k], above[k])
            for j in range(k + 1, count):
                row[j] = lax.sub(row[j], lax.mul(row[k], above[j]))
        row[len(rows)] = 1 / row[len(rows)]
        return row

    return _in_panels(count, next_row)


def _rows_of(panels: Sequence[Array], count: int) -> list[list[Array]]:
    entries = list(itertools.chain(*panels))
    return [entries[first : first + count] for first in range(0, len(entries), count)]


def _solve(panels: Sequence[Array], right: Array) -> Array:
    found, count = list(lax.optimization_barrier(right)), len(right)
    rows = _rows_of(panels, count)
    for i, j in itertools.combinations(range(count), 2):
        found[j] = lax.sub(found[j], lax.mul(rows[j][i], found[i]))
    for i in reversed(range(count)):
        found[i] = lax.mul(found[i], rows[i][i])
        for j in range(i):
            found[j] = lax.sub(found[j], lax.mul(rows[j][i], found[i]))
    return _stored(found)
