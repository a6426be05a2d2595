"""From `sample`'s arguments to a checked plan and the chains' first states."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.kernels.base import Kernel
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.storage import UsersKernel
from stratjax.model.arguments import as_key, check_count, check_positive
from stratjax.model.model import Model, Quantity, of_points
from stratjax.model.parameters import fingerprint, prepare
from stratjax.model.state import State
from stratjax.model.structure import Task
from stratjax.running.block import Job
from stratjax.running.devices import Devices, block_size, count_cores
from stratjax.running.memory import check_memory
from stratjax.running.starts import first_of, read_starts
from stratjax.start.backend import Platform
from stratjax.start.problem import Problem, default_layout
from stratjax.tuning.choice import default_kernel
from stratjax.tuning.symmetry import Symmetry, symmetry_of

DEFAULT_DRAWS = 1000

# A block's buffer of draws is this large whatever the length of the run.
_BUFFER_BYTES = 2**25
_MOST_BUFFERED_DRAWS = 256
_SHORTEST_MEASURED_WARMUP = 64


class Options(NamedTuple):
    """The arguments that `sample` and `expectation` share."""

    labels: ArrayLike | None = None
    num_chains: int | None = None
    num_draws: int = DEFAULT_DRAWS
    num_warmup: int | None = None
    thin: int = 1
    devices: Devices | None = None
    target_ess: float | None = None
    batched: bool | None = None
    plain_vmap: bool = False
    # No user passes these two.
    # the default number of chains, if a checkpoint began with another
    stored_chains: int | None = None
    num_labels: int | None = None  # in place of the layout's own choice; see `Layout.with_labels`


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
    observe: Quantity | None
    devices: Devices
    symmetry: Symmetry

    @property
    def num_chains(self) -> int:
        return len(self.start.position)

    @property
    def layout(self) -> Layout:
        assert self.kernel.layout is not None
        return self.kernel.layout

    @property
    def platform(self) -> Platform:
        return Platform(self.devices[0].platform, self.layout.backend.plain_vmap)

    @functools.cached_property
    def first_state(self) -> State:
        return first_of(self.start)

    @functools.cached_property
    def draw_shapes(self) -> tuple[PyTree, PyTree]:
        """The shapes of what one chain keeps of one draw, and of its labels."""
        job = Job(self.kernel, self.observe, self.key, 1)
        return jax.eval_shape(lambda state: job.record(state), self.first_state)

    def draw_bytes(self) -> int:
        leaves = jax.tree.leaves(self.draw_shapes)
        return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def job(self) -> Job:
        block = block_size(self.num_chains, self.devices, self.layout)
        room = _BUFFER_BYTES // max(max(block, 64) * self.draw_bytes(), 1)
        capacity = min(max(room, 1), _MOST_BUFFERED_DRAWS)
        return Job(self.kernel, self.observe, self.key, capacity)


def model_of(target: Model | Kernel) -> Model:
    if isinstance(target, UsersKernel):
        raise ValueError(target.cure)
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


def prepared(tasks: Sequence[Task], batched: bool | None) -> Sequence[Task]:
    """The models and starts in the sampler's form. Every entry point calls this first."""
    return model_of(tasks[0][0]).structure.prepare(tasks, batched)


def make_plan(
    key: Array,
    target: Model | Kernel,
    position: PyTree,
    options: Options,
    observe: Quantity | None = None,
    adopt: Callable[[Problem, State], State] = Problem.adopt,
) -> Plan:
    key, model = as_key(key), model_of(target)
    num_draws, thin = check_count("num_draws", options.num_draws), check_count("thin", options.thin)
    if thin >= 2**30:
        raise ValueError(f"thin is {thin}. Pass less than 2**30, and keep more draws.")
    starts = read_starts(model, position, options.labels, options.num_chains, options.batched)
    devices = jax.devices() if options.devices is None else options.devices
    if (
        not isinstance(devices, Sequence)
        or not devices
        or not all(isinstance(d, jax.Device) for d in devices)
    ):
        raise ValueError(f"devices is {devices!r}. Pass a list from jax.devices().")

    point, platform = starts.first, Platform(devices[0].platform, bool(options.plain_vmap))
    model, kernel = prepare(starts.model, point), None
    if isinstance(target, Kernel):
        for part in target.simple_kernels():  # `replace` may have given it another kind of model
            if isinstance(part, BuiltinKernel):
                part.check_wells(model)
        kernel = target.replace(model=model).laid_out(point, platform).with_dtype(point.dtype)
    layout = (kernel and kernel.layout) or default_layout(model, point, platform)
    layout = layout.with_labels(options.num_labels) if options.num_labels else layout
    problem = Problem(model, layout)
    num_chains = starts.num_chains or options.stored_chains or layout.pace.default_chains
    _check_working_memory(layout, point, num_chains, devices)
    for_starts = kernel.model_for_starts() if kernel else model
    for_starts = model if for_starts is model else prepare(for_starts, point)
    start = starts.states(Problem(for_starts, layout), num_chains, adopt)
    first, tunes = first_of(start), kernel is None
    if observe is not None:
        observe = fingerprint(of_points(model, "observe", observe, point), *first)

    kernel = kernel.replace(layout=layout) if kernel else default_kernel(problem, first)
    num_warmup = options.num_warmup
    if num_warmup is not None:
        num_warmup = check_count("num_warmup", num_warmup, 0)
    elif not tunes and options.target_ess is None:
        num_warmup = layout.pace.default_warmup
    target_ess = _check_target(options.target_ess, num_chains * num_draws, num_warmup)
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
        symmetry_of(problem, first),
    )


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
    layout: Layout, position: Array, num_chains: int, devices: Devices
) -> None:
    functions = layout.rows.num_functions
    # Several copies of the states and tallies are alive while a chunk is collected.
    each = (
        4
        * (position.size + 3 * layout.num_labels + len(Move) * len(Cause))
        * position.dtype.itemsize
    )
    check_memory(f"The states of {num_chains:,} chains", num_chains * each, "Lower num_chains.")
    block = block_size(num_chains, devices, layout)
    if devices[0].platform == "cpu":
        at_once = block * min(count_cores(), math.ceil(num_chains / block))
        check_memory(
            f"The Jacobians of {functions:,} functions of {position.size:,} variables",
            at_once * layout.working_bytes(position.dtype.itemsize),
            "Use only a few chains, or functions that each touch a few neighbours.",
        )
