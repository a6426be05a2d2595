"""What `sample` promises, apart from its statistics."""

import math
import os
import subprocess
import sys

import arviz
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, counting_compilations
from jax.tree_util import Partial

import stratjax as sj
from stratjax.analysis.convergence import Background, checked_stream
from stratjax.running import loop, stack
from stratjax.running.block import make_chunk
from stratjax.running.devices import advance_all
from stratjax.running.moments import Moments
from stratjax.running.plan import Options, make_plan

pytestmark = pytest.mark.usefixtures("unoptimised")

SHORT = {"num_chains": 32, "num_draws": 20, "num_warmup": 40}
too_short = pytest.mark.filterwarnings("ignore:This estimate is not to be trusted")


def under_line(height, x):
    return jnp.array([x[1] - x[0] ** 2, height - x[1]])


MODEL = sj.Model(Partial(under_line, 2.0), names=["parabola", "line"])
START = [0.0, 1.0]


def test_new_parameters_keys_and_lengths_do_not_recompile():
    first = sj.sample(KEY, MODEL, START, **SHORT)
    higher = sj.Model(Partial(under_line, 3.0), names=MODEL.names)
    key = jax.random.key(1)
    with counting_compilations() as compiled:
        second = sj.sample(key, higher, START, **SHORT | {"num_draws": 300, "thin": 2})
    assert compiled == []
    assert first.positions[..., 1].max() == pytest.approx(2)
    assert second.positions[..., 1].max() == pytest.approx(3)
    assert second.positions.shape == (32, 300, 2) and second.labels.shape == (32, 300, 2)
    with counting_compilations() as compiled:
        jax.jit(lambda x: 3 * x)(1.0)
    assert compiled


def test_a_stream_depends_only_on_the_key_the_chain_and_the_step(monkeypatch):
    kernel = sj.LevelSetWalk(MODEL, gain_odds=[0.3, 0.3])
    whole = sj.sample(KEY, kernel, START, num_chains=150, num_draws=90, num_warmup=0)
    monkeypatch.setattr(loop, "_CHUNK_WORK", 1)
    monkeypatch.setattr(loop, "_FEWEST_CHUNK_STEPS", 7)
    part = sj.sample(KEY, kernel, START, num_chains=70, num_draws=20, num_warmup=30, thin=3)
    np.testing.assert_array_equal(part.positions, whole.positions[:70, 32::3])
    assert len(np.unique(whole.positions[:, -1, 0])) > 100
    assert whole.counts.sum() == 150 * 90
    np.testing.assert_array_equal(whole.kernel.sigma, kernel.sigma)


def test_the_step_counter_passes_32_bits():
    plan = make_plan(KEY, MODEL, START, Options(num_chains=32))

    def advance(first, count, state=plan.start):
        return advance_all(
            plan.job(), make_chunk(first, 1, count), jax.device_get(state), plan.devices
        )[0]

    across = advance(2**32 - 2, 5)
    np.testing.assert_array_equal(
        across.position, advance(2**32, 3, advance(2**32 - 2, 2)).position
    )
    assert not np.array_equal(advance(10**10, 3).position, advance(10**10 % 2**32, 3).position)
    assert loop.first_cursor(plan).counts.dtype == np.int64


def test_a_run_goes_on_from_its_states():
    first = sj.sample(KEY, MODEL, START, **SHORT)
    second = sj.sample(jax.random.key(1), first.kernel, first.state, num_draws=1, num_warmup=0)
    stayed = np.abs(second.positions[:, 0] - first.positions[:, -1]).max(axis=1) < 1e-9
    assert stayed.sum() == 32 - second.counts[..., sj.Cause.ACCEPTED].sum() > 0
    states = jax.vmap(first.kernel.init)(jnp.array([[0.0, 1.0], [1.0, 1.0001]] * 16))
    assert states.labels[:2].tolist() == [[2, 2], [1, 2]]
    assert sj.sample(KEY, first.kernel, states, num_draws=1, num_warmup=0).positions.shape[0] == 32


def observe(x, labels):
    return {"height": x[1], "edges": labels == sj.EQUALITY}


