"""The forms that kernels take on a GPU, run on the CPU."""

import collections
import dataclasses
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KEY,
    assert_matches,
    hemisphere,
    mixed,
    random_problem,
    rod_ring,
    triangle_probability,
)
from scipy.stats import norm
from test_patches import share_among, tetrahedron_share, tetramer

import stratjax as sj
from stratjax.geometry.choice import choose_layout
from stratjax.geometry.dense import DenseLayout
from stratjax.geometry.rows import Rows
from stratjax.geometry.traits import Backend, Traits
from stratjax.geometry.unrolled import UnrolledLayout
from stratjax.model.model import values
from stratjax.particles import Box, Spheres, StickyPairs, build, neighbours
from stratjax.particles.clusters import find_clusters
from stratjax.particles.functions import terms_of
from stratjax.particles.moves import rigid
from stratjax.particles.moves.defaults import for_many_spheres
from stratjax.polytopes import kernel as billiards
from stratjax.running import stack
from stratjax.running.devices import idleness
from stratjax.tracing.ordering import adds_in_any_order, in_fixed_order
from stratjax.tracing.walk import all_equations

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
import gpu  # noqa: E402
import h100  # noqa: E402

pytestmark = pytest.mark.usefixtures("lightly_optimised")
long = pytest.mark.long


def faults(function, *args):
    """The operations that would wait for the host, or add in no fixed order."""
    names = (
        "sum" if adds_in_any_order(eqn) else eqn.primitive.name
        for eqn in all_equations(jax.make_jaxpr(function)(*args))
        if not eqn.params.get("branches_platforms")  # a choice that compiling makes
    )
    return collections.Counter(n for n in names if n in ("while", "sum", "cond") or "callback" in n)


# On the count of steps, one for each occasional move.
BRANCHES = {"rods": 1, "wall": 2, "numpyro": 3}
SMALLER = {"fluid": lambda: sj.systems.sticky_fluid(700), "patches": tetramer}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "simplex" else [long]) for n in gpu.CASES]
)
def test_no_default_kernel_has_a_callback_an_open_loop_or_a_sum_in_any_order(
    name, float32, unoptimised_once
):
    kernel, function, arguments = gpu.program_for(SMALLER.get(name, gpu.CASES[name].make)(), 2)
    assert kernel == gpu.CASES[name].kernel
    assert faults(function, *arguments) == collections.Counter(cond=BRANCHES.get(name, 0))


def test_each_of_those_faults_is_found():
    def function(x):
        halved = jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x.at[x.argsort()].add(x)[0])
        return jax.pure_callback(np.negative, halved, halved)

    assert set(faults(function, np.ones(3))) == {"while", "sum", "pure_callback"}


PROGRAM = """
%fused (p: f32[8,10]) -> f32[8,1] {
  %p = f32[8,10]{1,0} parameter(0)
  ROOT %s = f32[8,1]{1,0} slice(%p), slice={[0:8], [3:4]}
}
%test (q: f32[8,10]) -> pred[] {
  ROOT %yes = pred[] constant(true)
}
%body (x: f32[8,10]) -> f32[8,10] {
  %x = f32[8,10]{1,0} parameter(0)
  %f = f32[8,1]{1,0} fusion(%x), kind=kLoop, calls=%fused
  ROOT %c = f32[8,10]{1,0} copy(%x), control-predecessors={%f}
}
ENTRY %main (a: f32[8,10]) -> f32[8,10] {
  %a = f32[8,10]{1,0} parameter(0)
  %b = f32[8,10]{1,0} while(%a), condition=%test, body=%body, config={"known_trip_count":{"n":"5"}}
  ROOT %d = f32[8,10]{1,0} while(%b), condition=%test, body=%body
}
"""


def test_the_benchmark_counts_each_pass_and_only_what_a_slice_reads():
    totals = np.sum([cost[:3] for cost in h100.costs(PROGRAM)], axis=0)
    assert totals.tolist() == [6 * 2, 6 * (2 * 32 + 2 * 320), 1]


