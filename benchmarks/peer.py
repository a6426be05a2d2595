"""Runs the author's C++ program as an outside command. docs/speed.md gives the protocol."""

import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from cases import Case


def run_peer(command: str, case: Case, steps: int, thin: int) -> tuple[float, np.ndarray]:
    """The seconds that it took, and the number of equalities at each draw."""
    with tempfile.TemporaryDirectory() as folder:
        labels = Path(folder) / "labels.txt"
        arguments = [case.kind, case.size, case.kappa, *case.settings, steps, thin, labels]
        result = subprocess.run(
            [*shlex.split(command), *map(str, arguments)],
            capture_output=True,
            text=True,
            check=True,
        )
        counts = (np.loadtxt(labels, ndmin=2) == 1).sum(axis=1)
    # Beside a singular state it rejects every move, and its steps cost more.
    if len(counts) >= 100 and np.ptp(counts) == 0:
        raise RuntimeError(f"The C++ chain for {case.name} is stuck. Give it another start.")
    return float(result.stdout.split()[-1]), counts
