"""What R-hat, drift and the slowest direction see, on series whose faults are known."""

import arviz
import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import stratjax as sj
from stratjax.analysis.convergence import (
    Background,
    checked_mean,
    checked_stream,
    convergence_warning,
)
from stratjax.running.moments import Moments
from stratjax.series import autocorrelation, rhat, verdict


def autoregression(time, *shape, seed=0):
    """Stationary, with unit variance and that autocorrelation time along the second axis."""
    rho, rng = (time - 1) / (time + 1), np.random.default_rng(seed)
    noise = rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)


NOISE = autoregression(3, 8, 501)


@pytest.mark.parametrize(
    "draws",
    [
        NOISE,
        NOISE + np.arange(8)[:, None] / 4,
        NOISE * 2.0 ** np.arange(8)[:, None],
        np.exp(9 * NOISE + np.linspace(0, 9, 501)),
        NOISE + np.arange(8)[:, None] / 4 > 1,
        np.round(NOISE * np.arange(1, 9)[:, None]).astype(int),
    ],
)
def test_rhat_is_that_of_arviz(draws):
    expected = arviz.rhat(draws.astype(float))
    assert checked_mean(draws, Background()).rhat == pytest.approx(float(expected), rel=1e-4)


def test_chains_that_differ_only_in_spread_are_caught_and_shown():
    with pytest.warns(UserWarning, match="R-hat is 1.* Pass target_ess"):
        found = sj.dynamics.estimate_mean(NOISE * 2.0 ** np.arange(8)[:, None])
    assert found.warning in str(found) and found.warning in f"{found:.2f}"
    healthy = sj.dynamics.estimate_mean(NOISE)
    assert healthy.warning is None
    assert f"{healthy:.3f}" == f"{healthy.value:.3f} ± {healthy.stderr:.3f}"


def test_many_short_chains_that_drift_together_are_caught():
    noise = autoregression(1.5, 4096, 40)
    assert checked_mean(noise, Background()).warning is None
    found = checked_mean(noise + 0.3 * np.exp(-np.arange(40) / 10), Background())
    assert found.rhat < 1.05 and found.value > 10 * found.stderr
    assert "still drifts" in found.warning


def test_short_chains_are_trusted_only_after_a_warm_up_that_settled():
    draws, settled = (
        autoregression(200, 128, 600),
        Background(warmup=1000, autocorrelation_time=200),
    )
    assert "R-hat" in checked_mean(draws, Background()).warning
    assert checked_mean(draws, settled).warning is None
    assert "R-hat" in checked_mean(autoregression(20_000, 128, 600), settled).warning


def test_a_few_chains_that_are_frozen_apart_are_caught():
    draws = autoregression(10, 128, 1000, 1)
    settled = Background(warmup=400, autocorrelation_time=60)
    assert checked_mean(draws, settled).warning is None
    draws[:6] += 20
    assert "R-hat is 1.1" in checked_mean(draws, settled).warning
    assert "R-hat is 1.1" in convergence_warning({"x": draws[:, ::31]}, settled, 1000)
    draws[:16] += 20
    mixing = autocorrelation.measure_mixing({"x": draws[:, ::62]})
    assert verdict.waiting_for(mixing._replace(slowest="y"), 128) == "the chains to agree on x"


def test_a_stream_is_trusted_only_after_a_warm_up_that_settled():
    def stream(draws):
        return Moments(draws.mean(axis=1), draws.var(axis=1) * draws.shape[1])

    sliding = stream(autoregression(1, 64, 1000) + np.linspace(100, 60, 1000))
    assert "no draws were kept" in checked_stream(sliding, 1000, Background()).warning
    settled = Background(warmup=1000, autocorrelation_time=3)
    assert checked_stream(stream(autoregression(3, 64, 1000)), 1000, settled).warning is None
    assert "never changed" in checked_stream(stream(np.ones((64, 9))), 9, settled).warning


def test_nested_rhat_sees_where_short_chains_began():
    starts = np.repeat([[0.0], [1.0], [2.0], [3.0]], 64, axis=0)
    groups, draws = autocorrelation.group_starts(starts), autoregression(50, 256, 6)
    background = Background(warmup=500, autocorrelation_time=50, groups=groups)
    assert (
        rhat.nested_rhat(draws, groups) < 1.04 and checked_mean(draws, background).warning is None
    )
    # By its definition, for unit variance within groups whose means are `starts`.
    expected = np.sqrt(1 + np.var([0, 1, 2, 3], ddof=1))
    assert rhat.nested_rhat(draws + starts, groups) == pytest.approx(expected, rel=0.1)
    assert "Nested R-hat" in checked_mean(draws + 0.5 * starts, background).warning
    assert autocorrelation.group_starts(np.zeros((256, 2))) is None


def test_a_slow_direction_that_no_coordinate_shows():
    fast = autoregression(1, 128, 32, 30)
    frozen = np.random.default_rng(1).normal(size=(128, 1, 1))
    hidden = fast + (frozen - fast.sum(axis=2, keepdims=True) / 30**0.5) / 30**0.5
    assert rhat.rank_rhat(hidden).max() < 1.05
    assert convergence_warning({"a coordinate": fast}, Background(), 32) is None
    assert "the slowest direction" in convergence_warning(
        {"a coordinate": hidden}, Background(), 32
    )


@pytest.mark.parametrize(("chains", "length", "time"), [(512, 16, 4), (512, 16, 30), (2, 4000, 40)])
def test_memory_is_measured_from_a_few_snapshots(chains, length, time):
    found = autocorrelation.measure_mixing({"x": autoregression(time, chains, length, 1)})
    assert found.time == pytest.approx(time, rel=0.2 if chains > 2 else 0.6)
    assert "drifting" not in verdict.waiting_for(found, chains)


def test_the_same_evidence_gets_the_same_verdict_on_the_host_and_under_jit():
    def judge(draws, correlations):
        drift = rhat.drift_between(draws[:, 0], draws[:, -1], 0)
        spread, _ = rhat.spread_of_chains(rhat.in_halves(draws))
        found = verdict.Evidence(64, 3, drift, verdict.Correlation(correlations, 61), spread)
        return found.drifts(), found.differs(), found.persists()

    draws, correlations = autoregression(1, 64, 16, 3), np.array([0.1, np.nan, 0.9])
    draws[:, 0, 0] += 1.5
    draws[:8, :, 1] += 3
    for each in (judge, jax.jit(judge)):
        np.testing.assert_array_equal(each(draws, correlations), np.eye(3, dtype=bool))


def test_what_never_or_hardly_changed_does_not_pass_for_exact():
    assert "never changed" in checked_mean(np.zeros((128, 100), bool), Background()).warning
    events = autoregression(20, 128, 1000, 3) > [0, 4.2, 9]
    found = checked_mean(events, Background())
    assert found.warning is None and found.value[2] == 0
    assert np.all(found.stderr[1:] >= 1 / found.ess[0])
    np.testing.assert_allclose(checked_mean(1.0 * events, Background()).stderr, found.stderr)


def test_few_effective_samples_of_few_chains_are_caught():
    assert checked_mean(autoregression(100, 1, 2000), Background()).warning is not None
    assert checked_mean(autoregression(10, 1, 20_000), Background()).warning is None
