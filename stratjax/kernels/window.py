"""What a window of warm-up tells a kernel about its settings.

The arithmetic serves NumPy on the host, where it needs no compilation, and JAX inside
`expectation`. Nothing reads a clock, so a seed gives the same run on a busy machine.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from stratjax.kernels.state import Cause, Move
from stratjax.kernels.tally import Flights


class Window(NamedTuple):
    """Sums over all chains, and where those chains are."""

    counts: Array  # (moves, causes)
    jumps: Array  # these three are as in a `Tally`
    balance: Array
    flights: Flights
    # Under the metric: the largest coordinate, and the spread in the widest direction.
    size: Array
    extent: Array
    unsettled: Array  # the number of labels that differ between two chains
    boldness: Array  # from 0, for no change, to 1

    @property
    def xp(self) -> Any:
        """`numpy` or `jax.numpy`."""
        return self.counts.__array_namespace__()

    def surplus(self, moves: list[Move], causes: list[Cause], target: float) -> Array:
        """From -1 to 1: how far the share of `causes` exceeds `target`; 0 if unseen."""
        theirs = self.counts[np.array(moves)]
        return self.excess(theirs[:, np.array(causes)].sum(), theirs.sum(), target)

    def excess(self, part: Array, whole: Array, target: float) -> Array:
        excess = (part - target * whole) / (whole + 2)
        return self.xp.where(excess > 0, excess / (1 - target), excess / target)

    def resize(self, length: Array, signal: Array) -> Array:
        # Gentle near the target. If moves never fail, the system's size is the limit.
        factor = self.xp.exp(self.boldness * signal * (0.5 + abs(signal)))
        return self.xp.minimum(length * factor, self.xp.maximum(length, 2 * self.size))
