"""Positions that are pytrees. The sampler itself sees one vector of all their entries."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import as_position
from stratjax.model.model import Model


class Packing(NamedTuple):
    """The structure of one position, and the shape of each of its leaves."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    # Which of those each leaf is, where a loaded dict stands in for a named tuple.
    order: tuple[int, ...] | None = None

    def unpack(self, vectors: Any) -> PyTree:
        """The pytree of the last axis. Leading axes are kept."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        leaves = [
            vectors[..., start:end].reshape(*vectors.shape[:-1], *shape)
            if shape
            else vectors[..., start]
            for start, end, shape in zip([0, *ends], ends, self.shapes, strict=False)
        ]
        return jax.tree.unflatten(
            self.structure, [leaves[i] for i in self.order or range(len(leaves))]
        )


def unpack(packing: Packing | None, position: Any) -> PyTree:
    return position if packing is None else packing.unpack(position)


def flatten(tree: PyTree, lead: int = 0) -> Any:
    """The inverse of `unpack`, for NumPy or JAX arrays with `lead` leading axes."""
    if hasattr(tree, "shape"):
        return tree
    leaves = jax.tree.leaves(tree)
    xp: Any = np if all(isinstance(leaf, np.ndarray) for leaf in leaves) else jnp
    return xp.concatenate([leaf.reshape(*leaf.shape[:lead], -1) for leaf in leaves], axis=-1)


def pack(position: PyTree, *, batched: bool = False) -> tuple[Array, Packing | None]:
    """A user's position as one array, and its packing unless it was an array already."""
    leaves, structure = jax.tree.flatten(position, is_leaf=_is_array_like)
    if not leaves or jax.tree_util.treedef_is_leaf(structure) or _is_rectangular(position):
        arrays, packing = [as_position(position)], None
    else:
        arrays = [as_position(leaf) for leaf in leaves]
        packing = Packing(structure, tuple(array.shape[batched:] for array in arrays))
    if batched and (len({array.shape[:1] for array in arrays}) > 1 or not arrays[0].ndim):
        raise ValueError(
            f"The position has the shapes {[array.shape for array in arrays]}. Give every "
            "array a leading axis of the same length, with one start for each chain."
        )
    if packing is None:
        return arrays[0], None
    # A Python number takes the precision of the arrays beside it.
    typed = [a for a, leaf in zip(arrays, leaves, strict=True) if hasattr(leaf, "dtype")]
    return flatten(arrays, batched).astype(jnp.result_type(*typed or arrays)), packing


def _is_array_like(node: Any) -> bool:
    """A list of numbers, nested or not, is one array and not a pytree of scalars."""
    is_list = type(node) in (list, tuple)
    return is_list and all(isinstance(each, numbers.Real) or _is_array_like(each) for each in node)


def _is_rectangular(node: Any) -> bool:
    def shape(each: Any) -> tuple[int, ...] | None:
        if type(each) not in (list, tuple):
            return np.shape(each) if jax.tree_util.all_leaves([each]) else None
        shapes = set(map(shape, each))
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(each), *inner)

    return shape(node) is not None


class _OnVectors(eqx.Module):
    """A function of a pytree that also takes its vector."""

    func: Callable[..., Any]
    packing: Packing = eqx.field(static=True)
    returns_position: bool = eqx.field(static=True)

    def __call__(self, position: Any, *rest: Any) -> Any:
        if not hasattr(position, "shape"):
            return self.func(position, *rest)
        result = self.func(self.packing.unpack(position), *rest)
        return flatten(result) if self.returns_position else result


def on_vectors(function: Any, packing: Packing | None, *, returns_position: bool = False) -> Any:
    if function is None or packing is None:
        return function
    return _OnVectors(unwrapped(function), packing, returns_position)


def unwrapped(function: Any) -> Any:
    return function.func if isinstance(function, _OnVectors) else function


def model_on_vectors(model: Model, packing: Packing | None) -> Model:
    if packing is None:
        return model
    return eqx.tree_at(
        lambda m: (m.constraints, m.log_density, m.recentre),
        model,
        (
            on_vectors(model.constraints, packing),
            on_vectors(model.log_density, packing),
            on_vectors(model.recentre, packing, returns_position=True),
        ),
        is_leaf=lambda node: node is None,
    )
