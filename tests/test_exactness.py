"""Every kernel against exact distributions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KEY,
    PARABOLA_FRACTIONS,
    assert_matches,
    hemisphere,
    mixed,
    parabola_stratum,
    random_problem,
    rejection_rates,
    rod_ring,
    triangle_probability,
    wall_contacts,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.special import i0, i1

import stratjax as sj
from stratjax.geometry.banded import BandedLayout
from stratjax.geometry.choice import choose_layout

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long

KERNELS = {
    "paper": lambda model: sj.RandomWalk(model, sigma=0.5, sigma_bdy=0.5, sigma_tan=0.5),
    "tuned": lambda model: model,
    "cycle": lambda model: sj.Cycle(
        sj.Hamiltonian(model, num_steps=3), sj.LevelSetWalk(model, sigma_bdy=0.6, gain_odds=0.7)
    ),
}


def kernel_for(name, model, position, is_dense=True):
    return mixed(model, position, is_dense) if name == "mixed" else KERNELS[name](model)


@pytest.mark.parametrize(
    "name", ["tuned", *(pytest.param(n, marks=long) for n in ("paper", "cycle", "mixed"))]
)
def test_parabola_fractions_and_marginals(name):
    system = sj.systems.parabola_and_line()
    target = (
        system.paper_kernel()
        if name == "paper"
        else kernel_for(name, system.model, system.position)
    )
    run = sj.sample(KEY, target, system.position, num_draws=3000, thin=10)
    assert_matches(run.estimate(parabola_stratum), PARABOLA_FRACTIONS, cap=0.002)

    edges = np.linspace(-1.5, 1.5, 7)
    x = np.clip(edges, -np.sqrt(2), np.sqrt(2))
    arc = x * np.hypot(1, 2 * x) / 2 + np.arcsinh(2 * x) / 4
    sizes = np.diff([2 * x - x**3 / 3, arc, x])
    expected = sizes / sizes.sum(axis=1, keepdims=True) * PARABOLA_FRACTIONS[:3, None]

    def histogram(p, labels):
        return jnp.outer(parabola_stratum(p, labels)[:3], (edges[:-1] <= p[0]) & (p[0] < edges[1:]))

    assert_matches(run.estimate(histogram), expected, cap=0.001)
    assert run.summary().warnings == []
    if name == "paper":
        np.testing.assert_allclose(rejection_rates(run), [0.342, 0.200, 0.180], atol=0.01)


@pytest.mark.parametrize("name", ["paper", "tuned"])
def test_trimer_in_float32(name, float32):
    for kappa in (1.0, 2.0, 4.0, 8.0, 16.0):
        system = sj.systems.trimer(kappa)
        target = system.paper_kernel() if name == "paper" else system.model
        run = sj.sample(KEY, target, system.position, num_draws=1000, thin=4)
        assert run.positions.dtype == np.float32
        closed = run.estimate(lambda x, labels: labels[2] == sj.EQUALITY)
        assert_matches(closed, triangle_probability(kappa), cap=0.004)
        if kappa == 1:
            assert_matches(
                run.estimate(angle_bins), np.full(4, (1 - triangle_probability(1)) / 4), 0.003
            )
        if kappa == 1 and name == "paper":
            np.testing.assert_allclose(rejection_rates(run), [0.301, 0.378, 0.0001], atol=0.01)
    if name == "tuned":
        # The paper proposes a Gain at up to 28% of steps here, and rejects 91% of those.
        opened = run.counts[:, sj.Move.GAIN, sj.Cause.ACCEPTED].sum() / run.counts.sum()
        assert opened > 0.28 * 0.09


def angle_bins(x, labels):
    """The open trimer's angle is uniform from π/3 to 5π/3."""
    first, second = (x[0] - x[1]) @ jnp.array([1, 1j]), (x[2] - x[1]) @ jnp.array([1, 1j])
    angle = jnp.angle(second / first) % (2 * jnp.pi)
    return (jnp.floor(3 * angle / jnp.pi) == jnp.arange(1, 5)) & (labels[2] != sj.EQUALITY)


@pytest.mark.parametrize(
    "name", ["mixed", *(pytest.param(n, marks=long) for n in ("tuned", "cycle"))]
)
def test_hemisphere_and_rim(name):
    """test_power.py has the paper's kernel here."""
    start = [0.6, 0, 0.8]
    run = sj.sample(KEY, kernel_for(name, hemisphere(), start), start, num_draws=3000, thin=5)
    both = run.estimate(lambda x, labels: jnp.array([labels[1] == sj.EQUALITY, x[2]]))
    assert_matches(both, [0.5, 0.25], cap=0.0015)


