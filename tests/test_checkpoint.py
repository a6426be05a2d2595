"""Stored runs: resumed, extended, killed, damaged, and from an earlier release."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import KEY

import stratjax as sj
from stratjax.io import constants, identity
from stratjax.io import folder as files
from stratjax.io.growing_array import GrowingArray
from stratjax.kernels.storage import store
from stratjax.running import stack
from stratjax.running.devices import advance_all
from stratjax.running.plan import Options, make_plan
from stratjax.systems import parabola_and_line

pytestmark = pytest.mark.usefixtures("unoptimised")

STORED = Path(__file__).parent / "data" / "run-v1"


def run(folder, height=2.0, **changes):
    system = parabola_and_line(height)
    arguments = {"key": KEY, "model_or_kernel": system.model, "position": [0.0, 1.0]}
    options = {"num_chains": 3, "num_warmup": 40, "num_draws": 600, "checkpoint": folder}
    return sj.sample(**arguments | options | changes)


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def assert_same_run(found, expected):
    for name in ("positions", "labels", "counts"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    np.testing.assert_array_equal(found.state.position, expected.state.position)
    np.testing.assert_array_equal(found.kernel.gain_odds, expected.kernel.gain_odds)


def test_extending_gives_the_unbroken_run_in_plain_npy_files(tmp_path):
    whole = run(None)
    run(tmp_path, num_draws=77)
    assert_same_run(run(tmp_path), whole)
    assert_same_run(run(tmp_path), whole)
    assert_same_run(sj.load(tmp_path), whole)
    np.testing.assert_array_equal(
        np.load(tmp_path / "positions.npy").swapaxes(0, 1), whole.positions
    )
    assert sj.load(tmp_path).summary().data["strata"] == whole.summary().data["strata"]


def observe(x, labels):
    return {"b": (x[0], labels[0] == 1), "a": x}


@pytest.mark.filterwarnings("ignore:This estimate is not to be trusted")
@pytest.mark.parametrize("keep_draws", [True, False])
def test_observed_and_streamed_runs_resume(tmp_path, keep_draws):
    options = {"observe": observe, "keep_draws": keep_draws}
    expected = run(None, **options).estimate().value
    run(tmp_path, num_draws=77, **options)
    for resumed in (run(tmp_path, **options), sj.load(tmp_path)):
        found = resumed.estimate().value
        np.testing.assert_allclose(found["a"], expected["a"], rtol=1e-12)
        assert found["b"][1] == expected["b"][1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"height": 2.001}, "another model or start: it differs in constraints"),
        ({"position": [0.0, 1.1]}, "differs in start"),
        ({"key": jax.random.key(1)}, "its key is"),
        ({"thin": 2}, "its thin is 1, and this call's is 2"),
        ({"num_chains": 4}, "its num_chains is 3"),
        ({"num_draws": 5}, "already holds 20 draws"),
        ({"model_or_kernel": parabola_and_line().paper_kernel()}, "its kernel is tuned"),
        (
            {
                "model_or_kernel": sj.Model(
                    parabola_and_line().model.constraints, lambda x, labels: 0.01 * labels[0]
                )
            },
            "differs in log_density",
        ),
    ],
)
def test_another_run_is_refused_and_left_alone(tmp_path, changes, message):
    run(tmp_path, num_draws=20)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, **changes)
    assert contents(tmp_path) == before


class Jump(sj.Kernel):
    """Stands in for a sampler that finds a distant mode, and compiles at once."""

    def step(self, key, state):
        return state._replace(position=jnp.full_like(state.position, 50.0)), None


DATA = np.random.default_rng(0).normal(size=1000)


def regression(data=DATA, far=1.0, further=1.0, name="x", is_rewritten=False):
    def log_density(x, labels):
        misfit = jnp.sum((data - x[0]) ** 2) / 2 if is_rewritten else jnp.var(data) * 500
        misfit += 0 if is_rewritten else 500 * (jnp.mean(data) - x[0]) ** 2
        return -1e-3 * misfit + far * (x[0] > 40) + jax.jit(lambda y: further * (y > 90))(x[0])

    return Jump(sj.Model(lambda x: x, log_density, names=[name]))


ONE_GROWN = DATA + 1e-3 * (np.arange(1000) == np.abs(DATA - 1).argmin())


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"data": ONE_GROWN}, "the data"),
        ({"data": DATA[::-1]}, "the data"),
        ({"data": ONE_GROWN, "is_rewritten": True}, "the data"),
        ({"further": 2.0}, "the data or the constants"),
        ({"far": 2.0, "is_rewritten": True}, "the log_density of its last states"),
        ({"name": "y"}, "names"),
        ({"is_rewritten": True}, None),
        ({"data": DATA * (1 + 2e-7)}, None),
    ],
)
def test_a_change_that_no_probe_sees(tmp_path, float32, changes, part):
    options = {"position": [1.0], "num_warmup": 0, "num_draws": 2}
    run(tmp_path, model_or_kernel=regression(), **options)
    options |= {"model_or_kernel": regression(**changes), "num_draws": 3}
    if part is None:
        assert run(tmp_path, **options).num_draws == 3
    else:
        with pytest.raises(ValueError, match=f"differs in {part}"):
            run(tmp_path, **options)


@pytest.mark.long
def test_the_data_of_a_numpyro_model_show_where_every_coefficient_is_zero(float32):
    def regression(x, y):
        slab = dist.HalfNormal(1.0).expand([3])
        beta = numpyro.sample("beta", sj.distributions.SpikeSlab(slab, 0.1))
        numpyro.sample("y", dist.Normal(x @ beta, 1.0), obs=y)

    def plan(x):
        system = sj.systems.from_numpyro(regression, x.reshape(-1, 3), DATA[:20])
        return make_plan(KEY, system.model, system.position, Options(num_chains=1))

    stored, same, other = (plan(DATA[first : first + 60].copy()) for first in (100, 100, 200))
    stored = constants.stored_constants(stored)
    for each in (stored, stored | {"operations": np.array("of another release")}):
        assert constants.has_other_constants(each, other)
        assert not constants.has_other_constants(each, same)


def test_the_same_start_with_other_labels_is_refused(tmp_path):
    model = sj.Model(lambda x: x[0], lambda x, labels: -x @ x, strata=sj.Rules("two-sided"))
    run(tmp_path, model_or_kernel=model, labels=[sj.FREE], num_draws=5)
    with pytest.raises(ValueError, match="other labels"):
        run(tmp_path, model_or_kernel=model, labels=[sj.EQUALITY])


@pytest.mark.parametrize(
    "name", ["positions.npy", "labels.npy", "state.npz", "probes.npz", "run.json"]
)
@pytest.mark.parametrize("harm", ["cut", "flip", "delete"])
def test_damage_is_refused_and_left_alone(tmp_path, name, harm):
    run(tmp_path, num_draws=100)
    data = bytearray((tmp_path / name).read_bytes())
    data[200] ^= 0xFF
    (tmp_path / name).write_bytes(data if harm == "flip" else data[:150])
    if harm == "delete":
        (tmp_path / name).unlink()
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="damaged"):
        run(tmp_path)
    assert contents(tmp_path) == before


def test_foreign_folders_and_newer_formats_are_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(ValueError, match="not a stratjax checkpoint"):
        run(tmp_path)
    assert list(contents(tmp_path)) == ["thesis.tex"]
    (tmp_path / "run.json").write_text(
        json.dumps({"format": "stratjax run", "version": files.VERSION + 1})
    )
    with pytest.raises(ValueError, match="Upgrade stratjax"):
        sj.load(tmp_path)


@pytest.mark.parametrize(("owner", "name"), [(GrowingArray, "write"), (np, "savez")])
def test_a_full_disk_loses_one_chunk(tmp_path, monkeypatch, owner, name):
    run(tmp_path, num_draws=300)
    original = getattr(owner, name)

    def write_and_fail(*args, **kwargs):
        original(*args, **kwargs)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space.*resume"):
        patch.setattr(owner, name, write_and_fail)
        run(tmp_path)
    assert sj.load(tmp_path).num_draws == len(np.load(tmp_path / "positions.npy")) == 300
    assert_same_run(run(tmp_path), run(None))


def test_host_memory_stays_flat(tmp_path):
    def peak(num_draws):
        tracemalloc.start()
        try:
            run(tmp_path / str(num_draws), num_draws=num_draws)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)
    assert peak(20_000) - peak(2000) < 0.2 * 18_000 * 3 * 18


CHILD = """
import sys, jax, stratjax as sj
jax.config.update("jax_enable_x64", True)
model = sj.systems.parabola_and_line().model
sj.sample(jax.random.key(0), model, [0.0, 1.0], num_chains=3, num_warmup=20_000,
          num_draws=int(sys.argv[2]), checkpoint=sys.argv[1])
