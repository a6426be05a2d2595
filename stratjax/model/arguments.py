"""Checks of arguments, whose errors name the cause and the cure."""

import numbers
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from stratjax.tracing.compat import Tracer, is_tracing

Json = Any  # what the `json` module writes and reads
EitherArray = Any  # of NumPy or of JAX, for code that serves the host and traced programs alike
Scalar = Array | float  # one number, which may be traced
T = TypeVar("T")

_RESTORE = (
    " A position from `load` holds only lists and dicts with text keys, so put your own "
    "structure back, as in State(Yours(**state.position), state.labels)."
)

# This many calls of a compiled function take about as long as compiling one small program.
_MOST_ONE_BY_ONE = 2048


class UnknownOption(TypeError, ValueError):
    """An unknown keyword: a `TypeError` as in Python, and a `ValueError` for older callers."""


def replaced(module: T, **fields: object) -> T:
    """A copy of an `eqx.Module` with other values in some fields, which are not checked."""
    # Not `copy.copy`, since Equinox keeps every module that it makes alive.
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def array_module(*arrays: EitherArray) -> ModuleType:
    """`jax.numpy` if any of the arrays is a JAX array, and `numpy` otherwise."""
    # Not `__array_namespace__`, which the scalars of NumPy 2.0 lack.
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def is_traced(tree: PyTree) -> bool:
    """Whether a JAX transformation hides some value in `tree` from Python."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_few_on_host(batch: PyTree) -> bool:
    """Whether `one_by_one` can serve, and would take less time than compiling for the batch."""
    return not is_tracing() and 0 < len(jax.tree.leaves(batch)[0]) <= _MOST_ONE_BY_ONE


def one_by_one(function: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    """`vmap(function)(batch)` as NumPy arrays, by the programs that one entry has compiled."""
    leaves, structure = jax.tree.flatten(jax.device_get(batch))
    found = [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *rows: np.stack(rows), *found)


def check_count(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Pass an integer of at least {least}.")
    return int(value)


def check_number(name: str, value: object, is_valid: Callable[[float], bool], wanted: str) -> None:
    """Raise unless `value` is one valid number. A traced value cannot be read, and passes."""
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not is_valid(float(array)):
        raise ValueError(f"{name} is {value!r}. Pass {wanted}.")


def check_positive(**values: object) -> None:
    for name, value in values.items():
        check_number(name, value, lambda v: 0 < v < np.inf, "a finite number above 0")


def check_rates(name: str, value: ArrayLike) -> Array:
    """`value` as an array, after checking that it is a positive number or a vector of them."""
    if not is_traced(value):
        array = np.asarray(value)
        is_numeric = array.ndim <= 1 and array.dtype.kind in "iuf"
        if not is_numeric or not np.all((array > 0) & (array < np.inf)):
            raise ValueError(f"{name} is {value!r}. Pass finite numbers above 0.")
    return as_array(value, float)


def as_array(value: EitherArray, dtype: DTypeLike | None = None) -> Array:
    """`jnp.asarray`, but converted on the host, since JAX compiles a program for each cast."""
    if is_traced(value):
        return jnp.asarray(value, dtype)
    array = np.asarray(value)
    return jax.device_put(array.astype(jax.dtypes.canonicalize_dtype(dtype or array.dtype)))


def as_key(key: object) -> Array:
    """One typed key, from a key of either style."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
    shown = f"an array of shape {key.shape}" if hasattr(key, "shape") else repr(key)
    raise ValueError(f"key is {shown}. Pass one key, such as jax.random.key(0).")


def as_position(position: PyTree, *, may_be_empty: bool = False) -> Array:
    """A float32 or float64 array, from any array-like of real numbers."""
    try:
        array = position if isinstance(position, Array) else as_array(position)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"position is {position!r}. Pass an array of numbers, or a pytree of them."
        ) from error
    if (array.size == 0 and not may_be_empty) or jnp.iscomplexobj(array):
        raise ValueError(
            f"position has shape {array.shape} and type {array.dtype}. "
            "Pass at least one real number."
        )
    is_float = array.dtype in (jnp.float32, jnp.float64)
    if is_float and not array.weak_type:
        return array
    return as_array(array, array.dtype if is_float else float)


def trace_user_function(role: str, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """The shapes that `function` returns, or an error that points at it."""
    inner = getattr(function, "func", function)
    name = getattr(inner, "__name__", type(inner).__name__)
    code = getattr(inner, "__code__", None)
    place = f"{name}, {code.co_filename}:{code.co_firstlineno}" if code else name
    try:
        return jax.eval_shape(lambda *values: function(*values), *args)
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            f"{role} ({place}) hands a traced array to NumPy. "
            "Use jax.numpy in place of numpy inside it."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            f"{role} ({place}) needs the value of a traced array in Python, as in an "
            "`if`, a `math` call or a boolean index. Use jnp.where and jax.numpy."
        ) from error
    except (TypeError, IndexError, KeyError, AttributeError, ValueError) as error:
        shapes = " and ".join(str(jax.tree.map(jnp.shape, arg)) for arg in args)
        raise ValueError(
            f"{role} ({place}) fails on arguments of shape {shapes}: "
            f"{str(error).splitlines()[0].rstrip('.')}. "
            "Make its arguments and the shape of the position agree."
            + ("" if hasattr(args[0], "shape") else _RESTORE)
        ) from error
