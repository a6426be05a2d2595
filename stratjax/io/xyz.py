"""Trajectories as extended XYZ."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stratjax.analysis.draws import Draws
from stratjax.model.cell import Cell
from stratjax.model.labels import EQUALITY

_MOST_LABELS = 5000


def bonds_of(names: Sequence[str], labels: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of the equalities that are named like "bond 2-5"."""
    held = (names[index] for index in np.flatnonzero(labels == EQUALITY).tolist())
    matches = (re.fullmatch(r"bond (\d+)-(\d+)", name) for name in held)
    return [(int(match[1]), int(match[2])) for match in matches if match]


def particle_frames(run: Draws, chain: int) -> tuple[np.ndarray, np.ndarray]:
    """One chain's positions, as (draw, particle, direction), and its labels."""
    if run.positions is None or run.labels is None:
        raise ValueError("This run kept no positions. Sample without observe, and keep the draws.")
    if not isinstance(run.positions, np.ndarray):
        raise ValueError("The positions are pytrees, and this needs one array of particles.")
    if not 0 <= chain < len(run.positions):
        raise ValueError(f"chain is {chain}. Pass one from 0 to {len(run.positions) - 1}.")
    frames = run.positions[chain]
    frames = frames[:, None] if frames.ndim == 2 else frames
    if frames.ndim != 3 or frames.shape[2] > 3:
        raise ValueError(
            f"Positions have shape {run.positions.shape[2:]}, and this needs "
            "(particles, 1 to 3 directions)."
        )
    return frames, run.labels[chain]


def as_radii(radii: Any, count: int) -> np.ndarray:
    if np.shape(radii) not in ((), (count,)):
        raise ValueError(f"radii has shape {np.shape(radii)}. Pass one, or {count}.")
    return np.broadcast_to(radii, count)


def _cell_fields(cell: Cell | None) -> str:
    if cell is None:
        return 'pbc="F F F"'
    # Viewers need a cell with a volume, so a flat box is given a depth.
    depth = max(length for length, _ in cell)
    lengths, is_periodic = zip(*cell, *[[depth, False]] * (3 - len(cell)), strict=True)
    lattice = " ".join(map(repr, np.diag(lengths).ravel().tolist()))
    flags = " ".join("T" if flag else "F" for flag in is_periodic)
    return f'Lattice="{lattice}" pbc="{flags}"'


def write_xyz(run: Draws, path: Any, chain: int, radii: Any) -> None:
    frames, labels = particle_frames(run, chain)
    count = frames.shape[1]
    properties, extra = "species:S:1:pos:R:3", np.zeros((count, 0))
    if radii is not None:
        properties, extra = f"{properties}:radius:R:1", as_radii(radii, count)[:, None]
    cell, times = _cell_fields(run._outline.cell), run.times
    with Path(path).open("w", encoding="utf-8") as file:
        for draw, (frame, theirs) in enumerate(zip(frames, labels, strict=True)):
            lists = {"labels": theirs, "bonds": np.ravel(bonds_of(run.names, theirs))}
            if len(theirs) > _MOST_LABELS and run.kernel.is_local:  # the bonds say as much
                del lists["labels"]
            fields = [f'{k}="{" ".join(map(str, v))}"' for k, v in lists.items() if len(v)]
            fields += [] if times is None else [f"Time={times[draw]:.12e}"]
            print(count, file=file)
            print(f"Properties={properties} {cell} draw={draw}", *fields, file=file)
            for row in np.hstack([np.pad(frame, ((0, 0), (0, 3 - frame.shape[1]))), extra]):
                print("X", *(repr(float(value)) for value in row), file=file)
