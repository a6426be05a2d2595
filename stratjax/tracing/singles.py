"""The sparse form of a vector of functions, in which each can be evaluated by itself.

An expression such as `sum((x[first] - x[second]) ** 2, 1)` does the same to a few
variables for each of its entries. Read backwards from the result, the traced program gives
that scalar formula, and tables of the variables and constants that each function puts in.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from stratjax.tracing.compat import Atom, Equation, aval, bind, trace
from stratjax.tracing.folding import fold
from stratjax.tracing.primitives import ELEMENTWISE, at, is_understood, merely_called, take
from stratjax.tracing.sparsity_rules import MOVES, RULES, Constant, arrange, entry_numbers
from stratjax.tracing.walk import Operand, all_equations, walk

# Beyond these, a function's own formula saves nothing.
_MOST_VARIABLES, _MOST_STEPS = 12, 300
_SUMS = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max}
_SUMS |= {"reduce_min": lax.min, "dot_general": lax.add}

Entries = np.ndarray  # for each function, a flat index into some array; -1 if it needs none


class _UnreadError(Exception):
    pass


class _Step(NamedTuple):
    """One value for each function: a variable, a constant, or an operation on earlier steps."""

    variable: int | None = None
    constant: Operand | None = None  # one for all functions, or one for each
    operation: Callable[..., Array] | None = None
    operands: tuple[int, ...] = ()


# From the values of each function's own variables, (width, functions), to its value.
Formula = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Singles:
    """One scalar formula that gives every function, from its own few variables."""

    variables: np.ndarray  # (width, functions); where a function has fewer, the rest are 0
    is_used: np.ndarray  # shaped like `variables`; False where that is padding
    steps: tuple[_Step, ...]
    result: int

    def formula(self, chosen: Array | None = None) -> Formula:
        """The formula with the constants of the chosen functions, or of all."""
        constants = [
            take(step.constant, chosen)
            if chosen is not None and step.constant is not None and np.ndim(step.constant)
            else step.constant
            for step in self.steps
        ]

        def evaluate(own: Array) -> Array:
            found: list[Array] = []
            for step, constant in zip(self.steps, constants, strict=True):
                if step.operation is not None:
                    found.append(step.operation(*(found[each] for each in step.operands)))
                elif step.variable is not None:
                    found.append(at(own, step.variable))
                elif constant is not None:
                    found.append(
                        lax.broadcast_in_dim(constant, own.shape[1:], range(constant.ndim))
                    )
            return found[self.result]

        return evaluate

    def slopes(self, point: Array) -> Array:
        """The Jacobian's entry for each of `variables`."""
        return own_slopes(self.formula(), take(point, self.variables))

    def times(self, slopes: Array, vector: Array) -> Array:
        """The Jacobian times a vector."""
        return jnp.sum(slopes * take(vector, self.variables), axis=0)


def own_slopes(formula: Formula, own: Array) -> Array:
    """The slope of each function in each of its own variables, shaped like `own`.

    Forward mode keeps out the NaNs of another function's formula.
    """
    axes = lax.broadcast_in_dim(np.eye(len(own), dtype=own.dtype), (len(own), *own.shape), (0, 1))
    return jax.vmap(lambda axis: jax.jvp(formula, (own,), (axis,))[1])(axes)


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(lax.add, terms)


def comes_apart(
    function: Callable[..., Array], point: Array, wanted: Sequence[int], *parameters: PyTree
) -> bool:
    """Whether `take_apart` succeeds, for any values of the leading `parameters`."""

    def attempt(*parameters: PyTree) -> Array | None:
        singles = take_apart(functools.partial(function, *parameters), point, wanted)
        return None if singles is None else point

    return jax.eval_shape(attempt, *parameters) is not None


def take_apart(
    function: Callable[[Array], Array], point: Array, wanted: Sequence[int]
) -> Singles | None:
    """The sparse form of the `wanted` entries of `function`, or None if they have none."""
    (traced, _), reader = trace(function, point), _Reader()
    if any(eqn.effects for eqn in all_equations(traced)):
        return None
    try:
        (result,) = walk(traced, [_Node(reader.variable)], reader.given, reader.apply)
        last = result.step(np.array(wanted, int))
    except Exception:  # an operation with no rule, or a rule that a later JAX has broken
        return None
    variables = np.array(reader.columns, np.int32).reshape(len(reader.columns), len(wanted))
    in_order = np.sort(variables, axis=0)
    # A variable in two places would spoil the norm of its function's gradient.
    if not variables.size or ((in_order[1:] == in_order[:-1]) & (in_order[1:] >= 0)).any():
        return None
    return Singles(np.maximum(variables, 0), variables >= 0, tuple(reader.steps), last)


class _Node(NamedTuple):
    step: Callable[[Entries], int]  # adds the steps that give these entries
    # For an array that uses no variable: `value(True)` is its concrete value, `value(False)` its
    # traced one.
    value: Callable[[bool], Operand] | None = None


