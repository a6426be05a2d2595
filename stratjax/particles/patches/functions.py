"""A patchy model's functions: those of plain spheres, and a factor for each bond."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.model.arguments import EitherArray, is_traced
from stratjax.model.coordinates import Coordinates
from stratjax.model.label_lists import marked
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model
from stratjax.model.structure import Structure
from stratjax.particles.functions import Blueprint, Constraints, LogDensity, blueprint_of
from stratjax.particles.patches.table import PatchTable

Position = dict[str, Array]
CENTRES, ORIENTATIONS = "centres", "orientations"
_TILT = 1e-5  # of a disc out of its plane, that rounding explains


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


class PatchyConstraints(eqx.Module):
    of_centres: Constraints
    structure: Structure  # which `Model` takes from here

    def __call__(self, position: Position) -> Array:
        return self.of_centres(position[CENTRES])


class PatchyDensity(eqx.Module):
    of_centres: LogDensity
    patches: PatchTable
    periods: Array | None

    def __call__(self, position: Position, labels: Array) -> Array:
        most = self.of_centres.blueprint.most_equalities
        functions, count = marked(labels == EQUALITY, most)
        functions = jnp.where(np.arange(most, dtype=np.int32) < count, functions, -1)
        total = self.of_centres(position[CENTRES], labels) + self.log_factors(position, functions)
        return jnp.where(count <= most, total, -jnp.inf)

    def log_factors(self, position: Position, functions: Array) -> Array:
        """What the patches add to the log density, given a list of equalities."""
        factors, is_pair = self.factors(position, functions)
        return jnp.log(jnp.where(is_pair, factors, 1)).sum()

    def factors(self, position: Position, functions: Array) -> tuple[Array, Array]:
        """For each entry of a list of equalities: its factor, and whether it is a pair at all."""
        blueprint = self.of_centres.blueprint
        block = blueprint.roles.index("pairs")
        numbering = self.of_centres.factors[block].numbering  # type: ignore[union-attr]
        numbers = functions - blueprint.bounds[block]
        is_pair = (numbers >= 0) & (numbers < len(numbering))
        point = jnp.concatenate([position[CENTRES], position[ORIENTATIONS]], axis=1)
        pairs = numbering.members(jnp.where(is_pair, numbers, 0))
        return as_dtype(self.patches, point.dtype).of_bonds(self.periods, point, pairs), is_pair


class PatchyRecentring(eqx.Module):
    of_centres: Callable[[Array], Array]

    def __call__(self, position: Position) -> Position:
        return position | {CENTRES: self.of_centres(position[CENTRES])}


def as_dtype(patches: PatchTable, dtype: np.dtype) -> PatchTable:
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype if eqx.is_inexact_array(leaf) else None), patches
    )


def has_patches(model: Model) -> bool:
    """Whether the model is still as `build` made it from `Patches`."""
    values, density = model.constraints, model.log_density
    return isinstance(values, PatchyConstraints) and isinstance(density, PatchyDensity)


def without_patches(model: Model) -> Model:
    """The same spheres, sticky all over. Any other model is returned as it is."""
    if not has_patches(model):
        return model
    return Model(
        model.constraints.of_centres,  # type: ignore[union-attr]
        model.log_density.of_centres,  # type: ignore[union-attr]
        strata=model.strata,
        measure=model.measure,
        names=model.names,
        recentre=getattr(model.recentre, "of_centres", None),
        max_equalities=model.max_equalities,
    )


def parts_of(model: Model) -> tuple[Model, Blueprint, PatchyDensity]:
    """The model without its patches, what `build` knew of that, and the density with them."""
    plain = without_patches(model)
    if not has_patches(model) or (blueprint := blueprint_of(plain)) is None:
        raise ValueError(
            "This model's spheres have patches, but its functions or strata are not those that "
            "`particles.build` made, and no move could honour the change. Use system.model."
        )
    density: PatchyDensity = model.log_density  # type: ignore[assignment]
    return plain, blueprint, density


def plain_spheres(model: Model, shape: tuple[int, ...]) -> tuple[Model, tuple[int, ...]]:
    """Any model and the shape of its points, both without patches."""
    return without_patches(model), (shape[0], shape[1] - 4) if has_patches(model) else shape


def has_new_kinds(model: Model, sampled: Sequence[Model]) -> Array | bool:
    """Whether two kinds of patch can bond in `model`, and in none of the others."""
    if not all(map(has_patches, (model, *sampled))):
        return False
    new, *old = (parts_of(each)[2].patches.kappa > 0 for each in (model, *sampled))
    return any(each.shape != new.shape for each in old) or (new & ~jnp.stack(old).any(axis=0)).any()
