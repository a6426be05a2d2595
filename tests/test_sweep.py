"""Sweeps: alone or in step, with exchange, stored, and from the command."""

import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KEY,
    assert_differs,
    assert_matches,
    counting_compilations,
    mixed,
    triangle_probability,
)
from jax.tree_util import Partial

import stratjax as sj
from stratjax.analysis.weights import mbar
from stratjax.cli.main import main
from stratjax.geometry.traits import Backend
from stratjax.io import sweep_folder
from stratjax.running import exchange, loop, stack
from stratjax.running.block import make_chunk, with_static_bounds
from stratjax.running.devices import advance_all
from stratjax.running.plan import Options, make_plan
from stratjax.systems import discs_in_box, parabola_and_line, polymer, trimer

pytestmark = [
    pytest.mark.usefixtures("lightly_optimised"),
    pytest.mark.filterwarnings("ignore:States made only"),
]

ROOT = Path(__file__).parent.parent
STORED = ROOT / "tests" / "data" / "sweep-v1"
KAPPAS = np.array([0.5, 2.0, 8.0])
SHORT = {"num_chains": 32, "num_warmup": 40, "num_draws": 50, "thin": 3}
# Each draw comes one step after a swap, before the kernel can mend what a wrong one did.
SIZE = {"num_chains": 64, "num_warmup": 200, "num_draws": 80, "thin": 17}


def trimers(kappas=KAPPAS, key=KEY, **options):
    models = [trimer(kappa).model for kappa in kappas]
    return sj.sweep(key, models, trimer().position, **SHORT | options)


