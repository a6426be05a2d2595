"""`SpikeSlab`, and NumPyro models as systems."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import KEY, assert_matches, counting_compilations
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS, Predictive
from numpyro.infer.util import constrain_fn, log_density, potential_energy
from scipy import special, stats

import stratjax as sj
from stratjax.distributions import SpikeSlab, log_prob_given
from stratjax.model.model import in_coordinates, log_weight
from stratjax.model.parameters import jit, prepare

long = pytest.mark.long
SPIKE = SpikeSlab(dist.Normal(), 0.5)


def test_a_spike_slab_draws_from_its_density(unoptimised_once):
    prior = SpikeSlab(dist.HalfNormal(np.array([1.0, 3.0])), np.array([[0.2], [1.0]]))
    draws = np.asarray(jax.jit(lambda: prior.sample(KEY, (20_000,)))())
    mean, variance, logs = jax.jit(
        lambda: (prior.mean, prior.variance, prior.log_prob(np.array([[[0.0]], [[2.0]], [[-1.0]]])))
    )()
    assert np.allclose((draws != 0).mean(axis=0), [[0.2], [1]], atol=0.012)
    assert np.all(abs(draws.mean(axis=0) - mean) < 4 * np.sqrt(variance / len(draws)))
    assert np.allclose(draws.var(axis=0), variance, rtol=0.1)
    assert np.allclose(np.exp(logs[0]), [[0.8], [0]]) and np.all(logs[2] == -np.inf)
    assert np.allclose(np.exp(logs[1]), stats.halfnorm.pdf(2, scale=[1, 3]) * [[0.2], [1]])


def test_gradient_samplers_refuse_a_latent_spike_slab_but_not_an_observed_one():
    def start(model):
        return jax.eval_shape(lambda: NUTS(model).init(KEY, 1, model_args=(), model_kwargs={}))

    shifted = dist.TransformedDistribution(SPIKE, dist.transforms.AffineTransform(1, 2))
    for prior in (SPIKE.expand([2]).to_event(1), shifted):
        with pytest.raises(ValueError, match="from_numpyro"):
            start(lambda prior=prior: sample("b", prior))
    with pytest.raises(ValueError, match="from_numpyro"):
        jax.eval_shape(jax.grad(SPIKE.log_prob), 1.0)
    start(lambda: sample("y", SpikeSlab(dist.Normal(sample("m", dist.Normal())), 0.5), obs=1.0))


def subsampled():
    with plate("culprit", 10, subsample_size=3):
        sample("x", dist.Normal())


def scanned(prior):
    return lambda: scan(lambda carry, _: (carry, sample("culprit", prior)), 0, None, length=3)


def mixture(*parts):
    either = dist.Categorical(np.array([0.5, 0.5]))
    return dist.MixtureGeneral(either, list(parts), support=dist.constraints.real)


REFUSED = {
    "point mass.*SpikeSlab": lambda: sample("culprit", mixture(dist.Delta(0.0), dist.Normal())),
    "has a point": lambda: sample(
        "culprit", dist.HurdleGamma(0.5, 2.0, 1.0).expand([2]).to_event()
    ),
    "a point mass": scanned(dist.HurdleLogNormal(0.5, 0.0, 1.0)),
    "never be drawn": lambda: sample("culprit", SpikeSlab(dist.HurdleGamma(0.5, 2.0, 1.0), 0.5)),
    "discrete": lambda: sample("culprit", dist.Bernoulli(0.5)),
    "is discrete": scanned(dist.Poisson(1.0)),
    "subsamples": subsampled,
    "mutable": lambda: numpyro.primitives.mutable("culprit", 1.0),
    "inside a Masked": lambda: sample("culprit", SPIKE.mask(False)),
    "inside scan": scanned(SPIKE),
    "no transform": lambda: sample("culprit", dist.ProjectedNormal(np.ones(3))),
    "a handler": handlers.substitute(lambda: sample("culprit", dist.Normal()), {"culprit": 1.0}),
    "does not reach 0": lambda: sample("culprit", SpikeSlab(dist.Uniform(1, 2), 0.5)),
    "data are finite": lambda: sample("culprit", dist.Normal(sample("m", SPIKE)), obs=np.nan),
}


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("reason", REFUSED)
def test_what_cannot_be_sampled_is_refused_by_name(reason, unoptimised_once):
    with pytest.raises(ValueError, match=f"'culprit'.*{reason}"):
        sj.systems.from_numpyro(REFUSED[reason])


def intricate(y, *, weight):
    limit = sample("limit", dist.Gamma(2, 1))
    shares = sample("shares", dist.Dirichlet(np.ones(3)))
    with plate("rows", 2):
        inside = sample("inside", dist.Uniform(0, limit))
    _, path = scan(
        lambda last, _: (sample("path", dist.LogNormal(last)),) * 2, limit, None, length=3
    )
    mean = deterministic("mean", shares @ path + inside.sum())
    with handlers.scale(scale=weight), handlers.mask(mask=y > 0), plate("data", len(y)):
        sample("y", dist.Normal(mean), obs=y)


def test_the_density_is_numpyros_own(unoptimised_once):
    args, kwargs = (np.array([1.0, -1.0, 2.0]),), {"weight": 0.5}
    system, labels = sj.systems.from_numpyro(intricate, *args, **kwargs), np.zeros(0, np.int32)
    assert set(system.position) == {"limit", "shares", "inside", "path", "mean"}
    model, _ = in_coordinates(system.model, system.position)

    @jax.jit
    def pairs(point):
        x, parts = model.coordinates.to_user(point), model.coordinates.parts(point)
        ours = system.prior.log_density(x, labels) + system.log_likelihood(x, labels)
        return [
            (log_weight(model, point, labels), -potential_energy(intricate, args, kwargs, parts)),
            (ours, log_density(intricate, args, kwargs, x)[0]),
            (
                system.log_likelihood(x, labels),
                dist.Normal(x["mean"]).log_prob(args[0])[::2].sum() / 2,
            ),
            (model.coordinates.from_user(x), point),
        ]

    for ours, theirs in pairs(np.sin(np.arange(8.0))):
        assert np.allclose(ours, theirs)
    with pytest.raises(ValueError, match="no value for the site 'shares'"):
        sj.sample(KEY, system.model, {"limit": 1.0})


def density_of(system):
    """The log density in the sampler's coordinates, where no entry is 0, and those coordinates."""
    model = system.model.replace(coordinates=system.model.structure.coordinates(system.model))
    labels = np.full(len(model.names), sj.FREE, np.int32)
    return lambda point: log_weight(model, point, labels), model.coordinates


