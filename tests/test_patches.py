"""Patchy spheres, against exact clusters, FEASST's energies and Wertheim's theory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches
from jax.tree_util import Partial
from scipy.spatial.transform import Rotation
from scipy.stats import norm

import stratjax as sj
from stratjax.analysis.estimate import estimate_mean
from stratjax.cli.start import read_position
from stratjax.particles import (
    Box,
    Functions,
    PairPotential,
    Patches,
    Spheres,
    StickyPairs,
    build,
)
from stratjax.particles.moves import rigid
from stratjax.particles.patches import jumps
from stratjax.particles.periodic import nearest_image

long = pytest.mark.long
POLES = np.array([[0, 0, 1], [0, 0, -1]])
TETRAHEDRAL = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
UNEQUAL = np.radians([80, 55])
BALL = 4 * np.pi / 3


def sample(system, **options):
    return sj.sample(KEY, system.model, system.position, progress=False, **options)


def in_a_row(count, dimension=3):
    return 0.8 + 0.75 * np.arange(count)[:, None] * np.ones(dimension)


def share_among(system, run, count, least):
    """The probability of `count` bonds given that there are `least` or more, from each chain."""
    bonds = np.asarray(system.count(run.labels))
    part, whole = (bonds == count).mean(axis=1), (bonds >= least).mean(axis=1)
    ratio = part.mean() / whole.mean()
    error = (part - ratio * whole).std(ddof=1) / whole.mean() / np.sqrt(len(part))
    return sj.Estimate(ratio, error, np.nan, np.nan, None)


def tetramer(kappa=20.0, half_angle=UNEQUAL):
    blocks = StickyPairs(kappa), Patches(POLES, half_angle), Box(4.2, periodic=True)
    return build(Spheres(4), *blocks, position=in_a_row(4))


def tetrahedron_share(kappa):
    """Among the states with 5 or 6 bonds. With 5, two triangles swing on their common bond."""
    poles = np.random.default_rng(0).normal(size=(400_000, 3))
    poles /= np.linalg.norm(poles, axis=1, keepdims=True)

    def faces(direction):
        return (poles @ direction > np.cos(UNEQUAL[0])) | (poles @ direction < -np.cos(UNEQUAL[1]))

    def wing(angle):
        return faces([0.5, 0.75**0.5 * np.cos(angle), 0.75**0.5 * np.sin(angle)])

    shut, triangle = np.arccos(1 / 3), faces([1, 0, 0]) & wing(0)
    angles = shut + (np.pi - shut) * (np.arange(24) + 0.5) / 24
    swing = 2 * (np.pi - shut) * np.mean([(triangle & wing(a)).mean() ** 2 for a in angles])
    five = 6 * swing * triangle.mean() ** 2
    six = kappa * 2 * np.sqrt(2) * (triangle & wing(shut)).mean() ** 4
    return six / (five + six)


@pytest.fixture(scope="module")
def small(unoptimised, tmp_path_factory):
    """One program serves all the default tests that sample, as users run it: in float32."""
    folder = tmp_path_factory.mktemp("patches") / "run"
    options = {"num_chains": 16, "num_draws": 120, "num_warmup": 20, "checkpoint": folder}
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        system = tetramer()
        return system, sample(system, **options), folder


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_four_spheres_close_a_tetrahedron_as_often_as_they_should(small):
    system, run, _ = small
    assert_matches(share_among(system, run, 6, 5), tetrahedron_share(20.0), 0.07)


def test_a_bond_touches_and_faces_in_hoomds_convention(small):
    system, run, _ = small
    centres, turns = run.positions["centres"], run.positions["orientations"]
    np.testing.assert_allclose(np.linalg.norm(turns, axis=-1), 1, atol=1e-5)
    poles = Rotation.from_quat(turns.reshape(-1, 4)[:, [1, 2, 3, 0]]).apply([0, 0, 1])
    apart = centres[:, :, None] - centres[:, :, :, None]
    apart -= 4.2 * np.round(apart / 4.2)
    along = np.einsum("cdia,cdija->cdij", poles.reshape(centres.shape), apart)
    faces = (along > np.cos(UNEQUAL[0]) - 1e-4) | (along < 1e-4 - np.cos(UNEQUAL[1]))
    bonded, distances = system.adjacency(run.labels), np.linalg.norm(apart, axis=-1)
    assert bonded.any() and faces[bonded].all()
    np.testing.assert_allclose(distances[bonded], 1, atol=2e-5)
    assert (distances[~bonded & ~np.eye(4, dtype=bool)] > 1).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_analyses_and_a_loaded_run_agree(small, float32):
    system, run, folder = small
    loaded, counts = sj.load(folder), system.count(run.labels)
    jax.tree.map(np.testing.assert_array_equal, loaded.positions, run.positions)
    jax.tree.map(np.testing.assert_array_equal, loaded.state.position, run.state.position)
    np.testing.assert_array_equal((system.bonds(loaded)[..., 0] >= 0).sum(axis=-1), counts)
    assert system.contacts(loaded).value == pytest.approx(counts.mean() / 2)
    assert system.percolation(loaded).value == 0
    assert loaded.kernel.batch_size == run.kernel.batch_size


def test_a_gsd_file_carries_the_orientations_both_ways(small, float32, tmp_path):
    hoomd = pytest.importorskip("gsd.hoomd")
    system, run, _ = small
    run.to_gsd(tmp_path / "run.gsd", chain=1)
    last = jax.tree.map(lambda leaf: leaf[1, -1], run.positions)
    with hoomd.open(tmp_path / "run.gsd") as file:
        np.testing.assert_array_equal(file[-1].particles.orientation, last["orientations"])
    read = sj.read_start(tmp_path / "run.gsd", orientations=True)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), read, last)
    for_command = read_position(tmp_path / "run.gsd", system.position, -1)
    jax.tree.map(np.testing.assert_array_equal, for_command, read)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_array_equal(run.kernel.init(read).labels, run.labels[1, -1])


def test_a_plot_shows_each_patch(small):
    pytest.importorskip("matplotlib").use("agg")
    _, run, _ = small
    (drawn,) = (c for c in sj.plot.configuration(run).collections if c.get_label() == "patches")
    assert len(drawn.get_offsets()) == 8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Patches(TETRAHEDRAL, 1.0), "Patches 0 and 1 overlap: they are 109.5°"),
        (lambda: Patches([[1, 0, 0], [0, 0, 0]], 0.3), "patch 1 is zero"),
        (lambda: Patches(POLES, 15), "Pass radians"),
        (lambda: Patches(POLES, [0.1, 0.2, 0.3]), "half_angle has shape"),
        (lambda: Patches(POLES, 1e-9), "cannot resolve"),
        (lambda: Patches([[1, np.nan, 0]], 0.3), "finite numbers"),
        (lambda: Patches(POLES, 0.3, kinds="AB"), "kinds and kappa together"),
        (lambda: Patches(POLES, 0.3, kinds="A", kappa={"AA": 1}), "kinds has 1 entries"),
        (lambda: Patches({"A": POLES, "B": []}, {"A": 0.3}), "half_angle has no entry"),
        (lambda: jax.grad(lambda angle: Patches(POLES, angle))(0.3), "has no gradient"),
    ],
)
def test_bad_patches_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_blocks_that_do_not_suit_patches_are_refused():
    patches, sticky, box = Patches(POLES, 0.3), StickyPairs(1.0), Box(5.0)
    for blocks, message in [
        ((patches, sticky, box, Functions("sum", jnp.sum)), "Functions that may be equalities"),
        ((patches, sticky), "drift apart for good"),
        ((patches, box), "no block lets it"),
        ((patches, StickyPairs(None), box), "no block lets it"),
        ((patches, patches, sticky, box), "two Patches"),
        ((Patches([[1, 0]], 0.3), sticky, box), "has 2 columns"),
        ((Patches({"A": POLES}, 0.3), sticky, box), "Pass types="),
        ((Patches(POLES, 0.3, kinds="AB", kappa={"AB": 1}), sticky, box), "no entry for the kinds"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(Spheres(3), *blocks)


def test_a_start_or_a_kernel_with_no_orientations_is_refused(small, float32):
    system = small[0]
    with pytest.raises(ValueError, match="need a dict"):
        sj.sample(KEY, system.model, in_a_row(4))
    with pytest.raises(ValueError, match="orientation is zero"):
        sj.sample(KEY, system.model, system.position | {"orientations": np.zeros((4, 4))})
    with pytest.raises(ValueError, match="RandomWalk cannot turn spheres"):
        sj.RandomWalk(system.model)


@long
def test_the_tetrahedron_closely_and_under_other_stickinesses():
    """With exchange. `Reweighter` then goes between the rungs, and refuses other patches."""
    systems = [tetramer(kappa) for kappa in (15.0, 30.0)]
    options = {"num_chains": 64, "num_draws": 600, "num_warmup": 100, "progress": False}
    models = [system.model for system in systems]
    runs = sj.sweep(KEY, models, systems[0].position, exchange=True, **options)
    for kappa, system, run in zip((15.0, 30.0), systems, runs, strict=True):
        assert_matches(share_among(system, run, 6, 5), tetrahedron_share(kappa), 0.015, 0.002)
    reweighter = sj.Reweighter(runs)
    found = reweighter.estimate(
        tetramer(20.0).model,
        lambda x, labels: (
            (systems[0].count(labels) == 6)
            - tetrahedron_share(20.0) * (systems[0].count(labels) >= 5)
        ),
    )
    assert_matches(found, 0, 0.008, 0.001)
    with pytest.raises(ValueError, match="other patches"):
        reweighter.log_z(tetramer(20.0, np.radians([85, 55])).model)


def bond_tilts():
    """For three spheres that never part: the cosine from the middle one's axis to its bonds."""
    patches = Patches(POLES, np.radians(25))
    start = {"centres": 1.0 + np.outer(np.arange(3), POLES[0]), "orientations": np.eye(4)[[0] * 3]}
    system = build(Spheres(3), StickyPairs(1e4), patches, Box(8.0, periodic=True), position=start)
    turning = rigid.RigidMoves(system.model, stride=0.3, num_passes=8, hinge_period=1)
    whole = turning.replace(hinge_period=8)
    run = sj.sample(KEY, sj.Cycle(turning, whole), start, num_warmup=100, num_draws=300)

    def tilts(x, labels):
        links = nearest_image(jnp.full(3, 8.0), x["centres"][1:] - x["centres"][:-1])
        w, i, j, k = x["orientations"][1]
        return (
            links @ jnp.array([2 * (i * k + w * j), 2 * (j * k - w * i), 1 - 2 * (i**2 + j**2)])
        ).mean()

    return estimate_mean(run.evaluate(tilts)), (1 + np.cos(np.radians(25))) / 2