def is_closed(x, labels):
    return labels[2] == sj.EQUALITY


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        for name in ("positions", "labels", "counts"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
        np.testing.assert_equal(ours._rung, theirs._rung)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def normal(scale, x, labels):
    return -0.5 * jnp.sum((x / scale) ** 2)


def normals(scales):
    return [sj.Model(None, Partial(normal, scale)) for scale in scales]


def test_without_exchange_each_run_is_that_of_sample_and_none_compiles(monkeypatch):
    system = trimer(KAPPAS[1])
    alone = sj.sample(jax.random.fold_in(KEY, 1), system.model, system.position, **SHORT)
    monkeypatch.setattr(stack, "count_cores", lambda: 2)
    with counting_compilations() as compiled:
        runs = trimers()
    assert not compiled and runs[0].summary().data["exchange"] is None
    assert_same(runs[1:2], [alone])


def test_exchange_is_exact_and_reports_its_swaps():
    runs = trimers(exchange=True, **SIZE)
    closed = triangle_probability(KAPPAS)
    for run, exact in zip(runs, closed, strict=True):
        assert_matches(run.estimate(is_closed), exact, cap=0.012)
    # A swap can fail only if it would give the stickier model an open trimer for a closed one.
    rates = 1 - closed[1:] * (1 - closed[:-1]) * (1 - KAPPAS[:-1] / KAPPAS[1:])
    summary = runs[2].summary()
    np.testing.assert_allclose(summary.data["exchange"]["swap_rates"], rates, atol=0.03)
    assert summary.data["exchange"]["round_trips"] > 500 and "rung 2 of a ladder" in summary
    assert not summary.warnings


@pytest.mark.long
def test_swaps_that_ignore_one_model_are_caught(breaking):
    breaking(exchange, "_log_ratio", lambda ours, theirs: theirs)
    runs = trimers(exchange=True, **SIZE)
    assert_differs(runs[0].estimate(is_closed), triangle_probability(KAPPAS[0]), cap=0.012)


@pytest.mark.long
def test_round_trips_are_counted():
    # Equal models always swap, so after a first lap one state comes home every second round.
    runs = trimers([2.0] * 3, exchange=True, num_warmup=200, num_draws=40, thin=16)
    found = runs[0].summary().data["exchange"]
    assert found["swap_rates"] == [1, 1] and found["round_trips"] == 32 * 20


def test_a_gap_and_a_ladder_that_was_not_travelled_are_warned_of():
    with pytest.warns(UserWarning, match="gap: models 1 and 2 accept only"):
        runs = trimers([0.001, 0.002, 500.0], exchange=True, num_warmup=400)
    assert "gap" in runs[0].summary()
    with pytest.warns(UserWarning, match="only 0 round trips"):
        trimers(exchange=True, num_warmup=4, num_draws=2)


def test_reweighting_counts_correlated_runs_once():
    (run,) = trimers([2.0])
    once, thrice = (sj.Reweighter([run] * n).log_z(trimer(5.0).model) for n in (1, 3))
    assert (thrice.stderr, thrice.ess) == pytest.approx((once.stderr, once.ess))


@pytest.mark.parametrize(
    "options",
    [
        {"exchange": True},
        pytest.param({"keep_draws": False}, marks=pytest.mark.long),
        pytest.param({"exchange": True, "thin": 20}, marks=pytest.mark.long),
    ],
)
def test_extending_gives_the_unbroken_sweep(tmp_path, options):
    whole = trimers(**options)
    trimers(checkpoint=tmp_path, num_draws=7, **options)
    assert_same(trimers(checkpoint=tmp_path, **options), whole)
    assert_same([sj.load(tmp_path / str(k)) for k in range(3)], whole)
    np.testing.assert_allclose(sj.load(tmp_path / "2").variance(), whole[2].variance())


@pytest.mark.parametrize(
    ("step", "calls"), [("_complete", 4), pytest.param("_write_record", 3, marks=pytest.mark.long)]
)
def test_a_kill_inside_a_commit_loses_all_of_it_or_none(tmp_path, monkeypatch, step, calls):
    trimers(checkpoint=tmp_path, num_draws=7, exchange=True)
    original, left = getattr(sweep_folder, step), iter(range(calls))

    def die_in_time(*arguments):
        if next(left, None) is None:
            raise SystemError
        original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(sweep_folder, step, die_in_time)
        patch.setattr(loop, "_CHUNK_BYTES", 1)
        trimers(checkpoint=tmp_path, exchange=True)
    assert list(tmp_path.glob("2/state-*"))
    assert_same(trimers(checkpoint=tmp_path, exchange=True), trimers(exchange=True))
    assert not list(tmp_path.glob("*/state-*"))


@pytest.mark.long
def test_signals_end_a_sweep_at_a_commit(tmp_path, monkeypatch, default_sigterm):
    def signalled(number, step):
        def advance(job, chunk, *rest):
            if chunk.first_step[1] > step:
                signal.raise_signal(number)
            return advance_all(job, chunk, *rest)

        with monkeypatch.context() as patch:
            patch.setattr(stack, "advance_all", advance)
            patch.setattr(loop, "_CHUNK_BYTES", 1)
            return trimers(checkpoint=tmp_path, exchange=True)

    with pytest.raises(SystemExit, match="143"):
        signalled(signal.SIGTERM, 20)
    with pytest.warns(UserWarning, match="Interrupted after 4 of 50"):
        assert [run.num_draws for run in signalled(signal.SIGINT, 50)] == [4] * 3
    assert_same(trimers(checkpoint=tmp_path, exchange=True), trimers(exchange=True))


def test_a_sweep_of_the_first_format_opens_goes_on_and_refuses_others(tmp_path):
    folder = Path(shutil.copytree(STORED, tmp_path / "sweep"))
    options = {"checkpoint": folder, "exchange": True, "num_draws": 4}
    stored, before = sj.load(STORED / "1"), contents(folder)
    assert stored.summary().data["exchange"]["swaps_proposed"] == [32]
    for changes, message in [
        ({"kappas": KAPPAS}, "number of models is 2"),
        ({"kappas": [0.5, 3.0]}, "1 is from another model"),
        ({"exchange": False}, "its exchange is True"),
        ({"checkpoint": folder / "0"}, "not a sweep's checkpoint"),
    ]:
        with pytest.raises(ValueError, match=message):
            trimers(**{"kappas": KAPPAS[:2], "thin": 16} | options | changes)
    with pytest.raises(ValueError, match="holds a sweep"):
        sj.load(folder)
    assert contents(folder) == before
    runs = trimers(KAPPAS[:2], thin=16, **options)
    np.testing.assert_array_equal(runs[1].positions[:, :2], stored.positions)

    record = json.loads((folder / "sweep.json").read_text())
    for changes, message in [
        ({"version": sweep_folder.VERSION + 1}, "Upgrade stratjax"),
        ({"steps": 5}, "damaged.*same step"),
        ({"swaps": record["swaps"] | {"accepted": [1, 2]}}, "damaged.*swaps"),
    ]:
        (folder / "sweep.json").write_text(json.dumps(record | changes))
        with pytest.raises(ValueError, match=message):
            trimers(KAPPAS[:2], thin=16, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda one: one, "models is a Model"),
        (lambda one: [], "models is empty"),
        (lambda one: [one], "at least two"),
        (lambda one: [one, trimer()], "Pass its .model"),
        (lambda one: [one, sj.RandomWalk(one)], "a Model and one a RandomWalk"),
        (lambda one: [one, one, polymer(4).model], "Models 0 and 2 .* 3 and 6 functions"),
        (lambda one: [one, sj.Model(one.constraints, strata=one.strata)], "agree on measure"),
        (lambda one: [one, eqx.tree_at(lambda m: m.log_density, one, None)], "log_density holds"),
    ],
)
def test_other_differences_than_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        sj.sweep(KEY, make(trimer().model), trimer().position, exchange=True)


