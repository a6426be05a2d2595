"""A .npy file that grows along its first axis."""

import io
import math
import os
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_READ_BYTES = 2**22


class GrowingArray(NamedTuple):
    path: Path
    row_shape: tuple[int, ...]
    dtype: np.dtype

    def _header(self, length: int) -> bytes:
        """The .npy header for `length` rows. NumPy pads it to one size for any `length`."""
        fields: Any = {
            "descr": np.lib.format.dtype_to_descr(self.dtype),
            "fortran_order": False,
            "shape": (length, *self.row_shape),
        }
        buffer = io.BytesIO()
        np.lib.format.write_array_header_1_0(buffer, fields)
        return buffer.getvalue()

    def _start(self) -> int:
        """The offset in bytes of the first row, from the file's own header."""
        with self.path.open("rb") as file:
            file.seek(8)
            return 10 + int.from_bytes(file.read(2), "little")

    def _bytes(self, length: int) -> int:
        return length * math.prod(self.row_shape) * self.dtype.itemsize

    def create(self) -> None:
        self.path.write_bytes(self._header(0))

    def write(self, length: int, rows: np.ndarray, checksum: int) -> int:
        """Put `rows` after the first `length`, and return the checksum of them all."""
        data = np.ascontiguousarray(rows, self.dtype).tobytes()
        with self.path.open("r+b") as file:
            file.seek(self._start() + self._bytes(length))
            file.write(data)
            file.truncate()
            file.flush()
            os.fsync(file.fileno())
        return zlib.crc32(data, checksum)

    def declare(self, length: int) -> None:
        """Write the number of valid rows into the header, for readers such as `np.load`."""
        header = self._header(length)
        size = self._start()
        text = header[10:].rstrip().ljust(size - 11) + b"\n"
        with self.path.open("r+b") as file:
            file.seek(10)
            file.write(text)

    def checksum(self, length: int) -> int | None:
        """The CRC-32 of the first `length` rows, or None if they are not all there."""
        with self.path.open("rb") as file:
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            if shape[1:] != self.row_shape or dtype != self.dtype:
                return None
            total, left = 0, self._bytes(length)
            while left and (data := file.read(min(left, _READ_BYTES))):
                total, left = zlib.crc32(data, total), left - len(data)
        return None if left else total

    def view(self, length: int) -> np.ndarray:
        shape = (length, *self.row_shape)
        if not self._bytes(length):
            return np.empty(shape, self.dtype)
        return np.memmap(self.path, self.dtype, "r", self._start(), shape)
