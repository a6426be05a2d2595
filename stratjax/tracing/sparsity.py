"""Which variables each function can depend on, read from the traced program.

The pattern holds at every point: both branches of a `where` count, and an operation
with no rule, or whose rule fails, makes all of its outputs depend on all of its inputs.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from stratjax.tracing.compat import (
    Equation,
    Program,
    Tracer,
    aval,
    called_program,
    evaluate,
    scan_counts,
    shapes_of,
    touches_reference,
    trace,
)
from stratjax.tracing.folding import fold
from stratjax.tracing.primitives import is_understood, merely_called
from stratjax.tracing.slopes import is_real, trace_slopes
from stratjax.tracing.sparsity_rules import RULES, Constant, Links, entry_numbers
from stratjax.tracing.walk import Operand, all_equations, walk

# A loop that carries values is read pass by pass, at about a millisecond an equation.
_MOST_UNROLLED = 3000


class _Node(NamedTuple):
    uses: sparse.csr_array | None = None  # (entries, variables); None if it uses no variable
    constant: Constant = None  # evaluates it, where that is possible
    # Of the operations with no rule that led to it, the one that coupled the most variables:
    # their number, and its name.
    widest_unread: tuple[int, str] = (0, "")


def dependencies(function: Callable[[Array], Array], point: Array) -> sparse.csr_array:
    """Which variables of a flat `point` each function uses: booleans (functions, variables)."""
    return _read(function, point)[0]


def hidden_by(function: Callable[[Array], Array], point: Array) -> str | None:
    """The operation that widened the pattern for want of a rule, or None if none did."""
    pattern, (count, name) = _read(function, point)
    # An operation that coupled only a few variables does not explain the longest row.
    is_to_blame = count > 1 and 2 * count > pattern.sum(axis=1).max(initial=0)
    return name if is_to_blame else None


def _read(
    function: Callable[[Array], Array], point: Array
) -> tuple[sparse.csr_array, tuple[int, str]]:
    (traced, values), reader = trace(function, point), _Reader(point.size)
    identity = sparse.eye_array(point.size, dtype=bool, format="csr")
    count = jax.tree.leaves(values)[0].size
    try:
        (result,) = reader.call(traced, [_Node(identity)])
    except Exception:  # a later JAX may lay its programs out in another way
        everything = sparse.csr_array(np.ones((count, point.size), bool))
        return everything, (point.size, "a program that could not be read")
    pattern = reader.uses(result, count)
    pattern.sort_indices()
    return pattern, result.widest_unread


class _Reader(NamedTuple):
    width: int  # the number of variables
    is_in_derivative: bool = False

    def call(self, program: Program, inputs: Sequence[_Node]) -> list[_Node]:
        return walk(program, inputs, _known, self.apply)

    def uses(self, node: _Node, size: int) -> sparse.csr_array:
        return sparse.csr_array((size, self.width), dtype=bool) if node.uses is None else node.uses

    def apply(self, eqn: Equation, inputs: list[_Node]) -> list[_Node]:
        if touches_reference(eqn):
            # Anything may have been written there.
            return _couple(eqn, np.ones(self.width, bool), (self.width, "new_ref"))
        if (called := merely_called(eqn)) is not None:
            return self.call(called, inputs)
        if all(node.uses is None for node in inputs):
            return _constants(eqn, inputs)
        with contextlib.suppress(Exception):
            if (outputs := self.by_rule(eqn, inputs)) is not None:
                return outputs
        is_used = np.zeros(self.width, bool)
        for node in inputs:
            is_used[self.uses(node, 0).indices] = True
        own = (int(is_used.sum()), eqn.primitive.name)
        return _couple(eqn, is_used, max(_widest_unread(inputs), own, key=lambda pair: pair[0]))

    def by_rule(self, eqn: Equation, inputs: list[_Node]) -> list[_Node] | None:
        name = eqn.primitive.name
        if (called := called_program(eqn)) is not None:
            return self.custom_call(eqn, called, inputs)
        if not is_understood(eqn):
            return None
        if name == "cond":
            return self.cond(eqn, inputs)
        if name == "scan":
            return self.scan(eqn, inputs)
        if name not in RULES:
            return None
        numbers = entry_numbers(eqn)
        with jax.ensure_compile_time_eval():
            links = RULES[name](eqn, numbers, [node.constant for node in inputs])
        if links is None:
            return None
        stacked = self.stack(inputs, [each.size for each in numbers])
        return [
            stacked._replace(uses=_follow(each, aval(var).size, stacked.uses))
            for each, var in zip(links, eqn.outvars, strict=True)
        ]

    def stack(self, nodes: Sequence[_Node], sizes: Sequence[int]) -> _Node:
        parts = list(map(self.uses, nodes, sizes))
        uses = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
        return _Node(uses, None, _widest_unread(nodes))

    def unite(self, nodes: Sequence[_Node], size: int) -> _Node:
        uses = functools.reduce(lambda a, b: a + b, (self.uses(node, size) for node in nodes))
        return _Node(uses, None, _widest_unread(nodes))

    def custom_call(self, eqn: Equation, called: Program, inputs: list[_Node]) -> list[_Node]:
        """Read a call with a custom derivative, which may use variables that its value does not."""
        outputs = self.call(called, inputs)
        # The derivative of a linear function may call that function, without end.
        if self.is_in_derivative:
            return outputs
        pairs = zip(inputs, eqn.invars, strict=True)
        moves = [node.uses is not None and is_real(aval(atom)) for node, atom in pairs]
        held = [_Node(None, node.constant) for node in inputs]
        rates = list(itertools.compress(inputs, moves))
        slopes = iter(_Reader(self.width, True).call(trace_slopes(eqn, moves), held + rates))
        return [
            self.unite([node, next(slopes)], aval(var).size) if is_real(aval(var)) else node
            for node, var in zip(outputs, eqn.outvars, strict=True)
        ]

    def cond(self, eqn: Equation, inputs: list[_Node]) -> list[_Node]:
        branches = [self.call(branch, inputs[1:]) for branch in eqn.params["branches"]]
        outputs = []
        for var, *nodes in zip(eqn.outvars, *branches, strict=True):
            size = aval(var).size
            choice = inputs[0]._replace(uses=self.uses(inputs[0], 1)[np.zeros(size, int)])
            outputs.append(self.unite([choice, *nodes], size))
        return outputs

    def scan(self, eqn: Equation, inputs: list[_Node]) -> list[_Node] | None:
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        first, count = scan_counts(eqn)
        if count == 0:
            return self.call(_as_vmap(eqn), inputs)
        if not 0 < length * (1 + sum(1 for _ in all_equations(body))) <= _MOST_UNROLLED:
            return None
        fixed, carry, scanned = (
            inputs[:first],
            inputs[first : first + count],
            inputs[first + count :],
        )
        emitted: list[list[_Node]] = [[]] * length
        for index in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            outputs = self.call(body, fixed + carry + [_row(n, index, length) for n in scanned])
            carry, emitted[index] = outputs[:count], outputs[count:]
        sizes = [aval(atom).size for atom in body.outvars[count:]]
        columns = zip(sizes, *emitted, strict=True)
        return carry + [self.stack(nodes, [size] * length) for size, *nodes in columns]


def _as_vmap(eqn: Equation) -> Program:
    """A scan that carries nothing, as `lax.map` makes, with all its passes at once."""
    first, _ = scan_counts(eqn)
    axes = [None if index < first else 0 for index in range(len(eqn.invars))]

    def body(arrays: list[Array]) -> list[Array]:
        return evaluate(eqn.params["jaxpr"], *arrays)

    batched = jax.vmap(body, (axes,), axis_size=eqn.params["length"])
    return trace(batched, shapes_of(eqn.invars))[0]


def _row(node: _Node, index: int, length: int) -> _Node:
    if node.uses is not None:
        size = node.uses.shape[0] // length
        return node._replace(uses=node.uses[index * size : (index + 1) * size])
    whole = node.constant
    return _Node(None, None if whole is None else lambda: np.asarray(whole())[index])


def _known(value: Operand) -> _Node:
    return _Node(None, None if isinstance(value, Tracer) else lambda: value)


def _constants(eqn: Equation, inputs: list[_Node]) -> list[_Node]:
    """Outputs that use no variable. They are evaluated only if a rule needs them."""
    if not all(node.constant for node in inputs) or eqn.effects:
        return [_Node()] * len(eqn.outvars)

    @functools.cache
    def results() -> Sequence[Operand]:
        return fold(eqn, *(node.constant() for node in inputs if node.constant))

    def result(index: int) -> Operand:
        return results()[index]

    return [_Node(None, functools.partial(result, index)) for index in range(len(eqn.outvars))]


def _widest_unread(nodes: Sequence[_Node]) -> tuple[int, str]:
    return max(node.widest_unread for node in nodes)


def _couple(eqn: Equation, is_used: np.ndarray, widest_unread: tuple[int, str]) -> list[_Node]:
    row = sparse.csr_array(is_used[None])
    sizes = [getattr(var.aval, "size", 0) for var in eqn.outvars]
    return [_Node(row[np.zeros(size, int)], None, widest_unread) for size in sizes]


def _follow(links: Links, size: int, stacked: sparse.csr_array) -> sparse.csr_array:
    marks = np.ones(links.targets.size, bool)
    return sparse.csr_array((marks, tuple(links)), shape=(size, stacked.shape[0])) @ stacked
