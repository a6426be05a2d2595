"""From a user's arguments to a checked plan and the chains' first states.

Every *verb*, such as `sample` or `anneal`, takes two steps. `enter` checks the shared arguments and
gives a `Call`, whose model and start are in the sampler's form. `Call.plan` then lays the model out
and projects the start. In between, a verb may wrap the model's functions, as `anneal` and
`expectation` do.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.kernels.base import Kernel
from stratjax.kernels.builtin import BuiltinKernel
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.no_gradient import MESSAGE
from stratjax.kernels.storage import UsersKernel
from stratjax.model.arguments import UnknownOption, as_key, check_count, check_positive, is_traced
from stratjax.model.closures import captured
from stratjax.model.coordinates import pack
from stratjax.model.model import Model, Quantity, in_coordinates, of_points
from stratjax.model.parameters import fingerprint, prepare
from stratjax.model.state import State
from stratjax.model.structure import Task
from stratjax.running.block import Job
from stratjax.running.devices import Devices, block_size, count_cores
from stratjax.running.memory import check_memory
from stratjax.running.starts import Chains, first_of, positions_in, read_starts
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
    """The arguments that the verbs share."""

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

    @classmethod
    def of_keywords(
        cls, caller: str, given: Mapping[str, Any], allowed: Sequence[str], note: str = ""
    ) -> "Options":
        """The shared ones among a verb's `**options`. Raises if any is not `allowed`."""
        if unknown := set(given) - set(allowed):
            raise UnknownOption(
                f"{caller} has no option {min(unknown)}. Remove it: the options are "
                f"{', '.join(allowed[:-1])} and {allowed[-1]}. {note}".rstrip()
            )
        return cls(**{name: value for name, value in given.items() if name in cls._fields})

    def checked(self) -> "Options":
        """The options with their counts as Python integers. Raises if a value is bad."""
        counts: dict[str, Any] = {"num_draws": check_count("num_draws", self.num_draws)}
        counts["thin"] = check_count("thin", self.thin)
        for name, least in ("num_chains", 1), ("num_warmup", 0):
            if (value := getattr(self, name)) is not None:
                counts[name] = check_count(name, value, least)
        if self.thin >= 2**30:
            raise ValueError(f"thin is {self.thin}. Pass less than 2**30, and keep more draws.")
        if self.target_ess is not None:
            check_positive(target_ess=self.target_ess)
        if (devices := self.devices) is not None and (
            not isinstance(devices, Sequence)
            or not devices
            or not all(isinstance(d, jax.Device) for d in devices)
        ):
            raise ValueError(f"devices is {devices!r}. Pass a list from jax.devices().")
        return self._replace(**counts)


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


def with_model(target: Model | Kernel, model: Model) -> Model | Kernel:
    """`model`, in the kernel if `target` is one."""
    return target.replace(model=model) if isinstance(target, Kernel) else model


class Call(NamedTuple):
    """The checked arguments for sampling one model, as `enter` gives them."""

    key: Array
    target: Model | Kernel
    start: PyTree | State
    options: Options
    host_verb: str | None = None  # as for `enter`

    def in_coordinates(self) -> tuple[Model, Array, PyTree | State]:
        """The model as kernels see it, its first point, and the start with arrays as its leaves."""
        are_states = isinstance(self.start, State)
        is_batch = are_states or bool(self.options.batched)
        entries, packing = pack(positions_in(self.start), batched=is_batch)
        position = packing.to_user(entries)
        model, points = in_coordinates(model_of(self.target), position, batched=is_batch)
        start = State(position, self.start.labels) if are_states else position
        return model, points[0] if is_batch else points, start

    def plan(
        self,
        observe: Quantity | None = None,
        adopt: Callable[[Problem, State], State] = Problem.adopt,
    ) -> Plan:
        """The plan of the run. `adopt` checks and projects a start that is a batch of states."""
        key, target, position, options, host_verb = self
        model = model_of(target)
        starts = read_starts(model, position, options.labels, options.num_chains, options.batched)
        devices = options.devices or jax.devices()
        point, platform = starts.first, Platform(devices[0].platform, bool(options.plain_vmap))
        model, kernel = prepare(starts.model, point), None
        if isinstance(target, Kernel):
            # `replace` may have given the kernel another kind of model.
            for part in target.simple_kernels():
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
        if host_verb:  # only now can a traced value in a function's closure be seen
            refuse_traced((start, captured(model, first)), host_verb)
        if observe is not None:
            observe = fingerprint(of_points(model, "observe", observe, point), *first)

        kernel = kernel.replace(layout=layout) if kernel else default_kernel(problem, first)
        num_warmup = options.num_warmup
        if num_warmup is None and not tunes and options.target_ess is None:
            num_warmup = layout.pace.default_warmup
        return Plan(
            key,
            kernel,
            tunes,
            start,
            options.num_draws,
            num_warmup,
            options.thin,
            _check_target(options.target_ess, num_chains * options.num_draws, num_warmup),
            observe,
            devices,
            symmetry_of(problem, first),
        )


def enter(
    key: Array, tasks: Sequence[Task], options: Options, host_verb: str | None = None
) -> list[Call]:
    """A `Call` for each of a user's models and starts. Only a sweep has more than one.

    `host_verb` is the name of a verb whose loop runs in Python, and so cannot take traced values.
    """
    if host_verb:
        refuse_traced((key, tasks), host_verb)
    key, options, whole = as_key(key), options.checked(), []
    for target, start in tasks:
        model = model_of(target)
        if (completed := model.structure.completed(model)) is not model:
            target = with_model(target, completed)
        if isinstance(start, Chains):
            start = model.structure.carried_over(model, start.state)
        whole.append((target, start))
    prepared = model_of(whole[0][0]).structure.prepare(whole, options.batched)
    return [Call(key, target, start, options, host_verb) for target, start in prepared]


def make_plan(
    key: Array,
    target: Model | Kernel,
    position: PyTree,
    options: Options,
    observe: Quantity | None = None,
) -> Plan:
    """The plan for one model, by `enter` and then `Call.plan`."""
    return enter(key, [(target, position)], options)[0].plan(observe)


def refuse_traced(tree: PyTree, verb: str) -> None:
    if is_traced(tree):
        raise ValueError(
            f"{verb} cannot run under grad, jit or vmap. For draws there, use "
            f"stratjax.draws(key, model, position). {MESSAGE}"
        )


def _check_target(target_ess: float | None, total: int, num_warmup: int | None) -> float | None:
    if target_ess is None:
        return None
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
