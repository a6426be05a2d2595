"""A ladder delivers the effective samples that were asked for, or says that it has not."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches
from jax.tree_util import Partial

import stratjax as sj

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("float32", "lightly_optimised")]


def two_modes(power, x, labels):
    return power * jnp.logaddexp(-2 * (x[0] - 4) ** 2, -2 * (x[0] + 4) ** 2)


MODELS = [sj.Model(None, Partial(two_modes, power)) for power in np.geomspace(1, 0.05, 5)]


@pytest.mark.filterwarnings("error")
def test_the_spacing_allows_for_round_trips():
    kernels = [sj.RandomWalk(model, sigma=1.0) for model in MODELS]
    for targets in (MODELS, kernels):
        runs = sj.sweep(KEY, targets, [4.0], exchange=True, target_ess=8000)
        found = [run.estimate(lambda x, labels: x[0] > 0) for run in runs]
        assert_matches(found[0], 0.5, cap=0.007)
        assert 6000 < min(each.ess for each in found) < 20_000


def test_a_spacing_that_falls_short_is_reported():
    kernels = [sj.RandomWalk(model, sigma=1.0) for model in MODELS]
    with pytest.warns(UserWarning, match="effective samples, for target_ess=8,000.*Pass thin="):
        sj.sweep(KEY, kernels, [4.0], exchange=True, target_ess=8000, num_warmup=200)
