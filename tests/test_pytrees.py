"""Positions that are pytrees, and one start for each chain."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY
from jax.tree_util import Partial

import stratjax as sj

pytestmark = pytest.mark.usefixtures("unoptimised")

SHORT = {"num_chains": 4, "num_draws": 30, "num_warmup": 20}


def region(u, v):
    return jnp.array([v[0] - u**2, 2 - v[0] - v[1] ** 2])


def weight(tilt, x, labels):
    return tilt * x["u"]


FLAT = sj.Model(lambda x: region(x[0], x[1:]), lambda x, labels: 0.5 * x[0])
TREE = sj.Model(lambda x: region(x["u"], x["v"]), Partial(weight, 0.5))
START = {"u": 0.1, "v": [1.0, 0.0]}


def test_a_dict_gives_the_run_of_its_vector_through_every_door(tmp_path):
    flat = sj.sample(KEY, FLAT, [0.1, 1.0, 0.0], **SHORT)
    sj.sample(KEY, TREE, START, checkpoint=tmp_path / "a", **SHORT | {"num_draws": 7})
    run = sj.sample(KEY, TREE, START, checkpoint=tmp_path / "a", **SHORT)
    run.save(tmp_path / "b")
    for each in (
        run,
        sj.load(tmp_path / "a"),
        sj.load(tmp_path / "b"),
        pickle.loads(pickle.dumps(run)),
    ):
        np.testing.assert_allclose(each.positions["u"], flat.positions[..., 0], atol=1e-9)
        np.testing.assert_allclose(each.state.position["v"], flat.state.position[:, 1:], atol=1e-9)
        assert each.evaluate(lambda x, labels: x["v"][1]).shape == (4, 30)
        assert each.summary().data["strata"] == flat.summary().data["strata"]

    data = run.to_arviz()
    assert {"u", "v"} < set(data.posterior)
    np.testing.assert_allclose(data.sample_stats["lp"], 0.5 * run.positions["u"])
    tilted = sj.Model(TREE.constraints, Partial(weight, 0.7))
    with pytest.warns(UserWarning, match="effective sample size"):
        found = sj.Reweighter(run).estimate(tilted, lambda x, labels: x["u"])
    u = run.positions["u"]
    assert found.value == pytest.approx(np.average(u, weights=np.exp(0.2 * u)))
    assert sj.Reweighter(run).mean(tilted, lambda x, labels: x["u"]) == pytest.approx(found.value)
    onward = sj.sample(KEY, run.kernel, run.state, num_warmup=0, num_draws=2)
    assert onward.positions["v"].shape == (4, 2, 2)


class Point(NamedTuple):
    v: jax.Array
    u: jax.Array


@pytest.mark.long
def test_a_named_tuple_keeps_its_fields_in_steps_and_on_disk(tmp_path):
    kernel = sj.RandomWalk(sj.Model(lambda x: region(x.u, x.v)))
    state, info = kernel.step(KEY, kernel.init(Point(jnp.array([1.0, 0.0]), 0.1)))
    assert isinstance(state.position, Point) and info.proposal.position.v.shape == (2,)
    run = sj.sample(KEY, kernel, state.position, checkpoint=tmp_path, **SHORT)
    np.testing.assert_array_equal(sj.load(tmp_path).state.position["u"], run.state.position.u)
    np.testing.assert_array_equal(sj.load(tmp_path).positions["v"], run.positions.v)


def test_an_expectation_and_its_gradient_see_the_structure():
    starts = {"u": np.linspace(-0.5, 0.5, 4), "v": np.tile([1.0, 0.0], (4, 1))}

    def mean(tilt):
        model = sj.Model(TREE.constraints, lambda x, labels: tilt * x["u"])
        options = {"num_draws": 30, "num_warmup": 0, "batched": True, "return_chains": True}
        options["callbacks"] = False  # so short a run has not mixed, and would warn
        return sj.expectation(KEY, sj.LevelSetWalk(model), lambda x, _: x["u"], starts, **options)

    (value, chains), slope = jax.value_and_grad(mean, has_aux=True)(0.5)
    run = sj.sample(KEY, sj.LevelSetWalk(TREE), starts, batched=True, num_draws=30, num_warmup=0)
    assert value == pytest.approx(run.positions["u"].mean())
    assert slope == pytest.approx(run.positions["u"].var())
    np.testing.assert_allclose(chains.state.position["v"], run.state.position["v"])


def test_each_chain_can_have_its_own_start():
    kernel = sj.LevelSetWalk(
        sj.systems.parabola_and_line().model, sigma=1e-6, sigma_bdy=1e-6, sigma_jump=1e-6
    )
    starts = np.array([[0.0, 1.0], [1.0, 1.0], [0.5, 2.0], [-1.0, 1.5]])
    options = {"num_draws": 1, "num_warmup": 0}
    run = sj.sample(KEY, kernel, starts, batched=True, **options)
    np.testing.assert_allclose(run.positions[:, 0], starts, atol=1e-4)
    with pytest.raises(ValueError, match="Chain 2: The start violates"):
        sj.sample(KEY, kernel, starts * [1, 1.2], batched=True, **options)
    with pytest.raises(ValueError, match="there are 4 starts"):
        sj.sample(KEY, kernel, starts, batched=True, num_chains=5)
    with pytest.raises(ValueError, match="leading axis of the same length"):
        sj.sample(KEY, TREE, {"u": np.zeros(3), "v": np.ones((4, 2))}, batched=True)
    with pytest.warns(UserWarning, match="pass batched=True"), pytest.raises(ValueError):
        sj.sample(KEY, kernel, starts + [0, 9], num_chains=4, **options)
