"""Local moves, rigid moves, and what is measured on a fluid."""

import dataclasses
import itertools
import warnings

import gsd.hoomd
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, rod_ring

import stratjax as sj
from stratjax import systems
from stratjax.analysis.estimate import estimate_mean
from stratjax.io import folder as files
from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    Functions,
    PairPotential,
    Spheres,
    StickyPairs,
    Wall,
    build,
    layout,
    neighbours,
    structure,
)
from stratjax.particles.functions import terms_of
from stratjax.particles.moves import defaults, region, rigid
from stratjax.particles.moves.grid import make_grid
from stratjax.particles.moves.regions import CrowdMoves, _fill_cells, region_moves
from stratjax.particles.moves.sizes import sizes_of
from stratjax.particles.periodic import nearest_image

long = pytest.mark.long
light = pytest.mark.usefixtures("lightly_optimised")


def rods(n, kappa=0.5):
    blocks = StickyPairs(kappa), Box(1.5 * n, periodic=True)
    return build(Spheres(n, 1), *blocks, position=1.5 * np.arange(n)[:, None])


def by_regions(system, **settings):
    model = system.model
    regions = region_moves(model, sizes_of(model))
    kernel = defaults.LocalWalk(
        regions, rigid.RigidMoves(model, stride=0.3, num_passes=8, hinge_period=4)
    )
    return kernel.replace(**{"sigma": 0.3, "gain_odds": np.full(1, 0.5)} | settings)


def by_crowds(system):
    model = system.model
    crowds = region_moves(model, sizes_of(model), CrowdMoves).replace(gain_odds=np.full(1, 0.5))
    rigids = rigid.RigidMoves(model, stride=0.3, num_passes=2, hinge_period=2)
    return defaults.LocalWalk(crowds.replace(rounds=2), rigids)


def by_default(system):
    """The kernel of large systems, for a small one."""
    return defaults.for_many_spheres(system.model)


