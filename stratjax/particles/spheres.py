"""The particles themselves, and what a block contributes to their model."""

import abc
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from stratjax.model.arguments import check_count, is_traced
from stratjax.model.contacts import Pair, nearest_image
from stratjax.model.labels import EQUALITY


def as_numbers(name: str, value: Any, shape: tuple[int, ...], *, allow_zero: bool) -> Array:
    """`value` as an array of `shape`, from one number or from one for each entry."""
    wanted = f"finite numbers {'of at least' if allow_zero else 'above'} 0"
    try:
        array = jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {value!r}. Pass {wanted}.") from None
    if array.shape not in ((), shape):
        raise ValueError(f"{name} has shape {array.shape}. Pass one number, or shape {shape}.")
    if not is_traced(value):
        known = np.asarray(value, float)
        if not np.all(np.isfinite(known) & ((known >= 0) if allow_zero else (known > 0))):
            raise ValueError(f"{name} is {value!r}. Pass {wanted}.")
    return jnp.broadcast_to(array, shape)


class Spheres:
    """`count` spheres in `dimension` dimensions: positions have that shape.

    Args:
        radius: One for all, or one for each.
        types: A type for each sphere, such as `"BAAAAB"`, for `StickyPairs`.
    """

    def __init__(
        self,
        count: int,
        dimension: int = 3,
        *,
        radius: Any = 0.5,
        types: Iterable[Any] | None = None,
    ):
        self.count = check_count("count", count)
        self.dimension = check_count("dimension", dimension)
        self.radii = as_numbers("radius", radius, (count,), allow_zero=False)
        self.types = None if types is None else tuple(types)
        if self.types is not None and len(self.types) != count:
            raise ValueError(f"types has {len(self.types)} entries. Pass {count}.")

    def check_indices(self, name: str, indices: Any) -> None:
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
    periods: Array | None  # 0 along an axis that is not periodic

    def contact(self, pairs: np.ndarray) -> Array:
        return self.spheres.radii[pairs[:, 0]] + self.spheres.radii[pairs[:, 1]]


def separation(periods: Array | None, x: Array, pairs: np.ndarray) -> Array:
    """From each pair's first sphere to the nearest image of its second."""
    return nearest_image(periods, x[pairs[:, 1]] - x[pairs[:, 0]])


@dataclass(frozen=True)
class Term:
    """A block's functions, and its factor of the density."""

    names: Sequence[str] = ()
    kinds: Sequence[str] = ()
    values: Callable[[Array], Array] | None = None
    log_weight: Callable[[Array, Array], Array] | None = None  # of x and its own labels
    pairs: Sequence[Pair] = ()  # the spheres behind each function, if they are contacts
    can_form: Sequence[bool] = ()  # for each pair
    fixed_axes: Sequence[int] = ()  # along which it is not invariant
    can_wrap: bool = True  # whether it is unchanged when one sphere moves by a period


class Block(abc.ABC):
    @abc.abstractmethod
    def term(self, scene: Scene) -> Term: ...


def _log_stickiness(kappa: Array, x: Array, labels: Array) -> Array:
    return jnp.sum(jnp.where(labels == EQUALITY, jnp.log(kappa), 0))


def stickiness(kappa: Array) -> Callable[[Array, Array], Array]:
    """A factor of κ for each function that is an equality."""
    return Partial(_log_stickiness, kappa)


def stickiness_in(factor: object) -> Array | None:
    """The inverse of `stickiness`, or None for any other factor."""
    is_one = isinstance(factor, Partial) and factor.func is _log_stickiness
    return factor.args[0] if is_one else None  # type: ignore[attr-defined]
