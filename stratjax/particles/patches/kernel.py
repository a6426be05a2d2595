"""Sweeps of patchy spheres, in which a batch of spheres proposes while the rest stand still.

A sphere may move only if neither its old place nor its new one is within range of the old or the
new place of another in its batch. That rule reads the same in reverse, whichever of the others
are accepted, so each sphere gets a Metropolis test of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from stratjax.kernels.base import info_of_change
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Cause, Info, Move, StepCount
from stratjax.kernels.proposal import first_cause
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Counts, Tally
from stratjax.model.arguments import Scalar, is_traced
from stratjax.model.label_lists import compact, in_form_of, listed
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.particles.contacts import ball_volume
from stratjax.particles.moves.sizes import sizes_of
from stratjax.particles.near_pairs import list_near_pairs
from stratjax.particles.patches.functions import as_dtype, parts_of
from stratjax.particles.patches.jumps import Appeal
from stratjax.particles.patches.proposal import Noise, Proposal, propose
from stratjax.particles.patches.start import patchy_layout
from stratjax.particles.patches.surroundings import Felt, Near, Surroundings
from stratjax.particles.patches.vectors import Vector, select
from stratjax.start.backend import Platform
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

_SWEEPS = 4
_MOST_IN_A_BATCH = 128
_MOST_OVERFLOWS = 0.01
_GRAIN = 4
# In spheres for each cubic diameter. It sizes the lists where `jit` hides the box.
_USUAL_DENSITY = 0.5
# However rare a number of bonds is, at least about this share of jumps propose it.
_LEAST_ODDS = 0.04
# How much a jump favours changing the number of bonds by 0, 1, 2 and 3.
_CHANGE_ODDS = 0.25, 1.0, 0.4, 0.05

Taken = Int[Array, "spheres patches"]  # how many pairs hold each patch


@register("PatchMoves")
class PatchMoves(BuiltinKernel):
    """Jumps of single spheres between patches, and small steps that keep their bonds.

    Args:
        jump_share: Of all proposals.
        size_odds: The share of jumps that propose 0 bonds, 1 bond, and so on.
        batch_size: The spheres that propose at once.
        capacity: The most neighbours in a list. A move that needs more is skipped.
        num_sweeps: In a step.
    """

    jump_share: Scalar
    size_odds: Float[Array | np.ndarray, " axes+1"]
    batch_size: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    num_sweeps: int = eqx.field(static=True)

    takes_wells: ClassVar[bool] = True

    def __init__(self, model: Model):
        plain, blueprint, density = parts_of(model)
        (count, dimension), sizes, cosines = (
            blueprint.shape,
            sizes_of(plain),
            density.patches.cosines,
        )
        widest = 0.5 if is_traced(cosines) else float(np.min(cosines))
        in_range, near_site = (
            (sizes.density or _USUAL_DENSITY)
            * ball_volume(dimension)
            * (sizes.pair_reach + more) ** dimension
            for more in (0, math.sqrt(2 - 2 * widest))
        )
        self.model, self.num_sweeps = model, _SWEEPS
        self.jump_share = 0.85 if blueprint.contacts(plain).well is None else 0.5
        self.size_odds = np.full(dimension + 1, 1 / (dimension + 1))
        # About half of a batch of this size is out of each other's way.
        self.batch_size = int(np.clip(count // (6 + 3 * in_range), 1, _MOST_IN_A_BATCH))
        self.capacity = min(_rounded(near_site + 2 * near_site**0.5 + dimension), count - 1)

    def advance(
        self, key: Array, state: State, count: StepCount | None, tally: Tally
    ) -> tuple[State, Tally]:
        world, (for_moves, for_labels) = self._surroundings(state.position), jax.random.split(key)
        num_spheres, size = len(state.position), self.batch_size

        def move(
            carry: tuple[Array, Taken], item: tuple[Array, Noise]
        ) -> tuple[tuple[Array, Taken], Array]:
            point, taken, outcomes = self._move_batch(
                dataclasses.replace(world, point=carry[0]), carry[1], *item
            )
            return (point, taken), outcomes

        def sweep(
            carry: tuple[Array, Taken, Tally], key: Array
        ) -> tuple[tuple[Array, Taken, Tally], None]:
            for_order, for_noise = jax.random.split(key)
            order = jax.random.permutation(for_order, jnp.arange(num_spheres, dtype=jnp.int32))
            batches = order[: num_spheres // size * size].reshape(-1, size)
            noise = Noise.draw(for_noise, batches.shape, world)
            moved, outcomes = lax.scan(move, carry[:2], (batches, noise))
            counts, sizes = carry[2]
            counts = counts.ravel().at[outcomes[:, 0]].add(1).reshape(counts.shape)
            return (*moved, Tally(counts, sizes.at[outcomes[:, 1]].add(1, mode="drop"))), None

        length = parts_of(self.model)[1].most_equalities
        taken, was_whole = _count_taken(world, listed(self.model.strata, state.labels, length)[0])
        start = state.position, taken, self.empty_tally(state)
        point, _, found = lax.scan(sweep, start, jax.random.split(for_moves, self.num_sweeps))[0]
        functions, fits = _list_bonds(for_labels, dataclasses.replace(world, point=point), length)
        # Only crowded wells can overflow these lists. Then the whole step is rejected.
        fits &= was_whole
        skipped = (
            jnp.zeros_like(found.counts)
            .at[0, Move.SAME, Cause.CAPACITY]
            .set(found.counts.sum(dtype=jnp.int32))
        )
        new = State(point, in_form_of(self.model.strata, state.labels, functions))
        found = found._replace(counts=jnp.where(fits, found.counts, skipped))
        return select(fits, new, state), tally.merge(found)

    def _surroundings(self, point: Array) -> Surroundings:
        plain, blueprint, density = parts_of(self.model)
        box = jnp.asarray(plain.constraints.sizes[1], point.dtype)  # type: ignore[union-attr]
        patches, everyone = as_dtype(density.patches, point.dtype), jnp.ones(len(point), bool)
        return Surroundings(blueprint.contacts(plain), patches, box, point, everyone, self.capacity)

    def _move_batch(
        self, world: Surroundings, taken: Taken, batch: Array, noise: Noise
    ) -> tuple[Array, Taken, Int[Array, "2 batch"]]:
        """Also each move's cell of the tally, and the number of bonds that it started from."""
        world = dataclasses.replace(world, is_still=world.is_still.at[batch].set(False))

        def look(sphere: Array) -> tuple[Near, Felt, Array]:
            pose = world.pose(sphere)
            others, is_listed = world.neighbours(sphere, pose.centre, 0.0)
            near = world.near(sphere, pose.centre, others, is_new=False)
            return near, world.felt(sphere, pose.turn, near, is_new=False), is_listed

        near, felt, was_listed = jax.vmap(look)(batch)
        taken = taken.at[near.others, near.their_patches].add(-felt.is_held.astype(jnp.int32))
        settings = Appeal.of(world, taken), jnp.asarray(self.jump_share), self._odds_by_size()
        new = jax.vmap(functools.partial(propose, world, *settings))(batch, near, felt, noise)
        is_listed = was_listed & new.is_listed
        is_possible = is_listed & (new.log_ratio > -jnp.inf)
        cause = first_cause(
            [
                (Cause.CAPACITY, ~is_listed),
                (Cause.INEQUALITY, ~is_possible | _is_in_the_way(world, batch, new, is_possible)),
                (Cause.METROPOLIS, ~(jnp.log(noise.uniforms[:, -1]) < new.log_ratio)),
            ]
        )
        is_accepted = cause == Cause.ACCEPTED.value
        rows = jnp.where(is_accepted, batch, len(world.point))
        point = world.point.at[rows].set(new.pose.rows(world.dimension), mode="drop")
        others, patches, is_held = select(
            is_accepted[:, None],
            (new.near.others, new.near.their_patches, new.felt.is_held),
            (near.others, near.their_patches, felt.is_held),
        )
        taken = taken.at[others, patches].add(is_held.astype(jnp.int32))
        taken = taken.at[rows].set(_by_patch(world, new.felt), mode="drop")
        change = new.new_size - new.old_size
        move = jnp.where(
            change < 0, Move.GAIN.value, jnp.where(change > 0, Move.LOSE.value, Move.SAME.value)
        )
        return point, taken, jnp.stack([move.astype(jnp.int32) * len(Cause) + cause, new.old_size])

    def _odds_by_size(self) -> Float[Array, "old new"]:
        sizes, odds = np.arange(len(self.size_odds)), jnp.asarray(self.size_odds)
        odds = odds[None] * np.array(_CHANGE_ODDS, odds.dtype)[abs(sizes[:, None] - sizes[None])]
        return odds / odds.sum(axis=1, keepdims=True)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        new = self.advance(key, state, None, self.empty_tally(state))[0]
        return new, info_of_change(state, new)

    def empty_tally(self, state: State) -> Tally:
        """Its statistics count the spheres by their number of bonds."""
        return Tally.empty(self.model.strata, jnp.zeros(len(self.size_odds), jnp.int32))

    def laid_out(self, point: Array, platform: Platform) -> Self:
        return self.replace(layout=patchy_layout(self.model, point, platform))

    def step_sizes(self) -> None:
        return None

    def proposals(self, counts: Counts) -> Counts:
        is_proposed = np.arange(len(Cause)) != Cause.CAPACITY
        return counts * is_proposed.reshape(*[1] * (counts.ndim - 1), -1).astype(counts.dtype)

    def cautions(self, counts: np.ndarray) -> Iterator[str]:
        if (share := _overflow_share(counts)) > _MOST_OVERFLOWS:
            yield (
                f"{share:.1%} of the moves were skipped because a list of neighbours or of bonds "
                "was full, so crowded places may mix slowly or be missed. Go on from run.state "
                "with the model, whose warm-up enlarges the lists of neighbours."
            )


