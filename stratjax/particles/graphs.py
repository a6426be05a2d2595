"""One name for all graphs that differ only in how their vertices are numbered."""

import numpy as np
from scipy.sparse.csgraph import connected_components

Edges = tuple[tuple[int, int], ...]


def canonical_edges(touches: np.ndarray) -> Edges:
    """The edges in a canonical numbering, which two graphs share exactly if they are isomorphic."""
    count, part = connected_components(touches, directed=False)
    members = [np.flatnonzero(part == number) for number in range(count)]
    forms = sorted(
        ((len(m), _least_form(touches[np.ix_(m, m)], np.zeros(len(m), int))) for m in members),
        reverse=True,
    )
    offsets = np.cumsum([0] + [size for size, _ in forms]).tolist()
    return tuple(
        (i + offset, j + offset)
        for (_, edges), offset in zip(forms, offsets, strict=False)
        for i, j in edges
    )


def _least_form(touches: np.ndarray, colours: np.ndarray) -> Edges:
    """Refine colours by neighbours; where vertices still tie, try each one first."""
    while True:
        around = touches.astype(int) @ (colours[:, None] == np.unique(colours))
        rows = np.column_stack([colours, around])
        refined = np.unique(rows, axis=0, return_inverse=True)[1].ravel()  # 2-D in NumPy 2.0.0
        is_stable = len(set(refined)) == len(set(colours))
        colours = refined
        if is_stable:
            break
    tied = np.flatnonzero(np.bincount(colours) > 1)
    if not tied.size:
        order = np.argsort(colours)
        return tuple(
            (i, j) for i, j in np.argwhere(np.triu(touches[np.ix_(order, order)])).tolist()
        )
    firsts: list[int] = []
    for vertex in np.flatnonzero(colours == tied[0]).tolist():
        if not any(_are_twins(touches, vertex, other) for other in firsts):
            firsts.append(vertex)
    numbers = np.arange(len(colours))
    return min(_least_form(touches, 2 * colours + (numbers != first)) for first in firsts)


def _are_twins(touches: np.ndarray, one: int, other: int) -> bool:
    """Whether two vertices have the same neighbours, so that only one of them needs trying."""
    return not np.delete(touches[one] != touches[other], [one, other]).any()
