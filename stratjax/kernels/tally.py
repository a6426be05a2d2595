"""What a chain's proposals came to, for the summary and for tuning."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.kernels.state import Cause, Info, Move, describe_move
from stratjax.model.state import State
from stratjax.model.strata import Strata

# Log ratios are clipped to this, so that a few extreme ones do not drive the tuning.
_LARGEST_LOG_RATIO = 3.0


class Flights(NamedTuple):
    """Sums over the trajectories of full length."""

    flown: Array
    finished: Array  # those that reached the Metropolis step
    accepted: Array
    turns: Array  # reflections, or reversals, as the kernel counts them
    squared_turns: Array


class Tally(NamedTuple):
    counts: Array  # (rows of a Table or 1, moves, causes)
    # For each function: the jumps that reached the Metropolis step, and the sum of
    # their log ratios, each taken in the direction of a Gain.
    jumps: Array
    balance: Array
    flights: Flights

    @classmethod
    def empty(cls, strata: Strata, state: State) -> "Tally":
        counts = jnp.zeros((strata.num_rows, len(Move), len(Cause)), jnp.int32)
        zeros = jnp.zeros(state.labels.shape, state.position.dtype)
        return cls(counts, zeros, zeros, Flights(*jnp.zeros(len(Flights._fields), zeros.dtype)))

    def add(self, strata: Strata, info: Info) -> "Tally":
        cell = (strata.row(info.origin) * len(Move) + info.move) * len(Cause) + info.cause
        cells = np.arange(self.counts.size, dtype=np.int32).reshape(self.counts.shape)
        _, switched, _ = describe_move(info.origin, info.proposal.labels)
        was_weighed = info.is_accepted | (info.cause >= Cause.METROPOLIS.value)
        is_counted = switched & was_weighed & ~jnp.isnan(info.log_ratio)
        log_ratio = jnp.clip(info.log_ratio, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
        as_gain = jnp.where(info.move == Move.GAIN.value, log_ratio, -log_ratio)
        return self._replace(
            counts=self.counts + (cells == cell).astype(jnp.int32),
            jumps=self.jumps + is_counted.astype(self.jumps.dtype),
            balance=self.balance + jnp.where(is_counted, as_gain, 0),
        )
