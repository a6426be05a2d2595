"""The building blocks, and the tools that read their runs."""

import itertools

import ase.io
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import KEY, assert_matches, triangle_probability

import stratjax as sj
from stratjax import dynamics, systems
from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    Connected,
    Energy,
    Functions,
    Spheres,
    StickyPairs,
    Wall,
    build,
)
from stratjax.particles.graphs import canonical_edges

long = pytest.mark.long


def is_bonded(x, labels):
    return labels[0] == sj.EQUALITY


def test_unequal_discs_in_a_periodic_box():
    spheres = Spheres(2, 2, radius=[0.3, 0.9], types="AB")
    system = build(spheres, StickyPairs({"BA": 1.5}), Box([4.0, 5.0], periodic=True))
    run = sj.sample(KEY, system.model, system.position, thin=4)
    stuck = 1.5 * 2 * np.pi * 1.2
    assert_matches(run.estimate(is_bonded), stuck / (stuck + 20 - np.pi * 1.2**2), cap=0.004)
    assert run.positions.min() >= 0 and (run.positions <= [4, 5]).all()


@pytest.mark.long
def test_a_users_function_in_a_periodic_box_is_not_torn_by_wrapping():
    """A tether of length 1.5 between two discs, in a box that they would soon cross."""
    tether = Functions("tether", lambda x: 1.5 - jnp.linalg.norm(x[0] - x[1]), invariant=True)
    blocks = [StickyPairs(None), Box(4.0, periodic=True), tether]
    system = build(Spheres(2, 2), *blocks, position=[[0.5, 2.0], [1.7, 2.0]])
    run = sj.sample(KEY, system.model, system.position, thin=4)
    assert np.linalg.norm(np.diff(run.positions, axis=2), axis=-1).max() < 1.5 + 1e-9
    taut = run.estimate(lambda x, labels: system.count(labels, "tether"))
    assert_matches(taut, 3 / (3 + 1.5**2 - 1), cap=0.004)


@pytest.mark.long
def test_a_curved_wall_and_a_users_function_and_energy():
    """A sphere in a cavity of radius 2, whose level set is no distance, and a sticky disc."""
    system = build(
        Spheres(1),
        Wall(0.5, level=lambda p: 7 * (4 - p @ p), centres=True),
        Functions("plane", lambda x: x[0, 2], kind="two-sided", kappa=0.8),
        Energy(lambda x: x[0, 2]),
    )
    run = sj.sample(KEY, system.model, system.position, thin=5)
    inside, shell = 4 * np.pi * (2 * np.cosh(2) - np.sinh(2)), 0.5 * 8 * np.pi * np.sinh(2)
    disc, rim = 0.8 * 4 * np.pi, 0.8 * 0.5 * 4 * np.pi
    found = run.estimate(
        lambda x, row: jnp.array([system.count(row, "wall"), system.count(row, "plane")])
    )
    assert_matches(
        found, np.array([shell + rim, disc + rim]) / (inside + shell + disc + rim), 0.004
    )
    assert "wall 0, plane" in run.summary()


@long
def test_two_discs_in_a_closed_box():
    system = build(Spheres(2, 2), StickyPairs(1.0), Box(4.0))
    run = sj.sample(KEY, system.model, system.position, thin=10)
    # The centres range over a square of side 3, where their distance has a known law.
    d = 1 / 3
    stuck, overlapping = 2 * d * (np.pi - 4 * d + d**2) / 3, np.pi * d**2 - 8 * d**3 / 3 + d**4 / 2
    assert_matches(run.estimate(is_bonded), stuck / (stuck + 1 - overlapping), cap=0.003)


@long
def test_a_sticky_box_and_bending():
    system = build(Spheres(1, 2), Box([3.0, 5.0], kappa=0.5))
    run = sj.sample(KEY, system.model, system.position, thin=5)
    assert_matches(run.estimate(lambda x, row: system.count(row, "box")), 1 / 3 + 1 / 5, cap=0.005)
    chain = build(Spheres(3), Bonds(length=[1.0, 2.0]), Bending(2.0))
    run = sj.sample(KEY, chain.model, chain.position)
    cosine = run.estimate(lambda x, row: (x[1] - x[0]) @ (x[2] - x[1]) / 2)
    assert_matches(cosine, 1 / np.tanh(2) - 1 / 2, cap=0.004)


@long
def test_three_discs_visit_eight_strata_or_stay_connected():
    system = systems.discs_in_box()
    assert len(sj.sample(KEY, system.model, system.position).probabilities()) == 8
    system = build(Spheres(3, 2), StickyPairs(2.0), Connected())
    run = sj.sample(KEY, system.model, system.position, thin=5)
    graphs = run.probabilities(system.contact_graph)
    assert sorted(map(len, graphs)) == [2, 3]
    # There are three open chains for each triangle.
    assert_matches(graphs[(0, 1), (0, 2), (1, 2)], triangle_probability(2 / 3), cap=0.004)


