"""What all kernels share: the start, the noise, and the verdict on a proposal."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from stratjax.geometry.interface import Gradients
from stratjax.geometry.projection import tolerance
from stratjax.geometry.space import Layout, Space, choose_layout
from stratjax.kernels.no_gradient import MESSAGE, refuse_gradient
from stratjax.kernels.state import Cause, Info, Move
from stratjax.kernels.window import Window
from stratjax.model.arguments import as_key
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.start.problem import make_start


class Kernel(eqx.Module):
    """A Markov kernel for `model`, with BlackJAX's `init` and `step`."""

    model: Model
    # Set by the runner, which can see index arrays that `jit` would hide from `step`.
    layout: Layout | None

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

    def adapted(self, window: Window) -> Self:
        """Better settings, in the light of one window of warm-up."""
        return self

    def replace(self, **fields: Any) -> Self:
        """A copy with other values in some fields, which are not checked."""
        children, structure = eqx.tree_flatten_one_level(self)
        current = dict(zip(_dynamic_fields(type(self)), children, strict=True))
        return jax.tree.unflatten(structure, (current | fields).values())

    def with_dtype(self, dtype: DTypeLike) -> Self:
        """A copy whose own settings, but not the model's, are arrays of `dtype`."""
        settings = self.replace(model=None)
        cast = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), settings)
        return cast.replace(model=self.model)

    def stored(self) -> dict[str, Any]:
        """The settings as JSON, for a checkpoint."""
        names = [field.name for field in dataclasses.fields(self)]
        settings = {name: getattr(self, name) for name in names if name not in ("model", "layout")}
        return {"type": type(self).__name__} | {k: _store(v) for k, v in settings.items()}

    @classmethod
    def blank(cls, model: Model, **static: Any) -> Self:
        """Any kernel of this type with these static fields, for `restore` to fill."""
        return cls(model, **static)


def _dynamic_fields(kind: type[Kernel]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if not field.metadata.get("static")]


def _store(setting: Any) -> Any:
    if isinstance(setting, tuple):
        return [_store(part) for part in setting]
    return setting.stored() if isinstance(setting, Kernel) else np.asarray(setting).tolist()


def restore(stored: Any) -> Any:
    """The inverse of `Kernel.stored`, but with no model."""
    if isinstance(stored, list):
        return (
            tuple(map(restore, stored))
            if stored and isinstance(stored[0], dict)
            else np.array(stored)
        )
    if not isinstance(stored, dict):
        return stored
    kinds: list[Any] = [Kernel]
    for kind in kinds:
        kinds.extend(kind.__subclasses__())
    kind = {kind.__name__: kind for kind in kinds}[stored["type"]]
    settings = {name: restore(value) for name, value in stored.items() if name != "type"}
    dynamic = {name: settings.pop(name) for name in _dynamic_fields(kind) if name in settings}
    return kind.blank(Model(None), **settings).replace(**dynamic, model=None)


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
