"""Sweeps in which each sphere slides by itself, and many of them at once."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.kernels.info import Cause, Move
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Counts, Tally
from stratjax.kernels.trajectory import loop_bound
from stratjax.model.arguments import EitherArray, Scalar
from stratjax.model.model import Model
from stratjax.particles.functions import built_topology
from stratjax.particles.moves.anchors import CHAIN, Site, coordinates_of, draw_sites, in_batches
from stratjax.particles.moves.flags import list_equalities, read_flags, redraw_flags, switch_bonds
from stratjax.particles.moves.lanes import map_items
from stratjax.particles.moves.local_kernel import ListingKernel, Swept, may_move
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.moves.one_sphere import (
    NUM_UNIFORMS,
    Neighbourhood,
    SlideSetting,
    move_sphere,
)
from stratjax.particles.moves.outcomes import counted
from stratjax.particles.moves.sizes import Sizes
from stratjax.particles.periodic import ball_volume
from stratjax.particles.terms import Terms
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

_ACCEPTANCE = 0.4
_MOST_ROUNDED = 0.005  # warn if rounding stops a larger share of the slides
_MOST_PASSES = 4  # under a global term, where each pass lists the neighbours anew
_WINDOW = 8  # in units of sigma

# Moves one batch: ((positions, flags), (batch, uniforms)) -> ((positions, flags), outcomes).
BatchMove = Callable[[PyTree, tuple[Site, Array]], tuple[PyTree, Array]]


@register("Slides")
class Slides(ListingKernel):
    """Hit-and-run moves of single spheres, which keep, break or make one bond.

    Attributes:
        sigma: The usual length of a move, which neighbours cut far shorter than its window.
        radius: The radius of the ball about each anchor.
        capacity: The most neighbours in a list. A sphere with more stays where it is.
        num_sweeps: The sweeps in a step.
    """

    sigma: Scalar
    radius: Scalar
    num_sweeps: Scalar
    capacity: int = eqx.field(static=True)

    # Whether a move keeps its bonds to neighbours, or else feels their whole Boltzmann factors.
    holds_pairs: ClassVar[bool] = True
    extra_uniforms: ClassVar[int] = NUM_UNIFORMS  # of a move, beyond one for each axis

    def __init__(self, model: Model, sizes: Sizes, radius: float, num_sweeps: int):
        """Size the lists of neighbours for balls of this `radius`, which is in diameters."""
        dimension, count = len(sizes.periods), len(sizes.diameters)
        volume = ball_volume(dimension) * (sizes.pair_reach + 2 * radius) ** dimension
        room, mean = sizes.room_in(volume), volume * sizes.density
        # Bonds add a few neighbours to those of an even fluid. Warm-up enlarges lists that fill.
        needed = min(room, mean + 2 * mean**0.5 + 2 * dimension) if mean else room / 2
        if "field" in built_topology(model).roles:
            needed = room  # a field may pack the spheres, and a longer list means compiling again
        self.model, self.radius, self.num_sweeps = model, radius * sizes.diameter, num_sweeps
        self.sigma = self.radius / (2 if self.holds_pairs else 8)
        self.capacity = min(self.rounded(needed), count)

    @property
    def length(self) -> Array:
        return jnp.minimum(_WINDOW * self.sigma, self.radius)

    def one_pass(self) -> tuple[Self, int]:
        return self.replace(num_sweeps=1), min(int(self.num_sweeps), _MOST_PASSES)

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        for_anchors, for_order, for_moves, for_labels = jax.random.split(key, 4)
        radius, capacity = jnp.asarray(self.radius), self.capacity
        sites = draw_sites(for_anchors, terms, x, radius, capacity, self.length)
        has_pairs = self.holds_pairs or is_due is not None
        flags = read_flags(terms, sites, capacity, functions, has_pairs=has_pairs)
        is_stuck = (terms.on_walls(functions) & ~terms.walls.is_flat[:, None]).any(axis=0)
        free = sites._replace(is_live=sites.is_live & ~is_stuck & may_move(terms, is_due))
        batches = in_batches(for_order, terms, free, self.geometry.backend, is_due)
        move_batch, (num_batches, size) = self.batch_move(terms, sites), batches.sphere.shape

        def one_sweep(number: Array, carry: PyTree) -> PyTree:
            shape = num_batches, x.shape[1] + self.extra_uniforms, size
            noise = uniforms(jax.random.fold_in(for_moves, number), shape, x.dtype)
            state, outcomes = lax.scan(move_batch, carry[0], (batches, noise))
            return state, counted(outcomes, carry[1])

        num_sweeps = loop_bound(True, self.num_sweeps, 0)
        blank = Tally.empty(self.model.strata).counts
        (y, flags), counts = lax.fori_loop(0, num_sweeps, one_sweep, ((x, flags), blank))
        if not self.holds_pairs:
            flags, made = redraw_flags(for_labels, terms, sites, capacity, y, flags, is_due)
            # A redraw is tallied as breaking every old bond and making every new one.
            switches = jnp.stack([terms.bonded_pairs(functions)[1].sum(dtype=jnp.int32), made])
            counts = counts.at[0, Move.GAIN : Move.LOSE + 1, Cause.ACCEPTED].add(switches)
        new, fits = list_equalities(terms, sites, capacity, flags, functions)
        skipped = num_sweeps * (~sites.is_live).sum(dtype=jnp.int32)
        return Swept(y, new, Tally(counts.at[0, Move.SAME, Cause.CAPACITY].add(skipped)), fits)

    def batch_move(self, terms: Terms, sites: Site) -> BatchMove:
        setting = SlideSetting(
            terms.periods,
            terms.walls.heights,
            terms.fields,
            terms.pairs and terms.interaction,
            jnp.asarray(self.radius),
            _WINDOW * jnp.asarray(self.sigma),
            tuple(terms.walls.is_flat.tolist()),
            self.capacity,
            self.holds_pairs,
        )

        def move(carry: tuple[Array, Array], item: tuple[Site, Array]) -> tuple[PyTree, Array]:
            (x, flags), (batch, noise) = carry, item
            links = batch.sphere[:, None] + CHAIN
            chain = None if batch.stiffness is None else x.at[links].get(mode="clip")
            around = Neighbourhood(
                x[batch.sphere], coordinates_of(x, batch.others), flags[batch.sphere], chain
            )
            y, changes, outcomes = map_items(
                move_sphere, setting, (batch, around, noise.T), self.geometry.backend
            )
            x = x.at[jnp.where(batch.is_live, batch.sphere, len(x))].set(y, mode="drop")
            return (x, switch_bonds(flags, sites.others, batch, changes)), outcomes

        return move

    def counted_omissions(self, counts: Counts) -> dict[str, EitherArray]:
        text = (
            f"Over {_MOST_ROUNDED:.1%} of the slides ended within rounding of another sphere and "
            "were rejected, which acts like a larger core. Use a smaller box, or call "
            'jax.config.update("jax_enable_x64", True) first.'
        )
        return {text: counts[:, Cause.SINGULAR].sum() > _MOST_ROUNDED * counts.sum()}

    def with_static_counts(self) -> Self:
        return self.replace(num_sweeps=int(self.num_sweeps))


@adapt.register
def _adapt(kernel: Slides, window: Window) -> Slides:
    """Tune `sigma` by the acceptance rate, which only soft energies lower."""
    signal = window.surplus([Move.SAME], [Cause.ACCEPTED], _ACCEPTANCE)
    sigma = window.xp.minimum(window.resize(kernel.sigma, signal), kernel.radius / 2)
    return kernel.with_room(window).replace(sigma=sigma)
