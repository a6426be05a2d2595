"""Hands one frame to a reader of ASE.

Those readers hold a whole file in memory, and refuse a species that is no element. So
they are given one frame, with every particle made the same.
"""

import io
from collections.abc import Iterable
from typing import TYPE_CHECKING

from stratjax.io.extras import import_extra

if TYPE_CHECKING:
    from ase import Atoms


def parse(kind: str, reader: str, lines: Iterable[str], first: int, **options: object) -> "Atoms":
    """`reader` is a function's path under `ase.io`, and `first` the frame's line in the file."""
    module, name = reader.split(".")
    read = getattr(import_extra(f"ase.io.{module}", "ase", f"Reading a {kind} file"), name)
    try:
        return read(io.StringIO("\n".join(lines) + "\n"), **options)
    except (ValueError, LookupError, RuntimeError, OverflowError) as error:
        raise ValueError(
            f"ASE cannot read the {kind} frame at line {first} ({str(error)[:200]}). Check "
            "that its numbers are complete and in their columns"
        ) from error
