"""The local terms of a built system, as a view of its model's own parameters.

The model's density, the local moves and the analyses all read these, and so cannot disagree.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stratjax.model.arguments import replaced
from stratjax.model.label_lists import NONE
from stratjax.model.pair_index import PairIndex
from stratjax.particles.bodies import Bodies
from stratjax.particles.energies import OneBodyEnergy, log_one_body
from stratjax.particles.held import Places, Shape, turned_with_bodies
from stratjax.particles.interaction import Coupling, Interaction, Well
from stratjax.particles.patches.table import Facing, PatchTable
from stratjax.particles.periodic import separation
from stratjax.particles.reservoir import Activities
from stratjax.particles.valence import ValenceFactor

Heights = Callable[[Float[Array, "points axes"]], Float[Array, "walls points"]]


class Pairs(NamedTuple):
    """One function for every two spheres that are not tied."""

    first: int  # the number of the first function
    numbering: PairIndex
    radii: Float[Array, " spheres"]  # a gap is the distance less two of these
    interaction: Interaction

    def couple(self, one: Array, other: Array, dtype: np.dtype | None = None) -> Coupling:
        numbers = self.radii[one] + self.radii[other], self.interaction.stickiness(one, other)
        return Coupling(one, other, *(jnp.asarray(each, dtype) for each in numbers))


class Ties(NamedTuple):
    """The bonds that never break."""

    spheres: Int[np.ndarray, "ties 2"]
    functions: Int[np.ndarray, " ties"]
    lengths: Float[Array, " ties"]


class Walls(NamedTuple):
    """All walls. Each has a function for each sphere: the centre's height, less its standoff."""

    heights: tuple[Heights, ...]
    standoffs: Float[Array, "walls spheres"]
    functions: Int[np.ndarray, "walls spheres"]
    kappa: Float[Array, "walls spheres"]  # 0 where a function cannot switch
    is_tethered: Bool[np.ndarray, "walls spheres"]
    axes: Bool[np.ndarray, "walls axes"]  # the axes along which each wall's height varies
    is_flat: Bool[np.ndarray, " walls"]
    can_hold: Bool[np.ndarray, " walls"]  # whether each is sticky or has tethered spheres
    is_present: Bool[Array, " spheres"] | None = None

    def gaps(self, x: Array) -> Float[Array, "walls spheres"]:
        gaps = wall_heights(self.heights, x) - self.standoffs.astype(x.dtype)
        return gaps if self.is_present is None else jnp.where(self.is_present[None], gaps, 1e9)

    def gaps_at(self, spheres: Array, places: Array) -> Float[Array, "walls places"]:
        """The gaps that these spheres would have at these places."""
        return wall_heights(self.heights, places) - self.standoffs[:, spheres].astype(places.dtype)


def wall_heights(heights: tuple[Heights, ...], points: Array) -> Array:
    found = [jnp.asarray(each(points), points.dtype) for each in heights]
    return jnp.concatenate([jnp.zeros((0, len(points)), points.dtype), *found])


