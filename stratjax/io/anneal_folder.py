"""The folder of a call of `anneal`. docs/annealing.md describes the format.

The warm-up is an ordinary checkpoint in a folder of its own; see `checkpoint.open_progress`.
"""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from stratjax.analysis.draws import Draws
from stratjax.annealing.pilot import Stage
from stratjax.annealing.population import Course, Population
from stratjax.annealing.tempering import at_power
from stratjax.io import folder as files
from stratjax.io.checkpoint import (
    Checkpoint,
    Claim,
    PathLike,
    ProgressFiles,
    open_progress,
    revived,
    write_run,
)
from stratjax.kernels.storage import restore, store
from stratjax.model.arguments import Json
from stratjax.model.state import State
from stratjax.running.cursor import Cursor, first_cursor
from stratjax.running.plan import Plan

VERSION = 1
PRIOR, STAGES, POPULATION = "prior", "stages.npz", "population.npz"
_FILES = ProgressFiles(files.ANNEALING, VERSION, PRIOR, POPULATION)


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
    if path is None:
        yield InMemory(plan, first_cursor(plan))
        return
    with contextlib.ExitStack() as stack:
        try:
            opening = open_progress(path, _FILES, plan, settings, _read)
            claim, course, (prior, going_on, cursor) = stack.enter_context(opening)
        except ValueError as error:
            # The prior's chains observe the log likelihood.
            error.args = (str(error).replace(" in observe.", " in log_likelihood."),)
            raise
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
        files.write_arrays(folder / STAGES, {"stages": json.dumps(stages)}, is_compressed=True)
    arrays = course.population._asdict()
    arrays |= arrays.pop("states")._asdict()
    arrays |= {"step": course.step, "generator": json.dumps(course.generator)}
    files.write_arrays(folder / POPULATION, arrays)


def _read(folder: Path) -> Course:
    """Read the last commit, whose kernels have no model yet."""
    stored = json.loads(files.read_arrays(folder / STAGES)["stages"])
    stages = [Stage(**each | {"kernel": restore(each["kernel"])}) for each in stored]
    found = files.read_arrays(folder / POPULATION)
    step, generator = found.pop("step"), json.loads(found.pop("generator"))
    population = Population(State(found.pop("position"), found.pop("labels")), **found)
    if stages[-1].power != 1 or not 0 <= population.stages_done <= len(stages):
        raise ValueError("the powers and the population do not fit together")
    return Course(stages, population, step, generator)
