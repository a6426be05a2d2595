"""The block that gives spheres patches, and the checks of what it is given."""

import itertools
from collections.abc import Hashable, Iterable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stratjax.model.arguments import as_array, is_traced
from stratjax.particles.held import Rigid
from stratjax.particles.pairs import ByTypes, by_two_types
from stratjax.particles.patches.table import NO_PATCH, PatchTable
from stratjax.particles.spheres import Block, Scene, Spheres, Term, as_numbers

# Patches whose edges meet do not overlap, though rounding may say so by this many radians.
_TOUCHING = 1e-6
# 1 − cos θ must span this many floats, or rounding changes the patch's area.
_FEWEST_FLOATS = 1000

Kinds = Iterable[Hashable]


class Patches(Block):
    """Gives each sphere or disc an orientation, and lets it bond only at its patches.

    A pair has the bonded part of `StickyPairs` or `PairPotential` only if the line between its
    centres passes through a patch of each (Kern and Frenkel, 2003). Otherwise it only repels.
    A position is then a dict of `"centres"` and `"orientations"`, which are unit quaternions.
    A sphere of a `Rigid` body has the orientation of that body.

    `directions`, `half_angle` and `kinds` may each be a dict with an entry for each type of sphere.

    Args:
        directions: A row for each patch, in the sphere's own axes. Lengths do not matter.
        half_angle: In radians: one for all patches, or one for each.
        kinds: A kind for each patch, such as `"AABB"`.
        kappa: For each two kinds, such as `{"AA": 0, "AB": 5, "BB": 0}`, a factor of the bonded
            part. Beside `StickyPairs(1.0)` it is the stickiness itself.

    Example:
        `Patches([[0, 0, 1], [0, 0, -1]], half_angle=0.4)` gives each sphere two opposite patches.
    """

    def __init__(
        self,
        directions: ArrayLike | Mapping[Hashable, ArrayLike],
        half_angle: ArrayLike | Mapping[Hashable, ArrayLike],
        *,
        kinds: Kinds | Mapping[Hashable, Kinds] | None = None,
        kappa: ByTypes | None = None,
    ):
        if (kinds is None) != (kappa is None) or not isinstance(kappa, Mapping | None):
            raise ValueError(
                'Pass kinds and kappa together, as in kinds="AB", kappa={"AA": 0, "AB": 5, '
                '"BB": 0}. One stickiness for all patches goes to StickyPairs.'
            )
        self._given = {"directions": directions, "half_angle": half_angle, "kinds": kinds}
        self._kappa = kappa
        by_type = [each for each in self._given.values() if isinstance(each, Mapping)]
        self._by_type = {
            kind: _checked(kind, *(_entry(*item, kind) for item in self._given.items()))
            for kind in (dict.fromkeys(itertools.chain(*by_type)) if by_type else [None])
        }

    def term(self, scene: Scene) -> Term:
        return Term()

    def table(self, spheres: Spheres, rigids: Iterable[Rigid] = ()) -> PatchTable:
        if spheres.dimension not in (2, 3) or spheres.count < 2:
            raise ValueError(
                f"Patches need two or more spheres in 2 or 3 dimensions, and there are "
                f"{spheres.count} in {spheres.dimension}."
            )
        types: tuple[Hashable, ...] | None = (None,) * spheres.count
        if None not in self._by_type:
            types = spheres.types
        if types is None:
            raise ValueError("Patches are given by type. Pass types= to Spheres too.")
        numbers = {kind: number for number, kind in enumerate(dict.fromkeys(types))}
        rows = [_entry("directions", self._by_type, kind) for kind in numbers]
        width = max(len(angles) for _, angles, _ in rows)
        if not width:
            raise ValueError("No sphere has a patch. Give a direction, or leave Patches out.")
        names = list(dict.fromkeys(kind for *_, kinds in rows for kind in kinds))
        directions = np.zeros((len(rows), width, 3))
        cosines, kinds = np.full((len(rows), width), NO_PATCH), np.zeros((len(rows), width), int)
        for row, (units, angles, its_kinds) in enumerate(rows):
            if not len(units):
                continue
            if units.shape[1] != spheres.dimension:
                raise ValueError(
                    f"directions has {units.shape[1]} columns, and the spheres are in "
                    f"{spheres.dimension} dimensions. Give a column for each axis."
                )
            directions[row, : len(units), : spheres.dimension] = units
            cosines[row, : len(units)] = np.cos(angles)
            kinds[row, : len(units)] = [names.index(kind) for kind in its_kinds]
        rows_of = np.array([numbers[kind] for kind in types])
        for rigid in rigids:
            if (groups := np.array(rigid.groups(spheres))).shape[1] > 1:
                _check_turning(rigid.arms, directions[rows_of[groups], :, : spheres.dimension])
        return PatchTable(
            as_array(directions, float),
            as_array(cosines, float),
            as_array(kinds, jnp.int32),
            as_array(np.ones((1, 1)), float) if self._kappa is None else _table(self._kappa, names),
            as_array(rows_of, jnp.int32),
        )


