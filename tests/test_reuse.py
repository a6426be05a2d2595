"""A compiled program is reused if, and only if, all that it captured is the same."""

import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
import stored_cases
from common import KEY
from jax import lax
from jax._src import compiler
from jax.tree_util import Partial

import stratjax as sj
from stratjax.model.parameters import fingerprint, jit, prepare

pytestmark = pytest.mark.usefixtures("unoptimised")

X = np.ones(2)


def in_a_forward_rule(c):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda primals, rates: (primals[0], c * rates[0]))
    return f


def in_a_backward_rule(c):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, None), lambda _, g: (c * g,))
    return f


def in_a_callbacks_globals(c):
    shift = eval("lambda y: y + c", {"c": c, "__name__": "model"})
    return lambda x: jax.pure_callback(shift, x, x)


CAPTURES = {
    "closure": lambda c: lambda x: x - c,
    "inner jit": lambda c: lambda x: jax.jit(lambda y: y - c)(x),
    "jit in a loop": lambda c: lambda x: lax.fori_loop(0, 2, jax.jit(lambda _, y: y - c), x),
    "jit in a branch": lambda c: lambda x: lax.cond(x[0] > 0, jax.jit(lambda: x - c), lambda: x),
    "checkpoint": lambda c: jax.checkpoint(jax.jit(lambda y: y - c)),
    "last digits": lambda c: lambda x: x * (1 + 1e-15 * float(c[0])),
    "key": lambda c: lambda x: x + jax.random.normal(jax.random.key(int(c[0]))),
    "callback": lambda c: lambda x: jax.pure_callback(lambda y: y - c, x, x),
    "forward rule": in_a_forward_rule,
    "backward rule": in_a_backward_rule,
}


@pytest.mark.parametrize("name", CAPTURES)
def test_the_digest_follows_what_is_captured(name):
    first, same, other = (
        fingerprint(CAPTURES[name](np.full(2, c)), X).digest for c in (2.0, 2.0, 5.0)
    )
    assert first == same != other


def test_callbacks_from_two_namespaces_differ():
    first, other = (fingerprint(in_a_callbacks_globals(c), X).digest for c in (2.0, 5.0))
    assert first != other


def test_the_digest_of_any_operation_repeats():
    def function(x):
        solved = jnp.linalg.solve(jnp.diag(x), x), jnp.linalg.cholesky(jnp.diag(x)), jnp.sort(x)
        jax.debug.print("{}", x)
        return solved, programs.side_by_side(programs.GENERATORS, 0, x)

    first = fingerprint(function, np.ones(40)).digest
    jax.clear_caches()
    assert fingerprint(function, np.ones(40)).digest == first


def test_a_run_sees_a_new_value_behind_an_inner_jit():
    centre = np.zeros(2)

    def density(x, labels):
        return -jax.jit(lambda y: jnp.sum((y - centre) ** 2))(x) / 2

    def mean():
        options = {"num_chains": 8, "num_warmup": 300, "num_draws": 300, "progress": False}
        kernel = sj.RandomWalk(sj.Model(None, density), sigma=1.5)
        return sj.sample(KEY, kernel, X, **options).positions.mean()

    assert abs(mean()) < 0.3
    centre = np.full(2, 5.0)
    assert abs(mean() - 5) < 0.3


@pytest.fixture
def applier():
    """A compiled `function(x)` that keeps two programs, and a weak reference to each trace."""
    traced = []

    def apply(function, x):
        traced.append(weakref.ref(function.function))
        return function(x)

    compiled = jit(apply, keep=2)
    return lambda function: compiled(fingerprint(function, X), X)[0], traced


def test_equal_lambdas_and_new_parameters_share_a_program(applier):
    apply, traced = applier
    assert [apply(lambda x: 2 * x) for _ in range(3)] == [2] * 3
    assert [apply(Partial(lambda c, x: c + x, np.full(2, c))) for c in (1.0, 4.0)] == [2, 5]
    assert len(traced) == 2


def test_old_programs_are_freed(applier):
    apply, traced = applier
    assert [apply(lambda x, c=c: c * x) for c in range(6)] == list(range(6))
    gc.collect()
    assert [ref() is not None for ref in traced] == [False] * 4 + [True] * 2


def test_models_share_a_program_only_if_they_are_the_same():
    traces = []

    @jit
    def evaluate(model, x):
        traces.append(None)
        return model.constraints(x) * (model.measure == "surface")

    def value(power, radius, **options):
        model = sj.Model(Partial(lambda r, x: r - jnp.sum(x**power), radius), **options)
        return evaluate(prepare(model, 2 * X), 2 * X)

    assert [value(2, 9.0), value(2, 10.0), len(traces)] == [1, 2, 1]
    assert [value(3, 9.0), value(2, 9.0, measure="delta")] == [-7, 0]


def test_a_prepared_model_is_freed():
    reference = weakref.ref(prepare(sj.Model(lambda x: 1 - x @ x), X))
    gc.collect()
    assert reference() is None


LONG = [pytest.param(n, marks=pytest.mark.long) for n in ("six", "local", "patches", "guided")]


@pytest.mark.filterwarnings("ignore:.*compact clusters")  # the run is too short to judge
@pytest.mark.parametrize("name", ["polytope", *LONG])
def test_going_on_from_a_run_compiles_nothing(name, monkeypatch):
    make = stored_cases.CASES.get(name, lambda: stored_cases._of(sj.systems.polymer()))
    run = sj.sample(KEY, *make(), num_chains=4, num_warmup=8, num_draws=2)
    compiled, usual = [], compiler.compile_or_get_cached

    def counted(backend, module, *args, **options):
        compiled.append(str(module.operation.attributes["sym_name"]))
        return usual(backend, module, *args, **options)

    monkeypatch.setattr(compiler, "compile_or_get_cached", counted)
    sj.sample(KEY, run.kernel, run.state, num_draws=3, num_warmup=0)
    sj.sample(KEY, run.kernel, run.state, num_draws=5, num_warmup=4, thin=2)
    jax.jit(lambda: 1)()
    assert compiled == ['"jit__lambda"']


IN_THREADS = """
import jax, stratjax as sj
from stratjax.running import block, devices

traces, advance = [], block.advance_block
block.advance_block = lambda *args: traces.append(1) or advance(*args)
devices.count_cores, devices.block_size = lambda: 4, lambda *_: 64
model = sj.Model(lambda x: x @ x - 1, strata=sj.Rules("equality"))
sj.sample(jax.random.key(0), model, [1.0, 0.0], num_chains=256, num_draws=4, num_warmup=0)
print(len(traces))
"""


@pytest.mark.long
def test_the_threads_of_a_first_call_share_one_program():
    result = subprocess.run([sys.executable, "-c", IN_THREADS], capture_output=True, text=True)
    assert result.stdout == "1\n", result.stderr
