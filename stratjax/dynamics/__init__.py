"""Analyses of the paths of `StickyBrownian`, and dynamics in real potentials to compare with."""

from stratjax.dynamics.passage import first_passage
from stratjax.dynamics.path_means import expectation
from stratjax.dynamics.paths import correlation, time_course
from stratjax.dynamics.transitions import rates
from stratjax.dynamics.wells import chain_energy, estimate_mean, morse, simulate, spring, stickiness

__all__ = [
    "chain_energy",
    "correlation",
    "estimate_mean",
    "expectation",
    "first_passage",
    "morse",
    "rates",
    "simulate",
    "spring",
    "stickiness",
    "time_course",
]
