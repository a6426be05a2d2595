"""The systems that are timed, with the paper's settings."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import stratjax as sj
from stratjax import systems
from stratjax.particles import System

SETTING_NAMES = ("sigma", "sigma_bdy", "sigma_tan", "lambda_gain", "lambda_lose")


class Case(NamedTuple):
    name: str
    kind: str
    size: int
    kappa: float
    settings: tuple[float, ...]
    make: Callable[[], System]
    peer_steps: int  # about a second's worth

    def kernel(self, system: System) -> sj.RandomWalk:
        return sj.RandomWalk(system.model, **dict(zip(SETTING_NAMES, self.settings, strict=True)))


def plain_polymer(n: int, kappa: float) -> System:
    """As a user would write it, with no building blocks."""
    first, second = np.triu_indices(n, 1)
    model = sj.Model(
        lambda x: (jnp.sum((x[first] - x[second]) ** 2, axis=1) - 1) / 2,
        lambda x, labels: jnp.log(kappa) * jnp.sum(labels == sj.EQUALITY),
        strata=sj.Rules(np.where(second == first + 1, "equality", "one-sided")),
        measure="delta",
    )
    return System(model, systems.polymer(n, kappa).position, None)


def polymer(name: str, n: int, kappa: float, sigma: float, peer_steps: int) -> Case:
    settings, make = (sigma, 0.3, 0.2, 0.24, 0.4), lambda: systems.polymer(n, kappa)
    return Case(f"{name} spheres", "polymer", n, kappa, settings, make, peer_steps)


def as_plain(case: Case) -> Case:
    name = f"{case.name}, a plain function"
    return case._replace(name=name, make=lambda: plain_polymer(case.size, case.kappa))


def wall(n: int, sigma: float, peer_steps: int) -> Case:
    settings = (sigma, 0.3, 0.2, 0.24, 0.4)
    return Case(
        f"wall, N = {n}", "wall", n, 2.0, settings, lambda: systems.wall_polymer(n, 2.0), peer_steps
    )


SPHERES = (0.4, 0.3, 0.2, 0.209744, 0.4)
SIX = Case("six spheres", "polymer", 6, 2.2885, SPHERES, systems.polymer, 15_000)
PLAIN_SIX = as_plain(SIX)
POLYMERS = [
    polymer("twelve", 12, 1.0, 0.15, 4000),
    polymer("twenty", 20, 0.5, 0.1, 2000),
    polymer("thirty", 30, 0.5, 0.08, 1000),
]
POLYMERS.append(as_plain(POLYMERS[-1]))
WALLS = [wall(10, 0.3, 10_000), wall(20, 0.2, 2500), wall(40, 0.15, 500), wall(80, 0.12, 100)]
LONG_WALL = wall(800, 0.03, 0)
OTHERS = [
    Case(
        "parabola and line",
        "parabola",
        2,
        1.0,
        (0.9, 0.3, 0.6, 0.21, 0.7),
        systems.parabola_and_line,
        300_000,
    ),
    Case("trimer", "trimer", 3, 1.0, (0.5, 0.4, 0.3, 0.28, 0.7), systems.trimer, 80_000),
    Case(
        "ellipsoid, sliced",
        "ellipsoid",
        10,
        1.0,
        (0.6, 0.4, 0.3, 0.16, 0.4),
        systems.sliced_ellipsoid,
        50_000,
    ),
]
