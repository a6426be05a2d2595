"""The parts of the trajectories and of the metric, each against a formula or by its absence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, hemisphere, random_problem, skewed
from scipy.stats import truncnorm

import stratjax as sj
from stratjax.geometry.banded import BandedLayout
from stratjax.geometry.choice import choose_layout
from stratjax.geometry.space import Space
from stratjax.kernels import billiards, reflecting
from stratjax.kernels.billiards import Billiards
from stratjax.kernels.reflecting import Reflecting

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long


@pytest.mark.parametrize(("measure", "copies"), [("surface", 1), ("delta", 6)])
def test_the_force_is_the_gradient_of_the_target(measure, copies, unoptimised_once):
    model, x, labels = random_problem(1, measure, copies=copies)
    layout = choose_layout(model, x)
    assert isinstance(layout, BandedLayout) == (copies > 1)
    space = Space(model, jnp.asarray(x), layout, skewed(x.size, is_dense=copies == 1))

    @jax.jit
    def target_and_force(point):
        frame = space.frame(point, labels == sj.EQUALITY)
        force = space.volume_force(frame)
        return space.log_target(frame, labels), force + space.weight_slope(point, labels), force

    steps = 1e-6 * np.eye(x.size)
    rises = [
        target_and_force(space.start + h)[0] - target_and_force(space.start - h)[0] for h in steps
    ]
    _, force, of_volume = target_and_force(space.start)
    np.testing.assert_allclose(force, np.array(rises) / 2e-6, atol=1e-6)
    assert np.abs(of_volume).max() > 0.05


def rim_and_height(kernel):
    run = sj.sample(KEY, kernel, [0.6, 0, 0.8], num_draws=2000, thin=5)
    return run.estimate(lambda x, labels: jnp.array([labels[1] == sj.EQUALITY, x[2]]))


def test_the_surface_measure_needs_its_factor_for_the_metric(breaking):
    """With the factor, the same target and metric pass in test_exactness.py."""
    breaking(Space, "_unstretched", lambda space, frame: (space, frame))
    kernel = sj.LevelSetWalk(hemisphere(), newton_iterations=4).replace(metric=skewed(3))
    assert_differs(rim_and_height(kernel), [0.5, 0.25], cap=0.004)


def lens_estimate():
    """Two discs overlap in a lens with sharp tips, where a long step crosses both walls."""
    centres = np.array([[0.0, 0.6], [0.0, -0.6]])
    model = sj.Model(lambda x: 1 - jnp.sum((x - centres) ** 2, 1), strata=sj.Rules("inequality"))
    kernel = Reflecting(model, step_size=0.3, num_steps=6).replace(metric=skewed(2))
    return sj.sample(KEY, kernel, [0.0, 0.0], num_draws=4000).estimate(lambda x, _: x**2)


def lens_exact():
    x = np.linspace(0, 0.8, 100_001)
    height = np.sqrt(1 - x**2) - 0.6
    return np.average([x**2, height**2 / 3], weights=height, axis=1)


@long
def test_a_reflection_needs_its_reverse_check(breaking):
    assert_matches(lens_estimate(), lens_exact(), cap=0.001)
    first_crossed, found = reflecting._first_crossed, []

    def always_the_same_wall(*args):
        found.append(first_crossed(*args))
        return found[-2] if len(found) % 2 == 0 else found[-1]

    breaking(reflecting, "_first_crossed", always_the_same_wall)
    assert_differs(lens_estimate(), lens_exact(), cap=0.001)


def box_estimate():
    """A normal in a box, with too few events for many of the trajectories."""
    model = sj.Model(
        lambda x: [x, 1 - x], lambda x, labels: -2 * x @ x, strata=sj.Rules("inequality")
    )
    kernel = Billiards(model, step_size=0.35, num_steps=2, num_events=3).replace(metric=skewed(3))
    run = sj.sample(KEY, kernel, np.full(3, 0.5), num_draws=4000, thin=4)
    assert run.counts[..., sj.Cause.ACCEPTED].sum() < 0.9 * run.counts.sum()
    return run.estimate(lambda x, _: jnp.array([x, x**2]))


BOX = np.array([[truncnorm(0, 2, scale=0.5).moment(order)] for order in (1, 2)])


def test_billiards_under_a_force():
    assert_matches(box_estimate(), BOX, cap=0.002)


@long
def test_a_flight_that_runs_out_of_events_must_be_rejected(breaking):
    def forgiving(space, labels, proposal, *rest):
        return settle(space, labels, proposal._replace(failures={}), *rest)

    settle = billiards.settle
    breaking(billiards, "settle", forgiving)
    assert_differs(box_estimate(), BOX, cap=0.002)
