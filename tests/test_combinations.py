"""Places where two features of spheres meet, each against an exact value."""

import tracemalloc
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches, rod_ring
from jax.tree_util import Partial

import stratjax as sj
from stratjax.analysis.estimate import estimate_mean
from stratjax.particles import (
    Bonds,
    Box,
    Energy,
    Functions,
    PairPotential,
    Patches,
    Spheres,
    StickyPairs,
    Wall,
    assembly,
    build,
)
from stratjax.particles.functions import topology_of
from stratjax.particles.moves import reach
from stratjax.particles.moves.reach import AsNeeded

long = pytest.mark.long
pytestmark = pytest.mark.usefixtures("float32")


def sample(system, **options):
    return sj.sample(KEY, system.model, system.position, **options)


def rods(count, spacing, kappa):
    blocks = StickyPairs(kappa), Box(spacing * count, periodic=True)
    return build(Spheres(count, 1), *blocks, position=spacing * np.arange(count)[:, None])


@pytest.mark.usefixtures("unoptimised_once")
class TestBuilding:
    def test_a_users_function_sees_the_box_unless_it_is_a_tether(self):
        def energy(x):
            return jnp.sum((x[0] - x[2])[0] ** 2) + jnp.sum((x[:, 1] - 2) ** 2)

        x = np.array([[-0.5, 5.0], [9.0, -2.0], [0.7, 7.0]])
        model = build(Spheres(3, 2), Energy(energy), Box(4.0, periodic=True), position=x).model
        wrapped = [[3.5, 1], [1, 2], [4.7, 3]]
        np.testing.assert_allclose(model.recentre(jnp.asarray(x)), wrapped, atol=1e-6)
        assert model.log_density(jnp.asarray(x), jnp.zeros(0, int)) == pytest.approx(-3.44)

    def test_a_function_that_finds_images_is_no_tether(self):
        def gap(x):
            apart = x[0] - x[1]
            return jnp.linalg.norm(apart - 3.3 * jnp.round(apart / 3.3)) - 1

        blocks = Functions("gap", gap, invariant=True), Box(3.3, periodic=True)
        model = build(Spheres(2, 2), *blocks, position=[[0.0, 0], [1, 1]]).model
        wrapped = model.recentre(jnp.array([[-1.0, 1], [7.6, 4.3]]))
        np.testing.assert_allclose(wrapped, [[2.3, 1], [1, 1]], atol=1e-5)

    def test_other_strata_get_no_local_moves(self):
        system = rods(20, 1.5, 0.5)
        functions = system.model.constraints, system.model.log_density
        assert topology_of(sj.Model(*functions, measure="delta"))
        assert not topology_of(sj.Model(*functions, measure="delta", strata=sj.Rules("inequality")))

    @pytest.mark.parametrize(
        ("blocks", "message"),
        [
            ((Bonds([(0, 1), (1, 2), (0, 2)], length=[1, 1, 2]),), "bond 0-2 is as long"),
            ((Bonds([(0, 1), (1, 2), (2, 3), (0, 3)], length=[1, 1.1, 1.2, 3.3]),), "bond 0-3"),
            ((Wall(tethered=[0]), Box(5.0, kappa=1.0)), "lie in the same place"),
        ],
    )
    def test_blocks_that_leave_only_singular_states_are_refused(self, blocks, message):
        with pytest.raises(ValueError, match=message):
            build(Spheres(4), *blocks)

    def test_only_clusters_that_lack_at_most_one_bond_of_a_core_are_compact(self):
        octahedron = [(i, j) for j in range(6) for i in range(j) if i + j != 5]
        helix = [(i, j) for j in range(8) for i in range(max(j - 3, 0), j)]

        def share(pairs, fewest=reach.BEYOND_SLIDES):
            bonds = np.array([*pairs, (10, 11), *[(-1, -1)] * (20 - len(pairs))], np.int32)
            return reach.compact_share(bonds[None], 12, 3, fewest)

        assert share(octahedron) == pytest.approx(12 / 13)
        assert share(octahedron[1:]) == pytest.approx(11 / 12)
        assert share(octahedron[2:]) == share(octahedron, reach.BEYOND_REGIONS) == 0
        assert share(helix, reach.BEYOND_REGIONS) == pytest.approx(18 / 19)

    def test_a_raft_is_compact_only_while_a_wall_holds_it(self):
        places = np.array([[1 + n / 2, 1 + n % 2 * 0.75**0.5] for n in range(8)])
        raft = [(i, j) for j in range(8) for i in range(max(j - 2, 0), j)]
        blocks = Spheres(8), StickyPairs(1.0), Wall(1.0)
        model = build(*blocks, position=np.c_[places, np.full(8, 0.5)]).model

        def warnings_at(*wanted):
            is_held = [name in wanted or name.split()[0] in wanted for name in model.names]
            state = sj.State(np.zeros((1, 8, 3)), np.where([is_held], sj.EQUALITY, sj.INEQUALITY))
            run = SimpleNamespace(state=state, _flat_state=state, names=model.names)
            run.kernel, run._metadata = SimpleNamespace(model=model), SimpleNamespace(kinds=None)
            return list(reach.out_of_reach(run, reach.BEYOND_REGIONS))

        bonds = [f"bond {i}-{j}" for i, j in raft]
        assert not warnings_at(*bonds) and "100% of the bonds" in warnings_at("wall", *bonds)[0]


