"""Exact Monte Carlo sampling under constraints that form and break."""

import importlib

from stratjax import dynamics, particles, plot, systems
from stratjax.analysis.derivatives.expectation import expectation, gradient_estimate, relative_log_z
from stratjax.analysis.estimate import Estimate
from stratjax.analysis.weights.reweighting import Reweighter
from stratjax.analysis.weights.volume import volume
from stratjax.annealing.anneal import anneal
from stratjax.drawing import draws, warm_up
from stratjax.io.cache import enable_cache
from stratjax.io.start_files import read_start
from stratjax.kernels.base import Kernel
from stratjax.kernels.brownian import StickyBrownian
from stratjax.kernels.compose import Cycle
from stratjax.kernels.hamiltonian import Hamiltonian
from stratjax.kernels.info import Cause, Move
from stratjax.kernels.level_set import LevelSetWalk
from stratjax.kernels.metropolis import metropolis
from stratjax.kernels.random_walk import RandomWalk
from stratjax.model.labels import EQUALITY, FREE, INEQUALITY
from stratjax.model.model import Model
from stratjax.model.state import State
from stratjax.model.strata import Rules, Table
from stratjax.model.translations import Translations
from stratjax.run import Run
from stratjax.sampling import load, sample
from stratjax.sweeping import sweep

__version__ = "0.1.0"

__all__ = [
    "EQUALITY",
    "FREE",
    "INEQUALITY",
    "Cause",
    "Cycle",
    "Estimate",
    "Hamiltonian",
    "Kernel",
    "LevelSetWalk",
    "Model",
    "Move",
    "RandomWalk",
    "Reweighter",
    "Rules",
    "Run",
    "State",
    "StickyBrownian",
    "Table",
    "Translations",
    "anneal",
    "draws",
    "dynamics",
    "enable_cache",
    "expectation",
    "gradient_estimate",
    "load",
    "metropolis",
    "particles",
    "plot",
    "read_start",
    "relative_log_z",
    "sample",
    "sweep",
    "systems",
    "volume",
    "warm_up",
]


def __getattr__(name: str) -> object:
    """Import `distributions` on first use, since it needs the optional NumPyro."""
    if name != "distributions":
        raise AttributeError(f"module 'stratjax' has no attribute {name!r}")
    return importlib.import_module("stratjax.distributions")
