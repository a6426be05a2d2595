"""`draws`, `warm_up` and higher derivatives, as a program that JAX transforms uses them."""

import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches, counting_compilations, triangle_probability

import stratjax as sj
from stratjax.analysis.derivatives import averages, convergence
from stratjax.particles import Box, PairPotential, Spheres, build
from stratjax.systems import trimer

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long


def is_closed(x, labels):
    return labels[2] == sj.EQUALITY


def over_chains(each):
    each = np.asarray(each, float)
    return sj.Estimate(each.mean(0), each.std(0, ddof=1) / np.sqrt(len(each)), None, None)


def form_of(tree):
    return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]


@pytest.fixture
def no_sampling(monkeypatch):
    monkeypatch.setattr(averages, "_run", lambda *_: pytest.fail("It sampled."))


@long
def test_draws_are_the_same_eagerly_in_threads_and_under_jit_and_vmap(float32, monkeypatch):
    def draws(kappa):
        system = trimer(kappa)
        return sj.draws(KEY, system.model, system.position, num_draws=203, thin=2)

    kappas = jnp.array([2.0, 0.5])
    batch = jax.jit(jax.vmap(draws))(kappas)
    assert batch.position.shape == (2, 128, 203, 3, 2) and batch.labels.shape == (2, 128, 203, 3)
    shares = (batch.labels[..., 2] == sj.EQUALITY).mean(axis=2).T
    assert_matches(over_chains(shares), triangle_probability(kappas), cap=0.006)
    # Every row holds a draw, though the blocks are of unequal length.
    ends = np.linalg.norm(batch.position[..., 0, :] - batch.position[..., 2, :], axis=-1)
    assert np.abs(ends[batch.labels[..., 2] == sj.EQUALITY] - 1).max() < 1e-3 < ends.min() - 0.99

    monkeypatch.setattr(averages, "_WORTH_THREADS", 0)
    monkeypatch.setattr(averages, "count_cores", lambda: 2)
    monkeypatch.setattr(averages, "_run_traced", None)
    np.testing.assert_allclose(draws(kappas[0]).position, batch.position[0], atol=1e-4)


@long
def test_contrastive_divergence_in_a_scan(float32):
    """The draws carry no gradient, so this loss has the slope of the negative log likelihood."""
    wanted = 0.25

    def model(log_odds):
        def log_density(x, labels):
            return log_odds * (labels[0] == sj.EQUALITY) - x["w"] ** 2 / 2

        return sj.Model(lambda x: x["w"], log_density, strata=sj.Rules("two-sided"))

    def loss(log_odds, key, chains):
        states, chains = sj.draws(key, model(log_odds), chains, num_draws=50, return_chains=True)
        moved = states.position["w"].mean()  # adds to the slope only if a gradient flows
        return log_odds * ((states.labels == sj.EQUALITY).mean() - wanted) + moved, chains

    def step(carry, key):
        slope, chains = jax.grad(loss, has_aux=True)(carry[0], key, carry[1])
        return (carry[0] - 4 * slope, chains), None

    start = jnp.float32(1), sj.warm_up(KEY, model(1.0), {"w": 0.3})
    (log_odds, _), _ = jax.lax.scan(step, start, jax.random.split(KEY, 10))
    assert log_odds == pytest.approx(np.log(np.sqrt(2 * np.pi) / 3), abs=0.1)


@long
def test_after_warm_up_an_optimiser_compiles_once_and_warns_once(float32):
    traces = []

    @jax.jit
    def step(kappas, key, chains):
        def loss(kappa, chains):
            options = {"num_draws": 64, "return_chains": True}
            return sj.expectation(key, trimer(kappa).model, is_closed, chains, **options)

        traces.append(None)
        return jax.vmap(jax.grad(loss, has_aux=True))(kappas, chains)

    one = sj.warm_up(KEY, trimer(2.0).model, trimer().position)
    chains, keys = jax.tree.map(lambda a: jnp.stack([a, a]), one), list(jax.random.split(KEY, 6))
    kappas, before = jnp.array([2.0, 3.0]), form_of(chains)
    slopes, chains = step(kappas, keys.pop(), chains)
    assert form_of(chains) == before
    np.testing.assert_allclose(slopes, jax.vmap(jax.grad(triangle_probability))(kappas), rtol=0.1)
    extreme = kappas.at[1].set(1e12)  # the chain never opens, so fn never changes
    with counting_compilations() as compiled, warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        for key in keys:
            _, chains = step(extreme, key, chains)
        jax.effects_barrier()
    assert len(traces) == 1 and compiled == []
    assert len(given) == 1 and "In entry 1 of the vmap" in str(given[0].message)


