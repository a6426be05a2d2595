"""Jumps that put a site of a body or molecule straight onto a partner, or take it off again.

The mover keeps up to two bonds, and may release one more. With none kept it can go anywhere in the
box, and otherwise it can turn about an axis through those that it keeps. On that set the target is
uniform, plus a known weight wherever a site touches a partner. So a new bond is drawn by its
weight, however small the site, and a Metropolis test allows for every other term. For a shift,
this is the aggregation-volume-bias move of Chen and Siepmann (2000).

A bond of finite range has the gap of the one that is released, or else one that is drawn from a
Gaussian, whose density then divides its weight.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from stratjax.geometry.projection import tolerance
from stratjax.kernels.proposal import as_normals
from stratjax.kernels.storage import register
from stratjax.model.label_lists import NONE
from stratjax.particles.moves import all_pairs
from stratjax.particles.moves.outcomes import kind_of_move, metropolis
from stratjax.particles.moves.serial import Chance, Contacts, Mover, SerialKernel, joined_spheres
from stratjax.particles.patches.vectors import Rotation, Vector, entry, select
from stratjax.particles.periodic import nearest_image, squared
from stratjax.particles.terms import Terms

# A move costs the mover's spheres times all spheres, and a larger molecule seldom fits anywhere.
_MOST_MEMBERS = 64
_GRAZING = 1e-3
_UNIT_SPHERES = np.array([2, 2 * np.pi, 4 * np.pi])  # their measures, in 1 to 3 dimensions


class _Options(NamedTuple):
    """The measure of the places that a move can reach: unbonded, and per unit κ of each bond."""

    free: Array
    bonded: Float[Array, "members spheres"]


class _Shift(NamedTuple):
    """A shift of the mover, along the axes that no wall holds."""

    apart: Vector  # from each member to each sphere
    is_free: Vector  # 1 or 0
    box: Vector | None
    corner: Vector  # from the first member to the box's origin

    def options(self, lengths: Array) -> _Options:
        count = sum(each.astype(jnp.int32) for each in self.is_free.parts)
        # A bond's places form a sphere, which the free axes cut in one of radius r. For 1, 2 or 3
        # free axes, its delta measure goes as length / r, length or length · r.
        factors = jnp.where(
            count == np.arange(1, 4, dtype=np.int32), _UNIT_SPHERES.astype(lengths.dtype), 0
        )
        line, plane, space = lax.optimization_barrier(list(factors))
        squares = self._squares(lengths, self.apart)
        measure = lengths * ((line + space * squares) * lax.rsqrt(squares) + plane)
        volume = jnp.zeros((), lengths.dtype)
        if self.box is not None:
            sides = jax.tree.map(
                lambda free, side: jnp.where(free > 0, side, 1), self.is_free, self.box
            )
            volume = jnp.where(count > 0, sides.x * sides.y * sides.z, 0)
        return _Options(volume, jnp.where(squares > 0, measure, 0))

    def _squares(self, lengths: Array, apart: Vector) -> Array:
        across = apart - self._along(apart)
        return lengths**2 - across.dot(across)

    def _along(self, vector: Vector) -> Vector:
        return jax.tree.map(jnp.multiply, self.is_free, vector)

    def step(
        self, pair: tuple[Array, Array], length: Array, bonds: Array, noise: Array, normal: Vector
    ) -> Vector:
        apart = jax.tree.map(lambda each: each[pair], self.apart)
        onto = apart + self._along(normal).unit() * jnp.sqrt(self._squares(length, apart))
        if self.box is not None:
            anywhere = self.corner + jax.tree.map(jnp.multiply, self.box, Vector.of(noise))
            onto = select(bonds, onto, anywhere)
        return self._along(onto)


class _Turn(NamedTuple):
    """A turn of the mover, about an axis through the origin of `own` and `others`."""

    axis: Vector
    own: Vector
    others: Vector

    def options(self, lengths: Array) -> _Options:
        # Without the barrier, XLA works these out again for every pair.
        own, others = lax.optimization_barrier((self._polar(self.own), self._polar(self.others)))
        beyond, within = _extremes([a[:, None] for a in own], [a[None] for a in others], lengths)
        # A partner that the turn only grazes would make a singular state, as between two rods that
        # lie side by side. Rounding alone would then give that bond a huge weight.
        least = _GRAZING * lengths**2
        is_met = (beyond > least) & (within > least)
        # Two angles give the contact, and at each the distance has this slope.
        slopes = jnp.sqrt(beyond * within) / (2 * lengths)
        return _Options(jnp.full((), 2 * np.pi, lengths.dtype), jnp.where(is_met, 2 / slopes, 0))

    def _polar(self, points: Vector) -> tuple[Array, Array]:
        """The distance from the axis, and the height along it."""
        return points.across(self.axis).norm(), points.dot(self.axis)

    def step(
        self, pair: tuple[Array, Array], length: Array, bonds: Array, uniform: Array
    ) -> Vector:
        own, other = entry(self.own, pair[0]), entry(self.others, pair[1])
        beyond, within = _extremes(self._polar(own), self._polar(other), length)
        own, other = own.across(self.axis), other.across(self.axis)
        nearest = jnp.arctan2(self.axis.cross(own).dot(other), own.dot(other))
        aside = 2 * jnp.arctan2(jnp.sqrt(beyond), jnp.sqrt(within))
        onto = nearest + jnp.where(uniform < 0.5, aside, -aside)
        angle = jnp.where(bonds, onto, 2 * np.pi * uniform)
        return Rotation.about(self.axis, angle).apply(self.own) - self.own


def _extremes(own: Sequence[Array], other: Sequence[Array], length: Array) -> tuple[Array, Array]:
    """How far length² is above the least squared distance of a turn, and below the largest."""
    rest = length**2 - (own[1] - other[1]) ** 2
    return rest - (own[0] - other[0]) ** 2, (own[0] + other[0]) ** 2 - rest


@register("Docking")
class Docking(SerialKernel):
    """Jumps of whole bodies and molecules, each of which may break one bond and make one."""

    num_uniforms: ClassVar[int] = 14
    called: ClassVar[str] = "Docking"

    @staticmethod
    def movers(terms: Terms) -> Int[np.ndarray, "movers members"]:
        links = np.concatenate([terms.ties.spheres, terms.bodies.links])
        return joined_spheres(terms, links, _MOST_MEMBERS)

    def move_one(
        self, chance: Chance, terms: Terms, x: Array, contacts: Contacts, mover: Mover, size: Array
    ) -> tuple[Array, Contacts, Array, Array]:
        noise, start = chance.uniforms, x[mover.spheres]
        normals = as_normals(noise[:4])
        for_release, for_class, for_pair, for_turn, for_verdict = noise[4:9]

        # Choose evenly among releasing each of the mover's bonds and releasing none.
        found, count = _first_three(mover.is_bond.ravel()), mover.is_bond.sum(dtype=jnp.int32)
        pick = jnp.floor(for_release * (count + 1).astype(x.dtype)).astype(jnp.int32)
        releases, released = pick < count, _split(found[jnp.minimum(pick, 2)], x)
        num_kept = count - releases.astype(jnp.int32)
        kept = _split(jnp.where(pick <= np.arange(2, dtype=np.int32), found[1:], found[:2]), x)
        is_kept = mover.is_bond & ~(releases & _marks(mover, released))
        contacts = contacts.switched(mover.spheres[released[0]], released[1], -_one_if(releases))

        columns = lax.optimization_barrier(x.T)  # so that each axis is read as one vector
        apart = _vector(all_pairs.arms_to_everyone(terms, columns, start))
        held = (mover.on_walls.any(axis=1)[:, None] & terms.walls.axes).any(axis=0)
        held = jnp.pad(held, (0, 3 - len(held)), constant_values=True)
        # Spheres that a user's function tethers may lie outside the box, where no jump lands.
        box = (
            _vector(terms.box.astype(x.dtype))
            if terms.box is not None and terms.wraps_each
            else None
        )
        shift = _Shift(
            apart,
            lax.optimization_barrier(Vector.of((~held).astype(x.dtype))),
            box,
            _vector(-start[0]),
        )
        turn = _turn_about(terms, x, mover, apart, kept, num_kept, held, normals, noise[9:11])
        is_turn, num_held = num_kept > 0, held.sum(dtype=jnp.int32)
        can_move = (num_kept == 0) | ((num_kept + num_held <= 2) & (num_held <= 1))
        if len(terms.ties.spheres) and terms.periods is not None:
            # A longer molecule might be put together from the wrong images, or feel its own.
            reach = jnp.maximum(terms.reach, terms.span)
            can_move &= (
                2 * jnp.linalg.norm(mover.arms, axis=1).max() + reach < terms.shortest_period
            )

        gap = entry(apart, released).norm() - mover.pair.contact[released]
        lengths, weights = _new_bonds(terms, mover, jnp.where(releases, gap, jnp.nan), normals[3])
        options = lax.optimization_barrier((turn.options(lengths), shift.options(lengths)))
        free, bonded = select(is_turn, *options)
        is_open = mover.is_other & ~is_kept & (lengths > 0) & (weights > 0)
        if terms.valence is not None:
            has_room = contacts.counts < terms.valence.limits
            is_open &= has_room[mover.spheres][:, None] & has_room[None]
        bonded = lax.optimization_barrier(jnp.where(is_open, bonded * weights, 0))
        # A turn uses the images nearest to its axis, which may not be the bonded ones.
        seen = (entry(turn.others, released[1]) - entry(turn.own, released[0])).norm()
        is_offered = (bonded[released] > 0) & (~is_turn | (seen < 1.01 * lengths[released]))
        can_move &= jnp.where(releases, is_offered, free > 0)

        # Bonding and staying free are proposed equally often, since cores may block most bonds.
        # Both outcomes are weighted by the chance that the reverse move keeps the same bonds.
        total, choices = bonded.sum(), (num_kept + 1).astype(x.dtype)
        bonds = (total > 0) & ((for_class < 0.5) | (free == 0))
        log_classes = jnp.log(jnp.stack([free / choices, total / (choices + 1)]))
        row = _draw(bonded.sum(axis=1), for_pair)
        new = row, _draw(bonded[row], noise[11])
        step = select(
            is_turn,
            turn.step(new, lengths[new], bonds, for_turn),
            shift.step(new, lengths[new], bonds, noise[11:], Vector.of(normals[:3])),
        )
        end = lax.optimization_barrier(start + jnp.stack(step.parts[: x.shape[1]], axis=1))
        margin, is_bond = tolerance(size, 0 * size), is_kept | (bonds & _marks(mover, new))
        before = _log_rest(terms, columns, mover, start, mover.is_bond, margin)
        after = _log_rest(terms, columns, mover, end, is_bond, margin)
        log_ratio = after - before + log_classes[_one_if(bonds)] - log_classes[_one_if(releases)]
        cause = metropolis((after > -jnp.inf) & (before > -jnp.inf), for_verdict, log_ratio)
        contacts = contacts.switched(mover.spheres[new[0]], new[1], _one_if(bonds))
        return end, contacts, kind_of_move(releases, bonds), jnp.where(can_move, cause, NONE)


def _turn_about(
    terms: Terms,
    x: Array,
    mover: Mover,
    apart: Vector,
    kept: tuple[Array, Array],
    num_kept: Array,
    is_held: Array,
    normals: Array,
    coins: Array,
) -> _Turn:
    """A turn whose axis passes through one end of each kept bond. A coin picks the end."""
    is_own = (coins < 0.5) & (mover.is_real.sum() > 1)
    arms, links = _vector(mover.arms.T), entry(apart, kept)
    points = entry(arms, kept[0]) + links * (~is_own).astype(x.dtype)
    pivot, line = entry(points, 0), entry(points, 1) - entry(points, 0)
    # Two bonds that share the picked sphere leave the direction free.
    is_shared = (is_own[0] == is_own[1]) & jnp.where(
        is_own[0], kept[0][0] == kept[0][1], kept[1][0] == kept[1][1]
    )
    axis = select((num_kept == 2) & ~is_shared, line, Vector.of(normals[:3]))
    axis = select(is_held.any(), Vector.of(is_held.astype(x.dtype)), axis).unit()
    origin = x[mover.spheres[0]] + jnp.stack(pivot.parts[: x.shape[1]])
    return _Turn(axis, arms - pivot, _vector(nearest_image(terms.periods, x - origin[None]).T))


def _new_bonds(terms: Terms, mover: Mover, gap: Array, normal: Array) -> tuple[Array, Array]:
    """The length and the weight that each pair would have. `gap` is NaN unless one is released."""
    if terms.well is None:
        return mover.pair.contact, mover.pair.kappa
    gap, weights = terms.interaction.as_contacts(mover.pair, gap, normal)
    return mover.pair.contact + gap, weights


def _log_rest(
    terms: Terms, columns: Array, mover: Mover, centres: Array, is_bond: Array, margin: Array
) -> Array:
    """The log of all of the mover's factors at these centres, but for the weights of its bonds."""
    squares = squared(all_pairs.arms_to_everyone(terms, columns, centres))
    loose = terms.interaction.log_loose(mover.pair, squares, margin)
    each = jnp.where(is_bond, terms.interaction.log_tails(mover.pair, squares), loose)
    alone = terms.log_alone(mover.spheres, centres, margin, mover.on_walls)
    total = all_pairs.total(each, mover.is_other) + jnp.where(mover.is_real, alone, 0).sum()
    return jnp.where(jnp.isfinite(centres).all(), total, -jnp.inf)