@long
def test_spheres_under_gravity_stay_in_a_periodic_slab():
    box = Box(4.0, periodic=[True, True, False])
    system = build(Spheres(3), Energy(lambda x: x[:, 2].sum()), box)
    run = sample(system)
    assert run.positions.min() >= 0 and run.positions.max() <= 4
    found = run.estimate(lambda x, labels: x.mean(axis=0))
    assert_matches(found, [2, 2, 1.5 - 3 / np.expm1(3)], cap=0.01)


@long
def test_a_wall_holds_spheres_on_the_floor_of_a_box():
    """One sphere is tethered, and the other sticks."""
    box = Box([5, 5, 4], periodic=[True, True, False])
    system = build(Spheres(2), Wall(1.5, tethered=[1]), box)
    found = sample(system, thin=2).estimate(lambda x, labels: system.count(labels, "wall"))
    assert_matches(found, 1 + 1.5 / (1.5 + 3), cap=0.004)


@long
def test_a_fluids_functions_under_other_rules(unoptimised_once):
    system = rods(20, 1.5, 0.5)
    functions = system.model.constraints, system.model.log_density
    model = sj.Model(*functions, measure="delta", strata=sj.Rules("inequality"))
    run = sj.sample(KEY, model, system.position, num_chains=4, num_warmup=20, num_draws=20)
    assert not system.count(run.labels).any() and np.ptp(run.positions, axis=1).all()


@long
def test_patchy_discs_in_a_long_thin_box():
    half_angle, lengths = 0.7, [64.0, 3.0]
    kappa = (192 - np.pi) / (2 * np.pi * (2 * half_angle / np.pi) ** 2)
    blocks = StickyPairs(kappa), Patches([[1, 0], [-1, 0]], half_angle), Box(lengths, periodic=True)
    system = build(Spheres(2, 2), *blocks)
    run = sample(system)
    assert run.kernel.capacity <= 2
    assert_matches(system.contacts(run), 0.5, cap=0.004)


def points_on_a_ring():
    potential = PairPotential(lambda r: np.log(0.38) + 0 * r, 1.0)
    return build(Spheres(30, 1), potential, Box(2.0, periodic=True))


