"""The formats that are read through ASE, the Atomic Simulation Environment."""

from pathlib import Path
from typing import IO

import numpy as np

from stratjax.io.extras import import_extra

# Formats that ASE reads whole, by their suffixes or VASP's names.
NAMES = frozenset(["cfg", "cif", "contcar", "gen", "mol", "poscar", "sdf", "traj", "vasp", "xsf"])


def read(source: Path | IO[str], kind: str, frame: int, form: str | None = None) -> np.ndarray:
    """Read a frame's positions. `kind` is for messages, and `form` is ASE's name for the format."""
    reader = import_extra("ase.io", "ase", f"Reading {kind}").read
    try:
        atoms = reader(source, frame, form, do_not_split_by_at_sign=True)
    except Exception as error:  # each of its readers fails in its own way
        raise ValueError(
            f"ASE cannot read {kind} ({repr(error)[:200]}). Check its format, and its frames"
        ) from error
    # ASE leaves the box's origin out of a dump's scaled positions.
    return atoms.positions + (np.ravel(atoms.get_celldisp()) if form else 0)
