"""Wide models: jumps that the gradient chooses, swaps, and what tunes them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import KEY, assert_differs, assert_matches
from scipy.special import logsumexp, softmax

import stratjax as sj
from stratjax.annealing import pilot
from stratjax.bayes.system import Posterior
from stratjax.distributions import SpikeSlab
from stratjax.geometry import wide
from stratjax.kernels.compose import Every
from stratjax.kernels.guided import basis, guide, jump, pair, ridge
from stratjax.kernels.guided.trajectory import FreeTrajectory
from stratjax.kernels.guided.walk import GuidedWalk
from stratjax.tracing.walk import all_equations
from stratjax.tuning import guided, profiles

long = pytest.mark.long


def quadrature(ranges, is_free, held=0.0, nodes=24):
    """Gauss's points in the free variables, with the others held, and the logs of their weights."""
    roots, weights = np.polynomial.legendre.leggauss(nodes)
    axes = [
        ((low + high + (high - low) * roots) / 2, (high - low) * weights / 2)
        if free
        else ([at], [1])
        for (low, high), free, at in zip(ranges, is_free, held + 0.0 * is_free, strict=True)
    ]
    points, weights = (
        np.stack(np.meshgrid(*each), -1).reshape(-1, len(axes)) for each in zip(*axes, strict=True)
    )
    return points, np.log(weights).sum(axis=1)


# Two rivals of opposite sign, a variable below a wall, and one that no function pins.
PINS, SLOPES = np.array([0.0, 0.2, 0.5, 0.0]), np.array([1.0, 0.5, -2.0])
RANGES = [(-4, 4), (-4, 4), (-4, 0.5), (-0.5, 4)]
SUBSETS = np.array(list(itertools.product([False, True], repeat=3)))


def small_density(x, is_free, xp=jnp):
    fit = x[..., 0] - 0.8 * x[..., 1] + 0.4 * x[..., 2] + 0.5 * x[..., 3] - 1.5
    return -(fit**2) - xp.sum(x**2 / 2 + x**4 / 10, axis=-1) + is_free @ np.array([0.3, -0.4, 0.5])


def small_quantities(x, labels):
    return jnp.append(jnp.all((labels[:3] != sj.EQUALITY) == SUBSETS, axis=1), x)


def small_exact():
    masses, means = [], []
    for subset in SUBSETS:
        points, logs = quadrature(RANGES, np.append(subset, True), PINS)
        weights = np.exp(logs + small_density(points, subset, np)) / abs(SLOPES[~subset]).prod()
        masses.append(weights.sum())
        means.append(weights @ points)
    return np.append(masses, np.sum(means, axis=0)) / np.sum(masses)


def small_estimate(kind=jump.GuidedJump):
    """With a basis and a guide that fit badly, so that no error can cancel."""
    model = sj.Model(
        lambda x: jnp.append(SLOPES * (x - PINS)[:3], x[3] + 0.5),
        lambda x, labels: small_density(x, labels[:3] != sj.EQUALITY),
        strata=sj.Rules(["two-sided", "two-sided", "one-sided", "inequality"]),
        measure="delta",
    )
    skewed = np.array([0.4, 1.1, 0.7, 0.8]), np.array([[-0.5, 0.3, 0.4, 0.0]])
    guess = np.array([1, -0.5, 0, 0]), np.array([0.5, 0, -0.4, 0])
    # Pairs alone would keep the parity of the equalities, so a few single jumps join them.
    singles = [Every(6, jump.GuidedJump(model, *skewed, *guess))] if kind is pair.PairJump else []
    if kind is ridge.RidgeJump:  # one of its variables has no pin, as before the first fit
        guess = (
            np.array([2.0, 0, 3, 1]),
            np.eye(4) + 0.7 * np.array([1, 1, 1, -1]) * [[1], [1], [1], [-1]],
        )
    trajectory = Every(4, FreeTrajectory(model, *skewed, 0.6, 2))
    kernel = GuidedWalk(trajectory, *singles, kind(model, *skewed, *guess))
    run = sj.sample(KEY, kernel, PINS, num_warmup=100, num_draws=600, thin=6)
    is_pinned = run.labels[..., :3] == sj.EQUALITY
    assert np.array_equal(run.positions[..., :3] == PINS[:3], is_pinned)
    return run.estimate(small_quantities)


