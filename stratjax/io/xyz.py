"""Trajectories as extended XYZ."""

import os
from pathlib import Path

import numpy as np
from jax.typing import ArrayLike

from stratjax.analysis.draws import Draws
from stratjax.model.label_lists import for_user
from stratjax.particles.measures import Frames

_MOST_LABELS = 5000


def _cell_fields(box: list[tuple[float, bool]] | None) -> str:
    if box is None:
        return 'pbc="F F F"'
    # Viewers need a cell with a volume, so a flat box is given a depth.
    depth = max(length for length, _ in box)
    lengths, is_periodic = zip(*box, *[(depth, False)] * (3 - len(box)), strict=True)
    lattice = " ".join(map(repr, np.diag(lengths).ravel().tolist()))
    flags = " ".join("T" if flag else "F" for flag in is_periodic)
    return f'Lattice="{lattice}" pbc="{flags}"'


def write_xyz(
    run: Draws, path: str | os.PathLike[str], chain: int, radii: ArrayLike | None
) -> None:
    frames = Frames(run)
    positions = frames.of_chain(chain)
    sizes = frames.radii_or(radii, positions.shape[1])
    # Types are no chemical elements, so they have a column of their own.
    properties, extras = "species:S:1:pos:R:3", []
    if sizes is not None:
        properties, extras = f"{properties}:radius:R:1", [[repr(float(r)) for r in sizes]]
    if frames.types is not None:
        properties += ":sphere_type:S:1"
        extras.append(["_".join(name.split()) or "_" for name in frames.types])
    cell, times = _cell_fields(frames.box), run.times
    # For a large system the bonds say as much as the labels.
    has_labels = len(run.names) <= _MOST_LABELS or not run._metadata.sweeps
    has_labels &= not frames.is_open  # they would name spheres that the frame leaves out
    with Path(path).open("w", encoding="utf-8") as file:
        for draw, frame in enumerate(positions):
            labels = run._require_draws()[chain, draw]
            lists = (
                {"labels": np.asarray(for_user(run._metadata.kinds, labels))} if has_labels else {}
            )
            spheres, bonds = frames.shown(chain, draw)
            lists["bonds"], frame = bonds.ravel(), frame[spheres]
            fields = [f'{k}="{" ".join(map(str, v))}"' for k, v in lists.items() if len(v)]
            fields += [] if times is None else [f"Time={times[draw]:.12e}"]
            print(len(frame), file=file)
            print(f"Properties={properties} {cell} draw={draw}", *fields, file=file)
            for row, *more in zip(
                np.pad(frame, ((0, 0), (0, 3 - frame.shape[1]))),
                *(np.array(each)[spheres] for each in extras),
                strict=True,
            ):
                print("X", *(repr(float(value)) for value in row), *more, file=file)
