"""Which leaves of a model are parameters, that change without a recompilation."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from stratjax.model.model import Model, count_functions


def floats_to_arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, tree)


def with_array_parameters(model: Model, position: Array) -> Model:
    """Make parameters of Python floats too, unless a function needs their values."""
    if not any(isinstance(leaf, float) for leaf in jax.tree.leaves(model)):
        return model
    converted = floats_to_arrays(model)
    try:
        eqx.filter_eval_shape(count_functions, converted, position)
    except ValueError:
        return model
    return converted
