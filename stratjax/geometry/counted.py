"""Loops for one chain on a CPU, which stop at a count that differs from step to step.

Arrays keep their largest shape, so nothing can overflow. Only their first `count` entries
or rows mean anything, and only those are paid for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from stratjax.geometry.elimination import reduced
from stratjax.tracing.primitives import at, put
from stratjax.tracing.singles import add_up

# LLVM unrolls a loop over a shorter row, and then leaves the vector units idle.
_NARROWEST = 48


def row_length(most: int) -> int:
    return max(-(-most // 8) * 8, _NARROWEST)


def padded(vector: Array, length: int) -> Array:
    return lax.pad(vector, jnp.zeros((), vector.dtype), [(0, length - len(vector), 0)])


def repeat(count: Array | int, body: Callable[[Array, Any], Any], start: Any) -> Any:
    def again(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return carry[0] + 1, body(*carry)

    return lax.while_loop(lambda carry: carry[0] < count, again, (jnp.int32(0), start))[1]


def find(mask: Array, size: int) -> tuple[Array, Array]:
    """The places of the first `size` marked entries, and how many those are."""

    def note(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return put(carry[0], carry[1], place), carry[1] + at(mask, place).astype(np.int32)

    places, count = repeat(len(mask), note, (jnp.zeros(size + 1, np.int32), np.int32(0)))
    return places[:size], jnp.minimum(count, size)


def add_at(total: Array, places: Array, terms: Array, count: Array) -> Array:
    """`total.at[places].add(terms)` for the first columns of both. XLA cannot merge its own."""
    flat_places, flat_terms = places.T.ravel(), terms.T.ravel()

    def add(number: Array, total: Array) -> Array:
        place = at(flat_places, number)
        return put(total, place, at(total, place) + at(flat_terms, number))

    return repeat(count * len(places), add, total)


def add_rows(rows: Array, weights: Array, count: Array) -> Array:
    """The product `weights @ rows`, where the weights after the first `count` are zero."""

    def add_four(number: Array, total: Array) -> Array:
        return total + add_up(
            at(weights, k) * at(rows, k) for k in (4 * number + j for j in range(4))
        )

    return repeat((count + 3) >> 2, add_four, jnp.zeros(rows.shape[1], rows.dtype))


class Factor(NamedTuple):
    """matrix = D (1 + L)(1 + U), with D the pivots and L and U strictly triangular."""

    lower: Array
    inverse_pivots: Array
    upper: Array
    size: Array

    def halfway(self, right: Array) -> Array:
        """The y with y (1 + U) = right, as long as a row."""
        right = padded(right, len(self.inverse_pivots))

        def down(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = carry[0] - carry[1] * at(self.upper, k)
            return vector, at(vector, k + 1)

        return repeat(self.size - 1, down, (right, right[0]))[0]

    def solve(self, right: Array) -> Array:
        """The weights with which the matrix's rows add up to `right`."""

        def up(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = carry[0] - carry[1] * at(self.lower, self.size - 1 - k)
            return vector, at(vector, self.size - 2 - k)

        halfway = self.halfway(right)
        weights = repeat(self.size - 1, up, (halfway, at(halfway, self.size - 1)))[0]
        return (weights * self.inverse_pivots)[: len(right)]


def factorise(row_of: Callable[[Array], Array], size: Array, most: int, dtype: DTypeLike) -> Factor:
    """Factorise the first `size` of up to `most` rows, which are given one at a time.

    Each has the length `row_length(most)`, and is zero from column `size` on.
    """
    columns = np.arange(row_length(most), dtype=np.int32)

    def add_row(i: Array, factor: Factor) -> Factor:
        row = reduced(row_of(i), factor.upper, i)
        inverse = 1 / at(row, i)
        return Factor(
            put(factor.lower, i, jnp.where(columns < i, row * inverse, 0)),
            put(factor.inverse_pivots, i, inverse),
            put(factor.upper, i, jnp.where(columns > i, row * inverse, 0)),
            factor.size,
        )

    zeros = jnp.zeros((most, len(columns)), dtype)
    return repeat(size, add_row, Factor(zeros, jnp.ones(len(columns), dtype), zeros, size))
