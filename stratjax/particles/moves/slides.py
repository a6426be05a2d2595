"""Sweeps in which each sphere slides by itself, and many of them at once.

A step first draws an *anchor* for each sphere, uniformly in a ball about it. Given the anchors,
each sphere stays within that ball, so one list of neighbours serves all the sweeps of the step.
Whether a list is full, and which spheres may move together, depend on the anchors alone. The
anchors are a Gibbs variable, so neither biases the draws.
"""

import math
from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, PyTree

from stratjax.geometry.projection import tolerance
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Counts, Tally
from stratjax.kernels.trajectory import loop_bound
from stratjax.model.arguments import Scalar
from stratjax.model.label_lists import NONE
from stratjax.model.model import Model
from stratjax.particles.contacts import (
    Contacts,
    ball_volume,
)
from stratjax.particles.moves.lanes import map_items
from stratjax.particles.moves.local_kernel import LocalKernel
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.moves.one_sphere import (
    NUM_UNIFORMS,
    Setting,
    Site,
    Surroundings,
    move_sphere,
)
from stratjax.particles.moves.regions import crowding_warning
from stratjax.particles.moves.sizes import Sizes
from stratjax.particles.moves.slide import dot
from stratjax.particles.near_pairs import with_ties_and_walls
from stratjax.particles.neighbours import neighbour_list, squared_distances
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

_MOST_OVERFLOWS = 0.01
_ACCEPTANCE = 0.4
# On a CPU, a larger batch of spheres leaves the cache.
_MOST_IN_A_BATCH = 128
_GRAIN = 8
_WINDOW = 8  # in units of sigma
_CHAIN = np.arange(-2, 3, dtype=np.int32)[None]