@too_short
def test_observed_and_streamed_values_equal_those_of_the_positions():
    plain = sj.sample(KEY, MODEL, START, **SHORT)
    observed = sj.sample(KEY, MODEL, START, observe=observe, **SHORT)
    streamed = sj.sample(KEY, MODEL, START, observe=observe, keep_draws=False, **SHORT)
    assert observed.positions is None and streamed.labels is None
    np.testing.assert_allclose(observed.observed["height"], plain.positions[..., 1])
    expected = plain.estimate(observe)
    for run in (observed, streamed):
        for name in ("height", "edges"):
            np.testing.assert_allclose(run.estimate().value[name], expected.value[name])
            np.testing.assert_allclose(run.estimate().stderr[name], expected.stderr[name])
        np.testing.assert_allclose(run.variance()["height"], plain.positions[..., 1].var())
    assert "Rejections" in streamed.summary()
    with pytest.raises(ValueError, match="keep_draws=True"):
        streamed.estimate(observe)
    table = arviz.summary(observed.to_arviz(), round_to=6)
    assert table.loc["height", "mean"] == pytest.approx(expected.value["height"], abs=1e-5)


def test_arviz_gets_chains_and_draws_in_their_places():
    run = sj.sample(KEY, MODEL, START, **SHORT)
    data = run.to_arviz()
    assert dict(data.posterior.sizes) == {"chain": 32, "draw": 20, "position_dim_0": 2}
    np.testing.assert_array_equal(
        data.sample_stats["labels"].sel(function="line"), run.labels[..., 1]
    )
    assert arviz.ess(data)["position"].shape == (2,)


def test_ctrl_c_keeps_the_draws(monkeypatch):
    whole = sj.sample(KEY, MODEL, START, **SHORT | {"num_draws": 300})

    def interrupt_the_second_chunk(job, chunk, *rest):
        if chunk.first_step[1] > SHORT["num_warmup"]:
            raise KeyboardInterrupt
        return advance_all(job, chunk, *rest)

    monkeypatch.setattr(stack, "advance_all", interrupt_the_second_chunk)
    with pytest.warns(UserWarning, match="Interrupted after 256 of 300"):
        cut = sj.sample(KEY, MODEL, START, **SHORT | {"num_draws": 300})
    np.testing.assert_array_equal(cut.positions, whole.positions[:, :256])


def test_the_progress_bar_shows_only_when_asked_or_on_a_terminal(capsys):
    sj.sample(KEY, MODEL, START, **SHORT)
    assert capsys.readouterr().err == ""
    sj.sample(KEY, MODEL, START, progress=True, **SHORT)
    assert "60/60" in capsys.readouterr().err


def test_starts_of_other_types_give_the_same_run():
    expected = sj.sample(KEY, MODEL, START, **SHORT).positions
    for key, start in [(jax.random.PRNGKey(0), [0, 1]), (KEY, np.array([0, 1])), (KEY, (0.0, 1))]:
        np.testing.assert_array_equal(sj.sample(key, MODEL, start, **SHORT).positions, expected)


def test_a_start_near_its_stratum_is_projected():
    kernel = sj.RandomWalk(MODEL)
    assert kernel.init([0.0, 2 + 2e-11]).position[1] == 2
    corner = kernel.init([1.4142, 2.0001])
    assert corner.labels.tolist() == [sj.EQUALITY, sj.EQUALITY]
    np.testing.assert_allclose(corner.position, [np.sqrt(2), 2], atol=1e-10)
    np.testing.assert_allclose(kernel.init([0.0, 1.7], labels=[2, 1]).position, [0, 2], atol=1e-10)


def with_numpy(x):
    return np.sum(np.asarray(x))


def with_branch(x, labels):
    return 0.0 if x[0] > 0 else -1.0


