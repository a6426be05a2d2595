"""Models on which a plain walk does not mix. Each gives (model, start, quantity, exact mean)."""

import itertools
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, softmax

import stratjax as sj

CRIME = Path(__file__).parents[1] / "notebooks" / "uscrime.csv"


def contacts(x, labels):
    return jnp.sum(labels == sj.EQUALITY)


def scales(sizes=(1.0, 1000.0, 0.01)):
    """Half-normal variables in different units, each with an atom at zero."""
    sizes = np.array(sizes)

    def log_density(x, labels):
        return (labels == sj.EQUALITY) @ np.log(sizes) - jnp.sum((x / sizes) ** 2) / 2

    stuck = np.full(len(sizes), 1 / (1 + np.sqrt(np.pi / 2)))
    return sj.Model(lambda x: x, log_density), sizes, lambda x, labels: labels == sj.EQUALITY, stuck


def selection(covariates, response):
    """Which covariates enter a regression, under Zellner's prior with g = n."""
    design, y = covariates - covariates.mean(axis=0), response - response.mean()
    n, p = design.shape
    gram = design.T @ design

    def log_density(z, labels):
        slopes, log_sd, is_in = z[:p], z[p], labels == sj.FREE
        factor = jnp.linalg.cholesky(jnp.where(jnp.outer(is_in, is_in), gram, np.eye(p)))
        prior = jnp.log(jnp.diag(factor)).sum() - is_in.sum() * (np.log(2 * np.pi * n) / 2 + log_sd)
        misfit = jnp.sum((y - design @ slopes) ** 2) + slopes @ gram @ slopes / n
        return prior - (n - 1) * log_sd - misfit / (2 * jnp.exp(2 * log_sd))

    # Every subset's evidence follows from the share of the variance that it leaves.
    units = design / np.linalg.norm(design, axis=0)
    cosines, pulls = units.T @ units, units.T @ y / np.linalg.norm(y)
    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=p)))
    matrices = np.where(subsets[:, :, None] * subsets[:, None], cosines, np.eye(p))
    solved = np.linalg.solve(matrices, (subsets * pulls)[..., None])[..., 0]
    evidence = -subsets.sum(axis=1) * np.log1p(n) - (n - 1) * np.log1p(n * (1 - solved @ pulls))
    model = sj.Model(lambda z: z[:p], log_density, strata=sj.Rules("two-sided"))
    start = np.append(np.zeros(p), np.log(y.std()))
    return model, start, lambda z, labels: labels == sj.FREE, softmax(evidence / 2) @ subsets


def crime(*, raw=False):
    """The US crime data; notebooks/10_spike_and_slab.ipynb gives its credit."""
    table = np.loadtxt(CRIME, delimiter=",", skiprows=1)
    if not raw:
        table = np.where(np.arange(16) == 1, table, np.log(np.maximum(table, 1e-300)))
    return selection(table[:, :-1], table[:, -1])


def simplex(n=50):
    rules = sj.Rules(["inequality"] * n + ["equality"])
    model = sj.Model(lambda x: [x, jnp.sum(x) - 1], strata=rules)
    return model, np.ones(n) / n, lambda x, labels: n * jnp.sum(x**2), 2 * n / (n + 1)


def rods(n=100, kappa=0.5, spacing=1.5):
    """Sticky unit rods on a ring."""
    model = sj.Model(
        lambda x: jnp.diff(x, append=x[0] + n * spacing) - 1,
        lambda x, labels: math.log(kappa) * contacts(x, labels),
        measure="delta",
    )
    k = np.arange(n)
    logs = k * np.log(kappa / (n * (spacing - 1))) - gammaln([k + 1, n - k + 1, n - k]).sum(axis=0)
    return model, spacing * k, contacts, softmax(logs) @ k


def ring(n=100):
    """A closed freely jointed chain, from a circle, and its squared radius of gyration."""
    model = sj.Model(
        lambda x: (jnp.sum((jnp.roll(x, 1, axis=0) - x) ** 2, axis=1) - 1) / 2,
        strata=sj.Rules("equality"),
        measure="delta",
    )
    circle = np.exp(2j * np.pi * np.arange(n) / n) / (2 * np.sin(np.pi / n))
    start = np.stack([circle.real, circle.imag, np.zeros(n)], axis=1)
    return model, start, lambda x, labels: jnp.var(x, axis=0).sum(), (n + 1) / 12


def wall():
    """Forty spheres on a wall, near adsorption. The value is from a transfer operator."""
    system = sj.systems.wall_polymer(40, 0.8944)
    return system.model, system.position, lambda x, labels: system.count(labels, "wall"), 11.318


def slanted_box(n=20, thinness=1e-4):
    """A box with sides from 1 down to `thinness`, turned at random, from near a corner."""
    turn = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    faces = turn / np.geomspace(1, thinness, n)[:, None]
    model = sj.Model(lambda x: [faces @ x, 1 - faces @ x], strata=sj.Rules("inequality"))
    start = np.linalg.solve(faces, np.full(n, 0.01))
    return model, start, lambda x, labels: (faces @ x) ** 2, np.full(n, 1 / 3)


def raw_regression(n=200):
    """Covariates as a survey gives them: in their own units, with powers and near copies."""
    rng = np.random.default_rng(0)
    age, income = rng.uniform(30, 60, n), rng.lognormal(11, 0.4, n)
    height, dose = rng.normal(1.7, 0.1, n), rng.exponential(1e-4, n)
    copies = [income * rng.normal(0.7, 0.01, n), 39.37 * height + rng.normal(0, 0.15, n)]
    powers = [age, age**2, age**3, age * income, dose, dose**2]
    covariates = np.stack([income, height, *copies, *powers, *rng.normal(size=(4, n))], axis=1)
    response = 2e-5 * income + 4 * height + 1e-3 * age**2 + 3000 * dose + rng.normal(size=n)
    return selection(covariates, response)


def flux_network(hubs=12, branches=6):
    """Steady fluxes S v = b, with 0 < v < 2000. Each hub splits its supply among pathways."""
    supplies = np.geomspace(1e-3, 1e3, hubs)
    splitting = np.r_[np.ones(branches), np.zeros(branches)]
    passing = np.c_[np.eye(branches), -np.eye(branches)]
    matrix = np.kron(np.eye(hubs), np.vstack([splitting, passing]))
    return matrix, np.kron(supplies, np.eye(branches + 1)[0]), np.repeat(supplies, 2 * branches)


def fluxes(branches=6):
    """That polytope has 144 variables, 84 equalities and 288 bounds. Shares are Dirichlet."""
    matrix, supply, totals = flux_network(branches=branches)
    rules = sj.Rules(["equality"] * len(matrix) + ["inequality"] * 2 * len(totals))
    model = sj.Model(lambda v: [matrix @ v - supply, v, 2000 - v], strata=rules)
    exact = np.full(len(totals), 2 / (branches * (branches + 1)))
    return model, totals / branches, lambda v, labels: (v / totals) ** 2, exact


def orthant(n=40):
    """The positive part of a sphere: a curved stratum with many walls."""
    model = sj.Model(lambda x: [x @ x - 1, x], strata=sj.Rules(["equality"] + ["inequality"] * n))
    exact = np.exp(gammaln(n / 2) - gammaln((n + 1) / 2)) / np.sqrt(np.pi)
    return model, np.full(n, n**-0.5), lambda x, labels: x.mean(), exact
