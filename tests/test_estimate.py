import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import ndtr

from stratjax.analysis.convergence import (
    Background,
    checked_mean,
    checked_stream,
    convergence_warning,
)
from stratjax.analysis.estimate import estimate_mean, with_error
from stratjax.running.moments import Moments


@pytest.mark.parametrize(("chains", "length"), [(1, 200_000), (4, 50_000), (2000, 1000)])
def test_errors_of_an_autoregression(chains, length):
    noise = np.random.default_rng(0).normal(size=(chains, length + 100))
    found = estimate_mean(lfilter([0.6], [1, -0.8], noise)[:, 100:])
    time = (1 + 0.8) / (1 - 0.8)
    assert found.ess == pytest.approx(chains * length / time, rel=0.1)
    assert found.stderr == pytest.approx(np.sqrt(time / (chains * length)), rel=0.05)
    assert 0.99 < found.rhat < 1.02


def test_rhat_sees_chains_that_disagree_or_drift():
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    apart = estimate_mean(noise + np.arange(4)[:, None])
    assert apart.rhat > 1.3 and apart.ess < 20
    assert estimate_mean(noise + np.linspace(0, 3, 1000)).rhat > 1.1


def test_a_constant_has_no_error():
    found = estimate_mean({"a": np.ones((3, 10, 2), bool)})
    assert str(found) == "{'a': [1 ± 0, 1 ± 0]}"
    assert found.rhat["a"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (0.27512, 0.00103, "0.2751 ± 0.0010"),
        (7139.4, 21, "7139 ± 21"),
        (1.2345e-9, 2e-11, "1.235e-09 ± 2.0e-11"),
    ],
)
def test_digits_follow_the_error(value, stderr, text):
    assert with_error(value * (1 + 1e-9), stderr) == text


def sticky_normals(seed, chains=128, length=1000):
    """Correlated, and with the repeats that rejections leave."""
    rng = np.random.default_rng(seed)
    draws = lfilter([0.8], [1, -0.6], rng.normal(size=(chains, length + 50)))[:, 50:]
    return np.take_along_axis(draws, np.cumsum(rng.random(draws.shape) < 0.5, axis=1) % length, 1)


def warnings_of(draws):
    """With the draws kept, and with only their moments."""
    means, settled = draws.mean(axis=1), Background(warmup=1000, autocorrelation_time=8)
    moments = Moments(means, ((draws - means[:, None]) ** 2).sum(axis=1))
    kept, streamed = checked_mean(draws, settled), checked_stream(moments, draws.shape[1], settled)
    return str(kept.warning), str(streamed.warning)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinite")])
def test_values_that_are_not_finite_are_named(value, name):
    draws = sticky_normals(0, length=100)
    draws[3, 7] = value
    assert all(f"quantity is {name} in some" in warning for warning in warnings_of(draws))
    assert np.isnan(estimate_mean(draws).rhat)


@pytest.mark.parametrize(
    "quantity",
    [lambda z: ndtr(z) ** -0.9, lambda z: -np.exp(0.45 * z**2), lambda z: 1 / z],
    ids=["power", "lower tail", "no mean"],
)
def test_an_infinite_variance_is_named(quantity):
    for seed in range(2):
        assert all("Pareto k" in w for w in warnings_of(quantity(sticky_normals(seed))))


@pytest.mark.parametrize(
    "quantity",
    [
        np.exp,
        lambda z: z**4,
        lambda z: ndtr(z) ** -0.25,
        lambda z: np.floor(np.exp(z)),
        lambda z: np.where(z > 2.5, z, 0),
        lambda z: np.where(z > 2.5, z, z / 1000),
        lambda z: np.exp(-((10 * z) ** 2)),
    ],
    ids=["lognormal", "fourth power", "k of 1/4", "counts", "spike", "two scales", "bump"],
)
def test_a_skewed_quantity_is_not_taken_for_a_heavy_tail(quantity):
    for seed in range(2):
        assert not any("Pareto k" in w for w in warnings_of(quantity(sticky_normals(seed))))


def test_a_rare_state_that_one_chain_lingers_in_has_no_known_error():
    events, settled = np.zeros((128, 1000), bool), Background(warmup=1000, autocorrelation_time=2)
    events[:4, 500:503] = True
    assert checked_mean(events, settled).warning is None
    events[0, 800:] = True
    assert "only a few chains" in checked_mean(events, settled).warning


def test_a_boundary_that_holds_most_draws_is_no_slow_direction():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        is_on = rng.random((128, 32, 1)) < 0.9
        height = np.where(is_on, 0, rng.exponential(size=is_on.shape))
        series = {"a label": is_on, "a coordinate": height, "the log density": is_on - height}
        assert (
            convergence_warning(series, Background(warmup=300, autocorrelation_time=1), 1000)
            is None
        )