"""


def start_child(folder):
    """A job that would run for hours, once it has committed something new."""

    def stamp():
        return (folder / "run.json").exists() and (folder / "state.npz").stat().st_mtime_ns

    before, deadline = stamp(), time.monotonic() + 300
    child = subprocess.Popen([sys.executable, "-c", CHILD, str(folder), str(10**9)])
    while stamp() in (False, before) or not (folder / "state.npz").exists():
        before = before or stamp()
        assert child.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)
    return child


@pytest.mark.long
def test_a_process_killed_at_random_moments(tmp_path):
    rng = np.random.default_rng(12)
    for number in range(4):
        child = start_child(tmp_path)
        try:
            if number == 1:
                with pytest.raises(ValueError, match="Another job is writing"):
                    run(tmp_path, num_warmup=20_000)
            time.sleep(rng.uniform(0, 0.1 + 0.3 * number))
        finally:
            child.kill()
        assert child.wait() == -signal.SIGKILL
    options = {"num_warmup": 20_000, "num_draws": files.count_draws(tmp_path) + 300}
    assert_same_run(run(tmp_path, **options), run(None, **options))


def test_sigterm_ends_a_run_at_a_commit(tmp_path, monkeypatch, default_sigterm):
    def terminate_in_the_second_chunk(job, chunk, *rest):
        if chunk.first_step[1] > 40:
            signal.raise_signal(signal.SIGTERM)
        return advance_all(job, chunk, *rest)

    (tmp_path / ".DS_Store").write_bytes(b"litter")
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as ending:
        patch.setattr(stack, "advance_all", terminate_in_the_second_chunk)
        run(tmp_path)
    assert ending.value.code == 143 and files.count_draws(tmp_path) == 512
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    monkeypatch.setitem(sys.modules, "fcntl", None)
    with pytest.warns(UserWarning, match="cannot lock"):
        assert_same_run(run(tmp_path), run(None))


def test_a_run_stored_by_the_first_release_opens_and_goes_on(tmp_path):
    stored = sj.load(STORED)
    assert stored.positions.shape == (3, 20, 2) and stored.names == ["parabola", "line"]
    np.testing.assert_array_equal(
        stored.positions, np.load(STORED / "positions.npy").swapaxes(0, 1)
    )
    assert stored.counts.sum() == 60 and "LevelSetWalk" in stored.summary()
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    extended = run(tmp_path, num_draws=30)
    np.testing.assert_array_equal(extended.positions[:, :20], stored.positions)
    assert extended.counts.sum() == 90 and store(extended.kernel) == store(stored.kernel)


def dict_run(folder, num_draws):
    """The call that wrote the fixture of version 2."""
    model = sj.Model(lambda x: [x["a"], x["b"]], lambda x, labels: -x["a"] - x["b"].sum() / 1000)
    options = {"num_chains": 16, "num_draws": num_draws, "target_ess": 60, "checkpoint": folder}
    return sj.sample(KEY, model, {"a": 1.0, "b": [500.0, 0.0]}, **options)


def test_a_run_of_version_2_opens_whole():
    stored = sj.load(STORED.with_name("run-v2"))
    assert stored.positions["b"].shape == (16, 10, 2) and stored.thin > 1
    np.testing.assert_array_equal(stored.positions["a"][:, -1], stored.state.position["a"])
    assert stored.kernel.metric.is_dense and stored.kernel.simple_kernels()[0].has_force
    assert stored.summary().data["num_warmup"] > 300


@pytest.mark.long
def test_a_run_of_version_2_goes_on(tmp_path):
    shutil.copytree(STORED.with_name("run-v2"), tmp_path, dirs_exist_ok=True)
    stored = sj.load(STORED.with_name("run-v2"))
    extended = dict_run(tmp_path, 15)
    np.testing.assert_array_equal(extended.positions["b"][:, :10], stored.positions["b"])
    assert store(extended.kernel) == store(stored.kernel) and extended.thin == stored.thin


def fluid_run(folder, num_draws):
    """The call that wrote the fixture of version 3, whose labels are lists."""
    system = sj.systems.sticky_fluid(24, 0.3, 0.5, dimension=2)
    options = {"num_chains": 2, "num_warmup": 20, "num_draws": num_draws, "checkpoint": folder}
    return system, sj.sample(KEY, system.model, system.position, **options)


def test_a_run_of_version_3_opens_whole():
    folder = STORED.with_name("run-v3")
    stored, lists = sj.load(folder), np.load(folder / "labels.npy")
    assert stored.positions.shape == (2, 5, 24, 2) and stored.labels.shape == (2, 5, 276)
    bonds = np.flatnonzero(stored.labels[1, 3] == sj.EQUALITY)
    assert len(bonds) and sorted(lists[3, 1][lists[3, 1] < 276]) == bonds.tolist()
    np.testing.assert_array_equal(stored.positions[:, -1], stored.state.position)
    assert "Rigid" in stored.summary()


@pytest.mark.long
def test_a_run_of_version_3_goes_on(tmp_path):
    shutil.copytree(STORED.with_name("run-v3"), tmp_path, dirs_exist_ok=True)
    stored, (system, extended) = sj.load(STORED.with_name("run-v3")), fluid_run(tmp_path, 8)
    np.testing.assert_array_equal(extended.positions[:, :5], stored.positions)
    assert store(extended.kernel) == store(stored.kernel) and len(system.bonds(extended)[0]) == 8


def mutate(rng, value):
    """One entry of a JSON value, at any depth, dropped or made something else."""
    oddities = [None, -1, 0, 10**12, 1e300, "", "x", [], {}, [[]], [-1], [10**9, 10**9], True]
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return oddities[rng.integers(len(oddities))]
    keys = list(value) if isinstance(value, dict) else range(len(value))
    key = keys[rng.integers(len(keys))]
    value[key] = mutate(rng, value[key])
    if rng.random() < 0.1:
        del value[key]
    return value


def damage(rng, folder):
    kind = rng.integers(4)
    if kind == 0:
        path = sorted(folder.iterdir())[rng.integers(len(list(folder.iterdir())))]
        data = bytearray(path.read_bytes() or b" ")
        for place in rng.integers(
            min(len(data), rng.choice([128, 10**6])), size=rng.integers(1, 4)
        ):
            data[place] = rng.choice(list(b"\x00\xff9-,(]"))
        path.write_bytes(data[: rng.integers(len(data))] if rng.random() < 0.2 else data)
    elif kind == 1:
        header = json.loads((folder / "run.json").read_text())
        (folder / "run.json").write_text(json.dumps(mutate(rng, header)))
    else:
        state = dict(np.load(folder / "state.npz"))
        name = rng.choice(sorted(state) if kind == 2 else sorted({"kernel", "warmup"} & set(state)))
        if kind == 2:
            state[name] = [np.zeros(0), np.array(-1), np.array(10**15), state[name][None]][
                rng.integers(4)
            ]
        else:
            state[name] = json.dumps(mutate(rng, json.loads(str(state[name]))))
        np.savez(folder / "state.npz", **state)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("count", [150, pytest.param(800, marks=pytest.mark.long)])
@pytest.mark.parametrize("name", ["run-v1", "run-v2", "run-v3"])
def test_a_mutated_folder_gives_a_run_or_a_clear_error(tmp_path, name, count):
    refused = 0
    for seed in range(count):
        folder = shutil.copytree(STORED.with_name(name), tmp_path / "run")
        damage(np.random.default_rng(seed), folder)
        try:
            stored = sj.load(folder)
        except ValueError as error:
            assert str(folder) in str(error), seed
            refused += 1
        else:
            assert "Rejections" in stored.summary() and str(stored.estimate()), seed
        shutil.rmtree(folder)
    assert 0.5 * count < refused < count


def test_a_stickiness_shows_even_where_another_is_zero():
    def responses(kappa_ab):
        system = sj.systems.ab_polymer(0.0, kappa_ab, 0.0)
        plan = make_plan(KEY, system.model, system.position, Options(num_chains=1))
        return identity.responses(plan, **identity.probe_points(plan))

    first, second = responses(10.0), responses(10.1)
    assert all(first[name].matches(first[name].values) for name in first)
    assert not all(second[name].matches(first[name].values) for name in first)


def test_another_threshold_in_observe_is_refused(tmp_path, unoptimised_once):
    def run(threshold):
        kernel = sj.RandomWalk(sj.Model(None, lambda x, labels: -x @ x / 2))
        options = {"num_chains": 2, "num_warmup": 0, "num_draws": 2, "checkpoint": tmp_path / "run"}
        return sj.sample(KEY, kernel, [0.0], observe=lambda x, _: x[0] > threshold, **options)

    run(20.0)
    with pytest.raises(ValueError, match="constants"):
        run(30.0)
    assert run(20.0).num_draws == 2
