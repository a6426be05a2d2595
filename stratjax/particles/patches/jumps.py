"""A jump takes a sphere out, and puts it back anywhere with up to one bond for each axis.

The spheres that it bonds to are its *anchors*. The first is drawn from all free patches, and the
others from the patches near that one. The centre is drawn from what those bonds leave of the
first patch, and the sphere is turned to face them. This proposal does not depend on where the
sphere was, so each end has a weight of target over proposal, and the ratio of the two decides.
docs/patches.md gives the densities.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stratjax.particles.patches.surroundings import Near, Surroundings
from stratjax.particles.patches.table import NO_PATCH
from stratjax.particles.patches.vectors import Rotation, Vector, entry, select
from stratjax.particles.periodic import ball_volume

# A jump tries this many angles about its first bond. A prime matches no usual patch symmetry.
_SPINS = 7
_FREE = 64  # the weight in `PatchOdds` of a patch with no bond


class PatchOdds(NamedTuple):
    """The weights by which a jump picks a patch. They must not depend on the spheres that move."""

    weights: Int[Array, "spheres patches"]
    totals: Int[Array, " spheres*patches"]  # their running sum

    @classmethod
    def of(cls, world: Surroundings, taken: Int[Array, "spheres patches"]) -> "PatchOdds":
        cosines = world.patches.cosines[world.patches.types]
        # Equal spheres can share a patch only if its half-angle is above 30°.
        room = jnp.clip(1 - jnp.maximum(cosines, 0) ** 2 / 0.75, 1 / _FREE, 1)
        weights = jnp.where(taken > 0, (_FREE * room).astype(jnp.int32), _FREE)
        assert world.is_still is not None
        weights = jnp.where(world.is_still[:, None] & (cosines < NO_PATCH), weights, 0)
        return cls(weights, jnp.cumsum(weights.ravel(), dtype=jnp.int32))

    def pick(self, bits: Array) -> tuple[Array, Array]:
        """Draw a sphere and one of its patches, in proportion to the weights."""
        ticket = (bits % jnp.maximum(self.totals[-1], 1).astype(bits.dtype)).astype(jnp.int32)
        found = jnp.searchsorted(self.totals[:-1], ticket, "right", method="scan_unrolled")
        return jnp.divmod(found.astype(jnp.int32), self.weights.shape[1])


class Cap(NamedTuple):
    """The cap on which a sphere's centre lies if it has a bond of some length to one patch."""

    host: Array
    patch: Array
    length: Array
    origin: Vector
    axis: Vector
    cosine: Array

    @classmethod
    def of(cls, world: Surroundings, host: Array, patch: Array, length: Array) -> "Cap":
        pose, patches = world.pose(host), world.patches
        axis = pose.turn.apply(patches.direction(host, patch))
        return cls(host, patch, length, pose.centre, axis, patches.cosine(host, patch))

    @property
    def tip(self) -> Vector:
        return self.origin + self.axis * self.length

    @property
    def chord(self) -> Array:
        """The distance from the cap's tip, which is its middle, to its edge."""
        return self.length * jnp.sqrt(2 - 2 * self.cosine)

    def offset(self, world: Surroundings, others: Array) -> Vector:
        """The vectors from the host to those images of `others` that are nearest to the tip."""
        return world.apart(self.tip, world.pose(others).centre) + self.axis * self.length


class Anchors(NamedTuple):
    """The bonds of one end of a jump, in order. Entries from `size` on mean nothing."""

    size: Array
    spheres: Int[Array, " axes"]
    lengths: Float[Array, " axes"]

    @property
    def is_used(self) -> Array:
        return jnp.stack([n < self.size for n in range(self.spheres.shape[-1])], axis=-1)


def pick(weights: Float[Array, " slots"], uniform: Array) -> Array:
    """A slot, in proportion to its weight."""
    totals = jnp.matmul(weights, np.tri(len(weights), dtype=weights.dtype).T, precision="highest")
    return (totals[:-1] <= uniform * totals[-1]).sum(dtype=jnp.int32)


