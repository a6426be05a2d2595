"""The folder of a call of `anneal`. docs/annealing.md describes the format.

The warm-up is an ordinary checkpoint in a folder of its own, which also tells this call from any
other. Each later commit replaces one file, so a kill at any moment leaves the last one whole.
"""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stratjax.analysis.draws import Draws
from stratjax.annealing.pilot import Stage
from stratjax.annealing.population import Course, Population
from stratjax.annealing.tempering import at_power
from stratjax.io import folder as files
from stratjax.io.checkpoint import (
    Checkpoint,
    Claim,
    PathLike,
    check_settings,
    claiming,
    revived,
    set_up,
    take_up,
    write_run,
)
from stratjax.kernels.storage import restore, store
from stratjax.model.arguments import Json
from stratjax.model.state import State
from stratjax.running.cursor import Cursor, first_cursor
from stratjax.running.plan import Plan

FORMAT = "stratjax annealing"
VERSION = 1
PRIOR, STAGES, POPULATION = "prior", "stages.npz", "population.npz"


class InMemory:
    """The store of a call with no checkpoint. It holds the starting point, and writes nothing."""

    def __init__(self, plan: Plan, cursor: Cursor, course: Course | None = None):
        self.plan, self.cursor, self.course = plan, cursor, course

    def commit_warmup(self, cursor: Cursor, draws: object) -> None: ...
    def commit(self, course: Course | None) -> None: ...
    def finish(self, run: Draws) -> None: ...


class OnDisk(InMemory):
    """The store of a call with a checkpoint: a locked folder, and the point to resume from."""

    def __init__(
        self, claim: Claim, prior: Checkpoint, plan: Plan, cursor: Cursor, course: Course | None
    ):
        super().__init__(plan, cursor, course)
        self._claim, self._prior = claim, prior

    def commit_warmup(self, cursor: Cursor, draws: object) -> None:
        self._claim.commit(lambda: self._prior.write(cursor, draws), "in warm-up")

    def commit(self, course: Course | None) -> None:
        """Store the progress. The pilot passes None, which stores nothing but lets SIGTERM exit."""
        if course is None:
            return self._claim.commit(lambda: None, "while placing the powers")
        done = f"after {course.population.stages_done} of {len(course.stages)} powers"
        return self._claim.commit(lambda: _write(self._claim.folder, course), done)

    def finish(self, run: Draws) -> None:
        """Store the run beside the rest, where `load` finds it."""
        folder = self._claim.folder

        def write() -> None:
            if not (folder / files.HEADER).exists():
                write_run(folder, run)

        self._claim.commit(write, "with the run complete")


@contextlib.contextmanager
def open_annealing(
    path: PathLike | None, plan: Plan, settings: dict[str, Json]
) -> Iterator[InMemory]:
    """Lock and open the folder, if it is new or is this call's. `plan` is that of the prior."""
    first = first_cursor(plan)
    if path is None:
        yield InMemory(plan, first)
        return

    def check(folder: Path) -> None:
        header = files.read_versioned(folder, files.ANNEALING, FORMAT, VERSION)
        with files.blaming_damage(folder):
            stored = {name: header["settings"][name] for name in settings}
        check_settings(folder, stored, settings)

    def prepare(folder: Path) -> None:
        if files.is_new(folder):
            header = {"format": FORMAT, "version": VERSION, "settings": settings}
            with files.replacing(folder / files.ANNEALING) as file:
                file.write(json.dumps(header, indent=1).encode())
        check(folder)
        # Never remake the prior's folder once a population exists, since it identifies the call.
        if not (folder / POPULATION).exists():
            set_up(folder / PRIOR, plan, first)

    with claiming(path, check, prepare) as claim:
        # Every host reads before `take_up` lets the first one go on to write.
        course = _read(claim.folder) if (claim.folder / POPULATION).exists() else None
        try:
            prior, going_on, cursor = take_up(claim.folder / PRIOR, plan, first)
        except ValueError as error:
            # The prior's chains observe the log likelihood.
            raise ValueError(str(error).replace(" in observe.", " in log_likelihood.")) from None
        if course is not None:
            stages = [
                stage._replace(kernel=at_power(revived(stage.kernel, plan), stage.power))  # type: ignore[arg-type]
                for stage in course.stages
            ]
            course = course._replace(stages=stages)
        yield OnDisk(claim, prior, going_on, cursor, course)


def _write(folder: Path, course: Course) -> None:
    if not (folder / POPULATION).exists():
        stages = [stage._asdict() | {"kernel": store(stage.kernel)} for stage in course.stages]
        with files.replacing(folder / STAGES) as file:
            np.savez_compressed(file, stages=json.dumps(stages))
    arrays = course.population._asdict()
    arrays |= arrays.pop("states")._asdict()
    with files.replacing(folder / POPULATION) as file:
        np.savez(file, **arrays, step=course.step, generator=json.dumps(course.generator))


def _read(folder: Path) -> Course:
    """Read the last commit, whose kernels have no model yet."""
    with files.blaming_damage(folder):
        with (folder / STAGES).open("rb") as file:
            stored = json.loads(str(np.load(file)["stages"]))
        stages = [Stage(**each | {"kernel": restore(each["kernel"])}) for each in stored]
        with (folder / POPULATION).open("rb") as file:
            found = {name: a if a.ndim else a.item() for name, a in np.load(file).items()}
        step, generator = found.pop("step"), json.loads(found.pop("generator"))
        states = State(found.pop("position"), found.pop("labels"))
        population = Population(states, **found)
        if stages[-1].power != 1 or not 0 <= population.stages_done <= len(stages):
            raise ValueError("the powers and the population do not fit together")
    return Course(stages, population, step, generator)
