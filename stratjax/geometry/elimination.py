"""Elimination on a small dense matrix.

The matrices here are Gram matrices of unit vectors, or close to one, so no pivoting is
needed. Where that fails the result is not finite, and the move is rejected.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stratjax.tracing.primitives import at, put


class Factor(NamedTuple):
    """matrix = (D + L)(1 + U), with D the pivots and L and U strictly triangular."""

    lower: Array  # L, with anything on and above the diagonal
    pivots: Array
    upper: Array

    def solve(self, right: Array) -> Array:
        size = len(self.pivots)
        if size == 0:
            return right
        inverse, numbers = 1 / self.pivots, jnp.arange(size)

        # Both loops carry their next multiplier, so that XLA can update in place.
        def down(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            column = jnp.where(numbers > k, at(self.lower, k, axis=1), 0)
            vector = carry[0] - carry[1] * column
            return vector, at(vector * inverse, k + 1)

        def up(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = carry[0] - carry[1] * at(self.upper, size - 1 - count, axis=1)
            return vector, at(vector, size - 2 - count)

        halfway = inverse * lax.fori_loop(0, size - 1, down, (right, (right * inverse)[0]))[0]
        return lax.fori_loop(0, size - 1, up, (halfway, halfway[-1]))[0]


def factorise(matrix: Array, *, by_rows: bool) -> Factor:
    """The LU factors of `matrix`.

    `by_rows` finishes one row at a time, which is three times faster inside a merged CPU loop (see
    `tracing/merging.py`). Elsewhere a few large updates of the whole matrix are better.
    """
    columns = jnp.arange(len(matrix))
    return _eliminate(
        matrix, lambda row, k, inverse: jnp.where(columns > k, row * inverse, 0), by_rows
    )


def whiten(gram: Array, *, by_rows: bool) -> tuple[Array, Array]:
    """The pivots of `gram`, and the triangular W with `gram⁻¹ = Wᵀ W`."""
    columns, identity = jnp.arange(len(gram)), jnp.eye(len(gram), dtype=gram.dtype)

    # The columns that elimination clears make room for the inverse of D + L. Adding 1
    # on the diagonal both clears a column and starts the inverse's.
    def finish(row: Array, k: Array, inverse: Array) -> Array:
        return jnp.where(columns == k, 1 + inverse, row * inverse)

    _, pivots, both = _eliminate(gram, finish, by_rows)
    inverse = jnp.where(columns[None] <= columns[:, None], both - identity, 0)
    return pivots, jnp.sqrt(pivots)[:, None] * inverse


def reduced(row: Array, upper: Array, i: Array) -> Array:
    """Row i, less the multiples of the first i rows of `upper` that clear its columns."""

    def with_multipliers(row: Array, k: Array) -> tuple[Array, Array, Array]:
        return row, at(row, k), at(row, k + 1) - at(row, k) * at(at(upper, k), k + 1)

    # Two rows in each pass. One too many is harmless, since row i is still zero.
    def subtract(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (row, first, second), k = carry, 2 * count
        return with_multipliers(row - first * at(upper, k) - second * at(upper, k + 1), k + 2)

    zero = jnp.zeros_like(i)
    return lax.fori_loop(zero, (i + 1) >> 1, subtract, with_multipliers(row, zero))[0]


def _eliminate(
    matrix: Array, finish: Callable[[Array, Array, Array], Array], by_rows: bool
) -> Factor:
    """Gaussian elimination. Rows below k subtract multiples of `finish(row, k, 1 / pivot)`."""
    numbers = jnp.arange(len(matrix))
    if not len(matrix):
        return Factor(matrix, jnp.zeros(0, matrix.dtype), matrix)

    def reduce_row(upper: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        row = reduced(at(matrix, i), upper, i)
        pivot = at(row, i)
        upper = put(upper, i, finish(row, i, 1 / pivot))
        return upper, (row, pivot)

    def clear_column(block: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = at(at(block, k), k)
        finished = finish(at(block, k), k, 1 / pivot)
        below = jnp.where(numbers > k, at(block, k, axis=1), 0)
        return block - below[:, None] * finished[None], (pivot, finished)

    if by_rows:
        upper, rows = lax.scan(reduce_row, jnp.zeros_like(matrix), numbers)
        return Factor(*rows, upper)
    lower, finished = lax.scan(clear_column, matrix, numbers)
    return Factor(lower, *finished)
