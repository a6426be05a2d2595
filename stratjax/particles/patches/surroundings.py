"""What a sphere would feel at some place, from the spheres that are standing still.

Bonds are read from the positions. In the sticky limit a pair is bonded if it touches within
`margin`, and no move leaves a pair near that threshold. In a well the label is drawn afresh.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from stratjax.model.bits import WORD, as_words, set_bits
from stratjax.particles.contacts import Contacts
from stratjax.particles.patches.table import PatchTable
from stratjax.particles.patches.vectors import Pose, Rotation, Vector


class Near(NamedTuple):
    """Some pairs, as one sphere sees them before its own orientation is known."""

    others: Array  # -1 in an empty slot
    towards: Vector
    distances: Array
    their_patches: Array
    log_bonded: Array  # without the factor of the patches
    log_loose: Array


class Felt(NamedTuple):
    """The same pairs, once it is known."""

    own_patches: Array
    log_bonded: Array
    log_loose: Array

    @property
    def is_held(self) -> Array:
        """Whether a pair is more likely bonded than not."""
        return self.log_bonded > self.log_loose

    def draw_bonds(self, uniforms: Array) -> Array:
        return jnp.log(uniforms) + self.log_loose < jnp.log1p(-uniforms) + self.log_bonded


@dataclass(frozen=True)
class Surroundings:
    contacts: Contacts
    patches: PatchTable
    box: Float[Array, " axes"]
    point: Float[Array, "spheres axes+4"]
    is_still: Bool[Array, " spheres"]
    capacity: int

    @property
    def dimension(self) -> int:
        return len(self.box)

    @property
    def margin(self) -> Array:
        """Twice the error that a start's bonds may have."""
        return 16 * float(jnp.finfo(self.box.dtype).eps) * self.box.max()

    @property
    def radii(self) -> Array:
        assert self.contacts.pairs is not None
        return jnp.asarray(self.contacts.pairs.radii, self.box.dtype)

    @property
    def reach(self) -> Array:
        """The gap beyond which a pair feels nothing."""
        well = self.contacts.well
        return 2 * self.margin if well is None else well.reach.astype(self.box.dtype)

    @property
    def bond_gaps(self) -> tuple[Array, Array]:
        """The mean and the spread of the Gaussian from which a new bond's gap is drawn."""
        well, zero = self.contacts.well, jnp.zeros((), self.box.dtype)
        if well is None:
            return zero, zero
        return well.centre.astype(zero.dtype), well.width.astype(zero.dtype)

    def pose(self, spheres: Array) -> Pose:
        return Pose.of(self.point[spheres])

    def contact(self, one: Array, other: Array) -> Array:
        return self.radii[one] + self.radii[other]

    def apart(self, start: Vector, end: Vector) -> Vector:
        return (end - start).nearest_image(self.contacts.periods)

    def neighbours(
        self, sphere: Array, place: Vector, within: Array | float
    ) -> tuple[Int[Array, " capacity"], Bool[Array, ""]]:
        """Those that `sphere` could feel from `within` that of a place, and if those are all."""
        padding = (0, -len(self.point) % WORD)
        centres = Vector(*(jnp.pad(a, padding) for a in Pose.of(self.point).centre.parts))
        radius = self.radii[sphere] + self.radii.max() + self.reach + within + self.margin
        apart = self.apart(place, centres)
        is_near = (apart.dot(apart) < radius**2) & jnp.pad(self.is_still, padding)
        word, bit, sizes = set_bits(as_words(is_near.reshape(1, -1, WORD)), self.capacity)
        is_used = np.arange(self.capacity, dtype=np.int32) < sizes[0]
        return jnp.where(is_used, (word * WORD + bit)[0], -1), sizes[0] <= self.capacity

    def near(self, sphere: Array, centre: Vector, others: Array, *, is_new: bool) -> Near:
        """A place that `is_new` must keep clear of every threshold that rounding could cross."""
        assert self.contacts.pairs is not None
        interaction, theirs = self.contacts.pairs.interaction, self.pose(others)
        apart = self.apart(centre, theirs.centre)
        distances = apart.norm()
        towards, gaps = apart * (1 / distances), distances - self.contact(sphere, others)
        patches = self.patches.facing(
            others, theirs.turn.undo(towards * -1), is_lenient=self._is_lenient(is_new)
        )
        kappa = interaction.stickiness(sphere, others).astype(gaps.dtype)
        bonded, loose = (each.astype(gaps.dtype) for each in interaction.log_weights(gaps, kappa))
        if interaction.well is None:
            touching, clear = (0.5, 1.5) if is_new else (1, -1)
            bonded = jnp.where(jnp.abs(gaps) < touching * self.margin, bonded, -jnp.inf)
            loose = jnp.where(gaps > clear * self.margin, loose, -jnp.inf)
        is_felt = (others >= 0) & ~(gaps >= self.reach)
        bonded, loose = jnp.where(is_felt, bonded, -jnp.inf), jnp.where(is_felt, loose, 0)
        return Near(others, towards, distances, patches, bonded, loose)

    def felt(self, sphere: Array, turn: Rotation, near: Near, *, is_new: bool) -> Felt:
        own = self.patches.facing(
            sphere, turn.undo(near.towards), is_lenient=self._is_lenient(is_new)
        )
        factors = self.patches.factor(sphere, own, near.others, near.their_patches)
        bonded, loose = near.log_bonded + jnp.log(factors), near.log_loose
        if self.contacts.well is None:
            loose = jnp.where(bonded > -jnp.inf, -jnp.inf, loose)
        return Felt(own, bonded, loose)

    def _is_lenient(self, is_new: bool) -> bool:
        return not is_new and self.contacts.well is None
