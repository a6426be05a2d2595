"""Exact cases in float32, across the units and parameters that users bring.

Within the ordinary range each must be right, with no word about precision. Beyond it, each must
be right, or else `sample` and the estimate must both say that float32 is the cause.
"""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches, triangle_probability
from jax.tree_util import Partial

import stratjax as sj
from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    Connected,
    Energy,
    Functions,
    PairPotential,
    Spheres,
    StickyPairs,
    Wall,
    build,
)

pytestmark = pytest.mark.usefixtures("float32", "lightly_optimised")
long = pytest.mark.long
kappas_and_units = pytest.mark.parametrize(
    ("kappa", "unit"), [(1e-2, 1e-3), (2.0, 1e3), (1e4, 1e3), (1e4, 1e-3)]
)


def check(target, position, fn, exact, cap, *, is_ordinary=True, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run = sj.sample(KEY, target, position, **{"thin": 5} | options)
    with warnings.catch_warnings(action="ignore"):
        found = run.estimate(fn)
    at_once = [str(each.message) for each in caught]
    if is_ordinary or "float32" not in str(found.warning):
        assert found.warning is None and not any("float32" in each for each in at_once)
        assert_matches(found, exact, cap)
    else:
        assert any("float32" in each for each in at_once)


def check_share(target, position, index, odds, **options):
    """Of the draws on which one function is zero, with an error below half of the rarer outcome."""
    share = odds / (1 + odds)
    cap = min(0.5 * min(share, 1 - share) + 2e-5, 0.01)
    check(target, position, lambda x, labels: labels[index] == sj.EQUALITY, share, cap, **options)


def ball(radius, kappa, centre=0.0):
    """Its skin has the odds 3κ."""
    return sj.Model(
        Partial(lambda p, x: p[0] ** 2 - jnp.sum((x - p[1]) ** 2), jnp.array([radius, centre])),
        Partial(lambda w, x, labels: w * (labels[0] == sj.EQUALITY), jnp.log(kappa * radius)),
    )


def level_sets(model, unit):
    return sj.LevelSetWalk(model, sigma=0.4 * unit, sigma_bdy=0.4 * unit, sigma_jump=0.15 * unit)


KERNELS = {
    "default": lambda model, unit: model,
    "RandomWalk": lambda model, unit: sj.RandomWalk(
        model, sigma=0.4 * unit, sigma_bdy=0.3 * unit, sigma_tan=0.2, lambda_gain=0.12
    ),
    "LevelSetWalk": level_sets,
    "Hamiltonian": lambda model, unit: sj.Cycle(
        sj.Hamiltonian(model, step_size=0.1 * unit, num_steps=3), level_sets(model, unit)
    ),
    "StickyBrownian": lambda model, unit: sj.StickyBrownian(model, time_step=0.005 * unit**2),
}


@long
@pytest.mark.parametrize(("kappa", "unit"), [(1e-2, 1e3), (0.5, 1e-3), (30.0, 1.0)])
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_in_a_sticky_ball(kernel, kappa, unit):
    check_share(KERNELS[kernel](ball(unit, kappa), unit), np.zeros(3), 0, 3 * kappa, thin=10)


@long
@pytest.mark.parametrize(
    ("kernel", "centre"), [*itertools.product(KERNELS, [30.0, 3e3]), ("default", 3e4)]
)
def test_every_kernel_far_from_the_origin(kernel, centre):
    target = KERNELS[kernel](ball(1.0, 0.5, centre), 1.0)
    check_share(target, np.full(3, centre), 0, 1.5, is_ordinary=centre < 100, thin=10)


@long
@kappas_and_units
def test_a_trimer(kappa, unit):
    system = build(Spheres(3, 2, radius=unit / 2), Bonds(), StickyPairs(kappa * unit))
    share = triangle_probability(kappa)
    check_share(system.model, system.position, 2, share / (1 - share))


@long
@pytest.mark.parametrize(
    ("side", "kappa", "width", "unit"),
    [
        (3.0, 1e-2, None, 1e3),
        (30.0, 100.0, None, 1e-3),
        (3.0, 1e-2, 1e-4, 1e-3),
        (30.0, 100.0, 1e-4, 1e3),
    ],
)
def test_two_discs_in_a_periodic_box(side, kappa, width, unit):
    pairs = StickyPairs(kappa * unit, width=width and width * unit)
    system = build(Spheres(2, 2, radius=unit / 2), pairs, Box(side * unit, periodic=True))
    odds = 2 * np.pi * kappa / (side**2 - np.pi * (1 + (width or 0) ** 2))
    check_share(system.model, system.position, 0, odds, thin=30)


@long
@pytest.mark.parametrize(("width", "unit"), [(0.1, 1e3), (1e-3, 1e-3), (1e-5, 1e3)])
def test_a_square_well(width, unit):
    def potential(p, r):
        return jnp.where(r < p[0], jnp.inf, jnp.where(r < p[1], -p[2], 0))

    well = Partial(potential, jnp.array([unit, unit * (1 + width), np.log1p(1 / width)]))
    system = build(Spheres(2, 2), PairPotential(well, 1.2 * unit), Box(3 * unit, periodic=True))
    odds = np.pi * (2 + width) / (9 - np.pi)
    check_share(system.model, system.position, 0, odds, is_ordinary=width > 1e-4, thin=20)


@long
@pytest.mark.parametrize(
    ("block", "kappa", "unit"),
    [
        ("Wall", 1e-2, 1e3),
        ("Wall", 1e4, 1e-3),
        ("Functions", 2.0, 1e-3),
        ("Functions", 1e4, 1e3),
    ],
)
def test_a_sphere_that_settles_on_a_floor(block, kappa, unit):
    floor = Wall(kappa * unit, centres=True)
    if block == "Functions":
        floor = Functions("floor", lambda x: x[0, 0], kappa=kappa * unit)
    gravity = Energy(Partial(lambda unit, x: x[0, 0] / unit, jnp.array(unit)))
    system = build(Spheres(1, 1, radius=unit / 2), floor, gravity, position=[[unit]])
    check_share(system.model, system.position, 0, kappa, num_draws=4000, thin=2)


@long
@pytest.mark.parametrize(
    ("side", "kappa", "unit"), [(2.0, 1e-2, 1e3), (10.0, 2.0, 1e-3), (1e4, 1e4, 1e3)]
)
def test_a_box_with_sticky_sides(side, kappa, unit):
    system = build(Spheres(1, 2, radius=unit / 2), Box(side * unit, kappa=kappa * unit))
    check_share(system.model, system.position, 1, kappa / (side - 1 + kappa))


@long
@pytest.mark.parametrize(("stiffness", "unit"), [(1e-2, 1e-3), (3.0, 1e3), (1e4, 1.0)])
def test_a_joint_that_bends(stiffness, unit):
    system = build(Spheres(3, radius=unit / 2), Bonds(), Bending(stiffness))

    def energy(x, labels):
        return stiffness * jnp.sum((x[0] - 2 * x[1] + x[2]) ** 2) / (2 * unit**2)

    exact = 1 - 2 * stiffness * np.exp(-2 * stiffness) / -np.expm1(-2 * stiffness)
    check(system.model, system.position, energy, exact, cap=0.02 * exact, num_draws=300, thin=2)


@long
@pytest.mark.parametrize(("kappa", "unit"), [(1e-2, 1e3), (2.0, 1e-3), (1e4, 1.0)])
def test_a_connected_cluster(kappa, unit):
    system = build(Spheres(3, 2, radius=unit / 2), StickyPairs(kappa * unit), Connected())
    share = kappa / (kappa + 3 * np.pi / np.sqrt(3))
    cap = min(0.5 * min(share, 1 - share), 0.01)
    check(system.model, system.position, lambda x, labels: system.count(labels) == 3, share, cap)


def spike_and_slab(offset, centre=0.0, unit=1.0):
    """The spike has the odds 0.3."""

    def log_density(p, x, labels):
        spike = jnp.where(labels[0] == sj.EQUALITY, jnp.log(0.3 * np.sqrt(2 * np.pi) * p[2]), 0)
        return p[0] + (spike - jnp.sum(((x - p[1]) / p[2]) ** 2) / 2)

    p = jnp.array([offset, centre, unit])
    constraints = Partial(lambda p, x: x[0] - p[1], p)
    return sj.Model(constraints, Partial(log_density, p), strata=sj.Rules("two-sided"))


@long
@pytest.mark.parametrize(("offset", "unit"), [(0.0, 1e3), (1e5, 1e-3), (-1e6, 1e3)])
def test_a_large_log_density(offset, unit):
    model = spike_and_slab(offset, unit=unit)
    check_share(model, np.zeros(2), 0, 0.3, is_ordinary=abs(offset) <= 1e5)


@long
@pytest.mark.parametrize("centre", [1e3, 1e4, 1e5, 1e7])
def test_a_narrow_density_far_from_the_origin(centre):
    check_share(spike_and_slab(0.0, centre), np.full(2, centre), 0, 0.3, is_ordinary=centre <= 1e3)


@long
@pytest.mark.parametrize(("ratio", "unit"), [(1.0, 1e3), (1e-3, 1e-3), (1e-6, 1e3)])
def test_a_simplex_with_unequal_sides(ratio, unit):
    sides = unit * jnp.array([1, 1, ratio])
    constraints = Partial(lambda sides, x: jnp.append(x, 1 - jnp.sum(x / sides)), sides)
    model = sj.Model(constraints, strata=sj.Rules("inequality"))
    check(model, sides / 5, lambda x, labels: x / sides, 0.25, 0.005, is_ordinary=ratio > 1e-4)


@pytest.mark.parametrize(
    ("offset", "centre", "cause"),
    [(1e7, 0.0, "The log density is"), (0.0, 1e5, "Coordinates reach")],
)
def test_coarse_floats_are_named_before_any_number(offset, centre, cause, unoptimised_once):
    model = sj.Model(None, Partial(normal, jnp.array([offset, centre])))
    options = {"num_chains": 16, "num_draws": 10, "num_warmup": 0}
    for keep_draws in (True, False):
        with pytest.warns(UserWarning, match=f"{cause}.*float32 is too coarse"):
            run = sj.sample(KEY, sj.RandomWalk(model), [centre], keep_draws=keep_draws, **options)
        with pytest.warns(UserWarning, match=f"not to be trusted. {cause}"):
            run.estimate()


@long
@pytest.mark.parametrize("parameters", [[1e7, 0.0], [0.0, 1e5]])
def test_an_expectation_names_coarse_floats(parameters, unoptimised_once):
    kernel = sj.RandomWalk(sj.Model(None, Partial(normal, jnp.array(parameters))))
    with pytest.warns(UserWarning, match="floats are too coarse"):
        sj.relative_log_z(KEY, kernel, parameters[1:], num_draws=10, num_warmup=0)


def normal(p, x, labels):
    return p[0] - (x[0] - p[1]) ** 2 / 2
