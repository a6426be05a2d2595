"""The structure of a fluid, beside freud's analysis of the same draws."""

import warnings

import freud
import jax
import numpy as np
import pytest

import stratjax as sj
from stratjax import systems

KEY = jax.random.key(0)


@pytest.mark.long
def test_a_dense_start_in_float32_and_structure_beside_freud(float32):
    system = systems.sticky_fluid(100, 0.45, 0.5)
    run = sj.sample(KEY, system.model, system.position, num_chains=4, num_warmup=100, num_draws=20)
    gaps = np.array([system.model.constraints(x) for x in run.positions[:, -1]])
    assert np.abs(gaps[run.labels[:, -1] == sj.EQUALITY]).max() < 1e-4 and gaps.min() > -1e-4
    with warnings.catch_warnings(action="ignore"):
        r, g = system.pair_correlation(run, most=2.1, bins=10)
        assert system.percolation(run).value > 0.9
    box = freud.box.Box.cube((100 * np.pi / 6 / 0.45) ** (1 / 3))
    theirs = freud.density.RDF(10, 2.1, normalization_mode="finite_size")
    for x in run.positions.reshape(-1, 100, 3):
        theirs.compute((box, box.wrap(x)), reset=False)
    np.testing.assert_allclose(g.value[r > 1.1], theirs.rdf[r > 1.1], rtol=2e-3)
