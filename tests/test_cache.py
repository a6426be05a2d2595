"""The cache saves time, and never changes a result."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored_cases
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.tree_util import Partial

import stratjax as sj
from stratjax.cli.main import main
from stratjax.io import cache, store
from stratjax.model import parameters
from stratjax.model.model import in_coordinates, log_weight
from stratjax.tracing import digest

pytestmark = pytest.mark.usefixtures("unoptimised")

X, LABELS = np.arange(3.0), np.zeros(0, np.int32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The cache of a user who has set up none of JAX's."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "caches"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    # A file that is edited while the tests run would make them trace again.
    monkeypatch.setattr(cache, "_describe_code", lambda: "code")
    shared = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()
    yield tmp_path / "caches" / "stratjax"
    cache._enabled.close()
    jax.config.update("jax_compilation_cache_dir", shared)
    reset_cache()


def weigh(density, x=X):
    """As a new command would: the density at `x`, and the work that it took."""
    model, work = parameters.prepare(sj.Model(None, density), x), []
    by_key, compile_afresh = cache._Programs._by_key, cache._JaxCache.compile_afresh

    def watched(self, key, context, lower):
        return by_key(self, key, context, lambda: work.append("trace") or lower())

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache._Programs, "_by_key", watched)
        patch.setattr(
            cache._JaxCache,
            "compile_afresh",
            lambda *a: work.append("compile") or compile_afresh(*a),
        )
        with cache.keeping_programs(store.open_store()):
            return float(parameters.jit(log_weight)(model, x, LABELS)), work


def scaled(factor):
    return lambda x, labels: factor * x.sum()


ALL = ["trace", "compile"]


def test_an_equal_program_is_not_even_traced():
    assert weigh(scaled(2)) == (6, ALL)
    assert weigh(scaled(2)) == (6, [])
    assert weigh(scaled(3)) == (9, ALL)


def test_a_parameter_changes_the_result_and_not_the_program():
    def density(factor, x, labels):
        return factor * x.sum()

    assert weigh(Partial(density, 2.0)) == (6, ALL)
    assert weigh(Partial(density, 5.0)) == (15, [])


def test_one_entry_of_a_large_constant_tells_programs_apart():
    def looking_up(table):
        return lambda x, labels: jnp.asarray(table)[2500 * x[2].astype(int)]

    table = np.arange(10_000.0)
    assert weigh(looking_up(table)) == (5000, ALL)
    assert weigh(looking_up(np.where(table == 5000, -1, table))) == (-1, ALL)


def test_programs_that_ignore_different_arguments_are_told_apart():
    assert weigh(Partial(lambda a, b, x, labels: a, 1.0, 2.0))[0] == 1
    assert weigh(Partial(lambda a, b, x, labels: b, 1.0, 2.0))[0] == 2


def test_other_code_is_traced_and_other_settings_are_compiled(monkeypatch):
    weigh(scaled(2))
    monkeypatch.setattr(cache, "_describe_code", lambda: "edited")
    assert [weigh(scaled(2))[1] for _ in range(2)] == [["trace"], []]
    with jax.default_matmul_precision("highest"):
        assert weigh(scaled(2)) == (6, ALL)
    monkeypatch.setattr(jax, "__version__", "99")
    assert weigh(scaled(2)) == (6, ALL)
    monkeypatch.setattr(store, "_describe_processor", lambda: "another")
    assert weigh(scaled(2)) == (6, ALL)


def test_a_caller_that_is_tracing_may_hold_its_own_values():
    def outer(factor):
        function = parameters.fingerprint(lambda x: factor * x.sum(), X)
        return parameters.jit(lambda f, x: f(x))(function, X)

    sj.enable_cache()
    assert (jax.jit(outer)(2.0), jax.grad(outer)(2.0)) == (6, 3)


def test_a_verdict_is_remembered():
    sj.enable_cache()
    assert [parameters.remembered(key, lambda v=v: v) for key, v in ["ax", "ay", "bz"]] == [*"xxz"]


def test_python_and_the_command_share_a_folder_unless_another_is_named(folder, tmp_path):
    model = parameters.prepare(sj.Model(None, scaled(2)), X)
    sj.enable_cache(tmp_path / "own")
    parameters.jit(log_weight)(model, X, LABELS)
    assert list((tmp_path / "own").iterdir()) and not folder.exists()
    sj.enable_cache()
    parameters.jit(log_weight)(model, X, LABELS)
    cache._enabled.close()
    assert weigh(scaled(2)) == (6, [])
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="yours alone"):
        sj.enable_cache()
    with pytest.raises(ValueError, match="Pass a path"):
        sj.enable_cache(True)


def test_a_key_that_holds_a_users_object_has_no_name():
    assert cache._name(log_weight, 1) == cache._name(log_weight, 1) != cache._name(log_weight, 1.0)
    assert cache._name(scaled) is cache._name(scaled(2)) is cache._name(ThreadPoolExecutor) is None


def test_a_callback_is_never_stored():
    def calling(factor):
        return lambda x, labels: jax.pure_callback(lambda v: factor * v, x[2], x[2])

    assert [weigh(calling(k)) for k in (2, 2, 3)] == [(4, ["trace"])] * 2 + [(6, ["trace"])]


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"?" + b[-8:]])
def test_damaged_files_are_replaced(folder, damage):
    weigh(scaled(2))
    for path in folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert weigh(scaled(2)) == (6, ALL)
    assert weigh(scaled(2)) == (6, [])


def test_a_folder_that_cannot_be_made_or_written_costs_only_time(folder, monkeypatch):
    folder.parent.write_text("a file")
    assert weigh(scaled(2))[0] == 6
    folder.parent.unlink()

    def refuse(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", refuse)
    assert weigh(scaled(2)) == (6, ALL) and not list(folder.iterdir())


def test_the_folder_is_private_or_unused(folder):
    weigh(scaled(2))
    assert not any(path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()])
    folder.chmod(0o777)
    assert store.open_store() is None


def test_the_files_used_last_stay_within_the_bound(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 2**20)
    kept, content = store.open_store(), bytes(100_000)
    (folder / "notes.txt").touch()
    for number in range(30):
        kept.put(str(number), content)
        os.utime(kept._path(str(number)), (number, number))
        assert kept.get("0") == content
        assert sum(path.stat().st_size for path in folder.iterdir()) <= 2**20
    assert kept.get("1") is None and kept.get("29") and (folder / "notes.txt").exists()


def test_writers_at_once_leave_whole_files():
    contents = [bytes([number]) * 200_000 for number in range(40)]

    def write_and_read(content):
        (own := store.open_store()).put("name", content)
        return own.get("name")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents)) <= set(contents)


# It compiles one small program, and then the command fails for want of a model.
SMALL = "import jax; jax.config.update('jax_debug_nans', True); jax.jit(lambda x: x + 1)(1)"


@pytest.mark.parametrize("flags", [[], ["--no-cache"]])
def test_main_leaves_every_setting_as_it_was(folder, tmp_path, flags):
    (tmp_path / "small.py").write_text(SMALL)
    jax.config.update("jax_enable_x64", False)
    try:
        before = dict(os.environ), dict(jax.config.values)
        assert main(["run", "small.py", "--float64", *flags]) == 1
        assert before == (dict(os.environ), dict(jax.config.values))
    finally:
        jax.config.update("jax_enable_x64", True)
    files = set(folder.glob("*"))
    assert bool(files) == folder.exists() == (not flags)
    jax.jit(lambda x: x + 2)(1)
    assert set(folder.glob("*")) == files


@pytest.mark.parametrize(
    ("name", "value"),
    [("jax_compilation_cache_dir", "own"), ("jax_enable_compilation_cache", False)],
)
def test_a_users_choice_for_jax_is_respected(folder, name, value):
    before = jax.config.values[name]
    try:
        jax.config.update(name, value)
        sj.enable_cache()
        assert not parameters._caches and not folder.exists()
    finally:
        jax.config.update(name, before)


CHILD = """
import sys
from jax._src import compiler
from stratjax.cli.main import main

