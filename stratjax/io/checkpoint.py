"""Streams a run to a folder, and resumes it.

A chunk's draws are appended first, and count only once the state file has been
replaced. So a kill or a full disk at any moment leaves the last commit whole.
"""

import contextlib
import dataclasses
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from stratjax.analysis.draws import Draws
from stratjax.analysis.metadata import Metadata, metadata_of
from stratjax.io import constants, identity
from stratjax.io import folder as files
from stratjax.io.folder import Commit
from stratjax.io.guarding import catching_sigterm, lock
from stratjax.kernels.base import Kernel
from stratjax.model.arguments import Json
from stratjax.model.coordinates import flatten, packing_of
from stratjax.running.cursor import Cursor, first_cursor
from stratjax.running.loop import LoopState
from stratjax.running.moments import Moments
from stratjax.running.plan import Options, Plan

_SLAB_BYTES = 2**26
_CURE = "Make the call that wrote it, or use another folder."
PathLike = str | os.PathLike[str]
T = TypeVar("T")


class Checkpoint:
    """An open folder. With several hosts, all read it and the first writes it."""

    def __init__(self, folder: Path, header: dict[str, Json], checksums: list[int], plan: Plan):
        self._folder, self._checksums, self._model = folder, checksums, plan.kernel.model
        self._arrays = files.arrays_of(folder, header)
        self._structure = jax.tree.structure(plan.draw_shapes)

    def write(self, cursor: Cursor, draws: PyTree, name: str = files.STATE) -> None:
        """Append the draws, and write to the file `name` the state that commits them."""
        checksums = list(self._checksums)
        for index, new in enumerate(jax.tree.leaves(draws)):
            before, array = cursor.num_draws - new.shape[1], self._arrays[index]
            checksums[index] = array.write(before, new.swapaxes(0, 1), checksums[index])
        densities = identity.densities(self._model, cursor.state)
        commit = Commit(cursor, checksums, _entries(cursor), densities)
        files.write_state(self._folder, commit, name)
        self._checksums = checksums

    def declare(self, count: int) -> None:
        for array in self._arrays:
            array.declare(count)

    def draws(self, count: int) -> PyTree:
        _wait_for_hosts()
        views = [array.view(count).swapaxes(0, 1) for array in self._arrays]
        return jax.tree.unflatten(self._structure, views)


def _entries(cursor: Cursor) -> np.ndarray | None:
    """The states in the user's variables, flattened, if `load` cannot work them out; else None."""
    coordinates = cursor.kernel.model.coordinates
    if coordinates.keeps_entries:
        return None
    return flatten(jax.device_get(coordinates.each_to_user(cursor.state.position)), 1)


class Claim(NamedTuple):
    """A folder that this job has locked."""

    folder: Path
    is_ending: threading.Event

    def commit(self, write: Callable[[], None], when: str) -> None:
        """Write on the first host, and then exit if SIGTERM has come."""
        if jax.process_index() == 0:
            with _explaining_os_errors(self.folder):
                write()
        # All hosts leave after the same chunk, or some would wait for the others.
        if not _wait_for_hosts(not self.is_ending.is_set()):
            print(
                f"stratjax: stopped by SIGTERM {when}. The same call again goes on from "
                f"{self.folder}.",
                file=sys.stderr,
            )
            raise SystemExit(128 + signal.SIGTERM)


class DrawsOnDisk(NamedTuple):
    claim: Claim
    checkpoint: Checkpoint

    def commit(self, loop: LoopState, draws: Sequence[PyTree]) -> None:
        (cursor,) = loop.cursors

        def write() -> None:
            self.checkpoint.write(cursor, draws[0])
            self.checkpoint.declare(cursor.num_draws)

        self.claim.commit(write, f"after {cursor.num_draws:,} draws")

    def draws(self, number: int, count: int) -> PyTree:
        return self.checkpoint.draws(count)