def backwards(seen):
    def step(last, y):
        level = sample("level", dist.Normal(last))
        noise = sample("noise", dist.Uniform(0, 1 + level**2))
        sample("y", dist.Normal(level, noise), obs=y)
        return level, level

    deterministic("path", scan(step, 0.0, seen, reverse=True)[1])


def test_a_reversed_scan_keeps_the_order_of_its_inputs(unoptimised_once):
    seen, point = np.array([1.0, 2.0, 4.0]), np.sin(np.arange(6.0))
    density, coordinates = density_of(sj.systems.from_numpyro(backwards, seen))

    @jax.jit
    def pairs(point):
        x = coordinates.to_user(point)
        as_run = {name: part[::-1] for name, part in coordinates.parts(point).items()}
        theirs = constrain_fn(backwards, (seen,), {}, as_run, return_deterministic=True)
        return [
            (coordinates.from_user(x), point),
            (density(point), -potential_energy(backwards, (seen,), {}, as_run)),
            *((x[name], theirs[name]) for name in ("level", "noise", "path")),
        ]

    for ours, theirs in pairs(point):
        assert np.allclose(ours, theirs)


def test_an_event_of_spike_slabs_is_scaled_as_a_whole(unoptimised_once):
    def model():
        with plate("rows", 2), handlers.scale(scale=np.array([1.0, 3.0])):
            sample("b", SPIKE.expand([2]).to_event(1))

    point = np.array([0.1, 2.0, -0.4, 0.7])
    exact = (stats.norm.logpdf(point) + np.log(0.5)) @ [1, 1, 3, 3]
    assert np.isclose(jax.jit(density_of(sj.systems.from_numpyro(model))[0])(point), exact)


