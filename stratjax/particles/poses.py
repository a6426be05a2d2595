"""Positions of spheres, which are their centres or else a dict that has orientations too."""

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

CENTRES, ORIENTATIONS = "centres", "orientations"
_TILT = 1e-5  # of a disc out of its plane, that rounding explains


def centres_of(position: PyTree) -> Array:
    return position[CENTRES] if isinstance(position, Mapping) else position


def orientations_of(position: PyTree) -> Array | None:
    return position[ORIENTATIONS] if isinstance(position, Mapping) else None


def with_centres(position: PyTree, centres: Array) -> PyTree:
    return {**position, CENTRES: centres} if isinstance(position, Mapping) else centres


def with_orientations(position: PyTree, seed: int = 0) -> PyTree:
    """The position, with random orientations if it has only centres."""
    if isinstance(position, Mapping):
        return position
    centres = as_position(position)
    turns = np.random.default_rng(seed).normal(size=(len(centres), 4))
    turns[:, 1:3] *= centres.shape[-1] - 2
    turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    return {CENTRES: centres, ORIENTATIONS: as_array(turns, centres.dtype)}


class OfCentres(eqx.Module):
    """A map of the centres, which leaves the orientations alone."""

    function: Callable[[Array], Array]

    def __call__(self, position: Position) -> Position:
        return with_centres(position, self.function(position[CENTRES]))


class Poses(Coordinates):
    """A point has a row for each sphere: its centre, and then its quaternion."""

    shape: tuple[int, int] = eqx.field(static=True)  # of the centres

    def to_user(self, point: EitherArray) -> Position:
        return {CENTRES: point[..., :-4], ORIENTATIONS: point[..., -4:]}

    def each_to_user(self, points: EitherArray, lead: int = 1) -> Position:
        return self.to_user(points)

    def from_user(self, position: PyTree) -> Array:
        return self.each_from_user(position, 0)

    def each_from_user(self, positions: PyTree, lead: int = 1) -> Array:
        wanted = {CENTRES: self.shape, ORIENTATIONS: (self.shape[0], 4)}
        is_dict = isinstance(positions, Mapping)
        if not is_dict or {k: np.shape(v)[lead:] for k, v in positions.items()} != wanted:
            raise ValueError(
                f"The position has the shapes {jax.tree.map(np.shape, positions)}, and spheres "
                f"with patches need a dict with {wanted}, like system.position."
            )
        parts = [positions[CENTRES], positions[ORIENTATIONS]]
        if not is_traced(parts):
            self._check(np.asarray(parts[1]))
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
