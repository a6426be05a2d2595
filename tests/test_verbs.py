"""Every verb with every kind of system.

Each system has a parameter a, which multiplies its density by exp(a q) for a quantity q. So one
function, log Z(a), gives the mean of q, the derivative of that mean, and the evidence.
"""

import functools
import json
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import KEY, assert_matches
from jax.tree_util import Partial
from scipy.special import gammaln, logsumexp

import stratjax as sj
from stratjax.analysis.estimate import estimate_mean
from stratjax.cli.main import main
from stratjax.particles import Box, PairPotential, Patches, Spheres, StickyPairs, System, build

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("lightly_optimised", "float32")]

STEP, RODS, DIMER = 0.3, 33, np.array([[0.5, 0.5], [2.0, 2.0]])
OPTIONS = {"num_chains": 32, "num_draws": 300}


class Kind(NamedTuple):
    system: Callable
    quantity: Callable
    log_z: Callable
    has_spheres: bool = True

    def slope(self, a, order=1):
        """A derivative of log Z."""
        nodes = [self.log_z(a + 0.01 * k) for k in (-1, 0, 1)]
        return np.diff(nodes, order).mean() / 0.01**order


def num_equalities(x, labels):
    return jnp.sum(labels == sj.EQUALITY)


def tilt(quantity, a, x, labels):
    return a * quantity(x, labels)


def first_entry(x, labels):
    return jnp.ravel(jax.tree.leaves(x)[0])[0]


def segment(a):
    density, strata = (
        Partial(Partial(tilt, Partial(num_equalities)), a),
        ["one-sided", "inequality"],
    )
    model = sj.Model(lambda x: jnp.array([x[0], 1 - x[0]]), density, strata=sj.Rules(strata))
    return System(model, np.array([0.5]), None)


def rods(a):
    blocks = Spheres(RODS, 1), StickyPairs(0.5 * jnp.exp(a)), Box(1.5 * RODS, periodic=True)
    return build(*blocks, position=1.5 * np.arange(RODS)[:, None])


def log_z_of_rods(a):
    k = np.arange(RODS)
    return logsumexp(k * (a - np.log(RODS)) - gammaln([k + 1, RODS - k + 1, RODS - k]).sum(axis=0))


def wells(a):
    block = StickyPairs(jnp.exp(a), width=0.02)
    return build(Spheres(2, 2), block, Box(3.0, periodic=True), position=DIMER)


def patches(a):
    blocks = StickyPairs(4 * jnp.exp(a)), Patches([[1, 0], [-1, 0]], np.pi / 4)
    return build(Spheres(2, 2), *blocks, Box(3.0, periodic=True), position=DIMER)


def triangle(a):
    density = Partial(Partial(tilt, Partial(first_entry)), 1 + a)
    return sj.systems.polytope([[1, 1]], [1], bounds=(0, None), log_density=density)


def normal_mean(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1), obs=y)


KINDS = {
    "plain": Kind(segment, num_equalities, lambda a: np.log(1 + np.exp(a)), False),
    "fluid": Kind(rods, num_equalities, log_z_of_rods),
    "wells": Kind(
        wells, num_equalities, lambda a: np.log(9 - 1.0004 * np.pi + 2 * np.pi * np.exp(a))
    ),
    "patches": Kind(patches, num_equalities, lambda a: np.log(9 - np.pi + 2 * np.pi * np.exp(a))),
    "polytope": Kind(
        triangle, first_entry, lambda a: np.log((np.exp(1 + a) - 2 - a) / (1 + a) ** 2), False
    ),
    "numpyro": Kind(
        lambda a: sj.systems.from_numpyro(normal_mean, a), first_entry, lambda a: a**2 / 4, False
    ),
}


@functools.cache
def system_of(name, a):
    return KINDS[name].system(jnp.float32(a))


@functools.cache
def run_of(name):
    system = system_of(name, 0)
    return sj.sample(KEY, system.model, system.position, **OPTIONS)


def check_mean(name, estimate, a):
    """The error is at most a tenth of the quantity's spread."""
    assert_matches(estimate, KINDS[name].slope(a), cap=0.1 * KINDS[name].slope(a, 2) ** 0.5)


