"""Finds operations at which a traced function or its slope can jump."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

ROUNDINGS = frozenset(["floor", "ceil", "round", "rem"])
CORNERS = frozenset(["abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"])
_STEPS = ROUNDINGS | {"sign", "atan2"}
# These differ from a constant only on a set of measure zero.
_HARMLESS = frozenset(["eq", "ne", "is_finite"])

Sources = frozenset[int]


def find_jumps(function: Callable[..., Any], *args: Any) -> list[tuple[str, Sources]]:
    """Each such operation, with the numbers of the arguments that its input depends on."""
    sources = [frozenset([n]) for n, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
    found: list[tuple[str, Sources]] = []
    _walk(jax.make_jaxpr(function)(*args).jaxpr, sources, found)
    return found


def _walk(jaxpr: Any, inputs: Sequence[Sources], found: list[tuple[str, Sources]]) -> list[Sources]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Sources:
        return known.get(atom, frozenset()) if isinstance(atom, core.Var) else frozenset()

    for eqn in jaxpr.eqns:
        name, given = eqn.primitive.name, [read(atom) for atom in eqn.invars]
        union = frozenset().union(*given)
        outputs = [union] * len(eqn.outvars)
        if name == "jit":
            outputs = _walk(eqn.params["jaxpr"].jaxpr, given, found)
        # A function with its own derivative, like softplus, vouches for itself.
        elif not name.startswith("custom"):
            for inner in core.jaxprs_in_params(eqn.params):
                _walk(inner, [union] * len(inner.invars), found)
        if _jumps(eqn):
            found.append(("argsort" if name == "sort" and len(outputs) > 1 else name, union))
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _jumps(eqn: Any) -> bool:
    """A step, a corner, or anything else that turns reals into integers or flags."""
    name = eqn.primitive.name
    if name in _HARMLESS or any(core.jaxprs_in_params(eqn.params)):
        return False
    has_reals = any(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in eqn.invars)
    is_smooth = all(jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in eqn.outvars)
    return has_reals and (name in _STEPS | CORNERS or not is_smooth)
