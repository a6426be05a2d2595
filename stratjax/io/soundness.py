"""Checks that the contents of a checkpoint's files fit together."""

import math

import jax
import numpy as np

from stratjax.analysis.metadata import Metadata
from stratjax.kernels.base import Kernel
from stratjax.kernels.info import Cause, Move
from stratjax.model.arguments import EitherArray, Json
from stratjax.model.label_lists import NONE
from stratjax.model.labels import LABEL_NAMES
from stratjax.running.cursor import Cursor
from stratjax.tuning.symmetry import planes, shift_masks


def check_sound(header: dict[str, Json], cursor: Cursor, entries: np.ndarray | None) -> None:
    """Raise unless the header, the cursor and the `entries` of a `Commit` fit together."""
    (points, labels), warmup = cursor.state, cursor.warmup
    metadata, position = Metadata.restore(header["outline"]), points if entries is None else entries
    chains, rows, groups, kinds = len(labels), metadata.rows, metadata.groups, metadata.kinds
    functions = labels.shape[1] if kinds is None else kinds.num_functions or 0
    symmetry = len(shift_masks(position.shape[1:])), len(planes(position.shape[1:]))
    if metadata.sweeps and position.ndim == 2:  # the flags are then of the sampler's own array
        symmetry = len(metadata.symmetry[0]), len(metadata.symmetry[1])
    counts = (warmup.steps, warmup.restart, warmup.windows, warmup.pilot, *warmup.times)
    most = len(LABEL_NAMES) if kinds is None else functions
    parts = {
        "the states": points.dtype in (np.float32, np.float64)
        and points.size > 0
        and points.shape[:1] == position.shape[:1] == (chains,)
        and labels.dtype.kind == "i"
        and (((labels >= 0) & (labels < most)) | (bool(kinds) & (labels == NONE))).all(),
        "the counts": cursor.counts.shape
        == (len(cursor.kernel.simple_kernels()), len(rows or [0]), len(Move), len(Cause))
        and cursor.accepted.shape == (chains, len(Move)),
        "the steps": all(_is_count(n) for n in (cursor.num_draws, warmup.thin - 1, *counts))
        and (warmup.autocorrelation_time is None or 0 <= warmup.autocorrelation_time < np.inf),
        "the names": (
            len(metadata.names) == functions
            if isinstance(header["outline"]["names"], dict)
            else _is_list(metadata.names, str, functions)
        )
        and _is_list(metadata.switchable, bool, len(kinds.runs) if kinds else functions)
        and (rows is None or all(_is_list(row, int, functions) for row in rows)),
        "the metadata": all(map(_is_list, metadata.symmetry, (bool, bool), symmetry))
        and _is_system(metadata.system, position.shape[1:])
        and all(type(note) is str for note in metadata.notes)
        and len(metadata.symmetry) == 2
        and (groups is None or (_is_list(groups, int, chains) and _are_groups(groups))),
        "the arrays": _arrays_fit(header, cursor, position),
        "the kernel": _kernel_fits(cursor.kernel, points[0].size),
    }
    for name, is_sound in parts.items():
        if not is_sound:
            raise ValueError(f"{name} and the rest do not fit together")


def _is_count(value: Json) -> bool:
    return type(value) is int and 0 <= value < 2**62


def _is_list(value: Json, kind: type, length: int) -> bool:
    return type(value) is list and len(value) == length and all(type(v) is kind for v in value)


def _is_system(record: Json, shape: tuple[int, ...]) -> bool:
    """Whether the record's box, if it has one, gives each axis a length and a periodic flag."""
    box = (record or {}).get("box")
    return box is None or (
        (len(shape) != 2 or len(box) == shape[1])
        and all(0 < length < 1e30 and type(is_periodic) is bool for length, is_periodic in box)
    )


def _are_groups(groups: list[int]) -> bool:
    sizes = np.unique(groups, return_counts=True)[1]
    return len(sizes) > 1 and sizes.min() > 1


def _arrays_fit(header: dict[str, Json], cursor: Cursor, position: EitherArray) -> bool:
    labels, settings = cursor.state.labels, header["settings"]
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


def _kernel_fits(kernel: Kernel, size: int) -> bool:
    leaves = jax.tree.leaves(kernel.with_static_counts())
    are_numbers = all(np.asarray(leaf).dtype.kind in "iuf" for leaf in leaves)
    return are_numbers and getattr(kernel.step_sizes(), "shape", ()) in ((), (size,))
