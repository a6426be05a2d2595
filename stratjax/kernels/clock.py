"""Whether a run's clock can be trusted. A rejected tick takes time and goes nowhere."""

import math
from collections.abc import Iterator

import numpy as np

from stratjax.kernels.state import Cause, Move

# The ticks that are judged, the share of them that may be rejected, and the power of the
# time step with which that share falls. Rare jumps can fail while the other ticks hide it.
_LIMITS = [
    ("steps", list(Move), 0.05, 1.0),
    ("steps that change stratum", [Move.GAIN, Move.LOSE], 0.25, 0.5),
]


def slow_clock(step: float, counts: np.ndarray) -> Iterator[str]:
    """The warning that the time step is too long. `counts` is by move and cause."""
    faults = []
    for name, moves, limit, power in _LIMITS:
        causes = counts[moves].sum(axis=0)
        total, accepted = causes.sum(), causes[Cause.ACCEPTED]
        if total - accepted > limit * total + 3 * math.sqrt(limit * total):
            # Independent faults add up in the logarithm. Aim at half of the limit.
            factor = (limit / 2 / math.log((total + 1) / (accepted + 1))) ** (1 / power)
            faults.append((factor, f"{1 - accepted / total:.0%} of the {name}"))
    if faults:
        factor, which = min(faults)
        yield (
            f"{which} were rejected, so time_step={step:.3g} is too long and the dynamics run "
            f"slow. Averages at equilibrium are still exact. Use time_step={step * factor:.1g}."
        )
