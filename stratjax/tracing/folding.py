"""Works out index arrays in NumPy, where JAX would compile a program for each operation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from stratjax.tracing.compat import Equation, aval, bind
from stratjax.tracing.primitives import is_understood
from stratjax.tracing.walk import Operand

Parameters = dict[str, Any]  # of an equation, which may be of any type


def fold(eqn: Equation, *operands: Operand) -> Sequence[Operand]:
    """The outputs of `eqn` for concrete operands, computed now even inside a trace."""
    rule, result = _RULES.get(eqn.primitive.name), None
    kinds = [getattr(aval(atom).dtype, "kind", "key") for atom in (*eqn.invars, *eqn.outvars)]
    is_exact = all(kind in "ib" for kind in kinds)
    is_move = eqn.primitive.name in _MOVES and "key" not in kinds
    if rule is not None and (is_exact or is_move) and is_understood(eqn):
        result = rule(eqn.params, *map(np.asarray, operands))
    if result is not None:
        return [np.asarray(result)]
    with jax.ensure_compile_time_eval():
        return bind(eqn, *operands)


def _broadcast(params: Parameters, array: np.ndarray) -> np.ndarray:
    array = array.transpose(np.argsort(params["broadcast_dimensions"]))
    new = [k for k in range(len(params["shape"])) if k not in params["broadcast_dimensions"]]
    return np.broadcast_to(np.expand_dims(array, new), params["shape"])


def _slice(params: Parameters, array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _reshape(params: Parameters, array: np.ndarray) -> np.ndarray | None:
    return array.reshape(params["new_sizes"]) if params.get("dimensions") is None else None


def _gather(params: Parameters, array: np.ndarray, indices: np.ndarray) -> np.ndarray | None:
    """`gather` in NumPy, or None if a window is out of bounds, where the mode would matter."""
    axes, sizes = params["dimension_numbers"], params["slice_sizes"]
    last = np.subtract(array.shape, sizes)[list(axes.start_index_map)]
    if axes.operand_batching_dims or 0 in sizes or ((indices < 0) | (indices > last)).any():
        return None
    kept = [k for k in range(array.ndim) if k not in axes.collapsed_slice_dims]
    corners = np.zeros((*indices.shape[:-1], array.ndim), int)
    corners[..., list(axes.start_index_map)] = indices
    offsets = np.moveaxis(np.indices(sizes), 0, -1).reshape(*(sizes[k] for k in kept), array.ndim)
    places = np.expand_dims(corners, tuple(range(-1 - len(kept), -1))) + offsets
    found = array[tuple(np.moveaxis(places, -1, 0))]
    return np.moveaxis(found, range(-len(kept), 0), axes.offset_dims)


def _plain(function: np.ufunc, params: Parameters, *arrays: np.ndarray) -> np.ndarray:
    return function(*arrays)


_MOVES: dict[str, Callable[..., np.ndarray | None]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, *arrays: np.concatenate(arrays, params["dimension"]),
    "gather": _gather,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda params, array: np.squeeze(array, params["dimensions"]),
}
# JAX wraps a negative index with `add`, `lt` and `select_n`.
_RULES: dict[str, Callable[..., np.ndarray | None]] = _MOVES | {
    "add": functools.partial(_plain, np.add),
    "lt": functools.partial(_plain, np.less),
    "select_n": lambda params, which, *cases: np.choose(which, cases),
}
