"""The code that reads and rewrites traced programs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

import stratjax as sj
from stratjax.geometry.banded import BandedLayout
from stratjax.geometry.choice import choose_layout
from stratjax.tracing import lane_rules, merging, primitives, sparsity
from stratjax.tracing.lanes import map_lanes, map_last_axis, strictly
from stratjax.tracing.slopes import forward_differentiable, push
from stratjax.tracing.sparsity import dependencies, hidden_by
from stratjax.tracing.walk import all_equations

pytestmark = pytest.mark.usefixtures("unoptimised")

INDEX = np.array([[0, 3], [11, 2], [5, 5]])
DIFFERENCES = np.eye(11, 12) - np.eye(11, 12, 1)

# A primitive that no rule knows, and that looks entrywise though it is not.
mirror_p = core.Primitive("mirror")
mirror_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(mirror_p, mlir.lower_fun(lambda x: x[::-1], multiple_results=False))
batching.primitive_batchers[mirror_p] = lambda args, axes: (
    jax.vmap(lambda x: x[::-1], axes[0])(args[0]),
    0,
)
ad.deflinear2(mirror_p, lambda cotangent, _: [cotangent[::-1]])


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * x**2 * g,))


@jax.custom_jvp
def coupled(x):
    """Its derivative uses an entry that its value does not."""
    return x


coupled.defjvp(lambda primals, rates: (coupled(*primals), rates[0] + jnp.roll(rates[0], 1)))


def links(x):
    return (x[1:] - x[:-1]) ** 2 - 1


def clipped_reads(x, first):
    def read(_, i):
        return None, x.at[i - first].get(mode="clip", wrap_negative_indices=False)

    return lax.scan(read, None, jnp.arange(4))[1]


def through_a_reference(x):
    cell = jax.new_ref(jnp.zeros_like(x))
    cell[...] = x
    cell[0] += x[5]
    return cell[...]


SPARSE = {
    "slices": lambda x: x[1:] * jnp.sin(x[:-1]),
    "gather": lambda x: jnp.linalg.norm(
        x.reshape(4, 3)[np.array([0, 2])] - x.reshape(4, 3)[-1:], axis=1
    ),
    "list": lambda x: jnp.array([x[0] * x[7], x[-1], 2.0]),
    "vmap": lambda x: jax.vmap(lambda pair: x[pair] @ x[pair])(jnp.asarray(INDEX)),
    "roll": lambda x: jnp.diff(jnp.roll(x, 2))[::-2] + 3 * jnp.pad(x[:4], 1),
    "constant matrix": lambda x: DIFFERENCES @ x,
    "einsum": lambda x: jnp.einsum("ij,ij->i", x.reshape(6, 2), x.reshape(2, 6).T),
    "softplus": lambda x: jax.nn.softplus(x),
    "checkpoint": jax.checkpoint(links),
    "branches": lambda x: lax.cond(jnp.sum(INDEX) > 0, links, lambda y: 2 * links(y), x),
    "convolution": lambda x: jnp.convolve(x, jnp.array([1.0, -2.0, 1.0]), "same"),
    "map": lambda x: lax.map(lambda pair: x[pair].prod(), INDEX),
    "filling loop": lambda x: lax.fori_loop(
        0, 11, lambda i, q: q.at[i].set(x[i] * x[i + 1]), jnp.zeros(11)
    ),
    "index below 0": lambda x: clipped_reads(x, 1),
    "index below -length": lambda x: clipped_reads(x, 14),
    "own derivative": coupled,
}
OTHERS = {
    "sort": lambda x: jnp.sort(x) + jnp.cumsum(x) + jnp.argmax(x).astype(float),
    "scatter": lambda x: x.at[INDEX[:, 0]].add(x[:3]).at[jnp.argmin(x)].set(0.0),
    "own index": lambda x: x[jnp.argsort(x)[:4]] + lax.dynamic_slice(x, (jnp.argmax(x[:5]),), (4,)),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "while": lambda x: lax.while_loop(lambda y: jnp.sum(y**2) < 50, lambda y: 2 * y, x),
    "scan": lambda x: lax.scan(lambda c, y: (c * y + 1, c), 1.0, x, reverse=True)[1],
    "linalg": lambda x: jnp.linalg.solve(x[:9].reshape(3, 3) + 5 * jnp.eye(3), x[9:]),
    "tensors": lambda x: jnp.einsum("abc,cda->bd", x.reshape(2, 3, 2), x.reshape(2, 3, 2)).ravel(),
    "shared sum": lambda x: x * jnp.sum(jnp.arange(5000.0) ** 0.5) + jnp.outer(x, x).max(),
    "empty": lambda x: x + x[:0].sum() + (x[:0] > 0).any().astype(float) + x[:0] @ x[:0],
    "booleans": lambda x: jnp.where(
        ((x.reshape(3, 4) > 0) @ (x.reshape(4, 3) > 1)).ravel(), x[:9], 0
    ),
    "table": lambda x: jnp.asarray(DIFFERENCES)[jnp.argsort(x[:11])[:2], 3:6].ravel() * x[:6],
    "unknown primitive": mirror_p.bind,
    "unused": lambda x: lax.fori_loop(0, 9, lambda i, c: (c[0] * 1.1, c[1]), (x, jnp.exp(x)))[0],
}


@pytest.mark.parametrize("name", [*SPARSE, *OTHERS])
@pytest.mark.usefixtures("strict_promotion")
def test_lanes_equal_vmap(name):
    function, x = (SPARSE | OTHERS)[name], jax.random.normal(KEY, (5, 12))
    expected = jax.jit(jax.vmap(function))(x)
    with strictly():
        np.testing.assert_allclose(jax.jit(map_lanes(function))(x), expected, rtol=1e-10)
        np.testing.assert_allclose(
            jax.jit(lambda y: map_last_axis(function, y))(x.T), expected.T, rtol=1e-10
        )


def rewritten(function, *args):
    """The equations of the program for lanes, at every depth."""
    with strictly():
        return list(all_equations(jax.make_jaxpr(map_lanes(function))(*args)))


def names(eqns):
    return {eqn.primitive.name for eqn in eqns}


@pytest.mark.parametrize("first", [1, 14])
def test_a_clipped_index_has_the_right_jacobian(first):
    function, x = functools.partial(clipped_reads, first=first), jnp.arange(12.0)
    expected = np.eye(12)[np.maximum(np.arange(4) - first, 0)]
    np.testing.assert_array_equal(push(function, x, jnp.eye(12)), expected)


@pytest.mark.parametrize(
    "total", [jnp.sum, lambda a: a @ jnp.ones_like(a), lambda a: jnp.cumsum(a)[-1]]
)
@pytest.mark.parametrize("length", [10_000, 100_003])
@pytest.mark.usefixtures("strict_promotion")
def test_a_long_sum_keeps_its_digits_in_float32(total, length):
    terms = np.random.default_rng(0).random((4, length), np.float32)
    exact = terms.sum(axis=1, dtype=float)
    np.testing.assert_allclose(jax.jit(map_lanes(total))(terms), exact, rtol=3e-7)


@pytest.mark.parametrize("count", [1, 19])
def test_a_print_prints(count, capsys):
    def function(x):
        jax.debug.print("first {}", x[0])
        return jnp.stack([jnp.sum((x - k) ** 2) for k in range(count)])

    with strictly():
        jax.block_until_ready(jax.jit(map_lanes(function))(jnp.arange(6.0).reshape(2, 3)))
    jax.effects_barrier()
    assert sorted(capsys.readouterr().out.splitlines()) == ["first 0.0", "first 3.0"]


def test_a_mutable_array():
    x = jax.random.normal(KEY, (3, 6))
    with strictly():
        found = jax.jit(map_lanes(lambda y: through_a_reference(y)))
        np.testing.assert_allclose(found(x), x.at[:, 0].add(x[:, 5]))
    assert dependencies(through_a_reference, x[0]).toarray()[0, [0, 5]].all()


def test_a_shared_branch_stays_a_branch_and_is_rewritten_inside():
    def step(which, x):
        return lax.switch(which, [lambda: x @ x, lambda: 1.0, lambda: jnp.max(x)])

    x = jax.random.normal(KEY, (5, 4))
    for which in range(3):
        function = functools.partial(step, jnp.asarray(which))
        np.testing.assert_allclose(map_lanes(function)(x), jax.vmap(function)(x))
    found = names(rewritten(function, x))
    assert "cond" in found and not found & {"dot_general", "reduce_max"}


@pytest.mark.parametrize(
    "wrap",
    [
        jax.jit,
        lambda f: lambda c: lax.cond(c[0] % 2 == 0, f, f, c),
        lambda f: lambda c: lax.fori_loop(0, 2, lambda _, d: f(d), c),
        lambda f: lambda c: lax.while_loop(lambda d: d[0] < 2, f, f(c)),
    ],
)
def test_a_loop_is_rewritten_if_its_counter_is_shared(wrap):
    def loop(x):
        body = wrap(lambda c: (c[0] + 1, c[1] / (c[1] @ c[1])))
        return lax.while_loop(lambda c: c[0] < 5, body, (0, x))[1]

    x = jax.random.normal(KEY, (5, 4))
    np.testing.assert_allclose(map_lanes(loop)(x), jax.vmap(loop)(x))
    assert "dot_general" not in names(rewritten(loop, x))


def test_a_search_is_rewritten_and_a_table_is_not_copied_for_each_chain():
    table = jnp.arange(2000.0).reshape(1000, 2)
    eqns = rewritten(lambda x: table[jnp.stack([x.argmin(), x.argmax()])], jnp.ones((64, 9)))
    assert "gather" in names(eqns) and not names(eqns) & {"argmin", "argmax"}
    assert max(var.aval.size for eqn in eqns for var in eqn.outvars) <= table.size


def test_a_failing_rule_warns_and_leaves_it_to_vmap(monkeypatch):
    monkeypatch.setitem(lane_rules.CPU_RULES, "sin", lambda eqn, *_: eqn.params["gone"])
    x = jax.random.normal(KEY, (5, 4))
    with pytest.warns(UserWarning, match="KeyError.*jax.vmap"):
        np.testing.assert_array_equal(map_lanes(jnp.sin)(x), jnp.sin(x))


def test_an_unknown_parameter_keeps_an_operation_from_its_rules(monkeypatch):
    monkeypatch.setitem(primitives._PARAMETERS, "reduce_sum", "")
    x = jnp.ones((6, 2))
    assert "reduce_sum" in names(rewritten(jnp.sum, x))
    assert dependencies(lambda y: y.reshape(6, 2).sum(axis=1), x.ravel()).toarray().all()


def test_this_jax_can_merge_and_lanes_work_without_it(monkeypatch):
    def compiled_text():
        return jax.jit(map_lanes(OTHERS["scan"])).lower(jnp.ones((64, 12))).as_text()

    assert "xla_cpu_small_call" in compiled_text()
    monkeypatch.setattr(merging, "is_available", lambda: False)
    assert "xla_cpu_small_call" not in compiled_text()


@pytest.mark.parametrize("name", [*SPARSE, *OTHERS])
@pytest.mark.usefixtures("strict_promotion")
def test_the_pattern_covers_the_jacobian(name):
    function, x = (SPARSE | OTHERS)[name], jax.random.normal(KEY, (8, 12))
    is_used = np.any(jax.jit(jax.vmap(jax.jacfwd(function)))(x) != 0, axis=0)
    pattern = dependencies(function, x[0]).toarray()
    assert (pattern >= is_used).all()
    assert name in OTHERS or (pattern == is_used).all()


def test_both_branches_of_a_where_count():
    pattern = dependencies(lambda x: jnp.where(x[:1] > 9, x[1:2], x[2:3]), jnp.zeros(4))
    assert pattern.toarray().tolist() == [[True, True, True, False]]


@pytest.mark.parametrize(
    "function, culprit",
    [
        (lambda x: links(jnp.sort(x)), "sort"),
        (lambda x: links(mirror_p.bind(x)), "mirror"),
        (lambda x: links(OTHERS["while"](x)), "while"),
        (lambda x: links(x) + x.sum(), None),
        (lambda x: links(x) + x.sum() + jnp.sort(x[:2])[0], None),
        (jax.checkpoint(links), None),
    ],
)
def test_the_operation_that_hid_a_band_is_named(function, culprit):
    assert hidden_by(function, jnp.zeros(12)) == culprit


def test_a_program_that_cannot_be_read_is_dense(monkeypatch):
    monkeypatch.setattr(sparsity, "touches_reference", lambda eqn: eqn.gone)
    assert dependencies(links, jnp.zeros(5)).toarray().all()
    assert "could not be read" in hidden_by(links, jnp.zeros(5))


@pytest.mark.parametrize("name", ["checkpoint", "branches", "convolution", "map"])
def test_a_band_is_found_behind(name):
    pairs = np.stack([np.arange(59), np.arange(1, 60)], axis=1)
    functions = SPARSE | {"map": lambda x: lax.map(lambda pair: x[pair].prod(), pairs)}
    assert isinstance(choose_layout(sj.Model(functions[name]), jnp.zeros(60)), BandedLayout)


def test_a_band_is_found_whatever_the_order():
    rng = np.random.default_rng(0)
    beads, order = rng.permutation(200), rng.permutation(399)

    def shuffled(x):
        x = x[beads]
        return jnp.concatenate([jnp.sum((x[1:] - x[:-1]) ** 2, axis=1) - 1, x[:, 2]])[order]

    layout = choose_layout(sj.Model(shuffled), jnp.zeros((200, 3)))
    assert isinstance(layout, BandedLayout) and layout.width <= 3


def test_slots_follow_the_active_functions():
    system = sj.systems.polymer(20)
    assert len(system.labels) == 190
    assert choose_layout(system.model, system.position).num_slots == 55


@jax.custom_vjp
def cube_on_the_host(x):
    return x**3


def _pull_on_the_host(x, g):
    return (jax.pure_callback(lambda x, g: 3 * x**2 * g, x, x, g, vmap_method="sequential"),)


cube_on_the_host.defvjp(lambda x: (x**3, x), _pull_on_the_host)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("function", [cube, cube_on_the_host, jax.jit(cube)])
@pytest.mark.usefixtures("strict_promotion")
def test_slopes_through_a_function_with_reverse_mode_alone(function, plain):
    def jacobian(x):
        return push(lambda y: function(y[1:]) * y[:-1], x, jnp.eye(4), plain=plain)

    x = jax.random.normal(KEY, (3, 4))
    expected = jax.vmap(jax.jacfwd(lambda y: y[1:] ** 3 * y[:-1]))(x)
    with strictly():
        np.testing.assert_allclose(jax.jit(map_lanes(jacobian))(x), expected)


@pytest.mark.usefixtures("strict_promotion")
def test_curvatures_and_closed_over_values_by_reverse_mode():
    def slope(scale, x):
        return jax.jacfwd(forward_differentiable(lambda y: cube(scale * y), x))(x)

    assert jax.jacfwd(slope, (0, 1))(2.0, 3.0) == pytest.approx((9 * 4 * 9, 6 * 8 * 3))


@pytest.mark.long
def test_a_constraint_with_reverse_mode_alone_gives_the_same_draws():
    def draws(power):
        model = sj.Model(lambda x: 1 - jnp.sum(x * power(x)))
        options = {"num_chains": 2, "num_warmup": 0, "num_draws": 20, "progress": False}
        return sj.sample(KEY, sj.RandomWalk(model), [0.1, 0.2], **options).positions

    np.testing.assert_allclose(draws(cube), draws(lambda x: x**3), atol=1e-7)


def _with_a_print(x):
    jax.debug.print("at {}", x[0])
    return 1 - x @ x


def _with_a_reference(x):
    cell = jax.new_ref(jnp.ones(()))
    cell[...] -= x @ x
    return cell[...]


@pytest.mark.filterwarnings("error:The rewriting")
@pytest.mark.parametrize(
    "disc", [pytest.param(_with_a_print, marks=pytest.mark.long), _with_a_reference]
)
def test_a_constraint_with_effects_is_sampled(disc):
    options = {"num_chains": 2, "num_warmup": 0, "num_draws": 50, "progress": False}
    run = sj.sample(KEY, sj.RandomWalk(sj.Model(disc)), [0.1, 0.2], **options)
    assert np.linalg.norm(run.positions, axis=-1).max() == pytest.approx(1)
