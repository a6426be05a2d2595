"""`vmap` with the chain axis last in every intermediate array, for CPUs.

A step works on small matrices. `jax.vmap` moves the chain axis to the front, which
leaves the CPU's vector units short rows of awkward lengths. With that axis last, each
arithmetic instruction serves several chains. This module re-evaluates a traced
function that way. An operation with no rule here goes through `jax.vmap`, so a gap in
the rules costs speed and nothing else.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from stratjax.tracing import merging
from stratjax.tracing.lane_rules import CPU_RULES, LAYOUT_RULES, Rules, Value, with_lanes
from stratjax.tracing.primitives import bind, called_jaxpr

# Batched LAPACK calls can deadlock XLA's thread pool, so these run chain by chain.
_LAPACK = frozenset(["lu", "cholesky", "triangular_solve", "custom_linear_solve"])


def map_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same as `jax.vmap(function)`."""

    def mapped(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), args)
        traced, result = jax.make_jaxpr(function, return_shape=True)(*one)
        block = _Block(len(leaves[0]), CPU_RULES, may_merge=merging.is_available())
        inputs = [Value(jnp.moveaxis(leaf, 0, -1), True) for leaf in leaves]
        outputs = [jnp.moveaxis(block.fill(v), -1, 0) for v in block.call(traced, inputs)]
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return mapped


def map_last_axis(function: Callable[[Array], Array], array: Array) -> Array:
    """The same as `jax.vmap(function, -1, -1)(array)`, with no transposes in between."""
    traced = jax.make_jaxpr(function)(jax.ShapeDtypeStruct(array.shape[:-1], array.dtype))
    block = _Block(array.shape[-1], LAYOUT_RULES, may_merge=False)
    return block.fill(block.call(traced, [Value(array, True)])[0])


