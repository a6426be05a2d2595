"""Positions of spheres, which are their centres, or a dict with orientations or presence too."""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import EitherArray, as_array, as_position, is_traced
from stratjax.model.coordinates import Coordinates

Position = dict[str, Array]

CENTRES, ORIENTATIONS, PRESENT = "centres", "orientations", "present"
_TILT = 1e-5  # the tilt of a disc out of its plane that is put down to rounding


def centres_of(position: PyTree) -> Array:
    return position[CENTRES] if isinstance(position, Mapping) else position


def orientations_of(position: PyTree) -> Array | None:
    return position.get(ORIENTATIONS) if isinstance(position, Mapping) else None


def presence_of(position: PyTree) -> Array | None:
    """Which spheres are present, or None if their number is fixed."""
    is_open = isinstance(position, Mapping) and PRESENT in position
    return position[PRESENT] > 0.5 if is_open else None


def with_presence(position: PyTree, flags: int | np.ndarray = 1) -> PyTree:
    """The position as a dict, with these flags of presence if it has none."""
    found = position if isinstance(position, Mapping) else {CENTRES: as_position(position)}
    centres = as_position(found.get(CENTRES, np.zeros(0)))
    return {PRESENT: as_array(np.full(len(centres), flags), centres.dtype), **found}


def with_centres(position: PyTree, centres: Array) -> PyTree:
    return {**position, CENTRES: centres} if isinstance(position, Mapping) else centres


def with_orientations(position: PyTree, seed: int = 0) -> PyTree:
    """The position, with random orientations if it has only centres."""
    if isinstance(position, Mapping) and {*position} != {CENTRES, PRESENT}:
        return position
    centres, rest = (
        as_position(centres_of(position)),
        position if isinstance(position, Mapping) else {},
    )
    turns = np.random.default_rng(seed).normal(size=(len(centres), 4))
    turns[:, 1:3] *= centres.shape[-1] - 2
    turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    return {**rest, CENTRES: centres, ORIENTATIONS: as_array(turns, centres.dtype)}


class OfCentres(eqx.Module):
    """A map of the centres, which leaves the rest of a position alone."""

    function: Callable[[Array], Array]

    def __call__(self, position: Position) -> Position:
        return with_centres(position, self.function(position[CENTRES]))


class Poses(Coordinates):
    """A point has a row for each sphere: its centre, any quaternion, and any flag of presence."""

    shape: tuple[int, int] = eqx.field(static=True)  # of the centres
    has_orientations: bool = eqx.field(static=True, default=True)
    has_presence: bool = eqx.field(static=True, default=False)

    def to_user(self, point: EitherArray) -> Position:
        dimension = self.shape[1]
        position = {CENTRES: point[..., :dimension]}
        if self.has_orientations:
            position[ORIENTATIONS] = point[..., dimension : dimension + 4]
        return position | {PRESENT: point[..., -1]} if self.has_presence else position

    def each_to_user(self, points: EitherArray, lead: int = 1) -> Position:
        return self.to_user(points)

    def from_user(self, position: PyTree) -> Array:
        return self.each_from_user(position, 0)

    def each_from_user(self, positions: PyTree, lead: int = 1) -> Array:
        wanted: dict[str, tuple[int, ...]] = {CENTRES: self.shape}
        wanted |= {ORIENTATIONS: (self.shape[0], 4)} if self.has_orientations else {}
        wanted |= {PRESENT: self.shape[:1]} if self.has_presence else {}
        is_dict = isinstance(positions, Mapping)
        if not is_dict or {k: np.shape(v)[lead:] for k, v in positions.items()} != wanted:
            raise ValueError(
                f"The position has the shapes {jax.tree.map(np.shape, positions)}, and spheres "
                f"with {'patches' if self.has_orientations else 'a reservoir'} need a dict with "
                f"{wanted}, like system.position."
            )
        parts = [positions[k][..., None] if k == PRESENT else positions[k] for k in wanted]
        if self.has_orientations and not is_traced(parts):
            self._check(np.asarray(parts[1]))
        if self.has_presence and not is_traced(parts) and not np.isin(parts[-1], (0, 1)).all():
            raise ValueError('The position has other values than 0 and 1 in "present". Pass those.')
        is_on_host = all(isinstance(part, np.ndarray) for part in parts)
        return (np if is_on_host else jnp).concatenate(parts, axis=-1)

    def _check(self, quaternions: np.ndarray) -> None:
        if (quaternions == 0).all(axis=-1).any():
            raise ValueError("An orientation is zero. Pass unit quaternions, such as (1, 0, 0, 0).")
        if self.shape[1] == 2 and (np.abs(quaternions[..., 1:3]) > _TILT).any():
            raise ValueError(
                "An orientation turns a disc out of its plane. For the angle φ, pass the "
                "quaternion (cos φ/2, 0, 0, sin φ/2)."
            )
