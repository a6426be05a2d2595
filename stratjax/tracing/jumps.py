"""Finds operations at which a traced function or its slope can jump."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from stratjax.tracing.primitives import (
    called_jaxpr,
    has_own_derivative,
    has_reverse_only,
    is_reverse_only,
    touches_reference,
)
from stratjax.tracing.slopes import is_real, trace_slopes
from stratjax.tracing.walk import Equation, Program, aval, opened, walk

ROUNDINGS = frozenset(["floor", "ceil", "round", "rem"])
CORNERS = frozenset(
    """abs approx_top_k clamp cummax cummin eigh max min reduce_max reduce_min reduce_window_max
    reduce_window_min sort svd top_k
    """.split()  # noqa: SIM905
)
_STEPS = ROUNDINGS | {"sign", "atan2", "select_and_gather_add", "select_and_scatter_add"}
# These differ from a constant only on a set of measure zero.
_HARMLESS = frozenset(["eq", "ne", "is_finite"])
_KEEP_SIGN = frozenset(["add", "broadcast_in_dim", "convert_element_type", "mul", "reduce_sum"])

Sources = frozenset[int]
Jump = tuple[str, Sources]


class _Mark(NamedTuple):
    """What is known of an array."""

    sources: Sources = frozenset()  # the arguments that it depends on
    jumps: frozenset[Jump] = frozenset()  # those on the way to it
    is_positive: bool = False  # so that `abs` of it has no corner
    is_infinite: bool = False  # so that `max` with it has none


def find_jumps(function: Callable[..., Any], *args: Any) -> list[Jump]:
    """Each such operation, with the numbers of the arguments that its input depends on."""
    inputs = [_Mark(frozenset([n])) for n, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
    outputs = _Finder().call(jax.make_jaxpr(function)(*args), inputs)
    return sorted(_unite(outputs).jumps, key=lambda jump: (jump[0], sorted(jump[1])))


class _Finder:
    def __init__(self, derivative_of: str | None = None):
        self.derivative_of = derivative_of  # the text of the program whose derivative this is
        self.written = _Mark()  # all that has gone into mutable arrays

    def call(self, program: Program, inputs: list[_Mark]) -> list[_Mark]:
        return walk(program, inputs, _constant, self.apply)

    def apply(self, eqn: Equation, inputs: list[_Mark]) -> list[_Mark]:
        name, union, called = eqn.primitive.name, _unite(inputs), called_jaxpr(eqn)
        if called is not None and has_own_derivative(eqn) and not _only_adds_forward_mode(eqn):
            if _is_special_function(called):
                return [union] * len(eqn.outvars)
            if self.derivative_of is None:
                jumps = union.jumps | self.behind_derivative(eqn, called, inputs)
                return [_Mark(union.sources, jumps)] * len(eqn.outvars)
            # A derivative often calls its own function, which it vouches for.
            if str(called) == self.derivative_of:
                return [union] * len(eqn.outvars)
        if called is not None:
            return self.call(called, inputs)
        for inner in core.jaxprs_in_params(eqn.params):
            closed = core.ClosedJaxpr(inner, [None] * len(inner.constvars))
            union = _unite([union, *self.call(closed, [union] * len(inner.invars))])
        if touches_reference(eqn):
            union = self.written = _unite([union, self.written])
        if name == "stop_gradient":
            # The shift that keeps `logsumexp` and `softmax` in range cancels from their values.
            return [_Mark(union.sources, frozenset(j for j in union.jumps if j[0] != "reduce_max"))]
        is_positive = name == "exp" or (name in _KEEP_SIGN and all(m.is_positive for m in inputs))
        outputs = []
        for var in eqn.outvars:
            found = _jump_at(eqn, inputs, var)
            jumps = union.jumps | {(found, union.sources)} if found else union.jumps
            outputs.append(_Mark(union.sources, jumps, is_positive))
        return outputs

    def behind_derivative(
        self, eqn: Equation, called: Program, inputs: list[_Mark]
    ) -> frozenset[Jump]:
        """The jumps in a function that has a derivative of its own.

        `softplus` and `relu` both take a maximum. Only the derivative tells them apart.
        """
        fresh = [mark._replace(jumps=frozenset()) for mark in inputs]
        in_value = _unite(self.call(called, fresh)).jumps
        moves = [
            bool(m.sources) and is_real(aval(atom))
            for m, atom in zip(inputs, eqn.invars, strict=True)
        ]
        try:
            program = trace_slopes(eqn, moves)
        except Exception:
            return in_value
        rates = [_Mark()] * sum(moves)
        in_slope = _unite(_Finder(str(called)).call(program, fresh + rates)).jumps
        # A slope with a corner is continuous, and so is a solve, whatever its pivots.
        steps = frozenset(j for j in in_slope if j[1] and j[0] not in CORNERS | {"lu"})
        if steps:
            return frozenset(j for j in in_value if j[1]) or steps
        return frozenset(j for j in in_value if j[0] in ROUNDINGS)


def _is_special_function(called: Program) -> bool:
    """JAX pieces its smooth special functions together from several series."""
    source = getattr(opened(called).debug_info, "func_src_info", "")
    return bool(re.search(r"jax._src.(scipy.special|lax.erf)\.py", source))


def _only_adds_forward_mode(eqn: Equation) -> bool:
    """`forward_differentiable` wraps a whole function, and vouches for nothing in it."""
    called = called_jaxpr(eqn)
    return not is_reverse_only(eqn) and called is not None and has_reverse_only(called)


def _constant(value: Any) -> _Mark:
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
        return _Mark()
    return _Mark(is_positive=bool((value >= 0).all()), is_infinite=bool(np.isinf(value).all()))


def _unite(marks: Iterable[_Mark]) -> _Mark:
    union = _Mark()
    for mark in marks:
        union = _Mark(union.sources | mark.sources, union.jumps | mark.jumps)
    return union


def _jump_at(eqn: Equation, inputs: list[_Mark], output: core.Var) -> str | None:
    """Names a step, a corner, or anything else that turns reals into integers or flags."""
    name = eqn.primitive.name
    has_reals = any(jnp.issubdtype(aval(atom).dtype, jnp.floating) for atom in eqn.invars)
    if name in _HARMLESS or not has_reals or any(core.jaxprs_in_params(eqn.params)):
        return None
    if name == "abs" and inputs[0].is_positive:
        return None
    if name in ("max", "min") and any(mark.is_infinite for mark in inputs):
        return None
    if name == "sort" and len(eqn.outvars) > 1:
        return "argsort"
    if name in CORNERS:
        return name if is_real(aval(output)) else f"the indices of {name}"
    is_smooth = all(is_real(aval(var)) for var in eqn.outvars)
    return name if name in _STEPS or not is_smooth else None
