"""Moves that need no projection: clusters shift and turn, and branches pivot on a hinge.

Random spheres are made hinges, and the bonds between the others make groups. A group on no
hinge is a whole cluster, and one on a single hinge is a branch. No bond changes, so the
reverse move finds the same groups. A rigid motion keeps the delta measure.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stratjax.geometry.projection import tolerance
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.proposal import first_cause
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model
from stratjax.particles.contacts import Contacts, log_bending, nearest_image
from stratjax.particles.moves.local_kernel import LocalKernel
from stratjax.particles.neighbours import Candidates, fold_pairs
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

_LONGEST_SHIFT = 4.0  # in diameters, where no period sets it
_MOST_HINGES = 0.3  # as a share of the spheres


class Motion(NamedTuple):
    """What a pass proposes, for each sphere."""

    ends: Float[Array, "2 spheres axes"]  # the old centres and the new ones
    groups: Int[Array, " spheres"]
    is_moving: Bool[Array, " spheres"]
    is_hinge: Bool[Array, " spheres"]
    hinges: Int[Array, " spheres"]  # the one that its group hangs on, or -1
    plane: Bool[Array, "2 spheres axes"]  # marks the axis that turns, and where it turns to
    angles: Float[Array, " spheres"]  # 0 unless it turns
    uniforms: Float[Array, " spheres"]  # for its group's verdict


@register("RigidMoves")
class RigidMoves(LocalKernel):
    """Passes in each of which half of all groups try to move.

    Args:
        stride: Each group draws the size of its move between this and the largest that makes sense.
        num_passes: In a step.
        hinge_period: One pass in so many has hinges.
    """

    stride: Scalar
    num_passes: int = eqx.field(static=True)
    hinge_period: int = eqx.field(static=True)

    def __init__(self, model: Model, *, stride: Scalar, num_passes: int, hinge_period: int):
        self.model, self.stride = model, stride
        self.num_passes, self.hinge_period = num_passes, hinge_period

    @property
    def length(self) -> Array:
        return jnp.asarray(self.stride)

    def sweep(
        self, key: Array, contacts: Contacts, x: Array, functions: Array
    ) -> tuple[Array, Array | None, Tally]:
        pairs, is_pair = contacts.bonded_pairs(functions)
        bonds = jnp.asarray(contacts.ties.spheres), jnp.ones(len(contacts.ties.spheres), bool)
        if contacts.pairs is not None:
            bonds = jnp.concatenate([bonds[0], pairs]), jnp.concatenate([bonds[1], is_pair])
        on_walls, keys = contacts.on_walls(functions), jax.random.split(key, self.num_passes)
        has_hinges = jnp.asarray((np.arange(self.num_passes) - 1) % self.hinge_period == 0)
        if self.num_passes < self.hinge_period:
            chances = jax.random.uniform(jax.random.fold_in(key, self.num_passes), keys.shape)
            has_hinges = chances * self.hinge_period < 1

        def one_pass(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            centres = x[:, : contacts.walls.axes.shape[1]]
            motion = propose_motion(contacts, *bonds, on_walls, self.length, *inputs, centres)
            y, log_ratios, margin = self.carry_out(contacts, motion, x, functions)
            causes = judge(contacts, motion, on_walls, log_ratios, margin)
            is_counted = motion.is_moving & (motion.groups == np.arange(len(x), dtype=np.int32))
            kinds = causes[:, None] == np.arange(len(Cause), dtype=np.int32)[None]
            counts = (is_counted[:, None] & kinds).sum(0, jnp.int32)
            return jnp.where((causes == Cause.ACCEPTED.value)[:, None], y, x), counts

        x, counts = lax.scan(one_pass, x, (has_hinges, keys))
        tally = Tally.empty(self.model.strata)
        return x, None, Tally(tally.counts.at[0, Move.SAME].set(counts.sum(0, dtype=jnp.int32)))

    def carry_out(
        self, contacts: Contacts, motion: Motion, x: Array, functions: Array
    ) -> tuple[Array, Array, Array]:
        """The new position, each sphere's part of the bonds' log ratio, and the least loose gap."""
        y = motion.ends[1]
        bending = _bending_change(contacts, x, y, motion.is_moving, motion.is_hinge)
        return y, bending, tolerance(y, self.length)

    def move_name(self, move: Move) -> str:
        return "Rigid"


@adapt.register
def _adapt(kernel: RigidMoves, window: Window) -> RigidMoves:
    """Its shortest moves are as long as the steps of the walk that it helps."""
    return kernel.replace(stride=getattr(window.walk, "sigma", kernel.stride))


def propose_motion(
    contacts: Contacts,
    bonds: Int[Array, "bonds 2"],
    is_bond: Bool[Array, " bonds"],
    is_on_wall: Bool[Array, "walls spheres"],
    stride: Array,
    has_hinges: Array,
    key: Array,
    x: Array,
) -> Motion:
    count, dimension = x.shape
    _, for_share, for_spheres = jax.random.split(key, 3)
    uniforms = jax.random.uniform(for_spheres, (7 + 2 * dimension, count), x.dtype)
    # Few hinges turn a long chain's halves, and many turn the ends of small clusters.
    share = _log_uniform(1 / count, _MOST_HINGES, jax.random.uniform(for_share, (), x.dtype))
    is_hinge = has_hinges & (uniforms[0] < share)

    groups = find_clusters(bonds, is_bond & ~is_hinge[bonds].any(axis=1), count)

    hinge, is_pinned = _hinges(bonds, is_bond, is_hinge, groups)
    own = uniforms[:, groups]  # each group uses the numbers of its first sphere
    is_held = (is_on_wall[..., None] & contacts.walls.axes[:, None]).any(axis=0)
    is_held = _over_groups(groups, "max", is_held, False)
    centres = jnp.where(hinge < 0, groups, hinge)
    arms = nearest_image(contacts.periods, x - x[centres])
    radius = _over_groups(groups, "max", jnp.sqrt(jnp.sum(arms**2, axis=1)), 0)

    can_turn = (radius > 0) & ((~is_held).sum(axis=1) >= 2)
    longest = _LONGEST_SHIFT * contacts.diameter
    if contacts.periods is not None:
        # A group that reaches round the box would tear, or meet its own image.
        shortest = jnp.where(contacts.periods > 0, contacts.periods, jnp.inf).min()
        can_turn &= 2 * radius + contacts.reach < shortest
        longest = contacts.periods.max() / 2
    turns = can_turn & ((hinge >= 0) | (own[1] < 0.5))
    shifts = (hinge < 0) & ~turns & ~is_held.all(axis=1)
    # If all moved, each would be in the way twice.
    is_moving = (turns | shifts) & ~is_hinge & ~is_pinned
    is_moving &= (own[2] < 0.5) | (contacts.pairs is None)
    is_moving &= ~_over_groups(
        groups, "max", _gives_way(contacts, is_moving, groups, uniforms[3]), False
    )

    least_angle = jnp.minimum(stride / radius, np.pi) if contacts.pairs is not None else 0.5
    angles = _log_uniform(least_angle, np.pi, own[4]) * (2 * own[5] - 1)
    plane = _plane(jnp.where(is_held, -1, own[7 : 7 + dimension].T))
    # A third of the shifts are of the longest kind, which even out a dilute fluid.
    shifted = _log_uniform(stride, longest, jnp.minimum(1.5 * own[4], 1))[:, None] * (
        2 * own[7 + dimension :].T - 1
    )
    steps = jnp.where(turns[:, None], _turn(arms, plane, angles), jnp.where(is_held, 0, shifted))
    y = x + jnp.where(is_moving[:, None], steps, 0).astype(x.dtype)
    angles = jnp.where(is_moving & turns, angles, 0).astype(x.dtype)
    return Motion(jnp.stack([x, y]), groups, is_moving, is_hinge, hinge, plane, angles, own[6])


def judge(
    contacts: Contacts, motion: Motion, is_on_wall: Array, of_bonds: Array, margin: Array
) -> Int[Array, " spheres"]:
    """The `Cause` of each sphere's group."""
    of_loose, gaps = (
        _weigh_neighbours(contacts, motion, margin),
        contacts.walls.gaps(motion.ends[1]),
    )
    is_blocked = (~is_on_wall & ~(gaps > margin)).any(axis=0) | (of_loose == -jnp.inf)
    log_ratio = _over_groups(motion.groups, "add", of_loose + of_bonds, 0)
    return first_cause(
        [
            (Cause.INEQUALITY, _over_groups(motion.groups, "max", is_blocked, False)),
            (Cause.METROPOLIS, ~(jnp.log(motion.uniforms) < log_ratio)),
        ]
    )


