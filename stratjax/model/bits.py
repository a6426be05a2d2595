"""Finds the true entries of long boolean rows, by packing them into words and counting bits."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORD = 32  # bits


def as_words(flags: Array) -> Array:
    """The last axis, of up to 32 flags, as the bits of one integer."""
    bits = (1 << np.arange(flags.shape[-1], dtype=np.uint32)).reshape(*[1] * (flags.ndim - 1), -1)
    return jnp.where(flags, bits, 0).sum(axis=-1, dtype=jnp.uint32)


def set_bits(words: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Locate the first `capacity` set bits in each row of `words`.

    Returns each bit's word, its place in that word, and each row's total of set bits. Two binary
    searches take the place of a scatter, which is many times slower.
    """
    ends = jnp.cumsum(lax.population_count(words).astype(jnp.int32), axis=1)
    befores = jnp.pad(ends[:, :-1], ((0, 0), (1, 0)))
    ranks = jnp.broadcast_to(jnp.arange(capacity, dtype=jnp.int32), (len(words), capacity))

    def pick(table: Array, index: Array) -> Array:
        return jnp.take_along_axis(table, index, axis=1, mode="clip")

    word = jnp.zeros_like(ranks)
    for half in 2 ** np.arange((words.shape[1] - 1).bit_length(), dtype=np.int32)[::-1]:
        is_later = (word + half < words.shape[1]) & (pick(befores, word + half) <= ranks)
        word += jnp.where(is_later, half, 0)
    ranks, bits, place = ranks - pick(befores, word), pick(words, word), jnp.zeros_like(ranks)
    for half in (16, 8, 4, 2, 1):
        below = lax.population_count(bits & np.uint32(2**half - 1)).astype(jnp.int32)
        is_later = below <= ranks
        ranks, bits = (
            jnp.where(is_later, ranks - below, ranks),
            jnp.where(is_later, bits >> half, bits),
        )
        place += jnp.where(is_later, half, 0)
    return word, place, ends[:, -1]
