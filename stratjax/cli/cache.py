"""Keeps compiled programs from one command to the next.

JAX's own cache finds a program by its lowered text, so it saves compiling but not tracing.
That is enough for the small programs. A program of `parameters.jit` has a key before it is
traced, so it is also stored under that key, with all else that could change it. If no such
entry exists, the program is traced, and may still be found by its text.
"""

import contextlib
import hashlib
import io
import os
import pickle
import re
import sys
import threading
import time
import types
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

import stratjax
from stratjax.cli.store import Store, open_store
from stratjax.model.parameters import compiling_with
from stratjax.running.devices import count_cores
from stratjax.tracing import compat

Program = Callable[..., PyTree]

_KNOWN_BY_VERSION = ("equinox", "jax", "jaxlib", "numpy", "scipy")
_STARTED = time.time() - time.thread_time()


class Cache:
    """A context in which JAX's cache is the user's `Store`, unless they have set up their own."""

    def __init__(self, is_wanted: bool):
        self._store = open_store() if is_wanted and not _is_users_choice() else None
        self._for_jax: _JaxCache | None = None
        self._installed = contextlib.ExitStack()

    def __enter__(self) -> "Cache":
        if self._store is not None:
            self._for_jax = _JaxCache(self._store)
            self._installed.enter_context(compat.caching_in(self._for_jax))
        return self

    def __exit__(self, *details: object) -> None:
        self._installed.close()
        self._for_jax = None

    def skipping_traces(self, model_file: Path | None) -> contextlib.AbstractContextManager[None]:
        """Finds programs by key. Enter it after the model's file has made its settings."""
        if _is_users_choice():
            self.__exit__()
        if self._for_jax is None or [each.platform for each in jax.devices()] != ["cpu"]:
            return contextlib.nullcontext()
        try:
            return compiling_with(_Programs(self._for_jax, _describe_code(model_file)).find)
        except OSError:
            return contextlib.nullcontext()


def _is_users_choice() -> bool:
    settings = jax.config.values
    has_folder = settings["jax_compilation_cache_dir"] is not None
    return has_folder or not settings["jax_enable_compilation_cache"]


class _JaxCache:
    """The store as JAX sees it. A thread can turn it off for one compilation."""

    def __init__(self, store: Store):
        self.store, self._path = store, store.folder
        self._thread = threading.local()

    def get(self, key: str) -> bytes | None:
        return None if getattr(self._thread, "is_off", False) else self.store.get(key)

    def put(self, key: str, value: bytes) -> None:
        if not getattr(self._thread, "is_off", False):
            self.store.put(key, value)

    def compile_afresh(self, lowered: Lowered) -> Compiled:
        """Bypasses the store, since a program that XLA has loaded cannot be stored again."""
        self._thread.is_off = True
        try:
            return lowered.compile()
        finally:
            self._thread.is_off = False


class _Programs:
    def __init__(self, for_jax: _JaxCache, code: str):
        self._for_jax, self._store, self._code = for_jax, for_jax.store, code
        self._tools = _describe_tools()
        self._loaded: dict[Hashable, Program] = {}
        self._lock = threading.RLock()

    def find(
        self,
        key: Hashable,
        options: str,
        arrays: list[jax.Array | None],
        lower: Callable[[], Lowered],
    ) -> Program:
        # What `jax.jit` itself would tell apart, such as weak types and float64.
        kinds = [None if array is None else jax.typeof(array) for array in arrays]
        context = repr((self._tools, options, kinds, sorted(jax.config.values.items())))
        with self._lock:
            if (key, context) not in self._loaded:
                self._loaded[key, context] = self._by_key(key, context, lower)
            return self._loaded[key, context]

    def _by_key(self, key: Hashable, context: str, lower: Callable[[], Lowered]) -> Program:
        shortcut = _name(self._code, key, context)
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


def _describe_code(model_file: Path | None) -> str:
    """A hash of all code that may affect a trace, such as the lowering of a user's primitive."""
    files = sorted(Path(stratjax.__file__).parent.rglob("*.py"))
    if not files or any(_STARTED < file.stat().st_mtime <= time.time() for file in files):
        raise OSError("The source on disk may not be what was imported.")
    known = {*sys.stdlib_module_names, *_KNOWN_BY_VERSION, "stratjax", "__main__", "__mp_main__"}
    for name, module in sorted(sys.modules.copy().items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and name.partition(".")[0] not in known:
            files.append(Path(file))
    files += [model_file] if model_file else []
    return " ".join(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)


def _name(*parts: object) -> str | None:
    """A hash that every process agrees on, or None if a part is specific to this one."""
    written = io.BytesIO()
    writer = _KeyWriter(written)
    writer.fast = True  # or equal objects would differ by which of them are identical
    try:
        writer.dump(parts)
    except Exception:
        return None
    return hashlib.sha256(written.getvalue()).hexdigest()


class _KeyWriter(pickle.Pickler):
    """Writes the whole state of each object, where a `repr` may leave some out."""

    def persistent_id(self, value: object) -> str | None:
        if isinstance(value, type):
            return f"{value.__module__} {value.__qualname__}"
        owner = value if isinstance(value, types.FunctionType) else type(value)
        package = owner.__module__.partition(".")[0]
        if package not in ("builtins", "copyreg", "stratjax", *_KNOWN_BY_VERSION):
            raise pickle.PicklingError("A user's object may read anything.")
        # Pickle would look a decorated function up, and find its wrapper.
        if owner is value and package == "stratjax" and "<" not in owner.__qualname__:
            return f"{owner.__module__} {owner.__qualname__}"
        return None