@long
def test_a_potential_with_no_core_bonds_every_pair(monkeypatch):
    system = points_on_a_ring()
    found = sample(system, num_chains=16).estimate(lambda x, labels: system.count(labels))
    assert_matches(found, 435 * 0.62, cap=0.2)

    # A list that is too short all the same is named on the estimate, and its cure works.
    monkeypatch.setattr(assembly, "_most_equalities", lambda *_: 280)
    system, options = points_on_a_ring(), {"num_chains": 16, "num_warmup": 40, "num_draws": 100}
    with pytest.warns(UserWarning, match="Raise max_equalities"):
        run = sample(system, labels=np.full(435, sj.INEQUALITY), **options)
        assert "max_equalities" in system.contacts(run).warning
    assert topology_of(system.model.replace(max_equalities=400)).most_equalities == 400


@long
def test_rounding_adds_no_core_in_a_long_box():
    system = rods(2000, 1.1, 0.2)
    run = sample(system, num_warmup=600, num_draws=600, observe=lambda x, _: x[0])
    bonds = estimate_mean((run._num_equalities()) / 1000)
    assert_matches(bonds, rod_ring(2000, 0.2, 1.1)[2] / 1000, cap=0.0017)
    assert not any("rounding" in warning for warning in run.summary().warnings)


def design(kappa=20.0):
    """Six spheres that can form an octahedron, and no other cluster of 12 bonds, among 14 more."""
    table = {a + b: kappa * (a != b and b != "X") for a in "ABCX" for b in "ABCX" if a <= b}
    spheres = Spheres(20, types="AABBCC" + "X" * 14)
    return build(spheres, StickyPairs(table), Box(8.0, periodic=True))


@long
def test_the_default_kernel_closes_an_octahedron(request):
    """Slides alone never do. The share is known to about 0.02."""
    system = design()
    with warnings.catch_warnings(action="ignore"):
        run = sample(system, num_chains=32, num_warmup=600, num_draws=1000)
        found = run.estimate(lambda x, labels: system.count(labels) == 12)
    assert_matches(found, 0.48, cap=0.04, exact_error=0.02)
    assert not any("compact" in warning for warning in run.summary().warnings)

    # A traced warm-up finds the same need.
    request.getfixturevalue("unoptimised_once")
    chains = sj.expectation(
        KEY,
        system.model,
        lambda x, labels: system.count(labels),
        jax.tree.map(lambda leaf: leaf[:4], run.state),
        num_warmup=8,
        num_draws=2,
        return_chains=True,
        callbacks=False,
    )[1]
    assert [part.period for part in chains.tuning.parts if isinstance(part, AsNeeded)] == [1]


@long
@pytest.mark.filterwarnings("ignore:This estimate")
def test_patches_say_that_they_cannot_close_an_octahedron(unoptimised_once):
    blocks = StickyPairs(50.0), Patches([[0, 0, 1]], np.pi), Box(4.5, periodic=True)
    system = build(Spheres(6), *blocks)
    with pytest.warns(UserWarning, match="compact clusters of 6 or more"):
        run = sample(system, num_chains=4, num_warmup=60, num_draws=10)
    assert "compact clusters" in system.contacts(run).warning


@long
def test_the_second_derivative_of_a_count_of_wells():
    def dimer(depth):
        well = PairPotential(Partial(lambda d, r: jnp.where(r < 1, jnp.inf, -d), depth), 1.3)
        return build(Spheres(2), well, Box(3.0, periodic=True), position=[[0.0, 0, 0], [1.1, 0, 0]])

    def exact(depth):
        bonded = 4 * np.pi / 3 * (1.3**3 - 1) * jnp.expm1(depth)
        return bonded / (bonded + 27 - 4 * np.pi / 3)

    system = dimer(jnp.asarray(1.0))
    reweighter = sj.Reweighter(sample(system, thin=5))

    def mean(depth):
        return reweighter.mean(dimer(depth).model, lambda x, labels: system.count(labels))

    # The estimate of 128,000 draws is good to about 0.002.
    assert abs(jax.hessian(mean)(1.0) - jax.hessian(exact)(1.0)) < 0.008


@long
def test_reweighting_a_fluid_takes_little_memory(unoptimised_once):
    run = sample(rods(120, 1.5, 0.5), num_warmup=0, num_draws=200)
    tracemalloc.start()
    sj.Reweighter(run)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6
