"""The kernels that `sample` picks for many spheres."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.mixed import MixedWalk
from stratjax.kernels.state import Beat, Cause, Info, Move
from stratjax.kernels.tally import Tally
from stratjax.kernels.trajectory import Trajectory, is_due, loop_bound
from stratjax.kernels.window import Window
from stratjax.local.checkerboard import move_patches
from stratjax.local.clusters import bonds_of
from stratjax.local.patch import NUM_FREE, STEPS
from stratjax.local.rigid import move_rigidly
from stratjax.model.contacts import Contacts, contacts_of
from stratjax.model.model import Model
from stratjax.model.state import State

# `Move` has no value to spare, and a sweep flies no trajectory.
RIGID = Move.HAMILTONIAN
_RIGID_PASSES = 8  # every fourth one has hinges
# Pivots then take about a tenth of the time.
_PIVOTS, _PIVOT_PERIOD = 2, 8
_MOST_OVERFLOWS, _MOST_LOCKS = 0.01, 0.2


class LocalWalk(LevelSetWalk):
    """A step is a sweep: rounds of local moves, then shifts, turns and pivots.

    Args:
        rounds: The grids in a sweep, whose cores together cover space about once.
        near_patch, near_sphere: The capacities of the two cell lists.
    """

    rounds: Any
    near_patch: int = eqx.field(static=True)
    near_sphere: int = eqx.field(static=True)

    is_local: ClassVar[bool] = True
    knows_wells: ClassVar[bool] = True

    def __init__(
        self,
        model: Model,
        *,
        rounds: Any = 4,
        near_patch: int = 64,
        near_sphere: int = 96,
        **rest: Any,
    ):
        # Small projections converge fast: a third iteration would save 1% of the moves.
        super().__init__(model, **{"newton_iterations": 2} | rest)
        self.rounds, self.near_patch, self.near_sphere = rounds, near_patch, near_sphere

    def empty_tally(self, state: State) -> Tally:
        return Tally.empty(self.model.strata, State(state.position, state.labels[:1]))

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        new, tally = self.advance(key, state, jnp.uint32(0), self.empty_tally(state))
        has_moved = tally.counts[..., Cause.ACCEPTED].any()
        cause = jnp.where(has_moved, Cause.ACCEPTED.value, Cause.METROPOLIS.value)
        move, log_ratio = jnp.int32(Move.SAME.value), jnp.zeros((), new.position.dtype)
        return new, Info(has_moved, move, cause.astype(jnp.int32), log_ratio, state.labels, new)

    def advance(self, key: Array, state: State, beat: Beat, tally: Tally) -> tuple[State, Tally]:
        contacts, sizes = _contacts(self.model, state), self.replace(model=None, layout=None)
        assert self.layout is not None
        backend, (for_patches, for_rigid) = self.layout.traits.backend, jax.random.split(key)

        def play_round(number: Array, carry: tuple[State, Tally]) -> tuple[State, Tally]:
            its_key = jax.random.fold_in(for_patches, number)
            state, tally = move_patches(
                sizes, contacts, self.near_patch, backend, its_key, carry[0]
            )
            return state, jax.tree.map(jnp.add, carry[1], tally)

        state, tally = lax.fori_loop(
            0, loop_bound(True, self.rounds, 0), play_round, (state, tally)
        )
        is_hinged = np.arange(_RIGID_PASSES) % 4 == 1
        state, counts = _rigid_passes(self, contacts, self.near_sphere, is_hinged, for_rigid, state)
        return state, tally._replace(counts=tally.counts.at[0, RIGID].add(counts))

    def adapted(self, window: Window) -> Self:
        kernel = super().adapted(window._replace(counts=self.proposed(window.counts)))
        if window.xp is not np:  # a traced program cannot change its shapes
            return kernel
        patch, sphere = (
            1 + (share > _MOST_OVERFLOWS) / 2 for share in overflow_shares(window.counts)
        )
        return kernel.with_capacities(int(patch * self.near_patch), int(sphere * self.near_sphere))

    def with_capacities(self, near_patch: int, near_sphere: int) -> Self:
        if (near_patch, near_sphere) == (self.near_patch, self.near_sphere):
            return self
        blank = self.blank(self.model, near_patch=near_patch, near_sphere=near_sphere)
        return jax.tree.unflatten(
            eqx.tree_flatten_one_level(blank)[1], eqx.tree_flatten_one_level(self)[0]
        )

    def cautions(self, counts: np.ndarray) -> Iterator[str]:
        if (share := max(overflow_shares(counts))) > _MOST_OVERFLOWS:
            yield (
                f"{share:.0%} of the moves of one kind were skipped, because a cell was too "
                "crowded for its list. That is no bias, but the densest places hardly move. "
                "Sample the model again from run.state, and warm-up will enlarge the lists."
            )
        if (
            share := counts[Move.SAME, Cause.SINGULAR] / max(counts[:RIGID].sum(), 1)
        ) > _MOST_LOCKS:
            yield (
                f"{share:.0%} of local moves found their spheres locked in a rigid cluster. Some "
                f"clusters of 8 or more cannot form or break {NUM_FREE} spheres at a time, and "
                "are missing. For a few dozen spheres, pass LevelSetWalk(model), which moves all."
            )

    def proposed(self, counts: Array) -> Array:
        is_idle = np.zeros(counts.shape[-2:], bool)
        is_idle[:, Cause.CAPACITY] = is_idle[Move.SAME, Cause.SINGULAR] = True
        return counts * np.expand_dims(~is_idle, tuple(range(counts.ndim - 2)))

    def with_static_counts(self) -> Self:
        return self.replace(rounds=int(self.rounds))


class PivotWalk(MixedWalk):
    """For chains that pass through each other: pivots come every few steps."""

    def __init__(self, model: Model, trajectory: Trajectory | None = None, **rest: Any):
        super().__init__(model, trajectory, **rest)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        return super().move(key, self._pivot(key, state))

    def advance(self, key: Array, state: State, beat: Beat, tally: Tally) -> tuple[State, Tally]:
        state = lax.cond(
            is_due(beat, _PIVOT_PERIOD), lambda: self._pivot(key, state), lambda: state
        )
        return super().advance(key, state, beat, tally)

    def _pivot(self, key: Array, state: State) -> State:
        contacts, its_key = _contacts(self.model, state), jax.random.fold_in(key, 2)
        return _rigid_passes(self, contacts, 0, np.ones(_PIVOTS, bool), its_key, state)[0]


def overflow_shares(counts: np.ndarray | Array) -> tuple[float, float]:
    """Of the patches, and of the rigid moves."""
    patches, rigid = counts[Move.SAME, Cause.CAPACITY] * STEPS, counts[RIGID, Cause.CAPACITY]
    return float(patches / (patches + counts[:RIGID].sum() + 1)), float(
        rigid / (counts[RIGID].sum() + 1)
    )


def _contacts(model: Model, state: State) -> Contacts:
    contacts = contacts_of(model, state.position.shape)
    if contacts is None or contacts.obstacle is not None:
        raise ValueError("This kernel moves spheres that `particles.build` has made. Pass a Model.")
    return contacts


def _rigid_passes(
    walk: LevelSetWalk,
    contacts: Contacts,
    capacity: int,
    is_hinged: np.ndarray,
    key: Array,
    state: State,
) -> tuple[State, Array]:
    bonds = bonds_of(contacts, state.labels, state.position.shape[1])

    def one_pass(x: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return move_rigidly(contacts, bonds, capacity, walk.sigma, *inputs, State(x, state.labels))

    x, counts = lax.scan(
        one_pass, state.position, (jnp.asarray(is_hinged), jax.random.split(key, len(is_hinged)))
    )
    x = walk.model.recentre(x).astype(x.dtype) if walk.model.recentre else x
    return State(x, state.labels), counts.sum(axis=0, dtype=jnp.int32)
