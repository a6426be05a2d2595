"""The one walker over traced programs.

A reader chooses what stands for an array: its lanes, the variables that it uses, or the
corners behind it. It says what stands for a constant, and what an equation makes of
what stands for its inputs. The walker does the bookkeeping.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend import core

T = TypeVar("T")
Equation = core.JaxprEqn
Program = core.ClosedJaxpr | core.Jaxpr
Apply = Callable[[Equation, list[T]], Sequence[T]]


def walk(
    program: Program, inputs: Sequence[T], constant: Callable[[Any], T], apply: Apply[T]
) -> list[T]:
    """What stands for each output of `program`."""
    known = enter(program, inputs, constant)
    evaluate(opened(program).eqns, known, constant, apply)
    return read(opened(program).outvars, known, constant)


def enter(program: Program, inputs: Sequence[T], constant: Callable[[Any], T]) -> dict[core.Var, T]:
    """What is known before the first equation."""
    jaxpr, captured = opened(program), getattr(program, "consts", ())
    variables = [*jaxpr.constvars, *jaxpr.invars]
    return dict(zip(variables, [*map(constant, captured), *inputs], strict=True))


def evaluate(
    eqns: Sequence[Equation],
    known: dict[core.Var, T],
    constant: Callable[[Any], T],
    apply: Apply[T],
) -> None:
    for eqn in eqns:
        outputs = apply(eqn, read(eqn.invars, known, constant))
        known.update(zip(eqn.outvars, outputs, strict=True))


def read(
    atoms: Sequence[core.Var | core.Literal], known: dict[core.Var, T], constant: Callable[[Any], T]
) -> list[T]:
    return [
        constant(np.asarray(atom.val, aval(atom).dtype))
        if isinstance(atom, core.Literal)
        else known[atom]
        for atom in atoms
    ]


def without_repeats(
    eqns: Sequence[Equation], results: Sequence[Any]
) -> tuple[list[Equation], list[Any]]:
    """Less the equations that repeat an earlier one, and the results in terms of those left."""
    first_seen: dict[Hashable, Equation] = {}
    renamed: dict[core.Var, core.Var] = {}

    def rename(atoms: Sequence[Any]) -> list[Any]:
        return [a if isinstance(a, core.Literal) else renamed.get(a, a) for a in atoms]

    def name(atom: Any) -> Hashable:
        is_literal = isinstance(atom, core.Literal)
        return (atom.aval, np.asarray(atom.val).tobytes()) if is_literal else atom

    for number, eqn in enumerate(eqns):
        eqn = eqn.replace(invars=rename(eqn.invars))
        is_unique = eqn.effects or any(isinstance(var, core.DropVar) for var in eqn.outvars)
        key = (eqn.primitive, *map(name, eqn.invars), *eqn.params.items())
        try:
            earlier = first_seen.setdefault(number if is_unique else key, eqn)
        except TypeError:  # a custom derivative's parameters hold lists
            earlier = first_seen[number] = eqn
        renamed.update(zip(eqn.outvars, earlier.outvars, strict=True))
    return list(first_seen.values()), rename(results)


def needed(jaxpr: core.Jaxpr) -> list[Equation]:
    """The equations that lead to an output or have an effect."""
    used, kept = {atom for atom in jaxpr.outvars if isinstance(atom, core.Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not used.isdisjoint(eqn.outvars):
            kept.append(eqn)
            used.update(atom for atom in eqn.invars if isinstance(atom, core.Var))
    return kept[::-1]


def opened(program: Program) -> core.Jaxpr:
    """`program` without the constants that it captured."""
    return getattr(program, "jaxpr", program)  # type: ignore[arg-type]


def aval(atom: core.Var | core.Literal) -> Any:
    """Its shape and dtype, which JAX's annotation does not promise."""
    return atom.aval


def inner_equations(eqn: Equation) -> list[Equation]:
    """Those of the programs that `eqn` holds: its body, its branches or its test."""
    return [each for jaxpr in core.jaxprs_in_params(eqn.params) for each in jaxpr.eqns]


def all_equations(program: Program) -> Iterator[Equation]:
    """Those at every depth, in no order."""
    pending = list(opened(program).eqns)
    while pending:
        eqn = pending.pop()
        pending.extend(inner_equations(eqn))
        yield eqn
