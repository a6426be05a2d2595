"""The Metropolis test of a local move, and the counts of its outcomes."""

import jax.numpy as jnp
from jax import Array

from stratjax.kernels.info import Cause, Move
from stratjax.kernels.proposal import first_cause, loses_draw
from stratjax.model.label_lists import NONE


def metropolis(is_allowed: Array, uniform: Array, log_ratio: Array) -> Array:
    """The `Cause` of each move: `ACCEPTED` if it breaks no constraint and wins its draw."""
    is_lost = loses_draw(uniform, log_ratio)
    return first_cause([(Cause.INEQUALITY, ~is_allowed), (Cause.METROPOLIS, is_lost)])


def kind_of_move(breaks_bond: Array, makes_bond: Array) -> Array:
    """The `Move`, which gains a dimension if it only breaks a bond, and loses one in reverse."""
    change = jnp.where(breaks_bond, Move.GAIN.value, Move.LOSE.value)
    return jnp.where(breaks_bond == makes_bond, Move.SAME.value, change)


def outcome(is_tried: Array, kind: Array | int, cause: Array) -> Array:
    """One number for each move's `Move` and `Cause`, or `NONE` for a move that was not tried."""
    return jnp.where(is_tried, kind * len(Cause) + cause, NONE).astype(jnp.int32)


def counted(outcomes: Array, counts: Array | None = None) -> Array:
    """The counts of a `Tally`, with these results of `outcome` added to any earlier `counts`."""
    flat = jnp.zeros(len(Move) * len(Cause), jnp.int32) if counts is None else counts.ravel()
    return flat.at[outcomes].add(1, mode="drop").reshape(1, len(Move), len(Cause))
