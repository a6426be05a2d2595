"""Moves of single spheres in closed form, and when the default adds to them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, rod_ring
from jax.extend.random import threefry_2x32
from scipy.integrate import quad
from scipy.stats import kstest, norm

import stratjax as sj
from stratjax.analysis.estimate import estimate_mean
from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    PairPotential,
    Spheres,
    StickyPairs,
    Wall,
    build,
)
from stratjax.particles.functions import terms_of, topology_of
from stratjax.particles.moves import defaults, noise, one_sphere, reach, relocations, slide, slides
from stratjax.particles.moves.relocations import Relocations
from stratjax.particles.moves.serial_shifts import SerialShifts
from stratjax.particles.moves.shifts import FreeShifts, Shifts
from stratjax.particles.moves.sizes import sizes_of
from stratjax.particles.moves.slides import Slides
from stratjax.particles.periodic import nearest_image

long, SIDE, PI = pytest.mark.long, 3.05, np.pi


def sliding(system, kind=Slides, **settings):
    model = system.model
    if kind is Relocations:
        return Relocations(model, 12)
    if kind is SerialShifts:
        return SerialShifts(model, 1, 1.0, len(system.position))
    return kind(model, sizes_of(model), 0.6, 4).replace(**settings)


def run_of(system, kernel, num_draws=300):
    options = {"num_chains": 128, "num_warmup": 50, "num_draws": num_draws}
    return sj.sample(KEY, kernel, system.position, labels=system.labels, **options)


def three_spheres(dimension, kind=Slides, kappa=0.7):
    """The shares of 0 to 3 bonds that the moves find, and the exact ones."""
    room = SIDE**dimension
    ball, area, lens, triple, open_angles, triangle = {
        2: (PI, 2 * PI, 2 * PI / 3 - 0.75**0.5, PI**2 - 0.75 * 3**0.5 * PI, 2 / 3, 8 * PI / 3**0.5),
        3: (4 * PI / 3, 4 * PI, 5 * PI / 12, 5 * PI**2 / 6, 3 / 4, 8 * PI**2),
    }[dimension]
    weights = np.array(
        [
            room**2 - 3 * room * ball + 3 * ball**2 - triple,
            3 * kappa * area * (room - 2 * ball + lens),
            3 * (kappa * area) ** 2 * open_angles,
            kappa**3 * triangle,
        ]
    )
    weights[3] *= kind is Slides  # a relocation makes one bond at most
    position = np.arange(3)[:, None] * np.ones(dimension)
    blocks = StickyPairs(kappa), Box(SIDE, periodic=True)
    system = build(Spheres(3, dimension), *blocks, position=position)
    counts, possible = system.count(run_of(system, sliding(system, kind)).labels), weights > 0
    shares = estimate_mean(counts[..., None] == np.flatnonzero(possible))
    return shares, weights[possible] / weights.sum()


@pytest.mark.parametrize("kind", [Slides, Relocations])
def test_three_spheres_in_float32(kind, float32):
    assert_matches(*three_spheres(3, kind), cap=0.005)


@long
@pytest.mark.parametrize("kind", [Slides, Relocations])
def test_three_discs(kind):
    assert_matches(*three_spheres(2, kind), cap=0.005)


@long
def test_a_relocation_needs_the_number_of_hosts(breaking):
    densities = relocations._densities

    def with_itself(*args):
        anywhere, each_host, margin = densities(*args)
        return anywhere, each_host * 2 / 3, margin

    breaking(relocations, "_densities", with_itself)
    assert_differs(*three_spheres(3, Relocations), cap=0.005)


@long
def test_an_atom_needs_its_slope(breaking):
    roots = slide._inverse_roots
    breaking(slide, "_inverse_roots", lambda *a: (*roots(*a)[:2], jnp.ones_like(roots(*a)[2])))
    assert_differs(*three_spheres(3), cap=0.005)


@long
def test_the_reverse_choice_of_bonds_counts(breaking):
    choose = slide.choose_bonds
    breaking(one_sphere, "choose_bonds", lambda *a: choose(*a)._replace(num_breakable=jnp.int32(9)))
    assert_differs(*three_spheres(3), cap=0.005)


@long
def test_a_full_list_skips_moves_but_biases_nothing():
    blocks = StickyPairs(0.5), Box(36.0, periodic=True)
    system = build(Spheres(24, 1), *blocks, position=1.5 * np.arange(24)[:, None])
    kernel = defaults.for_many_spheres(system.model, is_cpu=False).replace(capacity=2)
    with pytest.warns(UserWarning, match="too crowded for its list"):
        run = run_of(system, kernel, 3000)
    assert_matches(estimate_mean(system.count(run.labels[:, 500:])), rod_ring(24)[2], cap=0.03)


@long
def test_relocations_keep_a_list_of_bonds_in_float64():
    blocks = StickyPairs(0.5), Box(60.0, periodic=True)
    system = build(Spheres(40, 1), *blocks, position=1.5 * np.arange(40)[:, None])
    run = run_of(system, sj.Cycle(Relocations(system.model, 80), sliding(system)), 100)
    assert run._labels.shape[2] < 780
    assert_matches(run.estimate(lambda _, s: system.count(s)), rod_ring(40)[2], cap=0.08)


def test_a_landing_that_rounding_carries_out_of_its_shell_is_refused(unoptimised_once):
    blocks, x = (StickyPairs(0.5, width=0.01), Box(9.0, periodic=True)), jnp.array([[0.0], [3.0]])
    terms = terms_of(build(Spheres(2, 1), *blocks, position=x).model)

    def weight(place, host):
        return relocations._log_weight_in_wells(terms, x.T, jnp.int32(1), jnp.array([place]), host)

    assert weight(1.016, 0) == -np.inf and weight(1.016, -1) > weight(1.014, 0) > -np.inf


def morse(r):
    return sj.dynamics.morse(r, 2.0, rho=12.0)


def parts_of_morse(r):
    factor = float(jnp.exp(-morse(r))) if r < 1.4 else 1.0
    return max(factor - 1, 0), min(factor, 1)


WELLS = {
    "gaussian": (
        lambda: StickyPairs(0.7, width=0.03),
        lambda r: (0.7 * norm.pdf(r, 1, 0.03), norm.cdf(r, 1, 0.03)),
    ),
    "morse": (lambda: PairPotential(morse, 1.4), parts_of_morse),
}


@long
@pytest.mark.parametrize("kind", [Slides, Shifts, FreeShifts, SerialShifts, Relocations])
@pytest.mark.parametrize("name", WELLS)
def test_two_spheres_in_a_well(name, kind):
    block, parts = WELLS[name]

    def integral(part, power):
        return quad(lambda r: 4 * PI * r**power * parts(r)[part], 0.5, 1.5, points=[1, 1.4])[0]

    total = integral(0, 2) + integral(1, 2) + SIDE**3 - 4 * PI / 3 * 1.5**3
    system = build(Spheres(2), block(), Box(SIDE, periodic=True), position=[[0, 0, 0], [1, 1, 1]])

    def describe(x, labels):
        distance = jnp.linalg.norm(nearest_image(jnp.full(3, SIDE), x[1] - x[0]))
        return system.count(labels) * jnp.array([1, 10 * (distance - 1)])

    kernel = sliding(system, kind, sigma=0.3)
    if name == "morse" and kind is Slides:
        # A new bond's length is Gaussian, so only a redraw of the labels reaches the long tail.
        kernel = sj.Cycle(kernel, sliding(system, Shifts, num_sweeps=0))
    run = run_of(system, kernel, 1500)
    exact = np.array([integral(0, 2), 10 * (integral(0, 3) - integral(0, 2))]) / total
    assert_matches(estimate_mean(run.evaluate(describe)), exact, cap=0.004)


@long
def test_slides_alone_agree_with_the_general_kernel():
    """Class by class, for a stiff chain on a wall that is too small to hold a core."""
    system = build(Spheres(4), Bonds(), Bending(1.0), StickyPairs(0.3), Wall(0.5, tethered=[0]))
    periods = terms_of(system.model).periods

    def describe(x, labels):
        is_held = labels == sj.EQUALITY
        distances = jnp.linalg.norm(nearest_image(periods, x[:1] - x[1:]), axis=1)
        return jnp.concatenate([is_held, is_held.sum() == jnp.arange(9), distances / 4])

    general = sj.sample(KEY, system.model, system.position, labels=system.labels, thin=8)
    with warnings.catch_warnings(action="ignore"):
        runs = run_of(system, sliding(system), 1500), general
    ours, theirs = (estimate_mean(run.evaluate(describe)[:, 100:]) for run in runs)
    is_seen = theirs.stderr > 1e-4
    assert theirs.stderr.max() < 0.01
    seen = sj.Estimate(ours.value[is_seen], ours.stderr[is_seen], 0, 0)
    assert_matches(seen, theirs.value[is_seen], 0.01, exact_error=theirs.stderr[is_seen])


@long
@pytest.mark.parametrize("ball_counts", [True, False])
def test_free_shifts_between_hard_walls_need_their_anchors(ball_counts, breaking):
    """Two discs in a square well, whose sides are walls."""
    depth, outer, side = 1.0, 1.4, 4.0
    well = PairPotential(lambda r: jnp.where(r < 1, jnp.inf, -depth), outer)
    system = build(Spheres(2, 2), well, Box(side, centres=True), position=[[1, 1], [3, 3]])
    if not ball_counts:  # a sphere may then meet one that is not in its list
        draw = slides.draw_sites
        breaking(slides, "draw_sites", lambda k, c, x, r, *rest: draw(k, c, x, 0.01 * r, *rest))
        with pytest.raises(ValueError, match="FreeShifts had left .* log_density is -inf"):
            run_of(system, sliding(system, FreeShifts, sigma=0.4), 4500)
        return

    def pairs_within(r):
        return PI * (r * side) ** 2 - 8 / 3 * r**3 * side + r**4 / 2

    inside = np.exp(depth) * (pairs_within(outer) - pairs_within(1))
    exact = inside / (inside + side**4 - pairs_within(outer))
    run = run_of(system, sliding(system, FreeShifts, sigma=0.4), 4500)
    found = run.estimate(lambda x, labels: jnp.linalg.norm(x[0] - x[1]) < outer)
    assert_matches(found, exact, cap=0.003)


@long
def test_a_dilute_fluid_follows_the_virial_series(float32):
    count = 1000
    system = sj.systems.sticky_fluid(count, 0.1, 0.5)
    run = sj.sample(KEY, system.model, system.position, num_draws=200_000 // count)
    assert not run.summary().warnings
    assert run.kernel.parts[1].period == reach.LONGEST_PERIOD
    assert_matches(system.contacts(run), 0.4367 * (count - 1) / count, 0.002, exact_error=0.0005)


@long
def test_the_lennard_jones_liquid_has_nists_energy(float32):
    """NIST's Standard Reference Simulation Website: 500 atoms, cut at 3σ, with the tail added."""
    density, temperature = 0.776, 0.85
    side, (one, other) = (500 / density) ** (1 / 3), np.triu_indices(500, 1)

    def potential(r):
        return 4 * (r**-12 - r**-6) / temperature

    def energy(x, labels):
        r = jnp.linalg.norm(nearest_image(jnp.full(3, side), x[one] - x[other]), axis=1)
        tail = 8 / 3 * PI * density * (3.0**-9 / 3 - 3.0**-3)
        return temperature * jnp.where(r < 3, potential(r), 0).sum() / 500 + tail

    system = build(Spheres(500), PairPotential(potential, 3.0), Box(side, periodic=True))
    options = {"num_chains": 4, "num_warmup": 200, "num_draws": 100, "thin": 3, "observe": energy}
    with warnings.catch_warnings(action="ignore"):  # of the longest waves of density
        found = sj.sample(KEY, system.model, system.position, **options).estimate()
    assert_matches(found, -5.5121, cap=0.004, exact_error=0.0005)