def sample_locally(system, local=by_regions, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(compact clusters|singular states)")
        return sj.sample(KEY, local(system), system.position, labels=system.labels, **options)


def assert_agree(one, other, cap):
    assert np.all(np.asarray(other.stderr) < cap), f"too noisy to tell: {other}"
    assert_matches(one, other.value, cap, exact_error=other.stderr)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    system, folder = rods(24), tmp_path_factory.mktemp("ring") / "run"

    def run(num_draws, **options):
        return sj.sample(
            KEY, system.model, system.position, num_chains=32, num_draws=num_draws, **options
        )

    run(100, checkpoint=folder, num_warmup=300)
    return system, run(400, checkpoint=folder, num_warmup=300), run


class TestRodsOnARing:
    def test_the_default_call_is_local_and_exact(self, ring):
        system, run, _ = ring
        assert run._metadata.sweeps and not run.summary().warnings
        assert_matches(system.contacts(run), 2 * rod_ring(24)[2] / 24, cap=0.004)

    def test_a_resumed_run_is_the_whole_run(self, ring):
        _, run, sample = ring
        np.testing.assert_array_equal(run.positions[:, :120], sample(120, num_warmup=300).positions)

    def test_reweighting_and_its_derivative(self, ring):
        system, run, _ = ring
        reweighter, bonds = sj.Reweighter(run), lambda x, labels: system.count(labels)
        assert_matches(reweighter.estimate(rods(24, 0.6).model, bonds), rod_ring(24, 0.6)[2], 0.06)
        slope = jax.grad(lambda kappa: reweighter.mean(rods(24, kappa).model, bonds))(0.5)
        exact = (rod_ring(24, 0.501)[2] - rod_ring(24, 0.499)[2]) / 0.002
        assert slope == pytest.approx(exact, rel=0.08)

    def test_structure(self, ring):
        system, run, _ = ring
        alone, contacts = system.cluster_sizes(run), system.contacts(run).value
        assert alone.value.sum() == pytest.approx(1)
        # On a line, each bond makes one cluster fewer.
        assert (alone.value[1:] / np.arange(1, 25)).sum() == pytest.approx(1 - contacts / 2)
        r, g = system.pair_correlation(run, bins=18)
        assert g.value[0] == 0 and r[0] == 0.5
        assert g.value.mean() * 23 + contacts == pytest.approx(23)
        q, s = system.structure_factor(run, most=2.0, bins=4)
        assert len(q) == 4 and (s.value > 0).all()

    def test_gsd_holds_the_box_and_the_bonds(self, ring, tmp_path):
        system, run, _ = ring
        run.to_gsd(tmp_path / "run.gsd", chain=1)
        with gsd.hoomd.open(tmp_path / "run.gsd") as frames:
            assert len(frames) == 400
            for draw in (0, 399):
                frame, bonds = frames[draw], system.adjacency(run.labels[1, draw])
                assert frame.configuration.box[0] == 36
                x = frame.particles.position[:, 0] + 18
                np.testing.assert_allclose(x, run.positions[1, draw, :, 0], atol=1e-5)
                assert frame.bonds.group.tolist() == np.argwhere(np.triu(bonds)).tolist()


@pytest.mark.usefixtures("unoptimised")
class TestParts:
    @pytest.mark.parametrize("periods", [None, [2.3, 7.1], [4.4, 0.0]])
    @pytest.mark.parametrize("few", [0, 200])
    def test_a_cell_lists_every_neighbour_once(self, periods, few, monkeypatch):
        periods = periods and jnp.array(periods)
        points = 6 * jax.random.normal(KEY, (200, 2))
        terms = terms_of(build(Spheres(2, 2), Bonds(), position=[[0.0, 0], [1, 0]]).model)
        terms = dataclasses.replace(terms, periods=periods)
        grid = make_grid(periods, jnp.array(1.0), jnp.array(2.001), jnp.array([0.3, 0.8]))
        monkeypatch.setattr(neighbours, "FEW_POINTS", few)
        cells, rows, sizes = _fill_cells(terms, grid, points, jnp.ones(200, bool), 1, 200)
        numbers, is_in_core = map(np.asarray, grid.locate(points))
        apart = np.linalg.norm(nearest_image(periods, points[None] - points[:, None]), axis=2)
        assert set(np.asarray(cells)) - {-1} == set(numbers[is_in_core])
        for cell, row, size in zip(*map(np.asarray, (cells, rows, sizes)), strict=True):
            own = np.flatnonzero(is_in_core & (numbers == cell))
            assert row[: len(own)].tolist() == own.tolist()
            assert len(set(row[:size] % 200)) == size
            assert set(np.flatnonzero((apart[own] < 1).any(axis=0))) <= set(row[:size] % 200)

    def test_each_pair_finds_its_function(self):
        blocks = Wall(1.0), StickyPairs(1.0), Bonds([(3, 1), (1, 2), (0, 4)], length=[1, 2, 3.0])
        system = build(Spheres(5), *blocks)
        one, other = np.nonzero(~np.eye(5, dtype=bool))
        functions, lengths, _ = terms_of(system.model, (5, 3)).between(one, other)
        assert [system.pairs[f] for f in functions] == list(map(tuple, np.sort([one, other], 0).T))
        assert sorted(lengths.tolist())[-5:] == [1, 2, 2, 3, 3]

    def test_a_crystal_is_no_start(self):
        rows = [[i + j / 2, j * 0.75**0.5] for i in range(5) for j in range(5)]
        with pytest.raises(ValueError, match="redundant"):
            build(Spheres(25, 2), StickyPairs(1.0), position=rows)

    @pytest.mark.filterwarnings("ignore:Functions may tie")  # `build` says so too
    def test_a_users_term_is_named_and_too_many_spheres_are_refused(self):
        grid = 1.5 * np.indices((6, 6)).reshape(2, -1).T
        system = build(Spheres(36, 2), StickyPairs(1.0), Functions("sum", jnp.sum), position=grid)
        with (
            pytest.warns(UserWarning, match="Functions may tie any spheres together"),
            pytest.raises(ValueError, match="would need"),
        ):
            sj.sample(KEY, system.model, system.position, num_chains=10**8)


@long
def test_a_run_that_began_with_moves_of_all_spheres_goes_on(
    tmp_path, monkeypatch, unoptimised_once
):
    system, options = rods(20), {"num_warmup": 4, "checkpoint": tmp_path}
    with monkeypatch.context() as older:
        older.setattr(files, "VERSION", 2)
        older.setattr(structure, "_FEWEST_IN_A_FLUID", 100)
        begun = sj.sample(KEY, system.model, system.position, num_draws=2, **options)
    monkeypatch.setattr(layout, "_LARGE", 10)
    run = sj.sample(KEY, system.model, system.position, num_draws=3, **options)
    assert run.positions.shape[:2] == (128, 3) and not run._metadata.sweeps
    np.testing.assert_array_equal(run.positions[:, :2], begun.positions)


@long
def test_six_spheres_class_by_class():
    system = systems.polymer(6)
    run = sample_locally(system, num_chains=128, num_draws=1500, num_warmup=500)
    published = [0.00177, 0.0102, 0.0352, 0.0916, 0.1799, 0.2598, 0.2675, 0.1541]
    counts = estimate_mean(system.count(run.labels)[..., None] == np.arange(5, 13))
    assert_matches(counts, published, cap=0.006, exact_error=0.001)
    is_rigid = system.count(run.labels) == 12
    is_octahedron = (system.adjacency(run.labels).sum(axis=-1) == 4).all(axis=-1)
    assert_matches(estimate_mean(is_octahedron - is_rigid / 19), 0, cap=0.0015)


@long
def test_seven_spheres_class_by_class():
    """A chain folds into a cluster as often as free spheres form it, times the paths through it."""
    shares = {  # by the spheres' numbers of bonds
        (3, 3, 4, 4, 5, 5, 6): 0.48714,
        (3, 3, 4, 4, 4, 6, 6): 0.24357,
        (3, 3, 3, 5, 5, 5, 6): 0.16238,
        (3, 4, 4, 4, 5, 5, 5): 0.08119,
        (4, 4, 4, 4, 4, 5, 5): 0.02571,
    }
    system, orders = systems.polymer(7, 2.5), np.array(list(itertools.permutations(range(7))))
    run = sample_locally(system, by_crowds, num_chains=64, num_draws=1700, num_warmup=300)
    touches = system.adjacency(run.labels)
    is_kind = (np.sort(touches.sum(axis=-1))[:, :, None] == list(shares)).all(axis=-1)
    is_rigid = system.count(run.labels) == 15
    assert is_kind.any(axis=(0, 1)).all() and np.array_equal(is_kind.any(axis=-1), is_rigid)
    graphs = np.stack([touches[is_kind[..., kind]][0] for kind in range(5)])
    paths = graphs[:, orders[:, 1:], orders[:, :-1]].all(axis=-1).sum(axis=-1)
    weights = paths * list(shares.values())
    excess = is_kind - is_rigid[..., None] * weights / weights.sum()
    assert_matches(estimate_mean(excess / is_rigid.mean()), 0, cap=0.04)


# The tests from here on mostly compile. Their fixture lasts to the end of the file.


def rod_bonds():
    system = rods(24)
    run = sample_locally(system, num_chains=32, num_warmup=100, num_draws=600)
    return estimate_mean(system.count(run.labels))


@long
@light
def test_a_sphere_may_not_leave_its_cell(breaking, request):
    assert_matches(rod_bonds(), rod_ring(24)[2], cap=0.04)
    request.getfixturevalue("unoptimised_once")  # the broken run ends at its first check
    breaking(region._Local, "contains", lambda self, x: jnp.asarray(True))
    with pytest.raises(ValueError, match="states that the model rules out"):
        rod_bonds()


@long
@light
def test_the_choice_of_a_cluster_must_be_reversible(breaking):
    move, pairs = rigid.propose_motion, np.argwhere(np.triu(np.ones((24, 24)), 1))

    def by_distance(terms, bonds, is_bond, *args):
        is_near = jnp.abs(terms.apart(args[-2], pairs)[:, 0]) < 1.2
        return move(terms, jnp.asarray(pairs), is_near, *args)

    breaking(rigid, "propose_motion", by_distance)
    assert_differs(rod_bonds(), rod_ring(24)[2], cap=0.1)


@long
@light
def test_a_full_list_skips_moves_but_biases_nothing():
    system = rods(24)
    kernel = by_regions(system, capacity=5)
    with pytest.warns(UserWarning, match="too crowded for its list"):
        run = sj.sample(KEY, kernel, system.position, num_chains=32, num_draws=700, num_warmup=500)
    assert_matches(estimate_mean(system.count(run.labels)), rod_ring(24)[2], cap=0.06)


def small_box():
    return build(Spheres(6), StickyPairs(0.6), Box(3.1, periodic=True))


def stiff_chain_on_a_wall():
    spheres = Spheres(7, radius=[0.5, 0.4, 0.6, 0.5, 0.5, 0.3, 0.5], types="ABABBAA")
    kappa = StickyPairs({"AA": 0.5, "AB": 0.15, "BB": 0})
    return build(spheres, Wall(0.25, tethered=[2]), kappa, Bonds(), Bending(0.8))


def dumbbells_in_a_channel():
    return build(
        Spheres(8, 2, radius=np.linspace(0.3, 0.6, 8)),
        Bonds([(0, 5), (7, 2)], length=[0.5, 1.6]),
        StickyPairs(0.4),
        Box([8.0, 4.5], periodic=[True, False], kappa=0.3),
        Wall(0.5, level=lambda p: p[1] - 0.9 - 0.15 * jnp.cos(np.pi * p[0] / 4), centres=True),
    )


def soft_discs():
    def potential(r):
        return sj.dynamics.morse(r, 2.0, rho=12.0)

    return build(
        Spheres(7, 2), Bonds([(0, 1)]), PairPotential(potential, 1.4), Box(6.5, periodic=True)
    )


def classes_of(system, run):
    """The mean of each label, of each number of bonds, and of some distances."""
    periods = terms_of(system.model, system.position.shape).periods

    def describe(x, labels):
        is_held = labels == sj.EQUALITY
        distances = jnp.linalg.norm(nearest_image(periods, x[0] - x[2:5]), axis=1)
        classes = system.count(labels) == jnp.arange(10)
        return jnp.concatenate([is_held, classes, distances / 4, is_held.sum(keepdims=True) / 4])

    return estimate_mean(run.evaluate(describe))


def compare_with_moves_of_the_whole(system, local, num_chains):
    """Returns the run of local moves."""
    options = {"num_chains": 64, "num_warmup": 1000, "num_draws": 500, "thin": 5}
    whole = sj.sample(KEY, system.model, system.position, labels=system.labels, **options)
    assert not whole._metadata.sweeps
    by_parts = sample_locally(system, local, num_chains=num_chains, num_draws=400, num_warmup=100)
    found = classes_of(system, by_parts), classes_of(system, whole)
    is_seen = found[1].stderr > 1e-4
    seen = (sj.Estimate(each.value[is_seen], each.stderr[is_seen], 0, 0) for each in found)
    assert_agree(*seen, cap=0.02)
    return by_parts


@long
@light
@pytest.mark.parametrize(
    ("make", "local"),
    [
        (stiff_chain_on_a_wall, by_default),
        (dumbbells_in_a_channel, by_default),
        (soft_discs, by_regions),
    ],
)
def test_local_moves_agree_with_moves_of_the_whole(make, local):
    """Beside ties and sticky contacts, the default kernel has regions at every step."""
    compare_with_moves_of_the_whole(make(), local, 32)


@long
@light
def test_a_grid_that_follows_the_bonds_must_be_weighed(breaking):
    def never_changing(self, contacts, state, weigh=CrowdMoves.grid_weights):
        """A round asks twice, and here gets its first answer again."""
        if answers:
            return answers.pop()
        answers.append(weigh(self, contacts, state))
        return answers[0]

    system, answers = small_box(), []
    runs = [compare_with_moves_of_the_whole(system, by_crowds, 256)]
    breaking(CrowdMoves, "grid_weights", never_changing)
    runs.append(sample_locally(system, by_crowds, num_chains=256, num_draws=400, num_warmup=100))
    right, wrong = (estimate_mean(system.count(run.labels)) for run in runs)
    assert abs(wrong.value - right.value) > 4 * np.hypot(wrong.stderr, right.stderr)


@long
@light
def test_a_ring_of_long_bonds_changes_its_shape():
    angles = 2 * np.pi * np.arange(36) / 36
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) / (2 * np.sin(np.pi / 36))
    bonds = Bonds([(i, (i + 1) % 36) for i in range(36)], length=1.0)
    system = build(Spheres(36, 2, radius=0.1), bonds, StickyPairs(None), position=circle)
    run = sj.sample(KEY, system.model, system.position, num_chains=8, num_warmup=300, num_draws=1)
    assert run.positions.var(axis=2).sum(axis=-1).max() < 0.7 * circle.var(axis=0).sum()
