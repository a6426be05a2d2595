"""Bodies and held spheres beside patches and a reservoir, each against an exact value."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches
from scipy.spatial.transform import Rotation
from scipy.special import gammaln

import stratjax as sj
from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    Connected,
    Field,
    Fixed,
    PairPotential,
    Patches,
    Reservoir,
    Rigid,
    Spheres,
    StickyPairs,
    Valence,
    Wall,
    build,
    isotherm,
)
from stratjax.particles.functions import terms_of
from stratjax.particles.held import turned_with_bodies
from stratjax.particles.moves import insertions, serial
from stratjax.particles.moves.defaults import for_many_spheres
from stratjax.particles.periodic import nearest_image

pytestmark = pytest.mark.usefixtures("lightly_optimised", "float32")
long, PI = pytest.mark.long, np.pi

# Points that lie inside a sphere give it axes, and change nothing else.
MARKED = np.array([[0, 0, 0], [0.1, 0.3, 0.2], [0.3, -0.1, 0]])
SIDE, HALF_ANGLE, DEPTH, REACH = 3.2, 1.0, 3.0, 1.3


def square_well(r):
    return jnp.where(r < 1, jnp.inf, -DEPTH)


def patchy_pair(shape, is_sticky, *more, has_lone_sphere=False):
    """Two spheres, each with one patch that points at the first mark of its body."""
    size, dimension = shape.shape
    types = ("A" + "m" * (size - 1)) * 2
    types = types[: size + 1] if has_lone_sphere else types
    groups = np.arange(size * (2 - has_lone_sphere)).reshape(-1, size)
    pairs = (
        StickyPairs({"AA": 3.0, "Am": 0, "mm": 0})
        if is_sticky
        else PairPotential({"AA": square_well}, REACH)
    )
    spheres = Spheres(len(types), dimension, radius=[0.5 * (t == "A") for t in types], types=types)
    patches = Patches({"A": shape[1], "m": []}, HALF_ANGLE)
    return build(spheres, Rigid(groups, shape), pairs, patches, *more)


def bond_weight(dimension, is_sticky):
    """The weight of a bond between those spheres, and the volume that each excludes."""
    ball = PI if dimension == 2 else 4 * PI / 3
    share = HALF_ANGLE / PI if dimension == 2 else (1 - np.cos(HALF_ANGLE)) / 2
    shell = 3.0 * dimension if is_sticky else np.expm1(DEPTH) * (REACH**dimension - 1)
    return ball * shell * share**2, ball


def bonds_and_their_cosines(shape, is_sticky, has_lone_sphere=False, **options):
    """The estimate and the exact value. The cosine is read from the centres alone."""
    (size, dimension), box = shape.shape, Box(SIDE, periodic=True)
    system = patchy_pair(shape, is_sticky, box, has_lone_sphere=has_lone_sphere)

    def describe(x, labels):
        arms = nearest_image(jnp.full(dimension, SIDE), x["centres"] - x["centres"][:1])
        mark, bond = (arms[n] / jnp.linalg.norm(arms[n]) for n in (1, size))
        return system.count(labels) * jnp.stack([1, mark @ bond])

    weight, core = bond_weight(dimension, is_sticky)
    cosine = np.sin(HALF_ANGLE) / HALF_ANGLE if dimension == 2 else (1 + np.cos(HALF_ANGLE)) / 2
    run = sj.sample(KEY, system.model, system.position, num_chains=32, num_draws=600, **options)
    return run.estimate(describe), np.array([1, cosine]) * weight / (
        weight + SIDE**dimension - core
    )


@pytest.mark.usefixtures("unoptimised_once")
def test_a_sphere_of_a_body_has_the_rotation_of_that_body():
    system = patchy_pair(MARKED, True, Box(9.0))
    turned = jax.jit(
        lambda x: turned_with_bodies(terms_of(system.model).shapes, x, jnp.zeros((6, 4)))
    )
    half_turns = Rotation.from_rotvec(PI * np.array([[1, 0, 0], [0, 0.6, 0.8]]))
    for turns in (Rotation.random(2, 0), Rotation.random(2, 1), half_turns):
        x = np.einsum("nij,kj->nki", turns.as_matrix(), MARKED).reshape(6, 3) + 4
        found = Rotation.from_quat(np.roll(turned(x), -1, axis=1)).as_matrix()
        np.testing.assert_allclose(found, np.repeat(turns.as_matrix(), 3, axis=0), atol=2e-5)


@long
@pytest.mark.parametrize(
    "shape, is_sticky, has_lone_sphere",
    [(MARKED, True, False), (MARKED[:2], False, False), (MARKED[:2, :2], True, True)],
    ids=["sticky", "rods in a well", "beside a lone disc"],
)
def test_patches_turn_with_their_bodies(shape, is_sticky, has_lone_sphere):
    assert_matches(*bonds_and_their_cosines(shape, is_sticky, has_lone_sphere), 0.004)


@long
def test_a_body_that_ignores_its_patches_is_caught(breaking):
    breaking(serial.Mover, "log_patches", lambda *args, is_new: jnp.zeros(()))
    with pytest.raises(ValueError, match="states that the model rules out"):
        bonds_and_their_cosines(MARKED[:2, :2], True, num_warmup=20)


@long
def test_connected_patchy_bodies_start_bonded():
    system = patchy_pair(MARKED, True, Connected())
    assert system.count(system.labels) == 1
    assert np.isfinite(system.model.log_density(system.position, system.labels))


@long
def test_patchy_bodies_come_and_go():
    system = patchy_pair(MARKED[:2, :2], False, Box(SIDE, periodic=True), Reservoir(1.0))
    (weight, core), volume = bond_weight(2, False), SIDE**2
    exact = np.log([1, volume, volume * (volume - core + weight) / 2])
    found = isotherm(KEY, system, target_error=0.004).log_z
    assert_matches(found, exact, 0.004, 1e-6)


@pytest.mark.usefixtures("unoptimised_once")
def test_a_start_has_the_orientations_of_its_bodies():
    blocks = Spheres(4), Rigid([[0, 1], [2, 3]], np.eye(2, 3, -1)), StickyPairs(1.0), Box(6.0)
    x = np.array([[1.0, 1, 1], [2, 1, 1], [4, 4, 3], [4, 4, 4]])
    for position in (None, x):
        start = build(*blocks, Patches([1, 0, 0], 0.5), position=position).position
        aims = Rotation.from_quat(np.roll(start["orientations"], -1, axis=1)).apply([1, 0, 0])
        axes = start["centres"][1::2] - start["centres"][::2]
        np.testing.assert_allclose(aims, np.repeat(axes, 2, axis=0), atol=1e-4)
    with pytest.raises(ValueError, match="points off its axis"):
        jax.eval_shape(lambda x: build(*blocks, Patches([0, 1, 0], 0.5), position=x).position, x)


@pytest.mark.usefixtures("unoptimised_once")
def test_each_shape_is_a_species_and_an_absent_body_needs_no_place():
    rigids = [Rigid([[n, n + 1]], [[0, 0], [length, 0]]) for n, length in [(0, 1), (2, 2), (4, 1)]]
    start = {"centres": np.zeros((7, 2)), "present": [0] * 6 + [1]}
    blocks = StickyPairs(None), Box(8.0, periodic=True), Reservoir(0.1)
    system = build(Spheres(7, 2), *rigids, *blocks, position=start)
    assert terms_of(system.model).reservoir.room.tolist() == [2, 1, 1]


def test_a_shape_is_the_same_when_turned_or_rounded_but_not_when_mirrored():
    shape = np.array([[0, 0], [1, 0], [0.3, 0.8]])
    turned = np.float32(3.3 + shape @ Rotation.from_rotvec([0, 0, 1]).as_matrix()[:2, :2])
    first, *others = (Rigid([[0, 1, 2]], each) for each in (shape, turned, shape * [1, -1]))
    assert [first.is_like(other, may_turn=True) for other in others] == [True, False]
    assert not first.is_like(others[0], may_turn=False)
    rigids = Rigid([[0, 1, 2]], shape), Rigid([[3, 4, 5]], turned)
    system = build(Spheres(6, 2), *rigids, Box(8.0, periodic=True), Reservoir(0.1))
    assert terms_of(system.model).reservoir.room.tolist() == [2]


@long
def test_the_error_of_a_pair_correlation_allows_for_permanent_spheres():
    """An ideal gas on a fixed matrix has g(r) = 1 at its own pairs, so the scatter is known."""
    x = np.random.default_rng(0).uniform(0, 6, (56, 2))
    blocks = Spheres(56, 2), Fixed(range(40)), Box(6.0, periodic=True), Reservoir(2 / 36)
    system = build(*blocks, position={"centres": x, "present": np.arange(56) < 40})
    run = sj.sample(KEY, system.model, system.position, num_chains=32, num_draws=60)
    found = system.pair_correlation(run, bins=5).estimate
    assert_matches(found, np.ones(5), cap=0.03)
    assert found.stderr[-1] < 0.4 * found.stderr[0]  # the last shell holds nine times the pairs


def adsorption(*blocks, count=24, **options):
    """Points that stick to four discs, and do not feel each other."""
    spheres = Spheres(count + 4, 2, radius=[0.5] * 4 + [0] * count, types="R" * 4 + "A" * count)
    pairs = StickyPairs({"AR": 0.4, "AA": 0, "RR": 0})
    return build(spheres, pairs, Reservoir({"A": 0.2}), *blocks, **options)


@pytest.mark.usefixtures("unoptimised_once")
def test_held_spheres_are_always_present():
    blocks = Bonds([(0, 1)], length=1.5), Fixed([2]), Wall(tethered=[3]), Box(6.0)
    system = adsorption(*blocks)
    assert system.position["present"].tolist() == [1] * 4 + [0] * 24
    without = system.position | {"present": np.zeros(28)}
    assert system.model.log_density(without, system.labels) == -np.inf
    with pytest.raises(ValueError, match="pass 1 for every sphere that is Fixed"):
        adsorption(*blocks, position=without)


@long
def test_points_adsorb_on_a_molecule_and_on_fixed_discs():
    system = adsorption(Bonds([(0, 1)], length=1.5), Fixed([2, 3]), Box(5.0, periodic=True))
    run = sj.sample(KEY, system.model, system.position, num_chains=16, num_draws=300)
    found = run.estimate(lambda x, s: jnp.stack([system.num_spheres(x) - 4, system.count(s) - 1]))
    bound = 0.2 * 0.4 * 4 * PI
    assert_matches(found, [0.2 * (25 - PI) + bound, bound], 0.05)


def stiff_molecules(stiffness):
    """Two chains of three small discs, among points that stick to them."""
    spheres = Spheres(30, 2, radius=[0.1] * 6 + [0] * 24, types="R" * 6 + "A" * 24)
    bonds = Bonds([(0, 1), (1, 2), (3, 4), (4, 5)], length=1.0)
    pairs, box = StickyPairs({"AR": 0.4, "AA": 0, "RR": 0}), Box(12.0, periodic=True)
    return build(spheres, bonds, Bending(stiffness), pairs, box, Reservoir({"A": 0.03}))


@pytest.mark.usefixtures("unoptimised_once")
def test_bending_beside_a_reservoir_acts_between_bonds_alone():
    system = stiff_molecules(2.0)
    x = np.zeros((30, 2), np.float32)
    x[:6] = [[1, 1], [2, 1], [2, 2], [5, 5], [6, 5], [7, 5]]  # one right angle in a chain

    def log_density(stiffness, x):
        model = stiff_molecules(stiffness).model
        return model.log_density(system.position | {"centres": x}, system.labels)

    by_stiffness, by_place = jax.jit(jax.grad(log_density, (0, 1)))(2.0, x)
    assert by_stiffness == pytest.approx(-1)
    assert np.isfinite(by_place).all() and not by_place[6:].any()


@long
def test_stiff_molecules_adsorb_from_a_reservoir():
    system = stiff_molecules(2.0)
    run = sj.sample(KEY, system.model, system.position, num_chains=16, num_draws=400)

    def measures(x, labels):
        links = nearest_image(jnp.full(2, 12.0), jnp.diff(x["centres"][:6], axis=0))
        cosines = jnp.sum(links[:-1] * links[1:], axis=1)
        return jnp.stack([cosines[0], cosines[3], system.num_spheres(x) - 6])

    widest = 2 * np.arccos(0.1)  # at which the ends of a chain touch
    angles = np.linspace(0, widest, 10_001)
    cosine = np.average(np.cos(angles), weights=np.exp(2 * np.cos(angles)))
    number = 0.03 * (144 - 6 * PI * 0.1**2 + 6 * 0.4 * 2 * PI * 0.1)
    assert_matches(run.estimate(measures), [cosine, cosine, number], 0.04)


@long
def test_a_small_mark_in_a_large_box_keeps_its_bonds_on_their_patches():
    """Rounding turns such a body by hundreds of floats, and so takes a bond over a patch's edge."""
    system = patchy_pair(MARKED[:2, :2] / 10, True, Connected(), Box(100.0, periodic=True))
    options = {"num_chains": 32, "num_warmup": 20, "num_draws": 600}
    run = sj.sample(KEY, system.model, system.position, **options)
    assert np.isfinite(run.evaluate(system.model.log_density)).all()


