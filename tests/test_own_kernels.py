"""A user's kernel, `metropolis`, and kernels in a `Cycle`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, hemisphere
from scipy.special import ellipe

import stratjax as sj
from stratjax.kernels.compose import Every
from stratjax.running.block import make_chunk
from stratjax.running.devices import advance_all
from stratjax.running.plan import Options, make_plan
from stratjax.tuning.adapt import retune

pytestmark = pytest.mark.usefixtures("unoptimised")


class RandomWalk(sj.Kernel):
    """It has the name of one of ours, on purpose."""

    scale: float
    repeats: int = 1

    def step(self, key, state):
        for its_key in jax.random.split(key, self.repeats):
            x = state.position["x"] + self.scale * jax.random.normal(its_key)
            state, info = sj.metropolis(
                its_key, self.model, state, state._replace(position={"x": x})
            )
        return state, info


def half_normal():
    return sj.Model(
        lambda p: p["x"], lambda p, labels: -(p["x"] ** 2) / 2, strata=sj.Rules("inequality")
    )


def test_it_samples_stores_and_goes_on(tmp_path):
    def run(num_draws, kernel=RandomWalk(half_normal(), 1.5, 2), folder=tmp_path):  # noqa: B008
        return sj.sample(
            KEY, kernel, {"x": 1.0}, num_draws=num_draws, num_warmup=50, checkpoint=folder
        )

    run(50)
    resumed, loaded = run(200), sj.load(tmp_path)
    assert_matches(resumed.estimate(lambda p, labels: p["x"]), np.sqrt(2 / np.pi), cap=0.01)
    np.testing.assert_array_equal(loaded.positions["x"], run(200, folder=None).positions["x"])
    assert not isinstance(loaded.kernel, RandomWalk | sj.RandomWalk)
    assert loaded.summary().data["moves"].keys() == {"RandomWalk"} and not loaded.summary().warnings
    with pytest.raises(ValueError, match=r"your own kernel, RandomWalk\(scale=1.5, repeats=2\)"):
        sj.sample(KEY, loaded.kernel, loaded.state)
    with pytest.raises(ValueError, match="other settings: its kernel"):
        run(300, RandomWalk(half_normal(), 1.4, 2))


class Anywhere(sj.Kernel):
    """A uniform angle on an ellipse, whose density in arc length is one over the speed."""

    is_corrected: bool = True

    def step(self, key, state):
        angle = jax.random.uniform(key, maxval=2 * np.pi)
        new = jnp.array([3 * jnp.cos(angle), jnp.sin(angle)])
        before, after = (jnp.hypot(3 * x[1], x[0] / 3) for x in (state.position, new))
        correction = jnp.log(after / before) * self.is_corrected
        return sj.metropolis(key, self.model, state, sj.State(new, state.labels), correction)


@pytest.mark.parametrize("measure", ["surface", "delta"])
def test_metropolis_knows_the_measure(measure):
    model = sj.Model(
        lambda x: x[0] ** 2 / 9 + x[1] ** 2 - 1, strata=sj.Rules("equality"), measure=measure
    )

    def speed(kernel):
        run = sj.sample(KEY, kernel, [3.0, 0.0], num_draws=200, num_warmup=20)
        return run.estimate(lambda x, labels: 1 / jnp.hypot(3 * x[1], x[0] / 3))

    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    exact = np.mean(1 / np.hypot(3 * np.sin(angles), np.cos(angles)))
    exact = exact if measure == "delta" else 2 * np.pi / (12 * ellipe(8 / 9))
    assert_matches(speed(Anywhere(model)), exact, cap=0.003)
    assert_differs(speed(Anywhere(model, False)), exact, cap=0.003)


def test_metropolis_rejects_what_breaks_the_model():
    model, inside = hemisphere(), jnp.array([sj.EQUALITY, sj.INEQUALITY])
    state, judge = (
        sj.State(jnp.array([0.0, 0.6, 0.8]), inside),
        jax.jit(sj.metropolis, static_argnums=1),
    )
    for position, labels, cause in [
        ([0.6, 0.0, 0.8], inside, sj.Cause.ACCEPTED),
        ([0.6, 0.0, 0.8001], inside, sj.Cause.PROJECTION),
        ([0.6, 0.0, -0.8], inside, sj.Cause.INEQUALITY),
        ([0.6, 0.0, 0.8], [sj.EQUALITY, sj.FREE], sj.Cause.INEQUALITY),
        ([0.6, 0.0, 0.8], [sj.EQUALITY, sj.EQUALITY], sj.Cause.PROJECTION),
        ([np.nan, 0.0, 0.8], inside, sj.Cause.PROJECTION),
    ]:
        kept, info = judge(KEY, model, state, sj.State(jnp.array(position), jnp.array(labels)))
        assert info.cause == cause
        np.testing.assert_array_equal(
            kept.position, position if info.is_accepted else state.position
        )


class Mirror(sj.Kernel):
    def step(self, key, state):
        return state._replace(position=state.position * jnp.array([-1.0, 1, 1])), None


def test_each_kernel_of_a_cycle_reports_for_itself():
    model = hemisphere()
    kernel = sj.Cycle(Mirror(model), sj.Cycle(sj.StickyBrownian(model, time_step=1.0)))
    with pytest.warns(UserWarning, match="time_step=1 is too long"):
        run = sj.sample(KEY, kernel, [0.6, 0.0, 0.8], num_chains=2, num_draws=300, num_warmup=0)
    moves = run.summary().data["moves"]
    assert moves.pop("Mirror")["accepted"] == 600 and moves["Same"]["accepted"] < 500
    assert run.counts.sum() == 1200


def test_a_kernel_in_a_cycle_is_tuned_as_it_would_be_alone():
    model = sj.Model(lambda x: x, lambda x, labels: -x @ x)
    walks = sj.LevelSetWalk(model, sigma=30.0), sj.LevelSetWalk(model, sigma=0.003)
    plan = make_plan(KEY, sj.Cycle(walks[0], Every(2, walks[1])), [1.0], Options(num_chains=2))
    states, tally, _ = advance_all(plan.job(), make_chunk(0, 1, 200), plan.start, plan.devices)
    recent, rate = jax.tree.map(lambda a: a[None], states), np.asarray(1.0)
    tuned = retune(plan.kernel, tally, recent, plan.symmetry, rate).simple_kernels()
    assert tuned[0].sigma < 30 and tuned[1].sigma > 0.003
    for part, before, own in zip(
        tuned, plan.kernel.simple_kernels(), (tally[0], tally[1][0]), strict=True
    ):
        assert part.sigma == retune(before, own, recent, plan.symmetry, rate).sigma
    assert [each.counts.sum() for each in (tally[0], tally[1][0])] == [400, 200]