@contextlib.contextmanager
def open_checkpoint(
    path: PathLike, plans: Sequence[Plan], loop: LoopState
) -> Iterator[tuple[DrawsOnDisk, Sequence[Plan], LoopState]]:
    """Lock and open one run's folder, and yield its store, and the plan and progress to resume."""
    (plan,), (first,) = plans, loop.cursors
    with claiming(path, files.read_header, lambda folder: set_up(folder, plan, first)) as claim:
        checkpoint, going_on, cursor = take_up(claim.folder, plan, first)
        yield DrawsOnDisk(claim, checkpoint), [going_on], loop._replace(cursors=[cursor])


@contextlib.contextmanager
def claiming(
    path: PathLike, check: Callable[[Path], object], prepare: Callable[[Path], None]
) -> Iterator[Claim]:
    """Lock and `prepare` the folder, on the first host. One that is not new must pass `check`."""
    folder = _as_folder(path)
    with contextlib.ExitStack() as stack:
        is_ending, is_claimed = stack.enter_context(catching_sigterm()), False
        try:
            if jax.process_index() == 0:
                with _explaining_os_errors(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                    if not files.is_new(folder):
                        check(folder)
                    lock(stack.enter_context((folder / files.LOCK).open("a")), folder)
                    prepare(folder)
            is_claimed = True
        finally:
            is_claimed = _wait_for_hosts(is_claimed)
        if not is_claimed:
            raise ValueError(f"Process 0 cannot use the checkpoint {folder}. See its error.")
        yield Claim(folder, is_ending)


class ProgressFiles(NamedTuple):
    """The folder of a verb that keeps its progress in one file, replaced whole at each commit."""

    marker: str
    version: int
    inner: str  # a subfolder with an ordinary checkpoint, which tells one call from any other
    progress: str


@contextlib.contextmanager
def open_progress(
    path: PathLike,
    names: ProgressFiles,
    plan: Plan,
    settings: dict[str, Json],
    read: Callable[[Path], T],
) -> Iterator[tuple[Claim, T | None, tuple[Checkpoint, Plan, Cursor]]]:
    """Yield the locked folder, any progress that `read` finds, and the inner run as taken up."""
    (marker, version, inner, progress), first = names, first_cursor(plan)

    def check(folder: Path) -> None:
        header = files.read_marker(folder, marker, version)
        with files.blaming_damage(folder):
            stored = {name: header["settings"][name] for name in settings}
        check_settings(folder, stored, settings)

    def prepare(folder: Path) -> None:
        if files.is_new(folder):
            files.write_marker(folder, marker, version, {"settings": settings} if settings else {})
        check(folder)
        # Never remake the subfolder once there is progress, since it identifies the call.
        if not (folder / progress).exists():
            set_up(folder / inner, plan, first)

    with claiming(path, check, prepare) as claim:
        # Every host reads before `take_up` lets the first one go on to write.
        with files.blaming_damage(claim.folder):
            stored = read(claim.folder) if (claim.folder / progress).exists() else None
        yield claim, stored, take_up(claim.folder / inner, plan, first)


def stored_options(path: PathLike | None, options: Options, run: str = "") -> Options:
    """`options`, with the defaults that held when the run in this folder or subfolder began."""
    if path is None or not ((folder := _as_folder(path) / run) / files.HEADER).is_file():
        return options
    header = files.read_header(folder)
    with files.blaming_damage(folder):
        # The default was once 128 chains for every model, even those that now get fewer.
        is_usual = header["settings"]["num_chains"] == 128
        options = options._replace(stored_chains=128 if is_usual else None)
        if header["version"] <= 2:  # these had dense labels
            return options._replace(num_labels=sys.maxsize)
        arrays = header["arrays"]
        return options._replace(num_labels=int(arrays[-1]["shape"][-1]) if arrays else None)


def take_up(folder: Path, plan: Plan, first: Cursor) -> tuple[Checkpoint, Plan, Cursor]:
    """Open the run in a locked folder, if it is this plan's, with the plan and cursor to resume."""
    header = files.read_header(folder)
    if "key" not in header["settings"] and not (folder / files.PROBES).exists():
        raise ValueError(
            f"{folder} was written by run.save or by anneal, and cannot be extended. Use another "
            "folder, with load(folder).state as the start."
        )
    if header["version"] == 1 and plan.num_warmup is None:
        # Version 1's default warm-up had a fixed length.
        plan = dataclasses.replace(plan, num_warmup=1000 + 20 * plan.first_state.position.size)
    _check_identity(folder, header, plan, first)
    cursor, checksums, entries, densities = files.read_state(folder, header)
    if densities is not None and identity.has_other_densities(
        densities, plan.kernel.model, cursor.state
    ):
        raise _other_model(folder, "the log_density of its last states")
    if identity.has_other_entries(entries, _entries(cursor._replace(kernel=plan.kernel))):
        raise _other_model(folder, "the values that it derives, such as deterministic sites")
    if cursor.num_draws > plan.num_draws:
        raise ValueError(
            f"The checkpoint {folder} already holds {cursor.num_draws} draws, and "
            f"num_draws is {plan.num_draws}. Raise it, or read the run with load."
        )
    if plan.tunes:
        # The default kernel may have changed since the run began.
        plan = dataclasses.replace(plan, kernel=revived(cursor.kernel, plan))
    cursor = cursor._replace(
        kernel=plan.kernel.with_dtype(cursor.state.position.dtype),
        moments=jax.tree.unflatten(
            jax.tree.structure(first.moments), jax.tree.leaves(cursor.moments)
        ),
    )
    _wait_for_hosts()
    checkpoint = Checkpoint(folder, header, checksums, plan)
    if jax.process_index() == 0:
        # A kill can fall between a commit and the update of the lengths in the .npy headers.
        checkpoint.declare(cursor.num_draws)
    return checkpoint, plan, cursor


def revived(kernel: Kernel, plan: Plan) -> Kernel:
    """A stored kernel, ready to run on the plan's model."""
    point = plan.first_state.position
    kernel = kernel.replace(model=plan.kernel.model).laid_out(point, plan.platform)
    assert kernel.layout is not None
    layout = kernel.layout.with_labels(plan.layout.num_labels)
    return kernel.replace(layout=layout).with_dtype(point.dtype)


def read_checkpoint(path: PathLike) -> tuple[Cursor, PyTree, dict[str, Json]]:
    """The last commit's cursor and draws, and the details that a `Run` needs."""
    folder = _as_folder(path)
    header = files.read_header(folder)
    cursor, _, entries, _ = files.read_state(folder, header)
    if not cursor.num_draws:
        raise ValueError(f"The run in {folder} is still in warm-up and has no draws. Resume it.")
    with files.blaming_damage(folder):
        details = {
            "is_observed": header["settings"]["observe"],
            "last": files.rebuild_packing(header["settings"]["position tree"]).to_user(
                cursor.state.position if entries is None else entries
            ),
            "metadata": Metadata.restore(header["outline"]),
        }
        if cursor.moments is not None:
            moments = Moments(*(files.rebuild_tree(header, part) for part in cursor.moments))
            return cursor._replace(moments=moments), None, details
        views = [a.view(cursor.num_draws).swapaxes(0, 1) for a in files.arrays_of(folder, header)]
        return cursor, (files.rebuild_tree(header, views), views[-1]), details


def _as_folder(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or Path(path).is_file():
        raise ValueError(f"checkpoint is {path!r}. Pass the path of a folder.")
    return Path(path)


def _wait_for_hosts(is_well: bool = True) -> bool:
    """Whether all is well on every host, once all have come this far."""
    if jax.process_count() == 1:
        return is_well
    return bool(multihost_utils.process_allgather(np.array(is_well)).all())


@contextlib.contextmanager
def _explaining_os_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write to the checkpoint {folder}: {error.strerror}. What it held is "
            "safe. Mend that, and make the same call again to resume.",
        ) from error


def set_up(folder: Path, plan: Plan, first: Cursor) -> None:
    """Make a checkpoint of the folder, if no run has been committed to it."""
    if not files.is_new(folder):
        return
    folder.mkdir(exist_ok=True)
    settings = identity.settings_of(plan, first.moments is None)
    metadata, points = metadata_of(plan), identity.probe_points(plan)
    header = files.begin(folder, settings, plan.draw_shapes, metadata.stored())
    responses = identity.responses(plan, **points, sweeps=metadata.sweeps)
    probes: PyTree = points | {name: each.values for name, each in responses.items()}
    files.write_arrays(folder / files.PROBES, probes | constants.stored_constants(plan))
    growing = files.arrays_of(folder, header)
    for array in growing:
        array.create()
    files.write_state(folder, Commit(first, [0] * len(growing), _entries(first)))
    files.finish(folder)


def save_run(path: PathLike, run: Draws) -> None:
    """Write a run to a new folder. It records no call, so it can be loaded but not resumed."""
    folder = _as_folder(path)
    if not files.is_new(folder):
        raise ValueError(f"{folder} is not empty. Save the run to a new folder.")
    write_run(folder, run)


def write_run(folder: Path, run: Draws) -> None:
    """Write a finished run, over any earlier attempt that was cut short."""
    last = jax.device_get(run.state.position)
    is_kept = run._moments is None
    draws = (run._kept, run._labels) if run._moments is None else (run._moments.mean, None)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1 + is_kept :], a.dtype), draws)
    settings = {
        "num_chains": len(run.state.labels),
        "keep_draws": is_kept,
        "observe": run.observed is not None,
        "position tree": files.describe_packing(packing_of(last, 1)),
    }
    state = jax.device_get(run._flat_state)
    cursor = Cursor(
        run.kernel, state, run._warmup, run.num_draws, run._counts, run._accepted, run._moments
    )
    with _explaining_os_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        header = files.begin(folder, settings, shapes, run._metadata.stored())
        checksums = []
        for array, leaf in zip(
            files.arrays_of(folder, header), jax.tree.leaves(draws), strict=False
        ):
            array.create()
            checksum, width = 0, max(_SLAB_BYTES // max(leaf[:, 0].nbytes, 1), 1)
            for first in range(0, run.num_draws, width):
                checksum = array.write(
                    first, leaf[:, first : first + width].swapaxes(0, 1), checksum
                )
            array.declare(run.num_draws)
            checksums.append(checksum)
        files.write_state(folder, Commit(cursor, checksums, flatten(last, 1)))
        files.finish(folder)


def _check_identity(folder: Path, header: dict[str, Json], plan: Plan, first: Cursor) -> None:
    """Raise unless the checkpoint was written with this plan's settings, model and start."""
    with files.blaming_damage(folder), (folder / files.PROBES).open("rb") as file:
        probes = dict(np.load(file))
        wanted = identity.settings_of(plan, first.moments is None)
        stored = {name: header["settings"][name] for name in wanted}
        points = probes["positions"], probes["labels"]
        metadata = Metadata.restore(header["outline"])
        if header["version"] <= 2 and stored["position tree"] and wanted["position tree"]:
            # Versions 1 and 2 described some containers in another way.
            stored["position tree"]["structure"] = wanted["position tree"]["structure"]
    check_settings(folder, stored, wanted)
    responses = identity.responses(plan, *points, metadata.sweeps)
    outdated = set(identity.outdated(header["version"], metadata, probes, responses, plan))
    if "start" not in outdated and not np.array_equal(probes["labels"][0], plan.first_state.labels):
        raise ValueError(f"The checkpoint {folder} started with other labels. {_CURE}")
    for name, response in responses.items():
        if name not in outdated and not response.matches(probes[name]):
            raise _other_model(folder, name)
    # Older releases named the functions in other ways, so their names are not compared.
    if header["version"] > 2 and identity.has_other_names(metadata, plan.kernel.model):
        raise _other_model(folder, "names")
    if constants.has_other_constants(probes, plan):
        raise _other_model(folder, "the data or the constants that its functions hold")


def check_settings(folder: Path, stored: dict[str, Json], wanted: dict[str, Json]) -> None:
    """Raise, with the first setting in which this call differs from the stored one."""
    for name, value in wanted.items():
        if stored[name] != value:
            raise ValueError(
                f"The checkpoint {folder} has other settings: its {name} is "
                f"{stored[name]}, and this call's is {value}. {_CURE}"
            )


def _other_model(folder: Path, part: str) -> ValueError:
    return ValueError(
        f"The checkpoint {folder} is from another model or start: it differs in {part}. {_CURE}"
    )
