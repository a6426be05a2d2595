"""The target: a density on a stratification."""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree

from stratjax.model.arguments import check_count, is_traced, replaced, trace_user_function
from stratjax.model.coordinates import Coordinates, Packing, pack
from stratjax.model.label_lists import call_on, is_listed
from stratjax.model.names import Names
from stratjax.model.strata import Rules, Strata, Table
from stratjax.model.structure import Structure

Labels = Int[Array, " functions"]
# A function of a position and its labels: a density, an observable, or a quantity to estimate.
Quantity = Callable[[PyTree, Labels], PyTree]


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

    Example:
        `sj.Model(lambda x: x @ x - 1, strata=sj.Rules("equality"))` is uniform on a sphere.
    """

    constraints: Callable[[PyTree], PyTree] | None
    log_density: Quantity | None
    recentre: Callable[[PyTree], PyTree] | None
    strata: Strata
    measure: str = eqx.field(static=True)
    names: Sequence[str] | None = eqx.field(static=True)
    max_equalities: int | None = eqx.field(static=True)
    structure: Structure = eqx.field(repr=False)  # what a built system knows
    coordinates: Coordinates = eqx.field(repr=False)  # set by `in_coordinates`
    _digest: str = eqx.field(static=True, repr=False)  # see `parameters.prepare`

    def __init__(
        self,
        constraints: Callable[[PyTree], PyTree] | None,
        log_density: Quantity | None = None,
        *,
        strata: Strata | None = None,
        measure: str = "surface",
        names: Iterable[str] | None = None,
        recentre: Callable[[PyTree], PyTree] | None = None,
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
        self.names = names if names is None or isinstance(names, Names) else tuple(map(str, names))
        self.max_equalities = max_equalities
        # A model that a user rebuilds from a system's constraints keeps that system's structure.
        known = getattr(constraints, "structure", None)
        self.structure = known if isinstance(known, Structure) else Structure()
        self.coordinates, self._digest = Packing(), ""

    def replace(self, **fields: object) -> Self:
        """A copy with other values in some fields, which are not checked."""
        return replaced(self, **fields, _digest="")


def in_coordinates(model: Model, position: PyTree, *, batched: bool = False) -> tuple[Model, Array]:
    """The model as kernels see it, and the point that stands for a user's position."""
    entries, packing = pack(position, batched=batched)
    own = model.structure.coordinates(model)
    if own is None:
        return model.replace(coordinates=packing), entries
    given = packing.to_user(entries if is_traced(entries) else np.asarray(entries))
    return model.replace(coordinates=own), jax.device_put(own.each_from_user(given, int(batched)))


class _OfPoints(eqx.Module):
    function: Quantity
    coordinates: Coordinates
    strata: Strata

    def __call__(self, point: Array, labels: Labels) -> PyTree:
        with jax.default_matmul_precision("highest"):
            return call_on(self.function, self.strata, self.coordinates.to_user(point), labels)


def of_points(model: Model, role: str, function: Quantity, point: Array) -> Quantity:
    """Check a user's function of (x, labels), and wrap it to take the sampler's coordinates."""
    result_shape(model, role, function, point)
    return _OfPoints(function, model.coordinates, model.strata)


def result_shape(model: Model, role: str, function: Quantity, point: Array) -> PyTree:
    """The shapes that a user's function of (x, labels) returns. Raises if it cannot be traced."""
    if not callable(function):
        raise ValueError(f"{role} is {function!r}. Pass a function of (x, labels).")
    labels = labels_shape(model, point)
    return trace_user_function(role, function, position_shape(model, point), labels)


def labels_shape(model: Model, point: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count_functions(model, point),), jnp.int32)


def position_shape(model: Model, point: Array) -> PyTree:
    return jax.eval_shape(lambda point: model.coordinates.to_user(point), point)


def values(model: Model, point: Array) -> Float[Array, " functions"]:
    """Every function's value, as one vector of the point's dtype."""
    # A GPU's default, TF32, has three digits: too few for a projection to converge.
    with jax.default_matmul_precision("highest"):
        position = model.coordinates.to_user(point)
        result = None if model.constraints is None else model.constraints(position)
    parts = [jnp.ravel(jnp.asarray(p, point.dtype)) for p in jax.tree.leaves(result)]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, point.dtype)


def recentred(model: Model, point: Array) -> Array:
    if model.recentre is None:
        return model.coordinates.wrapped(point)
    with jax.default_matmul_precision("highest"):
        moved = model.recentre(model.coordinates.to_user(point))
        return model.coordinates.from_user(moved).astype(point.dtype)


def index_arrays(model: Model) -> list[Array]:
    """The parameters of the constraints that are arrays of integers."""
    return list(filter(_is_index, jax.tree.leaves(model.constraints)))


def with_indices(model: Model, entries: Iterable[Iterable[int]]) -> Model:
    """The model with `entries` as its `index_arrays`, as constants that stay concrete in `jit`."""
    supply = iter(entries)

    def fill(leaf: PyTree) -> PyTree:
        if not _is_index(leaf):
            return leaf
        with jax.ensure_compile_time_eval():
            return jnp.asarray(np.array(next(supply), leaf.dtype).reshape(leaf.shape))

    return model.replace(constraints=jax.tree.map(fill, model.constraints))


def _is_index(leaf: PyTree) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)


def log_weight(model: Model, point: Array, labels: Labels) -> Float[Array, ""]:
    """log f, in the sampler's coordinates and of the point's dtype."""
    with jax.default_matmul_precision("highest"):
        position, stretch = model.coordinates.to_user(point), model.coordinates.log_jacobian(point)
        if is_listed(model.strata, labels):
            result: ArrayLike = model.structure.log_density_of_list(model, position, labels)
        else:
            result = 0.0 if model.log_density is None else model.log_density(position, labels)
    log_f = jnp.asarray(result, point.dtype).reshape(())
    return log_f if stretch is None else log_f + stretch.astype(point.dtype)


def function_name(model: Model, index: int) -> str:
    return f"function {index}" if model.names is None else model.names[index]


def count_functions(model: Model, point: Array) -> int:
    """The number of functions. Raises if any part of the model does not fit such a point."""
    count, position = 0, position_shape(model, point)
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
        shapes = [[leaf.shape for leaf in jax.tree.leaves(each)] for each in (result, position)]
        if shapes[0] != shapes[1]:
            wanted = jax.tree.map(jnp.shape, position)
            raise ValueError(f"recentre returns {result}. Return a position of shape {wanted}.")
    return count


def has_gradient(model: Model, point: Array) -> bool:
    """Whether JAX can differentiate the density."""
    labels = labels_shape(model, point)
    try:
        jax.eval_shape(jax.grad(lambda x, labels: log_weight(model, x, labels)), point, labels)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True
