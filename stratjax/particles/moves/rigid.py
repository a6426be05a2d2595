"""Moves that need no projection: clusters shift and turn, and branches pivot on a hinge.

Random spheres are made hinges, and the bonds between the others make groups. A group on no
hinge is a whole cluster, and one on a single hinge is a branch. No bond changes, so the
reverse move finds the same groups. A rigid motion keeps the delta measure. Orientations turn with
their group, and a pivot that takes a branch off the patch of its hinge is rejected.
"""

import functools
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from stratjax.geometry.projection import tolerance
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model
from stratjax.particles.clusters import find_clusters
from stratjax.particles.energies import log_one_body
from stratjax.particles.moves.exclusion import weigh_places
from stratjax.particles.moves.local_kernel import LocalKernel, Swept, may_move
from stratjax.particles.moves.outcomes import counted, metropolis, outcome
from stratjax.particles.patches.bonds import weigh_pairs
from stratjax.particles.patches.surroundings import Surroundings
from stratjax.particles.patches.vectors import Rotation, Vector, select
from stratjax.particles.periodic import nearest_image, wrap
from stratjax.particles.terms import Terms, log_bending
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
    hinges: Int[Array, " spheres"]  # the hinge that its group hangs on, or -1
    plane: Bool[Array, "2 spheres axes"]  # marks the axis that turns, and where it turns to
    angles: Float[Array, " spheres"]  # 0 unless it turns
    uniforms: Float[Array, " spheres"]  # for its group's Metropolis test


@register("RigidMoves", former_name="ClusterMoves")
class RigidMoves(LocalKernel):
    """Shifts, turns and pivots of groups of bonded spheres. A pass tries half of the groups.

    Args:
        stride: The least scale of a move. A group draws its own, log-uniformly.
        num_passes: The passes in a step.
        hinge_period: One pass in so many has hinges.
    """

    stride: Scalar
    num_passes: int = eqx.field(static=True)
    hinge_period: int = eqx.field(static=True)

    keeps_valence: ClassVar[bool] = True
    moves_bodies: ClassVar[bool] = True
    called: ClassVar[str] = "Rigid"

    def __init__(self, model: Model, *, stride: Scalar, num_passes: int, hinge_period: int):
        self.model, self.stride = model, stride
        self.num_passes, self.hinge_period = num_passes, hinge_period

    @property
    def length(self) -> Array:
        return jnp.asarray(self.stride)

    def one_pass(self) -> tuple[Self, int]:
        return self.replace(num_passes=1), self.num_passes

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        bonds, on_walls = terms.bonds(functions), terms.on_walls(functions)
        keys = jax.random.split(key, self.num_passes)
        has_hinges = jnp.asarray((np.arange(self.num_passes) - 1) % self.hinge_period == 0)
        if self.num_passes < self.hinge_period:
            chances = jax.random.uniform(jax.random.fold_in(key, self.num_passes), keys.shape)
            has_hinges = chances * self.hinge_period < 1

        def one_pass(old: PyTree, inputs: tuple[Array, Array]) -> tuple[PyTree, Array]:
            x, now = old[0], terms.oriented(old[1])
            motion = propose_motion(now, *bonds, on_walls, self.length, *inputs, x, is_due)
            new, log_ratios, margin = carry_out(now, motion, functions, self.length)
            causes = judge(now, motion, on_walls, log_ratios, margin)
            is_counted = motion.is_moving & (motion.groups == np.arange(len(x), dtype=np.int32))
            is_accepted = motion.is_moving & (causes == Cause.ACCEPTED.value)
            outcomes = outcome(is_counted, Move.SAME.value, causes)
            return select(is_accepted[:, None], new, old), outcomes

        (x, turns), outcomes = lax.scan(one_pass, (x, terms.orientations), (has_hinges, keys))
        return Swept(x, functions, Tally(counted(outcomes)), orientations=turns)


@adapt.register
def _adapt(kernel: RigidMoves, window: Window) -> RigidMoves:
    """The kernel with `stride` set to the step size of the main walk."""
    return kernel.replace(stride=getattr(window.walk, "sigma", kernel.stride))