@adapt.register
def _adapt(kernel: PatchMoves, window: Window) -> PatchMoves:
    """Jumps propose each number of bonds about as often as spheres have it."""
    seen = window.tally.statistics
    wanted = seen / (seen.sum() + 1) + _LEAST_ODDS
    odds = kernel.size_odds + 0.5 * window.rate * (wanted / wanted.sum() - kernel.size_odds)
    # A traced program cannot change its shapes.
    is_crowded = window.xp is np and _overflow_share(window.counts) > _MOST_OVERFLOWS / 2
    most = parts_of(kernel.model)[1].shape[0] - 1
    capacity = min(_rounded(1.3 * kernel.capacity), most) if is_crowded else kernel.capacity
    return kernel.replace(size_odds=odds / odds.sum(), capacity=capacity)


def _rounded(capacity: float) -> int:
    return math.ceil(capacity / _GRAIN) * _GRAIN


def _overflow_share(counts: np.ndarray | Array) -> float:
    return float(counts[:, Cause.CAPACITY].sum() / max(counts.sum(), 1))


def _is_in_the_way(world: Surroundings, batch: Array, new: Proposal, is_possible: Array) -> Array:
    """Whether either place of a sphere is within range of either place of another."""
    old = world.pose(batch).centre
    places = jax.tree.map(
        lambda *ends: jnp.concatenate(ends), old, select(is_possible, new.pose.centre, old)
    )
    spheres = jnp.tile(batch, 2)

    def clashes(sphere: Array, place: Vector) -> Array:
        apart, reach = world.apart(place, places), world.contact(sphere, spheres) + world.reach
        return ((apart.dot(apart) <= reach**2) & (spheres != sphere)).any()

    return jax.vmap(clashes)(spheres, places).reshape(2, -1).any(axis=0)


