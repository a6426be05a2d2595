"""Releases two correlated variables together, or pins two.

Two covariates with opposite effects may explain much together and nothing alone, and single
jumps would then have to cross a state of no weight. A move and its reverse take their guesses
from the state in which both variables are pinned.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.geometry.pins import Pins, Vector
from stratjax.kernels.guided.base import without_nans
from stratjax.kernels.guided.basis import Basis
from stratjax.kernels.guided.guide import Guide, Logistic, chances, choose, log_masses, scores
from stratjax.kernels.guided.jump import GuidedJump, gradient, guiding_slopes, pinned
from stratjax.kernels.info import Info, Move
from stratjax.kernels.proposal import draw_noise
from stratjax.kernels.storage import register
from stratjax.model.model import Model
from stratjax.model.state import State

# Caps on the correlation of two variables: as guessed from fitted scales, and as measured.
_MOST_GUESSED, _MOST_MEASURED = 0.99, 0.9999
# A curvature below this, in fitted scales, is not believed.
_LEAST_CURVATURE = 0.01
# Where a pair's gradient is measured, in scales from the pins. A slab may have a corner at 0.
_NODES = np.array([[1, 1], [2, 1], [1, 2]])


@register("PairJump")
class PairJump(GuidedJump):
    """A jump of two variables: one chosen uniformly, and one by what it would add to the first."""

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        state, info = super().move(key, state)
        return state, without_nans(info)

    def propose(self, key: Array, state: State) -> tuple[State, Array, Array]:
        pins, basis, x = self.pins(state.position), self.basis, state.position.ravel()
        uniforms, numbers = draw_noise(key, x[:0], 7)[1], np.arange(x.size, dtype=np.int32)
        is_gain, was_pinned = uniforms[0] < 0.5, pins.is_pinned(state.labels)
        pool = jnp.where(is_gain, was_pinned, pins.can_pin & ~was_pinned)
        first = choose(pool.astype(x.dtype), uniforms[1:3])
        blind = choose((pool & (numbers != first)).astype(x.dtype), uniforms[3:5])
        middle = state
        for variable in (first, blind):
            middle = pinned(pins, basis, middle, jnp.where(is_gain, -1, variable))

        inward = jnp.where(pins.sides < 0, -basis.scales, basis.scales)
        is_held = pins.is_pinned(middle.labels)
        masses = _partners(self.model, pins, basis, self.guide, middle, first, inward)
        partners = chances(masses, is_held & (numbers != first))
        pair = jnp.stack([first, jnp.where(is_gain, choose(partners, uniforms[3:5]), blind)])
        labels = pins.release(pins.release(middle.labels, pair[0]), pair[1])

        def released(distances: Array) -> State:
            step = jnp.zeros_like(x).at[pair].set(distances * inward[pair])
            moved = basis.displace(middle.position.ravel(), step)
            return State(moved.reshape(state.position.shape), labels)

        slopes = lax.map(
            lambda node: (basis.slopes(gradient(self.model, released(node))) * inward)[pair],
            _NODES.astype(x.dtype),
        )
        before = ((x - pins.at) / inward)[pair]
        distances, log_guess = _guess(slopes, pins.sides[pair], is_gain, before, uniforms[5:7])

        # Both directions choose an ordered pair.
        held = is_held.sum(dtype=x.dtype)
        free = int(pins.can_pin.sum()) - held + 2
        log_gain = log_guess + jnp.log(partners[pair[1]] / held) - jnp.log(basis.scales[pair]).sum()
        log_lose = -jnp.log(free * (free - 1))
        correction = jnp.where(is_gain, log_lose - log_gain, log_gain - log_lose)
        proposal = jax.tree.map(
            lambda *ends: jnp.where(is_gain, *ends), released(distances), middle
        )
        move = jnp.where(is_gain, Move.GAIN.value, Move.LOSE.value).astype(jnp.int32)
        return proposal, jnp.where(blind >= 0, correction, -jnp.inf), move

    def move_name(self, move: Move) -> str:
        return f"Pair {move.name.title()}"


def _partners(
    model: Model,
    pins: Pins,
    basis: Basis,
    guide: Guide,
    middle: State,
    first: Array,
    inward: Vector,
) -> Vector:
    """The log of the weight that each variable is guessed to add, once `first` is released."""
    x = middle.position.ravel()
    step = jnp.where(np.arange(x.size, dtype=np.int32) == first, inward, 0)
    points = jnp.stack([x, basis.displace(x, step)]).reshape(2, *middle.position.shape)
    here, there = lax.map(
        lambda point: guiding_slopes(model, pins, basis, guide, State(point, middle.labels)), points
    )
    couplings = (here - there) * inward
    couplings = jnp.clip(
        couplings / jnp.maximum(couplings[first], 1), -_MOST_GUESSED, _MOST_GUESSED
    )
    peaks, widths = scores(guide, here, basis.scales, pins.sides), lax.rsqrt(1 - couplings**2)
    peaks = (peaks - couplings * peaks[first]) * widths
    return log_masses(guide, peaks, basis.scales * widths, pins.sides)


def _guess(
    slopes: Array, sides: Array, is_drawn: Array, given: Array, uniforms: Array
) -> tuple[Array, Array]:
    """Two distances from the pins, drawn or `given`, and their log density under the guess.

    The guess follows the paraboloid that has these `slopes` at the nodes.
    """
    bends = slopes[:1] - slopes[1:]
    own = jnp.where(bends.diagonal() > _LEAST_CURVATURE, bends.diagonal(), 1)
    most = _MOST_MEASURED * jnp.sqrt(own.prod())
    shared = jnp.clip((bends[0, 1] + bends[1, 0]) / 2, -most, most)
    at_pins = slopes[0] + own + shared

    def one(index: int, slope: Array, curvature: Array) -> tuple[Array, Array]:
        unit = lax.rsqrt(curvature)
        guess = Logistic.near(slope * unit, sides[index])
        distance = jnp.where(is_drawn, unit * guess.draw(uniforms[index]), given[index])
        return distance, guess.log_density(distance / unit) - jnp.log(unit)

    first, log_first = one(
        0, at_pins[0] - shared * at_pins[1] / own[1], own[0] - shared**2 / own[1]
    )
    second, log_second = one(1, at_pins[1] - shared * first, own[1])
    return jnp.stack([first, second]), log_first + log_second