def sample(name, folder):
    check_mean(name, run_of(name).estimate(KINDS[name].quantity), 0)


def checkpoint(name, folder):
    system, options = system_of(name, 0), OPTIONS | {"checkpoint": folder / "run"}
    sj.sample(KEY, system.model, system.position, **options | {"num_draws": 100})
    sj.sample(KEY, system.model, system.position, **options)
    loaded = sj.load(folder / "run")
    jax.tree.map(np.testing.assert_array_equal, loaded.positions, run_of(name).positions)


def sweep(name, folder):
    models, start = [system_of(name, a).model for a in (0, STEP)], system_of(name, 0).position
    runs = sj.sweep(KEY, models, start, exchange=True, num_warmup=300, **OPTIONS)
    check_mean(name, runs[1].estimate(KINDS[name].quantity), STEP)


def reweight(name, folder):
    found = sj.Reweighter(run_of(name)).estimate(system_of(name, STEP).model, KINDS[name].quantity)
    check_mean(name, found, STEP)


def expectation(name, folder):
    kind, start = KINDS[name], system_of(name, 0).position

    def means(a):
        model = kind.system(a).model
        return sj.expectation(KEY, model, kind.quantity, start, per_chain=True, **OPTIONS)

    variance = kind.slope(0, 2)
    assert_matches(sj.gradient_estimate(means, jnp.float32(0)), variance, cap=0.1 * variance)


def draws(name, folder):
    system = system_of(name, 0)
    chains = sj.warm_up(KEY, system.model, system.position, num_chains=32)
    states = jax.jit(lambda c: sj.draws(KEY, system.model, c, num_draws=300))(chains)
    values = jax.vmap(jax.vmap(KINDS[name].quantity))(*states)
    check_mean(name, estimate_mean(np.asarray(values, float)), 0)


def anneal(name, folder):
    kind, system = KINDS[name], system_of(name, 0)
    likelihood = functools.partial(tilt, kind.quantity, STEP)
    options = {"num_draws": 64, "checkpoint": folder / "run"}
    sj.anneal(KEY, system.model, likelihood, system.position, **options)
    run = sj.load(folder / "run")
    assert_matches(run.log_evidence, kind.log_z(STEP) - kind.log_z(0), cap=0.05)
    check_mean(name, run.estimate(kind.quantity), STEP)


def export(name, folder):
    run = run_of(name)
    run.to_csv(folder / "draws.csv")
    assert len(run.to_pandas()) == len((folder / "draws.csv").read_text().splitlines()) - 1
    assert run.to_arviz().posterior.sizes["draw"] == run.num_draws
    if not KINDS[name].has_spheres:
        return
    for suffix, write in [("xyz", run.to_xyz), ("gsd", run.to_gsd)]:
        write(folder / f"frames.{suffix}")
        assert len(sj.read_start(folder / f"frames.{suffix}")) == len(system_of(name, 0).radii)


def command(name, folder, capsys):
    source = folder / "mine.py"
    source.write_text(f"from test_verbs import system_of\nsystem = system_of({name!r}, 0)\n")
    arguments = "--chains", "32", "--draws", "300", "--seed", "0", "--no-cache", "--json"
    assert main(["run", str(source), "--out", str(folder / "run"), *arguments]) == 0
    assert json.loads(capsys.readouterr().out)["warnings"] == []
    check_mean(name, sj.load(folder / "run").estimate(KINDS[name].quantity), 0)


VERBS = sample, checkpoint, sweep, reweight, export, command, expectation, draws, anneal


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("name", KINDS)
def test_verb(name, verb, tmp_path, capsys):
    verb(name, tmp_path, *[capsys] * (verb is command))


def test_what_has_no_spheres_has_no_frames(tmp_path):
    with pytest.raises(ValueError, match="needs one array of particles"):
        run_of("numpyro").to_xyz(tmp_path / "frames.xyz")


