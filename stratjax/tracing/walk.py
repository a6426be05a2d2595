"""The one walker over traced programs.

An analysis is an abstract interpretation. It chooses what represents an array: its values in all
chains, the variables that it depends on, or the discontinuities on the way to it. It supplies
`constant`, which represents a constant, and `apply`, which maps the inputs of one equation to its
outputs.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from jax import Array

from stratjax.tracing.compat import (
    Atom,
    DropVar,
    Equation,
    Literal,
    Program,
    Var,
    aval,
    constants,
    inner_programs,
)

T = TypeVar("T")
Operand = Array | np.ndarray  # NumPy's if it is a constant
Apply = Callable[[Equation, list[T]], Sequence[T]]


def walk(
    program: Program, inputs: Sequence[T], constant: Callable[[Operand], T], apply: Apply[T]
) -> list[T]:
    """What represents each output of `program`."""
    known = enter(program, inputs, constant)
    evaluate(program.eqns, known, constant, apply)
    return read(program.outvars, known, constant)


def enter(program: Program, inputs: Sequence[T], constant: Callable[[Operand], T]) -> dict[Var, T]:
    """What is known before the first equation."""
    variables = [*program.constvars, *program.invars]
    return dict(zip(variables, [*map(constant, constants(program)), *inputs], strict=True))


def evaluate(
    eqns: Sequence[Equation],
    known: dict[Var, T],
    constant: Callable[[Operand], T],
    apply: Apply[T],
) -> None:
    for eqn in eqns:
        outputs = apply(eqn, read(eqn.invars, known, constant))
        known.update(zip(eqn.outvars, outputs, strict=True))


def read(atoms: Sequence[Atom], known: dict[Var, T], constant: Callable[[Operand], T]) -> list[T]:
    return [
        constant(np.asarray(atom.val, aval(atom).dtype))
        if isinstance(atom, Literal)
        else known[atom]
        for atom in atoms
    ]


def without_repeats(
    eqns: Sequence[Equation], results: Sequence[Atom]
) -> tuple[list[Equation], list[Atom]]:
    """Common subexpression elimination: the equations that remain, and the renamed results."""
    first_seen: dict[Hashable, Equation] = {}
    renamed: dict[Var, Var] = {}

    def rename(atoms: Sequence[Atom]) -> list[Atom]:
        return [a if isinstance(a, Literal) else renamed.get(a, a) for a in atoms]

    def name(atom: Atom) -> Hashable:
        return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom

    for number, eqn in enumerate(eqns):
        eqn = eqn.replace(invars=rename(eqn.invars))
        is_unique = eqn.effects or any(isinstance(var, DropVar) for var in eqn.outvars)
        key = (eqn.primitive, *map(name, eqn.invars), *eqn.params.items())
        try:
            earlier = first_seen.setdefault(number if is_unique else key, eqn)
        except TypeError:  # a custom derivative's parameters hold lists
            earlier = first_seen[number] = eqn
        renamed.update(zip(eqn.outvars, earlier.outvars, strict=True))
    return list(first_seen.values()), rename(results)


def needed(program: Program) -> list[Equation]:
    """The equations that lead to an output or have an effect."""
    used, kept = {atom for atom in program.outvars if isinstance(atom, Var)}, []
    for eqn in reversed(program.eqns):
        if eqn.effects or not used.isdisjoint(eqn.outvars):
            kept.append(eqn)
            used.update(atom for atom in eqn.invars if isinstance(atom, Var))
    return kept[::-1]


def inner_equations(eqn: Equation) -> list[Equation]:
    """The equations of the programs that `eqn` holds: its body, its branches or its test."""
    return [each for program in inner_programs(eqn) for each in program.eqns]


def all_equations(program: Program) -> Iterator[Equation]:
    """The equations at every depth, in no order."""
    pending = list(program.eqns)
    while pending:
        eqn = pending.pop()
        pending.extend(inner_equations(eqn))
        yield eqn
