"""Sweeps of patchy spheres, in which a batch of spheres proposes while the rest stand still.

`moves/exclusion.py` says which of them may move together.
"""

import dataclasses
import functools
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from stratjax.kernels.info import Cause, Move
from stratjax.kernels.proposal import first_cause, loses_draw
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import EitherArray, Scalar, is_traced
from stratjax.model.label_lists import NONE
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.particles.functions import built_topology
from stratjax.particles.moves.exclusion import weigh_places
from stratjax.particles.moves.local_kernel import ListingKernel, Swept, may_move
from stratjax.particles.moves.outcomes import kind_of_move, outcome
from stratjax.particles.moves.sizes import sizes_of
from stratjax.particles.patches.bonds import Taken, count_taken, has_rough_bond, list_bonds
from stratjax.particles.patches.jumps import PatchOdds
from stratjax.particles.patches.proposal import Noise, Proposal, propose
from stratjax.particles.patches.surroundings import Near, PairWeights, Surroundings
from stratjax.particles.patches.vectors import select
from stratjax.particles.periodic import ball_volume
from stratjax.particles.terms import Terms
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

_SWEEPS = 4
# The spheres in a cubic diameter that the lists are sized for, where `jit` hides the box.
_USUAL_DENSITY = 0.5
# A floor on the odds of each number of bonds, so that jumps can reach every state.
_LEAST_ODDS = 0.04
_RARE = 0.003  # as a share of all moves: jumps that succeed less often are proposed less
# How much a jump favours changing the number of bonds by 0, 1, 2 and 3.
_CHANGE_ODDS = 0.25, 1.0, 0.4, 0.05