@pytest.mark.usefixtures("unoptimised")
class TestParts:
    def test_the_cipher_is_threefry(self):
        key, words = jax.random.bits(KEY, (2,), jnp.uint32), jnp.arange(10, dtype=jnp.uint32)
        found = jax.jit(noise.threefry)(key, words[:5], words[5:])
        np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(key, words))

    @pytest.mark.parametrize("dtype", [np.float32, np.float64])
    def test_the_uniforms_are_uniform(self, dtype):
        draws = np.asarray(jax.jit(lambda key: noise.uniforms(key, (50, 400), dtype))(KEY)).ravel()
        assert draws.dtype == dtype and draws.min() > 0 and draws.max() < 1
        assert kstest(draws, "uniform").pvalue > 1e-3

    def test_ties_and_curved_walls_call_for_regions(self):
        def needs(dimension, *blocks):
            position = np.arange(4.0)[:, None] * np.eye(dimension)[0] + 2
            model = build(Spheres(4, dimension), *blocks, position=position).model
            return reach.has_fixed_cages(model, topology_of(model))

        assert needs(3, Bonds([(0, 1)]), StickyPairs(1.0)) and needs(2, Bonds(), StickyPairs(None))
        assert needs(3, StickyPairs(1.0), Wall(1.0, level=lambda p: p @ p - 1))
        assert not needs(3, Bonds(), StickyPairs(None), Wall(1.0))