@long
def test_a_branch_that_pivots_stays_on_its_patch(breaking, float32, request):
    assert_matches(*bond_tilts(), 0.001)
    request.getfixturevalue("unoptimised_once")  # the broken run ends at its first check
    breaking(rigid, "judge", lambda c, m, w, bonds, *a, judge=rigid.judge: judge(c, m, w, 0, *a))
    with pytest.raises(ValueError, match="states that the model rules out"):
        bond_tilts()


@long
def test_a_jump_that_ignores_its_density_is_caught(breaking, unoptimised_once):
    place = jumps.place

    def careless(dimension, site, anchors, *rest):
        centre, density = place(dimension, site, anchors, *rest)
        return centre, jnp.where(anchors.size == 3, 2 * density, density)

    breaking(jumps, "place", careless)
    system = tetramer()
    run = sample(system, num_chains=32, num_draws=150, num_warmup=20)
    assert_differs(share_among(system, run, 6, 5), tetrahedron_share(20.0), 0.07)


@long
def test_a_dimer_and_its_gradient_with_types_kinds_and_radii(float32):
    angles = {"big": np.radians([15, 40]), "small": np.radians(25)}
    shares = {kind: (1 - np.cos(angle)) / 2 for kind, angle in angles.items()}

    def dimer(kappa):
        patches = Patches(
            {"big": POLES, "small": [[1, 2, 3]]},
            angles,
            kinds={"big": "AB", "small": "A"},
            kappa={"AA": kappa, "AB": 200.0, "BB": 0},
        )
        spheres = Spheres(2, radius=[0.7, 0.4], types=["big", "small"])
        return build(spheres, StickyPairs(2.0), patches, Box(3.0, periodic=True))

    system = dimer(1500.0)
    parts = 2 * 4 * np.pi * 1.1**2 * shares["big"] * shares["small"] * [1500, 200]
    odds = parts / (27 - BALL * 1.1**3)
    run = sample(system, num_chains=64, num_warmup=20)
    assert_matches(system.contacts(run), odds.sum() / (1 + odds.sum()), 0.003)

    def bonded(x, labels):
        return system.count(labels).astype(float)

    slope = odds[0] / (1 + odds.sum()) ** 2
    reweighter = sj.Reweighter(run)
    found = jax.grad(lambda t: reweighter.mean(dimer(jnp.exp(t)).model, bonded))(np.log(1500.0))
    assert found == pytest.approx(slope, rel=0.05)


