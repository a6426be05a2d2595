"""Refuses what cannot fit in memory, before it starts."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from stratjax.geometry.layout import Layout

# The memory assumed for an accelerator that does not report its own.
_ASSUMED_DEVICE_BYTES = 8e9


def chains_that_fit(devices: Sequence[jax.Device], layout: Layout) -> int:  # type: ignore[name-defined]
    """How many chains fit on the smallest accelerator, with half of it left for XLA's copies."""
    local = [
        device for device in devices if getattr(device, "process_index", 0) == jax.process_index()
    ]
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in local]
    available = min(filter(None, limits), default=_ASSUMED_DEVICE_BYTES)
    each = layout.working_bytes(8 if jax.enable_x64.value else 4)
    if each > available / 2:
        raise ValueError(
            f"One chain's Jacobians would need {each / 1e9:,.1f} GB, and the device has "
            f"{available / 1e9:,.1f} GB. Use functions that each touch a few neighbours, or "
            "pass devices=jax.devices('cpu')."
        )
    return int(available / 2 // each)


def check_memory(what: str, needed: int, cure: str) -> None:
    available = min(_installed(), _process_limit(), *_job_limits())
    if needed > 0.8 * available:
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB. {cure}"
        )


def _installed() -> float:
    if not hasattr(os, "sysconf"):
        return float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _process_limit() -> float:
    """The memory limit that `ulimit -v` or `ulimit -d` has set."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit > 0), default=float("inf"))


def _job_limits() -> list[int]:
    """The memory limits that a scheduler or a container has set, through Linux's control groups."""
    files = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            for folder in (Path(path), *Path(path).parents):
                if not controllers:
                    files.append(Path(f"/sys/fs/cgroup{folder}/memory.max"))
                elif "memory" in controllers.split(","):  # version 1
                    files.append(
                        Path(f"/sys/fs/cgroup/{controllers}{folder}/memory.limit_in_bytes")
                    )
        texts = [file.read_text().strip() for file in files if file.exists()]
    except (OSError, ValueError):
        return []
    return [int(text) for text in texts if text.isdigit()]
