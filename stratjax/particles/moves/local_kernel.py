"""The base classes of the kernels that move a few spheres at a time, among their neighbours."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.kernels.base import info_of_change
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Cause, Info, Move, StepCount
from stratjax.kernels.tally import Counts, Tally
from stratjax.model.label_lists import in_form_of, is_listed, listed
from stratjax.model.model import recentred
from stratjax.model.state import State
from stratjax.particles.functions import Topology, topology_of
from stratjax.particles.held import in_shape, turned_with_bodies
from stratjax.particles.layout import local_layout
from stratjax.particles.patches.vectors import select
from stratjax.particles.poses import centres_of, orientations_of, presence_of
from stratjax.particles.terms import Terms
from stratjax.start.backend import Platform
from stratjax.tuning.window import Window

_MOST_SKIPPED = 0.01
# The row of the counts for steps that are rejected whole, since their bonds overflow the list.
# Local moves have no other use for it.
WHOLE_STEP = Move.HAMILTONIAN


class Swept(NamedTuple):
    """The result of `LocalKernel.sweep`."""

    centres: Array
    functions: Array  # the list of equalities
    tally: Tally
    fits: Array | None = None  # whether the list holds all bonds; None if it always does
    orientations: Array | None = None  # None if they have not changed
    is_present: Array | None = None  # likewise


class LocalKernel(BuiltinKernel):
    """A step moves many spheres, each among its neighbours. A subclass writes `sweep`."""

    takes_wells: ClassVar[bool] = True
    keeps_valence: ClassVar[bool] = False  # whether its moves never exceed a sphere's `Valence`
    moves_bodies: ClassVar[bool] = False  # whether it moves bodies whole, and no fixed sphere
    called: ClassVar[str | None] = None  # the name of its moves in a run's summary

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        """Move the centres `x` and the list of equalities, keeping the distribution of `terms`.

        With `is_due`, which marks the spheres that may move, `one_pass` must be reversible.
        """
        raise NotImplementedError

    def one_pass(self) -> tuple[Self, int]:
        """The kernel with its shortest step, and how many such steps do a usual step's work."""
        raise NotImplementedError

    def needs_verdict(self, topology: Topology) -> bool:
        """Whether the model has a factor that these moves do not weigh. See `surrogate.py`."""
        return topology.has_global_terms or (topology.has_valence and not self.keeps_valence)

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: Tally
    ) -> tuple[State, Tally]:
        topology, start = self.listed(state)
        if self.needs_verdict(topology):
            raise ValueError(
                "This kernel was made for a model that has only local terms, and this one has an "
                "Energy, a Valence or another density. Pass the Model itself, which gets a kernel "
                "for that."
            )
        (point, functions), found = self.under(topology.terms(self.model), key, start, None)
        labels = in_form_of(self.model.strata, state.labels, functions)
        return State(point, labels), tally.merge(found)

    def listed(self, state: State) -> tuple[Topology, State]:
        """What `build` knew of the model, and the state with its labels as a list."""
        topology, strata = topology_of(self.model, state.position.shape), self.model.strata
        if topology is None:
            raise ValueError(
                "This kernel moves spheres that `particles.build` has made. Pass a Model."
            )
        if is_listed(strata, state.labels):
            return topology, state
        functions = listed(strata, state.labels, topology.most_equalities)[0]
        return topology, state._replace(labels=functions)

    def under(
        self, terms: Terms, key: Array, state: State, is_due: Array | None
    ) -> tuple[State, Tally]:
        """Run `sweep` under these terms, from and to a state whose labels are a list."""
        position = self.model.coordinates.to_user(state.position)
        terms = terms.oriented(orientations_of(position)).among(presence_of(position))
        terms = terms.following(centres_of(position))
        if terms.bodies and not self.moves_bodies:
            is_free = jnp.asarray(terms.bodies.is_free)
            is_due = is_free if is_due is None else is_due & is_free
        if self.layout and not self.layout.backend.is_cpu:
            terms = dataclasses.replace(terms, has_fixed_loops=True)
        swept = self.sweep(key, terms, centres_of(position), state.labels, is_due)
        x = in_shape(terms.shapes, swept.centres)
        if terms.orientations is not None:
            turns = terms.orientations if swept.orientations is None else swept.orientations
            x = jnp.hstack([x, turned_with_bodies(terms.shapes, x, turns)])
        if terms.is_present is not None:
            flags = terms.is_present if swept.is_present is None else swept.is_present
            x = jnp.hstack([x, flags[:, None].astype(x.dtype)])
        new = State(self.settled(x), swept.functions)
        if swept.fits is None:
            return new, swept.tally
        # If the pairs in wells overflow a list, the whole step is rejected.
        return select(swept.fits, (new, swept.tally), (state, _overflowed(swept.tally)))

    def settled(self, point: Array) -> Array:
        return recentred(self.model, point)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        new = self.advance(key, state, None, self.empty_tally(state))[0]
        return new, info_of_change(state, new)

    def laid_out(self, point: Array, platform: Platform) -> Self:
        return self.replace(layout=local_layout(self.model, point, platform))

    def is_basic_walk(self) -> bool:
        return False

    def move_name(self, move: Move) -> str:
        if move == WHOLE_STEP:
            return "Whole step"
        if self.called is None:
            return super().move_name(move)
        return self.called if move == Move.SAME else f"{self.called} {super().move_name(move)}"


