"""All that depends on JAX's version, or on its private parts.

No other module imports `jax.extend` or `jax._src`. tests/test_tracing_compat.py has a test
for each assumption made here, so a release of JAX that breaks one is noticed.
"""

import contextlib
import pickle
import re
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeAlias

import jax
from jax import Array, lax
from jax.extend import core
from jax.stages import Compiled
from jax.typing import ArrayLike
from jaxtyping import PyTree

# --- Traced programs ---

Equation: TypeAlias = core.JaxprEqn
Var: TypeAlias = core.Var
DropVar: TypeAlias = core.DropVar
Literal: TypeAlias = core.Literal
Atom: TypeAlias = core.Var | core.Literal
Tracer: TypeAlias = jax.core.Tracer

# JAX 0.10 wraps a `Jaxpr` and its constants in a `ClosedJaxpr`. JAX 0.12 has one class for both.
if TYPE_CHECKING:
    Program: TypeAlias = core.Jaxpr | core.ClosedJaxpr
else:
    Program = core.Jaxpr | getattr(core, "ClosedJaxpr", core.Jaxpr)


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Program, PyTree]:
    """The program of `function`, and the shapes of its result.

    The function is traced afresh. JAX would reuse an earlier trace, with the globals of that time.
    """
    return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)


def constants(program: Program) -> Sequence[Array]:
    """The arrays that `program` closes over, one for each of its `constvars`."""
    return getattr(program, "consts", ())


def without_constants(program: Program) -> Program:
    """The same program, taking its constants as its first inputs. It holds no tracer."""
    return _jaxpr(program).replace(constvars=[], invars=[*program.constvars, *program.invars])


def evaluate(program: Program, *inputs: ArrayLike) -> list[Array]:
    return jax.core.eval_jaxpr(_jaxpr(program), constants(program), *inputs)


def _jaxpr(program: Program) -> core.Jaxpr:
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def aval(atom: Atom) -> jax.core.ShapedArray:
    """The shape and dtype of `atom`. JAX's own annotation promises neither."""
    return atom.aval  # type: ignore[return-value]


def shapes_of(atoms: Sequence[Atom]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval(atom).shape, aval(atom).dtype) for atom in atoms]


def outside_any_trace() -> contextlib.AbstractContextManager[None]:
    return jax.core.eval_context()


# --- Operations ---

# Entrywise and smooth, and absent from JAX 0.10.
NEWER_ELEMENTWISE = frozenset(
    name
    for name in """acospi asinpi atanpi cospi exp2m1 fma fmuladd log2 log2p1 one_minus_square
    polynomial sinpi tanpi""".split()  # noqa: SIM905
    if hasattr(lax, f"{name}_p")
)

