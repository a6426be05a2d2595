"""The default call on posteriors of posteriordb: each is right, or warns.

The data and the reference means in data/posteriordb are from stan-dev/posteriordb, under the
licence there. Each mean comes with its Monte Carlo error. `-s` shows a row for each posterior.
"""

import json
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import KEY
from numpyro import deterministic, factor, plate, sample
from numpyro.distributions import constraints

import stratjax as sj

POSTERIORS = json.loads((Path(__file__).parent / "data/posteriordb/posteriors.json").read_text())


def flat(name, support=constraints.real, shape=()):
    return sample(name, dist.ImproperUniform(support, (), shape))


def centred_schools(y, sigma):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("school", len(y)):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), sigma), obs=y)


def noncentred_schools(y, sigma):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("school", len(y)):
        theta = deterministic("theta", mu + tau * sample("z", dist.Normal()))
        sample("y", dist.Normal(theta, sigma), obs=y)


def autoregression(y, order=5):
    lagged = np.lib.stride_tricks.sliding_window_view(y[:-1], order)[:, ::-1]
    alpha = sample("alpha", dist.Normal(0, 10))
    beta = sample("beta", dist.Normal(0, 10).expand([order]))
    noise = sample("sigma", dist.HalfCauchy(2.5))
    sample("y", dist.Normal(alpha + jnp.dot(lagged, beta), noise), obs=y[order:])


def arma(y):
    mu = sample("mu", dist.Normal(0, 10))
    phi, theta = (sample(name, dist.Normal(0, 2)) for name in ("phi", "theta"))
    surprises = y - mu - phi * jnp.append(mu, y[:-1])
    _, errors = jax.lax.scan(lambda last, new: (new - theta * last,) * 2, 0.0, surprises)
    factor("y", dist.Normal(0, sample("sigma", dist.HalfCauchy(2.5))).log_prob(errors))


def garch(y, sigma1):
    mu, base = flat("mu"), flat("alpha0", constraints.positive)
    reaction = flat("alpha1", constraints.unit_interval)
    persistence = flat("beta1", constraints.interval(0, 1 - reaction))
    shocks = base + reaction * (y[:-1] - mu) ** 2
    first = jnp.asarray(sigma1**2, float)
    _, later = jax.lax.scan(lambda last, new: (new + persistence * last,) * 2, first, shocks)
    sample("y", dist.Normal(mu, jnp.sqrt(jnp.append(first, later))), obs=y)


def covariance(x, nugget):
    length, size = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    return size**2 * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2) + nugget * jnp.eye(len(x))


def gaussian_process(x, y):
    nugget = sample("sigma", dist.HalfNormal(1))
    sample("y", dist.MultivariateNormal(0, covariance(x, nugget)), obs=y)


def poisson_process(x, k):
    root = jnp.linalg.cholesky(covariance(x, 1e-10))
    f = deterministic("f", root @ sample("z", dist.Normal().expand([len(x)])))
    sample("k", dist.Poisson(jnp.exp(f)), obs=k)


def hidden_markov(y):
    rows = jnp.stack([sample(f"theta{i}", dist.Dirichlet(jnp.ones(2))) for i in (1, 2)])
    mu = flat("mu", constraints.positive_ordered_vector, (2,))
    factor("prior", dist.Normal(jnp.array([3, 10])).log_prob(mu))
    emissions = dist.Normal(mu).log_prob(y[:, None])

    def forward(logs, emission):
        return jax.nn.logsumexp(logs[:, None] + jnp.log(rows), axis=0) + emission, None

    factor("y", jax.nn.logsumexp(jax.lax.scan(forward, emissions[0], emissions[1:])[0]))


def trend(x, y, pmualpha, psalpha, pmubeta, psbeta):
    """The years are not centred, so the two coefficients are almost collinear."""
    alpha = sample("alpha", dist.Normal(pmualpha, psalpha))
    beta = sample("beta", dist.Normal(pmubeta, psbeta))
    sample("y", dist.Normal(alpha + beta * x, flat("sigma", constraints.positive)), obs=y)


def bushes(weight, **columns):
    design = np.column_stack([np.ones(len(weight)), *columns.values()])
    mean = jnp.dot(design, flat("beta", shape=design.shape[1:]))
    sample("weight", dist.Normal(mean, flat("sigma", constraints.positive)), obs=weight)


MODELS = {
    centred_schools: "eight_schools-eight_schools_noncentered",
    noncentred_schools: "eight_schools-eight_schools_noncentered",
    autoregression: "arK-arK",
    arma: "arma-arma11",
    garch: "garch-garch11",
    gaussian_process: "gp_pois_regr-gp_regr",
    poisson_process: "gp_pois_regr-gp_pois_regr",
    hidden_markov: "hmm_example-hmm_example",
    trend: "kilpisjarvi_mod-kilpisjarvi",
    bushes: "mesquite-mesquite",
}


def entry(sites, name):
    """By Stan's name for it, which counts from 1."""
    site, _, index = name.rstrip("]").partition("[")
    return sites[site][int(index) - 1] if index else sites[site]


@pytest.mark.long
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_the_default_call_is_right_or_warns(model):
    posterior, began = POSTERIORS[MODELS[model]], time.process_time()
    data = {name: np.array(value) for name, value in posterior["data"].items()}
    system = sj.systems.from_numpyro(model, **data)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        run = sj.sample(KEY, system.model, system.position)
        found = run.estimate(
            lambda x, _: jnp.stack([entry(x, name) for name in posterior["means"]])
        )
    said = [str(each.message) for each in raised if each.category is UserWarning]
    means, errors = np.transpose(list(posterior["means"].values()))
    z = np.abs(found.value - means) / np.hypot(found.stderr, errors)
    seconds = time.process_time() - began
    print(f"\n| {model.__name__} | {seconds:.0f} | {found.ess.min():,.0f} | {z.max():.1f} | {said}")
    # The reference has 10,000 draws, so these caps ask for 400 effective samples.
    assert said or (np.all(z < 4) and np.all(found.stderr < 5 * errors))