def _draw(weights: Array, uniform: Array) -> Array:
    """An index, in proportion to the weights. Rounding never picks one of no weight."""
    totals, numbers = jnp.cumsum(weights), np.arange(len(weights), dtype=np.int32)
    is_before = (weights > 0) & (totals - weights <= uniform * totals[-1])
    return jnp.where(is_before, numbers, 0).max()


def _first_three(marks: Array) -> Array:
    """The places of the first three marks, or else the last place."""
    places, found = np.arange(len(marks), dtype=np.int32), [jnp.int32(-1)]
    for _ in range(3):
        found.append(jnp.where(marks & (places > found[-1]), places, len(marks) - 1).min())
    return lax.optimization_barrier(jnp.stack(found[1:]))


def _split(entries: Array, x: Array) -> tuple[Array, Array]:
    return entries // len(x), entries % len(x)


def _marks(mover: Mover, pair: tuple[Array, Array]) -> Array:
    rows, columns = (np.arange(size, dtype=np.int32) for size in mover.is_bond.shape)
    return (rows == pair[0])[:, None] & (columns == pair[1])[None]


def _one_if(condition: Array) -> Array:
    return condition.astype(jnp.int32)


def _vector(components: Array | Sequence[Array]) -> Vector:
    """A `Vector` from a row for each of up to three axes."""
    return Vector(*components, *[jnp.zeros_like(components[0])] * (3 - len(components)))
