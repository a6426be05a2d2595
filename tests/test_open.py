"""Systems with a reservoir, against closed forms and against plain integration in NumPy."""

import dataclasses
import itertools
import math
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches
from scipy.optimize import brentq
from scipy.special import comb, factorial, gammaln, logsumexp, softmax
from scipy.stats import poisson

import stratjax as sj
from stratjax.model.label_lists import listed
from stratjax.model.model import in_coordinates, log_weight
from stratjax.particles import (
    Bending,
    Bonds,
    Box,
    Connected,
    Energy,
    Field,
    Functions,
    Isotherm,
    PairPotential,
    Patches,
    Reservoir,
    Spheres,
    StickyPairs,
    Valence,
    Wall,
    build,
    isotherm,
    neighbours,
)
from stratjax.particles.moves import all_pairs, insertions

pytestmark = pytest.mark.usefixtures("lightly_optimised", "float32")
long = pytest.mark.long
DATA = Path(__file__).parent / "data"


def part(estimate, index):
    return dataclasses.replace(estimate, value=estimate.value[index], stderr=estimate.stderr[index])


def ideal_gas(activity=1.5, *blocks, count=40):
    return build(Spheres(count), Box(2.0, periodic=True), Reservoir(activity), *blocks)


def rods(count=12, kappa=0.8, length=12.5, activity=0.3):
    blocks = StickyPairs(kappa), Box(length, periodic=True), Reservoir(activity)
    return build(Spheres(count, 1), *blocks)


def rod_weights(count=12, kappa=0.8, length=12.5):
    """The weight of n rods with k contacts, in row n and column k."""
    table = np.zeros((count + 1, count))
    table[0, 0] = 1
    for n in range(1, count + 1):
        k = np.arange(n)
        free = (length - n) ** (n - k - 1.0) / factorial(n - k - 1)
        table[n, :n] = length / n * comb(n, k) * kappa**k * free
    return table


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (lambda: [Reservoir(-1.0), Box(5.0)], "activity is -1.0"),
        (lambda: [Reservoir(np.nan), Box(5.0)], "activity is nan"),
        (lambda: [Reservoir(1.0)], "Add a Box"),
        (lambda: [Reservoir(1.0), Reservoir(2.0), Box(5.0)], "two reservoirs"),
        (lambda: [Reservoir({"A": 1.0}), Box(5.0)], "no entry for the type 'B'"),
        (lambda: [Reservoir({"A": 1, "B": 1, "C": 1}), Box(5.0)], "which no sphere has"),
        (lambda: [Reservoir(1.0), Box(5.0), Bonds()], "permanent Bonds"),
        (lambda: [Reservoir(1.0), Box(5.0), Connected()], "Connected"),
        (lambda: [Reservoir(1.0), Box(5.0), Bending(1.0)], "Bending"),
        (lambda: [Reservoir({"A": 1, "B": 1}), Box(5.0), Wall(tethered=[2])], "always present"),
        (lambda: [Reservoir(1.0), Box(5.0), Functions("f", lambda x: x[0, 0])], "Functions"),
        (lambda: [Reservoir(1.0), Box(5.0), Energy(lambda x: x.sum())], "takes a dict"),
    ],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises(ValueError, match=message):
        build(Spheres(3, types="AAB"), *blocks())


def test_bad_calls_are_refused():
    system = ideal_gas()
    with pytest.raises(ValueError, match="cannot insert spheres"):
        sj.LevelSetWalk(system.model)
    with pytest.raises(ValueError, match="a reservoir need a dict"):
        sj.sample(KEY, system.model, system.position["centres"])
    with pytest.raises(ValueError, match="0 and 1"):
        sj.sample(KEY, system.model, system.position | {"present": np.full(40, 0.5)})
    with pytest.raises(ValueError, match="Add Reservoir"):
        isotherm(KEY, build(Spheres(2), Box(5.0), position=np.ones((2, 3))))
    with pytest.raises(ValueError, match="Pass the System"):
        isotherm(KEY, system.model)
    with pytest.raises(ValueError, match="target_error"):
        isotherm(KEY, system, target_error=0)


