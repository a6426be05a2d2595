"""The chains behind `expectation` and `draws`: how they begin, and how they are handed on."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import register_static
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import array_module, as_array
from stratjax.model.closures import hoist_closures
from stratjax.model.label_lists import for_user, is_listed
from stratjax.model.model import Model, Quantity, position_shape
from stratjax.model.state import State
from stratjax.model.strata import Table, switchable
from stratjax.running.cursor import Cursor
from stratjax.running.loop import first_loop_state, run_loop
from stratjax.running.plan import Call, Options, Plan, enter
from stratjax.running.starts import Chains
from stratjax.start.problem import Problem
from stratjax.tuning.rules import with_all_moves

# The options of every traced verb. `progress` is accepted as by `sample`, but none is shown.
_AS_FOR_SAMPLE = "labels", "num_chains", "batched", "devices", "plain_vmap", "progress"
TRACED_OPTIONS = *_AS_FOR_SAMPLE, "assume_smooth", "callbacks"


@register_static
@dataclasses.dataclass(frozen=True)
class TunedWithoutJumps:
    """Stands for the model in a kernel that was tuned on one stratum, and may not leave it."""


class Request(NamedTuple):
    """The arguments that are never differentiated."""

    key: Array
    kernel: Kernel | None  # without its model; None asks for a tuned one
    start: PyTree | State | Chains
    options: Options
    assume_smooth: bool
    callbacks: bool


def nothing(x: PyTree, labels: Array) -> tuple[()]:
    """The `fn` of a call that averages nothing."""
    return ()


def read_flags(options: dict[str, Any]) -> tuple[bool, bool]:
    """The values of `assume_smooth` and `callbacks`."""
    return bool(options.get("assume_smooth")), bool(options.get("callbacks", True))


def read_request(
    key: Array, target: Model | Kernel, fn: Quantity, position: PyTree, options: dict[str, Any]
) -> tuple[Model, Quantity, Request]:
    """The model and `fn`, with the traced values in their closures as leaves, and a `Request`."""
    allowed = "num_draws", "num_warmup", "thin", *TRACED_OPTIONS
    shared = Options.of_keywords("This call", options, allowed)
    if not callable(fn):
        raise ValueError(f"fn is {fn!r}. Pass a function of (x, labels).")
    # Chains that were tuned go on with the same kind of kernel.
    tuned = position.tuning if isinstance(position, Chains) and isinstance(target, Model) else None
    mover = target if tuned is None else tuned.replace(model=target)
    (call,) = enter(key, [(mover, position)], shared)
    model, point, start = call.in_coordinates()
    start = Chains(start, tuned) if isinstance(position, Chains) else start
    length = model.structure.list_length(model)
    model, fn = hoist_closures(model, fn, point, position_shape(model, point), length)
    kernel = target.replace(model=None) if isinstance(target, Kernel) else None
    return model, fn, Request(call.key, kernel, start, call.options, *read_flags(options))


def plan_of(
    model: Model,
    fn: Quantity | None,
    request: Request,
    adopt: Callable[[Problem, State], State] = Problem.mend,
) -> Plan:
    """The plan that `sample` would make, except that tuned chains go on being tuned."""
    start, tuned = request.start if isinstance(request.start, Chains) else (request.start, None)
    kernel = request.kernel or tuned
    target = model if kernel is None else kernel.replace(model=model)
    plan = Call(request.key, target, start, request.options).plan(fn, adopt)
    if tuned is None:
        return plan
    if isinstance(tuned.model, TunedWithoutJumps) and _can_switch(plan):
        raise ValueError(
            "These chains were tuned for a model with one stratum, such as hard spheres, so their "
            "kernel may never reach another. Tune new ones for this model, with "
            "warm_up(key, model, chains.state)."
        )
    return dataclasses.replace(plan, tunes=True, num_warmup=request.options.num_warmup)


def _can_switch(plan: Plan) -> bool:
    strata, count = plan.kernel.model.strata, plan.layout.rows.num_functions
    if isinstance(strata, Table):
        return bool(switchable(strata, count).any())
    # A fluid has too many pairs to list.
    return any(length and on != off for (on, off), length in strata.label_runs(count))


def settle(plan: Plan) -> Cursor:
    """Run `sample`'s warm-up, which may strengthen the kernel, and return its last cursor."""
    plan = dataclasses.replace(plan, num_draws=1, thin=1)
    first = first_loop_state([plan], exchange=False, keep_draws=True)
    loop, _ = collections.deque(run_loop([plan], first), maxlen=1).pop()
    return loop.cursors[0]


def as_chains(request: Request, plan: Plan, kernel: Kernel, states: State) -> Chains:
    """The chains to return, in one form however they were tuned, so that `jit` compiles once."""
    model, labels = plan.kernel.model, states.labels
    if is_listed(model.strata, labels):  # sorted, as the labels of any start are
        labels = array_module(labels).sort(labels)
    state = State(model.coordinates.each_to_user(states.position), for_user(model.strata, labels))
    if not plan.tunes:
        return Chains(jax.tree.map(as_array, state), None)

    # Drop the layouts, since the next call chooses them for its own model.
    def is_layout(node: object) -> bool:
        return isinstance(node, Layout)

    # Later parameters may need the moves that these did not.
    settings = with_all_moves(kernel).with_dtype(states.position.dtype).replace(model=None)
    settings = jax.tree.map(lambda a: None if is_layout(a) else a, settings, is_leaf=is_layout)
    if isinstance(request.start, Chains) and request.start.tuning is not None:
        settings = settings.replace(model=request.start.tuning.model)
    elif not _can_switch(plan):
        settings = settings.replace(model=TunedWithoutJumps())
    return Chains(jax.tree.map(as_array, state), settings)
