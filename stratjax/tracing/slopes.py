"""Directional derivatives of a user's functions."""

from collections.abc import Callable

import jax
from jax import Array

from stratjax.tracing.lanes import map_last_axis


def push(function: Callable[[Array], Array], point: Array, directions: Array) -> Array:
    """Each function's slope along each column of `directions`: (functions, columns).

    Forward mode keeps a NaN in one function's gradient out of the others.
    """
    return map_last_axis(lambda along: jax.jvp(function, (point,), (along,))[1], directions)