def sticks_on_a_post(activity=0.3, count=14):
    """Bodies of two points, one of which sticks to a post, and their free and bound weights."""
    length, kappa = 0.6, 1.5
    spheres = Spheres(2 * count + 1, 2, radius=[0] * 2 * count + [0.5], types="LP" * count + "R")
    table = dict.fromkeys(["LL", "LP", "PP", "PR", "RR"], 0) | {"LR": kappa}
    bodies = Rigid(np.arange(2 * count).reshape(-1, 2), [[0, 0], [length, 0]])
    blocks = StickyPairs(table), Fixed([2 * count]), Box(3.0, periodic=True), Reservoir(activity)
    lens = (np.arccos(length) - length * np.sqrt(1 - length**2)) / 2
    return build(spheres, bodies, *blocks), 9 - PI / 2 + lens, kappa * np.arccos(-length)


@long
def test_sticky_bodies_come_and_go(tmp_path):
    gsd = pytest.importorskip("gsd.hoomd")
    system, free, bound = sticks_on_a_post()
    options = {"num_chains": 32, "num_draws": 400, "checkpoint": tmp_path / "run"}
    sj.sample(KEY, system.model, system.position, **options)
    run = sj.load(tmp_path / "run")
    found = run.estimate(lambda x, s: jnp.stack([(system.num_spheres(x) - 1) / 2, system.count(s)]))
    assert_matches(found, 0.3 * np.array([free + bound, bound]), 0.03)
    assert system.cluster_sizes(run, bodies=True).value.sum() == pytest.approx(1)
    run.to_gsd(tmp_path / "run.gsd")
    with gsd.open(tmp_path / "run.gsd") as frames:
        for frame in frames:
            firsts = np.repeat(np.arange(0, frame.particles.N - 1, 2), 2)
            assert frame.particles.body.tolist() == [*firsts, -1]


