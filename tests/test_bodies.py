"""Rigid bodies, fixed spheres, point sites and valence."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches
from scipy.spatial.transform import Rotation

import stratjax as sj
from stratjax import sweeping
from stratjax.analysis.estimate import estimate_mean
from stratjax.particles import (
    Bonds,
    Box,
    Connected,
    Energy,
    Field,
    Fixed,
    PairPotential,
    Patches,
    Rigid,
    Spheres,
    StickyPairs,
    Valence,
    Wall,
    build,
)
from stratjax.particles.moves import docking
from stratjax.particles.moves.body_walk import BodyWalk
from stratjax.particles.moves.defaults import for_many_spheres
from stratjax.particles.moves.docking import Docking
from stratjax.running.plan import Options

pytestmark = pytest.mark.usefixtures("lightly_optimised")

ROD = [[0, 0, 0], [1, 0, 0], [2, 0, 0]]
STAR = 0.6 * np.vstack([np.zeros(3), np.eye(3)])  # a centre and three ligands
TYPES = "C" + "L" * 3 + "R" * 8


def distances(x, period=None):
    apart = x[..., :, None, :] - x[..., None, :, :]
    apart = apart if period is None else apart - period * np.round(apart / period)
    return np.linalg.norm(apart, axis=-1)


def bond_counts(system, most):
    return lambda x, labels: system.count(labels) == jnp.arange(most + 1)


def independent_receptors(ligands, receptors, odds):
    counts = range(ligands + 1)
    weights = np.array([math.comb(ligands, n) * math.perm(receptors, n) * odds**n for n in counts])
    return weights / weights.sum()


def assert_agree(one, other, cap):
    assert np.all(other.stderr < cap)
    assert_matches(one, other.value, cap, other.stderr)


@pytest.mark.parametrize(
    "shape, freedoms",
    [
        (ROD, 5),
        ([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], 6),
        ([[0, 0, 0], [0, 0, 0], [1, 0, 0], [0, 2, 0], [0.3, 0.2, 1]], 6),
        ([[1, 1, 1], [1, 1, 1]], 3),
        ([[0, 0], [1, 0], [0, 2]], 3),
    ],
)
@pytest.mark.usefixtures("unoptimised_once")
def test_a_shape_has_independent_equalities_that_any_rigid_motion_keeps(shape, freedoms):
    shape = np.array(shape, float)
    count, dimension = shape.shape
    turn = Rotation.from_rotvec([0.3 * (dimension - 2), -0.8 * (dimension - 2), 1.1]).as_matrix()
    x = shape @ turn[:dimension, :dimension].T + 0.7
    system = build(Spheres(count, dimension), Rigid([range(count)], shape), position=x)
    values = jax.jit(lambda x: system.model.constraints(x))
    slopes = [jax.jacfwd(values)(each).reshape(-1, x.size) for each in (x, shape)]
    np.testing.assert_allclose(values(x), 0, atol=1e-12)
    assert np.linalg.matrix_rank(slopes[0]) == len(slopes[0]) == x.size - freedoms
    # Equal determinants make the delta measure uniform over poses.
    assert np.isclose(*(np.linalg.det(each @ each.T) for each in slopes))
    is_chiral = np.linalg.matrix_rank(shape - shape[0]) == dimension
    assert (np.abs(values(x * [-1, 1, 1][:dimension])).max() > 0.1) == is_chiral


@pytest.mark.parametrize(
    "blocks, message",
    [
        (lambda: [Rigid([[0, 1, 2], [2, 3, 4]], ROD)], "Sphere 2 is listed twice"),
        (lambda: [Rigid([[0, 1, 2]], ROD), Fixed(jnp.array(1))], "Sphere 1 is listed twice"),
        (lambda: [Rigid([[0, 1]], ROD)], r"shape has the size \(3, 3\).*\(2, 3\)"),
        (lambda: [Rigid([[0, 1]], [[0, 0], [1, 0]])], "a column for each axis"),
        (lambda: [Rigid([[0, 1], [2]], ROD)], "rows of one length"),
        (lambda: [Rigid([[0, 1, 6]], ROD)], "from 0 to 5"),
        (lambda: [Rigid([[0, 1, 2]], ROD), Box(3.5, periodic=True)], "longer than 4"),
        (lambda: [Rigid([[0, 1, 2]], ROD), Bonds([(0, 2)])], "keep their distance already"),
        (lambda: [Fixed(range(6))], "nothing to sample"),
        (lambda: [Valence(-1)], "at least 0"),
        (lambda: [Valence({"A": 1.5})], "whole numbers"),
        (lambda: [Valence({"B": 1}), StickyPairs(1.0)], "no sphere has"),
        (lambda: [Valence(1), StickyPairs(None)], "no block lets it"),
        (lambda: [Valence(1), StickyPairs(None), PairPotential(jnp.negative, 2.0)], "return inf"),
        (
            lambda: [Rigid([[0, 1, 2]], ROD), StickyPairs(1.0), Box(9.0), Patches([0, 0, 1], 0.5)],
            "points off its axis",
        ),
    ],
)
def test_bad_input(blocks, message):
    with pytest.raises(ValueError, match=message):
        build(Spheres(6, types="A" * 6), *blocks())


@pytest.mark.usefixtures("unoptimised_once")
def test_bodies_count_no_inner_bond_and_join_clusters():
    x = np.array([*ROD, [3, 0, 0], [3, 1, 0], [3, 2, 0], [0, 4, 0]], float)
    blocks = Rigid([[0, 1, 2], [3, 4, 5]], ROD), StickyPairs(1.0), Valence(1)
    system = build(Spheres(7), *blocks, position=x)
    assert system.count(system.labels) == 1 == system.count(system.labels, "bond 2-3")
    assert system.clusters(x, system.labels).tolist() == [0] * 6 + [6]
    two = np.where(np.array(system.model.names) == "bond 3-6", sj.EQUALITY, system.labels)
    assert system.model.log_density(x, system.labels) == 0
    assert system.model.log_density(x, two) == -np.inf


@pytest.mark.long
@pytest.mark.usefixtures("float32")
def test_two_rods(tmp_path):
    gsd = pytest.importorskip("gsd.hoomd")
    blocks = Rigid([[0, 1, 2], [3, 4, 5]], ROD), StickyPairs(0.5), Box(6.0, periodic=True)
    system = build(Spheres(6), *blocks)
    run = sj.sample(KEY, system.model, system.position, num_draws=800)
    odds = 44.52 * 0.5 / (216 - 21.50)
    excess = run.estimate(lambda *state: bond_counts(system, 1)(*state) @ jnp.array([-odds, 1]))
    assert_matches(excess, 0, 0.003)
    np.testing.assert_allclose(distances(run.positions[:, :, :3], 6.0)[..., 0, 2], 2, atol=1e-5)
    alone = run.estimate(bond_counts(system, 0)).value[0]
    np.testing.assert_allclose(system.cluster_sizes(run, bodies=True).value, [0, alone, 1 - alone])
    np.testing.assert_allclose(system.cluster_sizes(run).value[3], alone)
    run.to_gsd(tmp_path / "rods.gsd")
    with gsd.open(tmp_path / "rods.gsd") as file:
        assert file[-1].particles.body.tolist() == [0, 0, 0, 3, 3, 3]


def ligands(depth=7.0, valence=1):
    well = PairPotential({"LR": jax.tree_util.Partial(lambda depth, r: 0 * r - depth, depth)}, 0.1)
    blocks = Rigid([range(4)], STAR), well, Valence(valence), Box(4.0, periodic=True)
    return build(Spheres(12, radius=[0.5] + [0] * 11, types=TYPES), *blocks)


def ligand_counts(depth):
    return independent_receptors(3, 8, np.expm1(depth) * 4 / 3 * np.pi * 0.1**3 / 4**3)


@pytest.mark.long
@pytest.mark.usefixtures("float32")
def test_independent_receptors_and_their_reweighting():
    system = ligands()
    run = sj.sample(KEY, system.model, system.position, num_draws=600)
    assert_matches(run.estimate(bond_counts(system, 3)), ligand_counts(7.0), 0.006)
    reweighter = sj.Reweighter(run)
    found = reweighter.estimate(ligands(7.4).model, bond_counts(system, 3))
    assert_matches(found, ligand_counts(7.4), 0.008)
    with pytest.raises(ValueError, match="next to none in any run"):
        reweighter.log_z(ligands(valence=2).model)


@pytest.mark.long
def test_the_derivative_in_the_depth_of_a_ligands_well():
    system = ligands()

    def bonds(depth):
        options = {"num_draws": 400, "num_warmup": 30, "num_chains": 32, "per_chain": True}
        kernel = Docking(ligands(depth).model, 24)
        return sj.expectation(KEY, kernel, lambda x, s: system.count(s), system.position, **options)

    slope = (ligand_counts(7.001) - ligand_counts(6.999)) @ np.arange(4) / 0.002
    assert_matches(sj.gradient_estimate(bonds, 7.0), slope, 0.02)


@pytest.mark.long
def test_a_docking_that_misjudges_a_bonds_measure_is_caught(breaking):
    breaking(docking, "_UNIT_SPHERES", 1.2 * docking._UNIT_SPHERES)
    system = ligands()
    options = {"num_chains": 32, "num_warmup": 30, "num_draws": 400}
    run = sj.sample(KEY, Docking(system.model, 24), system.position, **options)
    assert_differs(run.estimate(bond_counts(system, 3)), ligand_counts(7.0), 0.008)


@pytest.mark.long
def test_ligands_that_compete_for_fixed_receptors_under_gravity():
    """Against uniform poses, each weighed by its sum over the allowed sets of bonds."""
    shape, depth, reach = np.array([[0, 0, 0], [0.5, 0, 0], [0.2, 0.4, 0.1]]), 2.5, 0.4
    receptors = np.array([[1.0, 1.0, 0.0], [1.4, 1.1, 0.0], [1.2, 1.5, 0.3]])
    system = build(
        Spheres(6, radius=0, types="LLLRRR"),
        Rigid([range(3)], shape),
        Fixed([3, 4, 5]),
        PairPotential({"LR": lambda r: 0 * r - depth}, reach),
        Valence({"R": 1}),
        Field(lambda p: 0.5 * p[2]),
        Box([2.5, 2.5, 1.5], periodic=[True, True, False]),
    )
    start = np.vstack([shape + 0.7, receptors])  # the receptors stay where this start has them
    run = sj.sample(KEY, system.model, start, num_draws=1000, thin=4)
    assert (run.positions[:, :, 3:] == receptors).all()

    count, rng = 2_000_000, np.random.default_rng(0)
    x = np.einsum("nij,kj->nki", Rotation.random(count, rng).as_matrix(), shape)
    x += rng.uniform(size=(count, 1, 3)) * [2.5, 2.5, 1.5]
    x = x[((x[..., 2] > 0) & (x[..., 2] < 1.5)).all(axis=1)]
    apart = x[:, :, None] - receptors
    apart[..., :2] -= 2.5 * np.round(apart[..., :2] / 2.5)
    odds = np.expm1(depth) * (np.linalg.norm(apart, axis=-1) < reach).sum(axis=1)
    weights = np.zeros((len(x), 4))
    for are_bonded in itertools.product([False, True], repeat=3):
        weights[:, sum(are_bonded)] += np.where(are_bonded, odds, 1).prod(axis=1)
    weights *= np.exp(-0.5 * x[..., 2].sum(axis=1, keepdims=True))
    parts = np.array([each.sum(axis=0) / each.sum() for each in np.array_split(weights, 16)])
    found = run.estimate(bond_counts(system, 3))
    assert_matches(found, weights.sum(axis=0) / weights.sum(), 0.006, parts.std(axis=0) / 4)


@pytest.mark.long
def test_docking_and_the_body_walk_agree_on_up_to_three_sticky_contacts():
    x = np.array([[1, 1, 3], [1.9, 1, 3], [1, 1.7, 3], [2, 2, 1.5], [3.3, 2.1, 1.6], [2.4, 3.2, 1]])
    blocks = Rigid([range(3)], x[:3]), Fixed([3, 4, 5]), StickyPairs(0.4), Box(4.0, periodic=True)
    system = build(
        Spheres(6, radius=[0.5, 0.4, 0.3, 0.5, 0.45, 0.5]), *blocks, Valence(1), position=x
    )
    options = {"num_chains": 64, "num_draws": 400, "num_warmup": 200, "thin": 4}
    found = [
        sj.sample(KEY, kernel, x, **options).estimate(bond_counts(system, 3))
        for kernel in (Docking(system.model, 8), BodyWalk(system.model, 16))
    ]
    assert_agree(*found, 0.006)


@pytest.mark.long
def test_flat_bodies_with_a_tie_on_a_sticky_wall_agree_with_the_general_kernel():
    system = build(
        Spheres(5, 2, radius=[0.5, 0.3, 0.4, 0.4, 0.3]),
        Rigid([[0, 1], [2, 3]], [[0, 0], [0.7, 0]]),
        Bonds([(3, 4)]),
        StickyPairs(0.4),
        Valence(2),
        Wall(0.5),
        Box([5.0, 2.5], periodic=[True, False]),
    )

    def measured(x, labels):
        return jnp.array([system.count(labels), system.count(labels, "wall"), x[4, 1]])

    general = sj.LevelSetWalk(system.model, sigma=0.35, sigma_jump=0.2, gain_odds=0.7)
    options = {"num_chains": 64, "num_draws": 500}
    found = [
        sj.sample(KEY, system.model, system.position, num_warmup=100, **options),
        sj.sample(KEY, general, system.position, num_warmup=4000, thin=60, **options),
    ]
    assert_agree(*(run.estimate(measured) for run in found), 0.03)


@pytest.mark.long
def test_a_molecule_of_bonds_finds_its_receptors():
    """Ligands of so short a reach hardly exclude any volume."""
    pairs = list(itertools.combinations(range(4), 2))
    kappa = dict.fromkeys(["CC", "CL", "CR", "LL", "RR"], 0) | {"LR": 1000.0}
    system = build(
        Spheres(12, radius=[0.01] * 12, types=TYPES),
        Bonds(pairs, length=[distances(STAR)[pair] for pair in pairs]),
        StickyPairs(kappa),
        Valence(1),
        Box(4.0, periodic=True),
    )
    run = sj.sample(KEY, system.model, system.position, num_chains=32, num_warmup=400, thin=2)
    exact = independent_receptors(3, 8, 1000 * 4 * np.pi * 0.02**2 / 4**3)
    assert_matches(run.estimate(lambda x, s: system.count(s) - 6 == jnp.arange(4)), exact, 0.01)


@pytest.mark.long
@pytest.mark.usefixtures("float32")
def test_hundreds_of_dumbbells_keep_their_shape_and_never_overlap():
    blocks = Rigid(np.arange(400).reshape(200, 2), [[0, 0, 0], [0.6, 0, 0]]), StickyPairs(None)
    system = build(Spheres(400), *blocks, Box(8.0, periodic=True))
    run = sj.sample(KEY, system.model, system.position, num_chains=2, num_warmup=50, num_draws=150)
    apart, same = distances(run.positions[:, -1], 8.0), np.kron(np.eye(200), np.ones((2, 2))) > 0
    np.testing.assert_allclose(apart[:, range(0, 400, 2), range(1, 400, 2)], 0.6, atol=1e-5)
    assert apart[:, ~same].min() > 1
    axes = np.diff(run.positions.reshape(2, 150, 200, 2, 3), axis=3)[..., 0, :]
    axes -= 8 * np.round(axes / 8)
    assert abs((axes[:, 0] * axes[:, -1]).sum(axis=-1).mean()) < 0.6**2 / 2  # they have turned


@pytest.mark.long
@pytest.mark.parametrize("form", ["float32", "as_on_a_gpu"])
def test_two_dumbbells_in_wells_under_gravity(form, request):
    """Against uniform poses, for the shifts and turns of either platform alone."""
    request.getfixturevalue(form)
    well = PairPotential(lambda r: jnp.where(r < 1, jnp.inf, -1.0), 1.4)
    box = Box([4.0, 3.0], periodic=[True, False], centres=True)
    blocks = Rigid([[0, 1], [2, 3]], [[0, 0], [1, 0]]), well, Field(lambda p: 0.5 * p[1]), box
    system = build(Spheres(4, 2), *blocks, position=[[0, 0.5], [1, 0.5], [0, 2.5], [1, 2.5]])
    kernel = for_many_spheres(system.model, is_cpu=form == "float32").members()[0]
    run = sj.sample(KEY, kernel, system.position, num_chains=64, num_warmup=1000, thin=12)

    def describe(x):
        apart = x[..., :2, None, :] - x[..., None, 2:, :]
        r = np.hypot((apart[..., 0] + 2) % 4 - 2, apart[..., 1])
        near, rise = (r < 1.4).sum(axis=(-2, -1)), x[..., 1, 1] - x[..., 0, 1]
        return np.stack([near, x[..., 1].mean(axis=-1), rise**2], -1), (r > 1).all(axis=(-2, -1))

    poses = np.random.default_rng(0).uniform(size=(2_000_000, 2, 1, 3)) * [4, 3, 2 * np.pi]
    axes = np.stack([np.cos(poses[..., 2]), np.sin(poses[..., 2])], axis=-1)
    x = (poses[..., :2] + axes * [[0], [1]]).reshape(-1, 4, 2)
    each, is_apart = describe(x)
    weights = np.exp(each[:, 0] - 2 * each[:, 1]) * is_apart * (abs(x[..., 1] - 1.5) < 1.5).all(1)
    found = estimate_mean(describe(run.positions)[0])
    assert_matches(found, weights @ each / weights.sum(), 0.012, np.array([3e-3, 1e-3, 1e-3]))


def test_shifts_that_would_ignore_a_valence_refuse_it(unoptimised_once):
    blocks = Spheres(4), Rigid([[0, 1], [2, 3]], ROD[:2]), StickyPairs(1.0, width=0.1), Box(6.0)
    start = np.array([[1.0, 1, 1], [2, 1, 1], [1, 3, 1], [2, 3, 1]])
    free, capped = (build(*blocks, *more, position=start) for more in ([], [Valence(1)]))
    kernel = for_many_spheres(free.model).members()[0].replace(model=capped.model)
    with pytest.raises(ValueError, match="has an Energy, a Valence"):
        sj.sample(KEY, kernel, start)


@pytest.mark.long
def test_connected_dumbbells_in_wells_need_no_box():
    blocks = Rigid([[0, 1], [2, 3], [4, 5]], [[0, 0], [1, 0]]), StickyPairs(0.3, width=0.05)
    system = build(Spheres(6, 2), *blocks, Connected())
    run = sj.sample(KEY, system.model, system.position, num_chains=4, num_warmup=30, num_draws=100)
    assert not run.evaluate(system.clusters).any()
    assert set(np.unique(system.count(run.labels))) >= {2, 3}


@pytest.mark.long
def test_a_ring_beside_a_body_changes_its_shape():
    """No sphere of a flat ring can move by itself. Its cores keep a rhombus within 60° and 120°."""
    x = np.array([[1, 1], [2, 1], [2, 2], [1, 2], [4, 4], [5, 4]], float)
    blocks = Bonds([(0, 1), (1, 2), (2, 3), (0, 3)]), Rigid([[4, 5]], x[4:]), StickyPairs(None)
    system = build(Spheres(6, 2), *blocks, Box(7.0, periodic=True), position=x)
    run = sj.sample(KEY, system.model, x, num_chains=8, num_warmup=30, num_draws=100)
    diagonals = distances(run.positions, 7.0)[..., 0, 2]
    assert 1 < diagonals.min() < 1.1 and 1.65 < diagonals.max() < 3**0.5


@pytest.mark.long
def test_a_dozen_sticky_dumbbells_run_under_the_general_kernel():
    blocks = Rigid(np.arange(24).reshape(12, 2), [[0, 0, 0], [0.8, 0, 0]]), StickyPairs(0.3)
    system = build(Spheres(24), *blocks, Box(5.0, periodic=True))
    kernel = sj.LevelSetWalk(system.model, sigma=0.04, sigma_bdy=0.1, sigma_jump=0.02)
    run = sj.sample(KEY, kernel, system.position, num_chains=2, num_warmup=0, num_draws=2000)
    apart = distances(run.positions[:, -1], 5.0)
    np.testing.assert_allclose(apart[:, range(0, 24, 2), range(1, 24, 2)], 0.8, atol=1e-8)
    assert run.counts[0, [sj.Move.GAIN, sj.Move.LOSE], sj.Cause.ACCEPTED].min() > 10


@pytest.mark.long
def test_a_sweep_of_ligands_is_stored_and_drawn(tmp_path):
    systems = [ligands(depth) for depth in (6.5, 7.5)]
    kernels = [Docking(each.model, 24) for each in systems]
    options = {"num_chains": 32, "num_warmup": 30, "num_draws": 400, "checkpoint": tmp_path / "s"}
    runs = sj.sweep(KEY, kernels, systems[0].position, **options)
    for depth, run in zip((6.5, 7.5), runs, strict=True):
        assert_matches(run.estimate(bond_counts(systems[0], 3)), ligand_counts(depth), 0.008)
    assert sj.plot.configuration(sj.load(tmp_path / "s" / "1")).has_data()


@pytest.mark.parametrize("joint", ["Rigid", "Bonds"])
def test_an_energy_sees_each_of_many_molecules_whole(joint, float32):
    def alignment(x):
        arms = x[2::3] - x[::3]
        return 500 + jnp.sum(arms[:, 2] ** 2 / jnp.sum(arms**2, axis=1))

    count, bent = 60, np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0]])
    turns, rows = Rotation.random(count, 0).as_matrix(), np.arange(3 * count).reshape(-1, 3)
    x = np.einsum("nij,kj->nki", turns, bent) + np.random.default_rng(0).uniform(
        0, 5, (count, 1, 3)
    )
    links = np.vstack([rows[:, :2], rows[:, 1:]])
    block, x = Rigid(rows, bent) if joint == "Rigid" else Bonds(links, length=1.0), x.reshape(-1, 3)
    blocks = block, StickyPairs(None), Energy(alignment), Box(5.0, periodic=True)
    system = build(Spheres(3 * count, radius=0), *blocks, position=x % 5)
    for each in (x, x % 5, system.model.recentre(jnp.asarray(x % 5))):
        found = system.model.log_density(jnp.asarray(each, jnp.float32), np.asarray(system.labels))
        assert abs(found + alignment(x)) < 1e-3


def between_two_posts(distance, depth=2.0):
    x = jnp.array([[1.0, 1], [1, 1], [3, 3]]).at[1, 0].add(distance)
    well = PairPotential(lambda r: -depth * (1 - (r / 1.5) ** 2) ** 2, 1.5)
    return build(Spheres(3, 2, radius=0), well, Fixed([0, 1]), Box(4.0, periodic=True), position=x)


@pytest.mark.long
def test_the_mean_force_between_two_fixed_spheres():
    grid = (np.stack(np.meshgrid(*[np.arange(400)] * 2), -1) + 0.5) / 100 - 2

    def exact(distance):
        squares = jnp.stack(
            [((grid - jnp.array([s * distance / 2, 0]) + 2) % 4 - 2) ** 2 for s in (-1, 1)]
        )
        return jax.nn.logsumexp(2 * (jnp.maximum(1 - squares.sum(-1) / 2.25, 0) ** 2).sum(0))

    def log_z(distance):
        system = between_two_posts(1.0)
        start = system.position.at[1, 0].set(1 + distance)
        return sj.relative_log_z(KEY, system.model, start, per_chain=True, assume_smooth=True)

    assert_matches(sj.gradient_estimate(log_z, 1.0), jax.grad(exact)(1.0), 0.02)

    first = between_two_posts(1.0)
    chains = sj.warm_up(KEY, first.model, first.position)

    def going_on(distance):
        model = between_two_posts(distance).model
        return sj.relative_log_z(KEY, model, chains, per_chain=True, assume_smooth=True)

    image = jnp.asarray(first.position).at[1, 0].add(4.0)
    assert sj.warm_up(KEY, first.model, image).state.position.shape[1:] == (3, 2)
    assert_matches(sj.gradient_estimate(going_on, 0.6), jax.grad(exact)(0.6), 0.02)
    with pytest.raises(ValueError, match="Build the system with position=start"):
        sj.warm_up(KEY, first.model, between_two_posts(1.5).position)


@pytest.mark.long
def test_another_arrangement_of_fixed_spheres_is_not_taken_for_this_one():
    near, far = between_two_posts(1.0), between_two_posts(1.5)
    with pytest.raises(ValueError, match="Fixed spheres in different places"):
        sj.sweep(KEY, [near.model, far.model], near.position)
    starts = [sj.State(each.position, each.labels) for each in (near, far)]
    runs = sj.sweep(KEY, [near.model, far.model], starts, num_chains=16, num_draws=100)
    assert [run.positions[0, -1, 1, 0] for run in runs] == [2, 2.5]
    reweighter = sj.Reweighter(runs[0])
    assert reweighter.log_z(between_two_posts(1.0, depth=2.2).model).value > 0.1
    for model in (far.model, runs[1].kernel.model):
        with pytest.raises(ValueError, match="Fixed spheres in other places"):
            reweighter.log_z(model)


@pytest.mark.long
def test_a_gsd_file_keeps_a_fixed_sphere_beyond_a_closed_side(tmp_path):
    pytest.importorskip("gsd")
    x = np.array([[1.0, 1, -0.3], [2, 2, 2]])
    system = build(Spheres(2), StickyPairs(None), Fixed([0]), Box(4.0), position=x)
    run = sj.sample(KEY, system.model, x, num_chains=16, num_draws=100)
    run.to_gsd(tmp_path / "run.gsd")
    np.testing.assert_allclose(sj.read_start(tmp_path / "run.gsd"), run.positions[0, -1], atol=1e-5)


@pytest.mark.long
def test_a_constant_stickiness_of_zero_leaves_a_forward_derivative_finite(float32):
    def log_z(kappa):
        pairs = StickyPairs({"LR": kappa, "RR": 0})
        blocks = Spheres(3, 2, types="LRR"), pairs, Fixed([1]), Box(6.0, periodic=True)
        system = build(*blocks, position=np.array([[1.0, 1], [3, 3], [5, 5]]))
        return sj.relative_log_z(KEY, system.model, system.position, per_chain=True)

    found = sj.gradient_estimate(log_z, 2.0)
    assert found.value > 0 and np.isclose(found.value, jax.grad(lambda k: log_z(k).mean())(2.0))


@pytest.mark.long
def test_the_models_of_a_sweep_of_valences_keep_lists_of_one_length(unoptimised_once):
    well = PairPotential(lambda r: jnp.where(r < 1, jnp.inf, -2.0), 1.2)
    systems = [build(Spheres(64), well, Valence(n), Box(8.0, periodic=True)) for n in (2, 4)]
    models = [each.model for each in systems]
    plans = sweeping._make_plans(KEY, models, systems[0].position, Options(), None)
    assert plans[0].start.labels.shape == plans[1].start.labels.shape


def test_a_contact_graph_knows_the_bodies():
    bodies = Rigid([[0, 1], [2, 3], [4, 5]], ROD[:2])
    system = build(Spheres(6), bodies, StickyPairs(2.0), Box(6.0, periodic=True))

    def graph(*bonds):
        is_bond = np.isin(list(system.model.names), [f"bond {each}" for each in bonds])
        return system.contact_graph(np.where(is_bond, sj.EQUALITY, sj.INEQUALITY))

    assert graph("0-2", "1-3") != graph("0-2", "3-4") == graph("1-4", "2-5")


@pytest.mark.long
def test_the_pair_correlation_of_bodies_tends_to_one(float32):
    blocks = Rigid([[0, 1, 2], [3, 4, 5]], ROD), StickyPairs(None), Box(30.0, periodic=True)
    system = build(Spheres(6), *blocks)
    run = sj.sample(KEY, system.model, system.position, num_chains=32, num_draws=300)
    g = system.pair_correlation(run, bins=2).estimate
    assert abs(g.value[1] - 1) < 4 * g.stderr[1] < 0.15