class _Reader:
    def __init__(self) -> None:
        self.steps: list[_Step] = []
        self.numbers: dict[Hashable, int] = {}
        self.columns: list[Entries] = []

    def add(self, step: _Step, name: Hashable = None) -> int:
        """The step's number. One with the name and operands of an earlier step reuses it."""
        key = (len(self.steps) if name is None else name, step.operands)
        if self.numbers.setdefault(key, len(self.steps)) < len(self.steps):
            return self.numbers[key]
        if len(self.steps) == _MOST_STEPS or len(self.columns) > _MOST_VARIABLES:
            raise _UnreadError
        self.steps.append(step)
        return len(self.steps) - 1

    def variable(self, entries: Entries) -> int:
        """Puts these variables in an existing column, where they agree with those it has."""
        fitting = [
            (-int(both.sum()), number)
            for number, column in enumerate(self.columns)
            if (column == entries)[both := (column >= 0) & (entries >= 0)].all()
        ]
        if not fitting:
            self.columns.append(entries)
        number = min(fitting)[1] if fitting else len(self.columns) - 1
        self.columns[number] = np.maximum(self.columns[number], entries)
        return self.add(_Step(variable=number), f"variable {number}")

    def given(self, array: Operand) -> _Node:
        return self.fixed(lambda _: array)

    def fixed(self, value: Callable[[bool], Operand]) -> _Node:
        def step(entries: Entries) -> int:
            needed = np.unique(entries[entries >= 0])
            places = needed[0] if len(needed) == 1 else np.maximum(entries, 0)
            return self.add(_Step(constant=value(False).reshape(-1)[places]))

        return _Node(_once(step), value)

    def apply(self, eqn: Equation, inputs: list[_Node]) -> list[_Node]:
        outputs, name = range(len(eqn.outvars)), eqn.primitive.name
        if (called := merely_called(eqn)) is not None:
            return walk(called, inputs, self.given, self.apply)
        if all(node.value for node in inputs):
            results = functools.cache(functools.partial(_evaluate, eqn, inputs))
            return [self.fixed(lambda now, k=k: results(now)[k]) for k in outputs]  # type: ignore[misc]
        rule = self.unread
        if is_understood(eqn):
            rule = self.moved if name in MOVES else self.summed if name in _SUMS else rule
            rule = self.elementwise if name in ELEMENTWISE else rule
        return [_Node(_once(functools.partial(rule, eqn, inputs, k))) for k in outputs]

    def unread(self, eqn: Equation, inputs: list[_Node], output: int, entries: Entries) -> int:
        raise _UnreadError

    def elementwise(self, eqn: Equation, inputs: list[_Node], output: int, entries: Entries) -> int:
        shape = aval(eqn.outvars[0]).shape
        operands = [
            node.step(_look_up(np.broadcast_to(_numbered(atom), shape), entries))
            for node, atom in zip(inputs, eqn.invars, strict=True)
        ]
        step = _Step(operation=lambda *arrays: bind(eqn, *arrays)[0], operands=tuple(operands))
        return self.add(step, f"{eqn.primitive} {eqn.params}")

    def summed(self, eqn: Equation, inputs: list[_Node], output: int, entries: Entries) -> int:
        tables = [_numbered(atom) for atom in eqn.invars]
        if eqn.primitive.name == "dot_general":
            tables = _factors(eqn, tables)
        else:
            axes = eqn.params["axes"]
            tables = [np.moveaxis(tables[0], axes, range(-len(axes), 0))]
        size, terms = aval(eqn.outvars[0]).size, []
        for columns in zip(*(table.reshape(size, -1).T for table in tables), strict=True):
            pairs = zip(inputs, columns, strict=True)
            factors = [node.step(_look_up(column, entries)) for node, column in pairs]
            terms.append(functools.reduce(functools.partial(self.combine, lax.mul), factors))
        return functools.reduce(functools.partial(self.combine, _SUMS[eqn.primitive.name]), terms)

    def moved(self, eqn: Equation, inputs: list[_Node], output: int, entries: Entries) -> int:
        numbers, constants = entry_numbers(eqn), [_known_now(node) for node in inputs]
        with jax.ensure_compile_time_eval():
            links = RULES[eqn.primitive.name](eqn, numbers, constants)
        if links is None:
            raise _UnreadError
        table = np.full(aval(eqn.outvars[output]).size, -1)
        table[links[output].targets] = links[output].sources
        sources, result = _look_up(table, entries), None
        if ((sources < 0) & (entries >= 0)).any():
            raise _UnreadError
        for node, own in zip(inputs, numbers, strict=True):
            first = own.flat[0] if own.size else 0
            is_its = (sources >= first) & (sources < first + own.size)
            if is_its.any():
                its = node.step(np.where(is_its, sources - first, -1))
                if result is not None:
                    its = self.combine(lax.select, self.add(_Step(constant=is_its)), its, result)
                result = its
        assert result is not None
        return result

    def combine(self, operation: Callable[..., Array], *operands: int) -> int:
        return self.add(_Step(operation=operation, operands=operands), operation)


def _once(step: Callable[[Entries], int]) -> Callable[[Entries], int]:
    by_bytes = functools.cache(lambda key: step(np.frombuffer(key, int)))
    return lambda entries: by_bytes(entries.astype(int).tobytes())


def _evaluate(eqn: Equation, inputs: list[_Node], now: bool) -> Sequence[Operand]:
    return (fold if now else bind)(eqn, *(node.value(now) for node in inputs if node.value))


def _known_now(node: _Node) -> Constant:
    """A getter for a constant node's value. It raises if that value is traced."""
    value = node.value
    return None if value is None else lambda: np.asarray(value(True))


def _numbered(atom: Atom) -> np.ndarray:
    return np.arange(aval(atom).size).reshape(aval(atom).shape)


def _look_up(table: np.ndarray, entries: Entries) -> Entries:
    return np.where(entries >= 0, np.ravel(table)[entries], -1)


def _factors(eqn: Equation, tables: list[np.ndarray]) -> list[np.ndarray]:
    """Both factors of a product, with the axes (batch, left free, right free, contracted)."""
    if len({aval(atom).dtype for atom in (*eqn.invars, *eqn.outvars)}) > 1:
        raise _UnreadError
    return list(np.broadcast_arrays(*(arrange(eqn, tables[side], side) for side in (0, 1))))