def _over_groups(groups: Array, reduce: str, values: Array, empty: float) -> Array:
    blank = jnp.full(values.shape, empty, values.dtype)
    return getattr(blank.at[groups], reduce)(values)[groups]


def find_clusters(bonds: Array, is_bond: Array, count: int) -> Int[Array, " spheres"]:
    """For each sphere, the lowest sphere that bonds join it to."""

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        roots = carry[0]
        ends = roots[bonds]
        merged = roots.at[jnp.where(is_bond, ends.max(axis=1), count)].min(
            ends.min(axis=1), mode="drop"
        )
        # Each look at a root's root halves the depth of a tree.
        merged = merged[merged]
        merged = merged[merged]
        return merged, (merged != roots).any()

    start = jnp.arange(count, dtype=jnp.int32), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[1], merge, start)[0]


def _weigh_neighbours(contacts: Contacts, motion: Motion, margin: Array) -> Array:
    """For each sphere: the log ratio of its loose pairs, or -inf if it may not move.

    A group may move only if neither its old place nor its new one comes within range of the
    old or the new place of another that moves. That rule reads the same in reverse, whichever
    of the others are accepted, so each group gets a Metropolis test of its own.
    """
    ends, groups, is_moving, _, hinges, *_ = motion
    pairs, (_, count, dimension) = contacts.pairs, ends.shape
    if pairs is None:
        return jnp.zeros(count, ends.dtype)
    radii, interaction = pairs.radii.astype(ends.dtype), pairs.interaction
    own_radii, own_groups, own_hinges = (jnp.tile(a, 2)[:, None] for a in (radii, groups, hinges))
    reach = margin if contacts.well is None else contacts.well.reach

    def add(total: Array, found: Candidates) -> Array:
        others = jnp.where(found.others < count, found.others, found.others - count)
        gaps = interaction.gap(found.squares, radii[others] + own_radii)
        is_felt = (
            found.is_near
            & (gaps <= reach)
            & (groups[others] != own_groups)
            & (others != own_hinges)
        )
        log_weights = jnp.where(is_moving[others], -jnp.inf, interaction.log_loose(gaps, margin))
        return total + jnp.where(is_felt, log_weights, 0).sum(axis=1)

    old, new = fold_pairs(
        contacts.periods,
        ends.reshape(-1, dimension),
        (1.001 * contacts.pair_reach + margin).astype(ends.dtype),
        add,
        jnp.zeros(2 * count, ends.dtype),
        jnp.concatenate([jnp.ones(count, bool), is_moving]),
    ).reshape(2, count)
    return jnp.where(old > -jnp.inf, new - old, -jnp.inf)


