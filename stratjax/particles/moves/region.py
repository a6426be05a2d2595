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
from stratjax.kernels.info import Move
from stratjax.kernels.level_set import JumpStatistics, LevelSetWalk
from stratjax.kernels.tally import Tally
from stratjax.model.labels import EQUALITY, INEQUALITY
from stratjax.model.state import State
from stratjax.model.strata import Rules
from stratjax.particles.energies import OneBodyEnergy, log_one_body
from stratjax.particles.interaction import Coupling, Interaction
from stratjax.particles.moves.grid import Grid
from stratjax.particles.moves.slots import (
    EvaluatedState,
    Stage,
    evaluated,
    gain_odds,
    relabel,
    slot_step,
)
from stratjax.particles.periodic import nearest_image
from stratjax.particles.terms import Heights, log_bending, wall_heights

# Four free spheres are the fewest that can make and break every rigid cluster of up to seven.
NUM_FREE = 4
# Finding a region costs about as much as one step in it.
STEPS = 6
_SPARE_SLOTS = 4  # for wells, which can hold more bonds than there are variables


class Joints(NamedTuple):
    """The three bending joints that each free sphere moves, and the five spheres in them."""

    positions: Float[Array, "free 5 axes"]
    is_free: Float[Array, "free 5 free"]  # 1 where it is that free sphere
    stiffness: Float[Array, "free 3"]  # shared out, so that each joint counts once


class Region(NamedTuple):
    """A region's data. Its functions pair each free sphere with each near one, then each wall."""

    near: Float[Array, "near axes"]  # those that may be free come first
    spheres: Int[Array, " near"]  # their numbers
    is_free: Bool[Array, " free"]  # where False, the sphere is frozen and its variables unused
    contact: Float[Array, "free near"]
    standoffs: Float[Array, "walls free"]
    labels: Int[Array, " functions"]  # FREE for an unused function
    kappa: Float[Array, " functions"]
    is_untied: Bool[Array, " functions"]  # marks the pairs that have an `Interaction`
    joints: Joints | None
    grid: Grid
    cell: Int[Array, ""]
    key: Array  # the key's raw data


class Setting(NamedTuple):
    """What all regions share."""

    walk: LevelSetWalk  # without its model
    periods: Array | None
    heights: tuple[Heights, ...]
    fields: tuple[OneBodyEnergy, ...]
    interaction: Interaction
    diameter: Array
    is_reversible: bool  # whether the steps together must obey detailed balance


