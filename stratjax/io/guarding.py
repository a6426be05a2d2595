"""Keeps a checkpoint whole against a second job, and against a scheduler's time limit."""

import contextlib
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import IO


def lock(file: IO[str], folder: Path) -> None:
    """Lock `file` against other jobs. The system frees the lock however the process dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        warnings.warn(
            f"This system cannot lock the checkpoint {folder}. Let only one job write to it.",
            stacklevel=8,
        )
    except (BlockingIOError, PermissionError):
        raise ValueError(
            f"Another job is writing to the checkpoint {folder}. Wait for it, or use "
            "another folder."
        ) from None
    except OSError as error:
        raise ValueError(
            f"The checkpoint {folder} cannot be locked: {error.strerror}. Put it on a file "
            "system that supports flock."
        ) from error


@contextlib.contextmanager
def catching_sigterm() -> Iterator[threading.Event]:
    """Yield an event that SIGTERM sets. A caught signal goes to the earlier handler on exit."""
    event, before = threading.Event(), signal.getsignal(signal.SIGTERM)
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or before in (None, signal.SIG_IGN):
        yield event
        return

    def note(number: int, frame: FrameType | None) -> None:
        event.set()

    signal.signal(signal.SIGTERM, note)
    try:
        yield event
    finally:
        signal.signal(signal.SIGTERM, before)
        if event.is_set() and callable(before):
            before(signal.SIGTERM, None)