def lattice_gas(coupling, sites=200, count=200):
    """An isotherm of the mean-field lattice gas, with a little noise between its chains."""
    n = np.arange(count + 1)
    log_z = -gammaln(n + 1) - gammaln(sites - n + 1) + gammaln(sites + 1) + coupling * n**2 / sites
    noise = np.random.default_rng(0).normal(0, 1e-3, (17, count + 1)).cumsum(axis=1)
    noise[0] = noise[:, 0] = 0
    return Isotherm(float(sites), 100, 1, log_z + noise, 1.0 * (n == count), None, [])


def test_coexistence_has_equal_weights_or_is_refused():
    # Swapping spheres and holes shows that the two peaks are alike at this activity.
    activity, vapour, liquid = lattice_gas(2.5).coexistence().value
    assert activity == pytest.approx(np.exp(-2.5), rel=1e-5)
    assert vapour + liquid == pytest.approx(1, abs=1e-4)
    infinite = brentq(lambda s: np.log(s / (1 - s)) - 5 * (s - 0.5), 0.01, 0.4)
    assert vapour == pytest.approx(infinite, abs=0.01)
    with pytest.raises(ValueError, match="one peak"):
        lattice_gas(1.5).coexistence()
    with pytest.raises(ValueError, match="cut off"):
        lattice_gas(2.5, count=172).coexistence()


def test_an_isotherm_gives_densities_pressures_and_plots():
    found, activities = lattice_gas(0.0, count=100), np.array([0.1, 0.3])
    np.testing.assert_allclose(found.density(activities).value, activities / (1 + activities), 1e-6)
    np.testing.assert_allclose(found.pressure(0.3).value, np.log(1.3), 1e-6)
    with pytest.warns(UserWarning, match="no room"):
        assert found.density(1.0).warning
    with pytest.raises(ValueError, match="activity is -1"):
        found.pressure(-1)
    pytest.importorskip("matplotlib").use("Agg")
    density, pressure = found.plot().lines[0].get_data()
    np.testing.assert_allclose(pressure, -np.log1p(-density), rtol=2e-3)
    assert np.exp(found.plot(0.3).lines[0].get_ydata()).sum() == pytest.approx(1)


@pytest.mark.usefixtures("unoptimised_once")
def test_an_ideal_gas_is_poisson_and_says_when_it_is_full(tmp_path):
    system, options = ideal_gas(), {"num_chains": 32, "num_draws": 40, "num_warmup": 8}
    run = sj.sample(KEY, system.model, system.position, **options)
    moments = run.estimate(lambda x, _: (system.num_spheres(x) - 12.0) ** jnp.array([1, 2]))
    assert_matches(moments, [0, 12], np.array([0.2, 1]))
    run.to_xyz(tmp_path / "gas.xyz")
    counts = [int(n) for n in (tmp_path / "gas.xyz").read_text().splitlines() if n.isdigit()]
    assert counts == system.num_spheres(run.positions)[0].tolist()
    crowded = ideal_gas(4.0)
    with pytest.warns(UserWarning, match="presses against the most spheres"):
        number = sj.sample(KEY, crowded.model, crowded.position, **options).estimate(
            crowded.num_spheres
        )
    assert "Raise the count" in number.warning
    assert_matches(number, softmax(poisson.logpmf(range(41), 32)) @ np.arange(41), 0.3)


@long
def test_gradients_and_reweighting_in_the_activity():
    def mean_number(activity):
        system = ideal_gas(activity)
        options = {"num_chains": 64, "num_draws": 400, "num_warmup": 50}
        return sj.expectation(KEY, system.model, system.num_spheres, system.position, **options)

    number, slope = jax.value_and_grad(mean_number)(1.5)
    assert number == pytest.approx(12, abs=0.15)
    assert slope == pytest.approx(8, abs=0.4)


