"""Elimination on a small dense matrix.

The matrices here are Gram matrices of unit vectors, or close to one, so no pivoting is
needed. Where that fails the result is not finite, and the move is rejected.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stratjax.tracing.primitives import at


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

        # Each loop carries its next multiplier, so that XLA can update in place.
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
    """Also carries along any columns to the right of the square.

    `by_rows` is three times faster inside a merged CPU loop, where a short step costs
    nothing and the row stays in cache. Elsewhere a few long steps are better.
    """
    size, width = matrix.shape
    if size == 0:
        return Factor(matrix, jnp.zeros(0, matrix.dtype), matrix)
    numbers, columns = jnp.arange(size), jnp.arange(width)

    def finish_row(upper: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        def subtract(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            row = carry[0] - carry[1] * at(upper, k)
            return row, at(row, k + 1)

        row = at(matrix, i)
        row, pivot = lax.fori_loop(jnp.zeros_like(i), i, subtract, (row, row[0]))
        finished = jnp.where(columns > i, row * (1 / pivot), 0)
        upper = lax.dynamic_update_index_in_dim(upper, finished, i, 0, allow_negative_indices=False)
        return upper, (row, pivot)

    def clear_column(block: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = at(at(block, k), k)
        finished = jnp.where(columns > k, at(block, k) / pivot, 0)
        below = jnp.where(numbers > k, at(block, k, axis=1), 0)
        return block - below[:, None] * finished[None], (pivot, finished)

    if by_rows:
        upper, (lower, pivots) = lax.scan(finish_row, jnp.zeros_like(matrix), numbers)
    else:
        lower, (pivots, upper) = lax.scan(clear_column, matrix, numbers)
    return Factor(lower, pivots, upper)


def whiten(gram: Array, *, by_rows: bool) -> tuple[Array, Array]:
    """The pivots of `gram`, and the triangular W with `gram⁻¹ = Wᵀ W`."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    factor = factorise(jnp.concatenate([gram, identity], axis=1), by_rows=by_rows)
    return factor.pivots, jnp.sqrt(factor.pivots)[:, None] * factor.upper[:, len(gram) :]
