"""Which variables each function can depend on, read from the traced program.

The pattern holds at every point: both branches of a `where` count, and an operation
with no rule here ties all of its outputs to all of its inputs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core
from scipy import sparse

from stratjax.tracing.primitives import ELEMENTWISE, REDUCTIONS, bind, called_jaxpr

# Operations that only move entries, and how many leading operands hold the entries.
_MOVES: dict[str, int | None] = {
    **dict.fromkeys(["concatenate", "stack", "pad"]),
    **dict.fromkeys(["slice", "squeeze", "reshape", "transpose", "broadcast_in_dim"], 1),
    **dict.fromkeys(["rev", "split", "unstack", "tile", "gather", "dynamic_slice"], 1),
    "dynamic_update_slice": 2,
}


class _Node(NamedTuple):
    uses: sparse.csr_array | None  # (entries, variables); None if it uses no variable
    constant: Callable[[], Any] | None  # evaluates it, where that is possible


def dependencies(function: Callable[[Array], Array], point: Array) -> sparse.csr_array:
    """A boolean matrix of shape (functions, variables), for a flat `point`."""
    traced = jax.make_jaxpr(function)(point)
    identity = sparse.eye_array(point.size, dtype=bool, format="csr")
    with jax.ensure_compile_time_eval():
        (result,) = _walk(traced, [_Node(identity, None)], point.size)
    pattern = _uses(result, traced.out_avals[0].size, point.size)
    pattern.sort_indices()
    return pattern


def _walk(closed: Any, inputs: Sequence[_Node], width: int) -> list[_Node]:
    def known(value: Any) -> _Node:
        is_hidden = isinstance(value, jax.core.Tracer)
        return _Node(None, None if is_hidden else lambda: value)

    def read(atom: Any) -> _Node:
        return known(atom.val) if isinstance(atom, core.Literal) else nodes[atom]

    jaxpr = closed.jaxpr
    nodes = dict(zip(jaxpr.constvars, map(known, closed.consts), strict=True))
    nodes.update(zip(jaxpr.invars, inputs, strict=True))
    for eqn in jaxpr.eqns:
        results = _apply(eqn, [read(atom) for atom in eqn.invars], width)
        nodes.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(eqn: Any, inputs: list[_Node], width: int) -> list[_Node]:
    if (called := called_jaxpr(eqn)) is not None:
        results = _walk(called, inputs, width)
        # A custom derivative may use variables that the value does not.
        if not eqn.primitive.name.startswith("custom") or _keeps_shape(eqn):
            return results
    if all(node.uses is None for node in inputs):
        return _constants(eqn, inputs)
    sizes = [atom.aval.size for atom in eqn.invars]
    stacked = sparse.vstack(
        [_uses(node, size, width) for node, size in zip(inputs, sizes, strict=True)],
        format="csr",
    )
    numbers = [
        np.arange(stop - size, stop, dtype=np.int32).reshape(atom.aval.shape)
        for atom, size, stop in zip(eqn.invars, sizes, np.cumsum(sizes), strict=True)
    ]
    sources = _sources(eqn, inputs, numbers)
    if sources is None:
        union = _unite(np.arange(stacked.shape[0])[None], stacked)
        return [_Node(union[np.zeros(v.aval.size, int)], None) for v in eqn.outvars]
    return [_Node(_unite(source, stacked), None) for source in sources]


def _keeps_shape(eqn: Any) -> bool:
    """Whether a call looks entrywise, like `relu` or `logaddexp`."""
    shapes = {atom.aval.shape for atom in [*eqn.invars, *eqn.outvars]}
    return len(shapes - {()}) <= 1


def _sources(eqn: Any, inputs: list[_Node], numbers: list[np.ndarray]) -> list[np.ndarray] | None:
    """For each output, the input entries behind each of its entries; -1 for none."""
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    size = math.prod(shape)
    if size == 0:
        return None
    if name in ELEMENTWISE:
        return [np.stack([np.broadcast_to(n, shape).ravel() for n in numbers], axis=1)]
    if name in REDUCTIONS:
        axes = eqn.params["axes"]
        return [np.moveaxis(numbers[0], axes, range(-len(axes), 0)).reshape(size, -1)]
    if name == "dot_general":
        return [_product_sources(eqn, inputs, numbers).reshape(size, -1)]
    if name in _MOVES:
        count = _MOVES[name] or len(inputs)
        indices = [node.constant for node in inputs[count:]]
        if all(indices):
            operands = numbers[:count] + [index() for index in indices if index]
            return [np.reshape(moved, (-1, 1)) for moved in _move(eqn, operands)]
    return None


def _move(eqn: Any, operands: list[Any]) -> list[Any]:
    name, params = eqn.primitive.name, dict(eqn.params)
    # NumPy spares the commonest moves a compilation each.
    if name == "squeeze":
        return [operands[0]]
    if name == "slice":
        strides = params["strides"] or [1] * operands[0].ndim
        cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
        return [operands[0][tuple(cuts)]]
    if name == "gather":
        params["fill_value"] = -1
    return [np.asarray(moved) for moved in bind(eqn.replace(params=params), *operands)]


def _product_sources(eqn: Any, inputs: list[_Node], numbers: list[np.ndarray]) -> np.ndarray:
    contracted, batch = eqn.params["dimension_numbers"]

    def arrange(array: np.ndarray, side: int) -> np.ndarray:
        """As (batch, left free, right free, contracted)."""
        free = [a for a in range(array.ndim) if a not in (*contracted[side], *batch[side])]
        groups = (batch[side], free, contracted[side])
        array = array.transpose([axis for group in groups for axis in group])
        sizes = [math.prod(numbers[side].shape[a] for a in group) for group in groups]
        return np.expand_dims(array.reshape(sizes), 2 - side)

    both = np.broadcast_arrays(arrange(numbers[0], 0), arrange(numbers[1], 1))
    for side, node in enumerate(inputs):
        if node.constant is not None:
            is_zero = arrange(np.asarray(node.constant()), side) == 0
            return np.where(is_zero, -1, both[1 - side])
    return np.concatenate(both, axis=-1)


def _constants(eqn: Any, inputs: list[_Node]) -> list[_Node]:
    """Outputs that use no variable. They are evaluated only if a rule needs them."""
    if not all(node.constant for node in inputs) or any(core.jaxprs_in_params(eqn.params)):
        return [_Node(None, None)] * len(eqn.outvars)
    results: list[Any] = []

    def evaluator(index: int) -> Callable[[], Any]:
        def evaluate() -> Any:
            if not results:
                operands = [node.constant() for node in inputs if node.constant]
                results.extend(bind(eqn, *operands))
            return results[index]

        return evaluate

    return [_Node(None, evaluator(index)) for index in range(len(eqn.outvars))]


def _uses(node: _Node, size: int, width: int) -> sparse.csr_array:
    return sparse.csr_array((size, width), dtype=bool) if node.uses is None else node.uses


def _unite(sources: np.ndarray, stacked: sparse.csr_array) -> sparse.csr_array:
    rows, columns = np.nonzero(sources >= 0)
    chooser = sparse.csr_array(
        (np.ones(rows.size, bool), (rows, sources[rows, columns])),
        shape=(len(sources), stacked.shape[0]),
    )
    return chooser @ stacked