@long
def test_the_isotherm_of_bodies_counts_each_once():
    (system, free, bound), n = sticks_on_a_post(count=4), np.arange(5)
    found = isotherm(KEY, system, target_error=0.02).log_z
    assert_matches(found, n * np.log(free + bound) - gammaln(n + 1), 0.02, 1e-6)


def dumbbells_and_a_disc_in_a_pore(is_cpu):
    """The estimated chance of each number of dumbbells and discs, and one from uniform poses."""
    well = PairPotential(lambda r: jnp.where(r < 0.6, jnp.inf, -0.7), 1.0)
    box, rng = Box([3.0, 2.0], periodic=[True, False], centres=True), np.random.default_rng(0)
    blocks = Rigid([[0, 1], [2, 3]], [[0, 0], [0.8, 0]]), well, Field(lambda p: 0.4 * p[1]), box
    system = build(Spheres(5, 2, types="AAAAB"), *blocks, Reservoir({"A": 0.8, "B": 0.2}))
    kernel = for_many_spheres(system.model, is_cpu=is_cpu)
    with pytest.warns(UserWarning, match="presses against"):
        run = sj.sample(KEY, kernel, system.position, num_chains=32, num_warmup=50, num_draws=800)
        found = run.estimate(lambda x, _: x["present"].sum() == jnp.arange(6.0))

    x = np.repeat(rng.uniform(size=(1_000_000, 3, 2)) * [3, 2], [2, 2, 1], axis=1)
    angles = rng.uniform(0, 2 * PI, (len(x), 2))
    x[:, [1, 3]] += 0.8 * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    weights = []
    for bodies, discs in np.ndindex(3, 2):
        spheres = [*range(2 * bodies), *[4] * discs]
        heights = x[:, spheres, 1]
        energy = np.where(abs(heights - 1) < 1, 0.4 * heights, np.inf).sum(axis=1)
        for i, j in itertools.combinations(spheres, 2):
            r = np.hypot((x[:, i, 0] - x[:, j, 0] + 1.5) % 3 - 1.5, x[:, i, 1] - x[:, j, 1])
            energy += np.where(r < 0.6, np.inf, -0.7 * (r < 1)) if i // 2 != j // 2 else 0
        ideal = (0.8 * 6) ** bodies / max(bodies, 1) * (0.2 * 6) ** discs
        weights.append(ideal * np.exp(-energy).mean())
    return found, np.array(weights) / sum(weights)


