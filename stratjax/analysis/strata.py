"""Probabilities of strata, and of classes of strata."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from stratjax.analysis.draws import Draws
from stratjax.analysis.estimate import Estimate, estimate_mean


def distinct_strata(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of labels, and the row of each (chain, draw)."""
    seen: dict[bytes, int] = {}
    index = np.zeros(labels.shape[:2], np.int32)
    width = labels.shape[2]
    for chain, theirs in enumerate(labels if width else ()):
        rows = np.ascontiguousarray(theirs, np.int8).view(f"V{width}").ravel()
        distinct, inverse = np.unique(rows, return_inverse=True)
        numbers = [seen.setdefault(row.tobytes(), len(seen)) for row in distinct]
        index[chain] = np.array(numbers)[inverse]
    return np.frombuffer(b"".join(seen), np.int8).reshape(len(seen) or 1, width), index


def probabilities(
    run: Draws,
    classify: Callable[[np.ndarray], Hashable] | None = None,
    *,
    most: int = 100,
    mean: Callable[[Any], Estimate] = estimate_mean,
) -> dict[Any, Estimate]:
    rows, index = distinct_strata(run.require_labels())
    classes: dict[Hashable, int] = {}
    names = (tuple(row.tolist()) if classify is None else classify(row) for row in rows)
    numbers = [-1 if n is None else classes.setdefault(n, len(classes)) for n in names]
    index = np.array(numbers)[index]
    visits = np.bincount(index[index >= 0], minlength=len(classes))
    listed = list(classes)
    return {listed[c]: mean(index == c) for c in np.argsort(-visits, kind="stable")[:most]}
