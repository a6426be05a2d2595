"""Moves that take a sphere with no bond to any place in the box, by multiple-try Metropolis.

A field makes the density uneven, and short moves level such a profile only by diffusion. Here one
sphere after another is offered several uniform places, and picks one by its weight. The move is
accepted by the ratio of the total weight of those places to the total in which the old place
stands for the one that was picked (Liu, Liang and Wong, 2000).
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.projection import tolerance
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.proposal import loses_draw
from stratjax.kernels.storage import register
from stratjax.kernels.tally import Tally
from stratjax.model.model import Model
from stratjax.particles.energies import log_one_body
from stratjax.particles.moves.local_kernel import LocalKernel, Swept
from stratjax.particles.moves.noise import uniforms
from stratjax.particles.periodic import squared, towards
from stratjax.particles.terms import Terms, wall_heights

_PLACES = 15  # with the old place, these fill a CPU's vectors


@register("Relocations")
class Relocations(LocalKernel):
    """Relocations, one after another. A move looks at all spheres, so a step has few of them."""

    num_moves: int = eqx.field(static=True)

    def __init__(self, model: Model, num_moves: int):
        self.model, self.num_moves = model, num_moves

    def one_pass(self) -> tuple[Self, int]:
        return self, 1

    def step_sizes(self) -> None:
        return None

    def sweep(
        self, key: Array, terms: Terms, x: Array, functions: Array, is_due: Array | None
    ) -> Swept:
        assert terms.box is not None
        box, (count, dimension) = terms.box.astype(x.dtype), x.shape
        bonds, is_bond = terms.bonds(functions)
        is_free = ~terms.on_walls(functions).any(axis=0).at[bonds].max(is_bond[:, None])
        for_spheres, for_places, for_verdicts = jax.random.split(key, 3)
        chances = is_free.astype(x.dtype) + float(jnp.finfo(x.dtype).tiny)
        spheres = jax.random.choice(for_spheres, count, (self.num_moves,), p=chances)
        is_tried = (is_free if is_due is None else is_free & is_due)[spheres]
        places = box[None, None] * uniforms(
            for_places, (self.num_moves, _PLACES, dimension), x.dtype
        )
        noise = uniforms(for_verdicts, (self.num_moves, _PLACES + 1), x.dtype)
        margin = tolerance(box, jnp.zeros((), x.dtype))

        def move(columns: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
            sphere, is_tried, new, noise = item
            options = jnp.concatenate([new, columns[None, :, sphere]])
            logs = _log_weights(terms, columns, sphere, options, margin)
            picked = jnp.argmax(logs[:-1] - jnp.log(-jnp.log(noise[:-1])))
            rest = jnp.where(np.arange(len(logs), dtype=picked.dtype) == picked, -jnp.inf, logs)
            log_ratio = jax.nn.logsumexp(logs[:-1]) - jax.nn.logsumexp(rest)
            # A sphere within rounding of a core stays, since no move could bring it back there.
            is_accepted = is_tried & (logs[-1] > -jnp.inf) & ~loses_draw(noise[-1], log_ratio)
            place = jnp.where(is_accepted, options[picked], options[-1])
            return columns.at[:, sphere].set(place), is_accepted

        columns, are_accepted = lax.scan(
            move, x.T, (spheres.astype(jnp.int32), is_tried, places, noise)
        )
        found = jnp.stack([are_accepted, is_tried & ~are_accepted]).sum(axis=1, dtype=jnp.int32)
        blank, causes = Tally.empty(self.model.strata).counts, [Cause.ACCEPTED, Cause.METROPOLIS]
        return Swept(
            columns.T, functions, Tally(blank.at[0, Move.SAME, np.array(causes)].set(found))
        )

    def move_name(self, move: Move) -> str:
        return "Relocation"


def _log_weights(
    terms: Terms, columns: Array, sphere: Array, places: Array, margin: Array
) -> Array:
    """The log weight of a sphere with no bond at each place. `columns` has a row for each axis."""
    assert terms.pairs is not None
    others = jnp.arange(columns.shape[1], dtype=jnp.int32)[None]
    pair = terms.pairs.couple(sphere[None, None], others, places.dtype)
    squares = squared(towards(terms.periods, places, lambda axis: columns[None, axis]))
    loose = jnp.where(others == sphere, 0, terms.interaction.log_loose(pair, squares, margin))
    heights = wall_heights(terms.walls.heights, places) - terms.walls.standoffs[:, sphere, None]
    fields = log_one_body(terms.fields, places, jnp.full(len(places), sphere))
    # Without the barrier, XLA joins the distances and their sum in one loop of scalars.
    total = lax.optimization_barrier(loose).sum(axis=1) + fields
    return jnp.where((heights > margin).all(axis=0) & ~jnp.isnan(total), total, -jnp.inf)