def propose_motion(
    terms: Terms,
    bonds: Int[Array, "bonds 2"],
    is_bond: Bool[Array, " bonds"],
    is_on_wall: Bool[Array, "walls spheres"],
    stride: Array,
    has_hinges: Array,
    key: Array,
    x: Array,
    is_due: Array | None,
) -> Motion:
    count, dimension = x.shape
    _, for_share, for_spheres = jax.random.split(key, 3)
    uniforms = jax.random.uniform(for_spheres, (7 + 2 * dimension, count), x.dtype)
    # Few hinges turn a long chain's halves, and many turn the ends of small clusters.
    share = _log_uniform(1 / count, _MOST_HINGES, jax.random.uniform(for_share, (), x.dtype))
    is_hinge = has_hinges & (uniforms[0] < share)
    is_hinge = is_hinge | terms.bodies.is_fixed if terms.bodies else is_hinge
    links, is_link = terms.bodies.with_links(bonds, is_bond & ~is_hinge[bonds].any(axis=1))
    # A round of `find_clusters` shortens a path of bonds fourfold, so these are usually enough.
    rounds = count.bit_length() // 2 + 1 if terms.has_fixed_loops else None
    groups = find_clusters(links, is_link, count, rounds)
    hinge, is_pinned = _hinges(bonds, is_bond, is_hinge, groups)
    if terms.shapes:  # a body stays whole, so it stands still if one of its spheres is a hinge
        is_pinned |= _over_groups(groups, "max", is_hinge, False)
    if rounds is not None:  # the parts of a group that was not found whole stay where they are
        parts = groups[links]
        torn = jnp.where((is_link & (parts[:, 0] != parts[:, 1]))[:, None], parts, count)
        is_pinned |= jnp.zeros(count, bool).at[torn].set(True, mode="drop")[groups]

    own = uniforms[:, groups]  # each group uses the numbers of its first sphere
    is_held = (is_on_wall[..., None] & terms.walls.axes[:, None]).any(axis=0)
    is_held = _over_groups(groups, "max", is_held, False)
    centres = jnp.where(hinge < 0, groups, hinge)
    arms = nearest_image(terms.periods, x - x[centres])
    radius = _over_groups(groups, "max", jnp.sqrt(jnp.sum(arms**2, axis=1)), 0)

    can_turn = (radius > 0) & ((~is_held).sum(axis=1) >= 2)
    longest = _LONGEST_SHIFT * (terms.width if terms.bodies else terms.diameter)
    if terms.periods is not None:
        # A group that reaches round the box would tear, or meet its own image.
        can_turn &= 2 * radius + jnp.maximum(terms.reach, terms.span) < terms.shortest_period
        longest = terms.periods.max() / 2
    turns = can_turn & ((hinge >= 0) | (own[1] < 0.5))
    shifts = (hinge < 0) & ~turns & ~is_held.all(axis=1)
    is_moving = (turns | shifts) & ~is_hinge & ~is_pinned
    is_moving &= may_move(terms, is_due)[groups]
    # A moving group blocks others at its old and its new place, so only half of them move.
    is_moving &= (own[2] < 0.5) | (terms.pairs is None)
    is_moving &= ~_over_groups(
        groups, "max", _gives_way(terms, is_moving, groups, uniforms[3]), False
    )

    least_angle = jnp.minimum(stride / radius, np.pi) if terms.pairs is not None else 0.5
    angles = _log_uniform(least_angle, np.pi, own[4]) * (2 * own[5] - 1)
    plane = plane_of(jnp.where(is_held, -1, own[7 : 7 + dimension].T))
    # A third of the shifts are of the longest kind, which even out a dilute fluid.
    shifted = _log_uniform(stride, longest, jnp.minimum(1.5 * own[4], 1))[:, None] * (
        2 * own[7 + dimension :].T - 1
    )
    steps = jnp.where(turns[:, None], turning(arms, plane, angles), jnp.where(is_held, 0, shifted))
    y = x + jnp.where(is_moving[:, None], steps, 0).astype(x.dtype)
    angles = jnp.where(is_moving & turns, angles, 0).astype(x.dtype)
    return Motion(jnp.stack([x, y]), groups, is_moving, is_hinge, hinge, plane, angles, own[6])


def carry_out(
    terms: Terms, motion: Motion, functions: Array, stride: Array
) -> tuple[tuple[Array, Array | None], Array, Array]:
    """The new centres and orientations, each sphere's log ratio, and a loose pair's least gap.

    The log ratios cover all terms but the loose pairs, which `judge` adds.
    """
    (x, y), spheres = motion.ends, jnp.arange(len(motion.groups), dtype=jnp.int32)
    log_ratios = _bending_change(terms, x, y, motion.is_moving, motion.is_hinge)
    if terms.fields:
        new, old = (log_one_body(terms.fields, at, spheres) for at in (y, x))
        log_ratios += new - old
    if terms.orientations is None:
        return (y, None), log_ratios, tolerance(y, stride)

    # The bonds of patchy spheres are checked as they will be stored, since wrapping rounds them.
    if terms.periods is not None and terms.wraps_each:
        y = wrap(terms.periods, y)
    start, end = map(Vector.of, motion.plane.astype(x.dtype))
    turn = Rotation.about(start.cross(end), motion.angles).after(Rotation.of(terms.orientations))
    turns = jnp.where(motion.is_moving[:, None], turn.unit().rows(), terms.orientations)
    before, after = Surroundings.of(terms, x), Surroundings.of(terms.oriented(turns), y)
    pairs, near, pair_weights = weigh_pairs(before, functions)
    change = weigh_pairs(after, functions, is_new=True)[2].log_bonded - pair_weights.log_bonded
    movers = jnp.where(motion.is_moving[pairs[:, 0]], pairs[:, 0], pairs[:, 1])
    log_ratios = log_ratios.at[movers].add(jnp.where(near.others >= 0, change, 0))
    return (y, turns), log_ratios, 2 * before.margin


