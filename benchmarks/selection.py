"""Variable selection on simulated genotypes, beside millipede's tempered Gibbs sampler.

    python benchmarks/selection.py linear|logistic|poisson [covariates]
    python benchmarks/selection.py growth
    other/bin/python benchmarks/selection.py linear|logistic --millipede

millipede needs PyTorch, and so may live in an environment without JAX. Both samplers get the
same data and prior. Times are CPU seconds, compilation included.
"""

import argparse
import functools
import resource
import time

import numpy as np

SLAB, EXPECTED, INTERCEPT = 0.5, 5, 10.0  # the prior: two deviations, and the effects expected
EFFECTS = {"linear": 0.35, "logistic": 0.7, "poisson": 0.3}


def simulate(family, num_covariates, num_people=500):
    """Standardised genotypes, of which neighbours are nearly identical, and three effects."""
    rng = np.random.default_rng(0)
    # Each chromosome is a mosaic of six ancestors, with a few mutations.
    ancestors = rng.random((6, num_covariates)) < 0.35
    shape = (2, num_people, num_covariates)
    segments = np.cumsum(rng.random(shape) < 0.01, axis=2)
    copied = np.take_along_axis(rng.integers(6, size=shape), segments, axis=2)
    alleles = ancestors[copied, np.arange(num_covariates)] ^ (rng.random(shape) < 0.004)
    design = alleles.sum(axis=0) - alleles.sum(axis=0).mean(axis=0)
    design /= np.maximum(design.std(axis=0), 0.05)
    common = np.flatnonzero(ancestors.any(axis=0) & ~ancestors.all(axis=0))
    causal = common[(np.array([0.2, 0.5, 0.8]) * len(common)).astype(int)]
    signal = design[:, causal] @ (EFFECTS[family] * np.array([1, -1, 0.7]))
    responses = {
        "linear": signal + rng.normal(size=num_people),
        "logistic": rng.random(num_people) < 1 / (1 + np.exp(-signal)),
        "poisson": rng.poisson(np.exp(signal)),
    }
    return design, responses[family].astype(float)


def system_of(family, design, response):
    import numpyro
    import numpyro.distributions as dist

    import stratjax as sj
    from stratjax.distributions import SpikeSlab

    def model():
        unit = 1.0
        if family == "linear":  # both priors scale with the noise, as millipede's do
            unit = numpyro.sample("noise", dist.LogUniform(1e-3, 1e3))
        intercept = numpyro.sample("intercept", dist.Normal(0, INTERCEPT * unit))
        with numpyro.plate("variant", design.shape[1]):
            prior = SpikeSlab(dist.Normal(0, SLAB * unit), EXPECTED / design.shape[1])
            mean = intercept + numpyro.sample("beta", prior) @ design.T
        likelihoods = {
            "linear": lambda: dist.Normal(mean, unit),
            "logistic": lambda: dist.Bernoulli(logits=mean),
            "poisson": lambda: dist.Poisson(np.e**mean),
        }
        numpyro.sample("y", likelihoods[family](), obs=response)

    return sj.systems.from_numpyro(model)


def with_stratjax(family, design, response, **options):
    import jax

    import stratjax as sj

    system = system_of(family, design, response)
    run = sj.sample(jax.random.key(0), system.model, system.position, num_chains=32, **options)
    included = run.estimate(lambda x, labels: labels == sj.FREE)
    summary = run.summary()
    print(summary.splitlines()[0], *summary.warnings, sep="\n")
    return included.value, included.stderr, run


def with_millipede(family, design, response, repeats=8):
    """Its errors come from the spread between repeats."""
    import millipede
    import pandas

    prior = {"S": EXPECTED, "tau": SLAB**-2, "tau_intercept": INTERCEPT**-2}
    each = []
    for seed in range(repeats):
        table = pandas.DataFrame(design).assign(y=response)
        if family == "linear":
            selector = millipede.NormalLikelihoodVariableSelector(
                table, "y", precompute_XX=True, **prior
            )
        else:
            selector = millipede.BernoulliLikelihoodVariableSelector(table, "y", **prior)
        selector.run(T=4000, T_burnin=500, verbosity=None, seed=seed)
        each.append(selector.pip.to_numpy())
    return np.mean(each, axis=0), np.std(each, axis=0, ddof=1) / repeats**0.5


def report(seconds, included, errors):
    is_unsure = (included > 0.05) & (included < 0.95)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{len(included):,} covariates: {seconds:.0f} s, {memory:.1f} GB. The {is_unsure.sum()} "
        f"unsure ones have an RMS error of {np.sqrt(np.mean(errors[is_unsure] ** 2)):.4f}."
    )
    for index in np.sort(np.argsort(-included)[:6]):
        print(f"  {index:5}  {included[index]:.3f} ± {errors[index]:.3f}")


def growth():
    """The whole call at each size, and then the time of one chain's step."""
    import jax

    import stratjax as sj

    for num_covariates in (100, 1000, 10_000):
        data, began = simulate("linear", num_covariates), time.process_time()
        *found, run = with_stratjax("linear", *data, num_draws=100, target_ess=400)
        report(time.process_time() - began, *found)
        seconds = []
        # The first call compiles, and the difference of the others leaves out the set-up.
        for thin in (8, 8, 8 + 100_000 // num_covariates):
            began = time.process_time()
            sj.sample(
                jax.random.key(1), run.kernel, run.state, num_warmup=0, num_draws=1, thin=thin
            )
            seconds.append(time.process_time() - began)
        print(f"  a step takes {(seconds[2] - seconds[1]) / (32 * (thin - 8)) * 1e6:,.0f} µs")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=[*EFFECTS, "growth"])
    parser.add_argument("covariates", type=int, nargs="?", default=1000)
    parser.add_argument("--millipede", action="store_true")
    given = parser.parse_args()
    if given.case == "growth":
        growth()
    else:
        data, began = simulate(given.case, given.covariates), time.process_time()
        ours = functools.partial(with_stratjax, target_ess=400)
        found = (with_millipede if given.millipede else ours)(given.case, *data)[:2]
        report(time.process_time() - began, *found)
