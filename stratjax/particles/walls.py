"""Blocks that confine spheres."""

import abc
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from stratjax.geometry.traits import is_linear
from stratjax.model.arguments import as_array, is_traced, trace_user_function
from stratjax.particles.spheres import Block, Scene, Spheres, Stickiness, Term, as_numbers
from stratjax.particles.torus import on_torus


class Surfaces(eqx.Module):
    """Some walls, with a function for each wall and sphere."""

    standoff: Array | None  # the height at which a wall stops each centre, or None for 0
    tethered: tuple[int, ...] = eqx.field(static=True)
    exempt: tuple[int, ...] = eqx.field(static=True)  # the fixed spheres, which may lie anywhere
    is_flat: bool = eqx.field(static=True)

    @abc.abstractmethod
    def heights(self, x: Array) -> list[Array]:
        """The heights of these points over each wall."""

    @abc.abstractmethod
    def fixed_axes(self, dimension: int) -> list[Sequence[int]]:
        """For each wall, the axes along which its height varies."""

    def __call__(self, x: Array) -> Array:
        gaps = [h if self.standoff is None else h - self.standoff for h in self.heights(x)]
        if self.exempt:  # their functions are 1, and keep a gradient so that they stay regular
            is_exempt = np.isin(np.arange(len(x)), self.exempt)
            gaps = [jnp.where(is_exempt, each - lax.stop_gradient(each) + 1, each) for each in gaps]
        return jnp.concatenate(gaps)

    def applies(self, is_present: Array) -> Array:
        """Marks the functions whose sphere is present."""
        return jnp.tile(is_present, len(self.fixed_axes(1)))


class _Heights(Surfaces):
    level: Callable[[Array], Array] | None

    def heights(self, x: Array) -> list[Array]:
        if self.level is None:
            return [x[:, -1]]
        # Dividing by the slope makes it a distance, which is what κ refers to.
        with jax.default_matmul_precision("highest"):
            levels, slopes = jax.vmap(jax.value_and_grad(self.level))(x)
        return [levels / jnp.sqrt(jnp.sum(slopes**2, axis=1))]

    def fixed_axes(self, dimension: int) -> list[Sequence[int]]:
        return [[dimension - 1] if self.level is None else range(dimension)]


class Wall(Block):
    """A hard or sticky wall.

    Args:
        kappa: One stickiness, or one for each sphere. With None the wall is only hard.
        level: A function of one point, positive on the spheres' side. By default it is
            the last coordinate. Unless `centres` is set, it must be a signed distance.
        centres: Whether the wall stops the spheres' centres, not their surfaces.
        tethered: Spheres that never leave the wall.
        name: Names the functions "{name} {sphere}".

    Example:
        `build(Spheres(10), Bonds(), Wall(2.0, tethered=[0]))`
    """

    def __init__(
        self,
        kappa: ArrayLike | None = None,
        *,
        level: Callable[[Array], Array] | None = None,
        centres: bool = False,
        tethered: Iterable[int] = (),
        name: str = "wall",
    ):
        self._kappa, self._level, self._centres = kappa, level, centres
        self._tethered, self._name = list(tethered), name

    def term(self, scene: Scene) -> Term:
        spheres = scene.spheres
        spheres.check_indices("tethered", self._tethered)
        tethered = tuple(each for each in self._tethered if not scene.bodies.is_fixed[each])
        is_tethered = np.isin(np.arange(spheres.count), tethered)
        loose, weight = "inequality", None
        if self._kappa is not None:
            kappa = as_numbers("kappa", self._kappa, (spheres.count,), allow_zero=True)
            loose, weight = "one-sided", Stickiness(jnp.where(is_tethered, 1, kappa))
        level, point = self._level, np.zeros(spheres.dimension, spheres.radii.dtype)
        if level is None and scene.is_periodic[-1]:
            level = operator.itemgetter(-1)
        if level is not None:
            trace_user_function("level", level, point)
            level = on_torus(scene, level, point)
        is_flat = level is None or is_linear(lambda p: jnp.ravel(level(p)), point)
        standoff = None if self._centres else spheres.radii
        surface = _Heights(standoff, tethered, scene.bodies.fixed, is_flat, level)
        return Term(
            "walls",
            tuple(f"{self._name} {i}" for i in range(spheres.count)),
            [("equality" if tied else loose, 1) for tied in is_tethered],
            surface,
            weight,
            fixed_axes=surface.fixed_axes(spheres.dimension)[0],
        )


