"""The files of a checkpoint folder. docs/batch-runs.md describes the format."""

import contextlib
import dataclasses
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from stratjax.io import migrations
from stratjax.io.growing_array import GrowingArray
from stratjax.io.soundness import check_sound
from stratjax.kernels.storage import restore, store
from stratjax.model.arguments import Json
from stratjax.model.coordinates import Packing
from stratjax.model.state import State
from stratjax.running.cursor import Cursor
from stratjax.running.moments import Moments
from stratjax.running.warmup import Warmup

FORMAT = "stratjax run"
VERSION = 3
HEADER = "run.json"
PROBES = "probes.npz"
STATE = "state.npz"
LOCK = "lock"
COMMAND = "command.json"
SWEEP = "sweep.json"
ANNEALING = "anneal.json"
ISOTHERM = "isotherm.json"
PARTIAL = ".partial"
# For the file that marks each kind of folder: its format, what such a folder is called, and what
# writes it.
_MARKERS = {
    HEADER: (FORMAT, "a stratjax checkpoint", "sample"),
    SWEEP: ("stratjax sweep", "a sweep's checkpoint", "sweep"),
    ANNEALING: ("stratjax annealing", "a checkpoint of anneal", "anneal"),
    ISOTHERM: ("stratjax isotherm", "a checkpoint of isotherm", "isotherm"),
}
# What file managers, notebooks and file systems leave in any folder.
_LITTER = re.compile(
    r"\.DS_Store|\._.*|\.nfs.*|\.directory|\.git(keep|ignore)|\.ipynb_checkpoints|Thumbs\.db|desktop\.ini|lost\+found"
)
_SNAPSHOTS = ("recent_positions", "recent_labels")


class Commit(NamedTuple):
    cursor: Cursor
    checksums: list[int]
    # The chains' positions in the user's variables, flattened, if the state does not give them.
    entries: np.ndarray | None = None
    densities: np.ndarray | None = None  # from `identity.densities`


def describe_tree(tree: PyTree) -> Json:
    """A pytree of shapes as JSON, where each leaf is the number of its array."""
    numbers = iter(range(len(jax.tree.leaves(tree))))

    def describe(node: PyTree) -> Json:
        if node is None:
            return None
        if isinstance(node, dict):
            return {
                str(key): describe(node[key])
                for key in (sorted(node) if type(node) is dict else node)
            }
        if jax.tree_util.all_leaves([node]):
            return next(numbers)
        children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
        described = [describe(child) for child in children]
        fields = getattr(node, "_fields", None)
        if dataclasses.is_dataclass(node):
            names = [f.name for f in dataclasses.fields(node) if not f.metadata.get("static")]
            fields = names if len(names) == len(children) else None
        return dict(zip(fields, described, strict=True)) if fields else described

    return describe(tree)


def describe_packing(packing: Packing) -> dict[str, Json] | None:
    if packing.structure is None:
        return None
    tree = jax.tree.unflatten(packing.structure, range(len(packing.shapes)))
    return {"structure": describe_tree(tree), "shapes": list(map(list, packing.shapes))}


def rebuild_packing(described: dict[str, Json] | None) -> Packing:
    if described is None:
        return Packing()
    order, structure = jax.tree.flatten(described["structure"])
    shapes = tuple(map(tuple, described["shapes"]))
    return Packing(structure, shapes, None if order == sorted(order) else tuple(order))


def rebuild_tree(header: dict[str, Json], leaves: list[np.ndarray]) -> PyTree:
    return jax.tree.map(leaves.__getitem__, header["structure"])