@long
def test_three_discs_close_a_triangle_as_often_as_they_should(float32):
    directions, half_angle, kappa = np.radians([0, 75, 200]), np.radians(25), 20.0
    units = np.column_stack([np.cos(directions), np.sin(directions)])
    system = build(
        Spheres(3, 2), StickyPairs(kappa), Patches(units, half_angle), Box(4.0, periodic=True)
    )
    turns = np.radians(np.arange(3600) / 10 + 0.05)
    faces = (np.cos(turns[:, None] - directions) > np.cos(half_angle)).any(axis=1)
    both = np.array([(faces & np.roll(faces, shift)).mean() for shift in range(600, 1801)])
    one, area = 2 * np.pi * kappa * faces.mean() ** 2, 16
    weights = np.array(
        [
            area**2 - 3 * area * np.pi + 3 * np.pi**2 - np.pi * (np.pi - 3 * 3**0.5 / 4),
            3 * one * (area - 4 * np.pi / 3 - 3**0.5 / 2),
            3 * one * kappa * (4 * np.pi / 3) * (both[1:] + both[:-1]).mean() / 2,
            2 * np.pi * kappa**3 * (4 / 3**0.5) * both[0] ** 3,
        ]
    )
    found = sample(system, num_chains=64).estimate(
        lambda x, labels: system.count(labels) == jnp.arange(4)
    )
    assert_matches(found, weights / weights.sum(), 0.004)