@long
@pytest.mark.parametrize("name", ["tuned", "paper", "mixed"])
def test_table_whose_rows_share_their_equalities(name):
    """From the point, dropping one equality leads to either of two overlapping rows."""
    rows = [[1, 0, 0], [0, 2, 2], [2, 2, 0]]
    model = sj.Model(lambda x: [x[0], 1 - x[0], x[0] + 2], strata=sj.Table(rows))
    run = sj.sample(
        KEY, kernel_for(name, model, [0.5]), [0.5], labels=rows[2], num_draws=3000, thin=5
    )
    found = run.estimate(lambda x, labels: (labels == np.array(rows)).all(axis=1))
    assert_matches(found, [0.2, 0.6, 0.2], cap=0.004)
    assert "From row 1" in run.summary()


@pytest.mark.parametrize("measure", ["surface", pytest.param("delta", marks=long)])
def test_hamiltonian_on_a_torus(measure):
    def torus(x):
        return ((jnp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 1) * jnp.hypot(x[0], x[1])

    def von_mises(x, labels):
        return 1.5 * x[0] / jnp.hypot(x[0], x[1])

    model = sj.Model(torus, von_mises, strata=sj.Rules("equality"), measure=measure)
    run = sj.sample(KEY, model, [3.0, 0, 0], num_warmup=300, num_draws=1000)
    assert isinstance(run.kernel, sj.Hamiltonian)
    found = run.estimate(lambda x, _: jnp.array([jnp.hypot(x[0], x[1]) - 2, von_mises(x, _) / 1.5]))
    # The gradient's length cancels the area element under the delta measure.
    assert_matches(found, [0.25 if measure == "surface" else 0, i1(1.5) / i0(1.5)], cap=0.006)


@long
def test_wall_polymer_on_the_banded_path():
    """test_paper.py has the default kernel and the paper's here."""
    system = sj.systems.wall_polymer(10, 2.0)
    assert isinstance(choose_layout(system.model, system.position), BandedLayout)
    assert wall_contacts(10, 2.0) == pytest.approx(6.541, abs=0.002)
    target = KERNELS["cycle"](system.model)
    run = sj.sample(KEY, target, system.position, num_warmup=2000, num_draws=400, thin=20)
    assert_matches(run.estimate(lambda x, labels: system.count(labels, "wall")), 6.541, cap=0.04)


@long
@pytest.mark.parametrize("is_dense", [False, True])
def test_billiards_among_sticky_rods(is_dense):
    model, start, exact = rod_ring(20)
    assert isinstance(choose_layout(model, start), BandedLayout)
    run = sj.sample(
        KEY, mixed(model, start, is_dense), start, num_warmup=3000, num_draws=500, thin=20
    )
    assert_matches(run.estimate(lambda x, labels: jnp.sum(labels == sj.EQUALITY)), exact, cap=0.03)


@long
@pytest.mark.parametrize("name", ["tuned", "mixed"])
def test_focused_moves_under_the_surface_measure(name):
    """Nine hemispheres, written with functions whose gradients vary along them."""

    def hemispheres(x):
        return jnp.stack([(jnp.sum(x**2, 1) - 1) * (2 + x[:, 0]), x[:, 2] * (2 + x[:, 1])], 1)

    model = sj.Model(hemispheres, strata=sj.Rules(["equality", "one-sided"] * 9))
    start = jnp.tile(jnp.array([0.6, 0, 0.8]), (9, 1))
    assert isinstance(choose_layout(model, start), BandedLayout)
    run = sj.sample(
        KEY, kernel_for(name, model, start, is_dense=False), start, num_draws=500, thin=20
    )
    found = run.estimate(lambda x, labels: jnp.append(x.mean(0), jnp.mean(labels[1::2] == 1)))
    assert_matches(found, [0, 0, 0.25, 0.5], cap=0.003)


@long
def test_kernels_agree_on_random_models_and_keep_their_labels():
    @settings(max_examples=3, derandomize=True, deadline=None, database=None)
    @given(st.integers(0, 10**6))
    def check(seed):
        model, x, labels = random_problem(seed, "delta")
        kernels = [
            sj.RandomWalk(model, sigma=0.4, sigma_tan=0.4),
            KERNELS["cycle"](model),
            mixed(model, x),
        ]
        found = []
        for kernel in kernels:
            run = sj.sample(KEY, kernel, x, labels=labels, num_chains=64, num_draws=300, thin=8)
            values = run.evaluate(Partial(lambda q, x, labels: q(x), model.constraints))
            assert np.abs(values[run.labels == sj.EQUALITY]).max() < 1e-9
            assert values[run.labels == sj.INEQUALITY].min() > 0
            found.append(run.estimate(lambda x, labels: jnp.append(x, labels[1:4] == 1)))
        for other in found[1:]:
            assert_matches(found[0], other.value, cap=0.03, exact_error=other.stderr)

    check()


def test_translations_change_no_distance(float32):
    x = jax.random.normal(KEY, (6, 3)) + jnp.array([1000.0, -4096.0, 0.3])
    moved = sj.Translations()(x)
    assert np.abs(moved).max() < 4
    np.testing.assert_array_equal(moved[:, None] - moved[None], x[:, None] - x[None])
    np.testing.assert_array_equal(sj.Translations([0])(x)[:, 1:], x[:, 1:])
