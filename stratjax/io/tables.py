"""A run's draws as a table, with a row for each draw and a column for each variable."""

import csv
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from stratjax.analysis.draws import Draws
from stratjax.io.extras import import_extra
from stratjax.model.coordinates import entry_names

if TYPE_CHECKING:
    import pandas


def _columns(run: Draws) -> tuple[list[str], list[np.ndarray]]:
    """The names, and for each leaf of a draw an array with axes (chain, draw, entry)."""
    lead = run._require_draws().shape[:2]
    shapes = jax.tree.map(lambda leaf: np.broadcast_to(0, leaf.shape[2:]), run._kept)
    if run.observed is None:
        names = (run._metadata.system or {}).get("variables") or entry_names(shapes, "x")
    else:
        names = entry_names(shapes, "observed")
    leaves = jax.tree.leaves(run._kept)
    return names, [leaf.reshape(*lead, np.prod(leaf.shape[2:], dtype=int)) for leaf in leaves]


def to_pandas(run: Draws) -> "pandas.DataFrame":
    pandas = import_extra("pandas", "pandas", "to_pandas")
    names, leaves = _columns(run)
    parts = [pandas.DataFrame(np.concatenate(leaf), copy=False) for leaf in leaves]
    return pandas.concat(parts, axis=1).set_axis(names, axis=1)


def write_csv(run: Draws, path: str | os.PathLike[str]) -> None:
    names, leaves = _columns(run)
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(map(_as_text, names))
        for chain in zip(*leaves, strict=True):
            # The shortest digits that read back as the same number, in each leaf's own type.
            rows = np.concatenate([leaf.astype(str) for leaf in chain], axis=1)
            file.writelines(",".join(row) + "\n" for row in rows.tolist())


def _as_text(name: str) -> str:
    """The name, after an apostrophe if a spreadsheet would read it as a formula or a number."""
    is_number = re.fullmatch(r"[\W\d]*([eE][-+]?\d+)?\s*", name)
    return name if re.match(r"\w", name) and not is_number else f"'{name}"