def partner_weights(
    world: Surroundings, patch_odds: PatchOdds, sphere: Array, cap: Cap, others: Array
) -> Array:
    """The weights of `others` as further anchors, large if they have a free patch near `cap`."""
    theirs, (gap, spread) = world.pose(others), world.bond_gaps
    tip = theirs.turn.undo(world.apart(theirs.centre, cap.tip))
    lengths, weights = world.contact(sphere, others) + gap, patch_odds.weights[others]
    total = jnp.zeros_like(lengths)
    for patch in range(world.patches.width):
        miss = tip - world.patches.direction(others, patch) * lengths
        chord = lengths * jnp.sqrt(jnp.maximum(2 - 2 * world.patches.cosine(others, patch), 0))
        closeness = 1 - miss.dot(miss) / (cap.chord + chord + 2 * spread) ** 2
        total += weights[:, patch].astype(total.dtype) * jnp.maximum(closeness, 0)
    total = jnp.where((others >= 0) & (others != cap.host), total, 0)
    # XLA would otherwise repeat all of the above for each use. It does not repeat a division.
    return total / (1 + total.sum())


def in_cap(axis: Vector, cosine: Array, uniform: Array, noise: Vector, dimension: int) -> Vector:
    """A unit vector, uniform among those within an angle of the axis."""
    along = 1 - uniform * (1 - cosine) if dimension == 3 else jnp.cos(uniform * jnp.arccos(cosine))
    return (axis * along + noise.across(axis).unit() * jnp.sqrt(1 - along**2)).unit()


def cap_area(cosine: Array, dimension: int) -> Array:
    """The area of a cap on the unit sphere, or the length of an arc on the unit circle."""
    return 2 * np.pi * (1 - cosine) if dimension == 3 else 2 * jnp.arccos(cosine)


def place(
    dimension: int, cap: Cap, anchors: Anchors, offsets: Vector, uniform: Array, noise: Vector
) -> tuple[Vector, Array]:
    """A centre with these bonds, and its density under the delta measure.

    `offsets` lead from the cap's host to each anchor.
    """
    first, second, *_ = anchors.lengths
    on_cap = in_cap(cap.axis, cap.cosine, uniform, noise, dimension) * first
    cap_density = 1 / (cap_area(cap.cosine, dimension) * first ** (dimension - 1))

    # Two bonds leave a circle, whose azimuth is measured from its point nearest to the tip.
    span, along = entry(offsets, 1).norm(), entry(offsets, 1).unit()
    height = (first**2 - second**2 + span**2) / (2 * span)
    radius, leaning = jnp.sqrt(first**2 - height**2), cap.axis.across(along)
    up = leaning.unit().across(along).unit()
    side = along.cross(up)
    # The circle lies in the cap where the azimuth's cosine is above this.
    least = (first * cap.cosine - height * cap.axis.dot(along)) / (radius * leaning.norm())
    half_arc = jnp.arccos(jnp.clip(least, -1, 1))

    # One bond for each axis leaves two mirror images, at a cosine and a sine of the azimuth.
    if dimension == 2:
        one, zero = jnp.ones_like(least), jnp.zeros_like(least)
        ends, determinant = [(one, zero), (-one, zero)], radius * span / (first * second)
    else:
        third, last = anchors.lengths[2], entry(offsets, 2)
        a, b = last.dot(up), last.dot(side)
        breadth = jnp.sqrt(a**2 + b**2)
        level = (first**2 - third**2 + last.dot(last)) / 2 - height * last.dot(along)
        cos = level / (radius * breadth)
        a, b, sin = a / breadth, b / breadth, jnp.sqrt(1 - cos**2)
        ends = [(a * cos - b * sin, b * cos + a * sin), (a * cos + b * sin, b * cos - a * sin)]
        determinant = radius * sin * breadth * span / (first * second * third)
    fits = [end[0] >= least for end in ends]
    cos, sin = select(fits[0] & (~fits[1] | (uniform < 0.5)), *ends)
    density = determinant / (fits[0].astype(span.dtype) + fits[1].astype(span.dtype))
    if dimension == 3:
        azimuth, is_circle = (2 * uniform - 1) * half_arc, anchors.size == 2
        cos, sin = select(is_circle, (jnp.cos(azimuth), jnp.sin(azimuth)), (cos, sin))
        density = jnp.where(is_circle, span / (first * second * 2 * half_arc), density)
    on_circle = along * height + (up * cos + side * sin) * radius
    arm, density = select(anchors.size == 1, (on_cap, cap_density), (on_circle, density))
    return cap.origin + arm, density


