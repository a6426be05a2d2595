"""Blocks that hold spheres in a shape or in place, by equalities on their centres.

Distances alone cannot hold a rod or a plate, since they are then dependent. So a body takes axes
from up to three of its spheres, and every sphere is held at its place in those axes. These
equalities are independent, and the same under any rigid motion, so under the delta measure a
body's place and rotation are uniform.
"""

import itertools
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from stratjax.model.arguments import EitherArray, as_array, is_traced, replaced
from stratjax.model.model import Model
from stratjax.model.pair_index import Pair
from stratjax.particles.bodies import Bodies, Groups
from stratjax.particles.patches.vectors import Rotation
from stratjax.particles.periodic import nearest_image
from stratjax.particles.spheres import Block, Scene, Spheres, Term

SEVERAL_PLACES = (
    "The starts have their Fixed spheres in different places, and a model has one place for each. "
    "Call sample for each arrangement, or sweep with a start for each."
)


class Shape(eqx.Module):
    """The equalities of some bodies of one shape."""

    places: Float[Array, "members axes"]  # in the body's own axes, from its first sphere
    periods: Array | None
    groups: Groups = eqx.field(static=True)  # each begins with the spheres that give its axes
    # the axes that those spheres give: 0 for a point, 1 for a rod
    num_axes: int = eqx.field(static=True)
    # For patches: a row for each of those axes, as a direction in the shape that the user gave.
    given_axes: Float[Array, "own axes"] | None = None

    def __call__(self, x: Array) -> Array:
        _, misses, lengths, _ = self._measure(x)
        rest = misses[:, 1 + self.num_axes :].reshape(len(misses), -1)
        return jnp.concatenate([*(each[:, None] for each in lengths), rest], axis=1).ravel()

    def restored(self, x: Array) -> Array:
        """The centres with each body in its shape again, which rounding slowly distorts."""
        members, misses, *_ = self._measure(x)
        return x.at[np.array(self.groups, np.int32)].set(members - misses)

    def rotations(self, x: Array) -> Rotation:
        """The rotation that takes the shape, as the user gave it, to each body."""
        assert self.given_axes is not None
        given = [each[None] for each in self.given_axes.astype(x.dtype)]
        both = zip(_frame(self._measure(x)[3], x), _frame(given, x), strict=True)
        first, second, third = (now[:, :, None] * then[:, None] for now, then in both)
        return Rotation.of_matrices(first + second + third)

    def _measure(self, x: Array) -> tuple[Array, Array, list[Array], list[Array]]:
        """Each body's centres, their offsets from the shape, more equalities, and its own axes.

        Those equalities hold the spheres that give the axes, each along fewer directions.
        """
        members, places = x[np.array(self.groups, np.int32)], self.places.astype(x.dtype)
        arms, lengths = nearest_image(self.periods, members - members[:, :1]), []
        axes: list[Array] = []
        for number in range(1, 1 + self.num_axes):
            rest = arms[:, number]
            for column, axis in enumerate(axes):
                along = jnp.sum(rest * axis, axis=1)
                lengths.append(along - places[number, column])
                rest = rest - along[:, None] * axis
            size = jnp.sqrt(jnp.sum(rest**2, axis=1))
            lengths.append(size - places[number, len(axes)])
            axes.append(rest / size[:, None])
        if axes and len(axes) == x.shape[1] - 1:  # the last axis tells the shape from its mirror
            axes.append(_completing(axes))
        for column, axis in enumerate(axes):
            arms = arms - places[None, :, column, None] * axis[:, None]
        return members, arms, lengths, axes


def in_shape(shapes: Sequence[Shape], x: Array) -> Array:
    """The centres with every body in its exact shape."""
    for shape in shapes:
        x = shape.restored(x)
    return x


def with_absent_bodies(shapes: Sequence[Shape], x: Array, is_present: EitherArray | None) -> Array:
    """The centres with each absent body laid at the origin, since its equalities still hold."""
    if is_present is None:
        return x
    for shape in shapes:
        groups, places = np.array(shape.groups, np.int32), shape.places.astype(x.dtype)
        places = jnp.pad(places, ((0, 0), (0, x.shape[1] - places.shape[1])))
        x = (
            jnp.asarray(x)
            .at[groups]
            .set(jnp.where(is_present[groups, None], x[groups], places[None]))
        )
    return x


def turned_with_bodies(shapes: Sequence[Shape], x: Array, orientations: Array) -> Array:
    """The orientations, with each sphere of a body given the rotation of that body."""
    for shape in shapes:
        rows = shape.rotations(x).rows()[:, None].astype(orientations.dtype)
        orientations = jnp.asarray(orientations).at[np.array(shape.groups, np.int32)].set(rows)
    return orientations


def _frame(axes: Sequence[Array], x: Array) -> list[Array]:
    """Three axes in space that begin with these. A rod's other two are arbitrary."""
    found = [jnp.pad(each, ((0, 0), (0, 3 - x.shape[1]))) for each in axes]
    found = found or [jnp.eye(1, 3, dtype=x.dtype)]
    if len(found) == 1:
        across = jnp.cross(found[0], jnp.eye(3, dtype=x.dtype)[jnp.abs(found[0]).argmin(axis=1)])
        found.append(across / jnp.linalg.norm(across, axis=1, keepdims=True))
    return [*found[:2], jnp.cross(found[0], found[1])]


