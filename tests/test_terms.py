"""Fields, several pair blocks, global terms and patches together, and terms that a user adds."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches
from jax.tree_util import Partial
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.special import gammaln, softmax

import stratjax as sj
from stratjax.model.model import in_coordinates, log_weight
from stratjax.particles import (
    Bonds,
    Box,
    Connected,
    Energy,
    Field,
    PairPotential,
    Patches,
    Spheres,
    StickyPairs,
    build,
)
from stratjax.particles.energies import PairEnergy
from stratjax.particles.moves import outcomes, relocations
from stratjax.particles.terms import Terms

long = pytest.mark.long
POLES = [[0, 0, 1], [0, 0, -1]]


def yukawa(strength, r):
    return strength * jnp.exp(1 - r) / r


def density(system, x):
    return float(system.model.log_density(np.array(x, float), system.labels))


@pytest.mark.usefixtures("unoptimised_once")
class TestBuilding:
    def test_a_pair_block_of_ones_own_multiplies_the_others(self):
        class Screened(PairEnergy):
            reach: jax.Array

            def energy(self, distances, one, other):
                return jnp.where(distances < self.reach, yukawa(2.0, distances), 0)

        x = [[0.0, 0.0], [2.0, 0.0]]
        attraction = PairPotential(Partial(yukawa, -0.5), 3.0)  # it has no floor inside the core
        system = build(
            Spheres(2, 2), Screened(jnp.array(3.0)), StickyPairs(1.0), attraction, position=x
        )
        assert density(system, x) == pytest.approx(-yukawa(1.5, 2.0))

    def test_only_the_axes_that_no_field_reads_are_recentred(self):
        fields = Field({"A": lambda p: 3 * p[1]})
        system = build(Spheres(2, 2, types="AB"), fields, position=[[0.0, 1.0], [0.0, 5.0]])
        assert system.model.recentre.axes == (0,)
        assert density(system, [[7, 1], [0, 5]]) == -3

    def test_an_energy_of_patchy_spheres_takes_the_dict_or_the_centres(self):
        blocks = Spheres(2), StickyPairs(1.0), Patches(POLES, 0.3), Box(5.0)
        energies = Energy(lambda x: x[0, 2]), Energy(lambda x: x["orientations"][1, 0])
        system = build(*blocks, *energies, position=[[1.0, 1.0, 2.0], [3.0, 3.0, 3.0]])
        found = log_weight(*in_coordinates(system.model, system.position), system.labels)
        assert found == pytest.approx(-2 - system.position["orientations"][1, 0])

    @pytest.mark.parametrize(
        ("make", "message"),
        [
            (lambda: Field(1.0), "Pass a function"),
            (lambda: Field(lambda p: p), "one energy for one centre"),
            (lambda: Field({"C": jnp.sum}), "no sphere has"),
            (lambda: PairPotential({"AC": jnp.sin}, 1.0), "no sphere has"),
            (lambda: PairPotential({"AB": jnp.sin}, {"AA": 1.0}), "cutoff has no entry"),
            (lambda: PairPotential({"AB": jnp.sin, "BA": jnp.cos}, 1.0), "twice"),
            (lambda: PairPotential({"A": jnp.sin}, 1.0), "Name two"),
            (lambda: PairPotential(lambda r: jnp.sqrt(r - 1.2), 2.0), "NaN at the distance 1.2"),
        ],
    )
    def test_bad_blocks_are_refused(self, make, message):
        with pytest.raises(ValueError, match=message):
            build(Spheres(2, types="AB"), StickyPairs(1.0), make())

    def test_a_tail_may_be_infinite_at_contact_and_deep_beyond(self):
        def attraction(r):
            return jnp.where(r > 1, -12 * jnp.exp(20 * (1 - r)), jnp.inf)

        x = [[0.0, 0.0], [1.0, 0.0]]
        system = build(Spheres(2, 2), StickyPairs(1.0), PairPotential(attraction, 2.0), position=x)
        assert system.count(system.labels) == 1
        assert density(system, x) == pytest.approx(12)

    def test_a_start_avoids_cores_that_are_not_additive(self):
        core = PairPotential({"AB": lambda r: jnp.where(r < 1, jnp.inf, 0.0)}, 1.0)
        system = build(Spheres(100, types="AB" * 50), core, Box(6.0, periodic=True))
        assert density(system, system.position) == 0

    def test_no_derivative_sees_an_energy_where_it_does_not_apply(self):
        def log_density(a):
            field = Field({"A": lambda p: -a * jnp.log(p[1] - 2)})
            tail = PairPotential(lambda r: a * jnp.exp(1 / (r - 1.8)), 1.8)
            x = np.array([[0.0, 5.0], [0.0, 1.0]])
            system = build(Spheres(2, 2, types="AB"), StickyPairs(1.0), field, tail, position=x)
            return system.model.log_density(x, system.labels)

        assert jax.grad(log_density)(1.0) == pytest.approx(np.log(3))

    def test_a_replaced_density_may_not_leave_the_built_one(self):
        core = PairPotential(lambda r: jnp.where(r < 1, jnp.inf, -1.0), 1.2)
        system = build(Spheres(2, 2), core, Box(4.0, periodic=True))
        with pytest.raises(ValueError, match="replaced log_density has weight"):
            sj.sample(KEY, system.model.replace(log_density=lambda x, labels: 0.0), system.position)


def rods_under_an_umbrella(count=200, centre=110, width=3.0):
    """The run, and the exact mean and mean square of the bonds. Alone they would number 76."""
    start = 1.5 * np.arange(count)[:, None]
    system = build(
        Spheres(count, 1), StickyPairs(0.5), Box(1.5 * count, periodic=True), position=start
    )

    def log_density(x, labels):
        excess = (system.count(labels) - centre) / width
        return system.model.log_density(x, labels) - excess**2 / 2

    def moments(x, labels):
        return ((system.count(labels) - centre) / width) ** jnp.arange(1, 3)

    k = np.arange(count)
    logs = -k * np.log(count) - gammaln([k + 1, count - k + 1, count - k]).sum(axis=0)
    excess = (k - centre) / width
    exact = softmax(logs - excess**2 / 2) @ excess[:, None] ** np.arange(1, 3)
    model = system.model.replace(log_density=log_density)
    return sj.sample(KEY, model, start, num_draws=300), moments, exact


@long
def test_an_umbrella_keeps_the_local_moves(float32):
    run, moments, exact = rods_under_an_umbrella()
    assert run.kernel.parts[0].log_tilt > 0.3
    assert_matches(run.estimate(moments), exact, cap=0.15)


@long
def test_the_verdict_must_take_out_the_tilt(float32, breaking, lightly_optimised):
    breaking(Terms, "tilted", lambda self, log_tilt: self)
    with warnings.catch_warnings(action="ignore"):
        run, moments, exact = rods_under_an_umbrella(60, 35)
        assert_differs(run.estimate(moments), exact, cap=np.inf)


@long
def test_a_connected_patchy_trimer_needs_no_box(float32, lightly_optimised):
    """Two narrow poles allow only chains, in each of which the two bonds face opposite ways."""
    kappa, half_angle = 20 * np.array([[0, 3, 1], [3, 0, 1], [1, 1, 0]]), 0.5
    system = build(Spheres(3), StickyPairs(kappa), Patches(POLES, half_angle), Connected())
    run = sj.sample(KEY, system.model, system.position, num_chains=32, num_draws=400)

    def shape(x, labels):
        squares = jnp.sum((x["centres"] - jnp.roll(x["centres"], 1, axis=0)) ** 2)
        return jnp.stack([system.count(labels, "bond 0-1"), squares])

    exact = 6 / 7, 4 + 2 * ((1 + np.cos(half_angle)) / 2) ** 2
    assert_matches(run.estimate(shape), np.array(exact), cap=0.02)


def morse(depth, bottom, r):
    return depth * (jnp.exp(-60 * (r - bottom)) - 2 * jnp.exp(-30 * (r - bottom)))


@long
def test_narrow_wells_of_two_sizes_and_their_reweighting(float32, lightly_optimised):
    """Spheres 0 and 2 do not interact, so each of the two bonds to sphere 1 is a dimer's."""

    def system_at(depth):
        wells = {"AB": Partial(morse, depth, 1.0), "BC": Partial(morse, 4.0, 0.6)}
        blocks = PairPotential(wells, {"AB": 1.3, "BC": 0.9}), Box(3.0, periodic=True)
        return build(Spheres(3, 2, types="ABC"), *blocks, position=[[0, 0], [1, 0], [1.6, 0]])

    def share(depth, bottom):
        def shell(r):
            return 2 * np.pi * r * np.exp(-float(morse(depth, bottom, r)))

        inside = quad(shell, bottom - 0.1, bottom + 0.3, points=[bottom], epsrel=1e-5)[0]
        return inside / (inside + 9 - np.pi * (bottom + 0.3) ** 2)

    def are_near(x, labels):
        apart = jnp.diff(x, axis=0)
        return jnp.linalg.norm(apart - 3 * jnp.round(apart / 3), axis=1) < jnp.array([1.3, 0.9])

    system = system_at(3.0)
    run = sj.sample(KEY, system.model, system.position, num_draws=400, thin=8)
    assert_matches(run.estimate(are_near), np.array([share(3, 1), share(4, 0.6)]), cap=0.006)
    found = sj.Reweighter(run).estimate(system_at(3.5).model, are_near)
    assert_matches(found, np.array([share(3.5, 1), share(4, 0.6)]), cap=0.006)