@long
def test_dumbbells_and_discs_share_a_reservoir(request):
    assert_matches(*dumbbells_and_a_disc_in_a_pore(is_cpu=True), 0.004, 5e-4)
    request.getfixturevalue("as_on_a_gpu")
    assert_matches(*dumbbells_and_a_disc_in_a_pore(is_cpu=False), 0.004, 5e-4)


@long
def test_bodies_that_are_inserted_unturned_are_caught(breaking):
    placed = insertions._placed
    breaking(insertions, "_placed", lambda *args: placed(*args[:-1], jnp.eye(4)[0]))
    assert_differs(*dumbbells_and_a_disc_in_a_pore(is_cpu=True), 0.004)


EARLIER_BLOCKS = {
    "contacts": lambda: [StickyPairs({"AA": 1.0, "AB": 2.0, "BB": 0}), Bonds(), Bending(1.0)],
    "wells": lambda: [StickyPairs(1.0, width=0.05), Wall(1.0), Field(jnp.sum), Valence(2)],
    "potentials": lambda: [PairPotential(square_well, REACH), Box(9.0, periodic=True), Fixed([3])],
    "bodies": lambda: [
        Rigid([[0, 1]], np.eye(2, 3, -1)),
        StickyPairs(1.0),
        Patches([1, 0, 0], 0.5),
        Box(9.0, kappa=0.5),
        Reservoir(0.1),
    ],
}


@pytest.mark.parametrize("name", EARLIER_BLOCKS)
def test_blocks_that_were_made_outside_jit_can_be_built_inside(name):
    spheres, blocks = Spheres(4, types="AABB"), EARLIER_BLOCKS[name]()
    x = 2 + np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [2, 1, 0]])
    for position in (None, x):
        found = jax.eval_shape(lambda p: build(spheres, *blocks, position=p).position, position)
        assert jax.tree.leaves(found)[0].shape == (4, 3)
