"""NumPy's .npy and HOOMD's GSD."""

import contextlib
import io
import math
import tokenize
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from stratjax.io.extras import import_extra
from stratjax.io.gsd import ORIGIN
from stratjax.io.start_files.columns import check_size
from stratjax.io.start_files.frames import Request, misfit
from stratjax.io.start_files.text import open_bytes

NPY_MARK = b"\x93NUMPY"
GSD_MARK = b"\xdf\x65" * 4


def read_npy(path: Path, request: Request) -> np.ndarray:
    """Read one frame by seeking, since a memory map would hold every page of a strided frame."""
    with open_bytes(path) as file:
        found, is_fortran, dtype = _npy_header(file)
        shape, index = _npy_frame(found, request)
        size = math.prod(shape)
        check_size(size * max(dtype.itemsize // 8, 1))
        if not size:
            return np.zeros(0)
        start, count = file.tell(), math.prod(found) // size
        if count * size * dtype.itemsize >= 2**43:  # file systems refuse to seek much further
            raise ValueError(f"its .npy header claims the shape {found}. Save it again")
        # In Fortran's order, the frames are interleaved.
        is_strided = is_fortran and count > 1 and found[0] == count
        runs = (
            [(i * count + index, 1) for i in range(size)] if is_strided else [(index * size, size)]
        )
        data = bytearray()
        for offset, length in runs:
            file.seek(start + offset * dtype.itemsize)
            data += file.read(length * dtype.itemsize)
    if len(data) < size * dtype.itemsize:
        raise ValueError(f"it ends before the shape {found} that its header claims. Save it again")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C").astype(float)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    head, formats = io.BytesIO(file.read(1 << 14)), np.lib.format
    try:
        is_first = formats.read_magic(head) == (1, 0)
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        # NumPy warns that a header from Python 2 is slow to parse, which one header never is.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            shape, is_fortran, dtype = read(head)
    except (ValueError, TypeError, LookupError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError("its .npy header is damaged. Save it again") from error
    if min(shape, default=0) < 0:
        raise ValueError(f"its .npy header claims the shape {shape}. Save it again")
    if dtype.kind not in "biufSU" or not dtype.itemsize:
        raise ValueError(f"it holds values of type {dtype}. Save a plain array of real numbers")
    file.seek(head.tell())
    return tuple(map(int, shape)), is_fortran, dtype


def _npy_frame(found: tuple[int, ...], request: Request) -> tuple[tuple[int, ...], int]:
    """The shape of one frame, and the wanted one's index."""
    shape = request.shape
    if shape is None:
        # An array of three axes may be one position, so it is split only if a frame was chosen.
        if len(found) == 3 and request.frame != -1:
            return found[1:], request.index(found[0])
    elif len(found) > 2 and found[1:] in (shape, (*shape[:-1], 3)) and found != shape:
        return found[1:], request.index(found[0])
    elif len(found) in (1, 2):
        width = math.prod(found[1:])
        if rows := request.rows_of_frame(found[0], width):
            return (len(rows) * width,), rows.start // len(rows)
    if shape is not None and math.prod(found) > 3 * math.prod(shape):
        raise misfit(found, shape)
    request.check_single()
    return found, 0


def read_gsd(path: Path, request: Request) -> np.ndarray:
    """Read one frame with `gsd.fl`, since `gsd.hoomd` allocates whatever size a frame claims."""
    layer = import_extra("gsd.fl", "gsd", "Reading a GSD file")
    with _blaming_gsd():
        file = layer.open(str(path), "r")
    with file:
        index = request.index(file.nframes)

        def chunk(name: str) -> np.ndarray | None:
            # A frame leaves out what is the same as in the first.
            holder = next((i for i in (index, 0) if file.chunk_exists(i, name)), None)
            return None if holder is None else file.read_chunk(holder, name)

        with _blaming_gsd():
            positions, count = chunk("particles/position"), chunk("particles/N")
            origin, images = chunk(f"log/{ORIGIN}"), chunk("particles/image")
            box, turns = chunk("configuration/box"), chunk("particles/orientation")
            dimensions = chunk("configuration/dimensions")
    counts = [] if count is None else count.ravel().tolist()
    if positions is None or positions.ndim != 2 or counts != [len(positions)]:
        raise ValueError(
            f"frame {index} of this GSD file lacks a position for each particle. Write "
            "particles/N and particles/position"
        )
    positions = np.array(positions, float)
    # A file that `Run.to_gsd` wrote says how to undo the format's centring and wrapping.
    if origin is not None and origin.size == positions.shape[1] == 3:
        if images is not None and box is not None and images.shape == positions.shape:
            positions += images * np.resize(box, 3)
        positions += origin.ravel()
    # A file with no orientations means that no particle is turned.
    request.orientations = np.eye(4)[[0] * len(positions)] if turns is None else turns.astype(float)
    is_flat = dimensions is not None and dimensions.ravel().tolist() == [2]
    return positions[:, :2] if is_flat and request.shape is None else positions


@contextlib.contextmanager
def _blaming_gsd() -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError, OSError, MemoryError, LookupError, OverflowError) as error:
        raise ValueError(
            f"gsd cannot read it ({error}). Give a whole GSD file that is not compressed"
        ) from error
