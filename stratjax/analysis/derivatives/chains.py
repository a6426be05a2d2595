"""The chains behind `expectation` and `draws`: how they begin, and how they are handed on."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import PyTree

from stratjax.geometry.layout import Layout
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import UnknownOption, array_module, as_array, as_key
from stratjax.model.closures import hoist_closures
from stratjax.model.coordinates import pack
from stratjax.model.label_lists import for_user, is_listed
from stratjax.model.model import Model, Quantity, in_coordinates, position_shape
from stratjax.model.state import State
from stratjax.running.cursor import Cursor
from stratjax.running.loop import first_loop_state, run_loop
from stratjax.running.plan import Options, Plan, make_plan, model_of, prepared
from stratjax.start.problem import Problem
from stratjax.tuning.rules import with_all_moves

# `progress` is accepted as by `sample`, but a traced run shows none.
_SHARED = "labels num_chains num_draws num_warmup thin batched devices plain_vmap".split()  # noqa: SIM905
_OWN = "assume_smooth", "callbacks", "progress"


class Chains(NamedTuple):
    """Chains that persist from one call of `expectation` or `draws` to the next."""

    state: State
    tuning: Kernel | None  # without its model; None if the user chose the kernel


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


def start_from(position: PyTree | Chains, target: Model | Kernel) -> PyTree:
    """A start as it is, or the states of earlier chains as a start for `target`."""
    if not isinstance(position, Chains):
        return position
    model = model_of(target)
    return model.structure.carried_over(model, position.state)


def read_request(
    key: Array, target: Model | Kernel, fn: Quantity, position: PyTree, options: dict[str, Any]
) -> tuple[Model, Quantity, Request]:
    """The model and `fn`, with the traced values in their closures as leaves, and a `Request`."""
    if unknown := set(options) - {*_SHARED, *_OWN}:
        raise UnknownOption(
            f"This call has no option {min(unknown)}. Remove it: the options are "
            f"{', '.join(_SHARED)}, assume_smooth and callbacks."
        )
    if not callable(fn):
        raise ValueError(f"fn is {fn!r}. Pass a function of (x, labels).")
    shared = Options(**{name: options[name] for name in _SHARED if name in options})
    given = start_from(position, target)
    # Chains that were tuned go on with the same kind of kernel.
    tuned = position.tuning if isinstance(position, Chains) and isinstance(target, Model) else None
    mover = target if tuned is None else tuned.replace(model=target)
    ((mover, given),) = prepared([(mover, given)], shared.batched)
    target = mover if tuned is None else model_of(mover)
    is_batch = isinstance(given, State) or bool(shared.batched)
    raw = given.position if isinstance(given, State) else given
    entries, packing = pack(raw, batched=is_batch)
    start = packing.to_user(entries)
    model, points = in_coordinates(model_of(target), start, batched=is_batch)
    point = points[0] if is_batch else points
    start = State(start, given.labels) if isinstance(given, State) else start
    start = Chains(start, tuned) if isinstance(position, Chains) else start
    length = model.structure.list_length(model)
    model, fn = hoist_closures(model, fn, point, position_shape(model, point), length)
    kernel = target.replace(model=None) if isinstance(target, Kernel) else None
    flags = bool(options.get("assume_smooth")), bool(options.get("callbacks", True))
    return model, fn, Request(as_key(key), kernel, start, shared, *flags)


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
    plan = make_plan(request.key, target, start, request.options, fn, adopt)
    if tuned is None:
        return plan
    return dataclasses.replace(plan, tunes=True, num_warmup=request.options.num_warmup)


def settle(plan: Plan) -> Cursor:
    """Run `sample`'s warm-up, which may strengthen the kernel, and return its last cursor."""
    plan = dataclasses.replace(plan, num_draws=1, thin=1)
    first = first_loop_state([plan], exchange=False, keep_draws=True)
    loop, _ = collections.deque(run_loop([plan], first), maxlen=1).pop()
    return loop.cursors[0]


def as_chains(plan: Plan, kernel: Kernel, states: State) -> Chains:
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
    return Chains(jax.tree.map(as_array, state), settings)
