"""The folder of a call of `isotherm`. docs/open-systems.md describes the format.

The start is an ordinary checkpoint in a folder of its own, which tells this call from any other.
Each commit replaces one file, so a kill at any moment leaves the last one whole.
"""

import contextlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from stratjax.io import folder as files
from stratjax.io.checkpoint import PathLike, claiming, revived, set_up, take_up
from stratjax.kernels.base import Kernel
from stratjax.kernels.storage import restore, store
from stratjax.model.state import State
from stratjax.particles.isotherms.ledger import Ledger
from stratjax.running.cursor import first_cursor
from stratjax.running.plan import Plan

FORMAT = "stratjax isotherm"
VERSION = 1
START, COURSE = "start", "course.npz"


class Course(NamedTuple):
    """The progress of `isotherm`: all that is needed to resume, bit for bit."""

    kernel: Kernel  # without its bias
    state: State
    counts: np.ndarray  # of the proposals since the bias last changed
    ledger: Ledger


@contextlib.contextmanager
def open_isotherm(
    path: PathLike | None, plan: Plan, first: Course
) -> Iterator[tuple[Course, Callable[[Course], None]]]:
    """Lock the folder, and yield the progress to resume from and a function that stores more."""
    if path is None:
        yield first, lambda course: None
        return

    def check(folder: Path) -> None:
        files.read_versioned(folder, files.ISOTHERM, FORMAT, VERSION)

    def prepare(folder: Path) -> None:
        if files.is_new(folder):
            with files.replacing(folder / files.ISOTHERM) as file:
                file.write(json.dumps({"format": FORMAT, "version": VERSION}).encode())
        if not (folder / COURSE).exists():
            set_up(folder / START, plan, first_cursor(plan))

    with claiming(path, check, prepare) as claim:

        def commit(course: Course) -> None:
            claim.commit(
                lambda: _write(claim.folder, course), f"after {course.ledger.steps:,} steps"
            )

        # Every host reads before `take_up` lets the first one go on to write.
        stored = _read(claim.folder) if (claim.folder / COURSE).exists() else None
        take_up(claim.folder / START, plan, first_cursor(plan))
        yield stored._replace(kernel=revived(stored.kernel, plan)) if stored else first, commit


def _write(folder: Path, course: Course) -> None:
    arrays: PyTree = course.state._asdict() | course.ledger._asdict() | {"counts": course.counts}
    with files.replacing(folder / COURSE) as file:
        np.savez_compressed(file, kernel=json.dumps(store(course.kernel)), **arrays)


def _read(folder: Path) -> Course:
    """Read the last commit, whose kernel has no model yet."""
    with files.blaming_damage(folder), (folder / COURSE).open("rb") as file:
        found = {name: a if a.ndim else a.item() for name, a in np.load(file).items()}
        kernel, counts = restore(json.loads(found.pop("kernel"))), found.pop("counts")
        state = State(found.pop("position"), found.pop("labels"))
        return Course(kernel, state, counts, Ledger(**found))
