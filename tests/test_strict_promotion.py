"""Some pipelines forbid every implicit change of rank or dtype. Our own code must need none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY
from stored_cases import CASES

import stratjax as sj
from stratjax.running import devices

pytestmark = [
    pytest.mark.usefixtures("lightly_optimised", "unoptimised", "strict_promotion", "float32"),
    pytest.mark.filterwarnings("ignore::UserWarning", "error:.*jax.vmap"),
]

# Some systems are stored under two names, for two formats.
NAMES = {make: name for name, make in CASES.items()}.values()
# A promotion fails when it is traced, so the kernels that are slowest to compile are only traced.
TRACED = [
    *("pivots-v3", "local", "local-wells", "regions", "narrow-wells", "potential"),
    *("serial", "surrogate"),
]


@pytest.mark.long
@pytest.mark.parametrize("name", TRACED)
def test_a_traced_run(name):
    model, start = CASES[name]()
    options = {"num_chains": 4, "num_warmup": 8, "num_draws": 4}
    found = jax.eval_shape(lambda key: sj.draws(key, model, start, **options), KEY)
    assert found.position.shape == (4, 4, *start.shape) and found.position.dtype == np.float32


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "turns" else [pytest.mark.long])
        for name in NAMES
        if name not in TRACED
    ],
)
def test_a_run(name, monkeypatch):
    monkeypatch.setattr(devices, "count_cores", lambda: 1)  # other threads would not be strict
    run = sj.sample(KEY, *CASES[name](), num_chains=4, num_warmup=8, num_draws=4)
    means = jax.tree.leaves(run.estimate().value)
    assert all(np.isfinite(each).all() for each in means) and "Rejections" in run.summary()


@pytest.mark.long
def test_a_gradient():
    def mean(height):
        model = sj.Model(lambda x: jnp.array([x[1] - x[0] ** 2, height - x[1]]))
        options = {"num_chains": 4, "num_warmup": 8, "num_draws": 8}
        return sj.expectation(KEY, model, lambda x, labels: x[1], [0.0, 1.0], **options)

    assert np.isfinite(jax.grad(mean)(2.0))
