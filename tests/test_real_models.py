"""Models that are less gentle than the paper's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, triangle_probability
from jax.tree_util import Partial
from scipy.special import i1e

import stratjax as sj
from stratjax import systems
from stratjax.analysis.estimate import estimate_mean
from stratjax.particles.moves import defaults, rigid

long = pytest.mark.long


def scaled_trimer(size, scale, x):
    return scale * (jnp.sum((x - jnp.roll(x, 1, axis=0)) ** 2, axis=1) - size**2) / (2 * size)


def weight_of_last(kappa, x, labels):
    return jnp.where(labels[0] == sj.EQUALITY, jnp.log(kappa), 0)


def trimer_model(size, scale, kappa):
    return sj.Model(
        Partial(scaled_trimer, jnp.asarray(size), jnp.array([scale, 1, 1])),
        Partial(weight_of_last, jnp.asarray(kappa * size * scale)),
        strata=sj.Rules(["one-sided", "equality", "equality"]),
        measure="delta",
        recentre=sj.Translations(),
    )


def is_closed(x, labels):
    return labels[0] == sj.EQUALITY


BENT = np.array([[0.0, 0], [1, 0], [1, 1]])


@pytest.mark.long
def test_units_do_not_matter(float32):
    for size, scale in [(1e-6, 1.0), (1e3, 1.0), (1.0, 1e6), (1e-6, 1e-6)]:
        run = sj.sample(KEY, trimer_model(size, scale, 2.0), size * BENT, num_draws=500, thin=4)
        assert_matches(run.estimate(is_closed), triangle_probability(2), cap=0.005)
        assert run.summary().warnings == []


@pytest.mark.filterwarnings("ignore:.*Jumps were never accepted")  # one stratum has all the weight
def test_extreme_stickiness(float32):
    for kappa in (0.0, 1e-6, 1e6):
        run = sj.sample(KEY, trimer_model(1.0, 1.0, kappa), BENT, num_draws=500, thin=4)
        assert np.isfinite(run.positions).all()
        assert run.estimate(is_closed).value == pytest.approx(triangle_probability(kappa), abs=1e-4)
        assert kappa > 0 or not (run.labels[..., 0] == sj.EQUALITY).any()


@pytest.mark.long
def test_nan_in_an_inactive_function_and_a_density_of_zero():
    def functions(x):
        root = jnp.sqrt(-1 - x[0] ** 2)
        masked = jnp.where(x[0] < 5, 1.0, jnp.sqrt(x[0] - 5))
        return jnp.array([x @ x - 1, x[1], root, masked, 2 - jnp.linalg.norm(0 * x)])

    model = sj.Model(
        functions,
        lambda x, labels: jnp.where(x[0] < -0.5, -jnp.inf, 0),
        strata=sj.Rules(["equality", "one-sided", "two-sided", "one-sided", "one-sided"]),
    )
    run = sj.sample(KEY, model, [0.0, 1.0], thin=3)
    at_the_end = run.estimate(lambda x, labels: labels[1] == sj.EQUALITY)
    assert_matches(at_the_end, 1 / (1 + 2 * np.pi / 3), cap=0.003)
    assert run.summary().warnings == []


def test_a_scalar_position_and_one_chain():
    model = sj.Model(lambda x: x, lambda x, labels: -x)
    run = sj.sample(KEY, model, 1, num_chains=1, num_warmup=3000, num_draws=30_000, thin=3)
    assert run.positions.shape == (1, 30_000)
    assert_matches(
        run.estimate(lambda x, labels: jnp.array([labels[0] == 1, x])), [0.5, 0.5], 0.015
    )


@pytest.mark.parametrize(
    ("constraints", "strata", "mean"),
    [
        (None, None, 0),
        pytest.param(lambda x: jnp.zeros(0), None, 0, marks=long),
        (lambda x: [x[0]], sj.Rules("inequality"), np.sqrt(2 / np.pi)),
    ],
)
def test_nothing_to_switch(constraints, strata, mean):
    model = sj.Model(constraints, lambda x, labels: -x @ x / 2, strata=strata)
    run = sj.sample(KEY, model, [1.0], num_warmup=300, thin=2)
    assert_matches(run.estimate(lambda x, labels: jnp.append(x, x**2)), [mean, 1], cap=0.015)
    assert run.summary().warnings == []


@pytest.mark.long
def test_the_hexagon_is_left_out_and_reported():
    system = systems.free_cluster(7, 20.0, dimension=2)
    with pytest.warns(UserWarning, match="singular states"):
        run = sj.sample(KEY, system.model, system.position, num_chains=64, num_draws=100, thin=10)
    assert np.isfinite(run.positions).all() and system.count(run.labels).max() == 11
    # With eleven of the hexagon's bonds, the twelfth pair would touch as an inequality.
    gaps = run.evaluate(lambda x, labels: system.model.constraints(x))
    assert gaps[run.labels == sj.INEQUALITY].min() > 1e-9
    assert not any("stuck" in warning for warning in run.summary().warnings)
    angles = np.arange(6) * np.pi / 3
    hexagon = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    with pytest.raises(ValueError, match="redundant: bond 0-1 = .* bond 5-6 = "):
        sj.sample(KEY, system.model, hexagon)


@long
@pytest.mark.filterwarnings("ignore:.*singular states")
def test_ten_very_sticky_spheres_keep_moving():
    system = systems.free_cluster(10, 15.0)
    run = sj.sample(KEY, system.model, system.position, num_chains=64, num_draws=100, thin=20)
    assert np.isfinite(run.positions).all() and system.count(run.labels).max() == 24
    assert run.counts[..., sj.Cause.SINGULAR].sum() > 0
    assert run.counts[..., sj.Cause.CAPACITY].sum() == 0
    assert (np.ptp(system.count(run.labels), axis=1) > 0).all()
    gaps = run.evaluate(lambda x, labels: system.model.constraints(x))
    assert np.abs(gaps[run.labels == sj.EQUALITY]).max() < 1e-9 < gaps[run.labels == 2].min() * 100


@pytest.mark.long
def test_packed_slots_are_exact_and_report_an_overflow():
    """Gaussian coordinates that are each pinned to zero with odds of 1 to √(2π)."""
    model = sj.Model(
        lambda x: x, lambda x, labels: -x @ x / 2, strata=sj.Rules("two-sided"), max_equalities=2
    )
    with pytest.warns(UserWarning, match="Raise max_equalities"):
        run = sj.sample(KEY, model, np.ones(5), thin=4)
    weights = np.array([1, 5, 10]) / np.sqrt(2 * np.pi) ** np.arange(3)
    with pytest.warns(UserWarning, match="exceeded max_equalities"):
        pinned = run.estimate(lambda x, labels: jnp.sum(labels == sj.EQUALITY) == jnp.arange(3))
    assert_matches(pinned, weights / weights.sum(), cap=0.004)


def circle_and_lines(x):
    return jnp.array([x @ x - 1, x[1], 3 - x[0]])


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"sigma": 0.6}, ["Table rows [2] were never visited"]),
        ({"sigma": 1e-3, "sigma_bdy": 1e-3}, ["R-hat is", "Jumps were never accepted"]),
        ({"sigma": 1e3}, ["chains are stuck", "failed projection"]),
    ],
)
def test_the_summary_warns(settings, expected):
    model = sj.Model(circle_and_lines, strata=sj.Table([[1, 2, 2], [1, 1, 2], [1, 2, 1]]))
    run = sj.sample(
        KEY, sj.RandomWalk(model, **settings), [0.0, 1.0], num_warmup=100, num_draws=500, thin=5
    )
    summary = run.summary()
    for text in expected:
        assert any(text in warning for warning in summary.warnings), summary
    assert len(expected) > 1 or len(summary.warnings) == 1


@long
def test_float32_holds_with_recentring_and_warns_without(float32):
    far = BENT + 30_000
    run = sj.sample(KEY, trimer_model(1.0, 1.0, 2.0), far, num_draws=1000, thin=100)
    assert np.abs(run.positions).max() < 4.1
    assert_matches(run.estimate(is_closed), triangle_probability(2), cap=0.002)
    centred = trimer_model(1.0, 1.0, 2.0)
    adrift = sj.Model(
        centred.constraints, centred.log_density, strata=centred.strata, measure="delta"
    )
    with pytest.warns(UserWarning, match="float32 is too coarse"):
        summary = sj.sample(KEY, sj.RandomWalk(adrift), far, num_draws=300).summary()
    assert "float32 is too coarse" in " ".join(summary.warnings)


@long
def test_pivots_keep_a_stiff_chain_on_its_wall(breaking):
    """test_paper.py has this chain's contacts, under the same kernel."""
    system = systems.wall_polymer(20, 2.0, bending=2.0)
    run = sj.sample(KEY, system.model, system.position, num_chains=64, num_draws=400, thin=10)
    assert isinstance(run.kernel, defaults.PivotWalk)

    # Where all three spheres lie on the wall, a joint's angle has von Mises's law.
    def excess(x, labels):
        links, on_wall = x[1:] - x[:-1], labels[19:] == sj.EQUALITY
        cosines = jnp.sum(links[1:] * links[:-1], axis=1) - i1e(2.0) / jax.scipy.special.i0e(2.0)
        return jnp.sum(cosines * (on_wall[2:] & on_wall[1:-1] & on_wall[:-2]))

    assert_matches(estimate_mean(run.evaluate(excess)), 0, cap=0.03)
    breaking(rigid, "_bending_change", lambda contacts, x, *_: jnp.zeros(len(x)))
    run = sj.sample(KEY, run.kernel, run.state, num_warmup=200, num_draws=100, thin=10)
    assert_differs(estimate_mean(run.evaluate(excess)), 0, cap=0.1)
