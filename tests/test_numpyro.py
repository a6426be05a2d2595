"""`SpikeSlab`, and NumPyro models as systems."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import KEY, assert_matches
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import NUTS, Predictive
from numpyro.infer.util import log_density, potential_energy
from scipy import stats

import stratjax as sj
from stratjax.distributions import SpikeSlab
from stratjax.model.model import in_coordinates, log_weight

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


REFUSED = {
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
@pytest.mark.parametrize(("count", "target_ess"), [(2, 8000), (10, 600)], ids=["narrow", "wide"])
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
