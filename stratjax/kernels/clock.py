"""Whether a run's clock can be trusted. A rejected tick takes time and goes nowhere."""

import math
from collections.abc import Iterator

import numpy as np

from stratjax.kernels.info import Cause, Move

# Which ticks, the share of them that may be rejected, and the power of the time step with which
# that share falls. Jumps have their own limit, since they can be too rare to show in the total.
_LIMITS = [
    ("steps", list(Move), 0.05, 1.0),
    ("steps that change stratum", [Move.GAIN, Move.LOSE], 0.25, 0.5),
]
# A move must span this many floats at the size of the coordinates. That is fewer than for
# other kernels, whose steps are as long as the target's features.
_FEWEST_FLOATS = 400


def coarse_clock(step: float, length: float, positions: np.ndarray) -> str | None:
    """The warning that the time step is too short for the floats. `length` is that of a move.

    Rounding causes rejections too, so this warning takes the place of `slow_clock`'s.
    """
    size = float(np.abs(positions).max(initial=0))
    least = _FEWEST_FLOATS * np.finfo(positions.dtype).eps * size
    if length >= least:
        return None
    in_float64 = ", use float64" * (positions.dtype != np.float64)
    return (
        f"time_step={step:.3g} is too short for {positions.dtype}: moves of {length:.2g} are "
        f"rounded at coordinates of {size:.3g}, and the dynamics are wrong. Use "
        f"time_step={2 * step * (least / length) ** 2:.1g} or longer{in_float64}, or start "
        "nearer to the origin."
    )


def slow_clock(step: float, counts: np.ndarray) -> Iterator[str]:
    """The warning that the time step is too long. `counts` is by move and cause."""
    faults = []
    for name, moves, limit, power in _LIMITS:
        causes = counts[moves].sum(axis=0)
        total, accepted = causes.sum(), causes[Cause.ACCEPTED]
        if total - accepted > limit * total + 3 * math.sqrt(limit * total):
            # The log of the acceptance rate scales with the step. Aim at half of the limit.
            factor = (limit / 2 / math.log((total + 1) / (accepted + 1))) ** (1 / power)
            faults.append((factor, f"{1 - accepted / total:.0%} of the {name}"))
    if faults:
        factor, which = min(faults)
        yield (
            f"{which} were rejected, so time_step={step:.3g} is too long and the dynamics run "
            f"slow. Averages at equilibrium are still exact. Use time_step={step * factor:.1g}."
        )