def spins(
    world: Surroundings, sphere: Array, turn: Rotation, anchors: Anchors, bonds: Near
) -> tuple[Float[Array, " spins"], Array]:
    """The factors of orientations evenly spaced about the first bond, and the patch they share."""
    angles, towards = spin_angles(world), turn.undo(bonds.towards)
    first, patches = entry(towards, 0), world.patches

    def factors_at(angle: Array) -> tuple[Array, Array]:
        own = patches.facing(sphere, Rotation.about(first, angle).undo(towards), is_lenient=False)
        factors = patches.factor(sphere, own, bonds.others, bonds.their_patches)
        return jnp.where(anchors.is_used, factors, 1), own

    factors, own = jax.vmap(factors_at, out_axes=1)(angles)
    return factors.prod(axis=0), own[0, 0]


def spin_angles(world: Surroundings) -> Array:
    count = _SPINS if world.dimension == 3 else 1
    return jnp.asarray(2 * np.pi * np.arange(count) / count, world.dtype)


class End(NamedTuple):
    """All that the weight of one end of a jump depends on."""

    cap: Cap
    anchors: Anchors
    near: Near
    partners: Int[Array, " capacity"]  # the spheres near the cap
    partner_weights: Float[Array, " capacity"]
    place_density: Array
    spin_factors: Float[Array, " spins"]
    own_patch: Array


def log_weight(world: Surroundings, patch_odds: PatchOdds, sphere: Array, end: End) -> Array:
    """The log of target over proposal, with the target shared evenly among the anchors' orders."""
    (size, spheres, lengths), is_used, near = end.anchors, end.anchors.is_used, end.near
    dimension, dtype, (gap, spread) = world.dimension, world.dtype, world.bond_gaps
    is_partner, weights = end.partners[None] == spheres[:, None], end.partner_weights[None]
    own = jnp.where(is_partner, weights, 0).sum(axis=1)
    chances = [
        patch_odds.weights[end.cap.host, end.cap.patch].astype(dtype)
        / patch_odds.totals[-1].astype(dtype),
        2 * own[1] / weights.sum(),
        3 * own[-1] / jnp.where(is_partner[1], 0, weights[0]).sum(),
    ]
    log_chances = jnp.log(jnp.stack(chances[:dimension]))
    if world.terms.well is not None:
        z = (lengths - world.contact(sphere, spheres) - gap) / spread
        log_chances -= z**2 / 2 + jnp.log(math.sqrt(2 * math.pi) * spread)
    covered = cap_area(world.patches.cosine(sphere, end.own_patch), dimension)
    covered *= world.patches.count(sphere).astype(dtype) / (dimension * ball_volume(dimension))
    bonded = jnp.log(end.spin_factors.mean() * covered / end.place_density)
    bonded -= jnp.where(is_used, log_chances, 0).sum()
    is_bond = ((near.others[None] == spheres[:, None]) & is_used[:, None]).any(axis=0)
    total = jnp.where(is_bond, near.log_bonded, near.log_loose).sum()
    # With no box there is no place for a sphere that has no bond, and such a jump is NaN.
    box = world.terms.box
    total += jnp.where(
        size > 0, bonded, jnp.nan if box is None else jnp.log(box).sum().astype(dtype)
    )
    return jnp.where(is_bond.sum(dtype=jnp.int32) == size, total, jnp.nan)


def pick_each(weights: Float[Array, " slots"], uniforms: Array) -> Int[Array, " picks"]:
    """A slot for each uniform, with none twice. Those past the last weight mean nothing."""
    slots = []
    for uniform in uniforms:
        slots.append(pick(weights, uniform))
        weights = jnp.where(np.arange(len(weights), dtype=np.int32) == slots[-1], 0, weights)
    return jnp.stack(slots)