@pytest.mark.parametrize(
    "kind", [jump.GuidedJump, ridge.RidgeJump, pytest.param(pair.PairJump, marks=long)]
)
def test_the_moves_are_exact_however_poor_their_guide(kind):
    assert_matches(small_estimate(kind), small_exact(), cap=0.006)


def _stretched(distance, source, target):
    return target.centre + 1.3 * (distance - source.centre)


class _Overconfident(guide.Logistic):
    def draw(self, uniform):
        return guide.Logistic(self.centre, 0.7 * self.width, self.is_cut).draw(uniform)


BREAKS = {
    "the swap's Jacobian": (jump, "_carry_over", _stretched),
    "the cut at a wall": (guide.Logistic, "log_density", lambda self, t: -abs(t - self.centre)),
    "the choice": (jump, "choose", lambda weights, u: guide.choose(weights**2, u)),
    "the shear's reverse": (basis.Basis, "displace", lambda self, point, step: point + step),
    "the choice of a partner": (pair, "choose", lambda weights, u: guide.choose(weights**8, u)),
    "the guess along a ridge": (ridge, "Logistic", _Overconfident),
}


@long
@pytest.mark.parametrize("name", BREAKS)
def test_a_broken_term_shows(name, breaking):
    breaking(*BREAKS[name])
    kind = {pair: pair.PairJump, ridge: ridge.RidgeJump}.get(BREAKS[name][0], jump.GuidedJump)
    assert_differs(small_estimate(kind), small_exact(), cap=0.02)


def is_wide(constraints, strata="two-sided", density=lambda x, labels: -x @ x, size=50):
    model = sj.Model(constraints, density, strata=sj.Rules(strata))
    return wide.wide_layout(model, jnp.zeros(size), "cpu") is not None


def test_only_functions_that_pin_a_variable_each_make_a_model_wide():
    assert is_wide(lambda x: 2 - 3 * x[::-1][:45], "one-sided")
    assert is_wide(lambda x: jnp.append(x, 9 - x @ x), ["two-sided"] * 50 + ["inequality"])
    assert not is_wide(lambda x: x[:10])
    assert is_wide(lambda x: x[:2], size=10) and not is_wide(lambda x: x[:2], "one-sided", size=10)
    assert not is_wide(jnp.diff)
    assert not is_wide(jnp.sinh)
    assert not is_wide(lambda x: jnp.append(x[:25], 1 - x[:25]), "one-sided")
    assert not is_wide(lambda x: jnp.append(x, x.sum() - 1), ["one-sided"] * 50 + ["equality"])
    shape = jax.ShapeDtypeStruct((), float)
    assert not is_wide(lambda x: x, density=lambda x, _: jax.pure_callback(np.sum, shape, x))


def test_no_array_has_all_functions_by_all_variables_and_none_is_promoted():
    size = 3000
    model = sj.Model(lambda x: x[1:], lambda x, labels: -x @ x, strata=sj.Rules("two-sided"))
    point, labels = jnp.zeros(size, "float32"), jnp.ones(size - 1, "int32")
    layout = wide.wide_layout(model, point, "cpu")
    kernel = guided.guided_walk(model, layout).replace(layout=layout).with_dtype(point.dtype)

    def everything(state):
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            states = jax.tree.map(lambda leaf: jnp.stack([leaf] * 8), state)
            lead = kernel.members()[-1]
            fits = guided._fit(lead, states), profiles.fit_ridges(lead, states, 16)
            moved = kernel.move(KEY, state)
        return moved, fits, kernel.init(state.position)

    traced = jax.make_jaxpr(everything)(sj.State(point, labels))
    sizes = [var.aval.size for eqn in all_equations(traced) for var in eqn.outvars]
    assert size <= max(sizes) < 200 * size


LIKELIHOODS = {
    "logistic": (
        lambda rng, m: rng.random(m.shape) < 1 / (1 + np.exp(-m)),
        lambda y, m, xp: y * m - xp.logaddexp(0, m),
    ),
    "poisson": (lambda rng, m: rng.poisson(np.exp(m)), lambda y, m, xp: y * m - xp.exp(m)),
}