def test_a_slab_that_is_cut_at_infinity_has_its_gradient(float32, unoptimised_once):
    low, values = np.array([0, -np.inf]), np.array([0.7, -1.2])

    @jax.jit
    @jax.value_and_grad
    def total(size):
        cut = dist.TruncatedNormal(0, size, low=low, high=np.inf).expand([1, 2])
        return log_prob_given(SpikeSlab(cut, 1.0), values, np.zeros(2, bool)).sum()

    exact = stats.norm.logpdf(values, 0, 2).sum() + np.log(2), np.sum(values**2 / 8 - 1 / 2)
    assert np.allclose(total(2.0), exact, rtol=1e-5)


def bounded(x, y):
    top = sample("top", dist.LogNormal())
    sample("y", dist.Uniform(0, top * x), obs=y)


@pytest.mark.parametrize("kind", [np.array, pd.Series])
def test_data_may_be_numpys_or_pandas(kind, unoptimised_once):
    system = sj.systems.from_numpyro(bounded, kind([1.0, 3.0]), y=kind([0.5, 4.5]))
    found = jax.jit(jax.vmap(lambda top: system.log_likelihood({"top": top}, np.zeros(0, int))))
    assert np.allclose(found(np.array([1.4, 2.0])), [-np.inf, -np.log(12)])


def test_small_weights_of_a_simplex_keep_their_digits(float32, unoptimised_once):
    system = sj.systems.from_numpyro(lambda: sample("w", dist.Dirichlet(np.full(4, 0.1))))
    (density, coordinates), point = density_of(system), np.array([25, -30, 20], np.float32)
    breaks = point.astype(float) - np.log([3, 2, 1])
    logs = np.append(special.log_expit(breaks), 0) + np.append(
        0, special.log_expit(-breaks).cumsum()
    )
    found, back = jax.jit(lambda p: (density(p), coordinates.from_user(coordinates.to_user(p))))(
        point
    )
    exact = 0.1 * logs.sum() + special.gammaln(0.4) - 4 * special.gammaln(0.1)
    assert np.isclose(found, exact, rtol=1e-5) and np.allclose(back, point, rtol=1e-5)


def test_deterministic_sites_have_full_precision_on_a_gpu(float32, unoptimised_once):
    def model(design):
        deterministic("mean", design @ sample("beta", dist.Normal().expand([3])))

    coordinates = density_of(sj.systems.from_numpyro(model, np.eye(3)))[1]
    traced = jax.jit(coordinates.to_user).trace(np.ones(3, np.float32))
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def timed(days, y, noise):
    """In float32 the days would all be equal, until NumPy has centred them."""
    slope = sample("slope", dist.Normal(0, 100 * y.std()))
    sample("y", dist.Normal(deterministic("mean", slope * (days - days.mean())), noise), obs=y)


DAYS = 1e10 + np.arange(3.0)


def test_data_are_parameters_and_are_prepared_in_full_precision(float32, unoptimised_once):
    def likelihood(y, noise):
        system = sj.systems.from_numpyro(timed, DAYS, np.array(y), noise)
        model = prepare(*in_coordinates(system.model, system.position))
        return system, jitted(model, np.ones(1, np.float32), np.zeros(0, np.int32))

    jitted = jit(log_weight)
    likelihood([1.0, 2.5, 3.0], 0.7)
    with counting_compilations() as compiled:
        system, found = likelihood(y := [-1.5, 0.3, 0.9], 0.4)
    exact = stats.norm.logpdf(y, [-1, 0, 1], 0.4).sum()
    assert not compiled and np.isclose(found, exact + stats.norm.logpdf(1, 0, 100 * np.std(y)))
    assert any(np.array_equal(leaf, np.float32(y)) for leaf in jax.tree.leaves(system.model))
    copy = pickle.loads(pickle.dumps(system))
    assert np.isclose(jax.jit(lambda: copy.log_likelihood({"slope": 1.0}, None))(), exact)


