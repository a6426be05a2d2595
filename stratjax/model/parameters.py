"""Decides what a compiled program may be reused for.

Parameters may change without a recompilation. Anything else that a function reads,
such as a global variable, must force one: `jax.jit` alone would go on using the old
value. It would also compile again for a new lambda that computes the same as an old one,
and keep both programs for good.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.stages import CompilerOptions
from jaxtyping import PyTree

from stratjax.model.arguments import Json, is_traced, replaced
from stratjax.model.model import Model, count_functions, labels_shape, log_weight, recentred, values
from stratjax.tracing.digest import digest
from stratjax.tracing.options import quick_to_compile

T = TypeVar("T")


class Cache(Protocol):
    """A store of compiled programs and computed results that outlives the process."""

    def find(
        self,
        key: Hashable,
        options: str,
        arrays: list[Array | None],
        lower: Callable[[], jax.stages.Lowered],
        loaded: dict[str, Callable[..., PyTree]],
    ) -> Callable[..., PyTree] | None:
        """A function of `arrays`, which `loaded` keeps in memory. None leaves the call to JAX."""

    def remember(self, key: Hashable, compute: Callable[[], Json]) -> Json:
        """`compute()`, or what it gave in an earlier process."""


_caches: list[Cache] = []


class _Fingerprinted(eqx.Module):
    function: Callable[..., PyTree]
    digest: str = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.function(*args)


def fingerprint(function: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """`function` with a hash of its traced program, so that `jit` recompiles if that changes."""
    return _Fingerprinted(function, _digest(function, *args))


def _digest(function: Callable[..., PyTree], *args: PyTree) -> str:
    arrays, rest = eqx.partition(function, eqx.is_array)
    return digest(lambda a, *args: eqx.combine(a, rest)(*args), arrays, *args)


def prepare(model: Model, position: Array) -> Model:
    """`model` with a hash of its functions, and with its Python floats as arrays if it allows."""
    x = jax.ShapeDtypeStruct(position.shape, position.dtype)
    if any(isinstance(leaf, float) for leaf in jax.tree.leaves(model)):
        converted = jax.tree.map(lambda v: jnp.asarray(v) if isinstance(v, float) else v, model)
        arrays, rest = eqx.partition(converted, eqx.is_array)
        # A function may need a float's value in Python.
        with contextlib.suppress(ValueError):
            jax.eval_shape(lambda a, x: count_functions(eqx.combine(a, rest), x), arrays, x)
            model = converted
    labels = labels_shape(model, position)
    digests = (
        _digest(eqx.Partial(values, model), x),
        _digest(eqx.Partial(log_weight, model), x, labels),
        _digest(eqx.Partial(recentred, model), x),
    )
    return replaced(model, _digest="".join(digests))


def jit(
    function: Callable[..., T], *, keep: int = 8, options: Callable[[], CompilerOptions] = dict
) -> Callable[..., T]:
    """`jax.jit` for arguments that hold fingerprinted functions or prepared models.

    Arrays are traced and other leaves are static, as with `equinox.filter_jit`. But a
    user's function is known by its digest, so a new lambda reuses the program of an equal
    one, and only the `keep` programs that were used last stay in memory. `function` takes
    positional arguments and returns arrays. `options` returns XLA's options, and is not called
    before a program is needed, since it may start a backend.

    The digest is trusted, so a model that was changed must be prepared again.
    """

    lock = threading.Lock()

    def new_program(**more: Any) -> jax.stages.Wrapped:
        # JAX frees a program with the function that it was made from, so each has its own.
        def run(static: _Static, arrays: list[Array | None]) -> T:
            pairs = zip(arrays, static.leaves, strict=True)
            leaves = [other if array is None else array for array, other in pairs]
            return function(*jax.tree.unflatten(static.structure, leaves))

        run.__name__ = getattr(function, "__name__", "run")
        return jax.jit(run, static_argnums=0, compiler_options=options() or None, **more)

    @functools.lru_cache(maxsize=keep)
    def programs(key: Hashable) -> tuple[jax.stages.Wrapped, dict[str, Callable[..., T]]]:
        """The program that JAX compiles for `key`, and a dict for those loaded from disk."""
        return new_program(), {}

    def call(*args: PyTree) -> T:
        leaves, structure = jax.tree.flatten(args)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        key, static = _key(args), _Static(others, structure)
        # Two threads that each made the program would each compile it.
        with lock:
            compiled, loaded = programs(key)
        if _caches and not is_traced(arrays):
            # With every argument kept, the lowered text tells all that the program does.
            def lower() -> jax.stages.Lowered:
                return new_program(keep_unused=True).lower(static, arrays)

            if stored := _caches[-1].find((function, key), repr(options()), arrays, lower, loaded):
                return stored(arrays)
        return compiled(static, arrays)

    return call


@contextlib.contextmanager
def using_cache(cache: Cache) -> Iterator[None]:
    """Has `jit` and `remembered` ask `cache` first, in every thread."""
    _caches.append(cache)
    try:
        yield
    finally:
        _caches.remove(cache)


def remembered(key: Hashable, compute: Callable[[], Json]) -> Json:
    """`compute()`, which a cache on disk may know by `key`."""
    return _caches[-1].remember(key, compute) if _caches else compute()


def jit_once(function: Callable[..., T]) -> Callable[..., T]:
    """`jit` for a program that runs about once, so that compiling it is most of its cost."""
    nested, alone = jit(function), jit(function, options=quick_to_compile)

    def call(*args: PyTree) -> T:
        try:
            return nested(*args) if is_traced(args) else alone(*args)
        except ValueError as error:
            # Only an outermost program can have options, and JAX alone knows if this is one.
            if "compiler_options" not in str(error):
                raise
            return nested(*args)

    return call


@dataclasses.dataclass(frozen=True)
class _Static:
    """A call's non-array arguments. All instances compare equal, since `_key` picks the program.

    If JAX must trace again, it still traces the functions of this call and not of the first.
    """

    leaves: list[object] = dataclasses.field(compare=False)
    structure: jax.tree_util.PyTreeDef = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class _Whole:
    entries: tuple[Hashable, ...]


def _key(tree: PyTree) -> Hashable:
    """All that a program depends on, with each user's function replaced by its digest."""

    def has_digest(node: object) -> bool:
        return isinstance(node, _Fingerprinted) or (isinstance(node, Model) and bool(node._digest))

    def describe(leaf: PyTree) -> tuple[object, object]:
        if not has_digest(leaf):
            return (leaf.shape, leaf.dtype) if eqx.is_array(leaf) else (type(leaf), leaf)
        places = tuple(eqx.is_array(each) and describe(each) for each in jax.tree.leaves(leaf))
        if isinstance(leaf, _Fingerprinted):
            return leaf.digest, places
        fields = [getattr(leaf, field.name) for field in dataclasses.fields(leaf)]
        # A tuple is wrapped as one leaf, since there may be very many names.
        plain = [_Whole(f) if isinstance(f, tuple) else f for f in fields]
        return places, _key([str(type(f)) if callable(f) else f for f in plain])

    leaves, structure = jax.tree.flatten(tree, has_digest)
    return structure, tuple(map(describe, leaves))
