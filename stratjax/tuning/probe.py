"""A first guess at each variable's scale, before any chain has moved.

A variable that starts stuck, and is a million times larger than the step, would never
come free for its scale to be learned.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.projection import largest
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.model import Model, log_weight, values
from stratjax.model.parameters import jit_once
from stratjax.model.state import State

# Widths from 2⁻⁴⁸ to 2⁴⁸ times the start's size are found to within a factor of 1.3.
_OCTAVES = 48
_BISECTIONS = 8
# Scales that differ by less than this are left to the draws.
_DISPARITY = 30


@jit_once
def first_scales(
    model: Model, state: State, balanced: Array | None, is_flat: bool
) -> tuple[Array, Array, Array]:
    """A scale for each variable, whether those are far apart, and a step's length in them.

    Scales that are not far apart are all 1. So are those of a model that is not probed,
    for which `balanced`, the units that the start was projected in, is None.
    """
    point = state.position.ravel()
    scales, is_disparate = jnp.ones_like(point), jnp.asarray(False)
    if balanced is not None:
        logs = jnp.log(_widths(model, state, is_flat))
        known = jnp.where(jnp.isfinite(logs), logs, jnp.nan)
        is_wide = jnp.nanmax(known) - jnp.nanmin(known) > np.log(_DISPARITY)
        widths = jnp.exp(jnp.where(jnp.isnan(known), jnp.nanmean(known), known))
        is_disparate = is_wide | (balanced > 1).any()
        scales = jnp.where(
            is_wide, widths, jnp.where(is_disparate, balanced * _size(point / balanced), 1)
        )
    return scales, is_disparate, 0.1 * jnp.where(is_disparate, 1, _size(point))


def _size(point: Array) -> Array:
    return jnp.where(largest(point) > 0, largest(point), 1)


def _widths(model: Model, state: State, is_flat: bool) -> Array:
    """How far each variable can move alone, with the density within a factor of e."""
    x, choices = state.position, model.strata.choices(state.labels.size)
    off = np.where((choices == INEQUALITY).any(axis=0), INEQUALITY, choices.min(axis=0))
    released = jnp.where(state.labels == EQUALITY, off, state.labels).astype(jnp.int32)
    level = log_weight(model, x, released)
    labels = jnp.where(jnp.isfinite(level), released, state.labels)
    level, floor = log_weight(model, x, labels), jnp.minimum(values(model, x), 0)
    size = _size(x)
    # Along its tangent a curved boundary leaves no room at all, whatever the scale.
    is_wall = (released == INEQUALITY) & (is_flat | (state.labels != EQUALITY))

    def reach(number: Array) -> Array:
        axis = (np.arange(x.size) == number // 2).reshape(x.shape).astype(x.dtype) * (
            size * (1 - number % 2 * 2).astype(x.dtype)
        )

        def bisect(count: Array, octave: Array) -> Array:
            moved = x + 2**octave * axis
            is_inside = ((values(model, moved) >= floor) | ~is_wall).all()
            is_inside &= log_weight(model, moved, labels) > level - 1
            half = _OCTAVES / 2 ** (count + 1).astype(x.dtype)
            return octave + jnp.where(is_inside, half, -half)

        octave = lax.fori_loop(jnp.int32(0), _BISECTIONS, bisect, jnp.zeros((), x.dtype))
        length = jnp.where(octave > _OCTAVES - 1, jnp.inf, size * 2**octave)
        return jnp.where(octave < 1 - _OCTAVES, 0, length)

    # One at a time: a user's density may call LAPACK, whose batches can deadlock.
    return lax.map(reach, jnp.arange(2 * x.size, dtype=jnp.int32)).reshape(-1, 2).sum(axis=1)
