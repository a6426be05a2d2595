"""Picks a kernel for a model, and adapts it between windows of warm-up.

A step's cost is fixed, so effective samples a second follow from mixing alone. The
targets below are where that peaked on six spheres and on the wall polymer. Nothing
here reads a clock, so a seed gives the same run on a busy machine.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.projection import largest
from stratjax.kernels.hamiltonian import Hamiltonian
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.window import Window
from stratjax.model.labels import EQUALITY
from stratjax.model.model import Model, log_weight
from stratjax.model.state import State
from stratjax.running.block import Tally

_NUM_WINDOWS = 50
_SHORTEST_WINDOW = 4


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
    window = Window(tally.counts.sum(axis=0), tally.jumps, tally.balance, size, boldness)
    return kernel.adapted(window).with_dtype(size.dtype)
