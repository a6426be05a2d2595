"""Reads a start from a file. Our readers hold one frame in memory, never the trajectory."""

import lzma
import os
import shutil
import tempfile
import warnings
import zlib
from pathlib import Path

import numpy as np
from jaxtyping import PyTree

from stratjax.io.start_files import binary, lammps, molecules, tables, through_ase, xyz
from stratjax.io.start_files.frames import Request, fit
from stratjax.io.start_files.text import Text, ending, open_bytes
from stratjax.particles.poses import CENTRES, ORIENTATIONS


def read_start(
    path: str | os.PathLike[str],
    shape: tuple[int, ...] | None = None,
    *,
    frame: int = -1,
    orientations: bool = False,
) -> PyTree:
    """Read one frame's coordinates, in the file's own units, ordered by id if it has ids.

    The formats are .npy, XYZ, text tables, LAMMPS, PDB and GRO; with the `ase` extra, scaled LAMMPS
    dumps, CIF, POSCAR and more; and with the `gsd` extra, GSD.

    Args:
        path: The file, which may be compressed.
        shape: The shape that the position must have. A table or .npy file needs it to be
            read as a trajectory.
        frame: Counted from 0, or from the end if negative.
        orientations: Whether to return the dict of centres and orientations that spheres with
            `Patches` start from. Only GSD holds those.

    Returns:
        A NumPy array, or with `orientations` a dict of two.

    Example:
        `sj.sample(key, model, sj.read_start("cluster.xyz", (6, 3)))`
    """
    if np.ndim(frame) or np.asarray(frame).dtype.kind not in "iu":
        raise ValueError(f"frame is {frame!r}. Pass a whole number: 0 is the first, -1 the last.")
    if shape is not None and not all(isinstance(n, int | np.integer) and n > 0 for n in shape):
        raise ValueError(f"shape is {shape!r}. Pass positive whole numbers, such as (6, 3).")
    request = Request(None if shape is None else tuple(map(int, shape)), int(frame))
    try:
        with np.errstate(all="ignore"):  # what overflows is refused below
            table = _read(Path(path), request)
        if not table.size:
            raise ValueError("it holds no coordinates. Give one row for each particle")
        if not np.isfinite(table).all():
            raise ValueError("it holds NaN or infinity. Give finite coordinates")
        table = fit(table, request.shape)
        if orientations and np.shape(request.orientations) != (len(table), 4):  # type: ignore[arg-type]
            raise ValueError(
                "it holds no orientation for each particle. Give a GSD file, or pass the centres "
                "alone to particles.build as position="
            )
    except ValueError as error:
        raise ValueError(f"Cannot read the start {path}: {str(error).rstrip('.')}.") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"it does not unpack ({error}). Copy it again"
        raise ValueError(f"Cannot read the start {path}: {cause}.") from error
    if request.warning:
        warnings.warn(f"The start {path} {request.warning}.", stacklevel=2)
    return {CENTRES: table, ORIENTATIONS: request.orientations} if orientations else table


def _read(path: Path, request: Request) -> np.ndarray:
    if path.is_fifo():
        # A pipe can be read only once, and the readers make several passes.
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.name)
            with path.open("rb") as pipe, copy.open("wb") as file:
                shutil.copyfileobj(pipe, file)
            return _read(copy, request)
    with open_bytes(path) as file:
        first = file.read(8)
    if first.startswith(binary.NPY_MARK):
        return binary.read_npy(path, request)
    if first == binary.GSD_MARK:
        return binary.read_gsd(path, request)
    if ending(path) in through_ase.NAMES:
        return through_ase.read(path, f"frame {request.frame} of this file", request.frame)
    text = Text(path)
    formats = (
        (xyz.is_xyz, xyz.read_xyz),
        (lammps.is_dump, lammps.read_dump),
        (lammps.is_data, lammps.read_data),
        (molecules.is_pdb, molecules.read_pdb),
        (molecules.is_gro, molecules.read_gro),
    )
    read = next((read for matches, read in formats if matches(text)), tables.read_table)
    return read(text, request)
