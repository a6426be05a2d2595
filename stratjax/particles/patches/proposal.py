"""One sphere's proposal, which is a jump or a small step, and its Metropolis-Hastings ratio."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stratjax.kernels.proposal import as_normals
from stratjax.particles.energies import log_one_body
from stratjax.particles.patches import jumps
from stratjax.particles.patches.jumps import Anchors, Cap, End, PatchOdds, pick
from stratjax.particles.patches.surroundings import Near, PairWeights, Surroundings
from stratjax.particles.patches.vectors import Pose, Rotation, Vector, entry, select, stack, take
from stratjax.particles.periodic import wrap

# The sizes of small steps are log-uniform between these, in diameters or in half-angles.
_SHORTEST_SHIFT, _LONGEST_SHIFT = 0.04, 0.6
_LEAST_TURN, _MOST_TURN = 0.3, 4.0


class Noise(NamedTuple):
    """The random numbers of one proposal. It is a jump or a step, so the two share them."""

    bits: Array
    uniforms: Float[Array, " 12"]
    normals: Float[Array, " 13"]
    labels: Float[Array, " capacity"] | None  # for wells

    @classmethod
    def draw(cls, key: Array, shape: tuple[int, ...], world: Surroundings) -> "Noise":
        dtype, has_wells = world.dtype, world.terms.well is not None
        words = jax.random.bits(key, (*shape, 26 + has_wells * world.capacity), jnp.uint32)
        # Use 23 bits plus a half, so that float32 rounds no uniform to 0 or 1.
        shift = 9 if dtype == jnp.float32 else 0
        uniforms = ((words[..., 1:] >> shift).astype(dtype) + 0.5) * 2.0 ** (shift - 32)
        normals = as_normals(uniforms[..., 12:25])
        labels = uniforms[..., 25:] if has_wells else None
        return cls(words[..., 0], uniforms[..., :12], normals, labels)


class Proposal(NamedTuple):
    pose: Pose
    near: Near
    pair_weights: PairWeights
    log_ratio: Array  # -inf or NaN if the move is impossible
    is_listed: Array  # whether all of its lists of neighbours were whole
    old_size: Array  # the number of bonds
    new_size: Array
    is_jump: Array


def propose(
    world: Surroundings,
    patch_odds: PatchOdds,
    jump_share: Array,
    size_odds: Float[Array, "old new"],
    sphere: Array,
    is_held: Array,
    old_near: Near,
    old_pair_weights: PairWeights,
    noise: Noise,
) -> Proposal:
    """Propose a jump or a small step. A sphere that `is_held` by a tie or a wall only turns."""
    dimension, uniforms, normals = world.dimension, noise.uniforms, noise.normals
    is_bond = (
        old_pair_weights.is_held
        if noise.labels is None
        else old_pair_weights.draw_bonds(noise.labels)
    )
    old_size = is_bond.sum(dtype=jnp.int32)
    old_bonds = take(
        old_near, jumps.pick_each(is_bond.astype(uniforms.dtype), uniforms[:dimension])
    )
    is_jump, size = (uniforms[3] < jump_share) & ~is_held, pick(size_odds[old_size], uniforms[4])
    stepped = _step(world, sphere, is_held, old_size, old_bonds, uniforms[5:8], normals)

    # From here on, a leading axis holds the new end of the jump and then the old one.
    gaps, (host, patch) = (
        world.bond_gaps[0] + world.bond_gaps[1] * normals[10:],
        patch_odds.pick(noise.bits),
    )
    first = entry(old_bonds, 0)
    ends = (
        (host, patch, world.contact(sphere, host) + gaps[0]),
        (first.others, first.their_patches, first.distances),
    )
    caps = jax.vmap(partial(Cap.of, world))(*stack(*ends))
    # Search once for neighbours: about the new cap if the jump bonds, or else the new place.
    box = 1 if world.terms.box is None else world.terms.box.astype(world.dtype)
    anywhere = Vector.of(box * uniforms[5 : 5 + dimension])
    unanchored, has_site = select(is_jump, anywhere, stepped.centre), is_jump & (size > 0)
    is_site = has_site | np.array([False, True])
    partners, are_listed = jax.vmap(partial(world.neighbours, sphere))(
        select(is_site, caps.tip, unanchored), jnp.where(is_site, caps.chord, 0)
    )
    weights = jax.vmap(partial(jumps.partner_weights, world, patch_odds, sphere))(caps, partners)
    spheres = jnp.append(
        host, partners[0][jumps.pick_each(weights[0], uniforms[5 : 4 + dimension])]
    )
    new = Anchors(size, spheres, world.contact(sphere, spheres) + gaps[:dimension])
    anchors = stack(new, Anchors(old_size, old_bonds.others, old_bonds.distances))
    offsets = jax.vmap(lambda cap, others: cap.offset(world, others))(caps, anchors.spheres)
    centres, densities = jax.vmap(partial(jumps.place, dimension), (0, 0, 0, None, None))(
        caps, anchors, offsets, uniforms[7], Vector.of(normals[:dimension])
    )
    centre, is_inside = _into_box(world, sphere, select(has_site, entry(centres, 0), unanchored))
    centre, is_inside = select(is_held, stepped.centre, centre), is_inside | is_held
    near = world.near(sphere, centre, partners[0], is_new=True)
    slots = jnp.argmax(partners[0][None] == spheres[:, None], axis=1)
    bonds = take(near, slots)

    towards = entry(bonds.towards, 0)
    trial = _facing(world, sphere, size, towards, uniforms[8:10], normals[3:10])
    factors, own = jax.vmap(partial(jumps.spins, world, sphere))(
        stack(trial, world.pose(sphere).turn), anchors, stack(bonds, old_bonds)
    )
    spin = Rotation.about(towards, jumps.spin_angles(world)[pick(factors[0], uniforms[10])])
    turn = select(has_site, spin.after(trial), select(is_jump, trial, stepped.turn)).unit()
    pair_weights = world.pair_weights(sphere, turn, near, is_new=True)

    both = End(caps, anchors, stack(near, old_near), partners, weights, densities, factors, own)
    after, before = jax.vmap(partial(jumps.log_weight, world, patch_odds, sphere))(both)
    is_made = (pair_weights.log_bonded[slots] > -jnp.inf) & (
        jnp.abs(bonds.distances - new.lengths) < world.margin
    )
    # In a small box, a bond may join another image than the one that a jump would take.
    arms = old_bonds.towards * old_bonds.distances
    is_nearest = (entry(offsets, 1) - (arms - entry(arms, 0))).norm() < first.distances
    is_nearest |= np.arange(dimension) == 0
    is_possible = (~anchors.is_used | jnp.stack([is_made, is_nearest])).all() & (after < jnp.inf)
    is_possible &= (old_size <= dimension) & ((size == 0) | (bonds.their_patches[0] == patch))
    odds = size_odds[size, old_size] / size_odds[old_size, size]
    of_jump = jnp.where(is_possible, after - before + jnp.log(odds), -jnp.inf)

    of_step = _log_factor(pair_weights) - _log_factor(old_pair_weights)
    if noise.labels is None:
        is_same = _fingerprint(near, pair_weights) == _fingerprint(old_near, old_pair_weights)
        of_step = jnp.where(is_same, of_step, -jnp.inf)
    pose, log_ratio = Pose(centre, turn), jnp.where(is_jump, of_jump, of_step)
    if fields := world.terms.fields:
        rows = jnp.stack([pose.rows(dimension), world.point[sphere]])
        new_field, old_field = log_one_body(fields, rows[:, :-4], jnp.stack([sphere] * 2))
        log_ratio += new_field - old_field
    return Proposal(
        pose,
        near,
        pair_weights,
        jnp.where(is_inside, log_ratio, -jnp.inf),
        are_listed[0] & (are_listed[1] | ~is_jump | (old_size == 0)),
        old_size,
        jnp.where(is_jump, size, old_size),
        is_jump,
    )


def _step(
    world: Surroundings,
    sphere: Array,
    is_held: Array,
    size: Array,
    bonds: Near,
    uniforms: Array,
    normals: Array,
) -> Pose:
    """A symmetric proposal that keeps every sticky bond: a turn in place, a shift or a swing."""
    dimension, pose, (for_kind, for_size, for_sign) = world.dimension, world.pose(sphere), uniforms
    kept = size if world.terms.well is None else jnp.zeros_like(size)
    diameter, spread = world.terms.diameter.astype(for_size.dtype), world.bond_gaps[1]
    shortest = jnp.minimum(_SHORTEST_SHIFT * diameter, jnp.where(spread > 0, spread, jnp.inf))
    shift = shortest * (_LONGEST_SHIFT * diameter / shortest) ** for_size / dimension**0.5
    narrowest = jnp.arccos(jnp.where(world.patches.cosines > 1, -1, world.patches.cosines).max())
    angle = narrowest * _LEAST_TURN * (_MOST_TURN / _LEAST_TURN) ** for_size * (2 * for_sign - 1)

    is_in_place = (for_kind < 0.5) | (kept >= dimension) | is_held
    arms = [entry(bonds.towards * bonds.distances, n) for n in range(2)]
    axis = Vector(0 * angle, 0 * angle, 1 + 0 * angle)
    if dimension == 3:
        axis = select(~is_in_place & (kept == 2), arms[1] - arms[0], Vector.of(normals[3:6])).unit()
    rotation = Rotation.about(axis, angle)
    swung = Pose(pose.centre + (arms[0] - rotation.apply(arms[0])), rotation.after(pose.turn))
    shifted = Pose(pose.centre + Vector.of(normals[:dimension]) * shift, pose.turn)
    return select(is_in_place, Pose(pose.centre, swung.turn), select(kept == 0, shifted, swung))


def _facing(
    world: Surroundings,
    sphere: Array,
    size: Array,
    towards: Vector,
    uniforms: Array,
    normals: Array,
) -> Rotation:
    """A uniform orientation, among those that turn a patch to the first bond if there is one."""
    dimension, patches = world.dimension, world.patches
    tilt = normals[1:3] * (dimension - 2)
    turn = Rotation(normals[0], Vector(tilt[0], tilt[1], normals[3])).unit()
    patch = (uniforms[0] * patches.count(sphere).astype(uniforms.dtype)).astype(jnp.int32)
    axis, cosine = patches.direction(sphere, patch), patches.cosine(sphere, patch)
    aim = jumps.in_cap(axis, cosine, uniforms[1], Vector.of(normals[4 : 4 + dimension]), dimension)
    return select(size > 0, Rotation.between(turn.apply(aim), towards).after(turn), turn)


def _into_box(world: Surroundings, sphere: Array, centre: Vector) -> tuple[Vector, Array]:
    """The centre, wrapped now so that no later wrap rounds it, and whether it clears all walls."""
    point, walls = jnp.stack(centre.parts[: world.dimension])[None], world.terms.walls
    if world.terms.periods is not None:
        point = wrap(world.terms.periods, point)
    gaps = walls.gaps_at(sphere[None], point)
    return Vector.of(point[0]), (gaps > world.margin).all() & jnp.isfinite(point).all()


def _log_factor(pair_weights: PairWeights) -> Array:
    """The log of the pairs' Boltzmann factor, summed over their labels."""
    return jnp.logaddexp(pair_weights.log_bonded, pair_weights.log_loose).sum()


def _fingerprint(near: Near, pair_weights: PairWeights) -> Array:
    """A checksum of a sphere's partners, which changes if a bond is made, broken or swapped."""
    return jnp.where(pair_weights.is_held, near.others + 1, 0).sum(dtype=jnp.int32)