@long
def test_a_compiled_mean_warns_of_a_full_box():
    @jax.jit
    def diagnose(activity):
        system = ideal_gas(activity)
        options = {"num_chains": 16, "num_draws": 64, "num_warmup": 50, "return_diagnostics": True}
        return sj.expectation(KEY, system.model, system.num_spheres, system.position, **options)[1]

    assert diagnose(1.5).is_trusted
    with pytest.warns(UserWarning, match="presses against the most spheres"):
        found = diagnose(5.0)
        jax.effects_barrier()
    assert not found.is_trusted and "left out part of the target" in found.warning


@long
def test_an_energy_of_the_whole_position_sees_who_is_present():
    system = ideal_gas(1.5, Energy(lambda x: 0.1 * (x["present"].sum() - 5) ** 2))
    run, n = sj.sample(KEY, system.model, system.position, num_chains=32), np.arange(41)
    exact = softmax(poisson.logpmf(n, 12) - 0.1 * (n - 5) ** 2) @ n
    assert_matches(run.estimate(system.num_spheres), exact, 0.03)
    assert_matches(system.pair_correlation(run, bins=1).estimate, _pairs_over_square(n), 0.01)


@long
def test_reweighting_warns_of_a_full_box():
    system = ideal_gas(2.5)
    run = sj.sample(KEY, system.model, system.position, num_chains=64, num_draws=4000, thin=1)
    reweighter = sj.Reweighter(run)
    assert_matches(reweighter.estimate(ideal_gas(2.75).model, system.num_spheres), 22, 0.05)
    with pytest.warns(UserWarning, match="of the weight presses against the most spheres"):
        reweighter.estimate(ideal_gas(3.5).model, system.num_spheres)


@long
@pytest.mark.parametrize("periodic", [True, False])
def test_annealing_an_ideal_gas(periodic):
    system = build(Spheres(24, radius=0), Box(2.0, periodic=periodic), Reservoir(0.5))

    def log_likelihood(x, labels):
        return 0.5 * x["present"].sum()

    found = sj.anneal(KEY, system.model, log_likelihood, system.position)
    assert_matches(found.log_evidence, 4 * np.expm1(0.5), 0.05)


@long
def test_points_with_one_bond_each_are_an_ideal_gas_of_monomers_and_dimers():
    depth, reach, activity, volume = 2.0, 0.5, 0.3, 6.25
    well = PairPotential(lambda r: 0 * r - depth, reach)
    blocks = well, Valence(1), Box(2.5, periodic=True), Reservoir(activity)
    system = build(Spheres(22, 2, radius=0), *blocks)
    run = sj.sample(KEY, system.model, system.position, num_chains=32, num_draws=500)
    dimers = activity**2 * volume * np.pi * reach**2 * np.expm1(depth) / 2
    assert_matches(run.estimate(lambda x, labels: system.count(labels)), dimers, 0.05)
    assert_matches(run.estimate(system.num_spheres), activity * volume + 2 * dimers, 0.1)


@long
def test_the_isotherm_of_rods_with_one_bond_each():
    """Of the ways to close k of the n gaps in a ring, only those with no two in a row count."""
    blocks = StickyPairs(0.8), Valence(1), Box(12.5, periodic=True), Reservoir(0.3)
    found = isotherm(KEY, build(Spheres(8, 1), *blocks), target_error=0.03)
    n, k = np.arange(1, 9)[:, None], np.arange(8)
    shares = n / np.maximum(n - k, 1) * comb(n - k, k) / np.maximum(comb(n, k), 1)
    exact = np.log((rod_weights(8)[1:] * shares).sum(axis=1))
    assert_matches(part(found.log_z, np.s_[2:]), exact[1:], 0.04)
    assert_differs(part(found.log_z, 8), np.log(rod_weights(8)[8].sum()), 0.04)