@long
def test_a_sediment_of_rods_and_the_verdict_on_a_relocation(float32, breaking, lightly_optimised):
    """The gap under each hard rod is exponential, with the weight of the rods that it carries."""
    count, weight = 24, 0.25
    system = build(Spheres(count, 1), StickyPairs(None), Field(lambda p: weight * p[0]), Box(120.0))

    def height():
        run = sj.sample(KEY, system.model, system.position, num_chains=32, num_draws=1800)
        return run.estimate(lambda x, labels: x.mean())

    assert_matches(height(), count / 2 + 1 / weight, cap=0.03)
    breaking(relocations, "metropolis", lambda ok, uniform, _: outcomes.metropolis(ok, uniform, 0))
    assert_differs(height(), count / 2 + 1 / weight, cap=0.3)


@pytest.mark.parametrize(
    ("blocks", "term"),
    [
        ((Spheres(40), Bonds(), StickyPairs(None)), lambda x: (x[:, 0].mean() - 20) ** 2),
        (
            (Spheres(2), StickyPairs(1.0), Box(10.0, periodic=True)),
            lambda x: jnp.sum((x[0] - x[1]) ** 2),
        ),
    ],
    ids=["a trap on a long chain", "a spring with no nearest image"],
)
def test_a_replaced_density_that_recentring_would_change_is_refused(blocks, term, unoptimised_once):
    system = build(*blocks)
    start = system.position if len(system.radii) > 2 else [[1.0, 1, 1], [2.5, 1, 1]]
    model = system.model.replace(log_density=lambda x, s: system.model.log_density(x, s) - term(x))
    with pytest.raises(ValueError, match="no symmetry.*Energy"):
        sj.sample(KEY, model, start)


