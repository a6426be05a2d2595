"""The default call, on models that a walk with one step length gets wrong."""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches

import stratjax as sj
from stratjax.running import stack, warmup

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import calibration  # noqa: E402
import hard_models  # noqa: E402

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long


def check(model, start, quantity, exact, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = sj.sample(KEY, model, start, target_ess=400, **options)
        found = run.estimate(quantity)
    # 250 effective samples.
    spread = np.sqrt(np.var(run.evaluate(quantity), axis=(0, 1)))
    assert_matches(found, exact, cap=np.maximum(spread / 250**0.5, 0.01))
    assert run.summary().warnings == []
    return run


SCALES = hard_models.scales((1.0, 1e3, 1e-3))


@pytest.mark.long
def test_variables_of_any_size_that_start_stuck(capsys):
    model, start, quantity, exact = SCALES
    run = check(model, 0 * start, quantity, exact, progress=True)
    assert np.array_equal(run.positions == 0, run.labels == sj.EQUALITY)
    np.testing.assert_allclose(
        run.kernel.metric.scales / start / run.kernel.metric.scales[0], 1, rtol=0.3
    )
    shown = capsys.readouterr().err
    assert "warm-up, waiting for tuning" in shown and "sampling" in shown


def test_target_ess_sets_the_spacing():
    model, start, quantity, _ = SCALES
    run = sj.sample(KEY, model, start, target_ess=20_000, num_draws=500)
    assert run.thin > 1 and run.num_draws == 500
    assert 15_000 < run.estimate(quantity).ess.min() < 45_000
    assert (
        sj.sample(KEY, model, start, num_warmup=77, num_draws=1).summary().data["num_warmup"] == 77
    )


def test_a_warm_up_that_is_cut_and_resumed_gives_the_unbroken_run(tmp_path, monkeypatch):
    model, start, _, _ = SCALES
    options = {"target_ess": 4000, "num_draws": 50}
    whole = sj.sample(KEY, model, start, **options)
    advance_all, calls = stack.advance_all, []

    def interrupt_now_and_then(*args):
        calls.append(None)
        if len(calls) in (3, 10, 30, 44):
            raise KeyboardInterrupt
        return advance_all(*args)

    monkeypatch.setattr(stack, "advance_all", interrupt_now_and_then)
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            sj.sample(KEY, model, start, checkpoint=tmp_path, **options)
    resumed = sj.sample(KEY, model, start, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(resumed.positions, whole.positions)
    assert sj.load(tmp_path).thin == whole.thin > 1


def test_a_starved_run_says_so_wherever_it_is_read():
    model, start, quantity, _ = SCALES
    run = sj.sample(KEY, model, 8 * start, num_warmup=0, num_draws=50)
    with pytest.warns(UserWarning, match="not to be trusted.*target_ess"):
        assert "not to be trusted" in str(run.estimate(quantity))
    with pytest.warns(UserWarning, match="not to be trusted"):
        assert all(each.warning for each in run.probabilities().values())
    assert "have not mixed" in run.summary().warnings[-1]


def test_a_run_that_reaches_the_cap_says_so(monkeypatch):
    monkeypatch.setattr(warmup, "_MOST_STEPS", 0)
    model = sj.Model(lambda x: 1 - (jnp.abs(x) - 9) ** 2, strata=sj.Rules("inequality"))
    starts = np.tile([[-9.0], [9.0]], (16, 1))
    with pytest.warns(UserWarning, match="cap of 2,040 steps .* agree on a coordinate"):
        run = sj.sample(KEY, sj.RandomWalk(model), starts, batched=True, target_ess=40)
    assert "cap" in run.summary().warnings[0] and "R-hat" in run.summary().warnings[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_ess": -1}, "target_ess is -1"),
        ({"target_ess": 10**6}, "Raise num_draws"),
        ({"target_ess": 400, "num_warmup": 0}, "Leave num_warmup out"),
    ],
)
def test_a_target_that_cannot_be_met_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sj.sample(KEY, *SCALES[:2], **options)


def test_a_thin_slanted_box_is_rounded():
    check(*hard_models.slanted_box(6))


@long
@pytest.mark.parametrize(
    ("name", "size"), [("simplex", [50]), ("crime", []), ("rods", [100]), ("ring", [30])]
)
def test_the_hard_models(name, size):
    """test_paper.py makes the default call on the chain at a wall."""
    check(*getattr(hard_models, name)(*size))


@long
def test_drift_neither_shrinks_nor_stretches_the_metric(float32):
    """A free trimer with no recentring, and a cylinder."""
    trimer = sj.Model(
        lambda x: jnp.sum(jnp.diff(x, axis=0) ** 2, 1) - 1,
        strata=sj.Rules("equality"),
        measure="delta",
    )
    run = check(trimer, np.eye(3, 2)[[0, 2, 1]], lambda x, _: jnp.sum((x[0] - x[2]) ** 2), 2.0)
    assert np.linalg.cond(run.kernel.metric.root) < 10
    cylinder = sj.Model(lambda x: x[0] ** 2 + x[1] ** 2 - 1, strata=sj.Rules("equality"))
    run = check(cylinder, [1.0, 0, 0], lambda x, _: x[0] ** 2, 0.5)
    assert np.linalg.cond(run.kernel.metric.root) < 10


@long
def test_a_density_with_no_gradient_gets_a_metric():
    precision = np.linalg.inv([[1e-4, 0.999], [0.999, 1e4]])

    def log_density(x, labels):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        energy = lambda x: np.einsum("...i,ij,...j", x, precision, x) / 2  # noqa: E731
        return -jax.pure_callback(energy, shape, x, vmap_method="expand_dims")

    run = check(sj.Model(None, log_density), [0.0, 0.0], lambda x, _: x[0] * x[1], 0.999)
    assert isinstance(run.kernel, sj.LevelSetWalk) and run.kernel.metric is not None


@long
def test_a_tuned_kernel_goes_into_a_cycle_and_an_expectation():
    model, start, quantity, exact = SCALES
    tuned = sj.sample(KEY, model, start)
    cycle = sj.Cycle(tuned.kernel, sj.RandomWalk(model, sigma=0.001))
    assert_matches(sj.sample(KEY, cycle, tuned.state).estimate(quantity), exact, cap=0.01)
    for target in (model, tuned.kernel):
        each = jax.jit(lambda x, t=target: sj.expectation(KEY, t, quantity, x, per_chain=True))(
            start
        )
        assert_matches(sj.Estimate(each.mean(0), each.std(0) / 128**0.5, 0, 0), exact, cap=0.01)


@long
def test_wrong_runs_warn_and_healthy_ones_do_not(monkeypatch):
    monkeypatch.setattr(calibration, "SEEDS", range(3))
    outcomes = calibration.run_all()
    wrong = [each.warns for each in outcomes if each.z > 4]
    healthy = [each.warns for each in outcomes if each.is_healthy]
    assert len(wrong) >= 30 and np.mean(wrong) >= 0.95
    assert len(healthy) >= 50 and np.mean(healthy) <= 0.05