@register("PatchMoves")
class PatchMoves(ListingKernel):
    """Jumps of single spheres between patches, and small steps that keep their bonds.

    Attributes:
        jump_share: The share of all proposals that are jumps.
        size_odds: For a sphere with each number of bonds, the share of jumps that propose each.
        batch_size: The spheres that propose at once.
        capacity: The most neighbours in a list. A move that needs more is skipped.
        num_sweeps: The sweeps in a step.
    """

    jump_share: Scalar
    size_odds: Float[Array | np.ndarray, "old new"]
    batch_size: int = eqx.field(static=True)
    capacity: int = eqx.field(static=True)
    num_sweeps: int = eqx.field(static=True)

    grain: ClassVar[int] = 4

    def __init__(self, model: Model):
        topology, sizes = built_topology(model), sizes_of(model)
        (count, dimension), terms = topology.shape, topology.terms(model)
        cosines = terms.patches.cosines  # type: ignore[union-attr]
        widest = 0.5 if is_traced(cosines) else float(np.min(cosines))
        in_range, near_site = (
            (sizes.density or _USUAL_DENSITY)
            * ball_volume(dimension)
            * (sizes.pair_reach + more) ** dimension
            for more in (0, math.sqrt(2 - 2 * widest))
        )
        self.model, self.num_sweeps = model, _SWEEPS
        self.jump_share = 0.85 if terms.well is None else 0.5
        self.size_odds = _size_odds(np.ones((dimension + 1, dimension + 2)))
        # About a sixth of a batch of this size are in each other's way. Each batch sorts all
        # spheres into cells, so a sweep is linear only if the number of batches does not grow.
        self.batch_size = max(int(count // (12 + 6 * in_range)), 1)
        self.capacity = min(self.rounded(near_site + 2 * near_site**0.5 + dimension), count - 1)

    def one_pass(self) -> tuple[Self, int]:
        return self.replace(num_sweeps=1), self.num_sweeps

    def step_sizes(self) -> None:
        return None

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        world = Surroundings.of(terms, x, self.capacity)
        (for_moves, for_labels), num_spheres, size = jax.random.split(key), len(x), self.batch_size
        is_held = terms.on_walls(functions).any(axis=0) | ~terms.is_untied
        is_held |= not terms.wraps_each
        if (needs_slides(terms) or terms.shapes) and terms.well is None:
            is_exact = ~has_rough_bond(world, functions)
            is_due = is_exact if is_due is None else is_exact & is_due
        is_due = is_due if terms.is_present is None else may_move(terms, is_due)
        marks = is_held, may_move(terms, is_due)

        def move(
            carry: tuple[Array, Taken], item: tuple[Array, Noise]
        ) -> tuple[tuple[Array, Taken], Array]:
            now = dataclasses.replace(world, point=carry[0])
            point, taken, outcomes = self._move_batch(now, carry[1], *marks, *item)
            return (point, taken), outcomes

        def one_sweep(
            carry: tuple[Array, Taken, Tally], key: Array
        ) -> tuple[tuple[Array, Taken, Tally], None]:
            for_order, for_noise = jax.random.split(key)
            order = jax.random.permutation(for_order, jnp.arange(num_spheres, dtype=jnp.int32))
            batches = order[: num_spheres // size * size].reshape(-1, size)
            noise = Noise.draw(for_noise, batches.shape, world)
            moved, outcomes = lax.scan(move, carry[:2], (batches, noise))
            tallies = (
                each.ravel().at[outcomes[:, n]].add(1, mode="drop").reshape(each.shape)
                for n, each in enumerate(carry[2])
            )
            return (*moved, Tally(*tallies)), None

        (taken, was_whole), blank = (
            count_taken(world, functions),
            self.empty_tally(State(x, functions)),
        )
        keys = jax.random.split(for_moves, self.num_sweeps)
        y, _, found = lax.scan(one_sweep, (world.point, taken, blank), keys)[0]
        new, fits = list_bonds(for_labels, dataclasses.replace(world, point=y), functions, is_due)
        # A step whose lists of pairs overflow counts as skipped, so that warm-up enlarges them.
        fits &= was_whole
        skipped = jnp.where(fits, 0, found.counts.sum(dtype=jnp.int32))
        counts = found.counts.at[0, Move.SAME, Cause.CAPACITY].max(skipped)
        return Swept(y[:, :-4], new, found._replace(counts=counts), fits, y[:, -4:])

    def _move_batch(
        self,
        world: Surroundings,
        taken: Taken,
        is_held: Array,
        is_due: Array,
        batch: Array,
        noise: Noise,
    ) -> tuple[Array, Taken, Int[Array, "2 batch"]]:
        """The new point, the patches that are taken, and each move's two cells in the tally."""
        world = world.without(batch)

        def look(sphere: Array) -> tuple[Near, PairWeights, Array]:
            pose = world.pose(sphere)
            others, is_listed = world.neighbours(sphere, pose.centre, 0.0)
            near = world.near(sphere, pose.centre, others, is_new=False)
            return near, world.pair_weights(sphere, pose.turn, near, is_new=False), is_listed

        near, pair_weights, was_listed = jax.vmap(look)(batch)
        taken = taken.at[near.others, near.their_patches].add(
            -pair_weights.is_held.astype(jnp.int32)
        )
        settings = (
            PatchOdds.of(world, taken),
            jnp.asarray(self.jump_share),
            jnp.asarray(self.size_odds),
        )
        new = jax.vmap(functools.partial(propose, world, *settings))(
            batch, is_held[batch], near, pair_weights, noise
        )
        is_listed = was_listed & new.is_listed
        is_possible = is_due[batch] & is_listed & (new.log_ratio > -jnp.inf)
        cause = first_cause(
            [
                (Cause.CAPACITY, ~is_listed),
                (Cause.INEQUALITY, ~is_possible | _is_in_the_way(world, batch, new, is_possible)),
                (Cause.METROPOLIS, loses_draw(noise.uniforms[:, -1], new.log_ratio)),
            ]
        )
        is_accepted = cause == Cause.ACCEPTED.value
        rows = jnp.where(is_accepted, batch, len(world.point))
        point = world.point.at[rows].set(new.pose.rows(world.dimension), mode="drop")
        others, patches, is_bond = select(
            is_accepted[:, None],
            (new.near.others, new.near.their_patches, new.pair_weights.is_held),
            (near.others, near.their_patches, pair_weights.is_held),
        )
        taken = taken.at[others, patches].add(is_bond.astype(jnp.int32))
        taken = taken.at[rows].set(_by_patch(world, new.pair_weights), mode="drop")
        kind = kind_of_move(new.new_size < new.old_size, new.new_size > new.old_size)
        sizes = len(self.size_odds)
        jump = new.old_size * (sizes + 1) + jnp.where(
            is_accepted & new.is_jump, new.new_size, sizes
        )
        is_tried = is_due[batch]
        cells = outcome(is_tried, kind, cause), jnp.where(is_tried, jump, NONE)
        return point, taken, jnp.stack(cells)

    def empty_tally(self, state: State) -> Tally:
        """A blank tally of jumps by (old, new) bond count. The last column has all other moves."""
        sizes = len(self.size_odds)
        return Tally.empty(self.model.strata, jnp.zeros((sizes, sizes + 1), jnp.int32))


def needs_slides(terms: Terms) -> bool:
    """Whether jumps fall short: a sphere may be held, or have no box in which to land freely."""
    return terms.can_hold or terms.box is None or not terms.wraps_each


def _size_odds(seen: EitherArray) -> EitherArray:
    """The odds of a jump from each number of bonds to each other, from the tally's statistics.

    Jumps aim at numbers that spheres have, and that jumps have been seen to reach. Without the
    second rule, the ends of chains would waste their jumps on bridges that never fit.
    """
    sizes, jumps = np.arange(len(seen)), seen[:, :-1]
    shares = seen.sum(axis=1) / (seen.sum() + 1) + _LEAST_ODDS
    changes = np.array(_CHANGE_ODDS, seen.dtype)[abs(sizes[:, None] - sizes[None])]
    odds = shares[None] * changes / (1 + _RARE * seen.sum() / (jumps + jumps.T + 0.1))
    odds = odds / odds.sum(axis=1, keepdims=True) + _LEAST_ODDS * changes
    return odds / odds.sum(axis=1, keepdims=True)


@adapt.register
def _adapt(kernel: PatchMoves, window: Window) -> PatchMoves:
    change = _size_odds(window.tally.statistics) - kernel.size_odds
    return kernel.with_room(window).replace(size_odds=kernel.size_odds + 0.5 * window.rate * change)


def _is_in_the_way(world: Surroundings, batch: Array, new: Proposal, is_possible: Array) -> Array:
    """Marks the spheres whose old or new place is in range of either place of another mover."""
    old = world.point[batch, :-4]
    moved = jnp.where(is_possible[:, None], new.pose.rows(world.dimension)[:, :-4], old)
    search = batch, jnp.stack([old, moved]), jnp.ones(len(batch), bool), 2 * world.margin
    weights = weigh_places(world.terms, *search, lambda pair: pair.one != pair.other)
    return (weights == -jnp.inf).any(axis=0)


def _by_patch(world: Surroundings, pair_weights: PairWeights) -> Array:
    held = jnp.where(pair_weights.is_held, pair_weights.own_patches, -1)
    counts = [(held == patch).sum(axis=1, dtype=jnp.int32) for patch in range(world.patches.width)]
    return jnp.stack(counts, axis=1)
