import numpy as np
import pytest
from scipy.signal import lfilter

from stratjax.analysis.estimate import estimate_mean, with_error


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
