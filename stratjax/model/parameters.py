"""Decides what a compiled program may be reused for.

Parameters may change without a recompilation. Anything else that a function reads,
such as a global variable, must force one: `jit` alone would go on using the old value.
"""

import contextlib
import copy
import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.model.arguments import is_traced
from stratjax.model.model import Model, count_functions, log_weight, values


class _Pinned(eqx.Module):
    function: Callable[..., Any]
    digest: str = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def pin(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """`function`, which `jit` will take for another once it computes something else."""
    return _Pinned(function, _digest(function, *args))


def _digest(function: Callable[..., Any], *args: Any) -> str:
    arrays, rest = eqx.partition(function, eqx.is_array)
    traced = jax.make_jaxpr(lambda a, *args: eqx.combine(a, rest)(*args))(arrays, *args)
    digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", str(traced.jaxpr)).encode())
    for constant in traced.consts:
        if not is_traced(constant):
            is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
    return digest.hexdigest()


def _evaluate(model: Model, x: Array, labels: Array) -> Any:
    return values(model, x), log_weight(model, x, labels), model.recentre and model.recentre(x)


def prepare(model: Model, position: Array) -> Model:
    """`model`, pinned, with parameters made of its Python floats if it allows that."""
    if any(isinstance(leaf, float) for leaf in jax.tree.leaves(model)):
        converted = jax.tree.map(lambda v: jnp.asarray(v) if isinstance(v, float) else v, model)
        # A function may need a float's value in Python.
        with contextlib.suppress(ValueError):
            eqx.filter_eval_shape(count_functions, converted, position)
            model = converted
    labels = jax.ShapeDtypeStruct((count_functions(model, position),), jnp.int32)
    x = jax.ShapeDtypeStruct(position.shape, position.dtype)
    pinned = copy.copy(model)
    object.__setattr__(pinned, "_digest", _digest(eqx.Partial(_evaluate, model), x, labels))
    return pinned
