"""The folder of compiled programs: named bytes, which come back whole or not at all."""

import contextlib
import hashlib
import os
import platform
import sys
import tempfile
from pathlib import Path

MOST_BYTES = 2**29
# A file counts for at least this size, so that the limit also bounds the number of files.
_LEAST_BYTES = 2**16
_SUFFIX = ".program"


class Store:
    """Bytes by name in a folder. No failure is raised, since a lost program is compiled again."""

    def __init__(self, folder: Path):
        self.folder = folder
        self._processor = _describe_processor()
        self._room = 0  # what may be written before the next trim

    def get(self, name: str) -> bytes | None:
        path = self._path(name)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return stored[32:] if stored[:32] == _checksum(path, stored[32:]) else None

    def put(self, name: str, content: bytes) -> None:
        path, size = self._path(name), max(len(content), _LEAST_BYTES)
        if size > MOST_BYTES // 2:
            return
        with contextlib.suppress(OSError):
            if size > self._room:
                self._room = size + MOST_BYTES // 16
                self._trim(MOST_BYTES - self._room)
            self._room -= size
            # The rename is atomic. If the process is killed first, a later trim removes the draft.
            handle, draft = tempfile.mkstemp(_SUFFIX, dir=self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(path, content) + content)
                os.replace(draft, path)
            finally:
                Path(draft).unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        # The machines of a cluster share a home folder, but may have different processors.
        return self.folder / (
            hashlib.sha256(f"{self._processor}{name}".encode()).hexdigest() + _SUFFIX
        )

    def _trim(self, allowed: int) -> None:
        """Delete all but the most recently used files that fit in `allowed` bytes."""
        files = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with contextlib.suppress(OSError):  # another process may be trimming
                status = path.stat()
                files.append((status.st_mtime, status.st_size, path))
        for _, size, path in sorted(files, reverse=True):
            allowed -= max(size, _LEAST_BYTES)
            if allowed < 0:
                with contextlib.suppress(OSError):
                    path.unlink()


def open_store(chosen: str | os.PathLike[str] | None = None) -> Store | None:
    """The store in this folder, or None if others can write to it, since its programs are run."""
    try:
        folder = Path(_user_caches() / "stratjax" if chosen is None else chosen)
        folder = folder.expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the latter if there is no home
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return Store(folder)


def _user_caches() -> Path:
    if os.path.isabs(chosen := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _describe_processor() -> str:
    """The processor's model and instruction sets, or else the machine's name."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as file:
            lines = file.read(2**14).partition("\n\n")[0].splitlines()
    except (OSError, ValueError):
        lines = []
    features = [line for line in lines if line.startswith(("flags", "Features"))]
    model = [line for line in lines if line.startswith(("model", "CPU part"))]
    return repr((sys.platform, platform.machine(), model, features or platform.node()))
