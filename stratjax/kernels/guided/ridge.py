"""Releases or pins one variable, while the released ones that resemble it make up for the change.

Where nearly collinear variables are released together, the density is a long ridge. A jump of one
variable alone meets that ridge only at its crossing with the pin, so such strata would be entered
and left far too seldom. This jump follows the ridge. Its direction depends only on the labels of
the other variables, so it keeps volumes, and its reverse follows the same line.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from stratjax.kernels.guided.base import WideKernel, without_nans
from stratjax.kernels.guided.guide import Logistic
from stratjax.kernels.guided.jump import gradient
from stratjax.kernels.info import Info, Move
from stratjax.kernels.proposal import draw_noise
from stratjax.kernels.storage import register
from stratjax.model.state import State

# A floor on the curvature along a ridge, in scales, since float32 cannot measure a smaller one.
_LEAST_CURVATURE = 1e-6
# Where the slope is measured, in widths of the ridge from the pin. A slab may have a corner at 0.
_NODES = np.array([0.5, 1.5])
# A measured curvature below this share of the fitted one is not believed.
_LEAST_SHARE = 0.01


@register("RidgeJump")
class RidgeJump(WideKernel):
    """A Gain or a Lose of one of a few variables, which is chosen uniformly.

    Attributes:
        variables: Their numbers, which are floats like every other setting.
        curvatures: Minus the Hessian of the log density in those variables, in their scales.
    """

    variables: Float[Array, " chosen"]
    curvatures: Float[Array, "chosen chosen"]

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        pins, basis, x = self.pins(state.position), self.basis, state.position.ravel()
        for_move, for_verdict = jax.random.split(key)
        for_choice, for_distance = draw_noise(for_move, x[:0], 2)[1]
        variables, count = jnp.asarray(self.variables).astype(jnp.int32), len(self.variables)
        own = jnp.minimum(for_choice * count, count - 1).astype(jnp.int32)
        variable, is_own = variables[own], np.arange(count, dtype=np.int32) == own
        is_pinned, can_pin = pins.is_pinned(state.labels), jnp.asarray(pins.can_pin)
        is_gain, follows = is_pinned[variable], (can_pin & ~is_pinned)[variables] & ~is_own

        # The step that takes the variable one width of the ridge away from its pin.
        shares = _regress(jnp.asarray(self.curvatures), follows)[:, own]
        width = lax.rsqrt(jnp.maximum(shares[own], _LEAST_CURVATURE))
        width *= jnp.where(pins.sides[variable] < 0, -1, 1)
        lengths = width * jnp.where(is_own, 1, jnp.where(follows, -shares, 0))
        step = jnp.zeros_like(x).at[variables].set(lengths) * basis.scales

        before = (x - pins.at)[variable] / step[variable]
        middle = basis.displace(x, -before * step).at[variable].set(pins.at[variable])
        released = pins.release(state.labels, variable)

        def along(distance: Array) -> Array:
            return basis.displace(middle, distance * step).reshape(state.position.shape)

        def slope(distance: Array) -> Array:
            slopes = basis.slopes(gradient(self.model, State(along(distance), released)))
            return jnp.sum(slopes * step)

        near, far = lax.map(slope, _NODES.astype(x.dtype))
        curvature = jnp.where(near - far > _LEAST_SHARE, near - far, 1)
        unit = lax.rsqrt(curvature)
        guess = Logistic.near((near + curvature / 2) * unit, pins.sides[variable])
        distance = jnp.where(is_gain, unit * guess.draw(for_distance), before)
        log_guess = guess.log_density(distance / unit) - jnp.log(unit * abs(step[variable]))

        labels = jnp.where(is_gain, released, pins.pin(state.labels, variable))
        proposal = State(along(jnp.where(is_gain, distance, 0)), labels)
        correction = jnp.where(is_gain, -log_guess, log_guess)
        correction = jnp.where(can_pin[variable], correction, -jnp.inf)
        move = jnp.where(is_gain, Move.GAIN.value, Move.LOSE.value).astype(jnp.int32)
        state, info = self.settle(for_verdict, state, proposal, correction, move)
        return state, without_nans(info)

    def move_name(self, move: Move) -> str:
        return f"Ridge {move.name.title()}"


def _regress(matrix: Float[Array, "n n"], is_used: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix after Gauss-Jordan elimination of the marked variables.

    The column of any other variable then holds its regression coefficients on the marked ones, and
    on the diagonal the curvature that they leave.
    """

    def eliminate(k: Array, rows: Array) -> Array:
        # A variable that the earlier ones explain to rounding is left out.
        is_pivot = is_used[k] & (rows[k, k] > _LEAST_CURVATURE)
        row = jnp.where(is_pivot, rows[k] / rows[k, k], 0)
        return (rows - rows[:, k, None] * row[None]).at[k].set(jnp.where(is_used[k], row, rows[k]))

    return lax.fori_loop(0, len(matrix), eliminate, matrix)
