"""The forms that `position` can take: one start, one for each chain, states, or chains."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.kernels.base import Kernel
from stratjax.model.arguments import EitherArray, as_array, is_traced
from stratjax.model.label_lists import LabelList
from stratjax.model.model import Model, count_functions, in_coordinates
from stratjax.model.state import State
from stratjax.start.problem import Problem

_USUAL_CHAINS = 128


class Chains(NamedTuple):
    """Chains that persist from one call of `expectation` or `draws` to the next."""

    state: State
    tuning: Kernel | None  # without the model's functions; None if the user chose the kernel


def positions_in(start: PyTree) -> PyTree:
    """The position or positions in a start of any form."""
    start = start.state if isinstance(start, Chains) else start
    return start.position if isinstance(start, State) else start


class Starts(NamedTuple):
    model: Model  # in the sampler's coordinates
    points: Array  # one, or with a leading axis if `is_batch`
    labels: EitherArray | None  # or a `LabelList`
    is_batch: bool
    are_states: bool
    num_chains: int | None  # None leaves it to the layout

    @property
    def first(self) -> Array:
        return first_of(self.points) if self.is_batch else self.points

    def states(
        self, problem: Problem, num_chains: int, adopt: Callable[[Problem, State], State]
    ) -> State:
        """A state for each chain, checked and projected."""
        labels: EitherArray = self.labels
        if self.are_states:
            return adopt(problem, State(self.points, labels))
        if self.is_batch and num_chains > 1:
            if np.ndim(labels) == 1:
                labels = labels if isinstance(labels, LabelList) else as_array(labels)
                labels = jax.tree.map(lambda a: _repeated(a, num_chains), labels)
            return problem.adopt(State(self.points, labels))
        if np.ndim(labels) == 2:
            labels = labels[0]
        return jax.tree.map(lambda a: _repeated(a, num_chains), problem.start(self.first, labels))


def _repeated(array: Array, count: int) -> Array:
    return (jnp if is_traced(array) else np).broadcast_to(array, (count, *array.shape))


def first_of(batch: PyTree) -> PyTree:
    """The first chain's entries. On the host, since indexing on a device compiles a program."""
    return jax.tree.map(lambda a: (a if is_traced(a) else np.asarray(a))[0], batch)


def read_starts(
    model: Model,
    position: PyTree,
    labels: ArrayLike | None,
    num_chains: int | None,
    batched: bool | None,
) -> Starts:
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
    is_batch = are_states or bool(batched)
    model, points = in_coordinates(model, position, batched=is_batch)
    if not is_batch:
        if batched is None and model.coordinates.keeps_entries:
            _warn_of_a_batch(model, points, num_chains or _USUAL_CHAINS)
        return Starts(model, points, labels, False, False, num_chains)
    if num_chains not in (None, len(points)):
        raise ValueError(
            f"num_chains is {num_chains}, but there are {len(points)} "
            f"{'states' if are_states else 'starts'}. Omit num_chains."
        )
    return Starts(model, points, labels, True, are_states, len(points))


def _warn_of_a_batch(model: Model, position: Array, num_chains: int) -> None:
    if position.ndim < 2 or len(position) != num_chains:
        return
    try:
        count_functions(model, first_of(position))
    except ValueError:
        return
    warnings.warn(
        f"The position, of shape {position.shape}, is taken as one start for all {num_chains} "
        "chains, but the model also fits each of its rows. If those are the chains' starts, "
        "pass batched=True. If not, batched=False silences this.",
        stacklevel=5,
    )
