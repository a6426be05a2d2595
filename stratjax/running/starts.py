"""The forms that `position` can take: one start, one for each chain, or states."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.model.arguments import check_count
from stratjax.model.model import Model, count_functions
from stratjax.model.packing import Packing, pack
from stratjax.model.state import State
from stratjax.start.problem import Problem

DEFAULT_CHAINS = 128


class Starts(NamedTuple):
    positions: Array  # with a leading axis of 1 if all chains share a start
    labels: Any
    packing: Packing | None
    num_chains: int
    are_states: bool

    @property
    def first(self) -> Array:
        return self.positions[0]

    @property
    def is_shared(self) -> bool:
        return len(self.positions) < self.num_chains

    def states(self, problem: Problem, adopt: Callable[[Problem, State], State]) -> State:
        """One for each chain, checked and projected."""
        if self.are_states:
            return adopt(problem, State(self.positions, self.labels))
        if len(self.positions) > 1:
            labels = self.labels
            if np.ndim(labels) == 1:
                labels = np.broadcast_to(labels, (self.num_chains, len(labels)))
            return problem.adopt(State(self.positions, labels))
        first = problem.start(
            self.first, self.labels[0] if np.ndim(self.labels) == 2 else self.labels
        )
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (self.num_chains, *a.shape)), first)


def read_starts(
    model: Model, position: Any, labels: Any, num_chains: int | None, batched: bool | None
) -> Starts:
    asked = None if num_chains is None else check_count("num_chains", num_chains)
    are_states = isinstance(position, State)
    if are_states:
        if labels is not None:
            raise ValueError("labels was passed with states, which hold their own. Omit it.")
        position, labels = position
        if np.ndim(labels) != 2:
            raise ValueError(
                "The start is one chain's state. Pass its .position and labels=.labels, or "
                "a batch of states from run.state or jax.vmap(kernel.init)."
            )
    positions, packing = pack(position, batched=are_states or bool(batched))
    if not are_states and not batched:
        count = asked or DEFAULT_CHAINS
        if batched is None and packing is None:
            _warn_of_a_batch(model, positions, count)
        return Starts(positions[None], labels, packing, count, False)
    if asked not in (None, len(positions)):
        raise ValueError(
            f"num_chains is {asked}, but there are {len(positions)} "
            f"{'states' if are_states else 'starts'}. Omit num_chains."
        )
    return Starts(positions, labels, packing, len(positions), are_states)


def _warn_of_a_batch(model: Model, position: Array, num_chains: int) -> None:
    if position.ndim < 2 or len(position) != num_chains:
        return
    try:
        count_functions(model, position[0])
    except ValueError:
        return
    warnings.warn(
        f"The position, of shape {position.shape}, is taken as one start for all {num_chains} "
        "chains, but the model also fits each of its rows. If those are the chains' starts, "
        "pass batched=True. If not, batched=False silences this.",
        stacklevel=5,
    )
