"""The paper's tables. docs/results.md is written from what these tests record."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KEY,
    PARABOLA_FRACTIONS,
    assert_matches,
    parabola_stratum,
    rejection_rates,
    triangle_probability,
    wall_contacts,
    z_scores,
)
from scipy.integrate import quad
from scipy.special import gamma

import stratjax as sj
from stratjax import dynamics, systems
from stratjax.analysis.estimate import with_error

pytestmark = pytest.mark.long

SIX_SPHERES = [0.00177, 0.0102, 0.0352, 0.0916, 0.1799, 0.2598, 0.2675, 0.1541]
# The published errors come from eight bins, and those of the large entries are too small.
SIX_SPHERES_ERRORS = [0.00006, 0.00015, 0.00028, 0.0005, 0.0005, 0.0005, 0.0005, 0.00054]
WALL_KAPPAS = 2 * 5 ** (np.arange(-3, 4) / 2)
STIFF_WALL = [1.219, 1.749, 5.872, 14.909, 18.025, 19.158, 19.631]
SEMI_AXES = np.array([2.0, 2, 2, 2, 3, 3, 3, 1, 1, 1])


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def compare(record_property):
    def compare(system, quantities, estimate, exact, cap, error=0.0):
        z = z_scores(estimate, exact, cap, error)
        columns = (quantities, estimate.value, estimate.stderr, exact, error, z)
        for quantity, value, stderr, known, its_error, score in np.broadcast(*columns):
            reference = with_error(known, its_error) if its_error else f"{known:.6g}"
            row = [system, quantity, with_error(value, stderr), reference, f"{score:+.1f}"]
            record_property("result", f"| {' | '.join(row)} |")
        assert_matches(estimate, exact, cap, error)

    return compare


@pytest.fixture
def compare_rates(record_property):
    def compare_rates(system, run, published):
        ours, theirs = (
            ", ".join(f"{r:.3f}" for r in rates) for rates in (rejection_rates(run), published)
        )
        record_property(
            "result", f"| {system} | rejected: Same, Lose, Gain | {ours} | {theirs} | |"
        )
        np.testing.assert_allclose(rejection_rates(run), published, atol=0.01)

    return compare_rates


def ratio(run, top, bottom, scale=1.0):
    """The ratio of two probabilities, with its error from the spread between chains."""
    top, bottom = (np.mean(draws, axis=1) for draws in (top, bottom))
    value = top.mean() / bottom.mean()
    stderr = np.std(top - value * bottom, ddof=1) / np.sqrt(len(top)) / bottom.mean()
    return sj.Estimate(scale * value, scale * stderr, None, None)


def test_parabola_and_line(compare, compare_rates, dtype):
    system = systems.parabola_and_line()
    run = sj.sample(KEY, system.paper_kernel(), system.position, num_draws=5000, thin=15)
    name, strata = f"parabola and line, {dtype}", ["interior", "parabola", "line", "corners"]
    compare(name, strata, run.estimate(parabola_stratum), PARABOLA_FRACTIONS, 0.0015)
    compare_rates(name, run, [0.342, 0.200, 0.180])


def test_isotropic_jumps(compare, compare_rates):
    system = systems.parabola_and_line()
    kernel = system.paper_kernel(isotropic=True, lambda_gain=0.3, lambda_lose=0.3)
    run = sj.sample(KEY, kernel, system.position, num_draws=5000, thin=10)
    name, strata = "parabola and line, isotropic", ["interior", "parabola", "line", "corners"]
    compare(name, strata, run.estimate(parabola_stratum), PARABOLA_FRACTIONS, 0.003)
    compare_rates(name, run, [0.348, 0.796, 0.938])


def test_trimer(compare, compare_rates):
    for kappa in (1.0, 2.0, 4.0, 8.0, 16.0):
        system = systems.trimer(kappa)
        run = sj.sample(KEY, system.paper_kernel(), system.position, num_draws=2200, thin=10)
        closed = run.estimate(lambda x, labels: labels[2] == sj.EQUALITY)
        compare("trimer", f"P(triangle), κ = {kappa:g}", closed, triangle_probability(kappa), 0.002)
        if kappa == 1:
            compare_rates("trimer, κ = 1", run, [0.301, 0.378, 0.0001])


def is_octahedron(system, labels):
    return (system.adjacency(labels).sum(axis=-1) == 4).all(axis=-1)


def test_six_spheres_with_the_papers_kernel(compare, compare_rates):
    system = systems.polymer(6, 2.2885)
    run = sj.sample(KEY, system.paper_kernel(), system.position, num_draws=1100, thin=15)
    table = run.estimate(lambda x, labels: system.count(labels) == jnp.arange(5, 13))
    counts = [f"P({m} bonds)" for m in range(5, 13)]
    compare("six spheres, RandomWalk", counts, table, SIX_SPHERES, 0.002, SIX_SPHERES_ERRORS)
    compare_rates("six spheres, κ = 2.2885", run, [0.444, 0.348, 0.277])
    system = systems.polymer(6, 2.0)
    run = sj.sample(KEY, system.paper_kernel(), system.position, num_draws=300, thin=15)
    compare_rates("six spheres, κ = 2", run, [0.488, 0.335, 0.312])


def test_six_spheres_and_their_octahedra(compare, float32):
    system, name = systems.polymer(6, 2.2885), "six spheres, float32"
    run = sj.sample(KEY, system.model, system.position, num_draws=800, thin=12)
    assert run.summary().warnings == []
    table = run.estimate(lambda x, labels: system.count(labels) == jnp.arange(5, 13))
    compare(
        name, [f"P({m} bonds)" for m in range(5, 13)], table, SIX_SPHERES, 0.002, SIX_SPHERES_ERRORS
    )
    share = ratio(run, is_octahedron(system, run.labels), system.count(run.labels) == 12)
    compare(name, "P(octahedron, if rigid)", share, 1 / 19, 0.003)
    rigid = run.probabilities(
        lambda row: system.contact_graph(row) if system.count(row) == 12 else None
    )
    assert len(rigid) == 2
    mean = sj.Reweighter(run).estimate(
        systems.polymer(6, 2.0).model, lambda x, labels: system.count(labels)
    )
    compare(name, "bonds, reweighted to κ = 2", mean, 9.776, 0.01, 0.003)


def test_free_cluster(compare):
    system = systems.free_cluster(6, 3.0)
    run = sj.sample(KEY, system.model, system.position, num_draws=1200, thin=12)
    share = ratio(run, is_octahedron(system, run.labels), system.count(run.labels) == 12)
    compare("six spheres, no backbone", "P(octahedron, if rigid)", share, 1 / 25, 0.003)


def test_ab_chain(compare):
    # Runs along a ladder reach large κ_AB, where a chain alone would hardly mix.
    ladder = [(1, 3, 0.3), (0.5, 8, 0.1), (0.1, 10, 0.02)]
    runs = []
    for number, kappas in enumerate(ladder):
        system = systems.ab_polymer(*kappas)
        runs.append(
            sj.sample(
                jax.random.key(number),
                system.model,
                system.position,
                num_warmup=2000,
                num_draws=250,
                thin=12,
            )
        )
    pooled = sj.Reweighter(runs)
    exact = {
        (1, 10, 0.1): 0.3243,
        (1, 100, 0.1): 0.7280,
        (1, 1000, 0.1): 0.8215,
        (1, 10, 0): 0.3650,
        (0.1, 10, 0): 0.8610,
        (0.01, 100, 0): 0.9984,
    }
    for kappas, share in exact.items():
        model = systems.ab_polymer(*kappas).model

        def if_rigid(x, labels, model=model):
            return jnp.where(system.count(labels) == 12, model.log_density(x, labels), -jnp.inf)

        rigid = sj.Model(model.constraints, if_rigid, strata=model.strata, measure="delta")
        found = pooled.estimate(rigid, lambda x, labels: is_octahedron(system, labels))
        quantity = "P(octahedron, if rigid), κ = {:g}, {:g}, {:g}".format(*kappas)
        compare("chain BAAAAB", quantity, found, share, 0.02, 0.00005)


@pytest.mark.parametrize(("n", "bending"), [(10, None), (20, None), (20, 2.0)])
def test_wall(compare, n, bending):
    runs = []
    for number, kappa in enumerate([0.3, 0.9, 2.5, 10.0]):
        system = systems.wall_polymer(n, kappa, bending)
        # A loose tail relaxes slowly, and most of all where a stiff chain begins to adsorb.
        thin = 60 if bending and kappa == 0.9 else 25 if kappa < 2 else 8
        size = {"num_chains": 64, "num_draws": 200, "thin": thin}
        runs.append(sj.sample(jax.random.key(number), system.model, system.position, **size))
    pooled, name = sj.Reweighter(runs), f"wall, N = {n}{', bending 2' if bending else ''}"

    def measure(x, labels):
        return {"contacts": system.count(labels, "wall"), "span": jnp.linalg.norm(x[-1] - x[0])}

    for kappa, published in zip(WALL_KAPPAS, STIFF_WALL, strict=True):
        found = pooled.estimate(systems.wall_polymer(n, kappa, bending).model, measure)
        contacts, span = (
            sj.Estimate(found.value[k], found.stderr[k], None, None) for k in ("contacts", "span")
        )
        exact = wall_contacts(n, kappa, bending or 0.0)
        compare(name, f"contacts, κ = {kappa:.4g}", contacts, exact, 0.01 * n)
        if bending:
            assert exact == pytest.approx(published, rel=0.02)
        if n == 20 and kappa == 2:
            compare(
                name,
                "end-to-end, κ = 2",
                span,
                8.08 if bending else 3.615,
                0.3,
                0.15 if bending else 0.03,
            )


# With the paper's own methods, a chain that mixed by itself would take minutes. These tests have
# many shorter ones, whose spread still gives the error, and the run rightly says that they differ.
short_chains = pytest.mark.filterwarnings("ignore:.*the chains have not mixed:UserWarning")


@short_chains
def test_wall_with_the_papers_kernel(compare, compare_rates, float32):
    system, name = systems.wall_polymer(20, 2.0), "wall, N = 20, RandomWalk, float32"
    run = sj.sample(
        KEY,
        system.paper_kernel(),
        system.position,
        num_chains=64,
        num_warmup=4000,
        num_draws=150,
        thin=30,
    )
    contacts = run.estimate(lambda x, labels: system.count(labels, "wall"))
    compare(name, "contacts, κ = 2", contacts, wall_contacts(20, 2.0), 0.15)
    compare_rates(name, run, [0.526, 0.444, 0.237])


def ellipsoid_area():
    """The volume times the mean of |∇ norm| over directions, as one integral."""

    def integrand(t):
        return (1 - np.prod(1 + 2 * t**2 / SEMI_AXES**2) ** -0.5) / t**2

    mean_norm = (
        quad(integrand, 0, np.inf)[0] / np.sqrt(np.pi) / (np.sqrt(2) * gamma(5.5) / gamma(5))
    )
    return 10 * np.pi**5 / 120 * SEMI_AXES.prod() * mean_norm


def test_sliced_ellipsoid(compare, compare_rates):
    assert ellipsoid_area() == pytest.approx(7139.46, abs=0.01)
    system = systems.sliced_ellipsoid()
    run = sj.sample(
        KEY, system.paper_kernel(), system.position, num_warmup=2000, num_draws=500, thin=10
    )
    compare_rates("ellipsoid, sliced", run, [0.458, 0.000, 0.262])
    run = sj.sample(
        KEY, system.model, system.position, num_draws=18_000, thin=10, observe=lambda x, labels: ()
    )
    rung = (run.labels == sj.EQUALITY).sum(axis=-1)
    area = ratio(run, rung == 1, rung == 10, 2 * np.exp(9 * 0.94))
    compare("ellipsoid, sliced", "area", area, ellipsoid_area(), 0.01 * 7139)
    assert area.value == pytest.approx(ellipsoid_area(), rel=0.01)


def test_solid_ellipsoid(compare, compare_rates, float32):
    system, name = systems.solid_ellipsoid(), "ellipsoid, with interior, float32"
    run = sj.sample(KEY, system.paper_kernel(), system.position, num_draws=1000, thin=10)
    compare_rates(name, run, [0.787, 0.0002, 0.647])
    run = sj.sample(
        KEY, system.model, system.position, num_draws=40_000, thin=15, observe=lambda x, labels: ()
    )
    on_surface = run.labels[..., 0] == sj.EQUALITY
    area = ratio(run, on_surface, ~on_surface, np.pi**5 / 120 * SEMI_AXES.prod())
    compare(name, "area", area, ellipsoid_area(), 0.002 * 7139)
    assert area.value == pytest.approx(ellipsoid_area(), rel=0.003)


def rotations(x):
    return (x @ x.T - jnp.eye(3))[np.triu_indices(3)]


@pytest.mark.parametrize(
    ("name", "equations", "start", "exact"),
    [
        (
            "torus",
            lambda x: (jnp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 1,
            [2.0, 0, 1],
            8 * np.pi**2,
        ),
        ("SO(3) in R⁹", rotations, np.eye(3), 16 * np.sqrt(2) * np.pi**2),
    ],
)
def test_volumes(compare, name, equations, start, exact):
    found = sj.volume(KEY, equations, start, num_draws=2000)
    estimate = sj.Estimate(found.log_volume, found.stderr, None, None)
    compare(name, f"log volume, from {found.num_points} points", estimate, np.log(exact), 0.015)


@short_chains
def test_brownian_dynamics(compare, float32):
    depth, cutoff = 4.24483, 1 + 2.5 / 60
    kappa = dynamics.stickiness(lambda r: dynamics.morse(r, depth), cutoff)
    system = systems.polymer(6, kappa)
    run = sj.sample(KEY, system.model, system.position, num_chains=64, num_draws=500, thin=10)
    sticky = run.estimate(lambda x, labels: system.count(labels))
    starts = np.broadcast_to(system.position, (64, 6, 3))
    paths = dynamics.simulate(
        KEY, dynamics.chain_energy(depth), starts, time_step=2e-6, num_draws=100, thin=25_000
    )
    first, second = np.triu_indices(6, 2)
    bonds = 5 + (
        np.linalg.norm(paths[:, 40:, first] - paths[:, 40:, second], axis=-1) < cutoff
    ).sum(-1)
    found = dynamics.estimate_mean(bonds)
    name = "Brownian dynamics, E = 4.245"
    compare(name, "bonds, against the sampler", found, sticky.value, 0.1, sticky.stderr)
    compare(name, "bonds, against the paper's dynamics", found, 8.446, 0.1, 0.01)
