"""One small run for each kernel that a release could store.

The release 975507d wrote tests/data/kernels-v2, and 8ca7e0a wrote kernels-v3, but for
"patches-sketched", which also holds the model's constants and the densities of its last states.
"pairs" and "ridges" are the model of "spikes" under default kernels that have those jumps too, and
"surrogate" has the kernels for global terms and compact clusters, "serial" those that need no list
of neighbours, and "reservoir" the insertions.
Each folder there holds `STORED` draws of `run_case`, and `next.npz` the draws of the same
call with twice as many.
"""

import jax
import jax.numpy as jnp
import numpy as np

import stratjax as sj
from stratjax.particles import Box, Field, PairPotential, Patches, Spheres, StickyPairs, build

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
    return _fluid(StickyPairs(1.0, **options))


def _fluid(*blocks, **box):
    lattice = 1.5 * np.argwhere(np.ones((5, 4))) + (0.75 if box else 0.5)
    box = Box([7.5, 6.0], **{"periodic": True} | box)
    return _of(build(Spheres(20, 2), *blocks, box, position=lattice))


def _under_a_global_term():
    energy = sj.particles.Energy(lambda x: jnp.cos(2 * np.pi * x[:, 1] / 9).mean())
    blocks, lattice = (StickyPairs(0.2), energy), 1.5 * np.argwhere(np.ones((6, 6))) + 0.5
    return _of(build(Spheres(36, 2), *blocks, Box(9.0, periodic=True), position=lattice))


def _open_rods():
    blocks = StickyPairs(0.5), Box(9.0, periodic=True), sj.particles.Reservoir(0.2)
    return _of(build(Spheres(8, 1), *blocks))


def _long_chain():
    line = np.column_stack([np.arange(33.0), np.zeros(33)])
    blocks = sj.particles.Bonds(), sj.particles.Bending(0.5), StickyPairs(1.0)
    return _of(build(Spheres(33, 2), *blocks, position=line))


def _square_well():
    return PairPotential(lambda r: jnp.where(r < 1, jnp.inf, -1.0), 1.4)


def patches(kappa=9):
    block = Patches([[1, 0], [-1, 0]], 0.6, kinds="AB", kappa={"AA": 1, "AB": kappa, "BB": 0})
    blocks = StickyPairs(3.0), block, Box(4.0, periodic=True)
    return _of(build(Spheres(4, 2), *blocks, position=2.0 * np.argwhere(np.ones((2, 2))) + 0.5))


def _polytope():
    system = sj.systems.polytope(
        [[1, -2, 0, 0]], [0.3], [[1, 1, 1, 1]], [1], (0, None), log_density=lambda x, _: -3 * x[0]
    )
    return _of(system)


def _selection():
    import numpyro
    import numpyro.distributions as dist

    def regression(x, y):
        slab = dist.Normal(0.0, 1.0).expand([3])
        beta = numpyro.sample("beta", sj.distributions.SpikeSlab(slab, 0.3))
        noise = numpyro.sample("noise", dist.HalfNormal(1.0))
        numpyro.sample("y", dist.Normal(x @ beta, noise), obs=y)

    x = np.sin(np.arange(30.0) ** 2).reshape(10, 3)
    return _of(sj.systems.from_numpyro(regression, x, x[:, 0] + 0.3 * np.cos(np.arange(10))))


def _spikes():
    def log_density(x, labels):
        return -x @ x / 2 - (x.sum() - 1) ** 2

    return sj.Model(lambda x: x[:3], log_density, strata=sj.Rules("two-sided")), [0, 0.5, 0, 1]


def _wells():
    chain = [[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]]
    blocks = sj.particles.Bonds(), StickyPairs(1.0, width=0.05)
    return _of(build(Spheres(3, 2), *blocks, position=chain))


def _dumbbell_and_receptor():
    x, blocks = [[1.0, 1.0], [2.0, 1.0], [1.5, 2.5]], sj.particles
    held = blocks.Rigid([[0, 1]], x[:2]), blocks.Fixed([2]), blocks.Valence(1)
    box = blocks.Box(4.0, periodic=True)
    return _of(build(Spheres(3, 2), *held, StickyPairs(2.0), box, position=x))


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
VERSIONS = dict.fromkeys(CASES, 2)
CASES |= {
    "slides": lambda: _fluid(StickyPairs(1.0), periodic=[True, False], kappa=2.0),
    "regions": _long_chain,
    "narrow-wells": lambda: _fluid(StickyPairs(1.0, width=0.02), periodic=[True, False], kappa=2.0),
    "potential": lambda: _fluid(_square_well()),
    "patches": patches,
    "patches-sketched": patches,
    "few-wells": _wells,
    "pivots-v3": CASES["pivots"],
    "polytope": _polytope,
    "guided": _selection,
    "spikes": _spikes,
    "pairs": _spikes,
    "ridges": _spikes,
    "serial": lambda: _fluid(StickyPairs(1.0, width=0.02), Field(lambda p: 0.3 * p[1])),
    "surrogate": _under_a_global_term,
    "reservoir": _open_rods,
    "bodies": _dumbbell_and_receptor,
}
VERSIONS = dict.fromkeys(CASES, 3) | VERSIONS


def run_case(name, num_draws, checkpoint=None):
    options = {"num_chains": 4, "num_warmup": 24, "thin": 3, "checkpoint": checkpoint}
    return sj.sample(jax.random.key(1), *CASES[name](), num_draws=num_draws, **options)
