"""`anneal` against exact evidences, and beside BlackJAX's adaptive tempered SMC.

python benchmarks/annealing.py two_modes | crime | blackjax | coverage [SEEDS]
"""

import itertools
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, logsumexp, softmax

import stratjax as sj

CRIME = Path(__file__).parents[1] / "notebooks" / "uscrime.csv"


class Case(NamedTuple):
    prior: sj.Model
    log_likelihood: Callable
    start: np.ndarray
    quantity: Callable
    mean: np.ndarray
    log_evidence: float

    def anneal(self, seed, **options):
        return sj.anneal(jax.random.key(seed), *self[:3], **options)


def two_modes(n=10):
    """A normal prior of deviation 5, and two far peaks. The quantity is the narrow one's share.

    In ten dimensions that peak holds only 0.2% of the weight at some powers.
    """
    centres, widths, weights = np.array([-4.0, 4.0]), np.array([0.3, 0.6]), np.array([0.3, 0.7])

    def log_likelihood(x, labels):
        each = jax.scipy.stats.norm.logpdf(x[:, None], centres, widths).sum(axis=0)
        return jax.nn.logsumexp(each, b=weights)

    variances = 25 + widths**2
    logs = np.log(weights) - n * (centres**2 / variances + np.log(2 * np.pi * variances)) / 2
    return Case(
        sj.Model(None, lambda x, labels: -x @ x / 50),
        log_likelihood,
        np.full(n, 4.0),
        lambda x, labels: x.mean() < 0,
        softmax(logs)[0],
        logsumexp(logs),
    )


def crime_data():
    """Standardised logs; notebooks/10_spike_and_slab.ipynb gives the data's credit."""
    table = np.loadtxt(CRIME, delimiter=",", skiprows=1)
    table = np.where(np.arange(16) == 1, table, np.log(np.maximum(table, 1e-300)))
    table = (table - table.mean(axis=0)) / table.std(axis=0)
    return table[:, :-1], table[:, -1]


def crime(shape=2.0, scale=0.5):
    """Each coefficient is 0 or N(0, σ²), at even odds, and σ² is inverse gamma.

    The last variable is log σ. The exact values sum over all 2¹⁵ subsets.
    """
    design, response = crime_data()
    n, p = design.shape

    def log_prior(z, labels):
        used = jnp.sum(labels == sj.FREE)
        squares = (z[:p] @ z[:p] / 2 + scale) * jnp.exp(-2 * z[p])
        return -used * (z[p] + np.log(2 * np.pi) / 2) - 2 * shape * z[p] - squares

    def log_likelihood(z, labels):
        return jax.scipy.stats.norm.logpdf(response, design @ z[:p], jnp.exp(z[p])).sum()

    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=p)))
    precisions = np.eye(p) + subsets[:, :, None] * (design.T @ design) * subsets[:, None]
    pulls = subsets * (response @ design)
    explained = (np.linalg.solve(precisions, pulls[..., None])[..., 0] * pulls).sum(axis=1)
    logs = -np.linalg.slogdet(precisions)[1] / 2 - p * np.log(2) - n * np.log(2 * np.pi) / 2
    logs += gammaln(shape + n / 2) - gammaln(shape) + shape * np.log(scale)
    logs -= (shape + n / 2) * np.log(scale + (response @ response - explained) / 2)
    return Case(
        sj.Model(lambda z: z[:p], log_prior, strata=sj.Rules("two-sided")),
        log_likelihood,
        np.zeros(p + 1),
        lambda z, labels: labels == sj.FREE,
        softmax(logs) @ subsets,
        logsumexp(logs),
    )


def timed(function, *args, **options):
    began = time.process_time()
    result = function(*args, **options)
    return time.process_time() - began, result


def default_call(case, seeds):
    for seed in range(seeds):
        seconds, run = timed(case.anneal, seed)
        found = run.estimate(case.quantity)
        worst = np.argmax(np.abs(found.value - case.mean) / found.stderr)
        value, stderr, exact = (np.ravel(a)[worst] for a in (found.value, found.stderr, case.mean))
        print(
            f"{seconds:.0f} CPU s, {32 * run.num_draws:,} particles. Log evidence "
            f"{run.log_evidence}, exactly {case.log_evidence:.3f}. The mean with the highest z: "
            f"{value:.4f} ± {stderr:.4f}, exactly {exact:.4f}. Warnings: {run.summary().warnings}",
            flush=True,
        )


