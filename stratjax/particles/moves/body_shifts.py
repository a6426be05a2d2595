"""Sweeps in which many bodies shift and turn at once, each among its spheres' neighbours.

As in `shifts.py`, a pair in a well feels its whole Boltzmann factor, and its label is drawn after
the sweeps. Under a valence the labels depend on each other. They then stay as they are while bodies
move, and between the sweeps some pairs that share no sphere draw theirs anew.
"""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree

from stratjax.kernels.info import Cause, Move
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.particles.energies import log_one_body
from stratjax.particles.interaction import Interaction, is_drawn_bonded
from stratjax.particles.moves.anchors import Site, coordinates_of, draw_sites, in_batches
from stratjax.particles.moves.flags import list_equalities, read_flags, redraw_flags
from stratjax.particles.moves.local_kernel import ListingKernel, Swept, may_move
from stratjax.particles.moves.noise import threefry, uniforms
from stratjax.particles.moves.outcomes import metropolis, outcome
from stratjax.particles.moves.rigid import plane_of, turning
from stratjax.particles.patches.vectors import entry
from stratjax.particles.periodic import nearest_image, squared, towards
from stratjax.particles.terms import Terms
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

# Tuning aims this low, since long moves that are seldom accepted carry a body furthest.
_ACCEPTANCE = 0.2
_SWEEPS = 6
_TURNS = 0.6  # as a share of a body's moves


class _Bodies(NamedTuple):
    """The bodies, in the form in which `in_batches` takes spheres."""

    sphere: Int[Array, " bodies"]  # the number of each
    others: Int[Array, "bodies slots"]
    is_live: Bool[Array, " bodies"]


def bodies_of_size(terms: Terms, size: int) -> Int[np.ndarray, "bodies members"]:
    """The bodies of `size` spheres. A sphere that is in no body and not fixed is a body of one."""
    bodies = terms.bodies
    if size > 1:
        return np.array([g for g in bodies.groups if len(g) == size], np.int32).reshape(-1, size)
    return np.flatnonzero(bodies.is_free).astype(np.int32)[:, None]