def test_a_batch_warns_once_and_names_its_entry():
    def judge(is_mixed, is_loop):
        flags = is_mixed, True, True, True, True, False, -1
        found = convergence.Diagnostics(*map(jnp.asarray, (0.9, 0.0, 1.5, *flags)))
        convergence.announce(found, "this expectation", is_loop=is_loop)

    def messages(is_loop, *batches):
        program = jax.jit(jax.vmap(jax.vmap(jax.jit(lambda flag: judge(flag, is_loop)))))
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            for batch in batches:
                program(np.array(batch, bool))
            jax.effects_barrier()
        return [str(each.message) for each in given]

    good, bad = [[1, 1, 1], [1, 1, 1]], [[1, 1, 1], [1, 0, 0]]
    first, second = messages(False, bad, good, [[1, 1, 0], [0, 0, 0]])
    assert "entry (1, 1)" in first and "R-hat is 1.50" in first and "sj.warm_up" in first
    assert "entry (0, 2)" in second
    (only,) = messages(True, good, bad, bad, bad)
    assert "entry (1, 1)" in only and "lag behind the parameters" in only


@long
def test_an_eager_call_strengthens_its_kernel_as_sample_does():
    """A walk with one step length cannot cross this long, thin ellipse within its warm-up."""
    turn = np.array([[1, 1], [-1, 1]]) / np.sqrt(2)

    def share(kappa, **options):
        def log_density(x, labels):
            return jnp.log(kappa) * (labels[0] == sj.EQUALITY)

        def inside(x):
            return 1 - jnp.sum((turn @ x / np.array([1, 0.01])) ** 2)

        def fn(x, labels):
            return (turn @ x)[0] ** 2

        model = sj.Model(inside, log_density, measure="delta")
        options |= {"per_chain": True, "return_chains": True, "return_diagnostics": True}
        return sj.expectation(KEY, model, fn, [0.0, 0.0], num_draws=200, **options)

    with pytest.warns(UserWarning, match="not to be trusted.*sj.warm_up"):
        jax.jvp(lambda kappa: share(kappa, num_warmup=1040), (1.0,), (1.0,), has_aux=True)
    each, slopes, (chains, found) = jax.jvp(share, (1.0,), (1.0,), has_aux=True)
    assert found.is_trusted and not chains.tuning.is_basic_walk()
    # The disc has the weight π and the mean 1/4, and its edge πκ and 1/2.
    assert_matches(over_chains(each), 3 / 8, cap=0.005)
    assert_matches(over_chains(slopes), 1 / 16, cap=0.004)


def spike(p):
    """A normal with the mean p₀, a spike of weight p₁ at 0, and a `fn` that holds p too."""

    def log_density(x, labels):
        return jnp.log(p[1]) * (labels[0] == sj.EQUALITY) - (x[0] - p[0]) ** 2 / 2

    model = sj.Model(lambda x: x, log_density, strata=sj.Rules("two-sided"))
    return model, lambda x, labels: p[1] * (x[0] - p[2]) ** 2


def exact_spike(p):
    """The mean of `spike`'s function, and log Z."""
    on, off = p[1] * jnp.exp(-(p[0] ** 2) / 2), np.sqrt(2 * np.pi)
    return p[1] * (on * p[2] ** 2 + off * (1 + (p[0] - p[2]) ** 2)) / (on + off), jnp.log(on + off)


