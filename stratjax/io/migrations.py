"""Brings what older checkpoints hold into today's form, in memory. Their files stay as they are.

A kernel's older forms are read beside its class, through `kernels/storage.py`.
"""

from collections.abc import Callable

import numpy as np

from stratjax.kernels.base import Kernel
from stratjax.kernels.info import Move
from stratjax.kernels.storage import restore, store
from stratjax.model.arguments import Json
from stratjax.tuning.symmetry import planes, shift_masks


def update_header(
    header: dict[str, Json], read_kernel: Callable[[], dict[str, Json]]
) -> dict[str, Json]:
    """The header in today's form, but with its old version, which decides how it is resumed."""
    metadata, settings = header["outline"], header["settings"]
    if header["version"] == 1:
        # Version 1 stored only whether a model may drift, and not along which axes.
        shape, may_drift = tuple(settings["position shape"]), bool(metadata.pop("may_drift"))
        metadata["symmetry"] = [
            [may_drift] * len(each) for each in (shift_masks(shape), planes(shape))
        ]
        settings |= {"target_ess": None, "position tree": None}
    if header["version"] <= 2:
        cell = metadata.pop("cell", None)
        metadata |= {
            "system": cell and {"box": cell},
            "sweeps": read_kernel()["type"] == "LocalWalk",
        }
        if isinstance(settings.get("kernel"), dict):
            settings["kernel"] = store(restore(settings["kernel"]))
    return header


def split_counts(kernel: Kernel, counts: np.ndarray) -> np.ndarray:
    """Split version 2's one table of counts by kernel, giving each move to one that makes it."""
    kernels = kernel.simple_kernels()
    split = np.zeros((len(kernels), *counts.shape), counts.dtype)
    is_walk = [hasattr(each, "sigma_bdy") for each in kernels]
    for move in Move:
        # Walks had the first three moves, and other kernels the fourth.
        owners = [k for k in range(len(kernels)) if is_walk[k] != (move == Move.HAMILTONIAN)] or [0]
        split[owners[-1 if move == Move.HAMILTONIAN else 0], :, move] = counts[:, move]
    return split