@dataclass(frozen=True)
class Terms:
    """The factors of the density that each involve only a few spheres, and their functions."""

    box: Float[Array, " axes"] | None
    periods: Array | None  # 0 along an axis that is not periodic
    wraps_each: bool  # false if a user's function ties spheres across the side of the box
    pairs: Pairs | None  # None if spheres pass through each other
    ties: Ties
    walls: Walls
    stiffness: Float[Array, " joints"] | None
    fields: tuple[OneBodyEnergy, ...]
    patches: PatchTable | None
    find_kappa: Callable[[], Array]
    bodies: Bodies
    # the equalities of bodies and fixed spheres, and their numbers
    held: tuple[tuple[Shape | Places, range], ...]
    valence: ValenceFactor | None
    reservoir: Activities | None = None
    # Set on a GPU, where a loop of unknown length would wait for the host at every pass.
    has_fixed_loops: bool = False

    def among(self, is_present: Bool[Array, " spheres"] | None) -> "Terms":
        """The terms while only these spheres are present. None stands for all."""
        return replace(self, walls=self.walls._replace(is_present=is_present))

    @property
    def is_present(self) -> Bool[Array, " spheres"] | None:
        return self.walls.is_present

    def oriented(self, orientations: Array | None) -> "Terms":
        """The terms that the centres feel while the spheres have these orientations."""
        if self.patches is None or orientations is None:
            return self
        return self._with(facing=Facing.of(self.patches, orientations))

    def following(self, x: Array) -> "Terms":
        """The terms with the patches on bodies turned as those bodies are at these centres."""
        if (orientations := self.orientations) is None or not self.shapes:
            return self
        return self.oriented(turned_with_bodies(self.shapes, x, orientations))

    def without_patches(self) -> "Terms":
        return self if self.orientations is None else self._with(facing=None)

    def tilted(self, log_tilt: Array) -> "Terms":
        """The terms with the weight of every bond between a pair multiplied by exp(log_tilt)."""
        return self if self.pairs is None else self._with(log_tilt=log_tilt)

    def _with(self, **fields: object) -> "Terms":
        assert self.pairs is not None
        interaction = replaced(self.pairs.interaction, **fields)
        return replace(self, pairs=self.pairs._replace(interaction=interaction))

    @property
    def interaction(self) -> Interaction:
        assert self.pairs is not None
        return self.pairs.interaction

    @functools.cached_property
    def kappa(self) -> Float[Array, " functions"]:
        """The stickiness of each function, or 0 if it cannot switch. For small systems only."""
        return self.find_kappa()

    @property
    def num_spheres(self) -> int:
        return self.walls.functions.shape[1]

    @property
    def can_hold(self) -> bool:
        """Whether a tie or a wall can hold a sphere."""
        return bool(len(self.ties.spheres) or self.walls.can_hold.any())

    @property
    def is_untied(self) -> Bool[np.ndarray, " spheres"]:
        return ~np.isin(np.arange(self.num_spheres), self.ties.spheres)

    @property
    def shortest_period(self) -> Array:
        assert self.periods is not None
        return jnp.where(self.periods > 0, self.periods, jnp.inf).min()

    @property
    def orientations(self) -> Array | None:
        facing = self.pairs and self.interaction.facing
        return facing.orientations if facing else None

    @property
    def well(self) -> Well | None:
        return None if self.pairs is None else self.pairs.interaction.well

    @property
    def diameter(self) -> Array:
        """The usual distance between two spheres that touch."""
        if self.pairs is None:
            return self.ties.lengths.mean()
        return 2 * self.pairs.radii.mean() + (0 if self.well is None else self.well.centre)

    @property
    def pair_reach(self) -> Array:
        """The distance beyond which two spheres that are not tied do not interact."""
        assert self.pairs is not None
        return self.interaction.reach(2 * self.pairs.radii.max())

    @property
    def reach(self) -> Array:
        """The distance beyond which no function joins two spheres."""
        longest = self.ties.lengths.max(initial=0)
        return longest if self.pairs is None else jnp.maximum(longest, self.pair_reach)

    @property
    def shapes(self) -> list[Shape]:
        return [part for part, _ in self.held if isinstance(part, Shape)]

    @property
    def span(self) -> Array:
        """The longest tie, or distance from a body's first sphere to another."""
        each = (jnp.sqrt((shape.places**2).sum(axis=1).max()) for shape in self.shapes)
        return functools.reduce(jnp.maximum, each, self.ties.lengths.max(initial=0))

    @property
    def width(self) -> Array:
        """The largest diameter, or a quarter of `span` if that is more, as for a body of points."""
        if self.pairs is None:
            return self.span
        widest = 2 * self.pairs.radii.max() + (0 if self.well is None else self.well.centre)
        return jnp.maximum(widest, self.span / 4)

    @property
    def permanent(self) -> Int[np.ndarray, " functions"]:
        """The equalities of ties, bodies and fixed spheres, which every list holds."""
        held = [number for _, numbers in self.held for number in numbers]
        return np.append(self.ties.functions, held).astype(np.int32)

    @functools.cached_property
    def tie_table(self) -> tuple[Int[np.ndarray, "spheres most"], Int[np.ndarray, "spheres most"]]:
        """The ties of each sphere, and the spheres at their other ends, both padded with -1."""
        ends = self.ties.spheres.ravel()
        order = np.argsort(ends, kind="stable")
        ranks = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order])
        table = np.full((2, self.num_spheres, ranks.max(initial=-1) + 1), -1, np.int32)
        table[:, ends[order], ranks] = order // 2, ends[order ^ 1]
        return table[0], table[1]

    def log_alone(
        self, spheres: Array, places: Array, margin: Array, on_walls: Array | bool = False
    ) -> Array:
        """The log factor of each sphere by itself at its place.

        The result is -inf within `margin` of a wall, unless `on_walls` bonds the sphere to it.
        """
        is_inside = (on_walls | (self.walls.gaps_at(spheres, places) > margin)).all(axis=0)
        return jnp.where(is_inside, log_one_body(self.fields, places, spheres), -jnp.inf)

    def between(self, one: Array, other: Array) -> tuple[Array, Array, Array]:
        """The function of two different spheres, their bond's length, and whether it is a tie."""
        assert self.pairs is not None
        one, other = jnp.broadcast_arrays(one, other)
        function = self.pairs.first + self.pairs.numbering.number(one, other)
        distance, is_tied = (
            self.pairs.radii[one] + self.pairs.radii[other],
            jnp.zeros(one.shape, bool),
        )
        for ties, partners in zip(*(table.T for table in self.tie_table), strict=True):
            tie, is_this = jnp.asarray(ties)[one], jnp.asarray(partners)[one] == other
            function = jnp.where(is_this, jnp.asarray(self.ties.functions)[tie], function)
            distance, is_tied = (
                jnp.where(is_this, self.ties.lengths[tie], distance),
                is_tied | is_this,
            )
        return function, distance, is_tied

    def bonded_pairs(self, functions: Array) -> tuple[Int[Array, "entries 2"], Array]:
        """The spheres of each entry of a list of equalities, and whether it is an untied pair."""
        if self.pairs is None or not len(self.pairs.numbering):
            return jnp.zeros((len(functions), 2), jnp.int32), jnp.zeros(len(functions), bool)
        numbers = functions - self.pairs.first
        is_pair = (numbers >= 0) & (numbers < len(self.pairs.numbering))
        return self.pairs.numbering.members(jnp.where(is_pair, numbers, 0)), is_pair

    def bonds(self, functions: Array) -> tuple[Int[Array, "entries 2"], Array]:
        """The result of `bonded_pairs`, with the ties in front."""
        ties = jnp.asarray(self.ties.spheres), jnp.ones(len(self.ties.spheres), bool)
        if self.pairs is None:
            return ties
        pairs, is_pair = self.bonded_pairs(functions)
        return jnp.concatenate([ties[0], pairs]), jnp.concatenate([ties[1], is_pair])

    def on_walls(self, functions: Array) -> Bool[Array, "walls spheres"]:
        """Which spheres lie on which walls, from a list of equalities."""
        rows = [
            jnp.zeros(self.num_spheres, bool)
            .at[jnp.where(functions >= first, functions - first, NONE)]
            .set(True, mode="drop")
            for first in self.walls.functions[:, 0].tolist()
        ]
        return jnp.array(rows, bool).reshape(self.walls.functions.shape)

    def held_axes(self, functions: Array) -> Bool[Array, "spheres axes"]:
        """The axes along which each sphere cannot move, because it lies on a wall."""
        return (self.on_walls(functions)[..., None] & self.walls.axes[:, None]).any(axis=0)

    def apart(self, x: Array, pairs: Array | np.ndarray) -> Array:
        return separation(self.periods, x, pairs)


def log_bending(stiffness: Array, links: Array) -> Array:
    """The log Boltzmann factor of each joint of a chain, from links of shape (..., link, axis)."""
    directions = links * lax.rsqrt(jnp.sum(links**2, axis=-1, keepdims=True))
    return -stiffness * (1 - jnp.sum(directions[..., 1:, :] * directions[..., :-1, :], axis=-1))
