"""A model whose density changes with time, as a protocol prescribes."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from stratjax.model.arguments import trace_user_function
from stratjax.model.closures import hoist
from stratjax.model.model import Model, labels_shape, position_shape, values
from stratjax.running.plan import model_of
from stratjax.tracing import compat, reach

Protocol = Callable[[Array], Model]


class Scheduled(eqx.Module):
    """The log density that `function(x, labels, t)` gives at the time `t`."""

    function: Callable[[PyTree, Array, ArrayLike], Array]
    t: ArrayLike

    def __call__(self, x: PyTree, labels: Array) -> Array:
        return self.function(x, labels, self.t)


class _DensityOf(eqx.Module):
    """A protocol's log density, as a function of (x, labels, t)."""

    protocol: Protocol

    def __call__(self, x: PyTree, labels: Array, t: Array) -> Array:
        density = self.protocol(t).log_density
        return jnp.zeros_like(t) if density is None else density(x, labels)


def at_time(model: Model, t: Array) -> Model:
    """The model at the time `t`. One that has no protocol is the same at all times."""
    if not isinstance(model.log_density, Scheduled):
        return model
    return model.replace(log_density=Scheduled(model.log_density.function, t))


def first_model(protocol: Protocol, dtype: DTypeLike) -> Model:
    """The protocol's model at t = 0."""
    if not callable(protocol):
        raise ValueError(f"protocol is {protocol!r}. Pass a function from the time t to a Model.")
    return model_of(protocol(np.zeros((), dtype)))  # type: ignore[arg-type]


def scheduled_density(protocol: Protocol, model: Model, point: Array) -> Scheduled:
    """The protocol's density, for its first `model`. Raises if a constraint changes with time."""

    def constraints_at(t: Array, point: Array) -> Array:
        return values(model_of(protocol(t)).replace(coordinates=model.coordinates), point)

    t = np.zeros((), point.dtype)
    trace_user_function("protocol", lambda t: protocol(t) and None, t)
    if any(reach.reached(compat.trace(constraints_at, t, point)[0], [True, False])):
        raise ValueError(
            "The protocol changes a constraint with time, and paths cannot follow a boundary that "
            "moves. Let t enter only the density: the stickinesses and the energies."
        )
    labels = labels_shape(model, point)
    return Scheduled(hoist(_DensityOf(protocol), position_shape(model, point), labels, t), t)
