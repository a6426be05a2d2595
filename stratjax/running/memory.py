"""Refuses what cannot fit in memory, before it starts."""

import os
from pathlib import Path


def check_memory(what: str, needed: int, cure: str) -> None:
    available = min(_installed(), *_job_limits(), float("inf"))
    if needed > 0.8 * available:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB. {cure}"
        )


def _installed() -> float:
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _job_limits() -> list[int]:
    """Those that a scheduler or a container has set, through Linux's control groups."""
    try:
        group = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":")[-1])
        files = [Path(f"/sys/fs/cgroup{folder}/memory.max") for folder in (group, *group.parents)]
        texts = [file.read_text().strip() for file in files if file.exists()]
    except (OSError, IndexError):
        return []
    return [int(text) for text in texts if text.isdigit()]