def test_a_tail_with_a_pole_inside_a_soft_core_is_refused():
    tail = PairPotential(lambda r: -0.01 / abs(r - 0.98), 2.0)
    build(Spheres(2), StickyPairs(1.0), tail)
    with pytest.raises(ValueError, match="potential"):
        build(Spheres(2), StickyPairs(1.0, width=0.02), tail)


def test_a_well_that_a_closed_box_cannot_resolve_warns(float32):
    with pytest.warns(UserWarning, match="cannot resolve.*shrink the box"):
        build(Spheres(2), StickyPairs(1.0, width=1e-5), Box(200.0))


def test_types_may_be_a_jax_array():
    assert Spheres(3, types=jnp.array([0, 1, 1])).type_numbers("kappa") == {0: 0, 1: 1}


@pytest.mark.long
def test_a_run_is_measured_and_drawn_by_its_own_bonds(float32):
    box = Box([3.0, 3.0], periodic=[True, False])
    first, again = (
        build(Spheres(3, 2), *blocks) for blocks in itertools.permutations([StickyPairs(2.0), box])
    )
    run = sj.sample(KEY, first.model, first.position, num_chains=32, num_draws=200)
    assert again.contacts(run).value == first.contacts(run).value > 1
    ax = Figure().add_subplot()
    for chain in range(32):
        sj.plot.configuration(run, chain=chain, colours=(0.2, 0.4, 0.8), ax=ax)
    lengths = [np.linalg.norm(np.diff(line.get_xydata(), axis=0)) for line in ax.lines]
    assert set(np.round(np.array(lengths, float), 2)) == {0.5, 1}


@pytest.mark.long
def test_chains_of_sticky_contacts_are_refused_by_a_model_with_wells(float32):
    sticky, soft = (build(Spheres(3, 2), Bonds(), StickyPairs(2.0, width=w)) for w in (None, 0.05))
    chains = sj.warm_up(KEY, sticky.model, sticky.position, num_chains=32)
    with pytest.raises(ValueError, match="would hold each bond at one length"):
        sj.expectation(KEY, soft.model, lambda x, labels: soft.count(labels), chains)


@pytest.mark.long
def test_chains_of_a_weakly_sticky_fluid_keep_the_moves_that_a_stickier_one_needs(float32):
    system = build(Spheres(24), StickyPairs(0.1), Box(12.0, periodic=True))
    tuning = sj.warm_up(KEY, system.model, system.position, num_chains=8).tuning
    assert [part.is_awake for part in tuning.parts if hasattr(part, "is_awake")] == [True]


def test_a_traced_box_that_is_too_short_is_a_fault():
    @jax.jit
    def faults(length):
        blocks = PairPotential(lambda r: r - 2.5, 2.5), Box(length, periodic=True)
        model = build(Spheres(2), *blocks, position=jnp.array([[0.0, 0, 0], [1.2, 0, 0]])).model
        return list(model.structure.faults(model).values())

    assert [bool(*faults(length)) for length in (4.9, 5.0)] == [True, False]