def _check_turning(arms: np.ndarray, directions: np.ndarray) -> None:
    """Raise if a body can spin without moving a sphere, and that would move one of its patches."""
    _, sizes, axes = np.linalg.svd(arms, full_matrices=False)
    axes = axes[sizes > np.finfo(jnp.result_type(float)).eps ** 0.5 * sizes.max()]
    across = directions - directions @ axes.T @ axes
    if len(axes) < arms.shape[1] - 1 and np.abs(across).max() > _TOUCHING:
        raise ValueError(
            "A Rigid shape is a rod or a point, and has a patch that points off its axis. Such a "
            "shape does not say how the body is turned about that axis. Add a sphere of radius 0 "
            "off the axis, of a type that has no patch."
        )


def _entry(name: str, given: object, kind: Hashable):  # type: ignore[no-untyped-def]
    if not isinstance(given, Mapping):
        return given
    if kind not in given:
        raise ValueError(
            f"{name} has no entry for spheres of the type {kind!r}. Add one; [] means no patch."
        )
    return given[kind]


def _checked(
    kind: Hashable, directions: ArrayLike, half_angle: ArrayLike, kinds: Kinds | None
) -> tuple[np.ndarray, np.ndarray, tuple[Hashable, ...]]:
    """One type's unit vectors, half-angles and kinds."""
    whose = "" if kind is None else f" of the type {kind!r}"
    if is_traced((directions, half_angle)):
        raise ValueError(
            "directions or half_angle is traced. A patch has a hard edge, so it has no gradient "
            "and cannot vary under jit. Pass plain numbers."
        )
    try:
        vectors, angles = np.asarray(directions, float), np.asarray(half_angle, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"directions and half_angle{whose} are {directions!r} and {half_angle!r}. Pass a row "
            "of numbers for each patch, and an angle in radians."
        ) from None
    if not vectors.size:
        return np.zeros((0, 3)), np.zeros(0), ()
    vectors = np.atleast_2d(vectors)
    if vectors.ndim != 2 or vectors.shape[1] not in (2, 3) or not np.isfinite(vectors).all():
        raise ValueError(
            f"directions{whose} is {directions!r}. Pass 2 or 3 finite numbers for each patch."
        )
    count, lengths = len(vectors), np.linalg.norm(vectors, axis=1, keepdims=True)
    if not lengths.all():
        raise ValueError(
            f"The direction of patch {lengths.argmin()}{whose} is zero. Pass a vector from the "
            "sphere's centre to the patch."
        )
    if angles.shape not in ((), (count,)):
        raise ValueError(f"half_angle{whose} has shape {angles.shape}. Pass one, or {count}.")
    if not np.all((angles > 0) & (angles <= np.pi + _TOUCHING)):
        raise ValueError(
            f"half_angle{whose} is {half_angle!r}. Pass radians, above 0 and at most π: "
            "np.radians converts degrees."
        )
    dtype = jnp.result_type(float)
    if angles.min() < (least := np.sqrt(2 * _FEWEST_FLOATS * np.finfo(dtype).eps)):
        raise ValueError(
            f"half_angle{whose} is {angles.min():.2g}, which {dtype} cannot resolve. Widen it to "
            f"{1.1 * least:.2g}, or use float64."
        )
    units, angles = vectors / lengths, np.broadcast_to(angles, count)
    for one, other in itertools.combinations(range(count), 2):
        apart = np.arccos(np.clip(units[one] @ units[other], -1, 1))
        if angles[one] + angles[other] > apart + _TOUCHING:
            raise ValueError(
                f"Patches {one} and {other}{whose} overlap: they are {np.degrees(apart):.4g}° "
                f"apart, and their half-angles add up to "
                f"{np.degrees(angles[one] + angles[other]):.4g}°. Narrow them, or move them apart."
            )
    named = (None,) * count if kinds is None else tuple(kinds)
    if len(named) != count:
        raise ValueError(f"kinds{whose} has {len(named)} entries. Pass {count}, one a patch.")
    return units, angles, named


def _table(kappa: ByTypes, kinds: list[Hashable]) -> Array:
    by_kinds = by_two_types("kappa", kappa)
    pairs = list(itertools.product(kinds, kinds))
    for both in pairs:
        if frozenset(both) not in by_kinds:
            raise ValueError(f"kappa has no entry for the kinds {both}. Add one; 0 will do.")
    entries = [by_kinds[frozenset(both)] for both in pairs]
    found = as_numbers("kappa", entries, (len(pairs),), allow_zero=True)  # type: ignore[arg-type]
    return found.reshape(len(kinds), len(kinds))
