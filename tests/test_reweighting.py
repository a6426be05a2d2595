"""Reweighting, and volumes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches, triangle_probability
from jax.tree_util import Partial

import stratjax as sj
from stratjax.systems import parabola_and_line, trimer

OPEN = np.pi / np.sqrt(3)


def is_closed(x, labels):
    return labels[2] == sj.EQUALITY


def run_at(kappa, seed=0, **options):
    system = trimer(kappa)
    return sj.sample(
        jax.random.key(seed),
        system.model,
        system.position,
        **{"num_draws": 500, "thin": 3} | options,
    )


@pytest.mark.parametrize("sampled", [[2.0], [0.05, 1.0, 50.0]])
def test_estimates_at_other_stickiness(sampled):
    pooled = sj.Reweighter([run_at(kappa, seed) for seed, kappa in enumerate(sampled)])
    for kappa in (0.3, 9.0):
        model = trimer(kappa).model
        assert_matches(pooled.estimate(model, is_closed), triangle_probability(kappa), cap=0.003)
        assert_matches(pooled.log_z(model), np.log((kappa + OPEN) / (sampled[0] + OPEN)), cap=0.015)
    assert pooled.estimate(trimer(0.0).model, is_closed).value == 0


@pytest.mark.long
def test_mbar_errors_match_the_scatter_of_repeats():
    found = []
    for seed in range(0, 60, 2):
        runs = [
            run_at(k, seed + i, num_chains=64, num_draws=100, num_warmup=300)
            for i, k in enumerate([0.1, 30.0])
        ]
        found.append(sj.Reweighter(runs).log_z(trimer(100.0).model))
    z = [(e.value - np.log((100 + OPEN) / (0.1 + OPEN))) / e.stderr for e in found]
    assert 0.65 < np.sqrt(np.mean(np.square(z))) < 1.4


def test_reweighting_is_differentiable():
    pooled = sj.Reweighter(run_at(2.0))
    value, slope = jax.jit(jax.value_and_grad(lambda k: pooled.mean(trimer(k).model, is_closed)))(
        4.0
    )
    expected = pooled.estimate(trimer(4.0).model, is_closed)
    assert value == pytest.approx(expected.value)
    assert slope == pytest.approx(value * (1 - value) / 4)

    def with_length(length):
        model = trimer(2.0).model
        moved = sj.Model(
            lambda x: model.constraints(x / length), strata=model.strata, measure="delta"
        )
        return pooled.mean(moved, is_closed)

    with pytest.raises(ValueError, match="stratjax.expectation"):
        jax.grad(with_length)(1.0)
    with pytest.raises(Exception, match="only log_density can be reweighted"):
        jax.jit(with_length)(1.1).block_until_ready()
    with pytest.raises(ValueError, match="fn may jump"):
        jax.grad(lambda t: pooled.mean(trimer(2.0).model, lambda x, labels: x[0, 0] > t))(0.0)


def test_what_cannot_be_reweighted_is_refused_or_flagged():
    with pytest.raises(ValueError, match="only log_density can be reweighted"):
        sj.Reweighter(run_at(2.0)).estimate(parabola_and_line().model, is_closed)
    never_closed = sj.Reweighter(run_at(0.0, observe=lambda x, labels: x[0]))
    assert never_closed.estimate(trimer(0.0).model, is_closed).value == 0
    for method in (never_closed.estimate, never_closed.mean):
        with pytest.raises(ValueError, match="stickiness was 0"):
            method(trimer(1.0).model, is_closed)
    with pytest.warns(UserWarning, match="effective sample size of about"):
        sj.Reweighter(run_at(1e-3)).estimate(trimer(100.0).model, is_closed)
    with pytest.warns(UserWarning, match="too few to join them"):
        sj.Reweighter([run_at(1e-4), run_at(1e4)])


@pytest.mark.long
def test_volume_counts_the_points_of_the_last_rung():
    """A flower with five petals, which a line through this point cuts more than twice."""

    def flower(x):
        return jnp.hypot(*x) - 1 - 0.5 * jnp.cos(5 * jnp.arctan2(x[1], x[0]))

    t = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
    length = 2 * np.pi * np.hypot(1 + 0.5 * np.cos(5 * t), 2.5 * np.sin(5 * t)).mean()
    found = sj.volume(KEY, flower, 0.7 * np.array([np.cos(0.443), np.sin(0.443)]), thin=15)
    assert found.num_points > 2
    assert_matches(
        sj.Estimate(found.log_volume, found.stderr, None, None), np.log(length), cap=0.02
    )


@pytest.mark.long
def test_volume_of_a_small_ball_in_five_dimensions():
    found = sj.volume(KEY, None, np.full(5, 1e-4), inequalities=lambda x: 1e-6 - x @ x)
    exact = np.log(8 * np.pi**2 / 15 * 1e-15)
    assert_matches(sj.Estimate(found.log_volume, found.stderr, None, None), exact, cap=0.02)
    assert found.num_points == 1 and found.occupancy.min() > 0.1


@pytest.mark.filterwarnings("ignore:The runs share")
def test_runs_that_do_not_overlap_claim_no_precision(unoptimised_once):
    def normal(mean):
        return sj.Model(None, Partial(lambda m, x, labels: -((x[0] - m) ** 2) / 2, mean))

    runs = [
        sj.sample(KEY, sj.RandomWalk(normal(mean), sigma=2.0), [mean], num_chains=32, num_draws=200)
        for mean in (0.0, 14.0)
    ]
    with pytest.warns(UserWarning, match="Add a run"):
        found = sj.Reweighter(runs).log_z(normal(14.0))
    assert found.stderr == np.inf and "not to be trusted" in str(found)
