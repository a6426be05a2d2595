"""Reads --start into the structure of the model's own position."""

import json
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from stratjax.io.start_files import read_start
from stratjax.io.start_files.named import read_by_name
from stratjax.io.start_files.text import Text
from stratjax.model.coordinates import entry_names, pack
from stratjax.particles.poses import CENTRES, ORIENTATIONS


def read_position(
    path: Path, template: PyTree, frame: int, names: Sequence[str] | None = None
) -> PyTree:
    """Read a position shaped like `template`, or the file's own array if that is None.

    `names` are those that a polytope gives to its variables.
    """
    if template is None:
        return np.squeeze(read_start(path, frame=frame))
    vector, packing = pack(template)
    tree = packing.to_user(np.asarray(vector))
    # The names of a plain array's entries are those that --csv writes.
    named = read_by_name(path, names or entry_names(tree, "x"), frame, must_name_all=bool(names))
    if named is not None:
        return packing.to_user(named.reshape(vector.shape))
    if packing.structure is None:
        return read_start(path, vector.shape, frame=frame)
    leaves = _by_name(tree)
    if leaves.keys() == {CENTRES, ORIENTATIONS} and path.suffix.lower() == ".gsd":
        return read_start(path, leaves[CENTRES].shape, frame=frame, orientations=True)
    shapes = {name: leaf.shape for name, leaf in leaves.items() if leaf.size}
    try:
        if path.suffix.lower() in (".json", ".npz"):
            found = _read_named(path, shapes, frame)
        else:
            found = _read_in_order(path, shapes, frame)
    except ValueError as error:
        wanted = ", ".join(f"{name} of shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"{error} The position has {wanted}. Give these by name in a .json or .npz file, or "
            "all their numbers in one row."
        ) from error
    return jax.tree.unflatten(jax.tree.structure(tree), (leaves | found).values())


def _by_name(tree: PyTree) -> dict[str, np.ndarray]:
    """The tree's leaves in JAX's order, under names such as `a` and `layer.weights`."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(keys, simple=True, separator="."): leaf for keys, leaf in leaves}


def _read_named(
    path: Path, shapes: dict[str, tuple[int, ...]], frame: int
) -> dict[str, np.ndarray]:
    if frame not in (0, -1):
        raise ValueError(f"--frame is {frame}, and {path} holds one position.")

    def look_up(node: PyTree, name: str) -> PyTree:
        if not name or (isinstance(node, dict) and name in node):
            return node[name] if name else node
        key, _, rest = name.partition(".")
        return look_up(node[int(key) if isinstance(node, list) else key], rest)

    try:
        with path.open("rb") as file:
            stored = json.load(file) if path.suffix.lower() == ".json" else dict(np.load(file))
        found = {name: np.asarray(look_up(stored, name), float) for name in shapes}
    except (ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"Cannot read the start {path}: {cause}.") from error
    for name, shape in shapes.items():
        if np.squeeze(found[name]).shape != tuple(length for length in shape if length != 1):
            raise ValueError(f"In the start {path}, {name} has the shape {found[name].shape}.")
    return {name: found[name].reshape(shape) for name, shape in shapes.items()}


def _read_in_order(
    path: Path, shapes: dict[str, tuple[int, ...]], frame: int
) -> dict[str, np.ndarray]:
    if len(shapes) == 1:
        return {name: read_start(path, shape, frame=frame) for name, shape in shapes.items()}
    names = _order_in(path, list(shapes))
    ends = np.cumsum([np.prod(shapes[name], dtype=int) for name in names])
    # Only one row is accepted, since the order of the leaves in a larger table is ambiguous.
    parts = np.split(read_start(path, (1, ends[-1]), frame=frame)[0], ends[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(names, parts, strict=True)}


def _order_in(path: Path, names: list[str]) -> list[str]:
    """The order in which a table names the leaves, or JAX's if it does not name them all."""
    try:
        head = "\n".join(line for _, line in Text(path).head) if path.is_file() else ""
    except (ValueError, OSError, EOFError):  # it is no table
        return names
    matches = {name: re.search(rf"\b{re.escape(name)}(?![^\W\d_])", head, re.I) for name in names}
    places = {name: match.start() for name, match in matches.items() if match}
    # `read_start` itself sorts the columns x, y and z.
    if len(places) < len(names) or {"x", "y"} <= places.keys():
        return names
    return sorted(names, key=places.__getitem__)
