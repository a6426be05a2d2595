"""What the library's own kernels share: a metric, a geometry, and fast paths for a CPU."""

from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.geometry.metric import Metric
from stratjax.geometry.space import Space
from stratjax.kernels.base import Kernel
from stratjax.kernels.batching import move_on_cpu
from stratjax.kernels.info import Info, Move
from stratjax.kernels.no_gradient import MESSAGE, refuse_gradient
from stratjax.model.arguments import as_array, as_key
from stratjax.model.closures import stands_alone
from stratjax.model.model import Model, in_coordinates
from stratjax.model.parameters import prepare
from stratjax.model.state import State
from stratjax.model.strata import has_wells
from stratjax.start.backend import Platform


class BuiltinKernel(Kernel):
    """The base of the library's kernels. A subclass writes `transition`, or else `move`."""

    metric: Metric | None = eqx.field(default=None, kw_only=True)

    # Whether the kernel knows that a potential well's label (`WELL`) does not constrain the
    # position.
    takes_wells: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if isinstance(self.model, Model):
            self.model.structure.check_kernel(self)
            self.check_wells(self.model)

    def check_wells(self, model: Model) -> None:
        if has_wells(model.strata) and not self.takes_wells:
            raise ValueError(
                f"{type(self).__name__} would hold each bond at one length, and this model's "
                "have a range. Pass the model itself to sample, which has a kernel for them."
            )

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One step of one chain: a pure function, for `jit`, `vmap` and `scan`.

        The arguments and results are those of `Kernel.step`. `rng_key` is BlackJAX's name for
        `key`.
        """
        if not isinstance(state, State):
            raise ValueError(f"state is {state!r}. Pass kernel.init(position).")
        model, point = in_coordinates(self.model, state.position)
        kernel = self.replace(model=model).with_dtype(point.dtype)
        (labels,), form = jax.tree.flatten(state.labels)  # an array, or a `LabelList` around one
        state, info = kernel._move_anywhere(as_key(key), State(point, labels.astype(jnp.int32)))
        lead = info.proposal.position.ndim - point.ndim
        proposal = model.coordinates.each_to_user(info.proposal.position, lead)
        info = info._replace(proposal=info.proposal._replace(position=proposal))
        labels = jax.tree.unflatten(form, [state.labels])
        state = State(model.coordinates.to_user(state.position), labels)
        return refuse_gradient((state, info), MESSAGE)

    def _move_anywhere(self, key: Array, state: State) -> tuple[State, Info]:
        """`move`, through the fast rewriting for CPUs where the caller's program allows that."""
        kernel, point = self, state.position
        has_lanes = _runs_on_one_cpu() if self.layout is None else self.layout.backend.has_lanes
        if has_lanes and stands_alone(self.model, state):
            kernel = self.replace(model=prepare(self.model, point))
            kernel = kernel if self.layout else kernel.laid_out(point, Platform("cpu"))
            if kernel.geometry.backend.has_lanes:
                # Gradients are refused on the inputs, before JAX tries to differentiate the
                # rewritten step.
                arrays, rest = eqx.partition((kernel, state), eqx.is_array)
                kernel, state = eqx.combine(refuse_gradient(arrays, MESSAGE), rest)
                return move_on_cpu(kernel, key, state)
        return (self if self.layout else self.laid_out(point, Platform())).move(key, state)

    def move(self, key: Array, state: State) -> tuple[State, Info]:
        space = self.space(state)
        return self.transition(key, space, space.start, state.labels)

    def transition(
        self, key: Array, space: Space, point: Array, labels: Array
    ) -> tuple[State, Info]:
        """The move itself, from a point of `space`."""
        raise NotImplementedError

    @property
    def geometry(self) -> Layout:
        """The layout, once there is one."""
        assert self.layout is not None
        return self.layout

    def space(self, state: State) -> Space:
        return Space(self.model, state.position, self.geometry, self.metric)

    def map_chains(self, function: Callable[[Self, PyTree], PyTree], chains: PyTree) -> PyTree:
        def one_chain(layout: Layout, one: PyTree) -> PyTree:
            return function(self.replace(layout=layout), one)

        return self.geometry.map_chains(one_chain, chains, self.metric)

    @property
    def length(self) -> Array:
        """The size of a move under the metric, which sets the tolerances."""
        raise NotImplementedError

    def step_sizes(self) -> Array | None:
        return self.length if self.metric is None else self.length * self.metric.scales

    def move_name(self, move: Move) -> str:
        return move.name.title()

    def with_dtype(self, dtype: DTypeLike) -> Self:
        """A copy with all settings in `dtype`, counts too, so that tuning never recompiles."""
        return self.map_settings(lambda leaf: as_array(leaf, dtype))


def _runs_on_one_cpu() -> bool:
    """Whether the program will run on one CPU device, as far as can be told while tracing."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = getattr(device, "platform", device) or jax.default_backend()
    return platform == "cpu" and jax.sharding.get_abstract_mesh().empty