def judge(
    terms: Terms, motion: Motion, is_on_wall: Array, of_bonds: Array, margin: Array
) -> Int[Array, " spheres"]:
    """The `Cause` of each sphere's group."""
    of_loose, gaps = (
        _weigh_neighbours(terms, motion, margin),
        terms.walls.gaps(motion.ends[1]),
    )
    is_blocked = (~is_on_wall & ~(gaps > margin)).any(axis=0) | (of_loose == -jnp.inf)
    log_ratio = _over_groups(motion.groups, "add", of_loose + of_bonds, 0)
    is_allowed = ~_over_groups(motion.groups, "max", is_blocked, False)
    return metropolis(is_allowed, motion.uniforms, log_ratio)


def _over_groups(groups: Array, reduce: str, values: Array, empty: float) -> Array:
    blank = jnp.full(values.shape, empty, values.dtype)
    return getattr(blank.at[groups], reduce)(values)[groups]


def _weigh_neighbours(terms: Terms, motion: Motion, margin: Array) -> Array:
    """The log ratio of each sphere's loose pairs, or -inf if the sphere may not move."""
    ends, groups, is_moving, _, hinges, *_ = motion
    if terms.pairs is None:
        return jnp.zeros(len(groups), ends.dtype)
    old, new = weigh_places(
        terms,
        jnp.arange(len(groups), dtype=jnp.int32),
        ends,
        is_moving,
        margin,
        lambda pair: (groups[pair.other] != groups[pair.one]) & (pair.other != hinges[pair.one]),
        functools.partial(terms.interaction.log_loose, margin=margin),
        at_once=terms.has_fixed_loops,
    )
    return jnp.where(old > -jnp.inf, new - old, -jnp.inf)


def _log_uniform(low: Array | float, high: Array | float, uniform: Array) -> Array:
    return low * (high / low) ** uniform


def _hinges(bonds: Array, is_bond: Array, is_hinge: Array, groups: Array) -> tuple[Array, Array]:
    """A hinge that each sphere's group hangs on, or -1, and whether it hangs on more."""
    count = len(groups)
    ends, hinges = bonds.ravel(), bonds[:, ::-1].ravel()
    hanging = jnp.where(jnp.repeat(is_bond, 2) & is_hinge[hinges], groups[ends], count)
    last = jnp.full(count, -1, jnp.int32).at[hanging].max(hinges, mode="drop")[groups]
    first = jnp.full(count, count, jnp.int32).at[hanging].min(hinges, mode="drop")[groups]
    return last, first < last


def plane_of(scores: Array) -> Array:
    """The plane of each row's two highest scores, as a mask for each of its two axes."""
    axes = jnp.arange(scores.shape[1])[None]
    first = axes == jnp.argmax(scores, axis=1)[:, None]
    return jnp.stack([first, axes == jnp.argmax(jnp.where(first, -2, scores), axis=1)[:, None]])


def turning(arms: Array, plane: Array, angles: Array) -> Array:
    """The step that turns each arm."""
    first, second = plane
    a, b = (jnp.where(axis, arms, 0).sum(axis=1, keepdims=True) for axis in (first, second))
    cos, sin = jnp.cos(angles)[:, None], jnp.sin(angles)[:, None]
    return jnp.where(first, cos * a - sin * b - a, jnp.where(second, sin * a + cos * b - b, 0))


def _gives_way(terms: Terms, is_moving: Array, groups: Array, uniforms: Array) -> Array:
    """Marks the branches that skip this pass, as two at one stiff joint cannot both turn."""
    if terms.stiffness is None:
        return jnp.zeros_like(is_moving)
    clash = is_moving[:-2] & is_moving[2:] & (groups[:-2] != groups[2:])
    is_low = uniforms[1:-1] < 0.5
    return jnp.pad(clash & is_low, (0, 2)) | jnp.pad(clash & ~is_low, (2, 0))


def _bending_change(terms: Terms, x: Array, y: Array, is_moving: Array, is_hinge: Array) -> Array:
    """The change in the log weight of each hinge's joint, charged to a neighbour that moves."""
    if terms.stiffness is None:
        return jnp.zeros(len(x), x.dtype)
    old, new = (
        log_bending(terms.stiffness, nearest_image(terms.periods, z[1:] - z[:-1])) for z in (x, y)
    )
    is_bent, is_low = is_hinge[1:-1] & (terms.stiffness != 0), is_moving[:-2]
    change = jnp.where(is_bent, new - old, 0)
    return jnp.pad(jnp.where(is_low, change, 0), (0, 2)) + jnp.pad(
        jnp.where(is_low, 0, change), (2, 0)
    )
