"""What a sphere would feel at some place, from the spheres that are standing still.

Bonds are read from the positions. In the sticky limit a pair is bonded if it touches within
`margin`, and no move leaves a pair near that threshold. In a well the label is drawn afresh.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stratjax.geometry.projection import largest
from stratjax.particles.interaction import is_drawn_bonded
from stratjax.particles.neighbours import Search
from stratjax.particles.patches.table import PatchTable
from stratjax.particles.patches.vectors import Pose, Rotation, Vector
from stratjax.particles.terms import Terms


class Near(NamedTuple):
    """Some pairs, as one sphere sees them before its own orientation is known."""

    others: Array  # -1 in an empty slot
    towards: Vector
    distances: Array
    their_patches: Array
    log_bonded: Array  # without the factor of the patches
    log_loose: Array


class PairWeights(NamedTuple):
    """The weights of the pairs of a `Near`, once the sphere's own orientation is known."""

    own_patches: Array
    log_bonded: Array
    log_loose: Array

    @property
    def is_held(self) -> Array:
        """Whether a pair is more likely bonded than not."""
        return self.log_bonded > self.log_loose

    def draw_bonds(self, uniforms: Array) -> Array:
        return is_drawn_bonded(uniforms, self.log_bonded, self.log_loose)


@dataclass(frozen=True)
class Surroundings:
    terms: Terms
    patches: PatchTable
    point: Float[Array, "spheres axes+4"]
    margin: Array  # twice the error that a start's bonds may have
    capacity: int
    is_still: Bool[Array, " spheres"] | None = None
    search: Search | None = None  # among those that are still

    @classmethod
    def of(cls, terms: Terms, x: Array, capacity: int = 0) -> "Surroundings":
        assert terms.patches is not None and terms.orientations is not None
        size = 2 * (largest(x) + terms.diameter) if terms.box is None else terms.box.max()
        margin = 16 * float(jnp.finfo(x.dtype).eps) * size.astype(x.dtype)
        point = jnp.hstack([x, terms.orientations])
        return cls(terms, terms.patches.astype(x.dtype), point, margin, capacity)

    def without(self, moving: Array) -> "Surroundings":
        """The surroundings of a batch, in which only the other spheres are found."""
        is_still = jnp.ones(len(self.point), bool).at[moving].set(False)
        is_still = is_still if self.terms.is_present is None else is_still & self.terms.is_present
        contact = 2 * self.radii.max()
        chord = self.terms.interaction.bond_reach(contact, self.margin) * jnp.sqrt(
            2 - 2 * self.patches.cosines.min()
        )
        reach = 1.01 * (self.reach(contact) + chord + self.margin)
        search = Search(
            self.terms.periods, self.point[:, :-4], reach, is_still, self.terms.has_fixed_loops
        )
        return replace(self, is_still=is_still, search=search)

    @property
    def dimension(self) -> int:
        return self.point.shape[1] - 4

    @property
    def dtype(self) -> np.dtype:
        return self.point.dtype

    @property
    def radii(self) -> Array:
        assert self.terms.pairs is not None
        return jnp.asarray(self.terms.pairs.radii, self.dtype)

    def reach(self, contact: Array) -> Array:
        """The distance beyond which a pair feels nothing."""
        return self.terms.interaction.reach(contact, 2 * self.margin)

    @property
    def bond_gaps(self) -> tuple[Array, Array]:
        """The mean and the spread of the Gaussian from which a new bond's gap is drawn."""
        well, zero = self.terms.well, jnp.zeros((), self.dtype)
        if well is None:
            return zero, zero
        return well.centre.astype(zero.dtype), well.width.astype(zero.dtype)

    def pose(self, spheres: Array) -> Pose:
        return Pose.of(self.point[spheres])

    def contact(self, one: Array, other: Array) -> Array:
        return self.radii[one] + self.radii[other]

    def apart(self, start: Vector, end: Vector) -> Vector:
        return (end - start).nearest_image(self.terms.periods)

    def neighbours(
        self, sphere: Array, place: Vector, within: Array | float
    ) -> tuple[Int[Array, " capacity"], Bool[Array, ""]]:
        """The spheres that `sphere` could feel from `within` a place, and whether those are all."""
        assert self.search is not None
        radius = self.reach(self.radii[sphere] + self.radii.max()) + within + self.margin
        at = jnp.stack(place.parts[: self.dimension])[None]
        (others,), (is_whole,) = self.search.around(at, radius, self.capacity, sphere[None])
        for partner in jnp.asarray(self.terms.tie_table[1])[sphere]:
            others = jnp.where(others == partner, -1, others)
        if self.terms.is_present is not None:
            others = jnp.where(self.terms.is_present[sphere], others, -1)
        return others, is_whole

    def near(self, sphere: Array, centre: Vector, others: Array, *, is_new: bool) -> Near:
        """The pairs with `others`. A place that `is_new` must clear each threshold by a margin."""
        assert self.terms.pairs is not None
        interaction, theirs = self.terms.pairs.interaction, self.pose(others)
        apart = self.apart(centre, theirs.centre)
        distances = apart.norm()
        pair = self.terms.pairs.couple(sphere, others, self.dtype)
        towards, gaps = apart * (1 / distances), distances - pair.contact
        patches = self.patches.facing(
            others, theirs.turn.undo(towards * -1), is_lenient=self._is_lenient(is_new)
        )
        tails = interaction.log_tails(pair, distances**2)
        bonded, loose = (
            part.astype(gaps.dtype) + tails for part in interaction.log_parts(pair, gaps)
        )
        if interaction.well is None:
            touching, clear = (0.5, 1.5) if is_new else (1, -1)
            bonded = jnp.where(jnp.abs(gaps) < touching * self.margin, bonded, -jnp.inf)
            loose = jnp.where(gaps > clear * self.margin, loose, -jnp.inf)
        is_in_range = (others >= 0) & ~(distances >= self.reach(pair.contact))
        bonded, loose = jnp.where(is_in_range, bonded, -jnp.inf), jnp.where(is_in_range, loose, 0)
        return Near(others, towards, distances, patches, bonded, loose)

    def pair_weights(
        self, sphere: Array, turn: Rotation, near: Near, *, is_new: bool
    ) -> PairWeights:
        own = self.patches.facing(
            sphere, turn.undo(near.towards), is_lenient=self._is_lenient(is_new)
        )
        factors = self.patches.factor(sphere, own, near.others, near.their_patches)
        bonded, loose = near.log_bonded + jnp.log(factors), near.log_loose
        if self.terms.well is None:
            loose = jnp.where(bonded > -jnp.inf, -jnp.inf, loose)
        return PairWeights(own, bonded, loose)

    def _is_lenient(self, is_new: bool) -> bool:
        return not is_new and self.terms.well is None
