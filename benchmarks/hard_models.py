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
    """The US crime data; notebooks/10_sparse_regression.ipynb gives its credit."""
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
