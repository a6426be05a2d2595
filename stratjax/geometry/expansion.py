"""A model's functions and their Jacobian as NumPy arrays, for decisions made on the host."""

from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax import Array

from stratjax.model.arguments import is_traced
from stratjax.model.closures import stands_alone
from stratjax.model.model import Model, count_functions, values
from stratjax.model.parameters import fingerprint, jit_once
from stratjax.model.state import State
from stratjax.model.structure import Structure
from stratjax.tracing.slopes import push

# From a flat point to the functions' values and their Jacobian, in float64.
Expansion = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_ENTRIES = 5 * 10**7  # of a Jacobian


def expansion_of(model: Model, like: Array | jax.ShapeDtypeStruct) -> Expansion | None:
    """The `Expansion` for points like `like`, or None if it is too large or cannot run now."""
    model = model.replace(log_density=None, recentre=None, structure=Structure())
    zeros = cast(Array, np.zeros(like.shape, like.dtype))
    count = count_functions(model, zeros)
    if max(count, zeros.size) * zeros.size > _MOST_ENTRIES or is_traced(model):
        return None
    if not stands_alone(model, State(zeros, cast(Array, np.zeros(count, np.int32)))):
        return None
    function = fingerprint(eqx.Partial(values, model), zeros)
    axes = np.eye(zeros.size, dtype=zeros.dtype)

    def expand(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.ensure_compile_time_eval():  # under a caller's jit too
            found, slopes = _expand(function, point.reshape(zeros.shape).astype(zeros.dtype), axes)
        return np.asarray(found, float), np.asarray(slopes, float)

    return expand


@jit_once
def _expand(function: Callable[[Array], Array], point: Array, axes: Array) -> tuple[Array, Array]:
    """The values and the Jacobian. A constant `axes` would make XLA slowly fold a linear one."""

    def flat(entries: Array) -> Array:
        return function(entries.reshape(point.shape))

    return function(point), push(flat, point.ravel(), axes, plain=True)
