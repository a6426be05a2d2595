"""The particles themselves, and what a block contributes to their model."""

import abc
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from stratjax.model.arguments import as_array, check_count, is_traced
from stratjax.model.labels import EQUALITY
from stratjax.model.names import Block as NameBlock
from stratjax.model.pair_index import Pair
from stratjax.particles.bodies import Bodies
from stratjax.running.memory import check_memory

# What a block is to the local moves, which move a few spheres at a time. "ties" are permanent
# bonds, and "held" is for bodies and fixed spheres. The moves weigh "global" terms only after
# several moves together, and cannot keep a user's own "equalities".
Role = Literal[
    "ties",
    "held",
    "pairs",
    "walls",
    "bending",
    "field",
    "reservoir",
    "global",
    "equalities",
    "nothing",
]

T = TypeVar("T")


def held_fixed(tree: T) -> T:
    """A copy that no derivative reaches."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def as_numbers(name: str, value: ArrayLike, shape: tuple[int, ...], *, allow_zero: bool) -> Array:
    """`value` as an array of `shape`, from one number or from one for each entry."""
    wanted = f"finite numbers {'of at least' if allow_zero else 'above'} 0"
    try:
        array = as_array(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {value!r}. Pass {wanted}.") from None
    if array.shape not in ((), shape):
        raise ValueError(f"{name} has shape {array.shape}. Pass one number, or shape {shape}.")
    if not is_traced(value):
        known = np.asarray(value, float)
        if not np.all(np.isfinite(known) & ((known >= 0) if allow_zero else (known > 0))):
            raise ValueError(f"{name} is {value!r}. Pass {wanted}.")
        return as_array(np.broadcast_to(known, shape), float)
    return jnp.broadcast_to(array, shape)


class Spheres:
    """`count` spheres in `dimension` dimensions: positions have that shape.

    Args:
        count: The number of spheres.
        dimension: The dimension of space.
        radius: One for all, or one for each. A radius of 0 makes a point site.
        types: A type for each sphere, such as `"BAAAAB"`, for the blocks that take a dict.

    Example:
        `Spheres(4, 2, radius=[0.5, 0.5, 1.0, 1.0], types="AABB")`
    """

    def __init__(
        self,
        count: int,
        dimension: int = 3,
        *,
        radius: ArrayLike = 0.5,
        types: Iterable[Hashable] | None = None,
    ):
        self.count = check_count("count", count)
        self.dimension = check_count("dimension", dimension)
        check_memory(f"{count:,} spheres", 1000 * count, "Use fewer.")
        self.radii = as_numbers("radius", radius, (count,), allow_zero=True)
        types = types.tolist() if isinstance(types, Array) else types
        self.types = None if types is None else tuple(types)
        if self.types is not None and len(self.types) != count:
            raise ValueError(f"types has {len(self.types)} entries. Pass {count}.")

    def type_numbers(self, name: str, given: Iterable[Hashable] = ()) -> dict[Hashable, int]:
        """A number for each type, for the argument `name`, which mentions the types `given`."""
        if self.types is None:
            raise ValueError(f"{name} is given by type. Pass types= to Spheres too.")
        numbers = {kind: number for number, kind in enumerate(dict.fromkeys(self.types))}
        if unknown := [kind for kind in given if kind not in numbers]:
            raise ValueError(
                f"{name} names the type {unknown[0]!r}, which no sphere has. Use {list(numbers)}."
            )
        return numbers

    def check_indices(self, name: str, indices: ArrayLike | Sequence[object]) -> None:
        array = np.asarray(indices)
        if array.size and (
            array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= self.count
        ):
            raise ValueError(f"{name} is {indices!r}. Number spheres from 0 to {self.count - 1}.")


@dataclass(frozen=True)
class Scene:
    """What a block may know of the others."""

    spheres: Spheres
    bonded: Sequence[Pair]
    bodies: Bodies
    periods: Array | None  # 0 along an axis that is not periodic
    is_periodic: np.ndarray
    has_orientations: bool
    has_reservoir: bool = False
    sides: Array | None = None  # the lengths of the box, whether it is periodic or closed

    def contact(self, pairs: np.ndarray) -> Array:
        radii = (
            self.spheres.radii if is_traced(self.spheres.radii) else np.asarray(self.spheres.radii)
        )
        return as_array(radii[pairs[:, 0]] + radii[pairs[:, 1]])

    def check_range(
        self, what: str, distance: ArrayLike, cure: str, *, may_equal: bool = False
    ) -> None:
        """Raise if two periodic images could be within `distance`. Only the nearest one is seen."""
        if self.periods is None or is_traced((self.periods, distance)):
            return
        shortest, needed = (
            min(p for p in np.asarray(self.periods) if p > 0),
            2 * np.max(distance, initial=0),
        )
        if shortest < needed or (shortest == needed and not may_equal):
            raise ValueError(
                f"The box has a period of {shortest:g}, so a sphere could {what} two images of "
                f"another. Make it longer than {needed:g}{cure}."
            )


@dataclass(frozen=True)
class Term:
    """A block's functions, and its factor of the density."""

    role: Role = "nothing"
    names: NameBlock = ()
    kinds: Sequence[tuple[str, int]] = ()  # each kind, and how many functions in a row have it
    values: Callable[[Array], Array] | None = None
    log_weight: Callable[[Array, Array], Array] | None = None  # of x and its own labels
    fixed_axes: Sequence[int] = ()  # the axes along which a shift of all spheres changes it
    tethers: Array | None = None  # the coordinates that it must see unwrapped; see `torus.py`
    takes_dict: bool = False  # whether `log_weight` takes more than the centres
    most_bonds: float = 0  # a bound on the bonds per sphere, for a well that can hold many


class Block(abc.ABC):
    @abc.abstractmethod
    def term(self, scene: Scene) -> Term: ...


class Stickiness(eqx.Module):
    """A factor of κ for each function that is an equality."""

    kappa: Array

    def __call__(self, x: Array, labels: Array) -> Array:
        return jnp.sum(jnp.where(labels == EQUALITY, jnp.log(self.kappa), 0))