@long
@pytest.mark.parametrize(
    ("family", "kind", "masks"),
    [
        ("logistic", "two-sided", True),
        ("poisson", "one-sided", False),
    ],
)
def test_the_default_call_selects_among_rivals_in_any_units(family, kind, masks, float32):
    """Each group of observations has three nearly identical covariates, so that it is exact."""
    rng, (draw, log_likelihood) = np.random.default_rng(0), LIKELIHOODS[family]
    groups, units = 20, 10.0 ** rng.uniform(-3, 3, (20, 3))
    design = rng.normal(size=(groups, 40, 1)) + 0.15 * rng.normal(size=(groups, 40, 3))
    effects = np.where(np.arange(groups) < 4, np.linspace(1.3, -2.5, groups), 0)
    response = draw(rng, effects[:, None] * design[..., 0]).astype(float)

    def log_density(x, labels):
        is_free = (labels != sj.EQUALITY).reshape(groups, 3)
        beta = (jnp.where(is_free, x, 0) if masks else x) / units
        fit = log_likelihood(response, jnp.einsum("gnk,gk->gn", design, beta), jnp).sum()
        return fit - jnp.sum(beta**2 / 2 + is_free * (3 + np.log(units)))

    masses = np.zeros((groups, len(SUBSETS)))
    for number, subset in enumerate(SUBSETS):
        nodes = [1, 400, 160, 60][subset.sum()]
        points, logs = quadrature([(0 if kind == "one-sided" else -4, 4)] * 3, subset, nodes=nodes)
        logs = logs - (points**2).sum(axis=1) / 2 - 3 * subset.sum()
        for group in range(groups):
            fit = log_likelihood(response[group], points @ design[group].T, np).sum(axis=1)
            masses[group, number] = logsumexp(logs + fit)
    exact = np.exp(masses - logsumexp(masses, axis=1, keepdims=True)) @ SUBSETS

    model = sj.Model(lambda x: x, log_density, strata=sj.Rules(kind))
    run = sj.sample(KEY, model, np.zeros((groups, 3)), target_ess=2000)
    assert isinstance(run.kernel, GuidedWalk) and run.summary().warnings == []
    assert_matches(run.estimate(lambda x, labels: labels != sj.EQUALITY), exact.ravel(), cap=0.012)


def near_copies(size):
    """Regression under a wide slab, where two covariates are copies and three are powers."""
    rng = np.random.default_rng(0)
    design, age = rng.normal(size=(200, size)), rng.uniform(30, 60, 200)
    design[:, -1] = design[:, -2] + 0.01 * design[:, -1]
    design[:, -5:-2] = age[:, None] ** np.arange(1, 4)
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    # The other covariates are made independent of these five, which can then be summed alone.
    design[:, :-5] -= design[:, -5:] @ np.linalg.lstsq(design[:, -5:], design[:, :-5])[0]
    response = design[:, -1] + design[:, -4] + rng.normal(size=200)

    def log_density(x, labels):
        odds = float(np.log(0.1 / np.sqrt(2 * np.pi * 100)))
        return (
            odds * count_free(x, labels) - x @ x / 200 - jnp.sum((response - design @ x) ** 2) / 2
        )

    subsets, logs = np.array(list(itertools.product([False, True], repeat=5))), []
    for subset in subsets:
        chosen = design[:, -5:][:, subset]
        precision, pull = chosen.T @ chosen + np.eye(subset.sum()) / 100, response @ chosen
        fit = pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(100 * precision)[1]
        logs.append(fit / 2 + subset.sum() * np.log(0.1))
    model = sj.Model(lambda x: x, log_density, strata=sj.Rules("two-sided"))
    return model, softmax(logs) @ _counts_of_copies(subsets * 1.0)


def _counts_of_copies(is_free):
    return is_free[..., -5:] @ np.array([[1, 0], [1, 0], [1, 0], [0, 1], [0, 1.0]])


@long
@pytest.mark.parametrize("size", [8, 60])
def test_nearly_collinear_covariates_are_released_together_often_enough(size, float32):
    model, exact = near_copies(size)
    run = sj.sample(KEY, model, np.zeros(size), num_chains=128, target_ess=4000)
    found = run.estimate(lambda x, labels: _counts_of_copies(1.0 * (labels == sj.FREE)))
    assert_matches(found, exact, cap=0.006)