def _completing(axes: Sequence[Array]) -> Array:
    if len(axes) == 2:
        return jnp.cross(axes[0], axes[1])
    return jnp.stack([-axes[0][:, 1], axes[0][:, 0]], axis=1)


class Rigid(Block):
    """Makes bodies of spheres, whose places and rotations are uniform.

    The spheres of a body do not interact with each other. Positions are still the spheres' centres.
    Any `Patches` on them turn with the body, and their directions are in the axes of `shape`.

    Args:
        groups: A row for each body, which lists its spheres.
        shape: A row for each of a body's spheres, with its centre. Only their relative places
            matter, and a mirror image is another shape.

    Example:
        `Rigid([[0, 1, 2], [3, 4, 5]], [[0, 0, 0], [1, 0, 0], [2, 0, 0]])` makes two rods.
    """

    def __init__(self, groups: ArrayLike, shape: ArrayLike):
        if is_traced((groups, shape)):
            raise ValueError("groups or shape is traced. Pass plain numbers.")
        try:
            self._groups, self._shape = np.atleast_2d(groups), np.asarray(shape, float)
        except (TypeError, ValueError):
            raise ValueError(
                "groups and shape must each have rows of one length. Give bodies of another size "
                "a Rigid block of their own."
            ) from None
        if self._groups.ndim != 2 or not self._groups.size:
            raise ValueError(f"groups is {groups!r}. Pass a row of spheres for each body.")

    @property
    def arms(self) -> Float[np.ndarray, "members axes"]:
        """The vectors from the first sphere of the shape to each."""
        return self._shape - self._shape[0]

    def is_like(self, other: "Rigid", may_turn: bool) -> bool:
        """Whether two shapes agree to the rounding of float32, after a rotation if `may_turn`."""
        ours, theirs = self.arms, other.arms
        if ours.shape != theirs.shape:
            return False
        if may_turn:  # by the best rotation that is no reflection (Kabsch, 1976)
            left, _, right = np.linalg.svd(ours.T @ theirs)
            left[:, -1] *= np.linalg.det(left @ right)
            ours = ours @ left @ right
        return np.allclose(ours, theirs, 0, np.finfo(np.float32).eps ** 0.5 * abs(theirs).max())

    def groups(self, spheres: Spheres) -> Groups:
        spheres.check_indices("groups", self._groups)
        if spheres.dimension not in (2, 3):
            raise ValueError(f"Rigid needs 2 or 3 dimensions, and there are {spheres.dimension}.")
        wanted = self._groups.shape[1], spheres.dimension
        if self._shape.shape != wanted or not np.isfinite(self._shape).all():
            raise ValueError(
                f"shape has the size {self._shape.shape}, and must hold {wanted} finite numbers: "
                "a row for each sphere of a body, and a column for each axis."
            )
        return tuple(map(tuple, self._groups.tolist()))

    def term(self, scene: Scene) -> Term:
        arms, dimension = self.arms, scene.spheres.dimension
        sizes = np.linalg.norm(arms, axis=1)
        # A body must be shorter than half a period for nearest images to put it together.
        scene.check_range("be held to", sizes.max(), ", or list each body's middle sphere first")
        order, axes, rest = [0], np.zeros((0, dimension)), arms
        least = np.finfo(jnp.result_type(float)).eps ** 0.5 * sizes.max()
        while len(axes) < dimension - 1 and (sizes := np.linalg.norm(rest, axis=1)).max() > least:
            order.append(int(sizes.argmax()))
            axes = np.vstack([axes, rest[order[-1]] / sizes.max()])
            rest = arms - arms @ axes.T @ axes
        num_axes = len(axes)
        if num_axes == dimension - 1:
            last = np.cross(*axes) if dimension == 3 else [-axes[0, 1], axes[0, 0]]
            axes = np.vstack([axes, last])
        order += [number for number in range(len(arms)) if number not in order]
        groups = tuple(map(tuple, self._groups[:, order].tolist()))
        counts = [n if n <= num_axes else dimension for n in range(len(arms))]
        names = tuple(
            f"rigid {sphere} axis {axis}"
            for group in groups
            for sphere, count in zip(group, counts, strict=True)
            for axis in range(count)
        )
        given_axes = as_array(axes) if scene.has_orientations else None
        shape = Shape(as_array(arms[order] @ axes.T), scene.periods, groups, num_axes, given_axes)
        return Term("held", names, [("equality", len(names))], shape) if names else Term()


class Places(eqx.Module):
    """The equalities of the spheres that stay in place."""

    places: Float[Array, "spheres axes"]
    periods: Array | None
    spheres: tuple[int, ...] = eqx.field(static=True)
    is_given: bool = eqx.field(static=True, default=False)  # by the user, and not found by `build`

    def __call__(self, x: Array) -> Array:
        apart = x[np.array(self.spheres, np.int32)] - self.places.astype(x.dtype)
        return nearest_image(self.periods, apart).ravel()


