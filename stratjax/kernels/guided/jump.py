"""Releases the variable that the gradient chooses, pins one, or swaps one for another.

A move and its reverse pass through one middle state, in which both variables are pinned, and take
all their guesses from the one gradient there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.pins import Pins, Vector
from stratjax.kernels.guided.base import WideKernel
from stratjax.kernels.guided.basis import Basis
from stratjax.kernels.guided.guide import Guide, Logistic, chances, choose, log_masses, scores
from stratjax.kernels.info import Info, Move
from stratjax.kernels.proposal import draw_noise
from stratjax.kernels.storage import register
from stratjax.model.arguments import Scalar
from stratjax.model.model import Model, log_weight
from stratjax.model.state import State

# The share of Gain moves, and also of Lose moves. The rest are swaps.
_JUMPS = 0.25
# This share of the moves shrinks the gradient, whose guess overshoots where curvature grows.
_DOUBTING = 0.25


@register("GuidedJump")
class GuidedJump(WideKernel):
    """Gains, Loses and swaps. A swap is counted as a Same move: the equalities stay as many."""

    offsets: Vector  # these three make its `Guide`
    tilts: Vector
    unmasks: Scalar = 0
    # For tuning: the proposals of warm-up so far, and when the guide was last fitted.
    seen: Scalar = 0
    fitted_at: Scalar = 0

    @property
    def guide(self) -> Guide:
        return Guide(self.offsets, self.tilts, jnp.asarray(self.unmasks))

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        for_jump, for_verdict = jax.random.split(key)
        return self.settle(for_verdict, state, *self.propose(for_jump, state))

    def propose(self, key: Array, state: State) -> tuple[State, Array, Array]:
        """A proposal, the log of the reverse proposal's density over this one's, and its `Move`."""
        return _propose(key, self.model, self.pins(state.position), self.basis, self.guide, state)

    def move_name(self, move: Move) -> str:
        return "Swap" if move == Move.SAME else move.name.title()


def gradient(model: Model, state: State) -> Vector:
    shape = state.position.shape
    return jax.grad(lambda x: log_weight(model, x.reshape(shape), state.labels))(
        state.position.ravel()
    )


def guiding_slopes(model: Model, pins: Pins, basis: Basis, guide: Guide, state: State) -> Vector:
    labels = jnp.where(guide.unmasks > 0, pins.released, state.labels)
    return basis.slopes(gradient(model, State(state.position, labels)))


def pinned(pins: Pins, basis: Basis, state: State, variable: Array) -> State:
    """`state` with that variable exactly at its pin. A variable of -1 changes nothing."""
    x = state.position.ravel()
    is_it = np.arange(x.size, dtype=np.int32) == variable
    labels = pins.pin(state.labels, variable)
    x = basis.follow(
        jnp.where(pins.is_pinned(labels), pins.at, x), jnp.where(is_it, pins.at - x, 0)
    )
    return State(x.reshape(state.position.shape), labels)


def _propose(
    key: Array, model: Model, pins: Pins, basis: Basis, guide: Guide, state: State
) -> tuple[State, Array, Array]:
    x, scales = state.position.ravel(), basis.scales
    uniforms = draw_noise(key, x[:0], 7)[1]
    kind, trust, for_distance = uniforms[0], jnp.minimum(uniforms[1] / _DOUBTING, 1), uniforms[2]
    is_gain, is_lose = kind < _JUMPS, kind > 1 - _JUMPS
    numbers = np.arange(x.size, dtype=np.int32)

    was_pinned = pins.is_pinned(state.labels)
    was_released = (pins.can_pin & ~was_pinned).astype(x.dtype)
    old = jnp.where(is_gain, -1, choose(was_released, uniforms[3:5]))
    middle = pinned(pins, basis, state, old)

    slopes = guiding_slopes(model, pins, basis, guide, middle)
    peaks = scores(guide, trust * slopes, scales, pins.sides)
    masses = log_masses(guide, peaks, scales, pins.sides)
    forward = chances(masses, was_pinned)
    new = jnp.where(is_lose, -1, choose(forward, uniforms[5:7]))
    backward = chances(masses, (was_pinned | (numbers == old)) & (numbers != new))

    inward = jnp.where(pins.sides < 0, -scales, scales)
    source, target = (Logistic.near(peaks[i], pins.sides[i]) for i in (old, new))
    before = (x[old] - pins.at[old]) / inward[old]
    after = jnp.where(is_gain, target.draw(for_distance), _carry_over(before, source, target))
    position = basis.displace(
        middle.position.ravel(), jnp.where(numbers == new, after * inward[new], 0)
    )

    count = was_released.sum()
    log_forward, log_backward = (
        jnp.log(forward[new] / scales[new]),
        jnp.log(backward[old] / scales[old]),
    )
    correction = jnp.select(
        [is_gain, is_lose],
        [
            -jnp.log(count + 1) - log_forward - target.log_density(after),
            jnp.log(count) + log_backward + source.log_density(before),
        ],
        log_backward - log_forward + jnp.log(target.width / source.width),
    )
    is_possible = (is_gain | (old >= 0)) & (is_lose | (new >= 0))
    proposal = State(position.reshape(state.position.shape), pins.release(middle.labels, new))
    move = jnp.select([is_gain, is_lose], [Move.GAIN.value, Move.LOSE.value], Move.SAME.value)
    return proposal, jnp.where(is_possible, correction, -jnp.inf), move.astype(jnp.int32)


def _carry_over(distance: Array, source: Logistic, target: Logistic) -> Array:
    """The new variable's distance in a swap: as far from its guess as the old one was.

    Variables that can replace each other share the error of the guess.
    """
    is_opposite = (source.centre * target.centre < 0) & ~source.is_cut & ~target.is_cut
    error = (distance - source.centre) / source.width
    return target.centre + target.width * jnp.where(is_opposite, -error, error)