@long
def test_second_derivatives_in_the_density_and_in_fn_in_both_modes(float32):
    def mean(p, per_chain=True):
        return sj.expectation(KEY, *spike(p), [0.1], num_draws=2000, per_chain=per_chain)

    at = jnp.array([0.6, 1.2, -0.5])
    found = sj.gradient_estimate(jax.jacfwd(mean), at)
    assert_matches(found, jax.hessian(lambda p: exact_spike(p)[0])(at), 0.04, exact_error=1e-5)
    reverse = jax.jit(jax.jacrev(jax.jacrev(lambda p: mean(p, False))))(at)
    np.testing.assert_allclose(reverse, found.value, atol=1e-3)


@long
def test_the_third_derivative_of_log_z(float32):
    def log_z(t):
        model = spike(jnp.array([0.6, 1.0, 0.0]) * t)[0]
        return sj.relative_log_z(KEY, model, [0.1], num_draws=4000, per_chain=True)

    def exact(t):
        return exact_spike(jnp.array([0.6, 1.0, 0.0]) * t)[1]

    found = sj.gradient_estimate(jax.jacfwd(jax.jacfwd(jax.jit(log_z))), 1.0)
    assert_matches(found, jax.grad(jax.grad(jax.grad(exact)))(1.0), cap=0.005)


@long
def test_a_second_derivative_that_rounding_would_swamp_is_refused(float32):
    def variance(offset):
        def log_z(t):
            model = sj.Model(None, lambda x, labels: t * (offset + x[0]) - x[0] ** 2 / 2)
            return sj.relative_log_z(KEY, model, [0.1], per_chain=True)

        return sj.gradient_estimate(jax.jacfwd(log_z), 0.0)

    assert_matches(variance(jnp.float32(100)), 1.0, cap=0.02)
    with pytest.raises(ValueError, match="order 2 is lost in rounding"):
        variance(jnp.float32(10_000))


@long
def test_the_entries_of_a_mean_are_not_taken_for_chains_in_silence(float32):
    def mean(t):
        model = sj.Model(None, lambda x, labels: t * x[0] - x @ x)
        return sj.expectation(KEY, model, lambda x, labels: x, [0.1, 0.2])

    with pytest.warns(UserWarning, match="no expectation had per_chain=True"):
        sj.gradient_estimate(mean, 0.0)


@long
def test_the_derivative_of_the_effective_size(float32):
    """Tilting a normal by t leaves the share exp(-t²) of the draws."""

    def tilted(t):
        return sj.Model(None, lambda x, labels: t * x[0] - x[0] ** 2 / 2)

    run = sj.sample(KEY, tilted(0.0), [0.1], num_chains=32, num_draws=4000)
    pooled = sj.Reweighter(run)

    def shares(t):
        weights = jax.nn.softmax(pooled.log_weights(tilted(t)).reshape(32, -1), axis=1)
        return 1 / (4000 * (weights**2).sum(axis=1))

    assert_matches(over_chains(jax.jacfwd(shares)(0.5)), -np.exp(-0.25), cap=0.01)