def test_paths_are_not_swapped():
    kernels = [sj.StickyBrownian(trimer(kappa).model, time_step=0.01) for kappa in (1.0, 2.0)]
    with pytest.raises(ValueError, match="would break each path"):
        sj.sweep(KEY, kernels, trimer().position, exchange=True)


def test_the_command(capsys, tmp_path):
    def report(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    command = ["sweep", "trimer", "--over", "kappa=1,4", "--chains", "32", "--warmup", "40"]
    report(*command, "--exchange", "--draws", 10, "--out", tmp_path)
    resumed = report("resume", tmp_path, "--draws", 30)
    assert resumed == report(*command, "--exchange", "--draws", 30) == report("resume", tmp_path)
    assert resumed[1]["arguments"] == {"kappa": 4} and resumed[1]["exchange"]["rung"] == 1
    assert main(["summary", str(tmp_path)]) == 0 and "Swap rates" in capsys.readouterr().out
    for arguments, message in [
        ([*command, "--set", "kappa=1"], "both --set and --over"),
        ([*command, "--over", "n=3"], "equally long"),
        ([*command, "--over", "n"], "as in kappa=1,3,10"),
        (["resume", str(tmp_path / "0")], "one run of a sweep"),
    ]:
        assert main(arguments) == 1 and message in capsys.readouterr().err


@pytest.mark.long
def test_a_closure_and_a_moved_constraint_are_refused():
    closures = [sj.Model(None, lambda x, labels, k=k: -k * x @ x) for k in (1.0, 2.0)]
    with pytest.raises(ValueError, match="log_density has other code.*Partial"):
        sj.sweep(KEY, closures, [0.0])
    heights = [parabola_and_line(height).model for height in (2.0, 2.0, 0.5)]
    with pytest.raises(ValueError, match="Models 0 and 2 differ in a parameter of their constr"):
        sj.sweep(KEY, heights, [0.0, 0.1], exchange=True)
    with pytest.raises(ValueError, match="Model 2: .*a State for each model"):
        sj.sweep(KEY, heights, [0.0, 1.0], labels=[2, 2])


@pytest.mark.long
def test_parameters_that_the_constraints_hold_but_never_read_may_be_exchanged():
    def model(both):
        gap = Partial(lambda p, x: x["a"] - p[0], both)
        return sj.Model(gap, Partial(lambda p, x, labels: -p[1] * x["a"], both))

    rates = np.array([1.0, 2.0, 4.0])
    models = [model(jnp.array([0.0, rate])) for rate in rates]
    runs = sj.sweep(KEY, models, {"a": 1.0}, exchange=True, observe=lambda x, labels: labels == 1)
    for run, rate in zip(runs, rates, strict=True):
        assert_matches(run.estimate(), rate / (1 + rate), cap=0.005)


@pytest.mark.long
def test_constraints_may_differ_without_exchange_and_each_model_has_its_start():
    systems = [discs_in_box(length=length) for length in (2.5, 6.0)]
    models = [system.model for system in systems]
    runs = sj.sweep(KEY, models, [sj.State(s.position, s.labels) for s in systems], **SHORT)
    runs = sj.sweep(KEY, models, [run.state for run in runs], **SHORT)
    assert np.ptp(runs[0].positions) <= 2.5 < np.ptp(runs[1].positions)


@pytest.mark.long
@pytest.mark.parametrize("has_swaps", [False, True])
def test_a_batch_axis_takes_the_steps_of_separate_programs(has_swaps, monkeypatch):
    kernels = [trimer(kappa).paper_kernel() for kappa in KAPPAS]
    arguments, options = (KEY, kernels, trimer().position), SHORT | {"exchange": has_swaps}
    apart, calls = sj.sweep(*arguments, **options), []
    monkeypatch.setattr(stack, "advance_all", lambda *a: calls.append(a) or advance_all(*a))
    for ours, theirs in zip(sj.sweep(*arguments, plain_vmap=True, **options), apart, strict=True):
        np.testing.assert_array_equal(ours.labels, theirs.labels)
        np.testing.assert_allclose(ours.positions, theirs.positions, atol=1e-4)
    assert {states.labels.shape for _, _, states, _ in calls} == {(32, 3, 3)}


@pytest.mark.long
@pytest.mark.parametrize("plain_vmap", [False, True])
def test_tuned_trajectories_meet_a_target_and_resume(plain_vmap, tmp_path, monkeypatch):
    scales, sizes = [1, 1.5, np.float64(2.2)], set()
    options = {"exchange": True, "target_ess": 4000, "num_draws": 60, "plain_vmap": plain_vmap}
    runs = sj.sweep(KEY, normals(scales), np.zeros(3), **options)
    for run, scale in zip(runs, scales, strict=True):
        found = run.estimate(lambda x, labels: x @ x)
        assert_matches(found, 3 * scale**2, cap=0.06 * scale**2)
        assert found.ess > 2000 and run.summary().data["exchange"]["round_trips_in_warmup"] >= 384

    def advance(job, chunk, states, devices):
        sizes.add(states.position.shape)
        if chunk.first_step[1] > 100:
            signal.raise_signal(signal.SIGTERM)
        return advance_all(job, chunk, states, devices)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(stack, "advance_all", advance)
        sj.sweep(KEY, normals(scales), np.zeros(3), checkpoint=tmp_path, **options)
    assert sizes == {(128, 3, 3) if plain_vmap else (128, 3)}
    assert_same(sj.sweep(KEY, normals(scales), np.zeros(3), checkpoint=tmp_path, **options), runs)


@pytest.mark.long
def test_a_stack_lowers_for_cuda_with_its_branches_kept(float32, monkeypatch):
    monkeypatch.setattr("stratjax.start.problem.choose_backend", lambda *a, **k: Backend(False))
    systems = [trimer(kappa) for kappa in KAPPAS]
    plans = [make_plan(KEY, mixed(s.model, s.position), s.position, Options()) for s in systems]
    job, chunk = with_static_bounds(stack._stack_jobs(stack.jobs_of(plans)), make_chunk(0, 4, 2))
    arrays, static = eqx.partition((job, chunk), eqx.is_array)
    states = jax.tree.map(lambda *a: np.stack(a, 1), *(plan.start for plan in plans))

    def advance(arrays, states):
        job, chunk = eqx.combine(arrays, static)
        return job.advance(chunk, jnp.arange(128), states)

    text = jax.jit(advance).trace(arrays, states).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.case" in text and "callback" not in text and "lapack" not in text


CHILD = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
import stratjax as sj
models = [sj.systems.trimer(kappa).model for kappa in (0.5, 2.0, 8.0)]
sj.sweep(jax.random.key(0), models, sj.systems.trimer().position, exchange=True, num_chains=32,
         num_warmup=40, num_draws=50, thin=3, plain_vmap=True, checkpoint=sys.argv[1])
"""


@pytest.mark.long
def test_two_devices_give_the_sweep_of_one(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", CHILD, tmp_path], check=True, env=environment)
    for k, run in enumerate(trimers(exchange=True, plain_vmap=True)):
        np.testing.assert_array_equal(sj.load(tmp_path / str(k)).labels, run.labels)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*R-hat is")  # the kernel is slow on purpose
def test_reweighted_errors_match_the_scatter_of_repeats(monkeypatch):
    # Close rungs and a slow kernel, so that every rung sees the same few states.
    models = [trimer(kappa).model for kappa in np.geomspace(1, 3, 6)]
    kernels = [sj.RandomWalk(model, sigma=0.05, sigma_bdy=0.1) for model in models]
    starts = [run.state for run in trimers(np.geomspace(1, 3, 6), num_warmup=2000)]
    options = {"exchange": True, "num_warmup": 1000, "num_draws": 60, "thin": 8}
    pooled = []
    for seed in range(20):
        runs = sj.sweep(jax.random.key(seed), kernels, starts, **options)
        pooled.append(sj.Reweighter(runs))
        starts = [run.state for run in runs]

    def scatter():
        found = [each.estimate(trimer(2.0).model, is_closed) for each in pooled]
        z = [(each.value - triangle_probability(2.0)) / each.stderr for each in found]
        return np.sqrt(np.mean(np.square(z)))

    assert 0.6 < scatter() < 1.45
    monkeypatch.setattr(mbar, "_independent_parts", list)
    assert scatter() > 1.45


@pytest.mark.long
def test_the_rigid_clusters_at_the_top_of_a_ladder(float32):
    ladder = runpy.run_path(ROOT / "benchmarks" / "ladder.py")
    system, runs = ladder["climb"](7, num_warmup=1000, num_draws=40)
    assert_matches(ladder["rigid_shares"](system, runs[-1]), ladder["SHARES_OF_SEVEN"], cap=0.015)