def arrays_of(folder: Path, header: dict[str, Json]) -> list[GrowingArray]:
    """The files of draws, of which the last holds the labels."""
    for array in header["arrays"]:
        if not re.fullmatch(r"\w+\.npy", array["file"]):
            raise ValueError(f"{HEADER} names the file {array['file']!r}")
    return [
        GrowingArray(folder / a["file"], tuple(a["shape"]), np.dtype(a["dtype"]))
        for a in header["arrays"]
    ]


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` whole, or not at all."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: PyTree, *, is_compressed: bool = False) -> None:
    """Replace an .npz file with this dict of arrays, numbers and strings."""
    with replacing(path) as file:
        (np.savez_compressed if is_compressed else np.savez)(file, **arrays)


def read_arrays(path: Path) -> dict[str, PyTree]:
    """The inverse of `write_arrays`."""
    with path.open("rb") as file:
        return {name: a if a.ndim else a.item() for name, a in np.load(file).items()}


@contextlib.contextmanager
def blaming_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    # NumPy, zipfile and the parsers behind them have a dozen errors for bad bytes.
    except Exception as error:
        raise ValueError(
            f"The checkpoint {folder} is damaged: {error}. "
            "Restore it from a copy, or start again in a new folder."
        ) from error


def is_new(folder: Path) -> bool:
    """Whether `folder` holds nothing, or only a set-up that was cut short."""
    names = {path.name for path in folder.glob("*") if not _LITTER.fullmatch(path.name)}
    names -= {LOCK, COMMAND, *(marker + PARTIAL for marker in _MARKERS if marker != HEADER)}
    # The header is written under another name first, and renamed last.
    return not names & {HEADER, ANNEALING} and (not names or HEADER + PARTIAL in names)


def begin(
    folder: Path, settings: dict[str, Json], shapes: PyTree, metadata: dict[str, Json]
) -> dict[str, Json]:
    """Write the header under another name. `shapes` are those of a draw and its labels."""
    stem = "observed" if settings["observe"] else "positions"
    names = [f"{stem}_{i}" for i in range(len(jax.tree.leaves(shapes[0])))]
    names = names if settings["observe"] or settings["position tree"] else [stem]
    arrays = [
        {
            "file": f"{name}.npy",
            "shape": [settings["num_chains"], *leaf.shape],
            "dtype": leaf.dtype.str,
        }
        for name, leaf in zip([*names, "labels"], jax.tree.leaves(shapes), strict=False)
    ]
    header = {
        "format": FORMAT,
        "version": VERSION,
        "settings": settings,
        "arrays": arrays if settings["keep_draws"] else [],
        "structure": describe_tree(shapes[0]),
        "outline": metadata,
    }
    with (folder / (HEADER + PARTIAL)).open("w", encoding="utf-8") as file:
        json.dump(header, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    return header


def finish(folder: Path) -> None:
    """Give the header its final name, which makes the folder a checkpoint."""
    (folder / (HEADER + PARTIAL)).replace(folder / HEADER)


def count_draws(folder: Path, name: str = STATE) -> int:
    with blaming_damage(folder), (folder / name).open("rb") as file:
        return int(np.load(file)["num_draws"])


def read_header(folder: Path) -> dict[str, Json]:
    if (folder / SWEEP).is_file():
        raise ValueError(
            f"{folder} holds a sweep, with one run in each of its folders. Name one, such as "
            f"{folder / '0'}, or go on with the call of sweep that wrote it."
        )
    if (folder / ANNEALING).is_file() and not (folder / HEADER).is_file():
        raise ValueError(
            f"{folder} holds a call of anneal that has not finished, and so has no draws. "
            "Make that call again."
        )
    if (folder / ISOTHERM).is_file():
        raise ValueError(f"{folder} holds an isotherm. Call particles.isotherm with it again.")
    header = read_marker(folder, HEADER, VERSION)
    with blaming_damage(folder):
        return migrations.update_header(header, lambda: _stored_kernel(folder))


def write_marker(folder: Path, name: str, version: int, fields: dict[str, Json]) -> None:
    whole = {"format": _MARKERS[name][0], "version": version} | fields
    text = json.dumps(whole, indent=1 if "settings" in fields else None, default=np.ndarray.tolist)
    with replacing(folder / name) as file:
        file.write(text.encode())


def read_marker(folder: Path, name: str, version: int) -> dict[str, Json]:
    """Read the JSON file that marks a folder. Raises if it is missing or newer than `version`."""
    kind, what, writer = _MARKERS[name]
    if not (folder / name).is_file():
        raise ValueError(
            f"{folder} is not {what}, or is a damaged one: it has no {name}. Name a folder that "
            f"{writer} wrote, or a new one for a new run."
        )
    with blaming_damage(folder):
        header = json.loads((folder / name).read_text(encoding="utf-8"))
        if header["format"] != kind:
            raise ValueError(f"{name} is of the format {header['format']!r}")
        is_newer = header["version"] > version
    if is_newer:
        raise ValueError(
            f"The checkpoint {folder} has format version {header['version']}, and this "
            f"stratjax reads up to {version}. Upgrade stratjax."
        )
    return header


def _stored_kernel(folder: Path) -> dict[str, Json]:
    with (folder / STATE).open("rb") as file, np.load(file) as stored:
        return json.loads(str(stored["kernel"]))


def write_state(folder: Path, commit: Commit, name: str = STATE) -> None:
    cursor = commit.cursor
    moments, warmup = jax.tree.leaves(cursor.moments), cursor.warmup._asdict()
    snapshots = warmup.pop("snapshots") or ()
    warmup["memory"] = warmup.pop("autocorrelation_time")  # its name in the format
    extras: PyTree = {"entries": commit.entries, "densities": commit.densities}
    with replacing(folder / name) as file:
        np.savez(
            file,
            position=cursor.state.position,
            labels=cursor.state.labels,
            kernel=json.dumps(store(cursor.kernel)),
            warmup_steps=cursor.warmup.steps,
            warmup=json.dumps(warmup),
            num_draws=cursor.num_draws,
            counts=cursor.counts,
            accepted=cursor.accepted,
            checksums=np.array(commit.checksums, np.uint32),
            **{f"moment_{i}": leaf for i, leaf in enumerate(moments)},
            **{name: array for name, array in extras.items() if array is not None},
            **dict(zip(_SNAPSHOTS, snapshots, strict=False)),
        )


def read_state(folder: Path, header: dict[str, Json]) -> Commit:
    """Read the last commit, and verify its draws. Its moments are flat lists of leaves."""
    with blaming_damage(folder), (folder / STATE).open("rb") as file, np.load(file) as stored:
        count = sum(name.startswith("moment_") for name in stored)
        leaves = [stored[f"moment_{i}"] for i in range(count)]
        kernel, counts = restore(json.loads(str(stored["kernel"]))), stored["counts"]
        entries, densities = stored.get("entries"), stored.get("densities")
        cursor = Cursor(
            kernel,
            State(stored["position"], stored["labels"]),
            _read_warmup(stored, header),
            int(stored["num_draws"]),
            counts if counts.ndim == 4 else migrations.split_counts(kernel, counts),
            stored["accepted"],
            Moments(leaves[: count // 2], leaves[count // 2 :]) if count else None,
        )
        check_sound(header, cursor, entries)
        checksums = stored["checksums"].tolist()
        for array, checksum in zip(arrays_of(folder, header), checksums, strict=True):
            if array.checksum(cursor.num_draws) != checksum:
                raise ValueError(f"{array.path.name} does not hold what was written")
    return Commit(cursor, checksums, entries, densities)


def _read_warmup(stored: np.lib.npyio.NpzFile, header: dict[str, Json]) -> Warmup:
    if "warmup" not in stored:  # version 1
        steps, settings = int(stored["warmup_steps"]), header["settings"]
        return Warmup(steps, steps >= settings["num_warmup"], thin=settings["thin"])
    fields = json.loads(str(stored["warmup"]))
    warmup = Warmup(autocorrelation_time=fields.pop("memory", None), **fields)
    snapshots = State._make(stored[name] for name in _SNAPSHOTS) if warmup.times else None
    return warmup._replace(times=tuple(warmup.times), snapshots=snapshots)