@long
def test_a_loop_over_data_sets_compiles_once(float32):
    for number, y in enumerate(np.array([[1.0, 2.5, 3.0], [-1.5, 0.3, 0.9], [4.0, 0.1, -3.0]])):
        with counting_compilations() as compiled:
            system = sj.systems.from_numpyro(timed, DAYS, y, noise := 0.3 + number)
            run = sj.sample(KEY, system.model, system.position, num_draws=200)
        assert not (number and compiled)
        slope = (y[2] - y[0]) / (2 + (noise / 100 / y.std()) ** 2)
        assert_matches(run.estimate(lambda x, labels: x["mean"][2]), slope, cap=0.03)


@long
def test_a_real_site_in_a_scan_with_missing_data_is_exact(float32):
    seen, is_seen = np.array([1.0, np.nan, 4.0, 2.0]), np.array([True, False, True, True])

    def model():
        def step(last, _):
            return (sample("level", dist.Normal(last)),) * 2

        levels = scan(step, 0.0, None, length=4, reverse=True)[1]
        with plate("time", 4):
            sample("y", dist.LogNormal(levels), obs=np.exp(seen), obs_mask=is_seen)

    system = sj.systems.from_numpyro(model)
    run = sj.sample(
        KEY,
        system.model,
        system.position,
    )
    covariance = np.minimum.outer(*2 * [np.arange(4.0, 0, -1)])[:, is_seen]
    exact = covariance @ np.linalg.solve(covariance[is_seen] + np.eye(3), seen[is_seen])
    found = run.estimate(lambda x, labels: jnp.append(x["level"], jnp.log(x["y"][1])))
    assert_matches(found, np.append(exact, exact[1]), cap=0.02)
    assert run.summary().warnings == []


def directions(angles):
    """A sharp mean across the seam under each kind of prior, and an angle that hardly has one."""
    means = sample("mean", dist.VonMises(0, 0.1)), sample("flat", dist.Uniform(-np.pi, np.pi))
    sample("loose", dist.VonMises(3, 0.5))
    for name, mean in zip("yz", means, strict=True):
        sample(name, dist.VonMises(mean, 20), obs=angles)


@long
def test_a_circular_site_is_a_circle(float32):
    angles, grid = np.array([3.0, -3.1, 3.05, 2.9, -3.0]), (np.arange(4000) - 1999.5) * np.pi / 2000
    logs = 20 * np.cos(angles[:, None] - grid).sum(axis=0)
    weights = np.exp([logs + 0.1 * np.cos(grid), logs, 0.5 * np.cos(grid - 3)])
    exact = weights @ (grid < 0) / weights.sum(axis=1)
    weights = special.softmax([0.1 * np.cos(grid), 0 * grid], axis=1)
    evidence = np.log(weights @ np.exp(logs) / (2 * np.pi * special.i0(20)) ** 5).sum()

    system = sj.systems.from_numpyro(directions, angles)
    run = sj.sample(KEY, system.model, system.position, num_draws=300)
    annealed = sj.anneal(KEY, system.prior, system.log_likelihood, system.position, num_draws=128)
    for each in (run, annealed):
        found = each.estimate(lambda x, labels: jnp.stack([x["mean"], x["flat"], x["loose"]]) < 0)
        assert_matches(found, exact, cap=0.015)
        assert each.summary().warnings == [] and abs(each.positions["loose"]).max() <= np.pi
    assert_matches(annealed.log_evidence, evidence, cap=0.08)


