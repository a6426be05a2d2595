"""Elimination on a banded matrix, in time linear in its size.

A matrix of half-width b is stored as `band[i, b + o] = matrix[i, i + o]`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Factor(NamedTuple):
    """matrix = D (1 + L)(1 + U), with D the pivots and L and U strictly triangular."""

    lower: Array  # (rows, b)
    inverse_pivots: Array
    upper: Array  # (rows, b)

    def solve(self, right: Array, unroll: int = 1) -> Array:
        halfway = _substitute(self.lower, right * self.inverse_pivots, unroll, reverse=False)
        return _substitute(self.upper, halfway, unroll, reverse=True)


def factorise(band: Array, unroll: int = 1) -> Factor:
    """The LU factors of `band`, with no pivoting. Each pass of the loop handles `unroll` rows."""
    width = band.shape[1] // 2
    if width == 0:
        return Factor(band[:, :0], 1 / band[:, 0], band[:, :0])

    def eliminate(above: list[Array], row: Array) -> tuple[list[Array], tuple[Array, Array, Array]]:
        entries = list(row)
        for offset, upper in enumerate(above):
            for column in range(width):
                entries[offset + 1 + column] -= entries[offset] * upper[column]
        inverse = 1 / entries[width]
        upper = jnp.stack(entries[width + 1 :]) * inverse
        return [*above[1:], upper], (jnp.stack(entries[:width]) * inverse, inverse, upper)

    start = [jnp.zeros(width, band.dtype)] * width
    return Factor(*lax.scan(eliminate, start, band, unroll=unroll)[1])


def _substitute(triangle: Array, right: Array, unroll: int, *, reverse: bool) -> Array:
    width = triangle.shape[1]
    if width == 0:
        return right

    def step(known: list[Array], row: tuple[Array, Array]) -> tuple[list[Array], Array]:
        entries, value = row
        for column in range(width):
            value = value - entries[column] * known[column]
        return ([value, *known[:-1]] if reverse else [*known[1:], value]), value

    start = [jnp.zeros((), right.dtype)] * width
    return lax.scan(step, start, (triangle, right), reverse=reverse, unroll=unroll)[1]
