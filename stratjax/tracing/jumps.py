"""Finds the operations at which a traced function or its slope may jump.

An operation that is not known to be smooth counts as a jump.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from stratjax.tracing.compat import (
    Equation,
    Program,
    Var,
    aval,
    called_program,
    inner_programs,
    is_special_function,
    name_of,
    touches_reference,
    trace,
)
from stratjax.tracing.primitives import (
    CONTROL_FLOW,
    CORNERS,
    KNOWN,
    has_own_derivative,
    has_reverse_only,
    is_reverse_only,
)
from stratjax.tracing.slopes import is_real, trace_slopes
from stratjax.tracing.walk import Operand, walk

ROUNDINGS = frozenset(["floor", "ceil", "round", "rem"])
_STEPS = ROUNDINGS | {"sign", "atan2"}
# Of a complex number, these jump across a branch cut.
_BRANCH_CUTS = frozenset(
    "acos acosh asin asinh atan atanh log log1p log2 pow rsqrt sqrt".split()  # noqa: SIM905
)
# These differ from a constant only on a set of measure zero.
_HARMLESS = frozenset(["eq", "ne", "is_finite"])
_KEEP_SIGN = frozenset(["add", "broadcast_in_dim", "convert_element_type", "mul", "reduce_sum"])

Sources = frozenset[int]
Jump = tuple[str, Sources]


class _Mark(NamedTuple):
    """What is known of an array."""

    sources: Sources = frozenset()  # the arguments that it depends on
    jumps: frozenset[Jump] = frozenset()  # those of the operations that made it
    is_positive: bool = False  # so that `abs` of it has no corner
    is_infinite: bool = False  # so that `max` with it has none


def find_jumps(function: Callable[..., PyTree], *args: PyTree) -> list[Jump]:
    """Where `function` or its slope may jump, as (operation's name, arguments that feed it)."""
    inputs = [_Mark(frozenset([n])) for n, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
    outputs = _Finder().call(trace(function, *args)[0], inputs)
    return sorted(_unite(outputs).jumps, key=lambda jump: (jump[0], sorted(jump[1])))


class _Finder:
    def __init__(self, derivative_of: str | None = None):
        self.derivative_of = derivative_of  # the text of the program whose derivative this is
        self.written = _Mark()  # all that has gone into mutable arrays

    def call(self, program: Program, inputs: list[_Mark]) -> list[_Mark]:
        return walk(program, inputs, _constant, self.apply)

    def apply(self, eqn: Equation, inputs: list[_Mark]) -> list[_Mark]:
        name, union, called = name_of(eqn), _unite(inputs), called_program(eqn)
        if called is not None and is_special_function(eqn):
            return [union] * len(eqn.outvars)
        if called is not None and has_own_derivative(eqn) and not _only_adds_forward_mode(eqn):
            if self.derivative_of is None:
                jumps = union.jumps | self.behind_derivative(eqn, called, inputs)
                return [_Mark(union.sources, jumps)] * len(eqn.outvars)
            # A derivative rule often calls its own function, whose jumps are found separately.
            if str(called) == self.derivative_of:
                return [union] * len(eqn.outvars)
        if called is not None:
            return self.call(called, inputs)
        for inner in inner_programs(eqn):
            union = _unite([union, *self.call(inner, [union] * len(inner.invars))])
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
        # A corner in the slope leaves the function smooth enough. So do the pivots of a solve.
        steps = frozenset(j for j in in_slope if j[1] and j[0] not in CORNERS | {"lu"})
        if steps:
            return frozenset(j for j in in_value if j[1]) or steps
        # A smooth rule is taken as the author's word that the function's branches join up. That
        # does not excuse a rounding, or an operation that may hide one.
        return frozenset(j for j in in_value if j[0] in ROUNDINGS or _is_unknown(j[0]))


def _is_unknown(jump: str) -> bool:
    return jump not in KNOWN and jump != "argsort" and not jump.startswith("the indices of")


def _only_adds_forward_mode(eqn: Equation) -> bool:
    """Whether `eqn` comes from `forward_differentiable`, whose rule says nothing of smoothness."""
    called = called_program(eqn)
    return not is_reverse_only(eqn) and called is not None and has_reverse_only(called)


def _constant(value: Operand) -> _Mark:
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
        return _Mark()
    return _Mark(is_positive=bool((value >= 0).all()), is_infinite=bool(np.isinf(value).all()))


def _unite(marks: Iterable[_Mark]) -> _Mark:
    union = _Mark()
    for mark in marks:
        union = _Mark(union.sources | mark.sources, union.jumps | mark.jumps)
    return union


def _jump_at(eqn: Equation, inputs: list[_Mark], output: Var) -> str | None:
    """Names a step, a corner, an unknown operation, or one that turns reals into integers."""
    name = name_of(eqn)
    kinds = [aval(atom).dtype for atom in eqn.invars if hasattr(atom.aval, "dtype")]
    has_reals = any(jnp.issubdtype(kind, jnp.inexact) for kind in kinds)
    if name in _HARMLESS or (not has_reals and len(kinds) == len(eqn.invars)):
        return None
    if name in CONTROL_FLOW and inner_programs(eqn):
        return None
    if name not in KNOWN - CONTROL_FLOW:
        return name
    if name in _BRANCH_CUTS and jnp.issubdtype(aval(output).dtype, jnp.complexfloating):
        return f"complex {name}"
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
