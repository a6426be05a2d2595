"""Probabilities of strata, and of classes of strata."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from stratjax.analysis.convergence import Background, checked_mean
from stratjax.analysis.estimate import Estimate


def _distinct_strata(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def classes_of(
    labels: np.ndarray, classify: Callable[[np.ndarray], Hashable] | None
) -> tuple[Callable[[int], Hashable], np.ndarray]:
    """A function from a class's number to its name, and each draw's number, or −1 for none."""
    rows, index = _distinct_strata(labels)
    if classify is None:
        return lambda number: tuple(rows[number].tolist()), index
    classes: dict[Hashable, int] = {}
    # A NumPy or JAX scalar becomes a plain number, which can be a key.
    names = (getattr(name, "item", lambda n=name: n)() for name in map(classify, rows))
    numbers = [-1 if n is None else classes.setdefault(n, len(classes)) for n in names]
    return list(classes).__getitem__, np.array(numbers)[index]


def probabilities(
    labels: np.ndarray,
    classify: Callable[[np.ndarray], Hashable] | None,
    most: int,
    background: Background,
) -> dict[Any, Estimate]:
    name_of, index = classes_of(labels, classify)
    likeliest = np.argsort(-np.bincount(index[index >= 0]), kind="stable")[:most]
    return {name_of(c): checked_mean(index == c, background, len(likeliest)) for c in likeliest}
