"""Functions taken apart, and chains that pay only for the bonds that are there."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, laid_out, skewed
from jax.tree_util import Partial

import stratjax as sj
from stratjax.geometry import sparse
from stratjax.geometry.pattern import PatternGradients
from stratjax.geometry.space import Space
from stratjax.kernels import turns
from stratjax.start import backend
from stratjax.tracing import singles
from stratjax.tracing.primitives import take

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long

FIRST, SECOND = np.triu_indices(6, 1)
CONTACTS = np.linspace(0.8, 1.2, 15)
POINT = np.random.default_rng(0).normal(size=18)


def gaps(x, first=FIRST, second=SECOND):
    return jnp.sum((x[first] - x[second]) ** 2, axis=1) - 1


def angles(x):
    links = jnp.diff(x, axis=0)
    return jnp.einsum("ij,ij->i", links[1:], links[:-1])


def in_a_box(x):
    apart = x[FIRST] - x[SECOND - 6]
    return jnp.linalg.norm(apart - 1.5 * jnp.round(apart / 1.5), axis=-1) - CONTACTS


FORMS = {
    "pairs": gaps,
    "matrix": lambda x: jnp.linalg.norm(x[:, None] - x[None], axis=-1)[FIRST, SECOND],
    "vmap": lambda x: jax.vmap(lambda i, j: (x[i] - x[j]) @ (x[i] - x[j]))(FIRST, SECOND),
    "box": in_a_box,
    "angles": angles,
    "columns": lambda x: jnp.where(x.T[2] > 0, jnp.exp(x.T[0]), jnp.max(x[::-1], axis=1)),
    # Each part would be NaN at the variables of the other.
    "parts": lambda x: jnp.concatenate(
        [jnp.sqrt(gaps(x) + 1), jnp.log(jnp.abs(x[1:, 2] - x[:-1, 2])), jnp.ones(2), x[:, 0]]
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_formula_gives_the_values_and_the_jacobian(name, unoptimised_once):
    def function(point):
        return FORMS[name](point.reshape(6, 3))

    @jax.jit
    def both_ways(point, chosen):
        count = function(point).size
        apart = singles.take_apart(function, point, range(count))
        jacobian = jnp.zeros((count, 18))
        jacobian = jacobian.at[np.arange(count)[None], apart.variables].add(apart.slopes(point))
        few = apart.formula(chosen)(take(point, take(apart.variables.T, chosen).T))
        return (few, jacobian), (function(point)[chosen], jax.jacfwd(function)(point))

    for found, expected in zip(*both_ways(POINT, np.array([3, 0, 3, 1])), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-13, equal_nan=False)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.diff(jnp.sort(x)),
        lambda x: jnp.cumsum(x),
        lambda x: x[jnp.argmax(x)] * x,
        lambda x: x - x.mean(),
        lambda x: jax.nn.softplus(x),
        lambda x: x * x[0],  # the first function holds one variable in two places
        lambda x: x.at[np.arange(2, 20)].get(mode="fill", fill_value=1.0),
    ],
)
def test_other_functions_are_left_whole(function):
    assert singles.comes_apart(jnp.sin, POINT, range(17))
    assert not singles.comes_apart(function, POINT, range(17))


def test_no_function_at_all_is_left_whole():
    assert not singles.comes_apart(lambda x: x[:0], POINT, [])


def chain(n):
    """A plain function, whose pairs are parameters, and a bent start."""
    first, second = np.triu_indices(n, 1)
    model = sj.Model(
        Partial(gaps, first=first, second=second),
        lambda x, labels: 1.5 * jnp.sum(labels == sj.EQUALITY),
        strata=sj.Rules(np.where(second == first + 1, "equality", "one-sided")),
        measure="delta",
    )
    turn = 1.25 * np.arange(n)
    helix = np.c_[0.8 * np.cos(turn), 0.8 * np.sin(turn), 0.3 * np.arange(n)]
    return model, helix / np.linalg.norm(helix[1] - helix[0])


@pytest.mark.parametrize("is_serial", [False, True])
def test_the_geometry_is_that_of_dense_matrices(is_serial, unoptimised_once):
    model, x = chain(6)
    model, layout = laid_out(model, jnp.asarray(x), "cpu")
    dense = laid_out(model, jnp.asarray(x), "cpu", plain_vmap=True).layout
    active, swapped = (SECOND == FIRST + 1) | (np.arange(15) % 6 == 2), np.arange(15) == 8

    def measure(model, layout):
        space = Space(model, jnp.asarray(x), layout, skewed(18, is_dense=False))
        frame = space.frame(space.start, active)
        chart = frame.gradients.chart(active, (swapped, POINT))
        found = [
            frame.pivots,
            frame.tangent(POINT),
            frame.solve(CONTACTS),
            frame.gradients.combine(CONTACTS),
            frame.gradients.slopes(POINT),
            frame.inverse_diagonal(),
            frame.volume_slope(space.values),
            chart.corrector(space.values, space.start + 0.05 * POINT, rough=False)(CONTACTS),
        ]
        kinds.append(type(frame.gradients))
        return jnp.concatenate(found), jnp.where(active, 0, frame.tangent_shares())

    kinds = []
    found = eqx.filter_jit(measure)(model, layout.serial() if is_serial else layout)
    expected = eqx.filter_jit(measure)(model, dense)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-10)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-6)  # dense shares are float32
    assert kinds[0] is (sparse.SparseGradients if is_serial else PatternGradients) is not kinds[1]


@pytest.mark.parametrize(
    ("n", "num_chains", "make_kernel"),
    [
        (9, 6, sj.RandomWalk),
        pytest.param(6, 64, sj.RandomWalk, marks=long),
        pytest.param(9, 6, sj.LevelSetWalk, marks=long),
        pytest.param(9, 6, lambda m: sj.Hamiltonian(m, step_size=0.03), marks=long),
        pytest.param(9, 6, lambda m: sj.StickyBrownian(m, time_step=1e-3), marks=long),
    ],
)
def test_a_run_is_that_of_plain_vmap(n, num_chains, make_kernel, unoptimised_once):
    model, x = chain(n)
    size = {"num_chains": num_chains, "num_warmup": 0, "num_draws": 40}
    fast, plain = (
        sj.sample(KEY, make_kernel(model), x, plain_vmap=flag, **size) for flag in (False, True)
    )
    np.testing.assert_allclose(fast.positions, plain.positions, atol=1e-7)
    np.testing.assert_array_equal(fast.counts, plain.counts)
    assert fast.counts[..., sj.Cause.ACCEPTED].sum() > 5 * num_chains


@pytest.mark.long
def test_a_users_vmap_gives_the_steps_of_single_chains(unoptimised_once):
    system = sj.systems.parabola_and_line()
    state, keys = system.paper_kernel().init(system.position), jax.random.split(KEY, (2, 70))

    def step(height, key):
        kernel = sj.RandomWalk(sj.systems.parabola_and_line(height).model)
        new, info = kernel.step(key, state)
        return new.position, info.cause

    def closed_over(height, key):
        model = sj.Model(lambda x: jnp.stack([x[1] - x[0] ** 2, height - x[1]]))
        return sj.RandomWalk(model).step(key, state)[0].position

    heights = np.array([1.1, 1.25])
    positions, causes = jax.jit(jax.vmap(jax.vmap(step, (None, 0))))(heights, keys)
    plain = jax.jit(jax.vmap(jax.vmap(closed_over, (None, 0))))(heights, keys)
    np.testing.assert_allclose(positions, plain, atol=1e-9)
    single = jax.jit(step)
    for chain in range(60, 70):
        position, cause = single(heights[1], keys[1, chain])
        np.testing.assert_allclose(position, positions[1, chain], atol=1e-9)
        assert cause == causes[1, chain]
    assert set(np.unique(causes)) >= {sj.Cause.ACCEPTED, sj.Cause.INEQUALITY}


def test_a_layout_follows_the_values_of_index_parameters():
    x = jnp.asarray(POINT.reshape(6, 3))
    models = [
        sj.Model(Partial(gaps, first=FIRST[s], second=SECOND[s])) for s in (np.s_[:9], np.s_[6:])
    ]
    assert [laid_out(model, x, "cpu").layout.traits.indices[0] for model in models] == [
        tuple(FIRST[:9]),
        tuple(FIRST[6:]),
    ]


def test_a_wrong_formula_falls_back_to_plain_vmap(monkeypatch):
    monkeypatch.setattr(backend, "_verdicts", {})
    monkeypatch.setitem(singles._SUMS, "reduce_sum", jax.lax.sub)
    model, x = chain(6)
    with pytest.warns(UserWarning, match="runs through jax.vmap.* one function at a time"):
        assert laid_out(model, jnp.asarray(x), "cpu").layout.traits.indices is None


def star(arms, kappa):
    """Discs that stick to one in the middle, pass through each other, and stay within 2 of it.

    Each sticks with the odds 2π κ to the area 3π of its ring.
    """

    def constraints(x):
        squares = jnp.sum((x[1:] - x[:1]) ** 2, axis=1)
        return jnp.concatenate([jnp.sqrt(squares) - 1, 4 - squares])

    model = sj.Model(
        constraints,
        lambda x, labels: np.log(kappa) * jnp.sum(labels == sj.EQUALITY),
        strata=sj.Rules(["one-sided"] * arms + ["inequality"] * arms),
        measure="delta",
        recentre=sj.Translations(),
    )
    start = np.r_[[[0, 0]], np.full((arms, 2), 1.0)]
    return model, start, arms * 2 * kappa / (2 * kappa + 3)


def star_bonds(make_target):
    model, start, exact = star(8, 1.0)
    size = {"num_chains": 24, "num_warmup": 2000, "num_draws": 1000, "thin": 12}
    run = sj.sample(KEY, make_target(model), start, **size)
    return run.estimate(lambda x, labels: jnp.sum(labels == sj.EQUALITY)), exact


TARGETS = {
    "tuned": lambda model: model,
    "paper": lambda model: sj.RandomWalk(model, sigma=0.15),
}


@long
@pytest.mark.parametrize("name", TARGETS)
def test_chains_that_run_one_at_a_time_are_exact(name):
    assert_matches(*star_bonds(TARGETS[name]), cap=0.04)


@long
def test_their_determinant_is_needed(breaking):
    unpack = sparse.Listed.unpack
    breaking(
        sparse.Listed, "unpack", lambda self, values, fill=0: unpack(self, 0 * values + 1, fill)
    )
    assert_differs(*star_bonds(TARGETS["tuned"]), cap=0.04)


def test_short_runs_give_every_function_its_turn(unoptimised_once):
    model = sj.Model(lambda x: x, lambda x, labels: -x @ x)
    kernel = turns.TurnWalk(model, turns=9.0)
    run = sj.sample(KEY, kernel, np.full(8, 0.1), num_warmup=0, num_draws=1, num_chains=256)
    assert (run.labels == sj.EQUALITY).any(axis=(0, 1)).all()


def test_a_broadcast_may_translaid_out():
    def function(x):
        return jax.lax.broadcast_in_dim(x.reshape(2, 3), (3, 2, 1), (1, 0)).ravel()

    found = singles.take_apart(function, POINT[:6], range(6)).variables
    np.testing.assert_array_equal(found, [function(jnp.arange(6))])


def test_integer_parameters_are_fixed_only_if_they_pick_variables():
    def indices(function, parameter):
        model = sj.Model(Partial(function, jnp.array(parameter)))
        model, layout = laid_out(model, jnp.asarray(POINT), "cpu")
        assert Space(model, jnp.asarray(POINT), layout).singles is not None
        return layout.traits.indices

    assert indices(lambda n, x: x[:4] - n, 3) == ()
    assert indices(lambda p, x: jax.vmap(lambda k: x[p[k]])(jnp.arange(2)), [5, 2]) == ((5, 2),)


class TestAUsersOwnStep:
    state = sj.State(jnp.arange(3.0), jnp.array([sj.INEQUALITY]))

    def trace(self, log_density, **options):
        kernel = sj.LevelSetWalk(sj.Model(lambda x: x @ x - 1, log_density))
        step = jax.vmap(lambda key: kernel.step(key, self.state), **options)
        return str(jax.make_jaxpr(step)(jax.random.split(KEY, 4)))

    def test_never_reads_the_functions_of_an_earlier_model(self):
        slope = [1234.5]
        earlier = sj.LevelSetWalk(sj.Model(lambda x: x @ x - 1, lambda x, labels: slope[0] * x[0]))
        with jax.checking_leaks():
            jax.eval_shape(lambda key: earlier.step(key, self.state), KEY)
        slope[0] = 6789.5
        text = self.trace(lambda x, labels: 1234.5 * x[0])
        assert "1234.5" in text and "6789.5" not in text

    def test_may_name_its_axis(self):
        assert "iota" in self.trace(lambda x, labels: x[0] * jax.lax.axis_index("c"), axis_name="c")

    def test_makes_no_callback_while_it_is_traced(self):
        calls = []
        assert "callback" in self.trace(
            lambda x, labels: jax.debug.callback(calls.append, x) or x[0]
        )
        assert not calls