@long
def test_a_dimer_in_a_gaussian_well_between_hard_walls(float32):
    kappa, width, height, side = 30.0, 0.03, 2.0, 3.0
    box = Box([side, side, height], periodic=[True, True, False], centres=True)
    patches = Patches(TETRAHEDRAL, np.arccos(0.92))
    system = build(Spheres(2), StickyPairs(kappa, width=width), patches, box)
    r = np.linspace(0, 1.4, 20001)
    shells = 4 * np.pi * r**2 * (1 - r / (2 * height)) * r[1]
    bonded = kappa * 0.16**2 * shells @ norm.pdf(r, 1, width)
    loose = side**2 * height - shells @ norm.sf(r, 1, width)
    run = sample(system, num_chains=64)
    assert_matches(system.contacts(run), bonded / (bonded + loose), 0.003)


def square_well(depth, r):
    return jnp.where(r < 1, jnp.inf, -depth)


@long
def test_the_energy_of_feasst():
    """NIST's energy for two spheres is 0.3% off the exact one, so this is allowed as much."""
    count, energy, error = 5, -0.38780, 8e-4
    well = PairPotential(Partial(square_well, 1 / 0.7), 1.5)
    patches, box = Patches(POLES, np.arccos(0.3)), Box(8.0, periodic=True)
    system = build(Spheres(count), well, patches, box, position=1.5 * in_a_row(count))
    # A pair in the well is labelled as bonded with this probability.
    share = -np.expm1(-1 / 0.7)
    found = sample(system, num_chains=64, num_draws=300, num_warmup=20).estimate(
        lambda x, labels: -system.count(labels) / share
    )
    assert_matches(found, energy, 0.03 * abs(energy), error)


def fluid(count, packing_fraction, *blocks):
    length = (count * np.pi / 6 / packing_fraction) ** (1 / 3)
    return build(Spheres(count), *blocks, Box(length, periodic=True))


@long
def test_hemispheres_that_cover_a_sphere_give_baxters_fluid(float32):
    system = fluid(100, 0.1, StickyPairs(1 / 6), Patches(POLES, np.pi / 2))
    run = sample(system, num_chains=8, num_draws=600, num_warmup=30)
    assert run.kernel.batch_size > 4
    assert_matches(system.contacts(run), 0.437 * 0.99, 0.002, 0.001)
    assert np.isfinite(system.structure_factor(run, most=5, bins=4).estimate.value).all()
    assert system.pair_correlation(run).estimate.value[-1] == pytest.approx(1, abs=0.05)


@long
def test_narrow_patches_with_nine_in_ten_bonded_follow_wertheim(float32):
    half_angle, eta, free = np.radians(15), 0.05, 0.1
    volume = 4 * np.pi * ((1 - np.cos(half_angle)) / 2) ** 2 * (1 - eta / 2) / (1 - eta) ** 3
    kappa = (1 - free) / free**2 / (6 * eta / np.pi * 2 * volume)
    system = fluid(100, eta, StickyPairs(kappa), Patches(POLES, half_angle))
    run = sample(system, num_chains=4, num_warmup=200, num_draws=900, thin=3)
    # A box of 100 has about a quarter of a chain more than its share, and the theory is not exact.
    assert_matches(system.contacts(run), 2 * (1 - free) - 0.005, 0.008, 0.002)