def _overflowed(tally: Tally) -> Tally:
    """The tally of a step that is rejected whole, in which only the skipped moves still count."""
    blank = jax.tree.map(jnp.zeros_like, tally)
    counts = blank.counts.at[..., Cause.CAPACITY].set(tally.counts[..., Cause.CAPACITY])
    return blank._replace(counts=counts.at[0, WHOLE_STEP, Cause.CAPACITY].set(1))


def may_move(terms: Terms, is_due: Array | None) -> Array:
    """Marks the spheres that are present and due."""
    marks = (each for each in (terms.is_present, is_due) if each is not None)
    return functools.reduce(jnp.logical_and, marks, jnp.ones(terms.num_spheres, bool))


def mirrored(key: Array, order: PyTree, is_due: Array | None) -> PyTree:
    """The order of a sweep. Under a global term it is reversed at random, for detailed balance."""
    if is_due is None:
        return order
    return select(jax.random.bernoulli(key), jax.tree.map(lambda a: a[::-1], order), order)


class ListingKernel(LocalKernel):
    """A kernel that lists at most `capacity` neighbours, and skips moves that would need more."""

    capacity: eqx.AbstractVar[int]

    # Capacities fix the program's shape. Rounding them up lets similar models share one.
    grain: ClassVar[int] = 8
    # The moves for which `Cause.SINGULAR` means a locked sphere or rounding, not a singular state.
    locks: ClassVar[slice] = slice(None)

    @classmethod
    def rounded(cls, capacity: float) -> int:
        return math.ceil(capacity / cls.grain) * cls.grain

    def skipped_share(self, counts: Counts) -> float:
        return float(counts[:WHOLE_STEP, Cause.CAPACITY].sum() / (counts.sum() + 1))

    def with_room(self, window: Window) -> Self:
        """The kernel with longer lists if they filled, unless tracing fixes their shape."""
        if window.xp is not np or self.skipped_share(window.counts) <= _MOST_SKIPPED / 2:
            return self
        everyone = max(window.states.position.shape[1], self.capacity)
        return self.replace(capacity=min(self.rounded(1.3 * self.capacity), everyone))

    def proposals(self, counts: Counts) -> Counts:
        """The counts, less the moves that were skipped or locked, which leave out no stratum."""
        is_proposed = np.ones(counts.shape[-2:], counts.dtype)
        is_proposed[:WHOLE_STEP, Cause.CAPACITY] = is_proposed[self.locks, Cause.SINGULAR] = 0
        return counts * np.expand_dims(is_proposed, tuple(range(counts.ndim - 2)))

    def warnings_from(self, counts: np.ndarray) -> Iterator[str]:
        if (share := self.skipped_share(counts)) > _MOST_SKIPPED:
            yield (
                f"{share:.0%} of the moves of one kind were skipped, because a place was too "
                "crowded for its list of neighbours, so dense parts may mix slowly. "
                "Go on from run.state with the model, whose warm-up enlarges the lists."
            )
