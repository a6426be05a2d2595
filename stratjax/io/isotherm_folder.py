"""The folder of a call of `isotherm`. docs/open-systems.md describes the format.

The start is an ordinary checkpoint in a folder of its own; see `checkpoint.open_progress`.
"""

import contextlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from stratjax.io import folder as files
from stratjax.io.checkpoint import PathLike, ProgressFiles, open_progress, revived
from stratjax.kernels.base import Kernel
from stratjax.kernels.storage import restore, store
from stratjax.model.state import State
from stratjax.particles.isotherms.ledger import Ledger
from stratjax.running.plan import Plan

VERSION = 1
START, COURSE = "start", "course.npz"
_FILES = ProgressFiles(files.ISOTHERM, VERSION, START, COURSE)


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
    with open_progress(path, _FILES, plan, {}, _read) as (claim, stored, _):

        def commit(course: Course) -> None:
            claim.commit(
                lambda: _write(claim.folder, course), f"after {course.ledger.steps:,} steps"
            )

        yield stored._replace(kernel=revived(stored.kernel, plan)) if stored else first, commit


def _write(folder: Path, course: Course) -> None:
    arrays: PyTree = {"kernel": json.dumps(store(course.kernel))} | course.state._asdict()
    arrays |= course.ledger._asdict() | {"counts": course.counts}
    files.write_arrays(folder / COURSE, arrays, is_compressed=True)


def _read(folder: Path) -> Course:
    """Read the last commit, whose kernel has no model yet."""
    found = files.read_arrays(folder / COURSE)
    kernel, counts = restore(json.loads(found.pop("kernel"))), found.pop("counts")
    state = State(found.pop("position"), found.pop("labels"))
    return Course(kernel, state, counts, Ledger(**found))
