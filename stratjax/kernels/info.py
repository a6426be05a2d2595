"""What a step reports."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stratjax.model.arguments import Scalar
from stratjax.model.labels import EQUALITY, FREE
from stratjax.model.state import State


class Move(IntEnum):
    """The kind of move that a step proposed, as in `info.move == sj.Move.GAIN`."""

    SAME = 0  # stays on its stratum
    GAIN = 1  # drops an equality, and gains a dimension
    LOSE = 2  # adds an equality, and loses a dimension
    HAMILTONIAN = 3  # follows a trajectory on its stratum


class Cause(IntEnum):
    """The first check that a proposal failed, as in `info.cause == sj.Cause.METROPOLIS`."""

    ACCEPTED = 0
    CAPACITY = 1  # it has more equalities than `max_equalities`
    PROJECTION = 2  # the projection did not converge
    ALPHA = 3  # a Lose move ran against its direction
    INEQUALITY = 4
    SINGULAR = 5  # the constraints that hold there are dependent
    NAN = 6  # the density or an inequality is NaN there, or the density infinite
    METROPOLIS = 7
    REVERSE = 8  # the reverse projection did not lead back


class Info(NamedTuple):
    """What one step proposed, and what became of it."""

    is_accepted: Array
    move: Array
    cause: Array
    log_ratio: Array  # of Metropolis and Hastings; meaningless if an earlier check failed
    origin: Array  # the labels that the move set out from
    proposal: State


class StepCount(NamedTuple):
    """Counts the steps of a run, for moves that do not come at every step."""

    shared: Array  # the same in all chains, for rare costly moves; 0 as a window begins
    own: Array  # starts at random in each chain, so that chains take different turns

    def is_due(self, period: Scalar) -> Array:
        return self.shared % jnp.asarray(period).astype(self.shared.dtype) == 0


def describe_move(labels: Array, new_labels: Array) -> tuple[Array, Array, Array]:
    """The move's type, the function that it switches, and whether it is two-sided."""
    was_active = labels == EQUALITY
    switched = was_active ^ (new_labels == EQUALITY)
    jump = jnp.where((switched & was_active).any(), Move.GAIN.value, Move.LOSE.value)
    move = jnp.where(switched.any(), jump, Move.SAME.value).astype(jnp.int32)
    return move, switched, (switched & ((labels == FREE) | (new_labels == FREE))).any()
