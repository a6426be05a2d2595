"""Sweeps for wells, in which a sphere feels each neighbour's whole Boltzmann factor.

The labels of the pairs are summed out during the sweeps, and drawn afresh after them.
"""

from typing import ClassVar

from jax import Array
from jaxtyping import PyTree

from stratjax.kernels.info import Cause, Move
from stratjax.kernels.storage import register
from stratjax.particles.moves.anchors import Site
from stratjax.particles.moves.body_shifts import shift_batch
from stratjax.particles.moves.slides import BatchMove, Slides
from stratjax.particles.terms import Terms
from stratjax.tuning.rules import adapt
from stratjax.tuning.window import Window

_ACCEPTANCE = 0.3


@register("Shifts")
class Shifts(Slides):
    """Slides that keep only ties and bonds to walls."""

    holds_pairs: ClassVar[bool] = False
    called: ClassVar[str] = "Shift"


@register("FreeShifts")
class FreeShifts(Shifts):
    """Metropolis's own move, within a cube, for spheres that no tie or wall can hold."""

    extra_uniforms: ClassVar[int] = 1

    def batch_move(self, terms: Terms, sites: Site) -> BatchMove:
        def move(carry: tuple[Array, Array], item: tuple[Site, Array]) -> tuple[PyTree, Array]:
            (x, flags), (batch, noise) = carry, item
            end = x[batch.sphere] + self.sigma * (2 * noise[:-1].T - 1)
            x, outcomes = shift_batch(self, terms, x, None, batch, batch.is_live, end, noise[-1])
            return (x, flags), outcomes

        return move


@adapt.register
def _adapt(kernel: FreeShifts, window: Window) -> FreeShifts:
    signal = window.surplus([Move.SAME], [Cause.ACCEPTED], _ACCEPTANCE)
    return kernel.with_room(window).replace(sigma=window.resize(kernel.sigma, signal))
