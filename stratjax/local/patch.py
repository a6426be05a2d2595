"""A few free spheres among frozen neighbours: a small model of the same kind as the whole."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from stratjax.geometry.interface import dot
from stratjax.geometry.traits import Backend
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.slots import Spot, Stage, gain_odds, relabel, slot_step, spot_at
from stratjax.kernels.state import Move
from stratjax.kernels.tally import Tally
from stratjax.local.cells import Grid
from stratjax.model.contacts import Well, gap, log_bending, nearest_image, wall_heights
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.state import State
from stratjax.model.strata import Rules

# The fewest with which every rigid cluster of up to seven spheres can form and break.
NUM_FREE = 4
# Finding a patch costs about as much as one step in it.
STEPS = 6
_SPARE_SLOTS = 4  # for wells, which can hold more bonds than there are variables


class Joints(NamedTuple):
    """For each free sphere: the five spheres of its three joints."""

    positions: Float[Array, "free 5 axes"]
    is_free: Float[Array, "free 5 free"]  # 1 where it is that free sphere
    stiffness: Float[Array, "free 3"]  # shared out, so that each joint counts once


class Patch(NamedTuple):
    """Its functions are those of each free sphere with each near one, and then the walls'."""

    near: Float[Array, "near axes"]  # those that may be free come first
    is_free: Bool[Array, " free"]  # the variables of the others stand for nothing
    contact: Float[Array, "free near"]
    standoffs: Float[Array, "walls free"]
    labels: Int[Array, " functions"]  # FREE for one that stands for nothing
    kappa: Float[Array, " functions"]
    is_well: Bool[Array, " functions"]
    joints: Joints | None
    grid: Grid
    cell: Int[Array, ""]
    key: Array  # as words


class Setting(NamedTuple):
    """What all patches share."""

    walk: LevelSetWalk  # without its model
    periods: Array | None
    heights: tuple[Callable[[Array], Array], ...]
    well: Well | None
    diameter: Array


class _Local(Stage):
    patch: Patch
    setting: Setting
    log_kappa: Array

    def _gaps(self, apart: Array, contact: Array) -> Array:
        squares = jnp.sum(nearest_image(self.setting.periods, apart) ** 2, axis=-1)
        return gap(squares, contact, is_true=self.well is not None)

    def _walls(self, x: Array) -> Array:
        return (wall_heights(self.setting.heights, x) - self.patch.standoffs).ravel()

    def values(self, x: Array) -> Array:
        near = self.patch.near
        near = jnp.concatenate(
            [jnp.where(self.patch.is_free[:, None], x, near[:NUM_FREE]), near[NUM_FREE:]]
        )
        gaps = self._gaps(near[None] - x[:, None], self.patch.contact)
        return jnp.concatenate([gaps.ravel(), self._walls(x)])

    def select(self, functions: Array) -> Callable[[Array], Array]:
        patch, numbers = self.patch, np.arange(NUM_FREE, dtype=np.int32)[None]
        pair = jnp.minimum(functions, patch.contact.size - 1)
        one, other = (
            lax.div(pair, np.int32(len(patch.near))),
            lax.rem(pair, np.int32(len(patch.near))),
        )
        is_other = (other[:, None] == numbers) & patch.is_free[None]
        is_frozen = ~is_other.any(axis=1, keepdims=True)
        signs = is_other.astype(patch.near.dtype) - (one[:, None] == numbers)
        anchors = jnp.where(is_frozen, jnp.take(patch.near, other, axis=0, mode="clip"), 0)
        contact = jnp.take(patch.contact.ravel(), pair, mode="clip")
        walls = patch.contact.size + np.arange(patch.standoffs.size, dtype=np.int32)
        is_wall = functions[:, None] == walls[None]

        def selected(x: Array) -> Array:
            gaps = self._gaps(dot(signs, x) + anchors, contact)
            if not walls.size:
                return gaps
            heights = jnp.where(is_wall, self._walls(x)[None], 0).sum(axis=1)
            return jnp.where(functions > pair, heights, gaps)

        return selected

    def log_weight(self, x: Array, values: Array, labels: Array) -> Array:
        weights = jnp.where(labels == EQUALITY, self.log_kappa, 0)
        if self.well is not None:
            bonded, loose = self.well.log_weights(values, self.kappa)
            weights = jnp.where(self.is_well, jnp.where(labels == EQUALITY, bonded, loose), weights)
        if (joints := self.patch.joints) is None:
            return weights.sum()
        chains = joints.positions + dot(joints.is_free, x)
        links = nearest_image(self.setting.periods, chains[:, 1:] - chains[:, :-1])
        bends = jnp.where(joints.stiffness > 0, log_bending(joints.stiffness, links), 0)
        return weights.sum() + bends.sum()

    def contains(self, x: Array) -> Array:
        cells, is_in_core = self.patch.grid.locate(x)
        return (((cells == self.patch.cell) & is_in_core) | ~self.patch.is_free).all()


def walk_patch(backend: Backend, setting: Setting, patch: Patch) -> tuple[State, Tally]:
    """A few steps. The tally has one entry for all functions."""
    x, has_wells = patch.near[:NUM_FREE], setting.well is not None
    stage = _Local(
        gain_odds(setting.walk, patch.kappa, setting.diameter),
        jnp.full(patch.labels.shape, INEQUALITY, jnp.int32),
        patch.is_well if has_wells else jnp.zeros(patch.labels.shape, bool),
        patch.kappa,
        setting.well,
        setting.diameter,
        patch.is_free.sum(dtype=jnp.int32) * x.shape[1],
        patch,
        setting,
        jnp.log(jnp.where(patch.kappa > 0, patch.kappa, 1)),
    )
    key = jax.random.wrap_key_data(patch.key, impl="threefry2x32")
    num_slots = x.size + has_wells * _SPARE_SLOTS

    def step(number: Array, carry: tuple[Spot, Tally]) -> tuple[Spot, Tally]:
        its_key = jax.random.fold_in(key, number)
        spot, info = slot_step(setting.walk, stage, num_slots, backend, its_key, carry[0])
        # As if one function had switched.
        on, off = (jnp.full(1, label, jnp.int32) for label in (EQUALITY, INEQUALITY))
        proposal = State(x, jnp.where((info.origin == info.proposal.labels).all(), on, off))
        tally = carry[1].add(Rules(), info._replace(origin=on, proposal=proposal))
        # A Same move with nowhere to go is always accepted, and would mislead the tuning.
        is_empty = info.is_accepted & (info.move == Move.SAME.value) & ~stage.has_room(info.origin)
        return spot, tally._replace(counts=jnp.where(is_empty, carry[1].counts, tally.counts))

    spot = relabel(stage, jax.random.fold_in(key, STEPS), spot_at(stage, x, patch.labels))
    start = spot, Tally.empty(Rules(), State(x, patch.labels[:1]))
    spot, tally = lax.fori_loop(np.int32(0), np.int32(STEPS), step, start)
    return State(spot.position, spot.labels), tally
