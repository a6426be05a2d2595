"""One small run for each kernel of the release 975507d, which wrote tests/data/kernels-v2.

Each folder there holds `STORED` draws of `run_case`, and `next.npz` the draws of the same
call with twice as many.
"""

import jax
import jax.numpy as jnp
import numpy as np

import stratjax as sj
from stratjax.particles import Box, Spheres, StickyPairs, build

STORED = 3


def _of(system):
    return system.model, system.position


def _sphere():
    return sj.Model(lambda x: x @ x - 1, strata=sj.Rules("equality")), [0.0, 0.6, 0.8]


def _triangle():
    model = sj.Model(lambda x: jnp.append(x, 1 - x.sum()), strata=sj.Rules("inequality"))
    return model, [0.2, 0.3]


def _orthant():
    return sj.Model(lambda x: x, lambda x, labels: -x @ x / 2), [0.5, 1.0]


def _unequal_scales():
    size = np.array([1.0, 1000.0])
    return sj.Model(lambda x: 1 - jnp.sum((x / size) ** 2)), [0.1, 100.0]


def _no_gradient():
    def log_density(x, labels):
        return -jax.lax.while_loop(lambda y: y < 0, lambda y: y + 1, x @ x)

    return sj.Model(lambda x: x, log_density), [0.5, 1.0]


def _discs(**options):
    lattice = 1.5 * np.argwhere(np.ones((5, 4))) + 0.5
    blocks = StickyPairs(1.0, **options), Box([7.5, 6.0], periodic=True)
    return _of(build(Spheres(20, 2), *blocks, position=lattice))


def _wells():
    chain = [[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]]
    blocks = sj.particles.Bonds(), StickyPairs(1.0, width=0.05)
    return _of(build(Spheres(3, 2), *blocks, position=chain))


def _cycle():
    model, start = _of(sj.systems.parabola_and_line())
    return sj.Cycle(sj.Hamiltonian(model, num_steps=2), sj.RandomWalk(model)), start


def _brownian():
    model, start = _orthant()
    return sj.StickyBrownian(model, time_step=0.001), start


CASES = {
    "turns": lambda: _of(sj.systems.parabola_and_line()),
    "reflecting": _sphere,
    "billiards": _triangle,
    "mixed-flat": _orthant,
    "mixed-curved": _unequal_scales,
    "pivots": lambda: _of(sj.systems.wall_polymer(18, 2.0)),
    "no-gradient": _no_gradient,
    "wells": _wells,
    "local": _discs,
    "local-wells": lambda: _discs(width=0.05),
    "cycle": _cycle,
    "brownian": _brownian,
}


def run_case(name, num_draws, checkpoint=None):
    options = {"num_chains": 4, "num_warmup": 24, "thin": 3, "checkpoint": checkpoint}
    return sj.sample(jax.random.key(1), *CASES[name](), num_draws=num_draws, **options)