def _log_uniform(low: Array | float, high: Array | float, uniform: Array) -> Array:
    return low * (high / low) ** uniform


def _hinges(bonds: Array, is_bond: Array, is_hinge: Array, groups: Array) -> tuple[Array, Array]:
    """For each sphere: a hinge that its group hangs on, or -1, and whether there are more."""
    count = len(groups)
    ends, hinges = bonds.ravel(), bonds[:, ::-1].ravel()
    hanging = jnp.where(jnp.repeat(is_bond, 2) & is_hinge[hinges], groups[ends], count)
    last = jnp.full(count, -1, jnp.int32).at[hanging].max(hinges, mode="drop")[groups]
    first = jnp.full(count, count, jnp.int32).at[hanging].min(hinges, mode="drop")[groups]
    return last, first < last


def _plane(scores: Array) -> Array:
    """That of the two highest scores of each row."""
    axes = jnp.arange(scores.shape[1])[None]
    first = axes == jnp.argmax(scores, axis=1)[:, None]
    return jnp.stack([first, axes == jnp.argmax(jnp.where(first, -2, scores), axis=1)[:, None]])


def _turn(arms: Array, plane: Array, angles: Array) -> Array:
    """The step that turns each arm."""
    first, second = plane
    a, b = (jnp.where(axis, arms, 0).sum(axis=1, keepdims=True) for axis in (first, second))
    cos, sin = jnp.cos(angles)[:, None], jnp.sin(angles)[:, None]
    return jnp.where(first, cos * a - sin * b - a, jnp.where(second, sin * a + cos * b - b, 0))


def _gives_way(contacts: Contacts, is_moving: Array, groups: Array, uniforms: Array) -> Array:
    """Two branches that share a stiff joint cannot both turn. Chance picks the one that waits."""
    if contacts.stiffness is None:
        return jnp.zeros_like(is_moving)
    clash = is_moving[:-2] & is_moving[2:] & (groups[:-2] != groups[2:])
    is_low = uniforms[1:-1] < 0.5
    return jnp.pad(clash & is_low, (0, 2)) | jnp.pad(clash & ~is_low, (2, 0))


def _bending_change(
    contacts: Contacts, x: Array, y: Array, is_moving: Array, is_hinge: Array
) -> Array:
    """That of each hinge's joint, charged to a neighbour that moves."""
    if contacts.stiffness is None:
        return jnp.zeros(len(x), x.dtype)
    old, new = (
        log_bending(contacts.stiffness, nearest_image(contacts.periods, z[1:] - z[:-1]))
        for z in (x, y)
    )
    change, is_low = jnp.where(is_hinge[1:-1], new - old, 0), is_moving[:-2]
    return jnp.pad(jnp.where(is_low, change, 0), (0, 2)) + jnp.pad(
        jnp.where(is_low, 0, change), (2, 0)
    )