def counted(*args, compile=compiler.backend_compile_and_load, **options):
    print("compiled", file=sys.stderr)
    return compile(*args, **options)

compiler.backend_compile_and_load = counted
sys.exit(main(sys.argv[1:]))
"""
# A process that only loads a program has not yet bound LAPACK's routines.
MODEL = """
import jax.numpy as jnp, stratjax as sj
position = [0.5]
model = sj.Model(lambda x: x, lambda x, labels: -{} * jnp.linalg.cholesky(1 + x[None] ** 2).sum())
"""
SHORT = ["--chains", "3", "--warmup", "20", "--draws", "20", "--json"]


def command(*arguments):
    done = subprocess.run([sys.executable, "-c", CHILD, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr.count("compiled")


@pytest.mark.long
def test_a_second_process_compiles_nothing(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL.format(1))
    first, compiled = command("run", "mine.py", *SHORT)
    assert compiled and command("run", "mine.py", *SHORT) == (first, 0)


@pytest.mark.long
def test_an_edited_file_gives_what_it_gives_with_no_cache(tmp_path):
    (tmp_path / "mine.py").write_text(MODEL.format(1))
    first, _ = command("run", "mine.py", *SHORT)
    (tmp_path / "mine.py").write_text(MODEL.format(9))
    edited, _ = command("run", "mine.py", *SHORT)
    assert first != edited == command("run", "mine.py", "--no-cache", *SHORT)[0]


@pytest.mark.long
def test_sweeps_and_resumed_runs_give_what_they_give_with_no_cache():
    def sweep(kappas, *more):
        return command("sweep", "trimer", "--over", f"kappa={kappas}", "--exchange", *SHORT, *more)

    sweep("1,2")
    sweep("3,9", "--out", "a")
    assert (
        command("resume", "a", "--draws", "40", "--json")[0]
        == (sweep("3,9", "--draws", "40", "--no-cache")[0])
    )


@pytest.mark.parametrize("name", ["pivots", pytest.param("patches", marks=pytest.mark.long)])
def test_a_ready_system_has_one_digest_in_every_process(name):
    (model, point), digests = in_coordinates(*stored_cases.CASES[name]()), set()
    for _ in range(2):
        digest._name_of.cache_clear()
        digests.add(parameters.prepare(model, point)._digest)
    assert len(digests) == 1


SCRIPT = CHILD.replace(
    "sys.exit(main(sys.argv[1:]))",
    """
import jax, stratjax as sj
from stratjax.running import block
sj.enable_cache()
system, advance = sj.systems.polymer(3, float(sys.argv[1])), block._advance_chain
block._advance_chain = lambda *args: print("traced", file=sys.stderr) or advance(*args)
sj.sample(jax.random.key(0), system.model, system.position, num_warmup=8, num_draws=2)
""",
)


@pytest.mark.long
def test_a_second_script_with_other_values_neither_traces_its_steps_nor_compiles():
    script = [sys.executable, "-c", SCRIPT]
    first, second = (subprocess.run([*script, k], capture_output=True).stderr for k in "23")
    assert b"Traceback" not in first + second
    assert b"traced" in first and b"compiled" in first
    assert b"traced" not in second and b"compiled" not in second
