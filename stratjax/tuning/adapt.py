"""One update of a kernel, after a window of warm-up.

Nothing here reads a clock, so a seed gives the same run on a busy machine.
"""

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.geometry.metric import Metric
from stratjax.geometry.pace import SHORTEST_WINDOW
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import EitherArray, array_module
from stratjax.model.labels import EQUALITY
from stratjax.model.state import State
from stratjax.tuning.learning import learn_metric
from stratjax.tuning.rules import adapt
from stratjax.tuning.symmetry import Symmetry, without_drift
from stratjax.tuning.window import Window

_NUM_WINDOWS = 50
_POWER_ITERATIONS = 8


def windows(num_warmup: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps in each window of a warm-up of fixed length, and each one's rate of adaptation."""
    count = min(_NUM_WINDOWS, -(-num_warmup // SHORTEST_WINDOW))
    fractions = np.arange(count + 1) / max(count, 1)
    # Short windows at a high rate find the scale, whatever the units. Long, slow ones refine it.
    spare = max(num_warmup - count * SHORTEST_WINDOW, 0)
    ends = np.round((num_warmup - spare) * fractions + spare * fractions**3).astype(int)
    return np.diff(ends), np.clip(2 * (1 - fractions[1:]), 0.2, 1)


def windows_per_round(num_chains: int, *, is_fixed: bool = True) -> int:
    """The windows between two updates of the metric, whose last states it learns from."""
    return min(max(256 // num_chains, 4), 8 if is_fixed else max(8, 128 // num_chains))


def is_round_over(num_windows: int, steps: int, num_warmup: int | None, num_chains: int) -> bool:
    # The last windows of a fixed warm-up are left to fit the steps to the metric.
    is_late = num_warmup is not None and steps > 0.8 * num_warmup
    each = windows_per_round(num_chains, is_fixed=num_warmup is not None)
    return num_windows > 0 and num_windows % each == 0 and not is_late


def retune(
    kernel: BuiltinKernel,
    tally: PyTree[Tally],
    recent: State,
    symmetry: Symmetry,
    rate: EitherArray,
    earlier: State | None = None,
) -> BuiltinKernel:
    """The kernel with its settings adapted to the last window.

    `tally` has an axis over chains, and `recent` has (window, chain), oldest first. With `earlier`
    states of the same chains, the spread is measured within each chain's own mode.
    """
    dtype, xp = recent.position.dtype, array_module(recent.position)
    count = -(-64 // recent.position.shape[1])
    latest, scattered = (
        _pool(jax.tree.map(lambda leaf: leaf[-count:], each))
        for each in (recent, _scatter(recent, earlier))
    )
    held = (latest.labels == EQUALITY).mean(axis=0, dtype=dtype)
    sizes = abs(latest.position).max(axis=0).reshape(1, -1)
    window = Window(
        jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=dtype), tally),
        abs(_under_metric(kernel.metric, sizes)).max(),
        lambda: _extent(_spread(kernel.metric, scattered, symmetry)),
        (2 * held * (1 - held)).sum(),
        rate,
        latest,
    )

    def cast(leaf: Array) -> Array:
        """Cast a setting. Unlike `with_dtype`, this keeps it on the host if the window is there."""
        return xp.asarray(leaf, dtype)

    return adapt(kernel.map_settings(cast), window).map_settings(cast)  # type: ignore[return-value]


def relearn(
    kernel: BuiltinKernel, recent: State, symmetry: Symmetry, earlier: State | None = None
) -> tuple[BuiltinKernel, Array]:
    """The kernel with a better metric, and the correction's largest stretch over its smallest."""
    states = _pool(recent)
    spread = _spread(kernel.metric, _pool(_scatter(recent, earlier)), symmetry)
    metric, change = learn_metric(kernel, states, spread, symmetry)
    return kernel.replace(metric=metric).with_dtype(states.position.dtype), change


def _scatter(recent: State, earlier: State | None) -> State:
    """States with the spread of a single mode: differences of two draws of a chain, over √2."""
    if earlier is None:
        return recent
    return recent._replace(position=(recent.position - earlier.position) / 2**0.5)


def _pool(recent: State) -> State:
    """The states along one axis, chain after chain, so that its halves are independent."""
    count = recent.position.shape[0] * recent.position.shape[1]
    return State(*(leaf.swapaxes(0, 1).reshape(count, *leaf.shape[2:]) for leaf in recent))


def _spread(metric: Metric | None, states: State, symmetry: Symmetry) -> Array:
    positions = states.position.reshape(len(states.position), -1)
    if isinstance(positions, np.ndarray):
        positions = positions.astype(float)
    positions = without_drift(positions - positions[:1], states.position.shape[1:], symmetry)
    return _under_metric(metric, positions - positions.mean(axis=0, keepdims=True))


def _under_metric(metric: Metric | None, steps: Array) -> Array:
    if metric is None:
        return steps
    inverse = array_module(steps).asarray(metric.inverse)
    return steps @ inverse.T if metric.is_dense else steps * inverse[None]


def _extent(spread: Array) -> Array:
    """The standard deviation along the widest direction, by power iteration."""
    xp = array_module(spread)
    scale = xp.maximum(abs(spread).max(), xp.finfo(spread.dtype).tiny)
    spread = spread / scale
    direction = spread[xp.argmax((spread**2).sum(axis=1))]
    for _ in range(_POWER_ITERATIONS):
        direction = (spread @ direction) @ spread
        direction /= xp.maximum(xp.sqrt((direction**2).sum()), 1e-30)
    return scale * xp.sqrt(((spread @ direction) ** 2).mean())