def _by_patch(world: Surroundings, felt: Felt) -> Array:
    held = jnp.where(felt.is_held, felt.own_patches, -1)
    counts = [(held == patch).sum(axis=1, dtype=jnp.int32) for patch in range(world.patches.width)]
    return jnp.stack(counts, axis=1)


def _pairs_in_range(world: Surroundings, length: int) -> tuple[Array, Array]:
    """A list of the functions of all pairs that may be bonded, and whether it holds them all."""
    is_sticky = world.contacts.well is None
    length = length if is_sticky else len(world.point) * world.capacity // 2
    return list_near_pairs(
        world.contacts, world.point[:, :-4], lambda near: near.gaps < world.reach, length
    )


def _feel(world: Surroundings, functions: Array) -> tuple[Int[Array, "entries 2"], Near, Felt]:
    """The pairs of a list, as the first sphere of each feels them."""
    pairs, is_pair = world.contacts.bonded_pairs(functions)
    pose = world.pose(pairs[:, 0])
    near = world.near(pairs[:, 0], pose.centre, jnp.where(is_pair, pairs[:, 1], -1), is_new=False)
    return pairs, near, world.felt(pairs[:, 0], pose.turn, near, is_new=False)


def _count_taken(world: Surroundings, functions: Array) -> tuple[Taken, Array]:
    """Also whether all pairs were seen. The labels of wells are random, and would not do."""
    fits = jnp.asarray(True)
    if world.contacts.well is not None:
        functions, fits = _pairs_in_range(world, len(functions))
    pairs, near, felt = _feel(world, functions)
    patches = jnp.stack([felt.own_patches, near.their_patches], axis=1)
    none = jnp.zeros((len(world.point), world.patches.width), jnp.int32)
    return none.at[pairs, patches].add(felt.is_held.astype(jnp.int32)[:, None]), fits


def _list_bonds(key: Array, world: Surroundings, length: int) -> tuple[Array, Array]:
    """The list of equalities, and whether `length` entries hold it."""
    functions, fits = _pairs_in_range(world, length)
    felt = _feel(world, functions)[2]
    if world.contacts.well is None:
        return compact(functions, felt.is_held, length)[0], fits
    is_bond = felt.draw_bonds(jax.random.uniform(key, functions.shape, world.box.dtype))
    functions, are_held = compact(functions, is_bond, length)
    return functions, fits & are_held
