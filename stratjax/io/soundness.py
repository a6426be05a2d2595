"""Whether what a checkpoint's files hold fits together. Each check raises a `ValueError`."""

import math
from typing import Any

import jax
import numpy as np

from stratjax.kernels.kernel import Kernel
from stratjax.kernels.state import Cause, Move
from stratjax.model.labels import LABEL_NAMES
from stratjax.running.loop import Cursor
from stratjax.tuning.symmetry import planes, shift_masks


def check_sound(header: dict[str, Any], cursor: Cursor) -> None:
    (position, labels), warmup, outline = cursor.state, cursor.warmup, header["outline"]
    chains, functions = labels.shape
    rows, groups = outline["rows"], outline.get("groups")
    symmetry = len(shift_masks(position.shape[1:])), len(planes(position.shape[1:]))
    counts = (warmup.steps, warmup.restart, warmup.windows, warmup.pilot, *warmup.times)
    parts = {
        "the states": position.dtype in (np.float32, np.float64)
        and position.size > 0
        and position.shape[:1] == (chains,)
        and np.isin(labels, range(len(LABEL_NAMES))).all(),
        "the counts": cursor.counts.shape == (len(rows or [0]), len(Move), len(Cause))
        and cursor.accepted.shape == (chains, len(Move)),
        "the steps": all(_is_count(n) for n in (cursor.num_draws, warmup.thin - 1, *counts))
        and (warmup.memory is None or 0 <= warmup.memory < np.inf),
        "the names": _is_list(outline["names"], str, functions)
        and _is_list(outline["switchable"], bool, functions)
        and (rows is None or all(_is_list(row, int, functions) for row in rows)),
        "the outline": all(map(_is_list, outline["symmetry"], (bool, bool), symmetry))
        and len(outline["symmetry"]) == 2
        and (groups is None or (_is_list(groups, int, chains) and _are_groups(groups))),
        "the arrays": _arrays_fit(header, cursor),
        "the kernel": _kernel_fits(cursor.kernel, position[0].size),
    }
    for name, is_sound in parts.items():
        if not is_sound:
            raise ValueError(f"{name} and the rest do not fit together")


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**62


def _is_list(value: Any, kind: type, length: int) -> bool:
    return type(value) is list and len(value) == length and all(type(v) is kind for v in value)


def _are_groups(groups: list[int]) -> bool:
    sizes = np.unique(groups, return_counts=True)[1]
    return len(sizes) > 1 and sizes.min() > 1


def _arrays_fit(header: dict[str, Any], cursor: Cursor) -> bool:
    (position, labels), settings = cursor.state, header["settings"]
    shapes = [tuple(array["shape"]) for array in header["arrays"]]
    if cursor.moments is not None:
        shapes = [*(leaf.shape for leaf in cursor.moments.mean), labels.shape]
        if shapes[:-1] != [leaf.shape for leaf in cursor.moments.squares]:
            return False
    numbers, tree = jax.tree.leaves(header["structure"]), settings["position tree"]
    if tree is not None:
        sizes = [math.prod(shape) for shape in tree["shapes"] if all(map(_is_count, shape))]
        is_whole = sorted(jax.tree.leaves(tree["structure"])) == list(range(len(tree["shapes"])))
        if not is_whole or position.shape[1:] != (sum(sizes),):
            return False
    if not settings["observe"]:
        leaves = [position.shape[1:]] if tree is None else tree["shapes"]
        is_alike = header["structure"] == (0 if tree is None else tree["structure"])
        if not is_alike or shapes[:-1] != [(len(labels), *shape) for shape in leaves]:
            return False
    return (
        sorted(numbers) == list(range(len(shapes) - 1))
        and shapes[-1] == labels.shape
        and all(shape[:1] == labels.shape[:1] for shape in shapes)
    )


def _kernel_fits(kernel: Any, size: int) -> bool:
    if not isinstance(kernel, Kernel):
        return False
    leaves = jax.tree.leaves(kernel.with_static_counts())
    are_numbers = all(np.asarray(leaf).dtype.kind in "iuf" for leaf in leaves)
    return are_numbers and np.shape(kernel.strides) in ((), (size,))
