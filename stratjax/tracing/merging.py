"""Has XLA compile a stretch of a program into one CPU function.

Left alone, XLA runs each small operation as a task of its own, and in a step's short
loops the scheduling costs more than the arithmetic. Two attributes on a call make it
one function instead. They change no result and need no global flag, so they also work
under a user's `jit`.
"""

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stratjax.tracing.compat import (
    MERGE_ATTRIBUTE,
    Atom,
    Equation,
    Tracer,
    Var,
    called_program,
    mark_call,
    name_of,
)
from stratjax.tracing.primitives import ELEMENTWISE, REDUCTIONS, SEARCHES
from stratjax.tracing.walk import inner_equations

# LLVM's time grows faster than a function's length, so pieces hold about this many
# operations. A loop costs as much as `_LOOP_SIZE` of them.
_PIECE_SIZE = 200
_LOOP_SIZE = 10
# For one chain, operations are so short that calls dominate, so a whole step is one piece.
_PIECE_SIZE_ALONE = 5000
_LOOPS = REDUCTIONS | SEARCHES | {"scan", "while", "dot_general", "cumsum"}

# What XLA can merge. It cannot merge a scatter, a sort, a matrix product or a native sum.
_MERGEABLE = ELEMENTWISE | frozenset(
    """bitcast_convert_type broadcast_in_dim concatenate dynamic_slice
    dynamic_update_slice gather iota pad random_bits random_fold_in random_split
    random_unwrap random_wrap reduce_and reduce_or reshape rev scan slice split squeeze
    stack transpose unstack while
    """.split()  # noqa: SIM905
)


class Piece(NamedTuple):
    """Consecutive equations, with what they read and what later ones need of them."""

    eqns: Sequence[Equation]
    invars: list[Var]
    outvars: list[Var]

    def may_merge(self, *, is_alone: bool) -> bool:
        """Whether merging can succeed. A no saves tracing the piece to find out."""
        if any(eqn.effects or (is_alone and not _can_merge(eqn, _LOOPS)) for eqn in self.eqns):
            return False
        return sum(map(_size, self.eqns)) <= 2 * _piece_size(is_alone)

    def halves(self) -> list["Piece"]:
        middle = len(self.eqns) // 2
        return _pieces([self.eqns[:middle], self.eqns[middle:]], self.outvars)


def _piece_size(is_alone: bool) -> int:
    return _PIECE_SIZE_ALONE if is_alone else _PIECE_SIZE


def split(eqns: Sequence[Equation], results: Sequence[Atom], *, is_alone: bool) -> list[Piece]:
    groups: list[list[Equation]] = [[]]
    filled = 0
    for eqn in eqns:
        filled += _size(eqn)
        if filled > _piece_size(is_alone):
            groups.append([])
            filled = _size(eqn)
        groups[-1].append(eqn)
    return _pieces(groups, results)


def _pieces(groups: Sequence[Sequence[Equation]], results: Sequence[Atom]) -> list[Piece]:
    needed = {atom for atom in results if isinstance(atom, Var)}
    pieces = []
    for eqns in reversed(groups):
        made = {var: None for eqn in eqns for var in eqn.outvars}
        read = {a: None for eqn in eqns for a in eqn.invars if isinstance(a, Var)}
        outvars = [var for var in made if var in needed]
        if outvars or any(eqn.effects for eqn in eqns):
            needed.update(read)
            pieces.append(Piece(eqns, [var for var in read if var not in made], outvars))
    return pieces[::-1]


def _size(eqn: Equation) -> int:
    own = _LOOP_SIZE if eqn.primitive.name in _LOOPS else 1
    return own + sum(map(_size, inner_equations(eqn)))


def _can_merge(eqn: Equation, rewritten: frozenset[str] = frozenset()) -> bool:
    is_call = called_program(eqn) is not None and name_of(eqn) != "checkpoint"
    is_known = eqn.primitive.name in _MERGEABLE | rewritten or is_call
    return is_known and all(_can_merge(inner, rewritten) for inner in inner_equations(eqn))


def try_call(body: Callable[..., list[Array]], arrays: Sequence[Array]) -> list[Array] | None:
    """`body(*arrays)` as one function, or None if XLA could not merge it."""
    return _guarded_call(body, arrays, merge=True)


def _guarded_call(
    body: Callable[..., list[Array]], arrays: Sequence[Array], merge: bool = False
) -> list[Array] | None:
    """A call that XLA keeps, and that uses every one of its arguments.

    XLA aborts the process on a merged call that ignores an argument. So one entry of
    each is returned, and barriers hide which are constant and which results are unused.
    """
    operands = [np.zeros(a.shape, a.dtype) if a.size == 0 else a for a in arrays]
    is_passed = [isinstance(operand, Tracer) for operand in operands]

    @jax.jit
    def guarded(*passed: Array) -> tuple[list[Array], list[Array]]:
        supply = iter(passed)
        whole = [next(supply) if flag else a for a, flag in zip(operands, is_passed, strict=True)]
        return body(*whole), [lax.slice(a, [0] * a.ndim, [1] * a.ndim) for a in passed]

    passed = lax.optimization_barrier(list(itertools.compress(operands, is_passed)))
    if not all(map(_can_merge, guarded.trace(*passed).jaxpr.eqns)):
        return None
    return lax.optimization_barrier(mark_call(guarded(*passed), merge=merge))[0]


@functools.cache
def is_available() -> bool:
    """Whether this release of XLA merges calls. If it does not, a step is slower."""

    def loop(x: Array, *unused: Array) -> list[Array]:
        return [lax.fori_loop(0, 3, lambda _, y: jnp.where((y > 0).any(0), y, 1), x)]

    def compile_with(call: Callable[..., list[Array] | None]) -> str:
        probe = jax.jit(lambda x: call(loop, [x, x + 1, jnp.array([1.0, 2.0]) * 2]))
        return probe.lower(jax.ShapeDtypeStruct((2, 8), jnp.float32)).compile().as_text() or ""

    try:
        # Test `_guarded_call` without merging first: then a failure cannot abort the process.
        text = compile_with(_guarded_call)
        names = re.findall(r"(%\S+) = \S+ parameter\(", text)
        is_guarded = all(len(re.findall(rf"{re.escape(n)}[\s,)]", text)) > 1 for n in names)
        return is_guarded and MERGE_ATTRIBUTE in compile_with(try_call)
    except Exception:
        return False