# JAX is moving some operations into one primitive, which holds each as an object of its own
# class. The flags jax_custom_vjp3, jax_custom_jvp3, jax_remat3 and jax_scan3 turn that on.
HIGH_LEVEL = "call_hi_primitive"
_HIGH_LEVEL_NAMES = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomRoot": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "checkpoint",
}
_ALIASES = {"call": "closed_call", "eval_jaxpr": "closed_call", "remat2": "checkpoint"}
# The parameter in which each kind of call holds its program.
_CALLS = {
    **dict.fromkeys(["jit", "checkpoint"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}
# JAX tells the origin of a program as "name at path:line".
_SPECIAL_FILES = re.compile(r"jax._src.(scipy.special|lax.erf)\.py")
_SMOOTH_BY_NAME = re.compile(r"(sinc|squareplus|log1mexp|_?i[01]) at .*\bjax._src\b")


def name_of(eqn: Equation) -> str:
    """The name of `eqn`'s operation, which is the same in every release."""
    if eqn.primitive.name == HIGH_LEVEL:
        return _HIGH_LEVEL_NAMES.get(type(_high_level_operation(eqn)).__name__, HIGH_LEVEL)
    return _ALIASES.get(eqn.primitive.name, eqn.primitive.name)


def _high_level_operation(eqn: Equation) -> object:
    operation = eqn.params.get("_prim")
    while type(operation).__name__ == "VmapOf":
        operation = getattr(operation, "prim", None)
    return operation


def called_program(eqn: Equation) -> Program | None:
    """The program that gives the value of `eqn`, if it is a call."""
    if eqn.primitive.name != HIGH_LEVEL:
        return eqn.params.get(_CALLS.get(name_of(eqn), ""))
    try:
        types = [aval(atom) for atom in eqn.invars]
        return trace(lambda *arrays: eqn.primitive.to_lojax(*arrays, **eqn.params), *types)[0]
    except Exception:  # it then counts as an unknown operation
        return None


def inner_programs(eqn: Equation) -> list[Program]:
    """The programs that `eqn` holds: its body, its branches or its test."""
    if eqn.primitive.name == HIGH_LEVEL:
        return [] if (called := called_program(eqn)) is None else [called]
    groups = (value if isinstance(value, tuple) else (value,) for value in eqn.params.values())
    return [each for group in groups for each in group if isinstance(each, Program)]


def is_special_function(eqn: Equation) -> bool:
    """Whether `eqn` calls a smooth function that JAX pieces together from several series."""
    traced = getattr(_high_level_operation(eqn), "traced", None)
    called = called_program(eqn) if traced is None else traced.jaxpr
    source = getattr(getattr(called, "debug_info", None), "func_src_info", "")
    if _SMOOTH_BY_NAME.match(source):
        return True
    # In those files, the functions that do jump have no custom derivative.
    return name_of(eqn) == "custom_jvp_call" and bool(_SPECIAL_FILES.search(source))


def touches_reference(eqn: Equation) -> bool:
    """Whether `eqn` makes, reads or writes a mutable array, as `jax.new_ref` gives."""
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in (*eqn.invars, *eqn.outvars))


def scan_counts(eqn: Equation) -> tuple[int, int]:
    """How many of a scan's inputs are fixed, and how many after those are carried."""
    if "ft_in" in eqn.params:  # JAX 0.12
        num_fixed, num_carried, _ = map(len, eqn.params["ft_in"].unpack())
        return num_fixed, num_carried
    return eqn.params["num_consts"], eqn.params["num_carry"]


def bind(eqn: Equation, *operands: ArrayLike) -> list[Array]:
    """The outputs of `eqn`'s operation on other operands."""
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


# --- XLA ---

# With these, compiling takes about a quarter of the time, and the program runs slower.
QUICK_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# The attribute that makes XLA compile a call into one CPU function.
MERGE_ATTRIBUTE = "xla_cpu_small_call"


def mark_call(outputs: PyTree, *, merge: bool) -> PyTree:
    """Has XLA keep the call that made `outputs`, and with `merge` make one function of it."""
    from jax.experimental.xla_metadata import set_xla_metadata

    attributes = {MERGE_ATTRIBUTE: "true"} if merge else {}
    return set_xla_metadata(outputs, inlineable="false", **attributes)


# --- JAX's cache of compiled programs ---


class ProgramStore(Protocol):
    """What JAX asks of its cache."""

    _path: Path  # for JAX's log

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...


@contextlib.contextmanager
def caching_in(store: ProgramStore) -> Iterator[None]:
    """Has JAX keep every program that it compiles in `store`.

    JAX's own folder needs the package filelock to bound its size, and never replaces a
    damaged file. If a later JAX moves its cache, small programs are compiled each time.
    """
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    setting = "jax_persistent_cache_min_compile_time_secs"
    cache = vars(sys.modules.get("jax._src.compilation_cache", types.ModuleType("gone")))
    before = jax.config.values[setting], cache.get("_cache")

    def install(least_seconds: float, chosen: ProgramStore | None) -> None:
        reset_cache()
        jax.config.update(setting, least_seconds)
        cache["_cache"] = chosen

    install(0.0, store)
    try:
        yield
    finally:
        install(*before)


def is_tracing() -> bool:
    """Whether `jit`, `grad` or another transformation is tracing the caller."""
    return not getattr(sys.modules.get("jax._src.core"), "trace_state_clean", bool)()


def dump_compiled(compiled: Compiled, *, calls_lapack: bool) -> bytes:
    from jax.experimental.serialize_executable import serialize

    return pickle.dumps((calls_lapack, serialize(compiled)))


def load_compiled(stored: bytes) -> Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    calls_lapack, parts = pickle.loads(stored)
    if calls_lapack:  # only lowering binds LAPACK's routines, and an unbound one crashes
        jax.jit(lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    return deserialize_and_load(*parts)