def counted(concentration):
    weights = sample("weights", dist.Dirichlet(np.full(4, concentration)))
    sample("counts", dist.Multinomial(10, weights), obs=np.array([7, 0, 3, 0]))


@long
def test_a_sparse_dirichlet_is_exact_or_says_that_floats_are_too_coarse(float32):
    system = sj.systems.from_numpyro(counted, 0.1)
    run = sj.sample(KEY, system.model, system.position)
    found = run.estimate(lambda x, labels: x["weights"])
    assert_matches(found, np.array([7.1, 0.1, 3.1, 0.1]) / 10.4, cap=[0.002, 3e-4, 0.002, 3e-4])
    assert run.summary().warnings == []

    system = sj.systems.from_numpyro(counted, 0.01)
    with pytest.warns(UserWarning, match="'weights' has weight nearer to an end"):
        run = sj.sample(KEY, system.model, system.position, num_draws=100)
        assert "enable_x64" in run.estimate(lambda x, labels: x["weights"]).warning


@long
@pytest.mark.filterwarnings("ignore:At .* proposed points")
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_an_evidence_says_if_floats_cannot_hold_the_prior(x64):
    y = np.sin(np.arange(8.0))

    def evidence(shape):
        def model():
            precision = sample("precision", dist.Gamma(shape, 0.001))
            sample("y", dist.Normal(0, precision**-0.5), obs=y)

        system = sj.systems.from_numpyro(model)
        run = sj.anneal(KEY, system.prior, system.log_likelihood, system.position, num_draws=128)
        return run.log_evidence

    with jax.enable_x64(x64):
        with pytest.warns(UserWarning, match="evidence is too high.*'precision'|'precision' has"):
            assert "evidence is too high" in evidence(0.001).warning
        exact = 0.2 * np.log(0.001) - 4.2 * np.log(0.001 + y @ y / 2) - 4 * np.log(2 * np.pi)
        assert_matches(evidence(0.2), exact + special.gammaln(4.2) - special.gammaln(0.2), 0.08)


@long
def test_rivals_that_only_swap_are_not_said_to_be_stuck(float32):
    def model():
        effects = sample("b", SpikeSlab(dist.Normal(0, 3), np.array([9e-9, 1e-9])))
        sample("y", dist.Normal(effects.sum(), 0.1), obs=2.0)

    system = sj.systems.from_numpyro(model)
    run = sj.sample(KEY, system.model, system.position, num_draws=200)
    assert_matches(run.estimate(lambda x, labels: x["b"] != 0), [0.9, 0.1], cap=0.01)
    assert not run.counts[:, sj.Move.GAIN, sj.Cause.ACCEPTED].any()
    assert run.summary().warnings == []


def sparse_means(slabs, seen):
    inclusion, size = sample("inclusion", dist.Beta(1, 4)), sample("size", dist.Uniform(1, 3))
    with plate("effects", seen.shape[1]):
        effects = [sample(name, SpikeSlab(slab(size), inclusion)) for name, slab in slabs.items()]
    sample("y", dist.Normal(deterministic("mean", jnp.stack(effects))), obs=seen)


def sparse_means_exactly(slabs, seen):
    """The means of the inclusion, of the size, and of each effect's label."""
    inclusion, sizes = (np.arange(200) + 0.5) / 200, 1 + (np.arange(50) + 0.5) / 25
    effects = ((np.arange(4000) - 1999.5) / 150)[:, None]
    densities = np.stack([slab(effects, sizes) for slab in slabs])
    ratios = np.einsum("aen,aes->san", np.exp(seen[:, None] * effects - effects**2 / 2), densities)
    included = inclusion[:, None, None] * ratios.reshape(len(sizes), -1) / 150
    either = 1 - inclusion[:, None, None] + included
    weights = either.prod(axis=2) * (1 - inclusion[:, None]) ** 3
    weights /= weights.sum()
    labels = np.einsum("is,isn->n", weights, included / either)
    return np.array([inclusion @ weights.sum(axis=1), sizes @ weights.sum(axis=0), *labels])


