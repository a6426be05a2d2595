"""Draws many uniforms at once. On a CPU, JAX's own generator would take a third of a sweep's time.

JAX runs the rounds of Threefry (Salmon et al. 2011) as a loop, with a pass over memory for each.
Here the same rounds are written out, so that they become one pass.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def threefry(key: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """The block cipher of 20 rounds, for a key of two words."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(_PARITY)
    left, right = left + keys[0], right + keys[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            left += right
            right = left ^ ((right << turn) | (right >> (32 - turn)))
        left, right = left + keys[group % 3], right + keys[(group + 1) % 3] + group
    return left, right


def uniforms(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Uniform numbers in the open interval (0, 1), on a grid that is symmetric about 1/2."""
    counter = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    high, low = threefry(jax.random.bits(key, (2,), jnp.uint32), 0 * counter, counter)
    digits = jnp.finfo(dtype).nmant
    whole = (high >> max(32 - digits, 0)).astype(dtype)
    if digits > 32:
        whole = whole * 2.0 ** (digits - 32) + (low >> (64 - digits)).astype(dtype)
    return (whole + 0.5) * 2.0**-digits
