"""Decides whether a model may go through the rewriting for CPUs."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.geometry.traits import Backend
from stratjax.model.arguments import is_traced
from stratjax.model.model import Model, count_functions, log_weight, values
from stratjax.model.parameters import remembered
from stratjax.tracing.check import find_disagreement

_SPREADS = (0.0, 0.01, 0.3, 1.0)
_MOST_REMEMBERED = 256
# The result of `_check` for each model's digest, so that a program is checked once.
_verdicts: dict[str, str | None] = {}


class Platform(NamedTuple):
    """Where a program will run."""

    name: str | None = None  # as `device.platform`; None for a part of a caller's program
    plain_vmap: bool = False


def choose_backend(model: Model, position: Array, platform: Platform) -> Backend:
    """Choose how the model runs, after checking the rewriting for CPUs against plain JAX.

    `model` must have been through `prepare`, unless the platform has no name.
    """
    is_cpu, plain_vmap = platform.name == "cpu", platform.plain_vmap
    if platform.name is None:
        return Backend(plain_vmap=plain_vmap)
    if model._digest not in _verdicts:
        if len(_verdicts) >= _MOST_REMEMBERED:
            _verdicts.clear()
        _verdicts[model._digest] = remembered(
            model._digest, lambda: _check(*jax.tree.map(_stand_in, (model, position)))
        )
    reason = _verdicts[model._digest]
    if reason is not None and not plain_vmap:
        warnings.warn(
            f"This model runs through jax.vmap, which is slower but as exact, because {reason} "
            "in stratjax's rewriting. plain_vmap=True silences this. Please report it.",
            stacklevel=6,
        )
    plain_vmap = plain_vmap or reason is not None
    return Backend(is_cpu, plain_vmap, is_cpu and not plain_vmap, "sparsity" not in (reason or ""))


def _stand_in(leaf: PyTree) -> PyTree:
    """Arbitrary concrete values for a traced leaf. The program is the same whatever it holds."""
    if not is_traced(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return (0.6 + 0.3 * np.sin(np.arange(leaf.size))).reshape(leaf.shape).astype(leaf.dtype)


def _check(model: Model, position: Array) -> str | None:
    shape, flat, rng = position.shape, np.ravel(position), np.random.default_rng(0)
    scales = np.where(flat == 0, np.abs(flat).max() or 1, np.abs(flat))
    points = flat + np.outer(_SPREADS, scales) * rng.normal(size=(len(_SPREADS), flat.size))
    choices = model.strata.choices(count_functions(model, position))
    rows = rng.integers(len(choices), size=(len(_SPREADS), choices.shape[1]))
    return find_disagreement(
        lambda point: values(model, point.reshape(shape)),
        lambda point, labels: log_weight(model, point.reshape(shape), labels),
        points.astype(flat.dtype),
        np.take_along_axis(choices, rows, axis=0),
    )