def hard_and_sticky(count):
    box = Box(1.5 * count, periodic=True)
    start = 1.5 * np.arange(count)[:, None]
    return [build(Spheres(count, 1), StickyPairs(k), box, position=start) for k in (None, 0.5)]


@pytest.mark.parametrize("count", [3, RODS])
def test_the_chains_of_hard_spheres_are_refused_by_sticky_ones(count):
    hard, sticky = hard_and_sticky(count)
    chains = sj.warm_up(KEY, hard.model, hard.position, num_chains=32)

    def bonds(chains):
        return sj.expectation(KEY, sticky.model, num_equalities, chains, per_chain=True)

    for call in (bonds, jax.jit(bonds), functools.partial(sj.warm_up, KEY, sticky.model)):
        with pytest.raises(ValueError, match=r"one stratum.*chains\.state"):
            call(chains)
    k = np.arange(count)
    logs = -k * np.log(count) - gammaln([k + 1, count - k + 1, count - k]).sum(axis=0)
    found = np.asarray(bonds(sj.warm_up(KEY, sticky.model, chains.state)), float)
    exact = np.exp(logs - logsumexp(logs)) @ k
    assert_matches(estimate_mean(found[:, None]), exact, cap=0.03 * exact)


def test_sample_and_sweep_start_from_chains_as_from_their_states():
    system, options = system_of("plain", 0), {"num_draws": 4, "num_warmup": 4}
    kernel = sj.LevelSetWalk(system.model)
    chains = sj.warm_up(KEY, kernel, system.position, num_chains=8, num_warmup=4)
    for verb, target in [(sj.sample, kernel), (sj.sweep, [kernel])]:
        runs = (np.ravel(verb(KEY, target, s, **options))[0] for s in (chains, chains.state))
        np.testing.assert_array_equal(*(run.positions for run in runs))


def test_the_verbs_that_loop_in_python_refuse_traced_values():
    def calls(a):
        model, start = segment(a).model, [0.5]
        closure = model.replace(log_density=lambda x, labels: a * x[0])
        for each in (model, closure):
            clocked = sj.StickyBrownian(each, time_step=0.01)
            yield "sample", (sj.sample, KEY, each, start)
            yield "sweep", (sj.sweep, KEY, [each], start)
            yield "anneal", (sj.anneal, KEY, each, first_entry, start)
            passage = functools.partial(sj.dynamics.first_passage, max_time=1.0)
            yield "first_passage", (passage, KEY, clocked, start, lambda x, labels: x[0] > 0.9)

    def refuses(a):
        for name, (verb, *arguments) in calls(a):
            with pytest.raises(ValueError, match=f"{name} cannot run under grad"):
                verb(*arguments)
        return a

    jax.grad(refuses)(0.5)


def test_a_mean_over_paths_refuses_a_traced_box_that_is_too_short():
    @jax.jit
    def mean(length):
        blocks = Spheres(2, 1), StickyPairs(1.0), PairPotential(lambda r: r - 2.5, 2.5)
        system = build(*blocks, Box(length, periodic=True), position=jnp.array([[0.0], [1.5]]))
        kernel = sj.StickyBrownian(system.model, time_step=0.001)
        options = {"duration": 0.01, "num_chains": 8, "callbacks": False}
        return sj.dynamics.expectation(KEY, kernel, lambda x, _, t: t, system.position, **options)

    assert np.isnan(mean(4.9)) and np.isfinite(mean(5.1))


def test_chains_that_can_jump_serve_any_strata():
    def on_a_sphere(*kinds):
        return sj.Model(lambda x: jnp.append(x @ x - 1, x[:2] + 0.5), strata=sj.Rules(kinds))

    def step(model, position):
        options = {"num_draws": 2, "num_warmup": 2, "return_chains": True, "callbacks": False}
        return sj.draws(KEY, model, position, **options)[1]

    one, two = (on_a_sphere("equality", "one-sided", last) for last in ("inequality", "one-sided"))
    first = jax.eval_shape(lambda: step(one, np.eye(3)[2]))
    for model in (one, two):
        assert jax.tree.structure(jax.eval_shape(functools.partial(step, model), first)) == (
            jax.tree.structure(first)
        )
