"""Keeps compiled programs from one process to the next.

JAX's own cache finds a program by its lowered text, so it saves compiling but not tracing. That is
enough for the small programs. A program of `parameters.jit` has a key before it is traced, so it is
also stored under that key, joined with the versions and settings that could change it. If no such
entry exists, the program is traced, and may still be found by its text.
"""

import contextlib
import hashlib
import io
import json
import os
import pickle
import re
import sys
import threading
import time
import types
import warnings
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import jax
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

import stratjax
from stratjax.io.store import Store, open_store
from stratjax.model.arguments import Json
from stratjax.model.parameters import using_cache
from stratjax.running.devices import count_cores
from stratjax.tracing import compat

Program = Callable[..., PyTree]

_KNOWN_BY_VERSION = ("equinox", "jax", "jaxlib", "numpy", "scipy")
_STARTED = time.time() - time.thread_time()
_enabled = contextlib.ExitStack()


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    The programs serve other values of a model's parameters too, and change no result.

    Args:
        folder: Where they go. By default it is the folder of the command, or that of JAX's
            own cache if you have set one up.

    Example:
        `sj.enable_cache()`, at the top of a script
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise ValueError(f"folder is {folder!r}. Pass a path, or nothing for the usual folder.")
    _enabled.close()
    if folder is None and is_left_to_jax():
        return
    if (store := open_store(folder)) is None:
        warnings.warn(
            f"No programs are kept, since {folder or 'the usual folder'} cannot be made, or "
            "other users may write to it. Pass a folder that is yours alone.",
            stacklevel=2,
        )
    _enabled.enter_context(keeping_programs(store))


def is_left_to_jax() -> bool:
    """Whether the user has set up JAX's own cache, or has turned it off."""
    settings = jax.config.values
    has_folder = settings["jax_compilation_cache_dir"] is not None
    return has_folder or not settings["jax_enable_compilation_cache"]


@contextlib.contextmanager
def keeping_programs(store: Store | None) -> Iterator[None]:
    """A context in which every thread's programs come from `store` and go to it."""
    if store is None:
        yield
        return
    for_jax = _JaxCache(store)
    with compat.caching_in(for_jax), using_cache(_Programs(for_jax)):
        yield


class _JaxCache:
    """The store, with the interface of JAX's cache. A thread can bypass it for one compilation."""

    def __init__(self, store: Store):
        self.store, self._path = store, store.folder
        self._thread = threading.local()

    def get(self, key: str) -> bytes | None:
        return None if getattr(self._thread, "is_off", False) else self.store.get(key)

    def put(self, key: str, value: bytes) -> None:
        if not getattr(self._thread, "is_off", False):
            self.store.put(key, value)

    def compile_afresh(self, lowered: Lowered) -> Compiled:
        """Compile without the store, since a program that XLA has loaded cannot be stored again."""
        self._thread.is_off = True
        try:
            return lowered.compile()
        finally:
            self._thread.is_off = False


class _Programs:
    def __init__(self, for_jax: _JaxCache):
        self._for_jax, self._store, self._code = for_jax, for_jax.store, _describe_code()
        self._lock = threading.RLock()

    def find(
        self,
        key: Hashable,
        options: str,
        arrays: list[jax.Array | None],
        lower: Callable[[], Lowered],
        loaded: dict[str, Program],
    ) -> Program | None:
        if [each.platform for each in jax.devices()] != ["cpu"] or compat.is_tracing():
            return None
        # The key must tell apart all that `jax.jit` does, such as weak types and float64.
        kinds = [None if array is None else jax.typeof(array) for array in arrays]
        context = repr((options, kinds, sorted(jax.config.values.items())))
        with self._lock:
            if context not in loaded:
                loaded[context] = self._by_key(key, _describe_tools() + context, lower)
            return loaded[context]

    def remember(self, key: Hashable, compute: Callable[[], Json]) -> Json:
        settings = repr(sorted(jax.config.values.items()))
        name = self._code and _name(self._code, key, _describe_tools(), settings)
        if not name or compat.is_tracing():
            return compute()
        if (stored := self._store.get(name)) is None:
            self._store.put(name, stored := json.dumps(compute()).encode())
        return json.loads(stored)

    def _by_key(self, key: Hashable, context: str, lower: Callable[[], Lowered]) -> Program:
        shortcut = self._code and _name(self._code, key, context)
        target = self._store.get(shortcut) if shortcut else None
        if target and (program := self._load(target.decode())):
            return program
        lowered = lower()
        text, (results, structure) = lowered.as_text(), jax.tree.flatten(lowered.out_info)
        name = _name(text, repr(results), structure, context)
        if _count_arguments(text) != len(jax.tree.leaves(lowered.args_info)):
            # JAX 0.12 passes large constants as arguments, so the text does not show them.
            name = shortcut and _name(shortcut, name)
        calls = re.findall(r"custom_call\W+(\w+)", text)
        # Callbacks and foreign functions belong to this process.
        if name is None or not all(call.startswith("lapack_") for call in calls):
            return lowered.compile()
        if shortcut:
            self._store.put(shortcut, name.encode())
        return self._load(name) or self._compile(name, lowered, calls_lapack=bool(calls))

    def _load(self, name: str) -> Program | None:
        stored = self._store.get(name)
        if stored is None:
            return None
        try:
            return compat.load_compiled(stored)
        except Exception:
            return None

    def _compile(self, name: str, lowered: Lowered, *, calls_lapack: bool) -> Program:
        compiled = self._for_jax.compile_afresh(lowered)
        with contextlib.suppress(Exception):  # such as a user's class in the result
            self._store.put(name, compat.dump_compiled(compiled, calls_lapack=calls_lapack))
        return compiled


def _count_arguments(text: str) -> int:
    signature = re.search(r"func public @main.*", text)
    return -1 if signature is None else signature[0].count("%arg")


def _describe_tools() -> str:
    versions = [sys.version, *(sys.modules[name].__version__ for name in _KNOWN_BY_VERSION)]
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "EQX_")))
    return repr((versions, flags, count_cores()))


def _describe_code() -> str | None:
    """A hash of the library's source, or None if that on disk may not be what was imported."""
    files = sorted(Path(stratjax.__file__).parent.rglob("*.py"))
    with contextlib.suppress(OSError):
        if files and not any(_STARTED < file.stat().st_mtime <= time.time() for file in files):
            return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return None


def _name(*parts: object) -> str | None:
    """A hash that every process agrees on, or None if a part is specific to this one."""
    written = io.BytesIO()
    writer = _KeyWriter(written)
    writer.fast = True  # no memo, or the bytes would depend on which equal objects are shared
    try:
        writer.dump(parts)
    except Exception:
        return None
    return hashlib.sha256(written.getvalue()).hexdigest()


class _KeyWriter(pickle.Pickler):
    """Writes the whole state of each object, where a `repr` may leave some out."""

    def persistent_id(self, value: object) -> str | None:
        owner = value if isinstance(value, type | types.FunctionType) else type(value)
        package = owner.__module__.partition(".")[0]
        if package not in ("builtins", "copyreg", "stratjax", *_KNOWN_BY_VERSION):
            raise pickle.PicklingError("A user's code may have changed, and may read anything.")
        # Write our functions by name. Pickle would look a decorated one up, and find its wrapper.
        is_ours = owner is value and package == "stratjax" and "<" not in owner.__qualname__
        if is_ours or isinstance(value, type):
            return f"{owner.__module__} {owner.__qualname__}"
        return None