@register("Slides")
class Slides(LocalKernel):
    """Hit-and-run moves of single spheres, which keep, break or make one bond.

    Args:
        sigma: The usual length of a move, which neighbours cut far shorter than its window.
        radius: That of the ball about each anchor.
        capacity: The most neighbours in a list. A sphere with more stays where it is.
        num_sweeps: In a step.
        sums_labels: For wells: whether a move feels each pair's whole Boltzmann factor, and
            keeps no bond to a neighbour. The labels are then drawn afresh after the sweeps.
    """

    sigma: Scalar
    radius: Scalar
    num_sweeps: Scalar
    capacity: int = eqx.field(static=True)
    sums_labels: bool = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        *,
        radius: Scalar,
        capacity: int,
        num_sweeps: int,
        sums_labels: bool = False,
    ):
        self.model, self.sigma, self.radius = model, radius / (8 if sums_labels else 2), radius
        self.capacity, self.num_sweeps, self.sums_labels = capacity, num_sweeps, sums_labels

    @property
    def length(self) -> Array:
        return jnp.minimum(_WINDOW * self.sigma, self.radius)

    def sweep(
        self, key: Array, contacts: Contacts, x: Array, functions: Array
    ) -> tuple[Array, Array | None, Tally]:
        for_anchors, for_order, for_moves, for_labels = jax.random.split(key, 4)
        sites, is_listed = self._sites(for_anchors, contacts, x)
        flags = _flags(contacts, sites, self.capacity, functions, self.sums_labels)
        is_free = is_listed & ~(
            contacts.on_walls(functions) & ~contacts.walls.is_flat[:, None]
        ).any(0)
        batches = self._batches(for_order, contacts, sites._replace(is_live=is_free))
        walls, backend = contacts.walls, self.geometry.backend
        setting = Setting(
            contacts.periods,
            walls.heights,
            contacts.well,
            jnp.asarray(self.radius),
            _WINDOW * jnp.asarray(self.sigma),
            tuple(walls.is_flat.tolist()),
            self.capacity,
            self.sums_labels,
        )

        def move_batch(
            carry: tuple[Array, Array], item: tuple[Site, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            (x, flags), (batch, noise) = carry, item
            around = Surroundings(
                x[batch.sphere],
                tuple(
                    x[:, axis].at[batch.others].get(mode="clip", wrap_negative_indices=False)
                    for axis in range(x.shape[1])
                ),
                flags[batch.sphere],
                None
                if batch.stiffness is None
                else x.at[batch.sphere[:, None] + _CHAIN].get(mode="clip"),
            )
            y, changes, outcomes = map_items(
                move_sphere, setting, (batch, around, noise.T), backend
            )
            x = x.at[jnp.where(batch.is_live, batch.sphere, len(x))].set(y, mode="drop")
            return (x, _switch_bonds(flags, sites.others, batch, changes)), outcomes

        def one_sweep(number: Array, carry: PyTree) -> PyTree:
            (num_batches, size), (state, counts) = batches.sphere.shape, carry
            shape = num_batches, x.shape[1] + NUM_UNIFORMS, size
            noise = uniforms(jax.random.fold_in(for_moves, number), shape, x.dtype)
            state, outcomes = lax.scan(move_batch, state, (batches, noise))
            return state, counts.at[outcomes].add(1, mode="drop")

        num_sweeps, blank = (
            loop_bound(True, self.num_sweeps, 0),
            jnp.zeros(len(Move) * len(Cause), jnp.int32),
        )
        (y, flags), counts = lax.fori_loop(0, num_sweeps, one_sweep, ((x, flags), blank))
        counts = counts.reshape(len(Move), len(Cause))
        if self.sums_labels:
            drawn = _draw_labels(for_labels, contacts, sites, self.capacity, y)
            flags = flags.at[:, : self.capacity].set(drawn)
            # Every bond is broken, and then some are made.
            switched = (
                contacts.bonded_pairs(functions)[1],
                drawn & _is_own(sites, self.capacity, is_listed),
            )
            numbers = jnp.stack([each.sum(dtype=jnp.int32) for each in switched])
            counts = counts.at[Move.GAIN : Move.LOSE + 1, Cause.ACCEPTED].add(numbers)
        new, fits = _listed(contacts, sites, self.capacity, is_listed, flags, functions)
        # Only wells can hold more bonds than the list does. Then the whole step is rejected.
        skipped = num_sweeps * jnp.where(fits, (~is_listed).sum(dtype=jnp.int32), len(x))
        counts = jnp.where(fits, counts, 0).at[Move.SAME, Cause.CAPACITY].add(skipped)
        return jnp.where(fits, y, x), jnp.where(fits, new, functions), Tally(counts[None])

    def _sites(self, key: Array, contacts: Contacts, x: Array) -> tuple[Site, Array]:
        """Of all spheres, and whether each one's list holds all its neighbours."""
        (count, dimension), spheres = x.shape, jnp.arange(len(x), dtype=jnp.int32)
        # Two coordinates fewer than a point on a sphere has are uniform in a ball.
        normals = jax.random.normal(key, (dimension + 2, count), x.dtype)
        anchors = x + self.radius * (normals[:dimension] * lax.rsqrt(dot(normals, normals))[None]).T
        ties, partners = contacts.tie_table
        others, lengths = jnp.asarray(partners), contacts.ties.lengths[ties]
        kappa, is_listed = jnp.zeros(ties.shape), jnp.ones(count, bool)
        if contacts.pairs is not None:
            reach = (1.001 * (contacts.pair_reach + 2 * self.radius)).astype(x.dtype)
            near, is_listed = neighbour_list(contacts.periods, anchors, reach, self.capacity)
            for partner in partners.T:
                near = jnp.where(near == partner[:, None], -1, near)
            radii, stickiness = contacts.pairs.radii, contacts.pairs.interaction.stickiness
            others = jnp.hstack([near, others])
            lengths = jnp.hstack([radii[:, None] + radii[near], lengths])
            kappa = jnp.hstack([stickiness(spheres[:, None], near), kappa])
        kappa = jnp.hstack([kappa, contacts.walls.kappa.T]).astype(x.dtype)
        stiffness = contacts.stiffness
        if stiffness is not None:  # joint j lies at sphere j + 1
            stiffness = jnp.pad(stiffness.astype(x.dtype), 2)[spheres[:, None] + _CHAIN[:, 2:]]
        margins = jnp.full(count, tolerance(anchors, self.length))
        standoffs = contacts.walls.standoffs.T.astype(x.dtype)
        lengths = lengths.astype(x.dtype)
        return Site(
            spheres, anchors, margins, others, lengths, standoffs, kappa, stiffness, is_listed
        ), is_listed

    def _batches(self, key: Array, contacts: Contacts, sites: Site) -> Site:
        """The spheres in random batches. One that has a neighbour earlier in its batch sits out."""
        count, others = len(sites.sphere), sites.others
        size = max(count // max(others.shape[1], 1), 1)
        size = min(size, _MOST_IN_A_BATCH) if self.geometry.backend.is_cpu else size
        order = jnp.argsort(jax.random.bits(key, (count,), jnp.uint32)).astype(jnp.int32)
        places = jnp.zeros(count, jnp.int32).at[order].set(sites.sphere)
        if contacts.stiffness is not None:  # a joint ties spheres that are two links apart
            second = sites.sphere[:, None] + np.array([[-2, 2]], np.int32)
            others = jnp.hstack([others, jnp.where(second < count, second, -1)])
        ahead = places[:, None] - places[others]
        clashes = (others >= 0) & (ahead > 0) & (ahead <= places[:, None] % size)
        sites = sites._replace(is_live=sites.is_live & ~clashes.any(axis=1))
        members = jnp.pad(order, (0, -count % size)).reshape(-1, size)
        batches = jax.tree.map(lambda leaf: leaf[members], sites)
        return batches._replace(
            is_live=batches.is_live & (np.arange(members.size) < count).reshape(-1, size)
        )

    def with_static_counts(self) -> Self:
        return self.replace(num_sweeps=int(self.num_sweeps))

    def move_name(self, move: Move) -> str:
        if not self.sums_labels:
            return move.name.title()
        return "Shift" if move == Move.SAME else f"Shift {move.name.title()}"

    def proposals(self, counts: Counts) -> Counts:
        is_proposed = np.arange(len(Cause)) != Cause.CAPACITY
        return counts * is_proposed.reshape(*[1] * (counts.ndim - 1), -1).astype(counts.dtype)

    def cautions(self, counts: np.ndarray) -> Iterator[str]:
        if (share := _overflow_share(counts)) > _MOST_OVERFLOWS:
            yield crowding_warning(share)


def _overflow_share(counts: Counts) -> float:
    return float(counts[:, Cause.CAPACITY].sum() / (counts.sum() + 1))


@adapt.register
def _adapt(kernel: Slides, window: Window) -> Slides:
    """Only an energy rejects a slide along an interval, so only then does the window shrink."""
    signal = window.surplus([Move.SAME], [Cause.ACCEPTED], _ACCEPTANCE)
    sigma = window.xp.minimum(window.resize(kernel.sigma, signal), kernel.radius / 2)
    # A traced program cannot change its shapes.
    is_crowded = window.xp is np and _overflow_share(window.counts) > _MOST_OVERFLOWS / 2
    capacity = _rounded(1.3 * kernel.capacity) if is_crowded else kernel.capacity
    return kernel.replace(sigma=sigma, capacity=capacity)


def slides(
    model: Model, sizes: Sizes, radius: float, num_sweeps: int, *, sums_labels: bool
) -> Slides:
    """Untuned. `radius` is in diameters."""
    dimension, count = len(sizes.periods), len(sizes.diameters)
    volume = ball_volume(dimension) * (sizes.pair_reach + 2 * radius) ** dimension
    room, mean = sizes.room_in(volume), volume * sizes.density
    # Bonds add a few neighbours to those of an even fluid. Warm-up enlarges lists that fill.
    needed = min(room, mean + 2 * mean**0.5 + 2 * dimension) if mean else room / 2
    capacity = min(_rounded(needed), count)
    return Slides(
        model,
        radius=radius * sizes.diameter,
        capacity=capacity,
        num_sweeps=num_sweeps,
        sums_labels=sums_labels,
    )


def _rounded(capacity: float) -> int:
    return math.ceil(capacity / _GRAIN) * _GRAIN


def _flags(
    contacts: Contacts, sites: Site, capacity: int, functions: Array, skips_pairs: bool
) -> Array:
    """Which slots of each sphere hold a bond, from a list of equalities."""
    flags = jnp.zeros((len(sites.sphere), capacity), bool)
    if contacts.pairs is not None and not skips_pairs:
        pairs, is_pair = contacts.bonded_pairs(functions)
        spheres, partners = pairs.ravel(), pairs[:, ::-1].ravel()
        slots = _slot_of(sites.others[spheres, :capacity], partners)
        flags = flags.at[spheres, jnp.where(jnp.repeat(is_pair, 2), slots, NONE)].set(
            True, mode="drop"
        )
    return jnp.hstack([flags, sites.others[:, capacity:] >= 0, contacts.on_walls(functions).T])


def _slot_of(rows: Array, spheres: Array) -> Array:
    """Where each sphere is in its row, or `NONE`."""
    slots = np.arange(rows.shape[-1], dtype=np.int32).reshape(*[1] * spheres.ndim, -1)
    # Without the barrier, XLA folds this into its reader and no longer vectorises it.
    return lax.optimization_barrier(
        jnp.where(rows == spheres[..., None], slots, NONE).min(axis=-1, initial=NONE)
    )


def _switch_bonds(flags: Array, others: Array, batch: Site, slots: Int[Array, "batch 2"]) -> Array:
    """Break the bond in each sphere's first slot and make that in its second, at both ends."""
    spheres, made = (
        jnp.broadcast_to(batch.sphere[:, None], slots.shape),
        jnp.zeros(slots.shape, bool).at[:, 1].set(True),
    )
    rows, columns = [spheres], [jnp.where(slots >= 0, slots, NONE)]
    if others.shape[1]:
        rows.append(jnp.take_along_axis(batch.others, slots, axis=1, mode="clip"))
        is_pair = (slots >= 0) & (slots < others.shape[1])
        columns.append(jnp.where(is_pair, _slot_of(others[rows[1]], spheres), NONE))
    return flags.at[jnp.stack(rows), jnp.stack(columns)].set(
        jnp.stack([made] * len(rows)), mode="drop"
    )


def _is_own(sites: Site, capacity: int, is_listed: Array) -> Array:
    """Marks each pair once, in a list that is whole."""
    near = sites.others[:, :capacity]
    return is_listed[:, None] & (near >= 0) & ((sites.sphere[:, None] < near) | ~is_listed[near])


def _listed(
    contacts: Contacts, sites: Site, capacity: int, is_listed: Array, flags: Array, old: Array
) -> tuple[Array, Array]:
    """The list of equalities, and whether it holds them all."""
    functions, is_bond = jnp.zeros(0, jnp.int32), jnp.zeros(0, bool)
    if contacts.pairs is not None:
        # A bond between two spheres whose lists were full is in neither, and has not changed.
        pairs, is_pair = contacts.bonded_pairs(old)
        numbers = contacts.pairs.numbering.number(sites.sphere[:, None], sites.others[:, :capacity])
        functions = jnp.append(contacts.pairs.first + numbers, old)
        is_bond = jnp.append(
            flags[:, :capacity] & _is_own(sites, capacity, is_listed),
            is_pair & ~is_listed[pairs].any(axis=1),
        )
    on_walls = flags[:, sites.others.shape[1] :].T
    return with_ties_and_walls(contacts, functions, is_bond, on_walls, len(old))


def _draw_labels(key: Array, contacts: Contacts, sites: Site, capacity: int, x: Array) -> Array:
    """Whether the pair in each slot is bonded, drawn given the positions."""
    assert contacts.pairs is not None
    near, interaction = sites.others[:, :capacity], contacts.pairs.interaction
    squares = squared_distances(contacts.periods, x, lambda axis: x[:, axis][near])
    gaps = interaction.gap(squares, sites.contact[:, :capacity])
    bonded, loose = interaction.log_weights(gaps, sites.kappa[:, :capacity])
    return uniforms(key, near.shape, x.dtype) * (1 + jnp.exp(loose - bonded)) < 1
