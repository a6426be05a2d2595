"""`vmap` with the batch axis last in every intermediate array, so that each chain has a SIMD lane.

A step works on small matrices. `jax.vmap` moves the axis of chains to the front, which
leaves the CPU's vector units short rows of awkward lengths. With that axis last, each
arithmetic instruction serves several chains. This module re-evaluates a traced
function that way. An operation with no rule here goes through `jax.vmap`, so a gap in
the rules costs speed and nothing else.
"""

import contextlib
import contextvars
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.tracing import merging, reach, walk
from stratjax.tracing.compat import (
    Equation,
    Program,
    Var,
    bind,
    called_program,
    name_of,
    scan_counts,
    touches_reference,
    trace,
)
from stratjax.tracing.lane_rules import (
    CPU_RULES,
    LAYOUT_RULES,
    SUM_RULES,
    Rules,
    Value,
    with_batch_axis,
)
from stratjax.tracing.primitives import is_branch, is_understood, merely_called
from stratjax.tracing.walk import Operand

# Batched LAPACK calls can deadlock XLA's thread pool, so these run chain by chain.
LAPACK = frozenset(["lu", "cholesky", "triangular_solve", "custom_linear_solve"])

_is_strict = contextvars.ContextVar("is_strict", default=False)


def map_lanes(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same as `jax.vmap(function)`."""

    def mapped(*args: PyTree) -> PyTree:
        leaves = jax.tree.leaves(args)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), args)
        traced, result = trace(function, *one)
        rewriter = _Rewriter(len(leaves[0]), CPU_RULES, may_merge=merging.is_available())
        outputs = _rewrite(rewriter, traced, [jnp.moveaxis(leaf, 0, -1) for leaf in leaves])
        if outputs is None:
            return jax.vmap(function)(*args)
        outputs = [jnp.moveaxis(output, -1, 0) for output in outputs]
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return mapped


def map_last_axis(function: Callable[[Array], Array], array: Array) -> Array:
    """The same as `jax.vmap(function, -1, -1)(array)`, with no transposes in between."""
    one = jax.ShapeDtypeStruct(array.shape[:-1], array.dtype)
    traced, _ = trace(function, one)
    outputs = _rewrite(_Rewriter(array.shape[-1], LAYOUT_RULES, may_merge=False), traced, [array])
    return jax.vmap(function, -1, -1)(array) if outputs is None else outputs[0]


def alone(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` for one chain, with its sums as loops and its operations merged for XLA."""

    def rewritten(*args: PyTree) -> PyTree:
        traced, result = trace(function, *args)
        rewriter = _Rewriter(None, SUM_RULES, may_merge=merging.is_available())
        outputs = _rewrite(rewriter, traced, jax.tree.leaves(args))
        if outputs is None:
            return function(*args)
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return rewritten


@contextlib.contextmanager
def strictly() -> Iterator[None]:
    """Lets a failing rule raise its error, where it would warn and leave it to `jax.vmap`."""
    token = _is_strict.set(True)
    try:
        yield
    finally:
        _is_strict.reset(token)


def _rewrite(rewriter: "_Rewriter", program: Program, arrays: list[Array]) -> list[Array] | None:
    """The batched outputs, or None if the whole program is left to `jax.vmap`."""
    try:
        # A write can make an earlier array vary between chains, which no rule can follow.
        if any(map(touches_reference, walk.all_equations(program))):
            return None
        return [rewriter.fill(v) for v in rewriter.call(program, rewriter.wrap(arrays))]
    except Exception as error:
        if _is_strict.get():
            raise
        warnings.warn(
            f"The rewriting for CPUs failed ({describe_error(error)}), so jax.vmap runs in its "
            "place: the same results, more slowly. Pass plain_vmap=True to skip the attempt.",
            stacklevel=3,
        )
        return None


def describe_error(error: Exception) -> str:
    return ": ".join([type(error).__name__, *str(error).splitlines()[:1]])


class _Rewriter(NamedTuple):
    """Evaluates programs on values that have a batch axis or are shared by all chains."""

    size: int | None  # of the batch; None for one chain, whose arrays have no batch axis
    rules: Rules
    may_merge: bool  # False inside a piece that is being merged

    def fill(self, value: Value) -> Array:
        """The value's array, broadcast along the batch axis if all chains share it."""
        return value.array if self.size is None else with_batch_axis(value, self.size)

    def wrap(self, arrays: Sequence[Array]) -> list[Value]:
        """The inverse of `fill`."""
        return [Value(array, self.size is not None) for array in arrays]

    def call(self, program: Program, inputs: Sequence[Value]) -> list[Value]:
        eqns, results = walk.needed(program), program.outvars
        if self.size is None:
            # XLA does not see that two loops compute the same sum. In a batch, repeating a sum
            # is cheaper than passing it from one merged piece to another.
            eqns, results = walk.without_repeats(eqns, results)
        known = walk.enter(program, inputs, _shared)
        if self.may_merge:
            for piece in merging.split(eqns, results, is_alone=self.size is None):
                self.merge(piece, known)
        else:
            walk.evaluate(eqns, known, _shared, self.apply)
        return walk.read(results, known, _shared)

    def merge(self, piece: merging.Piece, known: dict[Var, Value]) -> None:
        """Evaluate `piece` as one compiled function, or else as smaller ones."""
        inputs = [known[var] for var in piece.invars]
        flags: list[bool] = []

        def body(*arrays: Array) -> list[Array]:
            local = dict(zip(piece.invars, _like(inputs, arrays), strict=True))
            walk.evaluate(piece.eqns, local, _shared, self._replace(may_merge=False).apply)
            flags.extend(local[var].is_batched for var in piece.outvars)
            return [local[var].array for var in piece.outvars]

        may_merge = piece.may_merge(is_alone=self.size is None)
        outputs = merging.try_call(body, _arrays(inputs)) if may_merge else None
        if outputs is not None:
            known.update(zip(piece.outvars, map(Value, outputs, flags), strict=True))
        elif len(piece.eqns) == 1:
            walk.evaluate(piece.eqns, known, _shared, self.apply)
        else:
            for part in piece.halves():
                self.merge(part, known)

    def apply(self, eqn: Equation, inputs: list[Value]) -> list[Value]:
        if self.size is None:
            return self.by_rule(eqn, inputs) or self.wrap(bind(eqn, *_arrays(inputs)))
        if not any(_flags(inputs)):
            return [_shared(array) for array in bind(eqn, *_arrays(inputs))]
        outputs = self.by_rule(eqn, inputs)
        if outputs is None:
            return [Value(array, True) for array in self.fall_back(eqn, inputs)]
        return outputs

    def by_rule(self, eqn: Equation, inputs: list[Value]) -> list[Value] | None:
        name = name_of(eqn)
        if (called := merely_called(eqn)) is not None:
            return self.call(called, inputs)
        if name == "custom_jvp_call" and (called := called_program(eqn)) is not None:
            return self.call_keeping_derivative(eqn, called, inputs)
        if not is_understood(eqn):
            return None
        if is_branch(eqn) and not inputs[0].is_batched:
            return self.branch(eqn, inputs)
        if name == "scan":
            return self.scan(eqn, inputs)
        if name == "while":
            return self.while_loop(eqn, inputs)
        if name not in self.rules:
            return None
        if self.size is None:
            summed = self.rules[name](eqn, [_as_batch_of_one(value) for value in inputs], 1)
            return None if summed is None else [_shared(a[..., 0]) for a in jax.tree.leaves(summed)]
        result = self.rules[name](eqn, inputs, self.size)
        if result is None:
            return None
        if isinstance(result, Value):
            return [result]
        return [Value(array, True) for array in jax.tree.leaves(result)]

    def call_keeping_derivative(
        self, eqn: Equation, called: Program, inputs: list[Value]
    ) -> list[Value]:
        """Rewrites the value of a `custom_jvp` call, and keeps its rule for derivatives."""
        flags = _flags(inputs)

        @jax.custom_jvp
        def rewritten(*arrays: Array) -> list[Array]:
            return [self.fill(v) for v in self.call(called, list(map(Value, arrays, flags)))]

        def plain(*arrays: Array) -> list[Array]:
            return self.fall_back(eqn, list(map(Value, arrays, flags)))

        rewritten.defjvp(functools.partial(jax.jvp, plain))
        return self.wrap(rewritten(*_arrays(inputs)))

    def fall_back(self, eqn: Equation, inputs: list[Value]) -> list[Array]:
        if self.size is None:
            return bind(eqn, *_arrays(inputs))
        if eqn.primitive.name in LAPACK:
            stacked = [jnp.moveaxis(self.fill(value), -1, 0) for value in inputs]
            results = lax.map(lambda arrays: bind(eqn, *arrays), stacked)
            return [jnp.moveaxis(result, 0, -1) for result in results]
        axes = tuple(-1 if value.is_batched else None for value in inputs)
        return jax.vmap(functools.partial(bind, eqn), axes, -1)(*_arrays(inputs))

    def conform(self, values: list[Value], flags: Sequence[bool]) -> list[Value]:
        """As many values as there are flags, each with a batch axis if it is flagged."""
        pairs = list(zip(values, flags, strict=False))
        if any(value.is_batched and not flag for value, flag in pairs):
            raise RuntimeError("a value that was taken as shared varies between chains")
        return [Value(self.fill(value), True) if flag else value for value, flag in pairs]

    def branch(self, eqn: Equation, inputs: list[Value]) -> list[Value]:
        """Rewrite a `cond` in which all chains take the same branch, so that no other runs."""
        index, *operands = inputs
        flags = reach.of_branches(eqn, _flags(inputs))

        def take(branch: Program, arrays: list[Array]) -> list[Array]:
            return _arrays(self.conform(self.call(branch, _like(operands, arrays)), flags))

        branches = [functools.partial(take, branch) for branch in eqn.params["branches"]]
        return list(map(Value, lax.switch(index.array, branches, _arrays(operands)), flags))

    def scan(self, eqn: Equation, inputs: list[Value]) -> list[Value]:
        body, params = eqn.params["jaxpr"], eqn.params
        first, num_carry = scan_counts(eqn)
        fixed, scanned = inputs[:first], inputs[first + num_carry :]
        carry = self.conform(inputs[first:], reach.of_scan_carry(eqn, _flags(inputs)))

        def iterate(arrays: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = self.call(body, fixed + _like(carry, arrays) + _like(scanned, slices))
            emitted = [self.fill(value) for value in outputs[len(carry) :]]
            return _arrays(self.conform(outputs, _flags(carry))), emitted

        final, stacked = lax.scan(
            iterate, _arrays(carry), _arrays(scanned), params["length"], params["reverse"]
        )
        return _like(carry, final) + self.wrap(stacked)

    def while_loop(self, eqn: Equation, inputs: list[Value]) -> list[Value] | None:
        """Rewrite a `while`, or return None if chains may stop at different iterations."""
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        count, first = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        for_test, for_body = inputs[:count], inputs[count:]
        flags = reach.of_while_carry(eqn, _flags(inputs))
        if flags is None:
            return None
        carry = self.conform(for_body[first:], flags)

        def goes_on(arrays: list[Array]) -> Array:
            plain = self._replace(may_merge=False)
            return plain.call(test, for_test + _like(carry, arrays))[0].array

        def iterate(arrays: list[Array]) -> list[Array]:
            outputs = self.call(body, for_body[:first] + _like(carry, arrays))
            return _arrays(self.conform(outputs, _flags(carry)))

        return _like(carry, lax.while_loop(goes_on, iterate, _arrays(carry)))


def _shared(array: Operand) -> Value:
    return Value(cast(Array, array), False)


def _as_batch_of_one(value: Value) -> Value:
    return Value(lax.expand_dims(value.array, [-1]), True)


def _arrays(values: list[Value]) -> list[Array]:
    return [value.array for value in values]


def _flags(values: list[Value]) -> list[bool]:
    return [value.is_batched for value in values]


def _like(values: list[Value], arrays: Sequence[Array]) -> list[Value]:
    return [Value(a, v.is_batched) for v, a in zip(values, arrays, strict=True)]
