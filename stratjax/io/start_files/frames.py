"""Picks one frame of many, and fits it to the model's shape."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stratjax.io.start_files.columns import WHOLE, check_size
from stratjax.io.start_files.text import Line, Text


@dataclass
class Request:
    """The shape and frame that the caller asked for, and any warning that a reader leaves."""

    shape: tuple[int, ...] | None
    frame: int
    warning: str | None = None
    orientations: np.ndarray | None = None  # set by a reader whose format has them

    def index(self, count: int, cure: str = "") -> int:
        """The frame's place among `count`, from 0."""
        if not count:
            raise ValueError("it holds no frame. Give a file with coordinates")
        if not -count <= self.frame < count:
            raise ValueError(
                f"frame is {self.frame}, and it holds {count} frame{'s' * (count > 1)}. "
                f"Pass one from {-count} to {count - 1}{cure}"
            )
        return self.frame % count

    def check_single(self) -> None:
        """Raise unless the wanted frame exists in a bare array that is taken as one frame."""
        self.index(1, "" if self.shape else ", or pass shape to have it split into frames")

    def rows_of_frame(self, rows: int, width: int) -> range | None:
        """Where the frame is in a bare array, or None if that is not a trajectory.

        Only the sizes mark such a file as a trajectory, and a start of the wrong shape can have the
        same sizes. That case gets a warning, unless the caller chose a frame.
        """
        size = math.prod(self.shape or ())
        if self.shape is None or rows * width <= size:
            return None
        if width == size:
            each, may_be_single = 1, width <= 3 or self.shape[:-1] == (rows,)
        elif width == 1 and rows % size == 0:
            each, may_be_single = size, True
        else:
            return None
        index = self.index(rows // each)
        if may_be_single and self.frame == -1:
            self.warning = (
                f"has {rows} rows of {width}, which were read as {rows // each} frames of shape "
                f"{self.shape}. If they are one frame, it does not fit the model. If they are "
                f"a trajectory, choose frame {index} to have the last with no warning"
            )
        return range(index * each, (index + 1) * each)


def pick_lines(
    text: Text, spans_of: Callable[[Text], Iterator[range]], request: Request
) -> list[Line]:
    """The lines of the wanted frame. `spans_of` gives the line numbers of each frame."""
    index = request.frame
    if index < -1:
        index = request.index(sum(1 for _ in spans_of(text)))
    count, span = 0, range(0)
    for count, span in enumerate(spans_of(text), 1):  # noqa: B007
        if count == index + 1:
            break
    else:
        request.index(count)
    check_size(3 * len(span))
    return list(itertools.islice(text.lines(span.start), len(span)))


def counted_span(lines: Iterator[Line], opening: Line, kind: str) -> range:
    """Skip the rows that the line `opening` counts and one other, and return the frame's lines."""
    first, text = opening
    if not WHOLE.fullmatch(text.strip()):
        raise ValueError(
            f"{f'line {first}' if first else 'the end'} should hold the next {kind} frame's count "
            "of particles. Correct the count of the frame before it"
        )
    count = int(text.strip())
    last = next(itertools.islice(lines, count, None), None)
    if last is None:
        raise ValueError(
            f"the {kind} frame at line {first} lacks some of its {count} rows. Complete or "
            "remove it, or choose an earlier frame, counting from 0"
        )
    return range(first, last[0] + 1)


def misfit(found: tuple[int, ...], shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"it holds coordinates of shape {found}, and the model needs {shape}. Give one row for "
        "each particle, and name the columns x, y, z if there are others; or give one row for "
        "each frame"
    )


def fit(table: np.ndarray, shape: tuple[int, ...] | None) -> np.ndarray:
    if shape is None:
        return table
    if (
        table.ndim == 2
        and shape
        and table.shape[1] == 3 > shape[-1]
        and not table[:, shape[-1] :].any()
    ):
        table = table[:, : shape[-1]]  # most formats pad a flat system with zeros
    is_flat = np.squeeze(table).ndim <= 1 or len(shape) <= 1
    if table.shape != shape and not (is_flat and table.size == math.prod(shape)):
        raise misfit(table.shape, shape)
    return table.reshape(shape)
