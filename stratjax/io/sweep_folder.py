"""A sweep's folder: an ordinary checkpoint for each model, and a file that ties them together.

A chunk's states are first stored beside the old ones, under the number of the commit. They count
once `sweep.json` has that number, and are then renamed. A kill at any moment therefore commits
either no run or all of them, and the next call finishes the renaming.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from stratjax.io import folder as files
from stratjax.io.checkpoint import Checkpoint, Claim, check_settings, claiming, set_up, take_up
from stratjax.running.exchange import HEADINGS, Rung, Swaps, no_swaps
from stratjax.running.loop import LoopState
from stratjax.running.plan import Plan

VERSION = 1

_STAGED = "state-{}.npz"


class Record(NamedTuple):
    """What `sweep.json` holds."""

    num_models: int
    commit: int
    steps: int | None  # the steps of every run, if they advance together
    swaps: Swaps | None


class SweepOnDisk:
    def __init__(self, claim: Claim, runs: Sequence[Checkpoint], loop: LoopState, commit: int):
        self.runs, self._claim, self._loop, self._commit = runs, claim, loop, commit

    def commit(self, loop: LoopState, draws: Sequence[PyTree]) -> None:
        folder, number = self._claim.folder, self._commit + 1
        pairs = enumerate(zip(loop.cursors, self._loop.cursors, strict=True))
        moved = [k for k, (new, old) in pairs if new is not old]

        def write() -> None:
            for k in moved:
                self.runs[k].write(loop.cursors[k], draws[k], _STAGED.format(number))
            _write_record(folder, loop, number)
            for k in moved:
                _complete(folder / str(k), number)
                self.runs[k].declare(loop.cursors[k].num_draws)

        done = min(cursor.num_draws for cursor in loop.cursors)
        self._claim.commit(write, f"after {done:,} draws")
        self._loop, self._commit = loop, number

    def draws(self, number: int, count: int) -> PyTree:
        return self.runs[number].draws(count)


@contextlib.contextmanager
def open_sweep(
    path: str | os.PathLike[str], plans: Sequence[Plan], first: LoopState
) -> Iterator[tuple[SweepOnDisk, Sequence[Plan], LoopState]]:
    """Lock and open the folder, and yield its store, and the plans and progress to resume."""

    def prepare(folder: Path) -> None:
        if files.is_new(folder):
            _write_record(folder, first, 0)
        record = read_record(folder)
        stored = _settings(record.num_models, record.swaps)
        check_settings(folder, stored, _settings(len(first.cursors), first.swaps))
        for k, (plan, cursor) in enumerate(zip(plans, first.cursors, strict=True)):
            if not record.commit:
                set_up(folder / str(k), plan, cursor)
            _complete(folder / str(k), record.commit)

    with claiming(path, read_record, prepare) as claim:
        record, folders = read_record(claim.folder), run_folders(claim.folder)
        runs, going_on, cursors = zip(*map(take_up, folders, plans, first.cursors), strict=True)
        with files.blaming_damage(claim.folder):
            if record.steps is not None and {each.steps for each in cursors} != {record.steps}:
                raise ValueError("its runs are not all at the same step")
            if record.swaps and len(record.swaps.trips) != plans[0].num_chains:
                raise ValueError("the swaps and the runs do not fit together")
        # Whether the runs advance together is stored, since another machine might choose otherwise.
        loop = LoopState(list(cursors), record.steps is not None, record.swaps)
        yield SweepOnDisk(claim, runs, loop, record.commit), going_on, loop


def is_sweep(folder: Path) -> bool:
    return (folder / files.SWEEP).is_file()


def run_folders(folder: Path) -> list[Path]:
    return [folder / str(k) for k in range(read_record(folder).num_models)]


def count_draws(folder: Path) -> int:
    """The most draws of any run in the last commit, even if its files are not yet renamed."""
    commit = read_record(folder).commit
    if not commit:
        return 0
    staged = [each / _STAGED.format(commit) for each in run_folders(folder)]
    return max(files.count_draws(s.parent, s.name if s.exists() else files.STATE) for s in staged)


def read_rung(folder: Path) -> Rung | None:
    """The place of the run in `folder`, if that lies in a sweep with exchange."""
    folder = folder.resolve()
    if not is_sweep(folder.parent) or folder not in (folders := run_folders(folder.parent)):
        return None
    swaps = read_record(folder.parent).swaps
    return swaps and Rung(folders.index(folder), swaps)


def read_record(folder: Path) -> Record:
    stored = files.read_marker(folder, files.SWEEP, VERSION)
    with files.blaming_damage(folder):
        record = Record(*(stored[name] for name in Record._fields))
        if not all(type(n) is int and n >= 0 for n in (record.num_models - 1, record.commit)):
            raise ValueError(f"{files.SWEEP} has counts that are not counts")
        if stored["swaps"] is None:
            return record
        return record._replace(swaps=_read_swaps(stored["swaps"], record))


def _read_swaps(stored: dict[str, PyTree], record: Record) -> Swaps:
    found = [np.array(stored[name]) for name in Swaps._fields]
    swaps = Swaps._make(each if each.ndim else each.item() for each in found)
    blank = map(np.asarray, no_swaps(record.num_models, len(swaps.trips)))
    are_counts = all(
        ours.shape == theirs.shape and ours.dtype == int and (ours >= 0).all()
        for ours, theirs in zip(found, blank, strict=True)
    )
    if not are_counts or record.steps is None or not np.isin(swaps.headings, HEADINGS).all():
        raise ValueError(f"the swaps in {files.SWEEP} and the rest do not fit together")
    return swaps


def _write_record(folder: Path, loop: LoopState, commit: int) -> None:
    steps = loop.cursors[0].steps if loop.is_in_step else None
    record = Record(len(loop.cursors), commit, steps, loop.swaps)._asdict()
    record |= {"swaps": loop.swaps and loop.swaps._asdict()}
    files.write_marker(folder, files.SWEEP, VERSION, record)


def _complete(folder: Path, commit: int) -> None:
    """Put a run's state of this commit in place, and drop any of a commit that was cut short."""
    for staged in folder.glob(_STAGED.format("*") + "*"):
        if staged.name == _STAGED.format(commit):
            staged.replace(folder / files.STATE)
        else:
            staged.unlink()


def _settings(num_models: int, swaps: Swaps | None) -> dict[str, int]:
    return {"number of models": num_models, "exchange": swaps is not None}
