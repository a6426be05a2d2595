"""Local moves for long chains.

A step that shakes all N variables must shrink like 1/N, or one of the N inequalities
breaks. A focused step shakes a few neighbours by a full step and the rest barely. It
is an ordinary move in the variables x / scales, so it stays exact as long as the move
and its reverse share the scales.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.banded import BandedLayout
from stratjax.geometry.interface import pick

# The half-width of the focus, in half-widths of the band.
_REACH = 3


def scales(layout: BandedLayout, switched: Array, uniform: Array) -> Array:
    """Centred on the switched function, or on a random one if none is switched."""
    rows = jnp.arange(len(layout.rows), dtype=uniform.dtype)
    anywhere = uniform * len(layout.rows) - 0.5
    centre = jnp.where(switched.any(), pick(layout.rows.take(switched), rows), anywhere)
    places = layout.places.astype(uniform.dtype)
    offsets = (np.nan_to_num(places) - centre) / (_REACH * max(layout.width, 1))
    # With this floor, all the distant variables together move like one near one.
    profile = jnp.maximum(1 / (1 + offsets**2), min(1.0, 4 / len(layout.rows)))
    return jnp.where(np.isnan(places), 1, profile)
