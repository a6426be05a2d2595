"""The one map from the array that kernels move to the variables that a user's functions take.

A *point* is in the sampler's coordinates, and a *position* is in the user's variables.
"""

import abc
import math
import numbers
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from stratjax.model.arguments import EitherArray, as_position, is_few_on_host, is_traced, one_by_one

_ONE_ARRAY = jax.tree.structure(0)


class Coordinates(eqx.Module):
    """A one-to-one map. Its array leaves are parameters, like those of a model's functions."""

    @abc.abstractmethod
    def to_user(self, point: EitherArray) -> PyTree: ...

    @abc.abstractmethod
    def from_user(self, position: PyTree) -> Array: ...

    def log_jacobian(self, point: EitherArray) -> Array | None:
        """What the map adds to the log density, or None if that is a constant."""
        return None

    def wrapped(self, point: Array) -> Array:
        """The point with each angle moved by whole turns, into the one turn that is in use."""
        return point

    def rounding(self, points: np.ndarray) -> str | None:
        """The warning that floats cannot follow the map as far as these points have gone."""
        return None

    def each_to_user(self, points: EitherArray, lead: int = 1) -> PyTree:
        """`to_user` over `lead` leading axes."""
        return map_leading(self.to_user, points, lead)

    def each_from_user(self, positions: PyTree, lead: int = 1) -> Array:
        if lead == 1 and is_few_on_host(positions):
            return one_by_one(self.from_user, positions)
        return map_leading(self.from_user, positions, lead)

    @property
    def keeps_entries(self) -> bool:
        """Whether a point is just its position's entries, with no change of variables."""
        return False


def map_leading(function: Callable[[PyTree], PyTree], tree: PyTree, lead: int) -> PyTree:
    for _ in range(lead):
        function = jax.vmap(function)
    return function(tree)


class Packing(Coordinates):
    """The entries of a pytree in one vector. With no `structure`, a position is one array.

    NumPy arrays stay on the host, so float64 survives even where JAX has x64 turned off.
    """

    # Never None, since JAX compares static fields and a PyTreeDef refuses to be compared with that.
    tree: PyTreeDef = eqx.field(
        static=True, default=None, converter=lambda tree: _ONE_ARRAY if tree is None else tree
    )
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    # The index in `shapes` of each leaf, for a loaded dict that stands in for a named tuple.
    order: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @property
    def structure(self) -> PyTreeDef | None:
        return None if self.tree == _ONE_ARRAY else self.tree

    def to_user(self, point: EitherArray) -> PyTree:
        if self.structure is None:
            return point
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        leaves = [
            point[..., start:end].reshape(*point.shape[:-1], *shape) if shape else point[..., start]
            for start, end, shape in zip([0, *ends], ends, self.shapes, strict=False)
        ]
        return jax.tree.unflatten(
            self.structure, [leaves[i] for i in self.order or range(len(leaves))]
        )

    def from_user(self, position: PyTree) -> Array:
        return self.each_from_user(position, 0)

    def each_to_user(self, points: EitherArray, lead: int = 1) -> PyTree:
        return self.to_user(points)

    def each_from_user(self, positions: PyTree, lead: int = 1) -> Array:
        if self.order is None:
            return flatten(positions, lead)
        leaves = jax.tree.leaves(positions)
        return flatten([leaves[i] for i in np.argsort(self.order)], lead)

    @property
    def keeps_entries(self) -> bool:
        return True


def flatten(tree: PyTree, lead: int = 0) -> EitherArray:
    """All entries after `lead` leading axes, of NumPy or JAX arrays. One array stays as it is."""
    if hasattr(tree, "shape"):
        return tree
    leaves = jax.tree.leaves(tree)
    rows = [leaf.reshape(*leaf.shape[:lead], math.prod(leaf.shape[lead:])) for leaf in leaves]
    is_on_host = all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves)
    return (np if is_on_host else jnp).concatenate(rows, axis=-1)


def pack(position: PyTree, *, batched: bool = False) -> tuple[Array, Packing]:
    """Anything that a user may pass as a position, as one array of floats, and the way back."""
    leaves, structure = jax.tree.flatten(position, is_leaf=_is_array_like)
    if not leaves or jax.tree_util.treedef_is_leaf(structure) or _is_rectangular(position):
        arrays, packing = [as_position(position)], Packing()
    else:
        arrays = [as_position(leaf, may_be_empty=True) for leaf in leaves]
        packing = Packing(structure, tuple(array.shape[batched:] for array in arrays))
    if batched and (len({array.shape[:1] for array in arrays}) > 1 or not arrays[0].ndim):
        raise ValueError(
            f"The position has the shapes {[array.shape for array in arrays]}. Give every "
            "array a leading axis of the same length, with one start for each chain."
        )
    if packing.structure is None:
        return arrays[0], packing
    # A Python number takes the precision of the arrays beside it.
    typed = [a for a, leaf in zip(arrays, leaves, strict=True) if hasattr(leaf, "dtype")]
    dtype = np.result_type(*(array.dtype for array in typed or arrays))
    arrays = arrays if is_traced(arrays) else jax.device_get(arrays)  # NumPy needs no compiling
    return as_position(flatten([array.astype(dtype) for array in arrays], batched)), packing


def packing_of(position: PyTree, lead: int = 0) -> Packing:
    """The `Packing` of a pytree of arrays or shapes, with none of `pack`'s conversions."""
    if hasattr(position, "shape"):
        return Packing()
    leaves, structure = jax.tree.flatten(position)
    return Packing(structure, tuple(leaf.shape[lead:] for leaf in leaves))


def entry_names(tree: PyTree, default: str) -> list[str]:
    """A name for each entry, such as `x[0,1]` or `rates[2]`, in the order of `flatten`."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isalpha() else f"{default}.{name}".rstrip(".")
        indices = (",".join(map(str, index)) for index in np.ndindex(leaf.shape))
        names += [f"{name}[{index}]" if index else name for index in indices]
    return names


def _is_array_like(node: object) -> bool:
    """Whether `node` is a (nested) list of numbers, which counts as one array, not a pytree."""
    if not isinstance(node, list | tuple) or type(node) not in (list, tuple):
        return False
    return all(isinstance(each, numbers.Real) or _is_array_like(each) for each in node)


def _is_rectangular(node: PyTree) -> bool:
    def shape(each: PyTree) -> tuple[int, ...] | None:
        if type(each) not in (list, tuple):
            return np.shape(each) if jax.tree_util.all_leaves([each]) else None
        shapes = set(map(shape, each))
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(each), *inner)

    return shape(node) is not None
