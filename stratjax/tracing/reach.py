"""Which outputs of a traced program vary between chains, given which inputs do.

A loop or a branch must know this before it is rewritten. Looking inside the programs
that an equation holds keeps a shared counter shared, and its loop a plain loop.
"""

from collections.abc import Sequence

from stratjax.tracing.compat import Equation, Program, scan_counts
from stratjax.tracing.primitives import is_branch, is_understood, merely_called
from stratjax.tracing.walk import walk

Flags = list[bool]


def reached(program: Program, flags: Sequence[bool]) -> Flags:
    return walk(program, flags, lambda _: False, _through)


def of_branches(eqn: Equation, flags: Flags) -> Flags:
    """The outputs that vary in any branch of a `cond` whose index all chains share."""
    each = [reached(branch, flags[1:]) for branch in eqn.params["branches"]]
    return list(map(any, zip(*each, strict=True)))


def of_scan_carry(eqn: Equation, flags: Flags) -> Flags:
    first, count = scan_counts(eqn)
    return _fixed_point(eqn.params["jaxpr"], flags, first, first + count)


def of_while_carry(eqn: Equation, flags: Flags) -> Flags | None:
    """The loop variables that vary, or None if chains may stop at different iterations."""
    count, first = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    carry = _fixed_point(eqn.params["body_jaxpr"], flags[count:], first, len(flags) - count)
    return None if reached(eqn.params["cond_jaxpr"], flags[:count] + carry)[0] else carry


def _fixed_point(body: Program, flags: Flags, first: int, last: int) -> Flags:
    """The loop variables, `flags[first:last]`, that some iteration makes vary."""
    carry = flags[first:last]
    while not all(carry):
        outputs = reached(body, flags[:first] + carry + flags[last:])
        grown = [old or new for old, new in zip(carry, outputs, strict=False)]
        if grown == carry:
            break
        carry = grown
    return carry


def _through(eqn: Equation, flags: Flags) -> Flags:
    """Which outputs of `eqn` vary. As in lanes.py, all do if it is left to `jax.vmap`."""
    name, count = eqn.primitive.name, len(eqn.outvars)
    if not any(flags):
        return [False] * count
    found: Flags | None = None
    if (called := merely_called(eqn)) is not None:
        found = reached(called, flags)
    elif is_branch(eqn) and not flags[0]:
        found = of_branches(eqn, flags)
    elif name == "scan" and is_understood(eqn):
        found = of_scan_carry(eqn, flags)
    elif name == "while" and is_understood(eqn):
        found = of_while_carry(eqn, flags)
    return (found or []) + [True] * (count - len(found or []))
