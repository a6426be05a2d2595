"""Whether a run's clock can be trusted. A rejected tick takes time and goes nowhere."""

import functools
import math
import operator
from collections.abc import Iterator

import numpy as np

from stratjax.kernels.info import Cause, Move
from stratjax.model.arguments import EitherArray

# For each class of ticks: its name, its moves, the share that may be rejected, and the power of the
# time step with which that share falls. Jumps have their own limit, since they can be too rare to
# show in the total.
_LIMITS = [
    ("steps", list(Move), 0.05, 1.0),
    ("steps that change stratum", [Move.GAIN, Move.LOSE], 0.25, 0.5),
]
# A move must span this many floats at the size of the coordinates. That is fewer than for
# other kernels, whose steps are as long as the target's features.
_FEWEST_FLOATS = 400


def is_coarse(length: EitherArray, positions: EitherArray) -> EitherArray:
    """Whether a move of this length is rounded badly at these positions. It may be traced."""
    return length < _shortest_move(positions)


def _shortest_move(positions: EitherArray) -> EitherArray:
    return _FEWEST_FLOATS * float(np.finfo(positions.dtype).eps) * abs(positions).max(initial=0)


def coarse_clock(step: float, length: float, positions: np.ndarray) -> str | None:
    """The warning that the time step is too short for the floats. `length` is that of a move.

    Rounding causes rejections too, so this warning takes the place of `slow_clock`'s.
    """
    if not is_coarse(length, positions):
        return None
    size, least = float(np.abs(positions).max()), float(_shortest_move(positions))
    in_float64 = ", use float64" * (positions.dtype != np.float64)
    return (
        f"time_step={step:.3g} is too short for {positions.dtype}: moves of {length:.2g} are "
        f"rounded at coordinates of {size:.3g}, and the dynamics are wrong. Use "
        f"time_step={2 * step * (least / length) ** 2:.1g} or longer{in_float64}, or start "
        "nearer to the origin."
    )


def is_slow(counts: EitherArray) -> EitherArray:
    """Whether too many ticks were rejected. `counts` ends in axes of move and cause."""
    return functools.reduce(operator.or_, (_excess(counts, *each[1:3])[0] for each in _LIMITS))


def _excess(counts: EitherArray, moves: list[Move], limit: float) -> tuple[EitherArray, ...]:
    """Whether these moves were rejected beyond the limit, their number, and those accepted."""
    causes = counts[..., np.array(moves), :].sum(axis=-2)
    total, accepted = causes.sum(axis=-1), causes[..., Cause.ACCEPTED.value]
    return total - accepted > limit * total + 3 * (limit * total) ** 0.5, total, accepted


def slow_clock(step: float, counts: np.ndarray) -> Iterator[str]:
    """The warning that the time step is too long. `counts` is by move and cause."""
    faults = []
    for name, moves, limit, power in _LIMITS:
        is_over, total, accepted = _excess(counts, moves, limit)
        if is_over:
            # The log of the acceptance rate scales with the step. Aim at half of the limit.
            factor = (limit / 2 / math.log((total + 1) / (accepted + 1))) ** (1 / power)
            faults.append((factor, f"{1 - accepted / total:.0%} of the {name}"))
    if faults:
        factor, which = min(faults)
        yield (
            f"{which} were rejected, so time_step={step:.3g} is too long and the dynamics run "
            f"slow. Averages at equilibrium are still exact. Use time_step={step * factor:.1g}."
        )
