"""A kernel's settings as JSON, and back.

Only a class that the library has registered is ever rebuilt. A user's kernel is stored as a
description, so a file can neither import a class nor pass for one of ours.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from stratjax.geometry.metric import Metric
from stratjax.kernels.base import Kernel, settings_of
from stratjax.kernels.info import Info, Move
from stratjax.model.arguments import Json
from stratjax.model.state import State

K = TypeVar("K", bound=type[Kernel])
Migration = Callable[[dict[str, Json]], dict[str, Json]]

_MOST_ENTRIES = 1000  # a larger array in a user's kernel is described by its hash
_classes: dict[str, type[Kernel]] = {}
_names: dict[type[Kernel], str] = {}
_migrations: dict[str, Migration] = {}


def register(
    name: str, *, from_version_2: Migration | None = None, former_name: str | None = None
) -> Callable[[K], K]:
    """Store a class of the library under `name`, which must then never change.

    `former_name` is that of a class with the same fields, whose stored runs this one takes over.
    """

    def add(kind: K) -> K:
        assert name not in _classes, name
        _classes[name], _names[kind] = kind, name
        _classes[former_name or name] = kind
        if from_version_2:
            _migrations[name] = from_version_2
        return kind

    return add


class UsersKernel(Kernel):
    """Stands for a user's kernel in a run that was loaded."""

    name: str = eqx.field(static=True)
    description: tuple[tuple[str, str], ...] = eqx.field(static=True)  # of each setting

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        raise ValueError(self.cure)

    def move_name(self, move: Move) -> str:
        return super().move_name(move).replace(type(self).__name__, self.name)

    @property
    def cure(self) -> str:
        return (
            f"This run was made with your own kernel, {self!r}, whose class is not stored. "
            "Build it again, and pass it to sample with the checkpoint or with run.state."
        )

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{name}={text}' for name, text in self.description)})"


def name_of(kernel: Kernel) -> str:
    return kernel.name if isinstance(kernel, UsersKernel) else type(kernel).__name__


def store(kernel: Kernel) -> dict[str, Json]:
    if isinstance(kernel, UsersKernel):
        return {"users_type": kernel.name, "settings": dict(kernel.description)}
    settings = settings_of(kernel)
    if type(kernel) not in _names:
        described = {name: _describe(value) for name, value in settings.items()}
        return {"users_type": type(kernel).__name__, "settings": described}
    return {"type": _names[type(kernel)]} | {k: _store(v) for k, v in settings.items()}


def _store(setting: PyTree) -> Json:
    if isinstance(setting, tuple):
        return [_store(part) for part in setting]
    return store(setting) if isinstance(setting, Kernel) else np.asarray(setting).tolist()


def _describe(setting: PyTree) -> str:
    """Text that changes with the setting's numbers, and not from one process to the next."""

    def describe(leaf: PyTree) -> str:
        if eqx.is_array(leaf) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if not eqx.is_array_like(leaf):
            return repr(leaf) if isinstance(leaf, str) else getattr(leaf, "__name__", "object")
        array = np.asarray(leaf)
        is_large = array.size > _MOST_ENTRIES
        return hashlib.sha256(array.tobytes()).hexdigest() if is_large else str(array.tolist())

    return ", ".join(map(describe, jax.tree.leaves(setting)))


def restore(stored: dict[str, Json]) -> Kernel:
    """The inverse of `store`, with no model. It also reads the forms of version 2."""
    if "users_type" in stored:
        return _users_kernel(stored["users_type"], stored["settings"])
    if stored["type"] not in _classes:  # version 2 stored a user's subclass of ours like this
        settings = {name: _describe(np.array(v)) for name, v in stored.items() if name != "type"}
        return _users_kernel(stored["type"], settings)
    if "parts" not in stored:
        stored = _migrations.get(stored["type"], dict)(stored)
    kind, fields = _classes[stored["type"]], {}
    for field in dataclasses.fields(kind):
        is_optional = field.name == "model" or field.default is None
        value = stored.get(field.name) if is_optional else stored[field.name]
        fields[field.name] = _restore(field.name, value)
    return _unchecked(kind, fields)


def _restore(name: str, value: Json) -> PyTree:
    if isinstance(value, dict):
        return restore(value)
    if not isinstance(value, list):
        return value
    if value and isinstance(value[0], dict):
        return tuple(restore(part) for part in value)
    return Metric(*np.array(value)) if name == "metric" else np.array(value)


def _users_kernel(name: str, settings: dict[str, str]) -> Kernel:
    fields = {"name": str(name), "description": tuple(settings.items())}
    return _unchecked(UsersKernel, fields | {"model": None, "layout": None})


def _unchecked(kind: type[Kernel], fields: dict[str, PyTree]) -> Kernel:
    kernel = object.__new__(kind)
    vars(kernel).update(fields)
    return kernel