@pytest.mark.usefixtures("unoptimised")
class TestWithoutStatistics:
    @pytest.mark.parametrize(
        "make",
        [
            lambda: build(
                Spheres(8, radius=np.linspace(0.2, 1, 8)),
                Bonds([(i, (i + 1) % 8) for i in range(8)]),
                StickyPairs(None),
            ),
            lambda: build(Spheres(9, 2), StickyPairs(1.0), Box(3.6)),
            lambda: build(
                Spheres(4, 4, types="AABB"), StickyPairs({"AA": 0, "AB": 1, "BB": 0}), Connected()
            ),
            lambda: build(
                Spheres(5), Bonds(), Wall(1.0, level=lambda p: jnp.linalg.norm(p) - 3, tethered=[2])
            ),
        ],
    )
    def test_blocks_supply_a_valid_start(self, make):
        system = make()
        values = np.asarray(system.model.constraints(system.position))
        np.testing.assert_allclose(values[system.labels == sj.EQUALITY], 0, atol=1e-9)
        assert (values[system.labels == sj.INEQUALITY] > 0).all()
        assert np.isfinite(system.model.log_density(system.position, system.labels))

    @pytest.mark.parametrize(
        ("make", "message"),
        [
            (lambda: build(Spheres(3), StickyPairs(-1)), "kappa is -1"),
            (
                lambda: build(Spheres(3, types="ABA"), StickyPairs({"AB": 1})),
                r"no entry for the types \('A', 'A'\)",
            ),
            (lambda: build(Spheres(2), StickyPairs(np.tri(2))), "not symmetric"),
            (lambda: build(Spheres(3), Bonds([(0, 3)])), "from 0 to 2"),
            (lambda: build(Spheres(3), StickyPairs(0), Connected()), "cannot stay Connected"),
            (lambda: build(Spheres(2), StickyPairs(1), Box(1.5, periodic=True)), "longer than 2"),
            (lambda: build(Spheres(3, 2), StickyPairs(1), Box(1.2)), "No valid start"),
            (lambda: systems.trimer().count(np.ones(3), "bond 0"), "No function is called"),
        ],
    )
    def test_bad_blocks_are_named(self, make, message):
        with pytest.raises(ValueError, match=message):
            make()

    @pytest.mark.filterwarnings("ignore:This estimate is not to be trusted")
    def test_xyz_and_plots_hold_the_bonds(self, tmp_path):
        system = systems.trimer()
        run = sj.sample(
            KEY, system.model, system.position, num_chains=2, num_warmup=100, num_draws=50
        )
        run.to_xyz(tmp_path / "run.xyz", chain=1, radii=system.radii)
        frames = ase.io.read(tmp_path / "run.xyz", ":")
        assert len(frames) == 50 and {len(frame.info["bonds"]) for frame in frames} == {4, 6}
        for frame, x, labels in zip(frames, run.positions[1], run.labels[1], strict=True):
            np.testing.assert_array_equal(frame.positions[:, :2], x)
            bonds = sorted(frame.info["bonds"].reshape(-1, 2).tolist())
            assert bonds == np.argwhere(np.triu(system.adjacency(labels))).tolist()
        np.testing.assert_array_equal(
            sj.read_start(tmp_path / "run.xyz", (3, 2)), run.positions[1, -1]
        )

        drawn = sj.plot.configuration(run)
        assert (len(drawn.patches), len(drawn.lines)) == (3, system.count(run.labels[0, -1]))
        assert sum(bar.get_width() for bar in sj.plot.occupancy(run).patches) == pytest.approx(1)
        np.testing.assert_array_equal(
            sj.plot.trace(run).lines[1].get_ydata(), system.count(run.labels[1])
        )
        rejected = (1 - run.counts[0, :3, 0] / run.counts[0, :3].sum(axis=1)).sum()
        assert sum(bar.get_width() for bar in sj.plot.rejections(run).patches) == pytest.approx(
            rejected
        )
        plt.close("all")

    def test_stickiness_of_the_morse_potential(self):
        depths = jnp.array([3.44768, 4.24483, 5.02205, 5.78599, 6.54042])
        kappas = jax.vmap(
            lambda e: dynamics.stickiness(lambda r: dynamics.morse(r, e), 1 + 2.5 / 60)
        )(depths)
        np.testing.assert_allclose(kappas, [0.6065, 1.1742, 2.2885, 4.4854, 8.8309], rtol=1e-4)

    def test_brownian_dynamics_in_a_harmonic_well(self):
        paths = dynamics.simulate(
            KEY, lambda x: 2 * x @ x, np.zeros((500, 2)), time_step=0.05, num_draws=50, thin=10
        )
        # The variance that Euler-Maruyama steps of this size have exactly.
        assert_matches(dynamics.estimate_mean(paths[:, 5:] ** 2), 0.25 / (1 - 0.1), cap=0.004)


def test_five_vertices_make_34_graphs():
    pairs, forms = np.triu_indices(5, 1), set()
    for bits in itertools.product([False, True], repeat=10):
        touches = np.zeros((5, 5), bool)
        touches[pairs] = bits
        forms.add(canonical_edges(touches | touches.T))
    assert len(forms) == 34


def test_regular_graphs_are_told_apart():
    ring = np.roll(np.eye(6, dtype=bool), 1, axis=1)
    across = np.roll(np.eye(6, dtype=bool), 3, axis=1)
    bipartite, prism = ring | ring.T | across, (ring @ ring) | (ring @ ring).T | across
    order = np.random.default_rng(0).permutation(6)
    assert (
        canonical_edges(prism)
        == canonical_edges(prism[np.ix_(order, order)])
        != canonical_edges(bipartite)
    )