def _pairs_over_square(n):
    chances = softmax(poisson.logpmf(n, 12) - 0.1 * (n - 5) ** 2)
    return chances @ (n * (n - 1)) / (chances @ n) ** 2


@long
def test_the_measures_of_open_rods(tmp_path):
    system, n = rods(), np.arange(13)
    options = {"num_chains": 32, "num_draws": 500, "checkpoint": tmp_path / "run"}
    run = sj.sample(KEY, system.model, system.position, **options)
    weights = rod_weights() * 0.3 ** n[:, None]
    weights /= weights.sum()
    mean, bonds = weights.sum(axis=1) @ n, weights.sum(axis=0) @ n[:-1]
    assert_matches(run.estimate(system.num_spheres), mean, 0.02)
    assert_matches(system.contacts(sj.load(tmp_path / "run")), 2 * bonds / mean, 0.005)
    sizes = system.cluster_sizes(run).value
    assert sizes.sum() == pytest.approx(1)
    assert sizes[1:] @ (1 / n[1:]) == pytest.approx(1 - system.contacts(run).value / 2)
    clusters = run.evaluate(lambda *draw: jnp.bincount(system.clusters(*draw), length=12).sum())
    np.testing.assert_array_equal(clusters, system.num_spheres(run.positions))
    with pytest.warns(UserWarning, match="never changed"):
        assert np.all(system.pair_correlation(run, most=0.99, bins=2).estimate.value == 0)

    reweighter, other = sj.Reweighter(run), rods(kappa=0.9, activity=0.35)
    log_z = [
        logsumexp(np.log(rod_weights(kappa=kappa).sum(axis=1)) + n * np.log(activity))
        for kappa, activity in [(0.8, 0.3), (0.9, 0.35)]
    ]
    assert_matches(reweighter.log_z(other.model), log_z[1] - log_z[0], 0.006)
    slope = jax.grad(lambda z: reweighter.mean(rods(activity=z).model, system.num_spheres))(0.3)
    assert slope == pytest.approx((weights.sum(axis=1) @ n**2 - mean**2) / 0.3, rel=0.05)

    hoomd = pytest.importorskip("gsd.hoomd")
    run.to_gsd(tmp_path / "rods.gsd")
    with hoomd.open(str(tmp_path / "rods.gsd")) as frames:
        assert [each.particles.N for each in frames] == clusters[0].tolist()
        for frame in frames:
            gaps = np.abs(np.diff(frame.particles.position[frame.bonds.group, 0]))
            np.testing.assert_allclose(np.minimum(gaps, 12.5 - gaps), 1, atol=1e-4)
    draw = int(clusters[0].argmax())
    assert len(sj.plot.configuration(run, draw=draw).patches) == clusters[0, draw]


@long
def test_the_isotherm_of_rods_resumes_and_warns(tmp_path):
    exact = np.log(rod_weights(length=16.0).sum(axis=1))
    found = isotherm(KEY, rods(length=16.0), target_error=0.03)
    assert_matches(part(found.log_z, slice(1, None)), exact[1:], 0.03)
    assert found.log_z.value[0] == 0
    assert_matches(found.pressure(0.4), logsumexp(exact + np.log(0.4) * np.arange(13)) / 16, 1e-3)
    with pytest.raises(ValueError, match="one peak"):
        found.coexistence()

    isotherm(KEY, rods(length=16.0), target_error=0.08, checkpoint=tmp_path)
    resumed = isotherm(KEY, rods(length=16.0), target_error=0.03, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.log_z.value, found.log_z.value)
    with pytest.raises(ValueError, match="another model"):
        isotherm(KEY, rods(length=16.0, kappa=0.5), checkpoint=tmp_path)

    with pytest.warns(UserWarning, match="crossed the range"):
        isotherm(KEY, rods(), num_warmup=0, num_draws=1)
    with pytest.warns(UserWarning, match="10 or more spheres were not well visited"):
        tight = isotherm(KEY, rods(length=9.5))
    assert_matches(tight.density(0.2), softmax(_rods_at(0.2, 9, 9.5)) @ np.arange(10) / 9.5, 0.01)
    with pytest.warns(UserWarning, match="No more seem to fit"):
        assert np.all(tight.log_z.value[10:] == -np.inf)


