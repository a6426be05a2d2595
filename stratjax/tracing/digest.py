"""A fingerprint of what a function computes, which changes with anything that it captured.

The printed program will not do: it leaves out the arrays that an inner `jit` captures,
the rules of custom derivatives and the insides of callbacks.
"""

import dataclasses
import functools
import hashlib
import itertools
import types
import uuid
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.tracing.compat import (
    HIGH_LEVEL,
    Equation,
    Program,
    Tracer,
    called_program,
    name_of,
    shapes_of,
    trace,
)
from stratjax.tracing.primitives import KNOWN, has_own_derivative
from stratjax.tracing.slopes import Flat, is_real, slopes_of
from stratjax.tracing.walk import all_equations, walk

# Curvatures are the highest derivatives that are taken of a user's function.
_HIGHEST_ORDER = 2


def digest(function: Callable[..., PyTree], parameters: PyTree, *args: PyTree) -> str:
    """The fingerprint of `function(parameters, *args)`, whatever the arguments' values."""
    structure = jax.tree.structure((parameters, *args))
    traced, result = trace(function, parameters, *args)
    hasher = _Hasher()
    programs: list[Program] = [traced]
    if any(map(_has_hidden_rules, all_equations(traced))):

        def flat(*arrays: Array) -> list[Array]:
            outputs = function(*jax.tree.unflatten(structure, arrays))
            return [jnp.asarray(leaf) for leaf in jax.tree.leaves(outputs)]

        shapes = shapes_of(traced.invars)
        moves, count = list(map(is_real, shapes)), len(jax.tree.leaves(parameters))
        # A function may have derivatives in its arguments and none in its parameters.
        programs.extend(
            _trace_derivatives(flat, shapes, moves)
            or _trace_derivatives(flat, shapes, [False] * count + moves[count:])
        )
    try:
        hasher.add((*programs, str(jax.tree.structure(result))))
    except Exception:  # a program that cannot be read must match no other
        return uuid.uuid4().hex
    return hasher.state.hexdigest()


def _has_hidden_rules(eqn: Equation) -> bool:
    return has_own_derivative(eqn) or name_of(eqn) == HIGH_LEVEL


def _is_in_lax(eqn: Equation) -> bool:
    name = f"{eqn.primitive.name}_p"
    return any(getattr(each, name, None) is eqn.primitive for each in (jax.lax, jax.lax.linalg))


def _trace_derivatives(
    flat: Flat, shapes: list[jax.ShapeDtypeStruct], moves: list[bool]
) -> tuple[Program, ...]:
    """Trace as many derivatives as exist. A custom rule shows only once a derivative uses it."""
    programs = []
    for _ in range(_HIGHEST_ORDER):
        rates = list(itertools.compress(shapes, moves))
        flat, shapes = slopes_of(flat, moves), shapes + rates
        moves = moves + [False] * len(rates)
        try:
            programs.append(trace(flat, *shapes)[0])
        except Exception:
            break
    return tuple(programs)


class _Hasher:
    def __init__(self) -> None:
        self.state = hashlib.sha256()
        self.names = itertools.count()
        self.open_functions: list[types.FunctionType] = []

    def write(self, *parts: object) -> None:
        self.state.update(repr(parts).encode())

    def add(self, value: object) -> None:
        self.write(type(value).__name__)
        if isinstance(value, Program):
            self.add_program(value)
        elif isinstance(value, Tracer):
            # A tracer is gone by the next call, so a program that holds one must never be reused.
            self.write(uuid.uuid4())
        elif isinstance(value, jax.Ref):
            self.write(_identity(value))
        elif isinstance(value, jax.Array | np.ndarray | np.generic):
            self.add_array(value)
        elif isinstance(value, tuple):
            self.write(len(value))
            for item in value:
                self.add(item)
        elif isinstance(value, types.FunctionType):
            self.add_function(value)
        elif isinstance(value, types.CodeType):
            self.add((value.co_code, value.co_names, value.co_consts))
        elif isinstance(value, types.MethodType):
            self.add((value.__func__, value.__self__))
        elif isinstance(value, types.BuiltinMethodType):
            self.add((value.__qualname__, value.__self__))
        elif isinstance(value, functools.partial):
            self.add((value.func, value.args, tuple(value.keywords.items())))
        elif _is_frozen_record(value):
            self.add((type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))))  # type: ignore[arg-type]
        else:
            self.write(repr(value) if _is_told_by_repr(value) else _identity(value))

    def add_array(self, array: Array | np.ndarray | np.generic) -> None:
        self.write(array.shape, str(array.dtype))
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                array = jax.random.key_data(jnp.asarray(array))
        self.state.update(np.asarray(array).tobytes())

    def add_program(self, program: Program) -> None:
        def name(what: object) -> int:
            self.add(what)
            return next(self.names)

        def apply(eqn: Equation, inputs: list[int]) -> list[int]:
            self.write(eqn.primitive.name, inputs)
            if name_of(eqn) not in KNOWN and not _is_in_lax(eqn):  # two may have one name
                self.write(_identity(eqn.primitive))
            # Custom rules show in the derivatives, and a checkpoint's policy changes no value.
            if _has_hidden_rules(eqn) or name_of(eqn) == "checkpoint":
                self.write(name_of(eqn))
                self.add(called_program(eqn) or object())
            else:
                params = eqn.params.items()
                self.add(tuple((k, tuple(v) if isinstance(v, list) else v) for k, v in params))
            return [name(repr(var.aval)) for var in eqn.outvars]

        inputs = [name(repr(var.aval)) for var in program.invars]
        self.write(walk(program, inputs, name, apply))

    def add_function(self, function: types.FunctionType) -> None:
        """Hash a callback's code and closure. Its globals are read anew each time that it runs."""
        if function in self.open_functions:
            self.write(self.open_functions.index(function))
            return
        self.open_functions.append(function)
        cells = [_contents(cell) for cell in function.__closure__ or ()]
        if _is_from_library(function):
            # A library's wrapper holds a dict of arguments or a list of stack frames, new each
            # time.
            cells = [
                tuple(c.items()) if isinstance(c, dict) else c
                for c in cells
                if not isinstance(c, list)
            ]
        else:
            self.write(_identity(function.__globals__))
        defaults = (function.__defaults__, tuple((function.__kwdefaults__ or {}).items()))
        self.add((function.__module__, function.__code__, defaults, tuple(cells)))
        self.open_functions.pop()


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has no value yet
        return cell


def _is_from_library(value: object) -> bool:
    module = getattr(value, "__module__", None) or type(value).__module__
    return module.partition(".")[0] in ("jax", "jaxlib", "numpy", "equinox")


def _is_frozen_record(value: object) -> bool:
    options = getattr(type(value), "__dataclass_params__", None)
    return options is not None and options.frozen


def _is_told_by_repr(value: object) -> bool:
    if isinstance(value, int | float | complex | str | bytes | types.NoneType | types.ModuleType):
        return True
    if isinstance(value, jax.sharding.Mesh):  # every inner `jit` holds the empty one
        return value.empty
    is_plain = isinstance(value, type | np.ufunc) or not callable(value)
    return is_plain and _is_from_library(value) and " at 0x" not in repr(value)


class _Held:
    """Compares by identity, and keeps its object alive so that no other takes its address."""

    def __init__(self, value: object):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.value is self.value


def _identity(value: object) -> str:
    """A name that no other object gets. If the cache drops it, a program is compiled again."""
    return _name_of(_Held(value))


@functools.lru_cache(maxsize=128)
def _name_of(held: _Held) -> str:
    return uuid.uuid4().hex