class _Sides(Surfaces):
    lengths: Array
    axes: tuple[int, ...] = eqx.field(static=True)
    # The sides that coincide with a `Wall`. They are moved outwards, but keep their functions.
    covered: tuple[int, ...] = eqx.field(static=True, default=())

    def heights(self, x: Array) -> list[Array]:
        sides = [side for a in self.axes for side in (x[:, a], self.lengths[a] - x[:, a])]
        return [h + self.lengths.min() if n in self.covered else h for n, h in enumerate(sides)]

    def fixed_axes(self, dimension: int) -> list[Sequence[int]]:
        return [[axis] for axis in self.axes for _ in ("low", "high")]


class Box(Block):
    """A box with one corner at the origin.

    Args:
        length: One for all axes, or one for each.
        periodic: For all axes, or for each. Spheres meet their nearest images, so a
            period must exceed twice the largest contact distance.
        kappa: The stickiness of the closed sides. With None they are only hard.
        centres: Whether the sides stop the spheres' centres, not their surfaces.

    Example:
        `Box([8.0, 8.0, 20.0], periodic=[True, True, False])`
    """

    def __init__(
        self,
        length: ArrayLike,
        *,
        periodic: ArrayLike = False,
        kappa: ArrayLike | None = None,
        centres: bool = False,
    ):
        self._length, self._periodic = length, periodic
        self._kappa, self._centres = kappa, centres

    def lengths(self, spheres: Spheres) -> Array:
        return as_numbers("length", self._length, (spheres.dimension,), allow_zero=False)

    def is_periodic(self, spheres: Spheres) -> np.ndarray:
        if np.shape(self._periodic) not in ((), (spheres.dimension,)):
            raise ValueError(
                f"periodic is {self._periodic!r}. Pass one flag, or one for each axis."
            )
        return np.broadcast_to(np.asarray(self._periodic, bool), spheres.dimension)

    def periods(self, spheres: Spheres) -> Array | None:
        """0 along an axis that is not periodic, or None if none is."""
        is_periodic, lengths = self.is_periodic(spheres), self.lengths(spheres)
        xp = jnp if is_traced(lengths) else np
        return as_array(xp.where(is_periodic, lengths, 0)) if is_periodic.any() else None

    def term(self, scene: Scene) -> Term:
        spheres = scene.spheres
        axes = tuple(np.flatnonzero(~self.is_periodic(spheres)).tolist())
        if not axes:
            return Term()
        names = [
            f"box {side} {axis} sphere {i}"
            for axis in axes
            for side in ("low", "high")
            for i in range(spheres.count)
        ]
        kind, weight = "inequality", None
        if self._kappa is not None:
            kappa = as_numbers("kappa", self._kappa, (spheres.count,), allow_zero=True)
            kind, weight = "one-sided", Stickiness(jnp.tile(kappa, 2 * len(axes)))
        standoff = None if self._centres else spheres.radii
        sides = _Sides(standoff, (), scene.bodies.fixed, True, self.lengths(spheres), axes)
        return Term("walls", tuple(names), [(kind, len(names))], sides, weight, fixed_axes=axes)


def without_doubled_sides(terms: Sequence[Term], spheres: Spheres) -> list[Term]:
    """The terms, with a side of the box moved outwards if a sticky or tethering wall lies on it.

    A sphere on that wall would otherwise touch the side too, which no state allows.
    """
    terms, walls = list(terms), {n: t for n, t in enumerate(terms) if t.role == "walls"}
    holds = {n: bool(t.log_weight or t.values.tethered) for n, t in walls.items()}  # type: ignore[union-attr]
    if len(walls) < 2 or not any(holds.values()):
        return terms
    points = np.random.default_rng(0).uniform(1, 2, (4, spheres.dimension))
    surfaces: dict[int, Surfaces] = {n: term.values for n, term in walls.items()}  # type: ignore[misc]
    with jax.ensure_compile_time_eval():
        known = [
            (n, side, np.asarray(heights))
            for n, surface in surfaces.items()
            for side, heights in enumerate(surface.heights(as_array(points)))
            if surface.is_flat and not is_traced(heights)
        ]
    for one, other in itertools.permutations(known, 2):
        (n, side, ours), (m, _, theirs) = one, other
        is_alike = (surfaces[n].standoff is None) == (surfaces[m].standoff is None)
        if not (holds[m] and is_alike and np.allclose(ours, theirs)):
            continue
        if holds[n] or not isinstance(sides := terms[n].values, _Sides):
            raise ValueError(
                f"The walls of {walls[n].names[side * spheres.count]!r} and "
                f"{walls[m].names[other[1] * spheres.count]!r} lie in the same place. Give one "
                "Wall both the stickiness and the tethered spheres, and leave a Box beside it hard."
            )
        terms[n] = replace(terms[n], values=replace(sides, covered=(*sides.covered, side)))
    return terms