@long
def test_rods_that_all_attract_each_other_condense_as_van_der_waals_says():
    length, depth, n = 50.0, 0.17, np.arange(43)
    well = PairPotential(lambda r: jnp.where(r < 1, jnp.inf, -depth), length / 2)
    system = build(Spheres(42, 1), well, Box(length, periodic=True), Reservoir(1.0))
    log_z = np.log(length) + (n - 1) * np.log(length - n) - gammaln(n + 1) + depth * comb(n, 2)
    valley = 4 + np.argmin((log_z - n * (log_z[32] - log_z[4]) / 28)[4:32])

    def weights(activity):
        return softmax(log_z + n * np.log(activity))

    activity = brentq(lambda z: weights(z)[n > valley].sum() - 0.5, 1e-3, 1)
    halves = n <= valley, n > valley
    exact = [activity, *(2 * (weights(activity) * n)[half].sum() / length for half in halves)]
    found = isotherm(KEY, system, target_error=0.05).coexistence()
    assert_matches(found, exact, np.array([1e-4, 0.002, 0.002]))


@long
def test_more_spheres_than_all_pairs_can_serve_in_the_form_for_a_gpu(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(neighbours, "FEW_POINTS", 0)
    monkeypatch.setattr(all_pairs, "FEW_POINTS", 0)
    well = PairPotential(lambda r: jnp.where(r < 1, jnp.inf, -1.0), 1.4)
    system = build(Spheres(2, 2), well, Box(3.0, periodic=True), Reservoir(0.2))
    bonded = np.pi * (1.4**2 - 1) * np.expm1(1)
    weights = np.array([1, 9 * 0.2, 9 * 0.02 * (9 - np.pi), 9 * 0.02 * bonded])
    with pytest.warns(UserWarning, match="presses against"):
        run = sj.sample(KEY, system.model, system.position, num_chains=32, num_warmup=64)
        found = run.estimate(lambda x, s: system.num_spheres(x) + system.count(s) == jnp.arange(4))
    assert_matches(found, weights / weights.sum(), 0.004)


_ON_DEVICES = """
import jax, numpy as np
from stratjax.particles import Box, Reservoir, Spheres, StickyPairs, build, isotherm

system = build(Spheres(4, 1), StickyPairs(None), Box(9.0, periodic=True), Reservoir(1.0))
found = isotherm(jax.random.key(0), system, target_error=0.02, devices=jax.devices()).log_z
assert len(jax.devices()) == 2 and found.stderr[4] < 0.02
assert abs(found.value[4] - np.log(9 * 5**3 / 24)) < 4 * found.stderr[4]
"""


@long
def test_an_isotherm_on_two_devices():
    flags = {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", _ON_DEVICES], env=os.environ | flags, check=True)


@long
def test_a_sweep_of_the_activity():
    system = ideal_gas()
    models, options = [ideal_gas(z).model for z in (0.5, 1.5)], {"num_chains": 32, "num_draws": 200}
    for run, mean in zip(sj.sweep(KEY, models, system.position, **options), [4, 12], strict=True):
        assert_matches(run.estimate(system.num_spheres), mean, 0.06)


def _rods_at(activity, count, length):
    return np.log(rod_weights(count, length=length).sum(axis=1) * activity ** np.arange(count + 1))


def stored_isotherm(target_error, checkpoint):
    return isotherm(
        KEY, ideal_gas(count=6), target_error=target_error, num_chains=4, checkpoint=checkpoint
    )


@long
def test_a_stored_isotherm_goes_on(tmp_path):
    shutil.copytree(DATA / "isotherm-v1", tmp_path / "run")
    before = int(np.load(tmp_path / "run/course.npz")["steps"])
    found, n = stored_isotherm(1e-4, tmp_path / "run"), np.arange(7)
    assert found.num_steps >= before > 0
    np.testing.assert_allclose(found.log_z.value, n * np.log(8) - gammaln(n + 1), atol=1e-4)


def three_sticky_spheres(dimension, kappa=1.0, length=3.2):
    """ln Z(1), ln Z(2) and ln Z(3), from the integrals of Mayer's function."""
    volume, pi = length**dimension, np.pi
    if dimension == 2:
        link, lens = 2 * pi * kappa - pi, 2 * pi / 3 - 3**0.5 / 2
        triangle = [8 * pi / 3**0.5, -4 * pi**2, 6 * pi * lens, 3 * 3**0.5 * pi / 4 - pi**2]
    else:
        link = 4 * pi * kappa - 4 * pi / 3
        triangle = pi**2 * np.array([8, -12, 5, -5 / 6])
    three = volume**2 + 3 * volume * link + 3 * link**2 + np.polyval(triangle, kappa)
    blocks = StickyPairs(kappa), Box(length, periodic=True), Reservoir(1.0)
    exact = np.log([volume, volume * (volume + link) / 2, volume * three / 6])
    return build(Spheres(3, dimension), *blocks), exact


@long
def test_discs_come_and_go_with_their_bonds(breaking):
    system, exact = three_sticky_spheres(2)
    assert_matches(part(isotherm(KEY, system, target_error=0.005).log_z, slice(1, 4)), exact, 0.005)
    place = insertions.place

    def careless(dimension, site, anchors, *rest):
        point, density = place(dimension, site, anchors, *rest)
        return point, density * jnp.where(anchors.size == 2, 2, 1)

    breaking(insertions, "place", careless)
    assert_differs(part(isotherm(KEY, system, target_error=0.005).log_z, slice(1, 4)), exact, 0.005)


@long
def test_baxters_fluid():
    """The table is from a program that inserts only spheres with no bond."""
    blocks = StickyPairs(1 / (12 * 0.1133)), Box(5.0, periodic=True), Reservoir(1.0)
    table = np.loadtxt(DATA / "baxter.csv", delimiter=",", skiprows=1)[2:33]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*compact clusters")
        found = isotherm(KEY, build(Spheres(32), *blocks), target_error=0.03).log_z
    assert_matches(part(found, slice(2, None)), table[:, 1], 0.03, table[:, 2] + 5e-4)


@long
def test_hard_spheres_have_the_pressure_of_nist():
    blocks = StickyPairs(None), Box(6.0, periodic=True), Reservoir(1.0)
    found = isotherm(KEY, build(Spheres(48), *blocks), target_error=0.03)
    activity = brentq(lambda z: found.density(z).value - 0.1, 0.1, 0.17)
    assert found.pressure(activity).value == pytest.approx(0.123969, abs=4e-4)


@long
def test_an_ideal_gas_adsorbs_on_a_sticky_wall():
    box = Box([3.0, 4.0], periodic=[True, False])
    system = build(Spheres(30, 2), box, Wall(2.0), Reservoir(0.4))
    run = sj.sample(KEY, system.model, system.position, num_chains=32, num_draws=500)
    found = run.estimate(lambda x, s: jnp.stack([system.num_spheres(x), system.count(s, "wall")]))
    assert_matches(found, [0.4 * 3 * (3 + 2), 0.4 * 3 * 2], 0.08)


def _soft(r):
    return 2 * (r**-8 - r**-4)


def _mixture():
    pairs = PairPotential({"AA": _soft, "AB": lambda r: 3 * (1.5 - r) ** 2}, 1.5)
    blocks = pairs, Field({"B": lambda p: 0.8 * p[1]}), Box([3.0, 3.5], periodic=[True, False])
    return build(Spheres(4, 2, types="ABAB"), *blocks, Reservoir({"A": 0.3, "B": 0.9}))


@long
def test_a_mixture_in_a_pore():
    rng, weights = np.random.default_rng(0), np.zeros((3, 3))
    x = rng.uniform([0, 0.5], [3, 3], (400_000, 4, 2))
    for a, b in np.ndindex(3, 3):
        spheres = [0, 2][:a] + [1, 3][:b]
        energy = 0.8 * x[:, [1, 3][:b], 1].sum(axis=1)
        for i, j in itertools.combinations(spheres, 2):
            apart = x[:, i] - x[:, j]
            r = np.hypot(apart[:, 0] - 3 * np.round(apart[:, 0] / 3), apart[:, 1])
            energy += (r < 1.5) * [_soft(r), 3 * (1.5 - r) ** 2, 0][i % 2 + j % 2]
        ideal = (0.3 * 7.5) ** a * (0.9 * 7.5) ** b / math.factorial(a) / math.factorial(b)
        weights[a, b] = ideal * np.exp(-energy).mean()
    system = _mixture()

    def numbers(x, labels):
        return 3 * x["present"][::2].sum() + x["present"][1::2].sum() == jnp.arange(9.0)

    with pytest.warns(UserWarning, match="presses against"):
        run = sj.sample(KEY, system.model, system.position, num_chains=32, num_draws=1500)
        found = run.estimate(numbers)
    assert_matches(found, weights.ravel() / weights.sum(), 0.003, 2e-4)

    # The density of a list of bonds, which the moves share their terms with, is the model's own.
    for draw in range(4):
        model, point = in_coordinates(
            system.model, {k: v[0, draw] for k, v in run.positions.items()}
        )
        labels = jnp.asarray(run.labels[0, draw], jnp.int32)
        both = [log_weight(model, point, a) for a in (labels, listed(model.strata, labels, 6)[0])]
        np.testing.assert_allclose(*both, atol=1e-4)


@long
def test_patchy_spheres_in_the_sticky_limit():
    blocks = StickyPairs(6.0), Patches([[0, 0, 1], [0, 0, -1]], 0.5), Box(3.2, periodic=True)
    found = isotherm(KEY, build(Spheres(3), *blocks, Reservoir(1.0)), target_error=0.005)
    # Patches this narrow make no triangle, and the ends of a chain of three cannot overlap.
    volume, bond, core = 3.2**3, 4 * np.pi * 6 * (1 - np.cos(0.5)) ** 2, 4 * np.pi / 3
    hard = volume**2 - 3 * volume * core + 3 * core**2 - 5 * np.pi**2 / 6
    three = hard + 3 * bond * (volume - 2 * core + 5 * np.pi / 12) + 3 * bond**2 / 2
    exact = np.log([volume, volume * (volume - core + bond) / 2, volume * three / 6])
    assert_matches(part(found.log_z, slice(1, 4)), exact, 0.005, 1e-6)


@long
def test_patchy_discs_in_a_well():
    well = PairPotential(lambda r: jnp.where(r < 1, jnp.inf, -2.0), 1.4)
    blocks = well, Patches([[1, 0]], 1.0), Box(3.0, periodic=True), Reservoir(0.2)
    system = build(Spheres(2, 2), *blocks)
    bonded = np.pi * (1.4**2 - 1) * np.expm1(2) / np.pi**2
    weights = np.array([1, 9 * 0.2, 9 * 0.02 * (9 - np.pi), 9 * 0.02 * bonded])
    with pytest.warns(UserWarning, match="presses against"):
        run = sj.sample(KEY, system.model, system.position, num_chains=32)
        found = run.estimate(lambda x, s: system.num_spheres(x) + system.count(s) == jnp.arange(4))
    assert_matches(found, weights / weights.sum(), 0.004)