def opposed(inclusion, is_plain, size=8):
    """Two covariates that matter only together, the exact inclusions, and the log evidence."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(1000, size))
    design[:, 1] = 0.95 * design[:, 0] + np.sqrt(1 - 0.95**2) * design[:, 1]
    response = 0.8 * (design[:, 0] - design[:, 1]) + rng.normal(size=1000)
    # Turned so that only the first rows bear on the coefficients, which makes each step cheap.
    turn, design = np.linalg.qr(design)
    response = response @ turn

    def model():
        beta = numpyro.sample("beta", SpikeSlab(dist.Normal(), inclusion).expand([size]))
        numpyro.sample("y", dist.Normal(design @ beta), obs=response)

    subsets, logs = np.array(list(itertools.product([False, True], repeat=size))), []
    for subset in subsets:
        chosen = design[:, subset]
        precision, pull = chosen.T @ chosen + np.eye(subset.sum()), response @ chosen
        fit = pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision)[1]
        logs.append(fit / 2 + np.log(np.where(subset, inclusion, 1 - inclusion)).sum())
    evidence = logsumexp(logs) - response @ response / 2 - size / 2 * np.log(2 * np.pi)

    def log_prior(x, labels):
        odds = float(np.log(inclusion / (1 - inclusion) / np.sqrt(2 * np.pi)))
        return odds * jnp.sum(labels == sj.FREE) - x @ x / 2

    def log_likelihood(x, labels):
        return jax.scipy.stats.norm.logpdf(response, design @ x).sum()

    if is_plain:
        prior = sj.Model(lambda x: x, log_prior, strata=sj.Rules("two-sided"))
        joint = prior.replace(log_density=lambda *state: log_prior(*state) + log_likelihood(*state))
        system = Posterior(joint, np.zeros(size), prior, log_likelihood, None)
    else:
        system = sj.systems.from_numpyro(model)
    return system, softmax(logs) @ subsets, evidence


@long
@pytest.mark.parametrize("is_plain", [False, True], ids=["numpyro", "plain"])
def test_covariates_that_matter_only_together_are_found_and_weighed(is_plain, float32, monkeypatch):
    system, exact, evidence = opposed(1e-4, is_plain)
    runs = [sj.sample(KEY, system.model, system.position, num_draws=100)]
    arguments = system.prior, system.log_likelihood, system.position
    runs += [] if is_plain else [sj.anneal(KEY, *arguments, num_draws=100)]
    for run in runs:
        assert np.allclose((run.labels == sj.FREE).mean(axis=(0, 1)), exact, atol=0.002)
        assert isinstance(run.kernel, sj.LevelSetWalk) and run.kernel.sigma > 0
    if is_plain:
        return
    assert_matches(runs[1].log_evidence, evidence, cap=0.12)

    # A pilot that never goes back steps from power 0 to 1, and so never weighs the pair.
    monkeypatch.setattr(pilot, "_MOST_WEIGHT", np.inf)
    with pytest.warns(UserWarning, match="only at the last power"):
        assert sj.anneal(KEY, *arguments, num_draws=16).log_evidence.value < evidence - 5


def test_a_wild_pair_does_not_make_a_sound_model_look_undefined(float32, unoptimised_once):
    """Near 0 the density rises along a ridge, so a pair is proposed where `exp` overflows."""

    def log_density(x, labels):
        wall = jnp.exp(x[0] - x[1] - 20)
        return x[0] - x[1] - x.sum() ** 2 - wall**2 / (1 + wall)

    model, zeros = sj.Model(lambda x: x, log_density, strata=sj.Rules("two-sided")), jnp.zeros(2)
    kernel = pair.PairJump(model, zeros + 1, jnp.zeros((0, 2)), zeros, zeros)
    kernel = kernel.replace(layout=wide.wide_layout(model, zeros, "cpu"))
    state = sj.State(zeros, jnp.full(2, sj.EQUALITY, jnp.int32))
    info = jax.jit(jax.vmap(lambda key: kernel.move(key, state)[1]))(jax.random.split(KEY, 16))
    assert np.isnan(info.log_ratio[info.move == sj.Move.GAIN]).any()
    assert not np.any(info.cause == sj.Cause.NAN) and not info.is_accepted.any()


@pytest.mark.parametrize("kind", [pair.PairJump, ridge.RidgeJump])
def test_rounding_in_a_steep_guess_does_not_accept_a_hopeless_jump(kind, float32, unoptimised_once):
    """The guess peaks 10¹⁵ of its widths from the pin, where the density is negligible."""

    def log_density(x, labels):
        steep = -1e30 * (x - 3.3) ** 2 / 2
        return jnp.sum(steep - jax.lax.stop_gradient(steep)) - 1e3 * x @ x

    model, zeros = sj.Model(lambda x: x, log_density, strata=sj.Rules("two-sided")), jnp.zeros(2)
    guess = (zeros, zeros) if kind is pair.PairJump else (jnp.arange(2.0), jnp.eye(2))
    layout, state = wide.wide_layout(model, zeros, "cpu"), sj.State(zeros, jnp.full(2, sj.EQUALITY))

    def farthest(key, scale):
        kernel = kind(model, zeros + scale, jnp.zeros((0, 2)), *guess).replace(layout=layout)
        return abs(kernel.move(key, state)[0].position).max()

    found = jax.jit(jax.vmap(farthest))(jax.random.split(KEY, 500), jnp.linspace(0.5, 2, 500))
    assert found.max() < 0.4


def offset_means(odds, size=40):
    """Each observation is a shared level plus an effect of its own, which may be 0."""
    seen = np.where(np.arange(size) < 3, 4.0, np.sin(np.arange(size)))

    def log_density(odds, x, labels):
        misfit = jnp.sum((seen - x[0] - x[1:]) ** 2 + x[1:] ** 2 / 4) / 2
        return jnp.log(odds / np.sqrt(8 * np.pi)) * jnp.sum(labels == sj.FREE) - misfit

    density = jax.tree_util.Partial(log_density, odds)
    levels = np.linspace(-2, 2, 401)[:, None]
    spike = jnp.exp(-((seen - levels) ** 2) / 2)
    slab = odds * jnp.exp(-((seen - levels) ** 2) / 10) / np.sqrt(5)
    count = jnp.average((slab / (spike + slab)).sum(axis=1), weights=(spike + slab).prod(axis=1))
    return sj.Model(lambda x: x[1:], density, strata=sj.Rules("two-sided")), count


def count_free(x, labels):
    return jnp.sum(labels == sj.FREE, dtype=float)


@long
def test_a_wide_run_is_stored_and_goes_on_bit_for_bit(tmp_path):
    (model, exact), start = offset_means(0.1), np.zeros(41)
    whole = sj.sample(KEY, model, start, num_draws=400)
    assert_matches(whole.estimate(count_free), exact, cap=0.05)
    sj.sample(KEY, model, start, num_draws=100, checkpoint=tmp_path)
    resumed = sj.sample(KEY, model, start, num_draws=400, checkpoint=tmp_path)
    assert np.array_equal(resumed.positions, whole.positions)
    assert sj.load(tmp_path).kernel.sigma == whole.kernel.sigma
    again = sj.sample(
        KEY, sj.Cycle(whole.kernel, sj.LevelSetWalk(model)), whole.state, num_warmup=0
    )
    assert_matches(again.estimate(count_free), exact, cap=0.05)
    with pytest.raises(ValueError, match="tuned for functions that each pin one variable"):
        sj.sample(KEY, whole.kernel.replace(model=offset_means(0.1, 50)[0]), np.zeros(51))


@long
def test_a_wide_model_has_a_gradient_of_its_expectation():
    def mean(odds):
        model = offset_means(odds)[0]
        return sj.expectation(KEY, model, count_free, np.zeros(41), per_chain=True)

    exact = jax.grad(lambda odds: offset_means(odds)[1])(0.1)
    assert_matches(sj.gradient_estimate(mean, 0.1), exact, cap=1.0)


@long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_warm_up_finds_the_scale_of_a_slab_of_any_shape_in_any_unit(float32, unoptimised_once):
    units = np.geomspace(1e-3, 1e3, 8, dtype="float32")
    slabs = [
        lambda t: -(jnp.log(t) ** 2) / 0.18 - jnp.log(t),  # it vanishes at the pin
        lambda t: -t - jnp.log(t) / 2,  # it is infinite there
        lambda t: -t,
        lambda t: -jnp.log1p(t**2),
        lambda t: jnp.where(t < 1, 0, -jnp.inf),
    ]

    def log_density(x, labels):
        is_free = labels.reshape(x.shape) != sj.EQUALITY
        rows = zip(slabs, jnp.where(is_free, x / units, 1), strict=True)
        return jnp.where(is_free, jnp.stack([f(t) for f, t in rows]) - np.log(units) - 5, 0).sum()

    run = sj.sample(
        KEY,
        sj.Model(lambda x: x, log_density),
        np.zeros((5, 8)),
        num_chains=16,
        num_warmup=120,
        num_draws=1,
    )
    assert np.all(abs(np.log10(run.kernel.scales.reshape(5, 8) / units)) < 1)
