"""Finds operations at which a traced function can jump, such as comparisons."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

_JUMPING = frozenset(
    ["lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"]
)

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
            found.append((name, union))
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _jumps(eqn: Any) -> bool:
    if not eqn.invars or eqn.invars[0].aval.dtype.kind != "f":
        return False
    truncates = (
        eqn.primitive.name == "convert_element_type" and eqn.outvars[0].aval.dtype.kind in "iu"
    )
    return truncates or eqn.primitive.name in _JUMPING
