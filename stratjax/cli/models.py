"""Finds the model that a command names."""

import ast
import inspect
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from stratjax import systems
from stratjax.model.model import Model
from stratjax.particles import System


def split_target(target: str) -> tuple[str, str | None]:
    """FILE.py:NAME as its two parts."""
    path, colon, name = target.rpartition(":")
    return (path, name) if colon and path.endswith(".py") else (target, None)


def find_system(target: str, assignments: list[str]) -> System:
    """Its position is None if a user's file gives none."""
    path, name = split_target(target)
    names: dict[str, Any] = {}
    if path.endswith(".py"):
        names = _run_file(Path(path))
        found = names.get(name) if name else names.get("system", names.get("model"))
        if found is None:
            raise ValueError(
                f"{path} does not define {name or '`system` or `model`'}. Define it there."
            )
    elif target in systems.__all__:
        found = getattr(systems, target)
    else:
        ready = ", ".join(systems.__all__)
        raise ValueError(
            f"There is no system called {target!r}. Use a .py file, or one of {ready}."
        )
    arguments = dict(map(_parse_assignment, assignments))
    if callable(found):
        try:
            inspect.signature(found).bind(**arguments)
        except TypeError as error:
            known = ", ".join(inspect.signature(found).parameters)
            raise ValueError(f"{target} {error}. With --set, it takes: {known}.") from None
        found = found(**arguments)
    elif arguments:
        raise ValueError(f"--set needs a function to pass arguments to. Name one: {path}:NAME.")
    if isinstance(found, Model):
        return System(found, names.get("position"), names.get("labels"))  # type: ignore[arg-type]
    if not isinstance(found, System):
        raise ValueError(f"{target} is a {type(found).__name__}. Give a Model or a System.")
    return found


def _run_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path))
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f" at line {lines[-1]}" if lines else ""
        raise ValueError(f"{path} fails{where}: {type(error).__name__}: {error}") from error


def _parse_assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set got {text!r}. Write NAME=VALUE, such as kappa=2.")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value