def test_a_sum_is_accurate_and_the_same_in_any_order():
    rng = np.random.default_rng(0)
    places = rng.integers(7, size=3000)  # of which the last is dropped
    terms = (rng.normal(size=3000) * 1e5 ** (places - 3.0)).astype(np.float32)
    terms[np.flatnonzero(places == 4)[0]], terms[np.flatnonzero(places == 5)[0]] = -np.inf, np.nan

    def add(places, terms):
        def once(_, total):
            return total.at[places].add(terms, mode="drop")

        return jax.lax.fori_loop(0, 1, once, jnp.zeros(6, np.float32))

    ordered, order = jax.jit(lambda *args: in_fixed_order(add, *args)), rng.permutation(3000)
    assert faults(add, places, terms) and not faults(ordered, places, terms)
    np.testing.assert_allclose(ordered(places, terms), np.bincount(places, terms)[:6], 1e-6)
    np.testing.assert_array_equal(ordered(places, terms), ordered(places[order], terms[order]))


def five_spheres():
    system = sj.systems.polymer(5)
    noise = np.random.default_rng(0).normal(size=(5, 3))
    return system.model, system.position + 0.3 * noise, 1 + np.arange(10) % 3 % 2


@pytest.mark.parametrize(
    "make", [lambda: random_problem(1, "delta"), pytest.param(five_spheres, marks=long)]
)
def test_the_unrolled_geometry_equals_the_dense_one(make, unoptimised_once):
    model, x, labels = make()
    unrolled = choose_layout(model, jnp.asarray(x), Backend(is_cpu=False))
    assert isinstance(unrolled, UnrolledLayout)
    active, point = labels == labels[0], np.ravel(x)
    vector, change = np.sin(1 + np.arange(point.size)), np.cos(np.arange(len(active)))

    def function(point):
        return values(model, point.reshape(np.shape(x)))

    def describe(layout):
        gradients = layout.gradients(function, point)
        frame, is_first = gradients.frame(function, active), np.arange(len(active)) == 0
        swap = is_first, gradients.combine(is_first * 1.0) + 0.1 * vector
        return [
            frame.pivots,
            frame.tangent(vector),
            jnp.where(active, 0, frame.tangent_shares()),
            frame.inverse_diagonal(),
            frame.volume_slope(function),
            gradients.chart(active).improver(function, point + 0.1, change, 1.0)(point),
            gradients.chart(active, swap).corrector(function, point + 0.1, rough=False)(change),
        ]

    dense = DenseLayout(unrolled.rows, unrolled.traits, unrolled.num_slots)
    for ours, theirs in zip(*jax.jit(lambda: [describe(unrolled), describe(dense)])(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


def sample(system, **options):
    return sj.sample(KEY, system.model, system.position, progress=False, **options)


@long
def test_a_trimer_whose_states_stay_on_the_device(as_on_a_gpu, monkeypatch, tmp_path):
    system, advance_all, given = sj.systems.trimer(2.0), stack.advance_all, []

    def watched(job, chunk, states, devices):
        given.append(isinstance(states.position, jax.Array))
        return advance_all(job, chunk, states, devices)

    monkeypatch.setattr(stack, "advance_all", watched)
    options = {"num_chains": 64, "num_warmup": 128}  # one block
    run = sample(system, num_draws=768, **options)
    assert_matches(run.estimate(lambda _, s: system.count(s)), 2 + triangle_probability(2), 0.005)
    assert given[-3:] == [True] * 3
    for count in (256, 768):
        resumed = sample(system, num_draws=count, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(resumed.positions, run.positions)


@long
def test_a_fluid_of_rods_whose_cells_are_often_too_full(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(neighbours, "FEW_POINTS", 0)
    monkeypatch.setattr(neighbours, "_MOST_IN_A_CELL", 1)
    blocks = StickyPairs(0.5), Box(36.0, periodic=True)
    system = build(Spheres(24, 1), *blocks, position=1.5 * np.arange(24)[:, None])
    options = {"num_chains": 32, "num_warmup": 0, "num_draws": 1024, "observe": bonds_of(system)}
    run = sj.sample(KEY, for_many_spheres(system.model, is_cpu=False), system.position, **options)
    assert_matches(mean_of(run.observed[:, 256:]), rod_ring(24)[2], 0.06)


def bonds_of(system):
    return lambda x, labels: system.count(labels)


def mean_of(series):
    means = np.mean(series, axis=1)
    error = means.std(axis=0, ddof=1) / len(means) ** 0.5
    return sj.Estimate(means.mean(axis=0), error, np.nan, np.nan, None)


@long
def test_a_cluster_that_is_not_found_whole_stays_still(monkeypatch, unoptimised_once):
    system = sj.systems.wall_polymer(40)
    terms = dataclasses.replace(terms_of(system.model), has_fixed_loops=True)
    links = np.column_stack([np.arange(39), np.arange(1, 40)])
    monkeypatch.setattr(rigid, "find_clusters", lambda *args: find_clusters(*args[:3], 1))
    given = terms, links, np.ones(39, bool), np.zeros((1, 40), bool), 0.3, False, KEY
    motion = jax.jit(lambda x: rigid.propose_motion(*given, x, None))(system.position)
    assert motion.groups.any() and not motion.is_moving.any()


@long
@pytest.mark.parametrize("count", [100, 700])
def test_searches_with_no_loop_miss_only_what_they_say(count, unoptimised_once):
    x, periods = np.random.default_rng(0).uniform(0, 9, (count, 2)), np.full(2, 9.0)
    x[:20] = 4.1 + x[:20] / 1000  # which overfill their cell

    @jax.jit
    def search(x, reach):
        found, is_whole = neighbours.pairs_at_once(periods, x, reach, jnp.ones(count, bool))
        lists = [neighbours.neighbour_list(periods, x, reach, 8, at_once=each) for each in (0, 1)]
        return found.is_near.sum(axis=1), is_whole, lists

    sizes, is_whole, lists = search(x, 0.5)
    exact = (np.linalg.norm((x[:, None] - x + 4.5) % 9 - 4.5, axis=2) < 0.5).sum(axis=1) - 1
    assert is_whole.mean() > 0.9 and np.array_equal(sizes[is_whole], exact[is_whole])
    jax.tree.map(np.testing.assert_array_equal, *lists)


@long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_patches(as_on_a_gpu, unoptimised_once):
    run = sample(system := tetramer(), num_chains=32, num_draws=256, num_warmup=0)
    assert_matches(share_among(system, run, 6, 5), tetrahedron_share(20.0), 0.04)


@long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_polytope_whose_trajectories_often_run_out_of_collisions(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(billiards, "_SPARE_COLLISIONS", -85)
    system = sj.systems.polytope(None, None, np.ones((1, 5)), [1], (0, None))
    kernel = sample(system, num_warmup=0, num_draws=1).kernel.replace(step_size=1.0)
    run = sj.sample(KEY, kernel, system.position, num_warmup=64, num_draws=512)
    assert run.counts[..., sj.Cause.INEQUALITY].sum() > 0.1 * run.counts.sum()
    assert_matches(run.estimate(lambda x, _: x @ x), 2 / 6, 0.002)


@long
@pytest.mark.parametrize("name", ["rods", "hemisphere"])
def test_a_walk_in_a_band_and_trajectories_on_a_curved_surface(name, as_on_a_gpu, unoptimised_once):
    # The rim is as large as the half sphere above it.
    rim = hemisphere(), np.array([0, 0.6, 0.8]), 1.5
    model, start, exact = rod_ring(20) if name == "rods" else rim
    kernel = sj.LevelSetWalk(model, sigma_bdy=0.5) if name == "rods" else mixed(model, start)
    run = sj.sample(KEY, kernel, start, num_chains=32, num_warmup=0, num_draws=1024, thin=6)
    contacts = np.sum(run.labels[:, 256:] == sj.EQUALITY, axis=2)
    assert_matches(mean_of(contacts), exact, 0.02 * exact)


@long
def test_spikes_and_slabs(as_on_a_gpu):
    centres = np.linspace(-1, 2, 4)
    model = sj.Model(
        lambda x: x, lambda x, _: -jnp.sum((x - centres) ** 2) / 2, strata=sj.Rules("two-sided")
    )
    run = sj.sample(KEY, model, np.ones(4), num_warmup=0, num_draws=1024)
    exact = norm.pdf(centres) / (1 + norm.pdf(centres))
    assert_matches(mean_of(run.labels[:, 256:] == sj.EQUALITY), exact, 0.005)


class Accelerator:
    platform, core_count = "gpu", 132

    def memory_stats(self):
        return {"bytes_limit": 80e9}


def test_few_chains_are_told_how_many_would_fill_a_gpu():
    layout = DenseLayout(Rows((), 0), Traits(Backend(), 18), 0)
    (message,) = idleness([Accelerator()], layout, 128)
    assert "about 16,384 would fill it" in message
    assert not [*idleness([Accelerator()], layout, 8192), *idleness(jax.devices(), layout, 1)]
