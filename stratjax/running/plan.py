"""From `sample`'s arguments to a checked plan and the chains' first states."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from jax import Array

from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.space import Layout
from stratjax.geometry.traits import Backend
from stratjax.kernels.kernel import Kernel
from stratjax.kernels.state import Cause, Move
from stratjax.model.arguments import (
    as_key,
    check_count,
    check_positive,
    is_traced,
    trace_user_function,
)
from stratjax.model.model import Model
from stratjax.model.packing import Packing, model_on_vectors, on_vectors
from stratjax.model.parameters import pin
from stratjax.model.state import State
from stratjax.running.block import Job, Observe
from stratjax.running.devices import block_size, count_cores
from stratjax.running.memory import check_memory, working_bytes
from stratjax.running.starts import read_starts
from stratjax.start.locality import prefers_local
from stratjax.start.problem import Problem, pose
from stratjax.tuning.adapt import default_warmup
from stratjax.tuning.choice import default_kernel
from stratjax.tuning.symmetry import Symmetry, find_symmetry

DEFAULT_DRAWS = 1000

# A block's buffer of draws is this large whatever the length of the run.
_BUFFER_BYTES = 2**25
_MOST_BUFFERED_DRAWS = 256
_SHORTEST_MEASURED_WARMUP = 64
# A system of so many spheres fills the processor, and averages over them, by itself.
_LARGE, _CHAINS_IF_LARGE = 64, 8


class Options(NamedTuple):
    """The arguments that `sample` and `expectation` share."""

    labels: Any = None
    num_chains: int | None = None
    num_draws: int = DEFAULT_DRAWS
    num_warmup: int | None = None
    thin: int = 1
    devices: Sequence[Any] | None = None
    target_ess: float | None = None
    batched: bool | None = None
    plain_vmap: bool = False


@dataclass(frozen=True)
class Plan:
    key: Array
    kernel: Kernel  # before any tuning
    tunes: bool
    start: State  # for every chain
    num_draws: int
    num_warmup: int | None  # None goes on until the chains have settled
    thin: int
    target_ess: float | None
    observe: Observe | None
    devices: Sequence[Any]
    packing: Packing | None
    symmetry: Symmetry

    @property
    def num_chains(self) -> int:
        return len(self.start.position)

    @property
    def backend(self) -> Backend:
        assert self.kernel.layout is not None
        return self.kernel.layout.traits.backend

    @functools.cached_property
    def first_state(self) -> State:
        return State(self.start.position[0], self.start.labels[0])

    def draw_shapes(self) -> tuple[Any, Any]:
        """The shapes of what one chain keeps of one draw, and of its labels."""
        job = Job(self.kernel, self.observe, self.key, 1, True, packing=self.packing)
        return jax.eval_shape(lambda state: job.record(state), self.first_state)

    def draw_bytes(self) -> int:
        leaves = jax.tree.leaves(self.draw_shapes())
        return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def job(self) -> Job:
        block = block_size(self.num_chains, self.devices, self.kernel.layout)
        room = _BUFFER_BYTES // max(max(block, 64) * self.draw_bytes(), 1)
        capacity = min(max(room, 1), _MOST_BUFFERED_DRAWS)
        return Job(
            self.kernel,
            self.observe,
            self.key,
            capacity,
            self.backend.has_lanes,
            packing=self.packing,
        )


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
    starts = read_starts(model, position, options.labels, options.num_chains, options.batched)
    packing, one = starts.packing, starts.first
    devices = jax.devices() if options.devices is None else options.devices
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices is {devices!r}. Pass a list from jax.devices().")

    model, tunes = model_on_vectors(model, packing), isinstance(target, Model)
    is_local = prefers_local(model, one.shape, warn=True) if tunes else target.is_local
    if is_local and len(one) > _LARGE and options.num_chains is None and starts.is_shared:
        starts = starts._replace(num_chains=_CHAINS_IF_LARGE)
    num_chains, platform = starts.num_chains, devices[0].platform
    problem = pose(model, one, platform, plain_vmap=bool(options.plain_vmap), is_local=is_local)
    _check_working_memory(problem.layout, one, num_chains, devices)
    start = starts.states(problem, adopt)
    first = State(start.position[0], start.labels[0])
    if observe is not None:
        observe = on_vectors(observe, packing)
        trace_user_function("observe", observe, *first)
        observe = pin(observe, *first)

    kernel = default_kernel(problem, first) if tunes else target
    kernel = kernel.replace(model=problem.model, layout=problem.layout).with_dtype(one.dtype)
    num_warmup = options.num_warmup
    if num_warmup is not None:
        num_warmup = check_count("num_warmup", num_warmup, 0)
    elif not tunes and options.target_ess is None:
        num_warmup = default_warmup(one, kernel)
    target_ess = _check_target(options.target_ess, num_chains * num_draws, num_warmup)
    symmetry = find_symmetry(problem.model, first)
    symmetry = symmetry if is_traced(symmetry) else jax.device_get(symmetry)
    return Plan(
        key,
        kernel,
        tunes,
        start,
        num_draws,
        num_warmup,
        thin,
        target_ess,
        observe,
        devices,
        packing,
        symmetry,
    )


def moving_all(plan: Plan, kernel: Kernel) -> Plan:
    """For a stored run that began before its model had local moves."""
    position, platform = plan.first_state.position, plan.devices[0].platform
    model, layout = pose(plan.kernel.model, position, platform, plain_vmap=plan.backend.is_plain)
    return replace(plan, kernel=kernel.replace(model=model, layout=layout))


def _check_target(target_ess: float | None, total: int, num_warmup: int | None) -> float | None:
    if target_ess is None:
        return None
    check_positive(target_ess=target_ess)
    if target_ess > total:
        raise ValueError(
            f"target_ess is {target_ess:,}, but only {total:,} draws are kept. "
            "Raise num_draws or num_chains."
        )
    if num_warmup is not None and num_warmup < _SHORTEST_MEASURED_WARMUP:
        raise ValueError(
            f"target_ess takes its spacing from warm-up, and num_warmup is {num_warmup}. "
            "Leave num_warmup out, or set thin yourself."
        )
    return float(target_ess)


def _check_working_memory(
    layout: Layout, position: Array, num_chains: int, devices: Sequence[Any]
) -> None:
    functions = layout.rows.num_functions
    # Several copies of the states and tallies are alive while a chunk is collected.
    each = 4 * (position.size + 3 * functions + len(Move) * len(Cause)) * position.dtype.itemsize
    check_memory(f"The states of {num_chains:,} chains", num_chains * each, "Lower num_chains.")
    block = block_size(num_chains, devices, layout)
    if isinstance(layout, DenseLayout) and devices[0].platform == "cpu":
        at_once = block * min(count_cores(), math.ceil(num_chains / block))
        check_memory(
            f"Dense Jacobians of {functions:,} functions of {position.size:,} variables",
            at_once * working_bytes(layout, position.dtype.itemsize),
            "Use only a few chains, or functions that each touch a few neighbours.",
        )
