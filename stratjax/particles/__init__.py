"""Building blocks for systems of spheres.

    system = build(Spheres(6), Bonds(), StickyPairs(kappa=2.0))

A stickiness κ is always the weight of δ(distance − contact). Spheres count from 0.
"""

from stratjax.particles import local_start  # noqa: F401  (it registers itself)
from stratjax.particles.assembly import build
from stratjax.particles.bonds import Bending, Bonds, Connected
from stratjax.particles.custom import Energy, Field, Functions
from stratjax.particles.held import Fixed, Rigid
from stratjax.particles.isotherms.isotherm import isotherm
from stratjax.particles.isotherms.result import Isotherm
from stratjax.particles.pairs import PairPotential, StickyPairs
from stratjax.particles.patches.block import Patches
from stratjax.particles.reservoir import Reservoir
from stratjax.particles.spheres import Spheres
from stratjax.particles.system import System
from stratjax.particles.valence import Valence
from stratjax.particles.walls import Box, Wall

__all__ = [
    "Bending",
    "Bonds",
    "Box",
    "Connected",
    "Energy",
    "Field",
    "Fixed",
    "Functions",
    "Isotherm",
    "PairPotential",
    "Patches",
    "Reservoir",
    "Rigid",
    "Spheres",
    "StickyPairs",
    "System",
    "Valence",
    "Wall",
    "build",
    "isotherm",
]
