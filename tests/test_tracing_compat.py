"""What we assume of JAX's versions and private parts. If one fails, mend tracing/compat.py."""

import ast
import contextlib
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.extend import core
from jax.extend.core.primitives import closed_call_p
from jax.interpreters import mlir
from jax.scipy import special

from stratjax.tracing import compat, merging, primitives
from stratjax.tracing.digest import digest
from stratjax.tracing.jumps import find_jumps
from stratjax.tracing.lanes import map_lanes, strictly
from stratjax.tracing.options import quick_to_compile
from stratjax.tracing.slopes import push
from stratjax.tracing.sparsity import dependencies

pytestmark = pytest.mark.usefixtures("unoptimised", "strict_promotion")

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "stratjax").rglob("*.py"))
X = np.array([0.3, 1.4, 2.5])
# Each turns on a form that a later JAX will have by default.
FLAGS = ["jax_custom_vjp3", "jax_custom_jvp3", "jax_remat3"]


@pytest.fixture(params=["today", "with the flags of a later JAX"])
def each_form(request):
    flags = [] if request.param == "today" else [f for f in FLAGS if f in jax.config.values]
    with contextlib.ExitStack() as stack:
        for flag in flags:
            stack.callback(jax.config.update, flag, jax.config.values[flag])
            jax.config.update(flag, True)
        yield


def with_backward_rule(function, slope):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), x), lambda x, g: (slope(x) * g,))
    return wrapped


def with_forward_rule(function, slope):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, rates: (function(*primals), slope(*primals) * rates[0]))
    return wrapped


def closed_call(function):
    def call(x):
        primitive, params = closed_call_p, {"call_jaxpr": jax.make_jaxpr(function)(x)}
        return primitive.bind(x, **primitive.get_bind_params(params))[0]

    return call


# From a function and its slope to a call of it.
CALLS = {
    "jit": lambda f, slope: jax.jit(f),
    "checkpoint": lambda f, slope: jax.checkpoint(f),
    "closed_call": lambda f, slope: closed_call(f),
    "custom_jvp_call": with_forward_rule,
    "custom_vjp_call": with_backward_rule,
}
WRAPPERS = CALLS | {
    "vmap": lambda f, slope: jax.vmap(with_backward_rule(f, slope)),
    "nested": lambda f, slope: jax.checkpoint(with_backward_rule(f, slope)),
    "loop": lambda f, slope: lambda x: lax.map(with_backward_rule(f, slope), x),
}


@pytest.mark.parametrize("name", CALLS)
def test_each_call_has_its_name_and_its_program(each_form, name):
    (eqn,) = compat.trace(CALLS[name](lax.sin, lax.cos), X)[0].eqns
    assert compat.name_of(eqn) == name
    np.testing.assert_allclose(compat.evaluate(compat.called_program(eqn), X)[0], np.sin(X))


@pytest.mark.parametrize("name", WRAPPERS)
def test_every_analysis_sees_through_a_call(each_form, name):
    wrap = WRAPPERS[name]
    assert find_jumps(wrap(jnp.floor, jnp.ones_like), X) == [("floor", {0})]
    sine = wrap(jnp.sin, jnp.cos)
    assert find_jumps(sine, X) == []
    np.testing.assert_array_equal(dependencies(sine, X).toarray(), np.eye(3))
    with strictly():
        found = jax.jit(map_lanes(lambda x: push(sine, x, np.eye(3))))(X[None])
    np.testing.assert_allclose(found[0], np.diag(np.cos(X)))

    def fingerprint(factor):
        scaled = wrap(lambda x: factor * x, lambda x: factor)
        return digest(lambda _, x: scaled(x), (), X)

    assert fingerprint(2.0) == fingerprint(2.0) != fingerprint(3.0)


def test_jaxs_own_piecewise_functions_are_told_from_kinks(each_form):
    def sinc(x):
        return jnp.floor(x)

    for smooth in (special.log_ndtr, special.exp1, special.erfc, nn.softplus, jnp.tanh, jnp.sinc):
        assert find_jumps(smooth, X) == [], smooth
    assert find_jumps(special.gammasgn, X) and find_jumps(jax.jit(sinc), X)
    assert find_jumps(nn.relu, X) and find_jumps(
        jax.checkpoint(lambda x: jnp.where(x > 0, 1.0, 0.0)), X
    )


def primitive_called_mystery(function):
    primitive = core.Primitive("mystery")
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    return primitive.bind


def on_the_host(x):
    return jax.pure_callback(np.floor, x, x)