SLABS = {
    "normal": (lambda size: dist.Normal(0, size), lambda x, size: stats.norm.pdf(x, 0, size)),
    "positive": (dist.HalfNormal, lambda x, size: stats.halfnorm.pdf(x, 0, size)),
    "negative": (
        lambda size: dist.TruncatedNormal(0, size, high=0),
        lambda x, size: stats.halfnorm.pdf(-x, 0, size),
    ),
    "bounded": (lambda size: dist.Uniform(0, size), lambda x, size: stats.uniform.pdf(x, 0, size)),
    "cornered": (lambda size: dist.Laplace(0, size), lambda x, size: stats.laplace.pdf(x, 0, size)),
    "vanishing": (
        lambda size: dist.LogNormal(jnp.log(size), 0.3),
        lambda x, size: stats.lognorm.pdf(x, 0.3, 0, size),
    ),
}


def run_sparse_means(names, count, **options):
    seen = np.resize([3.0, 1.5, -2.0, 0.0, 0.5, -0.5, 1.0], (len(names), count))
    args = {name: SLABS[name][0] for name in names}, seen
    system = sj.systems.from_numpyro(sparse_means, *args)
    run = sj.sample(KEY, system.model, system.position, **options)
    found = run.estimate(
        lambda x, labels: jnp.append(jnp.stack([x["inclusion"], x["size"]]), x["mean"] != 0)
    )
    assert_matches(found, sparse_means_exactly([SLABS[name][1] for name in names], seen), cap=0.025)
    return args, system, run


@long
def test_a_wide_hierarchical_model_is_exact_and_its_draws_go_back_to_numpyro(float32):
    args, system, run = run_sparse_means(["normal", "positive"], 20, num_draws=300, thin=4)
    assert run.summary().warnings == []
    assert run.summary().data["strata"][0]["equalities"].startswith("all")
    assert run.names[21] == "positive[1]" and run.positions["positive"].min() == 0
    assert np.array_equal(
        run.positions["mean"].reshape(128, 300, 40) == 0, run.labels == sj.EQUALITY
    )

    data = run.to_arviz(log_likelihood=system.pointwise_log_likelihood)
    assert {"inclusion", "size", "normal", "positive", "mean"} <= set(data.posterior)
    expected = stats.norm.logpdf(args[1], run.positions["mean"][0])
    assert np.allclose(data.log_likelihood["y"][0], expected, atol=1e-4)

    draws = {name: each[:8] for name, each in run.positions.items()}
    again = Predictive(handlers.uncondition(sparse_means), draws, batch_ndims=2)(KEY, *args)
    assert abs(np.std(again["y"] - draws["mean"]) - 1) < 0.02


@long
@pytest.mark.parametrize(("count", "target_ess"), [(2, 8000), (10, 2000)], ids=["narrow", "wide"])
def test_slabs_of_every_shape_are_exact(count, target_ess):
    # A slab that ends at a latent site blocks that site's moves, more than warm-up can tell.
    # So two such slabs get a long run, and ten are left out.
    names = [name for name in SLABS if count == 2 or name != "bounded"]
    run = run_sparse_means(names, count, num_chains=64, target_ess=target_ess)[2]
    assert run.summary().warnings == []


@long
def test_forced_and_forbidden_effects_start_where_they_must(tmp_path):
    inclusion = np.resize([1.0, 0.0, 0.3, 0.05], 40)
    system = sj.systems.from_numpyro(lambda: sample("b", SpikeSlab(dist.Normal(2, 0.2), inclusion)))
    run = sj.sample(KEY, system.model, system.position, target_ess=1000, checkpoint=tmp_path)
    assert_matches(run.estimate(lambda x, labels: x["b"] != 0), inclusion, cap=0.02)
    assert_matches(run.estimate(lambda x, labels: (x["b"][0] - 2) ** 2), 0.04, cap=0.002)
    assert run.summary().warnings == []
    assert np.array_equal(sj.load(tmp_path).positions["b"], run.positions["b"])


