"""From `sample`'s arguments to a checked plan and the chains' first states."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.space import Layout
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.state import Cause, Move
from stratjax.model.arguments import as_key, as_position, check_count, trace_user_function
from stratjax.model.model import Model
from stratjax.model.parameters import pin
from stratjax.model.state import State
from stratjax.running.block import Job, Observe
from stratjax.running.devices import block_size, count_cores
from stratjax.running.memory import check_memory
from stratjax.running.tuning import default_kernel, default_warmup
from stratjax.start.problem import Problem, pose

DEFAULT_CHAINS = 128
DEFAULT_DRAWS = 1000

# A chain's buffer of draws is this large whatever the length of the run.
_BUFFER_BYTES = 2**14
_MOST_BUFFERED_DRAWS = 256


class Options(NamedTuple):
    """The arguments that `sample` and `expectation` share."""

    labels: Any = None
    num_chains: int | None = None
    num_draws: int = DEFAULT_DRAWS
    num_warmup: int | None = None
    thin: int = 1
    devices: Sequence[Any] | None = None


@dataclass(frozen=True)
class Plan:
    key: Array
    kernel: Kernel  # before any tuning
    tunes: bool
    start: State  # for every chain
    num_draws: int
    num_warmup: int
    thin: int
    observe: Observe | None
    devices: Sequence[Any]

    @property
    def num_chains(self) -> int:
        return len(self.start.position)

    @property
    def first_state(self) -> State:
        return State(self.start.position[0], self.start.labels[0])

    def draw_shapes(self) -> tuple[Any, Any]:
        """The shapes of what one chain keeps of one draw, and of its labels."""
        job = Job(self.kernel, self.observe, self.key, 1, True)
        return jax.eval_shape(lambda state: job.record(state), self.first_state)

    def draw_bytes(self) -> int:
        leaves = jax.tree.leaves(self.draw_shapes())
        return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def job(self) -> Job:
        room = _BUFFER_BYTES // max(self.draw_bytes(), 1)
        capacity = min(max(room, 1), _MOST_BUFFERED_DRAWS)
        on_cpu = self.devices[0].platform == "cpu"
        return Job(self.kernel, self.observe, self.key, capacity, on_cpu)


def model_of(target: Any) -> Model:
    model = target.model if isinstance(target, Kernel) else target
    if model is None and target is not None:
        raise ValueError(
            "A loaded run's kernel has no model. To go on, make the call of sample that "
            "wrote the checkpoint."
        )
    if not isinstance(model, Model):
        cure = "Pass its .model" if hasattr(model, "model") else "Pass Model(constraints)"
        raise ValueError(f"The model is a {type(model).__name__}. {cure}, or a kernel.")
    return model


def make_plan(
    key: Any,
    target: Any,
    position: Any,
    options: Options,
    observe: Observe | None = None,
    adopt: Callable[[Problem, State], State] = Problem.adopt,
) -> Plan:
    key, model = as_key(key), model_of(target)
    if observe is not None and not callable(observe):
        raise ValueError(f"observe is {observe!r}. Pass a function of (x, labels).")
    num_draws, thin = check_count("num_draws", options.num_draws), check_count("thin", options.thin)
    if thin >= 2**30:
        raise ValueError(f"thin is {thin}. Pass less than 2**30, and keep more draws.")
    num_chains = _count_chains(position, options)
    devices = jax.devices() if options.devices is None else options.devices
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices is {devices!r}. Pass a list from jax.devices().")

    one = as_position(position.position[0] if isinstance(position, State) else position)
    model, layout = problem = pose(model, one, by_rows=devices[0].platform == "cpu")
    _check_working_memory(layout, one, num_chains, devices)
    if isinstance(position, State):
        start = adopt(problem, position)
        first = State(start.position[0], start.labels[0])
    else:
        first = problem.start(one, options.labels)
        start = jax.tree.map(lambda a: jnp.broadcast_to(a, (num_chains, *a.shape)), first)
    if observe is not None:
        trace_user_function("observe", observe, *first)
        observe = pin(observe, *first)

    kernel = default_kernel(model, first) if isinstance(target, Model) else target
    kernel = kernel.replace(model=model, layout=layout).with_dtype(one.dtype)
    given = options.num_warmup
    num_warmup = default_warmup(one) if given is None else check_count("num_warmup", given, 0)
    tunes = isinstance(target, Model)
    return Plan(key, kernel, tunes, start, num_draws, num_warmup, thin, observe, devices)


def _count_chains(position: Any, options: Options) -> int:
    asked = options.num_chains
    if not isinstance(position, State):
        return DEFAULT_CHAINS if asked is None else check_count("num_chains", asked)
    if options.labels is not None:
        raise ValueError("labels was passed with states, which hold their own. Omit it.")
    if np.ndim(position.labels) != 2:
        raise ValueError(
            "The start is one chain's state. Pass its .position and labels=.labels, or "
            "a batch of states from run.state or jax.vmap(kernel.init)."
        )
    if asked not in (None, len(position.labels)):
        raise ValueError(
            f"num_chains is {asked}, but there are {len(position.labels)} states. Omit num_chains."
        )
    return len(position.labels)


def _check_working_memory(
    layout: Layout, position: Array, num_chains: int, devices: Sequence[Any]
) -> None:
    functions = layout.rows.num_functions
    # Several copies of the states and tallies are alive while a chunk is collected.
    each = 4 * (position.size + 3 * functions + len(Move) * len(Cause)) * position.dtype.itemsize
    check_memory(f"The states of {num_chains:,} chains", num_chains * each, "Lower num_chains.")
    if isinstance(layout, DenseLayout) and devices[0].platform == "cpu":
        block = block_size(num_chains, devices, layout)
        at_once = block * min(count_cores(), math.ceil(num_chains / block))
        check_memory(
            f"Dense Jacobians of {functions:,} functions of {position.size:,} variables",
            at_once * 6 * functions * position.size * position.dtype.itemsize,
            "Use only a few chains, or functions that each touch a few neighbours.",
        )