# The plane of function 2 only touches the sphere.
TANGENT = sj.Model(lambda x: [x @ x - 1, x[0], x[1] - 1], strata=sj.Rules("equality"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"position": [0.0, 3.0]}, r"line = -1 must be above 0\. Move the start"),
        ({"position": [0.0, np.nan]}, "NaN or infinity"),
        ({"position": "here"}, "position is 'here'"),
        ({"labels": [1]}, r"shape \(1,\), but constraints returns 2"),
        ({"labels": [0, 2]}, "Label parabola as EQUALITY or INEQUALITY"),
        ({"key": 0}, r"key is 0\. Pass one key"),
        ({"num_chains": 0}, "num_chains is 0"),
        ({"num_draws": 1e3}, r"num_draws is 1000\.0\. Pass an integer"),
        ({"num_warmup": -1}, "num_warmup is -1"),
        ({"thin": 0}, "thin is 0"),
        ({"num_draws": 10**10}, r"would need 5,760\.0 GB .* checkpoint"),
        ({"num_chains": 10**11}, "Lower num_chains"),
        ({"observe": with_branch}, r"observe \(with_branch, .*test_sample.py.*jnp\.where"),
        ({"model_or_kernel": under_line}, r"Pass Model\(constraints\)"),
        ({"model_or_kernel": sj.Model(with_numpy)}, r"constraints \(with_numpy, .*jax\.numpy"),
        ({"model_or_kernel": sj.Model(None, with_branch)}, r"log_density \(with_branch"),
        ({"model_or_kernel": sj.Model(None, lambda x, labels: x)}, "Return one number"),
        (
            {
                "model_or_kernel": sj.Model(lambda x: x[:, 0], recentre=sj.Translations()),
                "position": [[1.0], [2.0]],
            },
            "no symmetry",
        ),
        ({"model_or_kernel": sj.Model(lambda x: x > 0)}, "returns booleans"),
        ({"model_or_kernel": sj.Model(lambda x: x, strata=sj.Rules(["equality"]))}, "2 values but"),
        (
            {"model_or_kernel": sj.Model(None, lambda x, labels: jnp.log(x[0]))},
            "is -inf at the start",
        ),
        (
            {"model_or_kernel": sj.Model(lambda x: x @ x + 2, strata=sj.Rules("equality"))},
            "cannot be projected .* function 0 = 3 must be 0",
        ),
        (
            {"model_or_kernel": TANGENT, "position": [0.0, 1.0, 0.0]},
            "redundant: function 0 = 0, function 2 = 0 have",
        ),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sj.sample(**{"key": KEY, "model_or_kernel": MODEL, "position": START, **SHORT, **changes})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sj.Model(under_line, measure="area"), "'surface' or 'delta'"),
        (lambda: sj.Model([under_line]), "Pass one function"),
        (lambda: sj.Rules(["onesided"]), "one-sided, two-sided"),
        (lambda: sj.Table([[1, 3]]), r"INEQUALITY \(2\)"),
        (lambda: sj.Table([[1, 2], [2, 2], [1, 2]]), "rows 0 and 2 are duplicates"),
        (lambda: sj.Table([[1, 1], [2, 2]]), r"connects Table row 0 to rows \[1\]"),
        (lambda: sj.RandomWalk(MODEL, sigma=-1), "sigma is -1"),
        (lambda: sj.RandomWalk(MODEL, lambda_gain=0.7), "sum is at most 1"),
        (lambda: sj.RandomWalk(under_line), r"Pass Model\(constraints\)"),
        (lambda: sj.Cycle(sj.RandomWalk(MODEL), sj.RandomWalk(TANGENT)), "different models"),
    ],
)
def test_bad_models_and_kernels_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_python_float_may_still_be_used_as_one():
    class Weight(eqx.Module):
        kappa: float

        def __call__(self, x, labels):
            return math.log(self.kappa) * labels[0]

    assert sj.RandomWalk(sj.Model(lambda x: x, Weight(2.0))).init([1.0]).labels.tolist() == [2]


def test_importing_changes_no_setting():
    program = (
        "import os, jax; before = dict(os.environ), dict(jax.config.values); import stratjax; "
        "assert before[0] == dict(os.environ); "
        "assert all(jax.config.values[name] == value for name, value in before[1].items())"
    )
    assert subprocess.run([sys.executable, "-c", program], env=os.environ).returncode == 0


@too_short
def test_a_changed_variable_is_not_ignored():
    height = 2.0
    model = sj.Model(lambda x: under_line(height, x))

    def is_above(x, labels):
        return x[1] > height - 0.5

    first = sj.sample(KEY, model, START, **SHORT)
    assert first.estimate(is_above).value > 0
    height = 3.0
    assert first.estimate(is_above).value == 0
    assert sj.sample(KEY, model, START, **SHORT).positions[..., 1].max() == pytest.approx(3)
    with pytest.raises(ValueError, match="has changed since it was sampled"):
        sj.Reweighter(first)


def test_chains_in_separate_parts_raise_rhat(tmp_path):
    kernel = sj.RandomWalk(sj.Model(lambda x: 1 - (jnp.abs(x) - 9) ** 2))
    states = jax.vmap(kernel.init)(jnp.array([[-9.0], [9.0]]))
    run = sj.sample(KEY, kernel, states, num_warmup=0, checkpoint=tmp_path)
    assert "for a coordinate" in run.summary().warnings[0]
    with jax.enable_x64(False):
        loaded = sj.load(tmp_path)
        assert loaded.summary().warnings == run.summary().warnings
        assert loaded.evaluate(lambda x, labels: x).dtype == np.float64


def test_an_event_that_a_stream_never_saw_has_an_error():
    means = np.stack([np.linspace(0.4, 0.6, 32), np.zeros(32)], axis=1)
    # The last array holds floats, so its zero is a constant.
    moments = Moments([means, means], [100 * means * (1 - means), means])
    found = checked_stream(moments, 100, Background())
    assert np.isclose(found.stderr[0][1], 1 / found.ess[1][0]) and found.stderr[1][1] == 0