@register("BodyShifts")
class BodyShifts(ListingKernel):
    """Metropolis's move, for the bodies of one size that no tie or sticky contact holds.

    Attributes:
        sigma: The longest shift along an axis.
        arc: The furthest that a turn carries a sphere.
        size: The number of spheres in each body.
        radius: The radius of the ball about each sphere's anchor.
        capacity: The most neighbours in a sphere's list.
    """

    sigma: Scalar
    arc: Scalar
    radius: Scalar
    size: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    num_sweeps: int = eqx.field(static=True)

    keeps_valence: ClassVar[bool] = True
    moves_bodies: ClassVar[bool] = True
    called: ClassVar[str] = "Body shift"

    def __init__(self, model: Model, size: int, radius: Scalar, capacity: int):
        self.model, self.size, self.radius, self.capacity = model, size, radius, capacity
        self.sigma, self.arc, self.num_sweeps = radius / 4, radius / 2, _SWEEPS

    @property
    def length(self) -> Array:
        return jnp.asarray(self.sigma)

    def empty_tally(self, state: State) -> Tally:
        """A blank tally, whose statistics count the turns tried and the turns accepted."""
        return Tally.empty(self.model.strata, jnp.zeros(2, jnp.int32))

    def one_pass(self) -> tuple[Self, int]:
        return self.replace(num_sweeps=1), 2

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        for_anchors, for_order, for_moves, for_labels = jax.random.split(key, 4)
        capacity, table = self.capacity, bodies_of_size(terms, self.size)
        sites = draw_sites(for_anchors, terms, x, jnp.asarray(self.radius), capacity, self.length)
        flags = read_flags(terms, sites, capacity, functions, has_pairs=True)
        is_due = None if is_due is None else is_due[terms.bodies.firsts]
        batches = self._batches(for_order, terms, table, sites, flags, is_due)
        members = jnp.asarray(table)[batches.sphere].reshape(len(batches.sphere), -1)
        items = entry((sites, terms.held_axes(functions)), members), batches.is_live
        holds_labels = terms.well is not None and terms.valence is not None

        def relabel(number: Array | int, x: Array, flags: Array) -> Array:
            its_key = jax.random.fold_in(for_labels, number)
            return _relabel(its_key, terms, sites, capacity, x, flags) if holds_labels else flags

        def one_sweep(number: Array, carry: PyTree) -> PyTree:
            x, flags, tally = carry
            flags = relabel(number, x, flags)
            shape = len(members), 3 + 2 * x.shape[1], batches.sphere.shape[1]
            noise = uniforms(jax.random.fold_in(for_moves, number), shape, x.dtype)

            def move(x: Array, item: PyTree) -> tuple[Array, Array]:
                (batch, is_held), is_live, noise = item
                end = x[batch.sphere] + self._steps(terms, x[batch.sphere], is_held, noise)
                held = flags if holds_labels else None
                return shift_batch(self, terms, x, held, batch, is_live, end, noise[0])

            x, outcomes = lax.scan(move, x, (*items, noise))
            return x, flags, tally.merge(self._tally(outcomes, noise[:, 2]))

        start = x, flags, self.empty_tally(State(x, functions))
        y, flags, tally = lax.fori_loop(0, self.num_sweeps, one_sweep, start)
        flags = relabel(self.num_sweeps, y, flags)
        if terms.well is not None and not holds_labels:
            flags = redraw_flags(for_labels, terms, sites, capacity, y, flags, is_due)[0]
        new, fits = list_equalities(terms, sites, capacity, flags, functions)
        skipped = self.num_sweeps * (~sites.is_live[table].all(axis=1)).sum(dtype=jnp.int32)
        counts = tally.counts.at[0, Move.SAME, Cause.CAPACITY].add(skipped)
        return Swept(y, new, tally._replace(counts=counts), fits)

    def _tally(self, outcomes: Array, uniforms: Array) -> Tally:
        """The tally of some moves, each of which was a turn or a shift as its uniform says."""
        # Comparing with so few outcomes is faster than the scatter of `counted`.
        cells = Move.SAME * len(Cause) + np.arange(len(Cause), dtype=np.int32)
        kinds = outcomes.reshape(-1, 1) == cells[None]
        both = jnp.stack([kinds, kinds & self._is_turn(uniforms).reshape(-1, 1)])
        moves, turns = both.sum(axis=1, dtype=jnp.int32)
        counts = Tally.empty(self.model.strata).counts.at[0, Move.SAME].set(moves)
        return Tally(counts, jnp.stack([turns.sum(dtype=jnp.int32), turns[Cause.ACCEPTED]]))

    def _batches(
        self,
        key: Array,
        terms: Terms,
        table: np.ndarray,
        sites: Site,
        flags: Array,
        is_due: Array | None,
    ) -> _Bodies:
        stuck = slice(0 if terms.well is None else self.capacity, sites.others.shape[1])
        is_live = sites.is_live & ~flags[:, stuck].any(axis=1)
        is_live &= may_move(terms, is_due)
        numbers = np.full(terms.num_spheres + 1, -1, np.int32)
        numbers[table] = np.arange(len(table))[:, None]
        others = jnp.asarray(numbers)[sites.others[table]].reshape(len(table), -1)
        bodies = _Bodies(
            jnp.arange(len(table), dtype=jnp.int32), others, is_live[table].all(axis=1)
        )
        return in_batches(key, terms, bodies, self.geometry.backend, is_due, self.capacity)

    def _is_turn(self, uniforms: Array) -> Array:
        return (uniforms < _TURNS) & (self.size > 1)

    def _steps(self, terms: Terms, start: Array, is_held: Array, noise: Array) -> Array:
        """The step of each sphere, as its body shifts or turns about its centroid."""
        dimension, is_turn = start.shape[1], self._is_turn(noise[2])
        lengths = jnp.where(is_turn, self.arc, self.sigma).astype(start.dtype)
        if terms.well is not None:  # half of the moves are shorter, down to the width of the well
            shrink = jnp.minimum(terms.well.width.astype(lengths.dtype) / lengths, 1)
            lengths *= shrink ** jnp.maximum(2 * noise[1] - 1, 0)
        is_held = is_held.reshape(-1, self.size, dimension).any(axis=1)
        steps = lengths[:, None] * (2 * noise[3 : 3 + dimension].T - 1)
        shifts = jnp.where(is_held | is_turn[:, None], 0, steps)
        if self.size == 1:
            return shifts
        members = start.reshape(-1, self.size, dimension)
        arms = nearest_image(terms.periods, members - members[:, :1])
        arms -= arms.mean(axis=1, keepdims=True)
        radii = jnp.sqrt((arms**2).sum(axis=2).max(axis=1))
        is_turn &= ((~is_held).sum(axis=1) >= 2) & (radii > 0)
        plane = plane_of(jnp.where(is_held, -1, noise[3 + dimension :].T))
        turns = turning(
            arms.reshape(start.shape),
            jnp.repeat(plane, self.size, axis=1),
            jnp.repeat(jnp.where(is_turn, steps[:, 0] / radii, 0), self.size),
        )
        return jnp.repeat(shifts, self.size, axis=0) + turns


