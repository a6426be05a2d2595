"""What is computed from paths, and the clock in checkpoints and exports."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches

import stratjax as sj
from stratjax.dynamics import correlation, first_passage, rates, time_course
from stratjax.dynamics.passage import mean_passage
from stratjax.particles import Bonds, Box, Spheres, StickyPairs, build

pytestmark = pytest.mark.usefixtures("lightly_optimised")

# A unit interval, with κ = 1 at both ends.
MODEL = sj.Model(lambda p: jnp.array([p["x"], 1 - p["x"]]))
KERNEL = sj.StickyBrownian(MODEL, time_step=0.01, diffusivity=0.5)
START = {"x": 0.0}


def end(labels):
    return "left" if labels[0] == sj.EQUALITY else "right" if labels[1] == sj.EQUALITY else None


def at_right(p, labels):
    return labels[1] == sj.EQUALITY


@pytest.fixture(scope="module")
def run():
    return sj.sample(KEY, KERNEL, START, num_warmup=1200, num_draws=4000, num_chains=64)


def test_rates_between_classes_that_are_apart(run):
    # The flux is D times the density, and half of the time follows each end.
    found = rates(run, end)
    assert set(found) == {("left", "right"), ("right", "left")}
    for rate in found.values():
        assert rate.warning is None
        assert_matches(rate, 0.5 * (1 / 3) / 0.5, cap=0.02)


def test_classes_that_touch_need_a_lag(run):
    def is_left(labels):
        return labels[0] == sj.EQUALITY

    with pytest.warns(UserWarning, match="depends on the spacing"):
        rates(run, is_left)
    # So soon, the other end is not felt: 1 − erfcx(√(Dt)/κ) of the paths have left.
    assert_matches(rates(run, is_left, lag=0.08)[True, False], 0.19098 / 0.08, cap=0.06)


def test_the_slowest_mode_is_correlated_exponentially(run):
    k = 1.30654  # cot(k/2) = κk

    def mode(p, labels):
        return jnp.sin(k * (p["x"] - 0.5))

    found = correlation(run, mode, lambda *at: 2 * mode(*at) + 1, max_lag=1.0)
    variance = (2 * np.sin(k / 2) ** 2 + 0.5 - np.sin(k) / (2 * k)) / 3
    assert found.times[[0, -1]] == pytest.approx([0, 1])
    assert_matches(found, 2 * variance * np.exp(-0.5 * k**2 * found.times), cap=0.015)


def test_first_passages_keep_their_censored_paths():
    whole = first_passage(KEY, KERNEL, START, at_right, max_time=60, num_chains=1024)
    assert whole.arrived.all() and whole.mean.warning is None
    np.testing.assert_allclose(whole.state.position["x"], 1)
    assert_matches(whole.mean, 3, cap=0.11)
    with pytest.warns(UserWarning, match="paths had not arrived by 3"):
        cut = first_passage(KEY, KERNEL, START, at_right, max_time=3, num_chains=1024)
    assert 0.3 < np.mean(~cut.arrived) < 0.45 and (cut.times[~cut.arrived] == 3).all()
    assert "not to be trusted" in repr(cut)
    assert_matches(cut.mean, 3, cap=0.16)
    there = first_passage(KEY, KERNEL, {"x": 1.0}, at_right, max_time=1, num_chains=64)
    assert there.arrived.all() and not there.times.any()


def test_the_error_of_a_censored_mean_is_its_spread():
    times = 1 + np.random.default_rng(0).exponential(size=(400, 500))
    found = [mean_passage(np.minimum(each, 2.2), each < 2.2) for each in times]
    assert np.std([(each.value - 2) / each.stderr for each in found]) == pytest.approx(1, abs=0.12)
    assert mean_passage(np.full(20, 2.0), np.zeros(20, bool)).value == np.inf


@pytest.mark.long
def test_times_survive_checkpoints_and_exports(tmp_path, float32):
    import ase.io

    kernel = sj.StickyBrownian(sj.Model(lambda x: x), time_step=0.001)
    size = {"num_chains": 4, "num_warmup": 7, "thin": 5}
    sj.sample(KEY, kernel, [0.0], num_draws=2, checkpoint=tmp_path / "run", **size)
    run = sj.sample(KEY, kernel, [0.0], num_draws=4, checkpoint=tmp_path / "run", **size)
    whole = sj.sample(KEY, kernel, [0.0], num_draws=4, **size)
    np.testing.assert_array_equal(run.positions, whole.positions)
    whole.save(tmp_path / "saved")
    loaded = sj.load(tmp_path / "saved")
    loaded.to_xyz(tmp_path / "path.xyz")
    for times in (
        run.times,
        sj.load(tmp_path / "run").times,
        pickle.loads(pickle.dumps(whole)).times,
        loaded.to_arviz().posterior["time"],
        [frame.info["Time"] for frame in ase.io.read(tmp_path / "path.xyz", ":")],
    ):
        np.testing.assert_allclose(times, [0.005, 0.01, 0.015, 0.02], rtol=1e-12)
    with pytest.warns(UserWarning, match="4 paths are too few"):
        time_course(loaded)
    untimed = sj.sample(KEY, sj.RandomWalk(kernel.model), [0.0], num_draws=4, **size)
    assert untimed.times is None
    with pytest.raises(ValueError, match="Only a run of StickyBrownian"):
        correlation(untimed)


def test_bad_arguments(run):
    for message, call in {
        "has no clock": lambda: first_passage(KEY, MODEL, START, at_right, max_time=1),
        "target is": lambda: first_passage(KEY, KERNEL, START, 1.0, max_time=1),
        "one boolean": lambda: first_passage(KEY, KERNEL, START, lambda p, _: p["x"], max_time=1),
        "one time_step": lambda: first_passage(KEY, KERNEL, START, at_right, max_time=1e-4),
        "max_lag is 100": lambda: correlation(run, max_lag=100),
        "different shapes": lambda: correlation(run, None, at_right),
        "core must return": lambda: rates(run, core=lambda p, labels: labels),
        "No path went": lambda: rates(run, lambda labels: 0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.long
def test_paths_stay_in_the_laboratorys_frame(float32):
    """The centre of a dimer diffuses with D/2, however far from the origin it starts."""
    system = build(Spheres(2, 2), Bonds())
    kernel = sj.StickyBrownian(system.model, time_step=0.002)
    start = np.array([[19.5, 0.0], [20.5, 0.0]])
    found = first_passage(
        KEY, kernel, start, lambda x, labels: abs(x[:, 0].mean() - 20) > 1, max_time=30.0
    )
    # A threshold is seen late, by 0.58 of the centre's step.
    assert_matches(found.mean, (1 + 0.58 * np.sqrt(0.002)) ** 2, cap=0.1)
    state = kernel.init(start)
    assert kernel.step(KEY, state)[0].position == pytest.approx(start, abs=0.5)


def test_a_time_step_too_short_for_float32(float32, unoptimised_once):
    for time_step in (1e-15, 1e-18):
        kernel = sj.StickyBrownian(MODEL, time_step=time_step)
        with pytest.warns(UserWarning, match="too short for float32") as caught:
            run = sj.sample(KEY, kernel, {"x": 0.5}, num_warmup=0, num_draws=20)
        assert len(caught) == 1
        with pytest.warns(UserWarning, match="too short for float32"):
            time_course(run)


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_paths_in_a_periodic_box_are_unwrapped_and_still_count_as_mixed(float32):
    system = build(Spheres(2, 2), StickyPairs(0.5), Box(3.0, periodic=True))
    start = np.array([[30.0, 30.0], [31.2, 30.0]])
    kernel = sj.StickyBrownian(system.model, time_step=0.005)
    run = sj.sample(KEY, kernel, start, num_warmup=400, num_draws=500, thin=8)
    travelled = (run.positions[:, -1].mean(axis=1) - start.mean(axis=0)).ravel()
    assert np.mean(travelled**2) == pytest.approx(0.005 * 4400, rel=0.3)
    assert_matches(run.estimate(lambda x, labels: labels[0] == sj.EQUALITY), np.pi / 9, cap=0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*max_time")
def test_a_passage_holds_a_fixed_sphere_where_the_start_has_it(float32):
    blocks = sj.particles.Spheres(2, 1), sj.particles.Fixed([1]), sj.particles.Box(10.0)
    system = sj.particles.build(*blocks, position=[[2.0], [4.0]])
    kernel = sj.StickyBrownian(system.model, time_step=0.005)
    found = sj.dynamics.first_passage(
        KEY, kernel, [[2.0], [8.0]], lambda x, labels: x[0, 0] > 2.1, max_time=0.1, num_chains=8
    )
    assert np.allclose(found.state.position[:, 1], 8, atol=1e-4)


def test_simulate_sees_a_new_value_that_its_energy_reads():
    stiffness, found = [], []

    def energy(x):
        return stiffness[-1] * x @ x / 2

    for each in (1.0, 10.0):
        stiffness.append(each)
        options = {"time_step": 0.01, "num_draws": 1, "thin": 10}
        found.append(sj.dynamics.simulate(KEY, energy, jnp.full((4, 1), 1e3), **options).mean())
    assert np.allclose(found, [1e3 * 0.99**10, 1e3 * 0.9**10], atol=2)
