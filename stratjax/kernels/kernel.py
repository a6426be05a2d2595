"""What all kernels share: the start, the noise, and the verdict on a proposal."""

import abc
import copy
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.interface import Gradients
from stratjax.geometry.projection import tolerance
from stratjax.geometry.space import Layout, Space, choose_layout
from stratjax.kernels.no_gradient import MESSAGE, refuse_gradient
from stratjax.kernels.state import Cause, Info, Move
from stratjax.model.arguments import as_key
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.start.problem import make_start


class Kernel(eqx.Module):
    """A Markov kernel for `model`, with BlackJAX's `init` and `step`."""

    model: Model
    # Set by the runner, which can see index arrays that `jit` would hide from `step`.
    layout: Layout | None = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ValueError(f"model is {self.model!r}. Pass Model(constraints).")

    def init(self, position: Any, key: Any = None, *, labels: Any = None) -> State:
        """One chain's state, projected onto its stratum.

        Labels that are left out are read off the position. `key` is not used.
        """
        return make_start(self.model, position, labels)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One step of one chain: a pure function, for `jit`, `vmap` and `scan`."""
        if not isinstance(state, State):
            raise ValueError(f"state is {state!r}. Pass kernel.init(position).")
        layout = self.layout or choose_layout(self.model, state.position)
        space = Space(self.model, state.position.shape, layout)
        point, labels = state.position.ravel(), state.labels.astype(jnp.int32)
        kernel = self.with_dtype(point.dtype)
        return refuse_gradient(kernel.transition(as_key(key), space, point, labels), MESSAGE)

    @abc.abstractmethod
    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        """`step`, on a flat point."""

    @property
    @abc.abstractmethod
    def length(self) -> Array:
        """The size of a move, which sets the tolerances."""

    def replace(self, **fields: Any) -> Self:
        """A copy with other values in some fields, which are not checked."""
        clone = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(clone, name, value)
        return clone

    def with_dtype(self, dtype: Any) -> Self:
        """A copy whose own settings, but not the model's, are arrays of `dtype`."""
        settings = self.replace(model=None)
        cast = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), settings)
        return cast.replace(model=self.model)


def draw_noise(key: Array, point: Array, count: int) -> tuple[Array, Array]:
    """Normals shaped like `point` and `count` uniforms in (0, 1), from one draw."""
    eps = float(jnp.finfo(point.dtype).eps)
    draws = jax.random.uniform(key, (point.size + count,), point.dtype) + eps / 2
    normals = float(np.sqrt(2)) * jax.lax.erf_inv(2 * draws[: point.size] - 1)
    return normals, draws[point.size :]


def choose(weights: Array, threshold: Array) -> Array:
    """Mark the entry where the running sum of `weights` first passes `threshold`."""
    passed = (jnp.cumsum(weights) > threshold) & (weights > 0)
    return passed & (jnp.cumsum(passed, dtype=jnp.int32) == 1)


def describe_move(labels: Array, new_labels: Array) -> tuple[Array, Array, Array]:
    """The move's type, the function that it switches, and whether it is two-sided."""
    was_active = labels == EQUALITY
    switched = was_active ^ (new_labels == EQUALITY)
    jump = jnp.where((switched & was_active).any(), Move.GAIN.value, Move.LOSE.value)
    move = jnp.where(switched.any(), jump, Move.SAME.value).astype(jnp.int32)
    return move, switched, (switched & ((labels == FREE) | (new_labels == FREE))).any()


def reverse_of(move: Array) -> Array:
    return jnp.where(move == Move.SAME.value, move, Move.GAIN.value + Move.LOSE.value - move)


def by_move(move: Array, same: Any, gain: Any, lose: Any) -> Array:
    is_same, is_gain = move == Move.SAME.value, move == Move.GAIN.value
    return jnp.where(is_same, same, jnp.where(is_gain, gain, lose))


class Proposal(NamedTuple):
    move: Array
    gradients: Gradients  # at the proposed point
    labels: Array
    log_target: Array
    log_ratio: Array
    failures: dict[Cause, Array]  # of the checks that only the kernel can make


def settle(
    space: Space, current: State, proposal: Proposal, uniform: Array, length: Array
) -> tuple[State, Info]:
    """Accept `proposal`, or record the first check that it fails."""
    gradients = proposal.gradients
    is_bound = proposal.labels == INEQUALITY
    # Where an inequality is zero too, only rounding would decide whether it holds.
    margin = tolerance(gradients.point, length) * gradients.norms
    touches = is_bound & (jnp.abs(gradients.values) < margin)
    is_lose = proposal.move == Move.LOSE.value
    is_broken = is_bound & (gradients.values <= margin) & ~(touches & is_lose)
    is_undefined = ~(proposal.log_target < jnp.inf)
    failures = [
        (Cause.CAPACITY, space.overflows(proposal.labels == EQUALITY)),
        (Cause.INEQUALITY, is_broken.any()),
        (Cause.SINGULAR, touches.any()),
        (Cause.NAN, is_undefined | (is_bound & jnp.isnan(gradients.values)).any()),
        (Cause.METROPOLIS, ~(jnp.log(uniform) < proposal.log_ratio)),
        *proposal.failures.items(),
    ]
    cause = jnp.asarray(Cause.ACCEPTED.value, jnp.int32)
    for code, has_failed in sorted(failures, key=lambda pair: -pair[0]):
        cause = jnp.where(has_failed, code.value, cause)
    is_accepted = cause == Cause.ACCEPTED.value

    proposed = State(gradients.point.reshape(space.shape), proposal.labels)
    recentre = space.model.recentre
    position = recentre(proposed.position) if recentre else proposed.position
    state = State(
        jnp.where(
            is_accepted,
            position.astype(current.position.dtype),
            current.position.reshape(space.shape),
        ),
        jnp.where(is_accepted, proposal.labels, current.labels),
    )
    move, log_ratio = proposal.move, proposal.log_ratio
    return state, Info(is_accepted, move, cause, log_ratio, current.labels, proposed)