class Fixed(Block):
    """Holds some spheres where the start has them.

    Fixed spheres act on the others as usual, and feel neither each other nor the walls.

    Args:
        spheres: The indices to hold.

    Example:
        `build(Spheres(3), StickyPairs(1.0), Box(5.0), Fixed([1, 2]), position=x)`
    """

    def __init__(self, spheres: ArrayLike | Iterable[int]):
        is_array = hasattr(spheres, "ndim") or not isinstance(spheres, Iterable)
        self._spheres = np.ravel(np.asarray(spheres if is_array else list(spheres)))  # type: ignore[arg-type]

    def spheres(self, spheres: Spheres) -> list[int]:
        spheres.check_indices("spheres", self._spheres)
        return np.unique(self._spheres).astype(int).tolist()

    def term(self, scene: Scene) -> Term:
        own, axes = self.spheres(scene.spheres), range(scene.spheres.dimension)
        names = tuple(f"fixed {sphere} axis {axis}" for sphere in own for axis in axes)
        places = Places(as_array(np.zeros((len(own), len(axes)))), scene.periods, tuple(own))
        term = Term("held", names, [("equality", len(names))], places, fixed_axes=axes)
        return term if own else Term()


def bodies_of(spheres: Spheres, blocks: Sequence[Block], bonded: Sequence[Pair]) -> Bodies:
    groups = [g for block in blocks if isinstance(block, Rigid) for g in block.groups(spheres)]
    fixed = [n for block in blocks if isinstance(block, Fixed) for n in block.spheres(spheres)]
    uses = np.bincount([*itertools.chain(*groups), *fixed], minlength=1)
    if uses.max() > 1:
        raise ValueError(
            f"Sphere {uses.argmax()} is listed twice, in Rigid or Fixed. A sphere can belong "
            "to one body, or else be fixed. Join two bodies with Bonds."
        )
    if len(fixed) == spheres.count:
        raise ValueError("Every sphere is Fixed, so there is nothing to sample. Free some.")
    bodies = Bodies(spheres.count, tuple(g for g in groups if len(g) > 1), tuple(sorted(fixed)))
    for one, other in bonded if bodies else ():
        if bodies.owners[one] == bodies.owners[other]:
            raise ValueError(
                f"Spheres {one} and {other} keep their distance already, by Rigid or Fixed. "
                "Leave that pair out of Bonds."
            )
    return bodies


def places_of(model: Model) -> list[Places]:
    return [part for part in getattr(model.constraints, "parts", ()) if isinstance(part, Places)]


def with_places(model: Model, places: Sequence[Places]) -> Model:
    """The model with these `Places` in the place of its own."""
    supply, constraints = iter(places), model.constraints
    parts = (next(supply) if isinstance(p, Places) else p for p in constraints.parts)  # type: ignore[union-attr]
    return model.replace(constraints=replaced(constraints, parts=tuple(parts)))


def held_at(model: Model, centres: EitherArray, *, is_given: bool = True) -> Model:
    """The model with its fixed spheres held at these centres, of one start or of a batch."""
    starts, found = centres.reshape(-1, *centres.shape[-2:]), []
    for old in places_of(model):
        places = starts[:, np.array(old.spheres)]
        if is_traced((places, old)):
            # Starts that disagree cannot be refused yet, so `SphereStructure.faults` finds the inf.
            differ = _differ(places, old.periods, abs(starts).max())
            own = jnp.where(differ, jnp.inf, places[0]).astype(old.places.dtype)
        elif _differ(places := np.asarray(places), old.periods, np.abs(np.asarray(starts)).max()):
            raise ValueError(SEVERAL_PLACES)
        else:
            is_there = len(places) > 1 and not _differ(np.array([places[0], old.places]))
            own = old.places if is_there else as_array(places[0], old.places.dtype)
        found.append(replaced(old, places=own, is_given=is_given))
    return with_places(model, found) if found else model


def _differ(
    places: EitherArray, periods: EitherArray | None = None, size: EitherArray | None = None
) -> EitherArray:
    """Whether places differ along the first axis by more than a projection rounds `size`."""
    apart = abs(places - places[0])
    if periods is not None:
        xp: PyTree = jnp if is_traced((places, periods)) else np
        from_image = abs(apart - xp.asarray(periods, apart.dtype)[None, None])
        apart = xp.minimum(apart, from_image)
    size = abs(places).max() if size is None else size
    return apart.max() > np.finfo(places.dtype).eps ** 0.5 * size


def is_one_arrangement(models: Sequence[Model]) -> bool:
    """Whether the models agree on the places that the user gave to their fixed spheres."""
    given = [[each.places for each in places_of(model) if each.is_given] for model in models]
    flat = [np.concatenate(each) for each in given if each and not is_traced(each)]
    return len({each.shape for each in flat}) != 1 or not _differ(np.array(flat))