class _Block(NamedTuple):
    size: int
    rules: Rules
    may_merge: bool  # False inside a piece that is being merged

    def fill(self, value: Value) -> Array:
        return with_lanes(value, self.size)

    def call(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = closed.jaxpr
        constants = [Value(constant, False) for constant in closed.consts]
        variables = [*jaxpr.constvars, *jaxpr.invars]
        known = dict(zip(variables, [*constants, *inputs], strict=True))
        if self.may_merge:
            for piece in merging.split(jaxpr.eqns, jaxpr.outvars):
                self.merge(piece, known)
        else:
            self.evaluate(jaxpr.eqns, known)
        return _read(jaxpr.outvars, known)

    def evaluate(self, eqns: Sequence[Any], known: dict[Any, Value]) -> None:
        for eqn in eqns:
            outputs = self.apply(eqn, _read(eqn.invars, known))
            known.update(zip(eqn.outvars, outputs, strict=True))

    def merge(self, piece: merging.Piece, known: dict[Any, Value]) -> None:
        """Evaluate `piece` as one compiled function, or else as smaller ones."""
        inputs, flags = _read(piece.invars, known), []

        def body(*arrays: Array) -> list[Array]:
            local = dict(zip(piece.invars, _like(inputs, arrays), strict=True))
            self._replace(may_merge=False).evaluate(piece.eqns, local)
            flags.extend(_flags(_read(piece.outvars, local)))
            return _arrays(_read(piece.outvars, local))

        outputs = None if piece.is_oversize else merging.try_call(body, _arrays(inputs))
        if outputs is not None:
            known.update(zip(piece.outvars, map(Value, outputs, flags), strict=True))
        elif len(piece.eqns) == 1:
            self.evaluate(piece.eqns, known)
        else:
            for part in piece.halves():
                self.merge(part, known)

    def apply(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        name = eqn.primitive.name
        if not any(_flags(inputs)):
            return [Value(array, False) for array in bind(eqn, *_arrays(inputs))]
        if (called := called_jaxpr(eqn)) is not None:
            return self.call(called, inputs)
        if name == "scan":
            return self.scan(eqn, inputs)
        if name == "while" and (outputs := self.while_loop(eqn, inputs)) is not None:
            return outputs
        rule = self.rules.get(name)
        if rule and (result := rule(eqn, inputs, self.size)) is not None:
            if isinstance(result, Value):
                return [result]
            return [Value(array, True) for array in jax.tree.leaves(result)]
        return [Value(array, True) for array in self.fall_back(eqn, inputs)]

    def fall_back(self, eqn: Any, inputs: list[Value]) -> list[Array]:
        if eqn.primitive.name in _LAPACK:
            stacked = [jnp.moveaxis(self.fill(value), -1, 0) for value in inputs]
            results = lax.map(lambda arrays: bind(eqn, *arrays), stacked)
            return [jnp.moveaxis(result, 0, -1) for result in results]
        axes = tuple(-1 if value.has_lanes else None for value in inputs)
        return jax.vmap(functools.partial(bind, eqn), axes, -1)(*_arrays(inputs))

    def conform(self, values: list[Value], flags: Sequence[bool]) -> list[Value]:
        pairs = zip(values, flags, strict=False)
        return [Value(self.fill(value), True) if flag else value for value, flag in pairs]

    def settle(self, body: Any, inputs: list[Value], first: int, last: int) -> list[Value]:
        """Give lanes to each loop variable that some iteration would give them to."""
        carry = inputs[first:last]
        while True:
            flags = _flags([*inputs[:first], *carry, *inputs[last:]])
            grown = self.conform(carry, _reached(body.jaxpr, flags))
            if _flags(grown) == _flags(carry):
                return carry
            carry = grown

    def scan(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        body, params = eqn.params["jaxpr"], eqn.params
        if "ft_in" in params:  # newer JAX
            first, num_carry, _ = map(len, params["ft_in"].unpack())
        else:
            first, num_carry = params["num_consts"], params["num_carry"]
        fixed, scanned = inputs[:first], inputs[first + num_carry :]
        carry = self.settle(body, inputs, first, first + num_carry)

        def iterate(arrays: list[Array], slices: list[Array]) -> Any:
            outputs = self.call(body, fixed + _like(carry, arrays) + _like(scanned, slices))
            emitted = [self.fill(value) for value in outputs[len(carry) :]]
            return _arrays(self.conform(outputs, _flags(carry))), emitted

        final, stacked = lax.scan(
            iterate, _arrays(carry), _arrays(scanned), params["length"], params["reverse"]
        )
        return _like(carry, final) + [Value(array, True) for array in stacked]

    def while_loop(self, eqn: Any, inputs: list[Value]) -> list[Value] | None:
        """None if chains may stop at different iterations."""
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        count, first = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        for_test, for_body = inputs[:count], inputs[count:]
        carry = self.settle(body, for_body, first, len(for_body))
        if _reached(test.jaxpr, _flags(for_test + carry))[0]:
            return None

        def goes_on(arrays: list[Array]) -> Array:
            plain = self._replace(may_merge=False)
            return plain.call(test, for_test + _like(carry, arrays))[0].array

        def iterate(arrays: list[Array]) -> list[Array]:
            outputs = self.call(body, for_body[:first] + _like(carry, arrays))
            return _arrays(self.conform(outputs, _flags(carry)))

        return _like(carry, lax.while_loop(goes_on, iterate, _arrays(carry)))


def _read(atoms: Sequence[Any], known: dict[Any, Value]) -> list[Value]:
    return [
        known[atom]
        if isinstance(atom, core.Var)
        else Value(np.asarray(atom.val, atom.aval.dtype), False)
        for atom in atoms
    ]


def _reached(jaxpr: Any, flags: Sequence[bool]) -> list[bool]:
    """Which outputs depend on a flagged input."""
    reached = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def is_reached(atom: Any) -> bool:
        return isinstance(atom, core.Var) and atom in reached

    for eqn in jaxpr.eqns:
        if any(map(is_reached, eqn.invars)):
            reached.update(eqn.outvars)
    return [is_reached(atom) for atom in jaxpr.outvars]


def _arrays(values: list[Value]) -> list[Array]:
    return [value.array for value in values]


def _flags(values: list[Value]) -> list[bool]:
    return [value.has_lanes for value in values]


def _like(values: list[Value], arrays: Sequence[Array]) -> list[Value]:
    return [Value(a, v.has_lanes) for v, a in zip(values, arrays, strict=True)]
