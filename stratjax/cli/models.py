"""Finds the model that a command names."""

import ast
import inspect
import runpy
import sys
import traceback
from pathlib import Path

from stratjax import systems
from stratjax.kernels.base import Kernel
from stratjax.model.model import Model
from stratjax.particles import System
from stratjax.polytopes.networks import is_network_file, read_network


def split_target(target: str) -> tuple[str, str | None]:
    """Split FILE.py:NAME into the file and the name, which is None if there is none."""
    path, colon, name = target.rpartition(":")
    return (path, name) if colon and path.endswith(".py") else (target, None)


def find_systems(
    target: str, assignments: list[str], variations: list[dict[str, object]]
) -> list[System]:
    """A system for each variation of the arguments, with no position if a user's file has none."""
    path, name = split_target(target)
    names: dict[str, object] = {}
    if path.endswith(".py"):
        names = _run_file(Path(path))
        found = names.get(name) if name else names.get("system", names.get("model"))
        if found is None:
            raise ValueError(
                f"{path} does not define {name or '`system` or `model`'}. Define it there."
            )
    elif is_network_file(target):
        if assignments or variations[0]:
            raise ValueError(
                f"{target} takes no arguments. For --set or --over, write a function that changes "
                "the model and returns systems.from_cobra(model), and name it as FILE.py:NAME."
            )
        found = systems.from_cobra(read_network(target))
    elif target in systems.__all__:
        found = getattr(systems, target)
    else:
        ready = ", ".join(systems.__all__)
        raise ValueError(
            f"There is no system called {target!r}. Use a .py file, a metabolic model in .xml, "
            f".json, .yml or .mat, or one of {ready}."
        )
    arguments = dict(map(_parse_assignment, assignments))
    if twice := sorted(arguments.keys() & variations[0].keys()):
        raise ValueError(f"{twice[0]} is given to both --set and --over. Keep one.")
    return [_build(target, found, arguments | each, names) for each in variations]


def parse_variations(texts: list[str]) -> list[dict[str, object]]:
    """The arguments that --over gives to each run."""
    columns = {}
    for text in texts:
        name, _, listed = text.partition("=")
        if not listed.strip() or name in columns:
            raise ValueError(f"--over got {text!r}. Name each argument once, as in kappa=1,3,10.")
        values = _parse_value(f"[{listed}]")
        if not isinstance(values, list):
            values = [_parse_value(each) for each in listed.split(",")]
        columns[name] = values
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"--over got lists of the lengths {lengths}. Make them equally long.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _build(
    target: str, found: object, arguments: dict[str, object], names: dict[str, object]
) -> System:
    if callable(found):
        try:
            inspect.signature(found).bind(**arguments)
        except TypeError as error:
            known = ", ".join(inspect.signature(found).parameters)
            raise ValueError(f"{target} {error}. With --set, it takes: {known}.") from None
        found = found(**arguments)
    elif arguments:
        raise ValueError(
            "--set needs a function to pass arguments to, and so does --over. "
            f"Name one: {split_target(target)[0]}:NAME."
        )
    if isinstance(found, Model):
        return System(found, names.get("position"), names.get("labels"))  # type: ignore[arg-type]
    if isinstance(found, System):
        return found
    if not isinstance(model := getattr(found, "model", None), Model) or isinstance(found, Kernel):
        raise ValueError(f"{target} is a {type(found).__name__}. Give a Model or a System.")
    return System(model, getattr(found, "position", None), None)  # type: ignore[arg-type]


def _run_file(path: Path) -> dict[str, object]:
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


def _parse_assignment(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"--set got {text!r}. Write NAME=VALUE, such as kappa=2.")
    return name, _parse_value(value)


def _parse_value(text: str) -> object:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        # As a string, "false" would count as true.
        words = {"true": True, "false": False, "inf": float("inf"), "-inf": -float("inf")}
        return words.get(text.strip().lower(), text)