class _Local(Stage):
    region: Region
    setting: Setting
    log_kappa: Array

    def _gaps(self, apart: Array, contact: Array) -> Array:
        squares = jnp.sum(nearest_image(self.setting.periods, apart) ** 2, axis=-1)
        return self.setting.interaction.gap(squares, contact)

    def _walls(self, x: Array) -> Array:
        return (wall_heights(self.setting.heights, x) - self.region.standoffs).ravel()

    def _arms(self, x: Array) -> Array:
        """The vectors from each free sphere to each near one, before images are taken."""
        near = self.region.near
        moved = jnp.where(self.region.is_free[:, None], x, near[:NUM_FREE])
        return jnp.concatenate([moved, near[NUM_FREE:]])[None] - x[:, None]

    def values(self, x: Array) -> Array:
        gaps = self._gaps(self._arms(x), self.region.contact)
        return jnp.concatenate([gaps.ravel(), self._walls(x)])

    def log_parts(self, x: Array, values: Array) -> tuple[Array, Array]:
        region, arms = self.region, nearest_image(self.setting.periods, self._arms(x))
        kappa = region.kappa[: region.contact.size].reshape(region.contact.shape)
        pair = Coupling(
            region.spheres[:NUM_FREE, None], region.spheres[None], region.contact, kappa
        )
        parts = self.setting.interaction.log_weights(pair, list(jnp.moveaxis(arms, -1, 0)))
        bonded, loose = (jnp.pad(each.ravel(), (0, region.standoffs.size)) for each in parts)
        return bonded, loose

    def select(self, functions: Array) -> Callable[[Array], Array]:
        region, numbers = self.region, np.arange(NUM_FREE, dtype=np.int32)[None]
        pair = jnp.minimum(functions, region.contact.size - 1)
        one, other = (
            lax.div(pair, np.int32(len(region.near))),
            lax.rem(pair, np.int32(len(region.near))),
        )
        is_other = (other[:, None] == numbers) & region.is_free[None]
        is_frozen = ~is_other.any(axis=1, keepdims=True)
        dtype = region.near.dtype
        signs = is_other.astype(dtype) - (one[:, None] == numbers).astype(dtype)
        anchors = jnp.where(is_frozen, jnp.take(region.near, other, axis=0, mode="clip"), 0)
        contact = jnp.take(region.contact.ravel(), pair, mode="clip")
        walls = region.contact.size + np.arange(region.standoffs.size, dtype=np.int32)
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
        if not self.setting.interaction.is_bare_contact:
            of_pairs = jnp.where(labels == EQUALITY, *self.log_parts(x, values))
            weights = jnp.where(self.region.is_untied, of_pairs, weights)
        total = weights.sum()
        if self.setting.fields:
            of_fields = log_one_body(self.setting.fields, x, self.region.spheres[:NUM_FREE])
            total += jnp.where(self.region.is_free, of_fields, 0).sum()
        if (joints := self.region.joints) is None:
            return total
        chains = joints.positions + dot(joints.is_free, x)
        links = nearest_image(self.setting.periods, chains[:, 1:] - chains[:, :-1])
        bends = jnp.where(joints.stiffness > 0, log_bending(joints.stiffness, links), 0)
        return total + bends.sum()

    def contains(self, x: Array) -> Array:
        cells, is_in_core = self.region.grid.locate(x)
        return (((cells == self.region.cell) & is_in_core) | ~self.region.is_free).all()


def walk_region(backend: Backend, setting: Setting, region: Region) -> tuple[State, Tally]:
    """The region after `STEPS` steps, and their tally."""
    x, has_wells = region.near[:NUM_FREE], setting.interaction.well is not None
    stage = _Local(
        gain_odds(setting.walk, region.kappa, setting.diameter),
        jnp.full(region.labels.shape, INEQUALITY, jnp.int32),
        region.is_untied if has_wells else jnp.zeros(region.labels.shape, bool),
        setting.interaction.well,
        setting.diameter,
        region.is_free.sum(dtype=jnp.int32) * x.shape[1],
        region,
        setting,
        jnp.log(jnp.where(region.kappa > 0, region.kappa, 1)),
    )
    key = jax.random.wrap_key_data(region.key, impl="threefry2x32")
    num_slots = x.size + has_wells * _SPARE_SLOTS

    def step(number: Array, carry: tuple[EvaluatedState, Tally]) -> tuple[EvaluatedState, Tally]:
        its_key = jax.random.fold_in(key, number)
        current, info = slot_step(setting.walk, stage, num_slots, backend, its_key, carry[0])
        # Tally as if the model had one function, since all share one `gain_odds`.
        on, off = (jnp.full(1, label, jnp.int32) for label in (EQUALITY, INEQUALITY))
        proposal = State(x, jnp.where((info.origin == info.proposal.labels).all(), on, off))
        as_one = info._replace(origin=on, proposal=proposal)
        tally = carry[1].add(Rules(), as_one, JumpStatistics.of_step(as_one))
        # A Same move with nowhere to go is always accepted, and would mislead the tuning.
        is_empty = info.is_accepted & (info.move == Move.SAME.value) & ~stage.has_room(info.origin)
        return current, tally._replace(counts=jnp.where(is_empty, carry[1].counts, tally.counts))

    current = relabel(stage, jax.random.fold_in(key, STEPS), evaluated(stage, x, region.labels))
    start = current, Tally.empty(Rules(), JumpStatistics(*jnp.zeros((2, 1), x.dtype)))
    current, tally = lax.fori_loop(np.int32(0), np.int32(STEPS), step, start)
    if setting.is_reversible:
        current = relabel(stage, jax.random.fold_in(key, STEPS + 1), current)
    return State(current.position, current.labels), tally
