"""One update of a kernel, after a window of warm-up.

Nothing here reads a clock, so a seed gives the same run on a busy machine.
"""

from typing import Any

import jax
import numpy as np

from stratjax.kernels.kernel import Kernel
from stratjax.kernels.tally import Tally
from stratjax.kernels.window import Window
from stratjax.model.labels import EQUALITY
from stratjax.model.state import State
from stratjax.tuning.choice import is_plain
from stratjax.tuning.learning import learn_metric
from stratjax.tuning.symmetry import Symmetry, without_drift

SHORTEST_WINDOW = 4
_NUM_WINDOWS = 50
_POWER_ITERATIONS = 8


def default_warmup(position: Any, kernel: Kernel | None = None) -> int:
    """A sweep moves every sphere, so their number does not matter."""
    return 300 if kernel is not None and kernel.is_local else 1000 + 20 * position.size


def windows(num_warmup: int) -> tuple[np.ndarray, np.ndarray]:
    """For a warm-up of fixed length: the steps in each window, and how boldly to adapt."""
    count = min(_NUM_WINDOWS, -(-num_warmup // SHORTEST_WINDOW))
    fractions = np.arange(count + 1) / max(count, 1)
    # Short bold windows find the scale, whatever the units. Long timid ones refine it.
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
    kernel: Kernel, tally: Tally, recent: State, symmetry: Symmetry, boldness: Any
) -> Kernel:
    """`tally` has an axis over chains, and `recent` has (window, chain), oldest first."""
    dtype = recent.position.dtype
    pooled = jax.tree.map(lambda leaf: leaf.sum(axis=0, dtype=dtype), tally)
    count = -(-64 // recent.position.shape[1])
    latest = _pool(jax.tree.map(lambda leaf: leaf[-count:], recent))
    held = (latest.labels == EQUALITY).mean(axis=0, dtype=dtype)
    sizes = abs(latest.position).max(axis=0).reshape(1, -1)
    window = Window(
        pooled.counts.sum(axis=0),
        pooled.jumps,
        pooled.balance,
        pooled.flights,
        abs(_under_metric(kernel, sizes)).max(),
        sizes.max()
        if is_plain(kernel) or kernel.is_local
        else _extent(_spread(kernel, latest, symmetry)),
        (2 * held * (1 - held)).sum(),
        boldness,
    )

    def cast(kernel: Kernel) -> Kernel:
        """As `with_dtype`, but on the host it spares a transfer for each setting."""
        settings = kernel.replace(model=None)
        settings = jax.tree.map(lambda leaf: window.xp.asarray(leaf, dtype), settings)
        return settings.replace(model=kernel.model)

    return cast(cast(kernel).adapted(window))


def relearn(kernel: Kernel, recent: State, symmetry: Symmetry) -> tuple[Kernel, Any]:
    """The kernel with a better metric, and by what factor the correction spans."""
    states = _pool(recent)
    metric, change = learn_metric(kernel, states, _spread(kernel, states, symmetry), symmetry)
    return kernel.replace(metric=metric).with_dtype(states.position.dtype), change


def _pool(recent: State) -> State:
    """One axis of draws, chain after chain, so that its halves are independent."""
    count = recent.position.shape[0] * recent.position.shape[1]
    return State(*(leaf.swapaxes(0, 1).reshape(count, *leaf.shape[2:]) for leaf in recent))


def _spread(kernel: Kernel, states: State, symmetry: Symmetry) -> Any:
    positions = states.position.reshape(len(states.position), -1)
    if isinstance(positions, np.ndarray):
        positions = positions.astype(float)
    positions = without_drift(positions - positions[:1], states.position.shape[1:], symmetry)
    return _under_metric(kernel, positions - positions.mean(axis=0))


def _under_metric(kernel: Kernel, steps: Any) -> Any:
    if kernel.metric is None:
        return steps
    inverse = steps.__array_namespace__().asarray(kernel.metric.inverse)
    return steps @ inverse.T if kernel.metric.is_dense else steps * inverse


def _extent(spread: Any) -> Any:
    """The standard deviation along the widest direction, by power iteration."""
    xp = spread.__array_namespace__()
    scale = xp.maximum(abs(spread).max(), xp.finfo(spread.dtype).tiny)
    spread = spread / scale
    direction = spread[xp.argmax((spread**2).sum(axis=1))]
    for _ in range(_POWER_ITERATIONS):
        direction = (spread @ direction) @ spread
        direction /= xp.maximum(xp.sqrt((direction**2).sum()), 1e-30)
    return scale * xp.sqrt(((spread @ direction) ** 2).mean())