def coverage(case, seeds, **options):
    """A row for the log evidence and one for the quantity."""
    rows = []
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore"):
            run = case.anneal(seed, **options)
            found = run.log_evidence, run.estimate(case.quantity)
        pairs = zip(found, (case.log_evidence, case.mean), strict=True)
        rows.append(
            [(each.value - exact, each.stderr, bool(each.warning)) for each, exact in pairs]
        )
    print("| quantity | bias | rms error | rms stated error | within 2 errors | most z | warned |")
    for name, (errors, stated, warned) in zip(
        ("log evidence", "share"), np.transpose(rows, (1, 2, 0)), strict=True
    ):
        z = np.abs(errors / stated)
        print(
            f"| {name} | {errors.mean():.4f} | {rms(errors):.4f} | {rms(stated):.4f} | "
            f"{np.sum(z < 2)} of {seeds} | {z.max():.1f} | {warned.sum():.0f} |"
        )


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def with_blackjax(case, count):
    """It is given exact draws of the prior, and the step size that suits the narrow peak."""
    import blackjax
    from blackjax.smc import extend_params, resampling

    size = len(case.start)

    @jax.jit
    def step(key, state):
        power = jnp.minimum(1.3 * state.tempering_param + 0.003, 1)  # about the next one
        width = (1 / 25 + power / 0.3**2) ** -0.5
        settings = {"step_size": 0.8 * width, "inverse_mass_matrix": jnp.ones(size)}
        hmc = blackjax.hmc.build_kernel()
        smc = blackjax.adaptive_tempered_smc(
            lambda x: case.prior.log_density(x, None),
            lambda x: case.log_likelihood(x, None),
            lambda *args, **named: hmc(*args, **named, num_integration_steps=3),
            blackjax.hmc.init,
            extend_params(settings),
            resampling.systematic,
            target_ess=0.8,
            num_mcmc_steps=2,
        )
        state, info = smc.step(key, state)
        return state, info.log_likelihood_increment

    def run(seed):
        key = jax.random.key(seed)
        state = blackjax.smc.tempered.init(5 * jax.random.normal(key, (count, size)))
        total = 0.0
        while state.tempering_param < 1:
            key = jax.random.fold_in(key, 1)
            state, increment = step(key, state)
            total += float(increment)
        return total, float(state.weights @ (state.particles.mean(axis=1) < 0))

    return run


def against_blackjax(seeds, count=32768):
    """The time to a given error is in proportion to seconds × error²."""
    case = two_modes()

    def ours(seed):
        run = case.anneal(seed, num_draws=count // 32)
        with warnings.catch_warnings(action="ignore"):
            return run.log_evidence.value, np.mean(run.positions.mean(axis=2) < 0)

    print("| program | first call, s | later calls, s | rms errors | seconds to an error of 0.02 |")
    for name, program in {"BlackJAX": with_blackjax(case, count), "stratjax": ours}.items():
        seconds, found = zip(*(timed(program, seed) for seed in range(seeds)), strict=True)
        errors, each = rms(np.array(found) - [case.log_evidence, case.mean]), np.mean(seconds[1:])
        needed = (each * (errors / 0.02) ** 2).round()
        print(
            f"| {name} | {seconds[0]:.1f} | {each:.1f} | {errors.round(3)} | {needed} |", flush=True
        )


if __name__ == "__main__":
    tasks = {
        "two_modes": lambda seeds=1: default_call(two_modes(), seeds),
        "crime": lambda seeds=1: default_call(crime(), seeds),
        "blackjax": lambda seeds=16: against_blackjax(seeds),
        "coverage": lambda seeds=60: coverage(two_modes(4), seeds, num_draws=128),
    }
    tasks[sys.argv[1]](*map(int, sys.argv[2:]))
