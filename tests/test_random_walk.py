"""Single steps of the paper's kernel."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from common import KEY, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from paper_densities import Point, log_proposal

import stratjax as sj
from stratjax.geometry.banded import BandedLayout
from stratjax.geometry.choice import choose_layout

pytestmark = pytest.mark.usefixtures("unoptimised")

SETTINGS = {"sigma": 0.2, "sigma_bdy": 0.4, "sigma_tan": 0.3, "lambda_gain": 0.3}


@eqx.filter_jit
def step_many(kernel, state, key):
    return jax.vmap(kernel.step, (0, None))(jax.random.split(key, 64), state)


@eqx.filter_jit
def describe(model, x, labels):
    return model.constraints(x), jax.jacfwd(model.constraints)(x), model.log_density(x, labels)


@pytest.mark.parametrize(
    ("measure", "copies", "isotropic"),
    [
        ("surface", 1, False),
        pytest.param("delta", 6, False, marks=pytest.mark.long),
        ("delta", 1, True),
    ],
)
def test_log_ratio_equals_the_papers(measure, copies, isotropic):
    compared = set()

    @settings(max_examples=15, derandomize=True, deadline=None, database=None)
    @given(st.integers(0, 10**6))
    def check(seed):
        model, x, labels = random_problem(seed, measure, copies=copies)
        layout = choose_layout(model, jnp.asarray(x))
        assert isinstance(layout, BandedLayout) == (copies > 1)
        kernel = sj.RandomWalk(model, isotropic=isotropic, **SETTINGS).replace(layout=layout)
        _, info = jax.device_get(step_many(kernel, sj.State(x, labels), jax.random.key(seed)))

        def point(x, labels):
            return Point(x, labels, *map(np.asarray, describe(model, x, labels)))

        here, switchable = point(x, labels), np.tile([False, True, True, True], copies)
        for i in np.flatnonzero(np.isin(info.cause, [sj.Cause.ACCEPTED, sj.Cause.METROPOLIS])):
            there = point(info.proposal.position[i], info.proposal.labels[i])
            expected = (
                there.log_target(measure)
                - here.log_target(measure)
                + log_proposal(there, here, switchable, kernel)
                - log_proposal(here, there, switchable, kernel)
            )
            np.testing.assert_allclose(info.log_ratio[i], expected, rtol=0, atol=1e-8)
            if np.isfinite(expected):
                is_two_sided = (labels != there.labels)[3::4].any()
                compared.add((int(info.move[i]), bool(is_two_sided)))

    check()
    assert compared == {(0, False), (1, False), (1, True), (2, False), (2, True)}


@pytest.mark.long
def test_dense_and_banded_take_the_same_steps():
    model, x, labels = random_problem(1, "delta", copies=6)
    kernel, state = sj.RandomWalk(model, **SETTINGS), sj.State(x, labels)
    banded = kernel.replace(layout=choose_layout(model, jnp.asarray(x)))
    # Behind `jit` the index array is hidden, so the band is not found.
    (expected, info), (found, _) = step_many(kernel, state, KEY), step_many(banded, state, KEY)
    assert set(info.move[info.is_accepted].tolist()) == {0, 1, 2}
    np.testing.assert_array_equal(found.labels, expected.labels)
    np.testing.assert_allclose(found.position, expected.position, atol=1e-9)


@pytest.mark.parametrize(
    ("dimension", "kind"),
    [
        (0, "two-sided"),
        (10, "one-sided"),
        pytest.param(0, "one-sided", marks=pytest.mark.long),
        pytest.param(1, "one-sided", marks=pytest.mark.long),
        pytest.param(2, "two-sided", marks=pytest.mark.long),
        pytest.param(5, "two-sided", marks=pytest.mark.long),
    ],
)
def test_flat_strata_accept_every_jump(dimension, kind):
    normal = np.random.default_rng(dimension).normal(size=dimension + 1)
    model = sj.Model(lambda x: x @ normal, strata=sj.Rules([kind]))
    sides = 2 if kind == "two-sided" else 1
    kernel = sj.RandomWalk(model, sigma_bdy=0.5, lambda_lose=0.4, lambda_gain=0.2 * sides)
    states = sj.State(jnp.zeros((500, dimension + 1)), jnp.full((500, 1), sj.EQUALITY, jnp.int32))
    step, moves = jax.jit(jax.vmap(kernel.step)), set()
    for key in jax.random.split(KEY, (4, 500)):
        states, info = step(key, states)
        is_jump = info.move != sj.Move.SAME
        moves |= set(info.move.tolist())
        assert info.is_accepted[is_jump].all()
        np.testing.assert_allclose(info.log_ratio[is_jump], 0, atol=1e-8)
    assert moves == {0, 1, 2}


def test_blackjax_drives_the_kernel():
    system = sj.systems.parabola_and_line()
    kernel = system.paper_kernel()
    last, (states, infos) = run_inference_algorithm(
        KEY, kernel, 2000, initial_position=system.position
    )
    assert len(np.unique(states.labels, axis=0)) == 4
    assert 0.6 < infos.is_accepted.mean() < 0.8
    np.testing.assert_array_equal(last.position, states.position[-1])


def test_nan_and_failed_projections_are_rejections_with_their_cause():
    model = sj.Model(
        lambda x: x @ x - 1, lambda x, labels: jnp.log(x[0]), strata=sj.Rules("equality")
    )
    start = sj.State(jnp.array([0.28, 0.96]), jnp.array([sj.EQUALITY]))
    states, info = step_many(sj.RandomWalk(model, sigma=1.0), start, KEY)
    assert {sj.Cause.ACCEPTED, sj.Cause.NAN, sj.Cause.PROJECTION} <= set(info.cause.tolist())
    assert (states.position[~info.is_accepted] == start.position).all()
    assert (info.proposal.position[info.cause == sj.Cause.NAN, 0] < 0).all()
