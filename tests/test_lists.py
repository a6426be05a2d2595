"""Gradients, reweighting and clusters where the labels are kept as lists of bonds."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches, rod_ring
from scipy.integrate import quad
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import stratjax as sj
from stratjax.analysis.weights.coverage import NEW_STRATA, Sampled, different_space
from stratjax.analysis.weights.mbar import effective_draws
from stratjax.dynamics import morse
from stratjax.model.label_lists import NONE, LabelList, call_on, dense, listed
from stratjax.model.model import log_weight
from stratjax.particles import Bonds, Box, PairPotential, Spheres, StickyPairs, build, well_labels
from stratjax.particles.clusters import joins_its_image
from stratjax.particles.pair_coverage import pair_faults

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long


def rods(n, kappa=0.5, *, width=None):
    blocks = StickyPairs(kappa, width=width), Box(1.5 * n, periodic=True)
    return build(Spheres(n, 1), *blocks, position=1.5 * np.arange(n)[:, None])


def test_only_a_loop_round_the_box_percolates():
    """Random bonds, against the clusters of five copies of the box along each axis."""
    rng, count, period = np.random.default_rng(0), 30, 3.0
    x = rng.uniform(0, period, (300, count, 2))
    bonds = rng.integers(count, size=(300, 30, 2))
    is_bond = rng.random((300, 30)) < rng.uniform(0.4, 1, (300, 1))
    # The first winds twice and never once, which two copies would not show.
    x[0, :6], bonds[0, :6] = (
        np.arange(6)[:, None] % 3 * [1, 0],
        [[k, (k + 1) % 6] for k in range(6)],
    )
    is_bond[0] = np.arange(30) < 6

    def wraps(x, bonds):
        steps = np.round((x[bonds[:, 0]] - x[bonds[:, 1]]) / period).astype(int)
        cells = np.array(list(np.ndindex(5, 5)))[:, None]
        ends = [((cells + shift) % 5 @ [5, 1]) * count for shift in (0 * steps, steps)]
        ends = [(each + bonds[:, k]).ravel() for k, each in enumerate(ends)]
        graph = coo_array((np.ones(len(ends[0])), ends), (25 * count, 25 * count))
        parts = connected_components(graph, directed=False)[1].reshape(25, count)
        return (parts[1:] == parts[0]).any()

    expected = [wraps(each, its[on]) for each, its, on in zip(x, bonds, is_bond, strict=True)]
    found = jax.vmap(joins_its_image, (0, 0, 0, None))(bonds, is_bond, x, jnp.full(2, period))
    assert expected[0] and 50 < sum(expected) < 250 and found.tolist() == expected


@pytest.mark.usefixtures("unoptimised_once")
def test_the_clusters_of_one_draw_in_either_form():
    blocks = Bonds([(0, 1)]), StickyPairs(1.0), Box(5.5, periodic=True)
    x = np.array([0, 1, 2, 3.2, 4.2])[:, None]
    system = build(Spheres(5, 1), *blocks, position=x)
    strata, closed = system.model.strata, system.labels.copy()
    closed[[system.pairs.index(pair) for pair in [(2, 3), (0, 4)]]] = sj.EQUALITY
    measure = jax.jit(lambda labels: (system.clusters(x, labels), system.percolates(x, labels)))
    for labels, clusters, percolates in (system.labels, [0, 0, 0, 3, 3], 0), (closed, [0] * 5, 1):
        for form in labels, LabelList(np.append(np.flatnonzero(labels == 1), NONE), strata):
            assert [each.tolist() for each in measure(form)] == [clusters, percolates]
    with pytest.raises(ValueError, match="those of one draw"):
        system.clusters(x, closed[None])
    with pytest.raises(ValueError, match="needs a period"):
        sj.systems.trimer().percolates(x, closed)


def test_a_function_gets_a_list_only_if_it_can_use_one():
    strata, functions = sj.Rules(["one-sided"] * 6), jnp.array([4, 1, NONE], jnp.int32)

    def on_host(x, labels):
        return jax.pure_callback(lambda a: a.sum(dtype=np.int32), np.int32(0), labels)

    assert call_on(lambda x, labels: isinstance(labels, LabelList), strata, 0.0, functions)
    assert call_on(lambda x, labels: (labels == sj.EQUALITY).sum(), strata, 0.0, functions) == 2
    assert call_on(lambda x, labels: labels, strata, 0.0, functions).tolist() == [2, 1, 2, 2, 1, 2]
    assert call_on(on_host, strata, 0.0, functions) == 10


@long
def test_lists_of_wells_have_the_dense_derivatives_in_reverse_mode(unoptimised_once):
    x = np.array(list(np.ndindex(5, 5))) * 1.1 + np.random.default_rng(0).uniform(0, 0.1, (25, 2))

    def model(p):
        block = PairPotential(lambda r: morse(r, *p), 1.8)
        return build(Spheres(25, 2), block, Box(5.5, periodic=True), position=x).model

    at = jnp.array([2.0, 6.0])
    fixed, x = model(at), jnp.asarray(x)
    blank = jnp.full(100, NONE, jnp.int32)
    draws = jax.jit(jax.vmap(lambda key: well_labels.redraw(fixed, x, blank, key)))
    lists, is_whole = draws(jax.random.split(KEY, 500))
    labels = jax.vmap(lambda each: dense(fixed.strata, each))(lists)
    apart = (x[:, None] - x[None])[np.triu_indices(25, 1)]
    distances = np.linalg.norm(apart - 5.5 * np.round(apart / 5.5), axis=1)
    chances = np.where(distances < 1.8, -np.expm1(np.minimum(morse(distances, *at), 0)), 0)
    counts = (labels == sj.EQUALITY).sum(axis=1)
    assert is_whole.all() and not (labels == sj.EQUALITY)[:, chances == 0].any()
    assert abs(counts.mean() - chances.sum()) < 4 * np.sqrt((chances * (1 - chances)).sum() / 500)
    assert counts.var() == pytest.approx((chances * (1 - chances)).sum(), rel=0.25)
    assert not well_labels.redraw(fixed, x, blank[:9], KEY)[1]

    def derivatives(labels):
        def both(p):
            return jnp.stack(
                [f(model(p), x, labels) for f in (log_weight, well_labels.log_marginal)]
            )

        return jax.jit(lambda p: (both(p), jax.jacrev(both)(p), jax.jacrev(jax.jacrev(both))(p)))(
            at
        )

    short = listed(fixed.strata, labels[0], 100)[0]
    for found, expected in zip(derivatives(short), derivatives(labels[0]), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


@long
def test_no_array_grows_as_the_pairs_do(float32):
    def mean(kappa, key):
        system = rods(3000, kappa)

        def fn(x, labels):
            return (
                system.count(labels)
                + system.clusters(x, labels).max()
                + system.percolates(x, labels)
            )

        return sj.expectation(key, system.model, fn, system.position)

    text = jax.jit(jax.grad(mean)).lower(0.5, KEY).as_text()
    sizes = [
        np.prod([int(n) for n in each.split("x")]) for each in re.findall(r"<([\dx]+)x[a-z]", text)
    ]
    assert 3000 < max(sizes) < 3000 * 2999 // 2


@long
def test_three_discs_close_round_the_box_as_often_as_they_should(float32):
    """Three bonds make a triangle, or else a ring round the box in one of four senses."""
    side = 2.6
    blocks = StickyPairs(1.0), Box(side, periodic=True)
    system = build(Spheres(3, 2), *blocks, position=[[0.1, 0.1], [1.3, 0.6], [0.3, 1.5]])

    def closures(angle):  # of the other two bonds, given the first
        return 2 / np.sqrt(1 - ((side**2 - 1 - 2 * side * np.cos(angle)) / 2) ** 2)

    widest = np.arccos((side**2 - 3) / (2 * side))
    rings, triangles = 4 * quad(closures, -widest, widest)[0], 8 * np.pi / 3**0.5

    def excess(x, labels):
        expected = (system.count(labels) == 3) * rings / (rings + triangles)
        return jnp.stack([system.percolates(x, labels) - expected, expected])

    found = sj.expectation(KEY, system.model, excess, system.position, per_chain=True)
    assert found[:, 1].mean() > 0.05
    assert_matches(sj.Estimate(found[:, 0].mean(), found[:, 0].std() / 128**0.5, 0, 0), 0, 0.004)


@long
def test_the_derivative_of_the_chance_to_percolate(float32):
    """Whatever the stickiness, a known share of the states with three bonds percolate."""
    side, start = 2.6, [[0.1, 0.1], [1.3, 0.6], [0.3, 1.5]]

    def closures(angle):
        return 2 / np.sqrt(1 - ((side**2 - 1 - 2 * side * np.cos(angle)) / 2) ** 2)

    widest = np.arccos((side**2 - 3) / (2 * side))
    rings, triangles = 4 * quad(closures, -widest, widest)[0], 8 * np.pi / 3**0.5

    def excess(log_kappa):
        blocks = StickyPairs(jnp.exp(log_kappa)), Box(side, periodic=True)
        system = build(Spheres(3, 2), *blocks, position=start)

        def both(x, labels):
            return jnp.stack([system.percolates(x, labels), system.count(labels) == 3]) * 1.0

        found = sj.expectation(KEY, system.model, both, system.position, per_chain=True)
        expected = found[:, 1] * rings / (rings + triangles)
        return jnp.stack([found[:, 0] - expected, expected], axis=1)

    found = sj.gradient_estimate(excess, 0.0)
    assert found.value[1] > 10 * 0.005
    assert_matches(sj.Estimate(found.value[0], found.stderr[0], 0, 0), 0, 0.005)


@long
def test_a_ring_of_rods_is_differentiated_and_reweighted(float32):
    system, step = rods(40), 0.01

    def exact(log_kappa):
        return rod_ring(40, np.exp(log_kappa))[2]

    def pieces(x, labels):
        """Every bond on a ring that is not closed joins two clusters."""
        return (system.clusters(x, labels) == jnp.arange(40)).sum()

    def log_z(log_kappa, chains):
        model = rods(40, jnp.exp(log_kappa)).model
        return sj.relative_log_z(KEY, model, chains, per_chain=True, return_chains=True)

    at = float(np.log(0.5))
    chains = sj.warm_up(KEY, system.model, system.position, num_chains=32)
    each, after = jax.jacfwd(jax.jacfwd(log_z, has_aux=True), has_aux=True)(at, chains)
    variance = (exact(at + step) - exact(at - step)) / (2 * step)
    assert_matches(sj.Estimate(each.mean(), each.std() / 32**0.5, 0, 0), variance, cap=0.2)
    assert jax.tree.structure(after) == jax.tree.structure(chains)

    run = sj.sample(KEY, system.model, system.position, num_chains=32)
    assert run._labels.shape[2] < 780
    pooled = sj.Reweighter(run)
    assert_matches(pooled.estimate(rods(40, 0.6).model, pieces), 40 - exact(np.log(0.6)), cap=0.1)
    slope = jax.grad(lambda t: pooled.mean(rods(40, jnp.exp(t)).model, pieces))(at)
    assert slope == pytest.approx(-variance, rel=0.08)
    by_hand = sj.Model(
        lambda x: system.model.constraints(x),
        rods(40, 0.6).model.log_density,
        strata=system.model.strata,
        measure="delta",
    )
    assert pooled.log_z(by_hand).value == pytest.approx(pooled.log_z(rods(40, 0.6).model).value)


@pytest.mark.usefixtures("unoptimised_once")
def test_models_are_compared_by_their_radii_and_their_kinds_of_pair():
    x = np.arange(12.0)[:, None]

    def mixture(across, radius=0.25):
        spheres = Spheres(12, 1, radius=radius, types="A" * 11 + "B")
        sticky = StickyPairs({"AA": 1.0, "AB": across})
        # The only B is tied to the first A, so another A must stand for their kind of pair.
        blocks = sticky, Bonds([(0, 11)], length=11.0)
        return build(spheres, *blocks, position=x).model

    first = mixture(0.0)
    runs = Sampled([first], x.shape, [1], None, False)
    assert not pair_faults(first, runs)[NEW_STRATA] and pair_faults(mixture(1.0), runs)[NEW_STRATA]
    assert not any(different_space(first, mixture(1.0), x[None]).values())
    assert any(different_space(first, mixture(0.0, radius=0.3), x[None]).values())


def test_equal_weights_lose_no_draws():
    assert effective_draws(np.full(800, 1 / 800), [(8, 100)]) == pytest.approx(800)