def not_centred(tau, top):
    effect = deterministic("effect", tau * sample("z", dist.Normal()))
    sample("flat", dist.Uniform(0, top))
    sample("y", dist.Normal(effect, 1), obs=1.0)


@long
def test_reweighting_reads_the_sites_and_the_supports_of_the_new_model(float32):
    def model_for(tau=1.0, top=1.0):
        return sj.systems.from_numpyro(not_centred, tau, top).model

    def effect(x, labels):
        return x["effect"]

    system = sj.systems.from_numpyro(not_centred, 1.0, 1.0)
    reweighter = sj.Reweighter(sj.sample(KEY, system.model, system.position, num_draws=500))
    assert_matches(reweighter.estimate(model_for(1.5), effect), 2.25 / 3.25, 0.02)
    slope = jax.grad(lambda tau: reweighter.mean(model_for(tau), effect))(1.5)
    assert abs(slope - 3 / 3.25**2) < 0.03
    assert_matches(reweighter.estimate(model_for(top=0.5), lambda x, labels: x["flat"]), 0.25, 0.01)
    with pytest.warns(UserWarning, match="'flat' has a wider support"):
        reweighter.log_z(model_for(top=1.05))


def scaled(tau):
    return sj.systems.from_numpyro(not_centred, jnp.asarray(tau), 1.0)


@long
def test_models_in_one_batch_each_observe_their_own_sites(float32):
    systems, options = [scaled(0.5), scaled(3.0)], {"plain_vmap": True, "num_chains": 32}
    runs = sj.sweep(
        KEY,
        [each.model for each in systems],
        systems[0].position,
        observe=lambda x, labels: x["effect"],
        **options,
    )
    assert_matches(runs[0].estimate(), 0.2, 0.02)
    assert_matches(runs[1].estimate(), 0.9, 0.02)


def test_a_sweep_of_plain_numbers_names_the_cure():
    systems = [sj.systems.from_numpyro(not_centred, tau, 1.0) for tau in (1.0, 5.0)]
    with pytest.raises(ValueError, match=r"as jnp.asarray\(number\)"):
        sj.sweep(KEY, [each.model for each in systems], systems[0].position)


@long
def test_runs_with_other_supports_are_pooled_in_the_widest(float32):
    def bounded(top):
        sample("y", dist.Normal(sample("x", dist.Uniform(0, top)), 0.5), obs=1.0)

    models = [sj.systems.from_numpyro(bounded, jnp.asarray(top)).model for top in (30.0, 1.5)]
    runs = sj.sweep(KEY, models, {"x": 1.0}, num_draws=500)
    found = sj.Reweighter(runs).estimate(models[0], lambda x, labels: x["x"])
    assert_matches(found, stats.truncnorm.mean(-2, 58, 1, 0.5), 0.004)
    with pytest.raises(ValueError, match="List first the run whose supports are widest"):
        sj.Reweighter(runs[::-1])


@long
@pytest.mark.filterwarnings("ignore:.*warm-up", "ignore:.*not mixed")
def test_a_checkpoint_refuses_other_data_in_a_deterministic_site(tmp_path):
    def run(new, num_draws):
        def predicts():
            deterministic("predicted", new * sample("slope", dist.Normal()))

        system, options = sj.systems.from_numpyro(predicts), {"num_chains": 8, "num_warmup": 50}
        options |= {"num_draws": num_draws, "checkpoint": tmp_path / "run"}
        return sj.sample(KEY, system.model, system.position, **options)

    run(3.0, 10)
    with pytest.raises(ValueError, match="deterministic sites"):
        run(30.0, 20)
    assert run(3.0, 20).num_draws == 20
