"""Picks a kernel for a model, and adapts it between windows of warm-up.

A step's cost is fixed, so effective samples a second follow from mixing alone. The
targets below are where that peaked on six spheres and on the wall polymer. Nothing
here reads a clock, so a seed gives the same run on a busy machine.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.projection import largest
from stratjax.kernels.hamiltonian import Hamiltonian
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.state import Cause, Move
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, log_weight
from stratjax.model.state import State
from stratjax.running.block import Tally

_NUM_WINDOWS = 50
_SHORTEST_WINDOW = 4

_HAMILTONIAN_ACCEPTANCE = 0.75
_SAME_ACCEPTANCE = 0.45
_JUMP_ACCEPTANCE = 0.45
_SAME_SHARE = 0.25  # of all proposals


def default_warmup(position: Array) -> int:
    return 1000 + 20 * position.size


def windows(num_warmup: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps in each window, and how boldly to adapt after it."""
    count = min(_NUM_WINDOWS, -(-num_warmup // _SHORTEST_WINDOW))
    fractions = np.arange(count + 1) / max(count, 1)
    # Short bold windows find the scale, whatever the units. Long timid ones refine it.
    spare = max(num_warmup - count * _SHORTEST_WINDOW, 0)
    ends = np.round((num_warmup - spare) * fractions + spare * fractions**3).astype(int)
    return np.diff(ends), np.clip(2 * (1 - fractions[1:]), 0.2, 1)


def default_kernel(model: Model, state: State) -> Kernel:
    """Untuned, with a first guess of the scale from the size of the start."""
    size = largest(state.position)
    length = jnp.where(size > 0, 0.1 * size, 0.1)
    is_one_manifold = np.all(model.strata.choices(state.labels.size) == EQUALITY)
    if is_one_manifold and _has_gradient(model, state):
        kernel: Kernel = Hamiltonian(model).replace(step_size=length)
    else:
        kernel = LevelSetWalk(model).replace(
            sigma=length,
            sigma_bdy=length,
            sigma_jump=0.4 * length,
            gain_odds=jnp.ones(state.labels.shape),
        )
    return kernel.with_dtype(state.position.dtype)


def _has_gradient(model: Model, state: State) -> bool:
    try:
        jax.eval_shape(jax.grad(lambda x: log_weight(model, x, state.labels)), state.position)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def retune(kernel: Kernel, tally: Tally, size: Any, boldness: Any) -> Kernel:
    """`tally` is summed over chains, and `size` is their largest coordinate."""
    settings = _retune(kernel.replace(model=None, layout=None), tally, size, boldness)
    return settings.replace(model=kernel.model, layout=kernel.layout)


@eqx.filter_jit
def _retune(kernel: Kernel, tally: Tally, size: Array, boldness: Array) -> Kernel:
    counts = tally.counts.sum(axis=0).astype(size.dtype)
    boldness = boldness.astype(size.dtype)

    def surplus(moves: list[Move], causes: list[Cause], target: float) -> Array:
        """From -1 to 1: how far the share of `causes` exceeds `target`; 0 if unseen."""
        theirs = counts[np.array(moves)]
        excess = (theirs[:, np.array(causes)].sum() - target * theirs.sum()) / (theirs.sum() + 2)
        return jnp.where(excess > 0, excess / (1 - target), excess / target)

    def resize(length: Array, signal: Array) -> Array:
        # Gentle near the target. If moves never fail, the system's size is the limit.
        factor = jnp.exp(boldness * signal * (0.5 + jnp.abs(signal)))
        return jnp.minimum(length * factor, jnp.maximum(length, 2 * size))

    accepted = [Cause.ACCEPTED]
    if isinstance(kernel, Hamiltonian):
        signal = surplus([Move.HAMILTONIAN], accepted, _HAMILTONIAN_ACCEPTANCE)
        return kernel.replace(step_size=resize(kernel.step_size, jnp.minimum(signal, 0.5 * signal)))
    assert isinstance(kernel, LevelSetWalk)
    sigma = resize(kernel.sigma, surplus([Move.SAME], accepted, _SAME_ACCEPTANCE))

    # The density can reject jumps of any length, so that alone never takes them below
    # a Same step. Gains that overshoot the geometry do.
    signal = surplus([Move.GAIN, Move.LOSE], accepted, _JUMP_ACCEPTANCE)
    signal = jnp.where(kernel.sigma_bdy < sigma, jnp.maximum(signal, 0.3), signal)
    overshoots = [Cause.PROJECTION, Cause.INEQUALITY, Cause.REVERSE]
    overshoot = surplus([Move.GAIN], overshoots, 0.5)
    signal = jnp.where(overshoot > 0, -overshoot, signal)
    sigma_bdy = jnp.clip(resize(kernel.sigma_bdy, signal), 1e-3 * sigma, 30 * sigma)

    # Each function learns the odds at which its Gain and Lose are accepted equally
    # often. Without evidence it drifts back to even odds, or a jump that has become
    # rare by mistake would never be tried again.
    log_odds = jnp.log(kernel.gain_odds)
    change = (tally.balance - log_odds) / (tally.jumps + 2)
    odds = jnp.exp(log_odds + boldness * change) * sigma_bdy / kernel.sigma_bdy

    too_many = (counts[Move.SAME].sum() + 1) / (counts.sum() + 4) / _SAME_SHARE
    return kernel.replace(
        sigma=sigma,
        sigma_bdy=sigma_bdy,
        sigma_jump=jnp.minimum(0.55 * sigma, 0.4 * sigma_bdy),
        gain_odds=jnp.clip(odds, 1e-3, 1e3),
        same_rate=jnp.clip(kernel.same_rate / too_many**boldness, 0.5, odds.size + 1),
    )
