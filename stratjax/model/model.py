"""The target: a density on a stratification."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stratjax.model.arguments import check_count, trace_user_function
from stratjax.model.strata import Rules, Strata, Table


class Model(eqx.Module):
    """A probability distribution on a stratification.

    The array leaves of `constraints` and `log_density` are the model's parameters.

    Args:
        constraints: `x -> values`, one for each function, or None for no function.
        log_density: `(x, labels) -> log f`, which may be `-inf`. The default is 0.
        strata: `Rules` or a `Table`. By default every function is one-sided.
        measure: `"surface"` for the Hausdorff measure of each stratum, or `"delta"`
            for the product of δ(q) over its equalities.
        names: A name for each function, for summaries and errors.
        recentre: `x -> x`, a symmetry of the model that is applied after each move
            to keep coordinates small, such as `Translations()`.
        max_equalities: The most equalities that hold at once, if that is far below
            the number of variables. Moves beyond it are rejected and reported.
    """

    constraints: Callable[[Array], Any] | None
    log_density: Callable[[Array, Array], Any] | None
    recentre: Callable[[Array], Array] | None
    strata: Strata
    measure: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    max_equalities: int | None = eqx.field(static=True)
    _digest: str = eqx.field(static=True, repr=False)  # see `parameters.prepare`

    def __init__(
        self,
        constraints: Callable[[Array], Any] | None,
        log_density: Callable[[Array, Array], Any] | None = None,
        *,
        strata: Strata | None = None,
        measure: str = "surface",
        names: Iterable[str] | None = None,
        recentre: Callable[[Array], Array] | None = None,
        max_equalities: int | None = None,
    ):
        functions = {
            "constraints": constraints,
            "log_density": log_density,
            "recentre": recentre,
        }
        for role, function in functions.items():
            if function is not None and not callable(function):
                raise ValueError(f"{role} is {function!r}. Pass one function, or None.")
        if strata is not None and not isinstance(strata, Rules | Table):
            raise ValueError(f"strata is {strata!r}. Pass Rules(kinds) or Table(rows).")
        if measure not in ("surface", "delta"):
            raise ValueError(f"measure is {measure!r}. Pass 'surface' or 'delta'.")
        if max_equalities is not None:
            check_count("max_equalities", max_equalities)
        self.constraints = constraints
        self.log_density = log_density
        self.recentre = recentre
        self.strata = Rules() if strata is None else strata
        self.measure = measure
        self.names = None if names is None else tuple(map(str, names))
        self.max_equalities = max_equalities
        self._digest = ""


def values(model: Model, position: Array) -> Array:
    """Every function's value, as one vector of the position's dtype."""
    # A GPU's default, TF32, has three digits: too few for a projection to converge.
    with jax.default_matmul_precision("highest"):
        result = None if model.constraints is None else model.constraints(position)
    parts = [jnp.ravel(jnp.asarray(p, position.dtype)) for p in jax.tree.leaves(result)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, position.dtype)


def index_arrays(model: Model) -> list[Any]:
    """The parameters of the constraints that are arrays of integers."""
    return list(filter(_is_index, jax.tree.leaves(model.constraints)))


def with_indices(model: Model, entries: Iterable[Iterable[int]]) -> Model:
    """With constants in the place of its `index_arrays`, which `jit` cannot hide."""
    supply = iter(entries)

    def fill(leaf: Any) -> Any:
        if not _is_index(leaf):
            return leaf
        with jax.ensure_compile_time_eval():
            return jnp.asarray(np.array(next(supply), leaf.dtype).reshape(leaf.shape))

    return Model(jax.tree.map(fill, model.constraints))


def _is_index(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)


def log_weight(model: Model, position: Array, labels: Array) -> Array:
    """log f, as a scalar of the position's dtype."""
    if model.log_density is None:
        return jnp.zeros((), position.dtype)
    with jax.default_matmul_precision("highest"):
        result = model.log_density(position, labels)
    return jnp.asarray(result, position.dtype).reshape(())


def function_name(model: Model, index: int) -> str:
    return f"function {index}" if model.names is None else model.names[index]


def count_functions(model: Model, position: Array) -> int:
    """The number of functions, once the model is known to fit such a position."""
    count = 0
    if model.constraints is not None:
        result = trace_user_function("constraints", model.constraints, position)
        leaves = jax.tree.leaves(result)
        if result is None or any(leaf.dtype == bool for leaf in leaves):
            raise ValueError(
                f"constraints returns {'None' if result is None else 'booleans'}. "
                "Return each function's value q(x); an inequality means q > 0."
            )
        count = sum(leaf.size for leaf in leaves)
    declared = {
        "strata": model.strata.num_functions,
        "names": None if model.names is None else len(model.names),
    }
    for role, length in declared.items():
        if length not in (None, count):
            raise ValueError(
                f"constraints returns {count} values but {role} describes {length} "
                "functions. Give one entry for each value."
            )
    if model.log_density is not None:
        labels = jax.ShapeDtypeStruct((count,), jnp.int32)
        result = trace_user_function("log_density", model.log_density, position, labels)
        if getattr(result, "size", None) != 1:
            raise ValueError(
                f"log_density returns {result}. Return one number: sum over its terms."
            )
    if model.recentre is not None:
        result = trace_user_function("recentre", model.recentre, position)
        if getattr(result, "shape", None) != position.shape:
            raise ValueError(
                f"recentre returns {result}. Return an array of shape {position.shape}."
            )
    return count
