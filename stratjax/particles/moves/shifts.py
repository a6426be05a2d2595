"""Sweeps for wells, in which a sphere feels each neighbour's whole Boltzmann factor.

The labels of the pairs are summed out during the sweeps, and drawn afresh after them.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.kernels.info import Cause, Move
from stratjax.kernels.proposal import loses_draw
from stratjax.kernels.storage import register
from stratjax.model.label_lists import NONE
from stratjax.particles.energies import log_one_body
from stratjax.particles.moves.anchors import Site
from stratjax.particles.moves.slides import BatchMove, Slides, coordinates_of
from stratjax.particles.periodic import towards
from stratjax.particles.terms import Terms, wall_heights
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

_ACCEPTANCE = 0.3


@register("Shifts")
class Shifts(Slides):
    """Slides that keep only ties and bonds to walls."""

    holds_pairs: ClassVar[bool] = False

    def move_name(self, move: Move) -> str:
        return "Shift" if move == Move.SAME else f"Shift {super().move_name(move)}"


@register("FreeShifts")
class FreeShifts(Shifts):
    """Metropolis's own move, within a cube, for spheres that no tie or wall can hold."""

    extra_uniforms: ClassVar[int] = 1

    def batch_move(self, terms: Terms, sites: Site) -> BatchMove:
        interaction, walls = terms.interaction, terms.walls

        def move(carry: tuple[Array, Array], item: tuple[Site, Array]) -> tuple[PyTree, Array]:
            (x, flags), (batch, noise) = carry, item
            # Without the barriers, XLA joins gather, energy and sum in one loop of scalars.
            centres = lax.optimization_barrier(coordinates_of(x, batch.others))

            def log_factors(points: Array) -> Array:
                apart = towards(terms.periods, points, centres.__getitem__)
                return interaction.log_factor(batch.neighbours(self.capacity), apart)

            start = x[batch.sphere]
            end = start + self.sigma * (2 * noise[:-1].T - 1)
            changes = jnp.where(batch.others >= 0, log_factors(end) - log_factors(start), 0)
            log_ratio = lax.optimization_barrier(changes).sum(axis=1)
            if terms.fields:
                new, old = (log_one_body(terms.fields, at, batch.sphere) for at in (end, start))
                log_ratio += new - old
            heights = wall_heights(walls.heights, end).T - batch.standoffs
            is_inside = ((end - batch.anchor) ** 2).sum(axis=1) < self.radius**2
            is_inside &= (heights > batch.margin[:, None]).all(axis=1)
            is_accepted = batch.is_live & is_inside & ~loses_draw(noise[-1], log_ratio)
            rejection = jnp.where(is_inside, Cause.METROPOLIS.value, Cause.INEQUALITY.value)
            cause = jnp.where(is_accepted, Cause.ACCEPTED.value, rejection).astype(jnp.int32)
            x = x.at[jnp.where(is_accepted, batch.sphere, len(x))].set(end, mode="drop")
            return (x, flags), jnp.where(batch.is_live, Move.SAME.value * len(Cause) + cause, NONE)

        return move


@adapt.register
def _adapt(kernel: FreeShifts, window: Window) -> FreeShifts:
    signal = window.surplus([Move.SAME], [Cause.ACCEPTED], _ACCEPTANCE)
    return kernel.with_room(window).replace(sigma=window.resize(kernel.sigma, signal))
