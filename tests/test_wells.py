"""Bonds of finite range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches
from jax.tree_util import Partial
from scipy.stats import norm

import stratjax as sj
from stratjax.analysis.estimate import estimate_mean
from stratjax.dynamics import morse
from stratjax.particles import (
    Bonds,
    Box,
    Connected,
    Energy,
    PairPotential,
    Spheres,
    StickyPairs,
    build,
)
from stratjax.particles.moves import slots
from stratjax.particles.periodic import nearest_image
from stratjax.particles.well_labels import log_marginal

long = pytest.mark.long
SIDE = 3.2


def square(r):
    return jnp.where(r < 1, jnp.inf, -5.0)


def hamaker(r):
    return jnp.where(r < 1.002, jnp.inf, -0.012 / (r - 1))


def mie(r):
    return 4 * 4.0 * (r**-96 - r**-48)


def depletion(r):
    overlap = (1.1 - r) ** 2 * (2.2 + r)
    return jnp.where(r < 1, jnp.inf, -4 * overlap / 0.032)


def morse_of(depth):
    return Partial(lambda depth, r: morse(r, depth), jnp.asarray(depth))


def two_spheres(block):
    return build(Spheres(2), block, Box(SIDE, periodic=True))


def distance(x):
    return jnp.linalg.norm(nearest_image(jnp.full(3, SIDE), x[1] - x[0]))


def shares_within(factor, edges):
    """The exact share of the distances below each edge, for a Boltzmann factor."""
    r = (np.arange(800_000) + 0.5) * SIDE / 2 / 800_000
    sums = np.cumsum(4 * np.pi * r**2 * factor(r)) * SIDE / 2 / len(r)
    return np.interp(edges, r, sums) / (sums[-1] + SIDE**3 * (1 - np.pi / 6))


def boltzmann(potential, cutoff):
    return lambda r: np.where(r < cutoff, np.exp(-np.asarray(potential(jnp.asarray(r)))), 1)


def sampled_shares(block, edges, thin=5):
    system = two_spheres(block)
    run = sj.sample(KEY, system.model, system.position, thin=thin)
    return estimate_mean(run.evaluate(lambda x, labels: distance(x) < jnp.array(edges)))


@pytest.mark.parametrize(
    ("potential", "cutoff", "edges"),
    [
        (morse_of(5.0), 1.3, [0.995, 1.0, 1.005, 1.02, 1.1, 1.5]),
        pytest.param(lambda r: 8 * (r**-12 - r**-6), 1.6, [1.05, 1.12, 1.25, 1.5], marks=long),
        pytest.param(hamaker, 1.6, [1.0025, 1.005, 1.02, 1.2], marks=long),
        pytest.param(square, 1.01, [1.002, 1.005, 1.01, 1.2], marks=long),
        pytest.param(mie, 1.25, [1.007, 1.015, 1.03, 1.3], marks=long),
        pytest.param(depletion, 1.1, [1.003, 1.01, 1.04, 1.2], marks=long),
        pytest.param(lambda r: r**-12.0, 1.5, [1.0, 1.1, 1.4], marks=long),
    ],
)
def test_two_spheres_have_their_boltzmann_factor(potential, cutoff, edges):
    exact = shares_within(boltzmann(potential, cutoff), edges)
    assert_matches(sampled_shares(PairPotential(potential, cutoff), edges), exact, cap=0.004)


def gaussian_case(width):
    edges = [1 - width, 1.0, 1 + width / 2, 1 + 3 * width, 1.5]
    exact = shares_within(lambda r: 2 * norm.pdf(r, 1, width) + norm.cdf(r, 1, width), edges)
    return StickyPairs(2.0, width=width), edges, exact


@long
def test_in_a_wide_well_a_lose_from_below_is_refused(breaking):
    block, edges, exact = gaussian_case(0.12)
    assert_matches(sampled_shares(block, edges, thin=40), exact, cap=0.002)
    density = sj.LevelSetWalk._log_level_proposal
    breaking(
        sj.LevelSetWalk,
        "_log_level_proposal",
        lambda self, origin, level, flag: density(self, origin, jnp.abs(level), flag),
    )
    assert_differs(sampled_shares(block, edges, thin=40), exact, cap=0.002)


@long
def test_a_gaussian_well_and_the_density_of_a_drawn_length(breaking):
    block, edges, exact = gaussian_case(0.003)
    assert_matches(sampled_shares(block, edges), exact, cap=0.004)
    breaking(slots, "log_normal", lambda value, centre, width: -jnp.log(2.5 * width))
    assert_differs(sampled_shares(block, edges), exact, cap=0.004)


@long
def test_the_derivative_in_a_potentials_depth_and_range():
    start = two_spheres(PairPotential(morse_of(4.0), 1.3)).position

    def near(parameters):
        block = PairPotential(lambda r: morse(r, *parameters), 1.3)
        model = build(Spheres(2), block, Box(SIDE, periodic=True), position=start).model
        return sj.expectation(
            KEY, model, lambda x, labels: distance(x) < 1.05, start, thin=3, per_chain=True
        )

    def exact(depth, rho):
        return shares_within(boltzmann(lambda r: morse(r, depth, rho), 1.3), 1.05)

    slopes = (exact(4.01, 40) - exact(3.99, 40)) / 0.02, (exact(4, 40.1) - exact(4, 39.9)) / 0.2
    found = sj.gradient_estimate(near, jnp.array([4.0, 40.0]))
    assert_matches(found, slopes, cap=np.array([0.005, 0.0003]))


def test_the_density_alone_gives_the_summed_score_in_a_radius():
    def make(radius):
        return build(Spheres(2, 1, radius=radius), StickyPairs(0.5, width=0.1), Box(9.0)).model

    fixed, x = make(0.5), jnp.array([[2.0], [3.07]])
    labels = np.full(len(fixed.constraints(x)), sj.INEQUALITY)

    def summed(radius):
        return log_marginal(fixed.replace(log_density=make(radius).log_density), x, labels)

    def exact(radius):
        normal, at = jax.scipy.stats.norm, (1.07, 2 * radius, 0.1)
        return jnp.log(0.5 * normal.pdf(*at) + normal.cdf(*at))

    assert jax.jit(jax.grad(summed))(0.5) == pytest.approx(jax.grad(exact)(0.5))


@long
def test_the_derivative_in_radius_width_and_an_energy():
    def make(radius, width, pull):
        spring = Energy(lambda x: pull * jnp.sum((x[0] - x[1]) ** 2), invariant=True)
        blocks = StickyPairs(0.5, width=width), spring
        return build(Spheres(2, 1, radius=radius), *blocks, position=[[0.0], [1.0]])

    def square_distance(parameters):
        system, fn = make(*parameters), lambda x, labels: jnp.sum((x[0] - x[1]) ** 2)
        return sj.expectation(KEY, system.model, fn, system.position, thin=5, per_chain=True)

    def exact(parameters):
        (radius, width, pull), r = parameters, jnp.linspace(0, 8, 20_001)
        normal = jax.scipy.stats.norm
        factor = 0.5 * normal.pdf(r, 2 * radius, width) + normal.cdf(r, 2 * radius, width)
        return jnp.average(r**2, weights=factor * jnp.exp(-pull * r**2))

    at = jnp.array([0.5, 0.1, 0.5])
    assert_matches(sj.gradient_estimate(square_distance, at), jax.grad(exact)(at), cap=0.2)


@long
def test_the_papers_morse_chain():
    system = build(Spheres(6), Bonds(), PairPotential(morse_of(5.02205), 1.3))
    run = sj.sample(KEY, system.model, system.position, thin=10)
    close = run.estimate(lambda x, labels: (system.model.constraints(x)[5:] < 1 + 2.5 / 60).sum())
    # The published dynamics has springs for its backbone, and a time step.
    assert_matches(close, 10.047 - 5, cap=0.02, exact_error=0.01)


@long
def test_the_odds_of_the_hexagon():
    width = 0.002
    system = build(Spheres(7, 2), StickyPairs(2.0, width=width), Connected())
    run = sj.sample(KEY, system.model, system.position, num_draws=250, thin=15)
    bonds, odds = system.count(run.labels), 0.003199 * 2 / width
    excess = ((bonds == 12) - (bonds >= 11) * odds / (1 + odds)) / (bonds >= 11).mean()
    # Laplace's approximation errs by about the width.
    assert_matches(estimate_mean(excess), 0, cap=0.04, exact_error=width)
    assert not any("singular" in warning for warning in run.summary().warnings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: two_spheres(PairPotential(lambda r: jnp.sqrt(r - 1), 1.5)),
            "NaN at the distance 1",
        ),
        (lambda: two_spheres(PairPotential(lambda r: -1 / r, 1.5)), "would collapse"),
        (lambda: PairPotential(lambda r: jnp.ones(2), 1.5), "one energy"),
        (lambda: PairPotential(lambda r: 1 if r < 1 else 0, 1.5), "Use jnp.where"),
        (
            lambda: two_spheres(
                PairPotential(lambda r: jnp.where(abs(abs(r - 1.2) - 0.2) < 0.01, -5, 0), 1.5)
            ),
            "separate narrow wells",
        ),
        (lambda: two_spheres(PairPotential(square, 1.7)), "two images"),
        (lambda: StickyPairs(1.0, width=0), "width is 0"),
        (lambda: build(Spheres(2), StickyPairs(None), StickyPairs(1.0)), "two delta functions"),
        (lambda: sj.RandomWalk(two_spheres(PairPotential(morse_of(5.0), 1.3)).model), "a range"),
    ],
)
def test_what_cannot_be_handled_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.filterwarnings("error")
def test_narrow_gaussian_wells_in_float32(float32):
    def discs(width):
        return build(Spheres(2, 2), StickyPairs(8.0, width=width), Box(10.0, periodic=True))

    for width in (5e-4, 1e-5):
        system = discs(width)
        run = sj.sample(KEY, system.model, system.position, thin=20, num_draws=500)
        exact = 16 * np.pi / (15 * np.pi + 100)
        assert_matches(run.estimate(lambda x, labels: labels[0] == sj.EQUALITY), exact, cap=0.005)
    with pytest.raises(ValueError, match="float32 cannot resolve .*jax_enable_x64"):
        discs(1e-6)


@pytest.mark.parametrize("strength", [1.0, 100.0])
def test_rounding_at_the_cutoff_of_wca_is_no_well(strength, float32):
    def wca(strength, r):
        return strength * (4 * (r**-12 - r**-6) + 1)

    model = two_spheres(PairPotential(Partial(wca, jnp.array(strength)), 2 ** (1 / 6))).model
    assert not model.structure.can_switch(model)


def test_a_potential_is_called_at_full_precision():
    system = two_spheres(PairPotential(lambda r: -jnp.ones(3) @ (r * jnp.ones(3)), 1.0))
    assert "HIGHEST" in str(
        jax.make_jaxpr(system.model.log_density)(system.position, system.labels)
    )


@long
@pytest.mark.parametrize("strength", [0.0, -1e-5, -0.5])
def test_the_derivative_in_a_potential_that_vanishes(strength, float32):
    """At and near 0 no draw is bonded, and the loose part must carry the whole slope."""
    start, r = [[0.0, 0.0], [1.0, 0.0]], (np.arange(3000) + 0.5) / 2000

    def near(strength):
        block = PairPotential(lambda r: strength * jnp.exp(-((r / 0.8) ** 2)), 1.5)
        model = build(Spheres(2, 2), block, Box(3.0, periodic=True), position=start).model

        def fn(x, labels):
            apart = nearest_image(jnp.full(2, 3.0), x[1] - x[0])
            return jnp.stack([apart @ apart < 1, labels[0] == sj.EQUALITY])

        return sj.expectation(KEY, model, fn, start, num_draws=2000, per_chain=True)

    def exact(strength):
        mayer = 2 * np.pi * r * jnp.expm1(-strength * np.exp(-((r / 0.8) ** 2))) / 2000
        return jnp.stack([np.pi + mayer[r < 1].sum(), mayer.sum()]) / (9 + mayer.sum())

    found, slopes = sj.gradient_estimate(near, strength), jax.jacfwd(exact)(strength)
    # The count of bonds has a corner at 0, and a slope only where there are some.
    count = 2 if strength == -0.5 else 1
    found = sj.Estimate(found.value[:count], found.stderr[:count], None, None)
    assert_matches(found, slopes[:count], cap=0.002)
