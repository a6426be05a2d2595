"""What the moves of a wide model share: their layout, their basis and their Metropolis test."""

from typing import Self, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stratjax.geometry.pins import Pins, Vector, read_pins
from stratjax.geometry.wide import WideLayout, wide_layout
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.guided.basis import Basis
from stratjax.kernels.info import Cause, Info
from stratjax.kernels.proposal import draw_noise, first_cause, loses_draw
from stratjax.model.labels import INEQUALITY
from stratjax.model.model import log_weight, recentred, values
from stratjax.model.state import State
from stratjax.start.backend import Platform


class WideKernel(BuiltinKernel):
    """The base of a wide model's moves, which have a `Basis` in the place of a metric."""

    scales: Vector
    shear: Float[Array, "nuisance variables"]

    def laid_out(self, point: Array, platform: Platform) -> Self:
        layout = wide_layout(self.model, point, platform.name, fewest=1)
        if (
            layout is None
            or self.shear.size != len(layout.nuisance) * self.scales.size
            or (self.scales.size != point.size)
        ):
            raise ValueError(
                "This kernel was tuned for functions that each pin one variable, and the "
                "model's differ. Pass the bare model, and states in place of tuned chains."
            )
        return self.replace(layout=layout)

    @property
    def basis(self) -> Basis:
        nuisance = cast(WideLayout, self.layout).nuisance
        return Basis(self.scales, nuisance, self.shear.reshape(len(nuisance), self.scales.size))

    def pins(self, point: Array) -> Pins:
        return read_pins(self.model, cast(WideLayout, self.layout).functions, point)

    def settle(
        self, key: Array, state: State, proposal: State, correction: Array, move: Array
    ) -> tuple[State, Info]:
        """Accept or reject `proposal`. A `correction` of -inf marks a move that was impossible."""
        model = self.model
        pins, found = self.pins(state.position), values(model, proposal.position)
        log_target = log_weight(model, *proposal)
        log_ratio = log_target - log_weight(model, *state) + correction
        if model.measure == "delta":
            gained = pins.is_pinned(proposal.labels).astype(int) - pins.is_pinned(
                state.labels
            ).astype(int)
            log_ratio -= jnp.sum(gained.astype(found.dtype) * jnp.log(abs(pins.slopes)))
        is_bound = proposal.labels == INEQUALITY
        is_undefined = ~(log_target < jnp.inf) | (is_bound & jnp.isnan(found)).any()
        cause = first_cause(
            [
                (Cause.INEQUALITY, (is_bound & (found <= 0)).any()),
                (Cause.NAN, is_undefined & (correction > -jnp.inf)),
                (Cause.METROPOLIS, loses_draw(draw_noise(key, found[:0], 1)[1][0], log_ratio)),
            ]
        )
        is_accepted = cause == Cause.ACCEPTED.value
        end = recentred(model, proposal.position), proposal.labels
        kept = State(*(jnp.where(is_accepted, *pair) for pair in zip(end, state, strict=True)))
        return kept, Info(is_accepted, move, cause, log_ratio, state.labels, proposal)

    def step_sizes(self) -> Array:
        return self.scales


def without_nans(info: Info) -> Info:
    """The report of a long jump, in which an undefined density counts as a plain rejection.

    A nearly flat parabola can peak so far away that a sound density overflows there. So only the
    moves that stay near report that a model is undefined somewhere.
    """
    cause = jnp.where(info.cause == Cause.NAN.value, Cause.METROPOLIS.value, info.cause)
    return info._replace(cause=cause)
