"""What a window of warm-up tells a kernel's rule.

The arithmetic serves NumPy on the host, where it needs no compilation, and JAX inside
`expectation`. Nothing reads a clock, so a seed gives the same run on a busy machine.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.tally import Tally
from stratjax.model.arguments import Scalar, array_module
from stratjax.model.state import State


class Window(NamedTuple):
    """Sums over all chains, and where those chains are."""

    tally: PyTree[Tally]  # of the kernel that is being tuned
    # Under the metric: the largest coordinate, and the spread in the widest direction.
    size: Array
    extent: Callable[[], Array]  # costly, and only trajectories ask
    unsettled: Array  # the expected number of labels that differ between two chains
    rate: Array  # of adaptation: from 0, for no change, to 1
    states: State  # the latest, along one leading axis
    # For a move that helps a walk: that walk once tuned, and its counts.
    walk: Kernel | None = None
    walk_counts: Array | None = None

    @property
    def xp(self) -> ModuleType:
        """`numpy` or `jax.numpy`."""
        return array_module(self.size)

    @property
    def counts(self) -> Array:
        """The kernel's proposals in this window, by move and cause."""
        return self.tally.counts.sum(axis=0)

    def surplus(self, moves: Sequence[Move], causes: Sequence[Cause], target: float) -> Array:
        """How far the share of `causes` in `moves` exceeds `target`, from -1 to 1; 0 if unseen."""
        theirs = self.counts[np.array(moves)]
        return self.excess(theirs[:, np.array(causes)].sum(), theirs.sum(), target)

    def excess(self, part: Array, whole: Array, target: float) -> Array:
        excess = (part - target * whole) / (whole + 2)
        return self.xp.where(excess > 0, excess / (1 - target), excess / target)

    def resize(self, length: Scalar, signal: Array) -> Array:
        # The change is gentle near the target. If moves never fail, the system's size is the limit.
        factor = self.xp.exp(self.rate * signal * (0.5 + abs(signal)))
        return self.xp.minimum(length * factor, self.xp.maximum(length, 2 * self.size))
