"""What all kernels share: BlackJAX's protocol, their settings and their stored form."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from stratjax.geometry.layout import pair_layout
from stratjax.geometry.metric import Metric
from stratjax.geometry.space import Layout, Space, choose_layout
from stratjax.kernels.batching import move_on_cpu
from stratjax.kernels.no_gradient import MESSAGE, refuse_gradient
from stratjax.kernels.state import Beat, Info
from stratjax.kernels.tally import Tally
from stratjax.kernels.window import Window
from stratjax.model.arguments import as_key, is_traced
from stratjax.model.closures import stands_alone
from stratjax.model.model import Model
from stratjax.model.packing import model_on_vectors, pack, unpack
from stratjax.model.parameters import prepare
from stratjax.model.state import State
from stratjax.model.strata import wells
from stratjax.start.problem import make_start, pose


class _Jittable:
    """A method that `jax.jit` can hash. Equinox's own would hash the kernel's arrays."""

    def __init__(self, function: Callable[..., Any]):
        self.function = function

    def __get__(self, kernel: Any, owner: Any = None) -> Callable[..., Any]:
        if kernel is None:
            return self.function
        method = Partial(self.function, kernel)
        method.__doc__ = self.function.__doc__
        return method


class Kernel(eqx.Module):
    """A Markov kernel for `model`, with BlackJAX's `init` and `step`."""

    model: Model
    # Set by the runner, which can see index arrays that `jit` would hide from `step`.
    layout: Layout | None

    metric: Metric | None

    is_local: ClassVar[bool] = False  # a step is a sweep, and builds no Jacobian of the model
    knows_wells: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ValueError(f"model is {self.model!r}. Pass Model(constraints).")
        if wells(self.model.strata).any() and not self.knows_wells:
            raise ValueError(
                f"{type(self).__name__} would hold each bond at one length, and this model's "
                "have a range. Pass the model itself to sample, which has a kernel for them."
            )

    @_Jittable
    def init(
        self, position: Any, key: Any = None, *, labels: Any = None, rng_key: Any = None
    ) -> State:
        """One chain's state, projected onto its stratum.

        Labels that are left out are read off the position. No key is used.
        """
        return make_start(self.model, position, labels)

    @_Jittable
    def step(
        self, key: Any = None, state: Any = None, *, rng_key: Any = None
    ) -> tuple[State, Info]:
        """One step of one chain: a pure function, for `jit`, `vmap` and `scan`.

        `rng_key` is BlackJAX's name for `key`.
        """
        if not isinstance(state, State):
            raise ValueError(f"state is {state!r}. Pass kernel.init(position).")
        position, packing = pack(state.position)
        kernel = self.replace(model=model_on_vectors(self.model, packing))
        state, info = kernel.with_dtype(position.dtype)._move_anywhere(
            as_key(rng_key if key is None else key), State(position, state.labels.astype(jnp.int32))
        )
        state, proposal = (
            State(unpack(packing, x), labels) for x, labels in (state, info.proposal)
        )
        return refuse_gradient((state, info._replace(proposal=proposal)), MESSAGE)

    def _move_anywhere(self, key: Array, state: State) -> tuple[State, Info]:
        """By the rewriting for CPUs, where the caller's program allows that."""
        model, layout, position = self.model, self.layout, state.position
        has_lanes = _runs_on_one_cpu() if layout is None else layout.traits.backend.has_lanes
        if has_lanes and not self.is_local and stands_alone(model, state):
            model = prepare(model, position)
            layout = layout or pose(model, position, "cpu").layout
            if layout.traits.backend.has_lanes:
                kernel = self.replace(model=model, layout=layout)
                # Refused on the way in, before JAX tries to differentiate the rewritten step.
                arrays, rest = eqx.partition((kernel, state), eqx.is_array)
                kernel, state = eqx.combine(refuse_gradient(arrays, MESSAGE), rest)
                return move_on_cpu(kernel, key, state)
        layout = layout or (pair_layout if self.is_local else choose_layout)(model, position)
        return self.replace(layout=layout).move(key, state)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        """`step`, once its arguments are checked."""
        space = self.space(state)
        return self.transition(key, space, space.start, state.labels)

    def advance(self, key: Array, state: State, beat: Beat, tally: Tally) -> tuple[State, Tally]:
        """A step of a run."""
        state, info = self.move(key, state)
        return state, tally.add(self.model.strata, info)

    def empty_tally(self, state: State) -> Tally:
        return Tally.empty(self.model.strata, state)

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        """The move itself, from a point of `space`."""
        raise NotImplementedError

    def space(self, state: State) -> Space:
        assert self.layout is not None
        return Space(self.model, state.position, self.layout, self.metric)

    @property
    def length(self) -> Array:
        """The size of a move under the metric, which sets the tolerances."""
        raise NotImplementedError

    @property
    def strides(self) -> Array:
        """The size of a move in each variable, or in all."""
        return self.length if self.metric is None else self.length * self.metric.scales

    def with_static_counts(self) -> Self:
        """A copy whose loops have Python integers for bounds, as a GPU wants them."""
        return self

    def adapted(self, window: Window) -> Self:
        """Better settings, in the light of one window of warm-up."""
        return self

    def proposed(self, counts: Any) -> Any:
        """`counts`, by move and cause, without those that stand for no proposal."""
        return counts

    def cautions(self, counts: np.ndarray) -> Iterator[str]:
        """This kernel's own warnings, from a run's counts by move and cause."""
        yield from ()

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
        return {"type": type(self).__name__} | {k: _store(v) for k, v in self._settings().items()}

    def _settings(self) -> dict[str, Any]:
        names = [f.name for f in dataclasses.fields(self) if f.name not in ("model", "layout")]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={_show(value)}" for name, value in self._settings().items())
        return f"{type(self).__name__}({settings})"

    @classmethod
    def blank(cls, model: Model, **static: Any) -> Self:
        """Any kernel of this type with these static fields, for `restore` to fill."""
        return cls(model, **static)


def _runs_on_one_cpu() -> bool:
    """As far as a program that is being traced can tell."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = getattr(device, "platform", device) or jax.default_backend()
    return platform == "cpu" and jax.sharding.get_abstract_mesh().empty


def _dynamic_fields(kind: type[Kernel]) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if not field.metadata.get("static")]


def _show(setting: Any) -> str:
    if isinstance(setting, Metric):
        return f"<{'dense' if setting.is_dense else 'diagonal'}>"
    if not eqx.is_array_like(setting) or is_traced(setting):
        return repr(setting)
    styles: Any = {"float_kind": "{:.4g}".format}
    return np.array2string(
        np.asarray(setting), 10**6, separator=", ", threshold=8, formatter=styles
    )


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
    if "metric" in settings:
        settings["metric"] = Metric(*settings["metric"])
    dynamic = {name: settings.pop(name) for name in _dynamic_fields(kind) if name in settings}
    return kind.blank(Model(None), **settings).replace(**dynamic, model=None)