@pytest.mark.usefixtures("unoptimised", "no_sampling")
class TestRefusalsComeFirst:
    @pytest.mark.parametrize("inner", [0, 1])
    @pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
    def test_a_second_derivative_that_involves_a_constraint(self, inner, transform):
        def mean(radius, pull):
            model = sj.Model(lambda x: radius - x @ x, lambda x, labels: -pull * x @ x)
            return sj.expectation(KEY, model, lambda x, labels: x @ x, [0.1])

        with pytest.raises(ValueError, match="constraints, expectation has first derivatives only"):
            transform(transform(mean, inner), 1 - inner)(1.0, 1.0)

    def test_a_second_derivative_across_a_corner_that_moves(self):
        def log_z(centre):
            model = sj.Model(None, lambda x, labels: -jnp.abs(x[0] - centre))
            return sj.relative_log_z(KEY, model, [0.1])

        with pytest.raises(ValueError, match="corner .* order 2 would be wrong"):
            jax.hessian(log_z)(0.0)

    def test_a_boundary_that_moves_and_has_no_weight(self):
        def log_z(radius):
            model = sj.Model(lambda x: radius - x @ x, lambda x, labels: jnp.log(labels[0] - 1.0))
            return sj.relative_log_z(KEY, model, [0.1])

        with pytest.raises(ValueError, match="moves the hard boundary"):
            jax.grad(log_z)(1.0)

    def test_what_cannot_fit_in_memory(self):
        model = sj.Model(None, lambda x, labels: -x @ x)
        with pytest.raises(ValueError, match="chains of .* draws would need"):
            sj.draws(KEY, model, [0.1], num_draws=2**30, num_chains=4096)

    @pytest.mark.parametrize("kind", [TypeError, ValueError])
    @pytest.mark.parametrize("verb", [sj.draws, sj.warm_up, sj.relative_log_z])
    def test_an_unknown_option(self, verb, kind):
        with pytest.raises(kind, match="no option num_sample"):
            verb(KEY, sj.Model(None), [0.1], num_sample=3)

    def test_the_host_under_jit(self):
        model = sj.Model(None, lambda x, labels: -x @ x)
        with pytest.raises(ValueError, match="stratjax.draws"):
            jax.jit(lambda key: sj.sample(key, model, [0.1]))(KEY)
        for program in (
            lambda key: sj.warm_up(key, model, [0.1]),
            lambda _: sj.warm_up(KEY, model, [0.1]),
        ):
            with pytest.raises(ValueError, match="Call it once outside"):
                jax.jit(program)(KEY)


_ON_DEVICES = """
import jax, numpy as np, stratjax as sj

def mean(pull, devices, start=[0.1]):
    model = sj.Model(None, lambda x, labels: -pull * x @ x)
    options = {"num_chains": 100, "num_draws": 100, "num_warmup": 200, "return_chains": True}
    fn = lambda x, labels: x @ x
    return sj.expectation(jax.random.key(0), model, fn, start, devices=devices, **options)

slope = jax.grad(mean, has_aux=True)
alone, _ = slope(1.0, None)
program = jax.jit(lambda pull: slope(pull, jax.devices())).lower(1.0).compile()
assert "all-gather" in program.as_text()
shared, chains = program(1.0)
assert abs(alone + 0.5) < 0.1 and abs(shared - alone) < 1e-4, (alone, shared)
assert abs(slope(1.0, jax.devices(), chains)[0] + 0.5) < 0.1
"""


@long
def test_an_expectation_on_two_devices():
    flags = {"JAX_NUM_CPU_DEVICES": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    subprocess.run([sys.executable, "-c", _ON_DEVICES], env=os.environ | flags, check=True)


@long
def test_a_second_derivative_in_a_potential_whose_well_moves(float32):
    """The well's two parts have a corner where the energy changes sign, and their sum has none."""
    start, r = [[0.0], [1.0]], (np.arange(3000) + 0.5) / 2000

    def potential(r, edge):
        return 2 * (edge - r) * (1.5 - r) ** 2

    def mean(edge, fn):
        block = PairPotential(lambda r: potential(r, edge), 1.5)
        model = build(Spheres(2, 1), block, Box(4.0, periodic=True), position=start).model
        return sj.expectation(KEY, model, fn, start, per_chain=True)

    def is_near(x, labels):
        return jnp.abs((x[1, 0] - x[0, 0] + 2) % 4 - 2) < 0.5

    def exact(edge):
        weights = jnp.exp(-potential(r, edge)) / 2000
        return weights[r < 0.5].sum() / (weights.sum() + 0.5)

    found = sj.gradient_estimate(jax.jacfwd(lambda edge: mean(edge, is_near)), 0.5)
    assert_matches(found, jax.hessian(exact)(0.5), cap=0.01)
    with pytest.raises(ValueError, match="corner .* order 2"):
        jax.hessian(mean)(0.5, lambda x, labels: labels[0] == sj.EQUALITY)
