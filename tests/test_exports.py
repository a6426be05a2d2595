"""A run knows its system, and its exports and `load` lose none of it."""

import collections
import warnings

import equinox as eqx
import gsd.hoomd
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY

import stratjax as sj
from stratjax.particles import Bonds, Box, PairPotential, Spheres, StickyPairs, build

pytestmark = pytest.mark.usefixtures("unoptimised")

SHORT = {"num_chains": 2, "num_warmup": 0, "num_draws": 4}


class Shift(sj.Kernel):
    """Stands in for a sampler where only the files matter, and compiles at once."""

    by: float = 0.0

    def step(self, key, state):
        return state._replace(position=jax.tree.map(lambda a: a + self.by, state.position)), None


def stored(model, position, folder, by=0.0):
    sj.sample(KEY, Shift(model, by), position, **SHORT).save(folder)
    return sj.load(folder)


def test_gsd_has_the_box_the_radii_and_the_types_and_restarts(tmp_path):
    spheres = Spheres(4, radius=[0.5, 0.4, 0.3, 0.2], types="AABB")
    position = np.array([[0.5, 1, 1], [1.4, 1, 1], [3, 3, 3], [2, 2, 3.5]])
    system = build(spheres, StickyPairs(1.0), Box(4.0, kappa=1.0), position=position)
    run = stored(system.model, system.position, tmp_path / "run")
    run.to_gsd(tmp_path / "run.gsd")
    with gsd.hoomd.open(tmp_path / "run.gsd") as frames:
        particles, box = frames[-1].particles, frames[-1].configuration.box
        assert [particles.types[n] for n in particles.typeid] == list("AABB")
        np.testing.assert_allclose(particles.diameter, [1, 0.8, 0.6, 0.4])
        assert box.tolist() == [4, 4, 4, 0, 0, 0] and frames[-1].bonds.group.tolist() == [[0, 1]]
    again = sj.RandomWalk(system.model).init(sj.read_start(tmp_path / "run.gsd"))
    np.testing.assert_allclose(again.position, position, atol=1e-6)
    np.testing.assert_array_equal(again.labels, system.labels)
    run.to_xyz(tmp_path / "run.xyz")
    assert (tmp_path / "run.xyz").read_text().splitlines()[-1].split()[-2:] == ["0.2", "B"]


def test_a_path_has_image_flags_and_analyses_use_the_runs_box(tmp_path):
    def discs(length):
        return build(
            Spheres(2, 2),
            StickyPairs(1.0),
            Box(length, periodic=True),
            position=[[0.5, 0.5], [2.0, 0.5]],
        )

    run = stored(discs(4.0).model, discs(4.0).position, tmp_path / "run", by=3.0)
    run.to_gsd(tmp_path / "run.gsd")
    with gsd.hoomd.open(tmp_path / "run.gsd") as frames:
        path = [each.particles.position + 4 * each.particles.image + 2 for each in frames]
    np.testing.assert_allclose(np.array(path)[..., :2], run.positions[0], atol=1e-6)
    np.testing.assert_allclose(sj.read_start(tmp_path / "run.gsd"), run.positions[0, -1], atol=1e-6)
    with pytest.raises(ValueError, match="chain is None. Pass one from 0 to 1"):
        run.to_gsd(tmp_path / "run.gsd", chain=None)
    with warnings.catch_warnings(action="ignore"):
        own, other = (discs(length).pair_correlation(run, bins=3) for length in (4.0, 7.1))
    np.testing.assert_array_equal(other.estimate.value, own.estimate.value)
    assert own.estimate.value[-1] == pytest.approx(16 / (np.pi * (4 - 16 / 9)))


def test_half_a_period_is_allowed_in_float32(float32, tmp_path):
    system = build(Spheres(2, 2), StickyPairs(1.0), Box(7.1, periodic=True))
    run = stored(system.model, system.position, tmp_path)
    with warnings.catch_warnings(action="ignore"):
        assert system.pair_correlation(run, most=7.1 / 2).at[-1] < 3.55


@pytest.mark.parametrize(
    "block", [Bonds(length=3.0), StickyPairs(1.0, width=0.5), Bonds([(0, 1)], length=2.5)]
)
def test_no_range_may_pass_half_a_period(block):
    with pytest.raises(ValueError, match="period of 5, so a sphere could .* two images"):
        build(Spheres(2), block, Box(5.0, periodic=True))


def test_a_potential_that_only_repels_needs_no_jumps(tmp_path):
    system = build(
        Spheres(2, 2), PairPotential(lambda r: 3 * (1 - r) ** 2, 1.0), Box(4.0, periodic=True)
    )
    summary = stored(system.model, system.position, tmp_path, by=0.1).summary()
    assert not any("Jumps" in warning for warning in summary.warnings)


@pytest.mark.parametrize(
    "make", [lambda: sj.systems.polymer(100_000), lambda: sj.systems.sticky_fluid(10**7)]
)
def test_a_system_that_cannot_fit_is_refused(make):
    with pytest.raises(ValueError, match="spheres"):
        make()


class Fields(eqx.Module):
    slope: jnp.ndarray
    noise: jnp.ndarray


Pair = collections.namedtuple("Pair", ["slope", "noise"])


@pytest.mark.parametrize("kind", [Fields, Pair])
def test_a_loaded_structure_keeps_its_names_and_says_how_to_go_on(kind, tmp_path):
    model = sj.Model(None, lambda p, labels: -(p.slope**2) - p.noise @ p.noise)
    run = stored(model, kind(jnp.array(1.0), jnp.array([2.0, 3.0])), tmp_path)
    assert {"slope", "noise"} <= set(run.to_arviz().posterior.data_vars)
    with pytest.raises(ValueError, match=r"State\(Yours\(\*\*state.position\)"):
        sj.sample(KEY, Shift(model), run.state, num_draws=1)
    state = sj.State(kind(**run.state.position), run.state.labels)
    assert sj.sample(KEY, Shift(model), state, **SHORT).positions.noise[0, 0].tolist() == [2, 3]


def test_none_and_an_empty_leaf_survive(tmp_path):
    model = sj.Model(None, lambda p, labels: -(p["a"] ** 2) + p["empty"].sum())
    run = stored(model, {"a": 1.0, "z": None, "empty": np.zeros((0, 2))}, tmp_path)
    again = sj.sample(KEY, Shift(model), run.state, **SHORT).positions
    assert again["z"] is None and again["empty"].shape == (2, 4, 0, 2) and (again["a"] == 1).all()