def shift_batch(
    kernel: PyTree,
    terms: Terms,
    x: Array,
    flags: Array | None,
    batch: Site,
    is_live: Array,
    end: Array,
    uniforms: Array,
) -> tuple[Array, Array]:
    """The centres after a Metropolis test of each body's move to `end`, and the outcomes.

    `batch` and `end` have a row for each sphere, and `is_live` and `uniforms` one for each body.
    Without `flags`, the labels of wells are summed out. `kernel` has a `capacity` and a `radius`.
    """
    start, pair, shape = x[batch.sphere], batch.neighbours(kernel.capacity), (len(is_live), -1)
    # Without the barriers, XLA joins gather, energy and sum in one loop of scalars.
    centres = lax.optimization_barrier(coordinates_of(x, pair.other))

    def placed(is_moved: Array) -> Array:
        rows = jnp.where(jnp.repeat(is_moved, len(end) // len(is_live)), batch.sphere, len(x))
        return x.at[rows].set(end, mode="drop")

    def log_factors(interaction: Interaction, points: Array) -> Array:
        apart = towards(terms.periods, points, centres.__getitem__)
        if terms.well is None:
            return interaction.log_loose(pair, squared(apart), batch.margin[:, None])
        if flags is None:
            return interaction.log_factor(pair, apart)
        is_bond = flags[batch.sphere, : kernel.capacity]
        return jnp.where(is_bond, *interaction.log_weights(pair, apart))

    changes = log_factors(terms.following(placed(is_live)).interaction, end)
    if not terms.interaction.is_bare_contact:
        changes -= log_factors(terms.following(x).interaction, start)
    changes = lax.optimization_barrier(jnp.where(pair.other >= 0, changes, 0)).sum(axis=1)
    alone, is_inside = change_alone(terms, batch.sphere, start, end, batch.margin[None])
    is_inside &= ((end - batch.anchor) ** 2).sum(axis=1) < kernel.radius**2
    log_ratio = (changes + alone).reshape(shape).sum(axis=1)
    cause = metropolis(is_inside.reshape(shape).all(axis=1), uniforms, log_ratio)
    return placed(is_live & (cause == Cause.ACCEPTED.value)), outcome(
        is_live, Move.SAME.value, cause
    )


def change_alone(
    terms: Terms, spheres: Array, start: Array, end: Array, margin: Array
) -> tuple[Array, Array]:
    """The change in the log of each sphere's fields, and whether it stays within the walls."""
    new, old = (log_one_body(terms.fields, at, spheres) for at in (end, start))
    after, before = (terms.walls.gaps_at(spheres, at) for at in (end, start))
    return new - old, ((after > margin) | (after == before)).all(axis=0)


def _relabel(key: Array, terms: Terms, sites: Site, capacity: int, x: Array, flags: Array) -> Array:
    """The flags, with new labels drawn for a set of pairs that share no sphere.

    Each pair in range gets a random rank, and is redrawn if both its spheres rank it highest. That
    choice does not depend on the labels, so this is a Gibbs step.
    """
    assert terms.valence is not None
    pair, spheres, own = sites.neighbours(capacity), sites.sphere, flags[:, :capacity]
    apart = towards(terms.periods, x, lambda axis: x[:, axis][pair.other])
    bonded, loose = terms.following(x).interaction.log_weights(pair, apart)
    is_near = squared(apart) < terms.interaction.bond_reach(pair.contact) ** 2
    is_near &= (pair.other >= 0) & (bonded > -jnp.inf)
    for_ranks, for_labels = jax.random.split(key)
    ends = (f(pair.one, pair.other).astype(jnp.uint32) for f in (jnp.minimum, jnp.maximum))
    ranks = threefry(jax.random.bits(for_ranks, (2,), jnp.uint32), *ends)[0]
    slots = jnp.argmax(jnp.where(is_near, ranks, 0), axis=1).astype(jnp.int32)
    picked = spheres, slots
    partners = jnp.where(is_near[picked] & sites.is_live, pair.other[picked], spheres)
    is_mutual = (partners != spheres) & (partners[partners] == spheres)
    others = own.sum(axis=1, dtype=jnp.int32) - own[picked].astype(jnp.int32)
    has_room = others < terms.valence.limits
    noise = uniforms(for_labels, spheres.shape, x.dtype)
    is_bond = has_room & has_room[partners] & is_drawn_bonded(noise, bonded[picked], loose[picked])
    is_bond = is_bond[jnp.minimum(spheres, partners)]
    return flags.at[picked].set(jnp.where(is_mutual, is_bond, own[picked]))


@adapt.register
def _adapt(kernel: BodyShifts, window: Window) -> BodyShifts:
    turned, tried = window.tally.statistics[::-1], window.counts[Move.SAME]
    shifted = tried[Cause.ACCEPTED] - turned[0], tried.sum() - tried[Cause.CAPACITY] - turned[1]

    def resized(length: Scalar, accepted: Array, proposed: Array) -> Array:
        signal = window.excess(accepted, proposed, _ACCEPTANCE)
        return window.xp.minimum(window.resize(length, signal), 2 * kernel.radius)

    sigma, arc = resized(kernel.sigma, *shifted), resized(kernel.arc, *turned)
    return kernel.with_room(window).replace(sigma=sigma, arc=arc)