@pytest.mark.parametrize(
    ("function", "culprit"),
    [
        (primitive_called_mystery(jnp.floor), "mystery"),
        (with_forward_rule(primitive_called_mystery(jnp.floor), jnp.cos), "mystery"),
        (with_backward_rule(on_the_host, jnp.cos), "pure_callback"),
        (lambda x: lax.reduce_precision(x, 5, 2), "reduce_precision"),
        (lambda x: jnp.log(lax.complex(-x, x - 1)).imag, "complex log"),
    ],
)
def test_what_is_not_known_to_be_smooth_may_jump(function, culprit):
    assert find_jumps(function, X) == [(culprit, {0})]


def test_two_primitives_of_one_name_are_told_apart():
    first, other = map(primitive_called_mystery, (jnp.sin, jnp.cos))
    found = [digest(lambda _, x, f=f: f(x), (), X) for f in (first, first, other)]
    assert found[0] == found[1] != found[2]


def test_common_functions_and_their_slopes_are_made_of_known_operations():
    def function(x):
        matrix = jnp.outer(x, x) + jnp.eye(3)
        smooth = [jnp.tanh, jnp.arcsin, jnp.log2, jnp.cumsum, special.gammaln, nn.sigmoid]
        smooth += [lambda x: jnp.polyval(x, x), lambda x: jnp.cross(x, jnp.roll(x, 1))]
        smooth += [lambda x: jnp.linalg.cholesky(matrix) @ x, lambda x: jnp.fft.fft(x).real]
        return sum(jnp.sum(each(x)) for each in smooth)

    assert find_jumps(jax.value_and_grad(function), X) == []


def test_a_program_gives_up_its_constants():
    def scaled_sine(scale):
        program, _ = compat.trace(lambda x: jnp.sin(scale * x), X)
        opened = compat.without_constants(program)
        assert not compat.constants(opened)
        return compat.evaluate(opened, *compat.constants(program), X)[0].sum()

    assert jax.grad(scaled_sine)(2.0) == pytest.approx(X @ np.cos(2 * X))


def test_a_scan_is_read():
    def loop(fixed, x):
        return lax.scan(lambda c, y: ((c[0] + fixed * y, c[1] * y), None), (x[0], x[1]), x)[0]

    eqn = compat.trace(loop, 1.0, X)[0].eqns[-1]
    assert primitives.is_understood(eqn) and compat.scan_counts(eqn) == (1, 2)


class Store(dict):
    _path, put = Path(), dict.__setitem__


@pytest.fixture
def store():
    """An empty cache, since a program that was loaded from one cannot be stored again."""
    with compat.caching_in(empty := Store()):
        yield empty


def test_xla_makes_one_function_of_a_merged_call(store):
    def loops(x):
        def step(_, y):
            return jnp.sin(y) * y[:1] + lax.fori_loop(0, 5, lambda _, z: jnp.cos(z)[::-1], y)

        return [lax.fori_loop(0, 9, step, x)]

    def count_functions(merge):
        call = jax.jit(lambda x: merging._guarded_call(loops, [x], merge=merge))
        stored = compat.dump_compiled(call.lower(np.ones((16, 64))).compile(), calls_lapack=False)
        return len(set(re.findall(rb"[\w.]+_kernel_module", stored)))

    assert merging.is_available() and count_functions(True) == 1 < count_functions(False)


def test_xla_can_compile_quickly():
    assert "xla_backend_optimization_level" in quick_to_compile()


def test_jax_keeps_its_programs_in_our_store(store):
    jax.jit(lambda x: x * 12.345)(X)
    assert len(store) == 1


def test_a_compiled_program_can_be_stored(store):
    compiled = jax.jit(lambda x: x * 54.321).lower(X).compile()
    loaded = compat.load_compiled(compat.dump_compiled(compiled, calls_lapack=True))
    np.testing.assert_allclose(loaded(X), X * 54.321)


def test_no_other_module_reaches_into_jax():
    private = re.compile(r"jax\._src|jax\.extend|jax\.interpreters|ClosedJaxpr|eval_jaxpr")
    assert [path.name for path in SOURCES if private.search(path.read_text())] == ["compat.py"]


def test_all_that_is_imported_is_declared_with_a_floor():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for group in project["optional-dependencies"].values() for each in group]
    floored = {each.partition(">=")[0] for each in extras + project["dependencies"] if ">=" in each}
    modules = set()
    for node in (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import):
            modules.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            modules.add(node.module)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "import_extra":
            modules.add(getattr(node.args[0], "value", "stratjax"))
    tops = {name.partition(".")[0] for name in modules} - {*sys.stdlib_module_names, "stratjax"}
    owners = packages_distributions()
    assert not {top for top in tops if floored.isdisjoint([top, *owners.get(top, [])])}
