import contextlib
import os
import shutil
import signal
import tempfile
from pathlib import Path

import jax
import pytest
from jax._src import compiler

from stratjax.running import plan
from stratjax.start.backend import Platform
from stratjax.tracing.options import if_known

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--results", help="rewrite the table in this Markdown file")


def pytest_configure(config):
    # Workers and child processes share one folder of compiled programs.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="stratjax-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    caches = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="stratjax-caches-")
    config.add_cleanup(lambda: shutil.rmtree(caches, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # Each worker has one core, on which the idle threads of BLAS would spin, and on which XLA
    # gains nothing by compiling a program in pieces.
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def lightly_optimised():
    """Compiles at LLVM's level 1, which is quicker. Large models then run more slowly."""
    # JAX has a public setting for level 0 alone, and XLA reads its flags only once.
    usual = compiler.get_compile_options
    quicker = if_known(xla_cpu_use_fusion_emitters=False)

    def at_level_one(*args, **kwargs):
        options = usual(*args, **kwargs)
        debug = options.executable_build_options.debug_options
        debug.xla_backend_optimization_level = min(debug.xla_backend_optimization_level, 1)
        options.env_option_overrides = [*quicker.items(), *options.env_option_overrides]
        return options

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "get_compile_options", at_level_one)
        yield


@pytest.fixture(autouse=True, scope="module")
def optimise_the_default_tests_lightly(request):
    """The default tests spend most of their time compiling."""
    if request.config.getoption("markexpr") == "not long":
        request.getfixturevalue("lightly_optimised")


@contextlib.contextmanager
def without_optimising():
    """For tests that take few steps: quickest to compile, and ten to twenty times slower to run."""
    if "JAX_DISABLE_MOST_OPTIMIZATIONS" in os.environ:  # a module's fixture and then a test's
        yield
        return
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    yield
    jax.config.update("jax_disable_most_optimizations", False)
    del os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"]


@pytest.fixture(scope="module")
def unoptimised():
    with without_optimising():
        yield


@pytest.fixture
def unoptimised_once():
    with without_optimising():
        yield


@pytest.fixture
def breaking(monkeypatch):
    """`monkeypatch.setattr` for a part of a step, which compiled programs must not hide."""

    def patch(*args):
        monkeypatch.setattr(*args)
        jax.clear_caches()

    yield patch
    jax.clear_caches()


@pytest.fixture
def float32():
    """JAX as most users have it."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def as_on_a_gpu(monkeypatch, float32):
    """Runs the GPU's choice of kernels, in their GPU form, on the CPU."""
    monkeypatch.setattr(plan, "Platform", lambda _, plain_vmap: Platform("gpu", plain_vmap))


@pytest.fixture
def default_sigterm():
    """Importing gsd 3 installs a handler for SIGTERM, and a background job ignores SIGINT."""
    usual = {signal.SIGTERM: signal.SIG_DFL, signal.SIGINT: signal.default_int_handler}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def strict_promotion():
    """JAX as some pipelines set it, with no implicit change of rank or of dtype."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def pytest_terminal_summary(terminalreporter, config):
    """Gathers the rows that the tests of test_paper.py record."""
    if not config.getoption("--results"):
        return
    reports = [*terminalreporter.getreports("passed"), *terminalreporter.getreports("failed")]
    reports.sort(key=lambda report: report.location[:2])
    rows = [row for report in reports for name, row in report.user_properties if name == "result"]
    page = Path(config.getoption("--results"))
    header = "| system | quantity | stratjax | reference | z |\n|---|---|---|---|---|\n"
    page.write_text(page.read_text().split("| system |")[0] + header + "\n".join(rows) + "\n")
