"""`StickyBrownian` against exact distributions and exact dynamics.

With `-s`, the tests print the figures of docs/dynamics.md.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import (
    KEY,
    PARABOLA_FRACTIONS,
    assert_differs,
    assert_matches,
    parabola_stratum,
    random_problem,
    rod_ring,
    triangle_probability,
    wall_contacts,
)
from jax.tree_util import Partial
from scipy import special
from scipy.optimize import brentq

import stratjax as sj
from stratjax import particles
from stratjax.dynamics import correlation, estimate_mean, first_passage, rates, time_course
from stratjax.dynamics.clocked import over_paths, ratio_by_path
from stratjax.dynamics.transitions import rates_of
from stratjax.kernels import brownian, contact, mirrors

pytestmark = pytest.mark.usefixtures("lightly_optimised")

long = pytest.mark.long
on_purpose = pytest.mark.filterwarnings("ignore:.*is too long")
E, I, F = sj.EQUALITY, sj.INEQUALITY, sj.FREE  # noqa: E741


def _sticky(kappa, x, labels):
    return jnp.sum(jnp.where(labels == E, jnp.log(kappa), 0))


def sticky(constraints, kappa, **options):
    return sj.Model(constraints, Partial(_sticky, jnp.asarray(kappa)), **options)


def paths(model, start, time, steps, num_chains, *, diffusivity=1.0, num_draws=1):
    kernel = sj.StickyBrownian(model, time_step=time / steps, diffusivity=diffusivity)
    size = {"num_chains": num_chains, "num_draws": num_draws, "thin": steps // num_draws}
    return sj.sample(KEY, kernel, start, num_warmup=0, **size)


def equilibrium(model, start, time_step, **options):
    kernel = sj.StickyBrownian(model, time_step=time_step)
    return sj.sample(KEY, kernel, start, **{"num_warmup": 500, "thin": 4} | options)


def still_stuck(time, kappa):
    return special.erfcx(np.sqrt(time) / kappa)


def rejected(run):
    return 1 - run.counts[..., sj.Cause.ACCEPTED].sum() / run.counts.sum()


# Exact at any step


@on_purpose
def test_long_steps_keep_the_parabolas_fractions():
    system = sj.systems.parabola_and_line()
    run = equilibrium(system.model, system.position, 0.15)
    assert rejected(run) > 0.1
    assert_matches(run.estimate(parabola_stratum), PARABOLA_FRACTIONS, cap=0.003)


@long
@on_purpose
@pytest.mark.parametrize("fault", ["co-area", "leaving", "bridge"])
def test_each_term_of_the_ratio_is_needed(fault, breaking):
    flux, density = brownian.StickyBrownian._log_flux, contact.StickyLevels.log_density

    def one_slope(self, leg, level_set):
        return flux(self, leg, level_set) + level_set.log_volume - leg.endpoint.frame.log_volume

    def no_path(self, aims, outcome):
        return density(self, aims, outcome._replace(aims_back=0 * aims))

    def no_bridge(self, aims, outcome):
        return density(self._replace(levels=2 * self.levels), aims, outcome)

    breaking(
        *{
            "co-area": (brownian.StickyBrownian, "_log_flux", one_slope),
            "leaving": (contact.StickyLevels, "log_density", no_path),
            "bridge": (contact.StickyLevels, "log_density", no_bridge),
        }[fault]
    )
    system = sj.systems.parabola_and_line()
    run = equilibrium(system.model, system.position, 0.15)
    assert_differs(run.estimate(parabola_stratum), PARABOLA_FRACTIONS, cap=0.003)


@long
@on_purpose
def test_long_steps_keep_the_trimer_in_float32(float32):
    system = sj.systems.trimer(1.0)
    run = equilibrium(system.model, system.position, 0.1, num_draws=2000)
    assert_matches(run.estimate(lambda x, labels: labels[2] == E), triangle_probability(1), 0.003)


@long
@on_purpose
def test_long_steps_keep_banded_models():
    system = sj.systems.wall_polymer(12, 0.9)
    run = equilibrium(system.model, system.position, 0.03, num_chains=64, num_warmup=2000, thin=10)
    contacts = run.estimate(lambda x, labels: system.count(labels, "wall"))
    assert_matches(contacts, wall_contacts(12, 0.9), cap=0.08)
    model, start, exact = rod_ring(20)
    run = equilibrium(model, start, 0.02, num_chains=64)
    assert_matches(run.estimate(lambda x, labels: jnp.sum(labels == E)), exact, cap=0.04)


@long
@on_purpose
def test_curved_walls_of_each_kind_agree_with_another_kernel():
    model, start, labels = random_problem(0, "delta")
    kinds = ["equality", "one-sided", "one-sided", "inequality"]
    labels[3], quadrics = I, model.constraints
    lift = 0.05 * (np.array(kinds) == "inequality")
    model = sj.Model(
        lambda x: quadrics(x) + lift, model.log_density, strata=sj.Rules(kinds), measure="delta"
    )

    def means(x, labels):
        return jnp.concatenate([x[:5], labels[1:3] == E, model.constraints(x)[3:4]])

    size = {"labels": labels, "num_chains": 64, "num_warmup": 2000}
    ours = equilibrium(model, start, 0.08, thin=10, **size)
    assert rejected(ours) > 0.05
    theirs = sj.sample(KEY, sj.LevelSetWalk(model), start, thin=20, **size)
    theirs = theirs.estimate(means)
    assert np.all(theirs.stderr < 0.015)
    assert_matches(ours.estimate(means), theirs.value, cap=0.015, exact_error=theirs.stderr)


@long
@on_purpose
def test_a_table_with_hard_corners():
    """A flat triangle, whose edges are strata and whose corners are not."""
    rows = [[I, I, I], [E, I, I], [I, E, I], [I, I, E]]
    model = sj.Model(lambda x: jnp.array([x[0], x[1], 2 - x[0] - 2 * x[1]]), strata=sj.Table(rows))
    sizes = np.array([1, 1, 2, np.sqrt(5)])
    run = equilibrium(model, [0.3, 0.3], 0.05, thin=16)
    assert_matches(run.estimate(lambda x, labels: labels == E), sizes[1:] / sizes.sum(), 0.003)
    assert_matches(
        run.estimate(), sizes @ [[2 / 3, 1 / 3], [0, 0.5], [1, 0], [1, 0.5]] / sizes.sum(), 0.005
    )


@long
@on_purpose
def test_mirrors_are_checked_on_the_way_back(breaking):
    """A sector of a disc, with hard walls."""
    model = sj.Model(
        lambda x: jnp.array([x[1], x[0] - 2 * x[1], 1 - x @ x]), strata=sj.Rules("inequality")
    )

    def cell(x, labels):
        shares = jnp.array([x @ x, jnp.arctan2(x[1], x[0]) / np.arctan(0.5)])
        ring, wedge = jnp.floor(4 * shares)
        return 4 * ring + wedge == np.arange(16)

    def cells():
        return equilibrium(model, [0.5, 0.1], 0.05, num_draws=4000).estimate(cell)

    assert_matches(cells(), 1 / 16, cap=0.001)
    crossed, found = mirrors.crossed, []

    def as_before(*args):
        found.append(crossed(*args))
        return found[-1 - (len(found) + 1) % 2]

    breaking(mirrors, "crossed", as_before)
    assert_differs(cells(), 1 / 16, cap=0.001)


# The clock


@long
def test_the_walls_of_a_corner_are_independent_half_lines():
    kappa = np.array([0.5, 0.1])
    run = paths(sticky(lambda x: x, kappa), [0.0, 0.0], 0.25, 400, 8192, num_draws=2)
    assert rejected(run) == 0
    found = time_course(run, lambda x, labels: jnp.append(labels == E, (labels == E).all()))
    exact = still_stuck(found.times[:, None], kappa)
    assert_matches(found, np.column_stack([exact, exact.prod(axis=1)]), cap=0.006)


@long
def test_fifty_walls_do_not_slow_each_other():
    run = paths(sticky(lambda x: x, 0.5), np.zeros(50), 0.25, 200, 2048)
    found = time_course(run, lambda x, labels: jnp.mean(labels == E))
    print(f"50 half-lines, 400 ticks: {found}, exact {still_stuck(0.25, 0.5):.4f}")
    assert_matches(found, still_stuck(0.25, 0.5), cap=0.002)
    hard = sj.Model(lambda x: x, strata=sj.Rules("inequality"))
    run = paths(hard, np.full(50, 1e-6), 0.25, 10, 1024)
    assert rejected(run) == 0
    assert_matches(time_course(run, lambda x, labels: x.mean()), np.pi**-0.5, cap=0.003)


@long
def test_the_half_line():
    model, start = sticky(lambda x: x, 0.5), [0.0]
    found = time_course(paths(model, start, 0.25, 400, 65536), lambda x, labels: labels[0] == E)
    print(f"half-line, at 0: {found}, exact {still_stuck(0.25, 0.5):.4f}")
    assert_matches(found, still_stuck(0.25, 0.5), cap=0.002)

    # A threshold that is tested once a step lies, in effect, 0.5826 steps farther.
    kernel, end = sj.StickyBrownian(model, time_step=1 / 1600), 1 + 0.5826 / np.sqrt(800)
    found = first_passage(KEY, kernel, start, lambda x, _: x[0] > 1, max_time=50, num_chains=16384)
    print(f"half-line, to x > 1: {found.mean}, exact 1")
    assert_matches(found.mean, end**2 / 2 + 0.5 * end, cap=0.01)

    # Rows of a Table may leave out what cannot matter on them.
    model = sticky(lambda x: jnp.append(x, 1 - x), 0.5, strata=sj.Table([[I, I], [E, F], [F, E]]))
    kernel = sj.StickyBrownian(model, time_step=1 / 1600)
    found = first_passage(KEY, kernel, start, lambda _, s: s[1] == E, max_time=50, num_chains=16384)
    print(f"half-line, to a sticky wall at 1: {found.mean}, exact 1")
    assert_matches(found.mean, 1, cap=0.01)


@long
@pytest.mark.parametrize("name", ["wall", "rods"])
def test_a_hundred_oblique_walls_leave_the_centre_of_mass_free(name):
    """Along a symmetry, each step of the centre has the variance 2 D t / N."""
    if name == "wall":
        blocks = particles.Spheres(100), particles.Bonds(), particles.Wall(2.0, centres=True)
        system = particles.build(*blocks)
        model, start = system.model, system.position
        model = sj.Model(model.constraints, model.log_density, strata=model.strata, measure="delta")
    else:
        model, start, _ = rod_ring(100)
    run = paths(model, start, 0.25, 400, 64, num_draws=400)
    centres = run.positions.mean(axis=2).reshape(64, 400, -1)[..., :2]
    pace = estimate_mean(100 * np.diff(centres, axis=1)[:, 200:] ** 2 / (2 * run.times[0]))
    print(f"{name}: the clock's pace is {pace}, with {rejected(run):.1%} rejected")
    assert_matches(pace, 1, cap=0.015, exact_error=0.005)


@long
def test_the_drift_of_a_pytree_with_no_functions():
    model = sj.Model(None, lambda x, labels: -(x["slow"] ** 2) / 2 - 2 * x["fast"] @ x["fast"])
    kernel = sj.StickyBrownian(model, time_step=0.005, diffusivity=0.5)
    start = {"slow": 1.0, "fast": jnp.ones(1)}
    found = correlation(sj.sample(KEY, kernel, start, num_warmup=4000, thin=100), max_lag=1.0)
    for name, stiffness in [("slow", 1), ("fast", 4)]:
        one = sj.Estimate(found.value[name].ravel(), found.stderr[name].ravel(), 0, 0)
        assert_matches(one, np.exp(-0.5 * stiffness * found.times) / stiffness, cap=0.01)


@long
@on_purpose
def test_the_discs_slowest_rate_converges_at_first_order_in_the_time_step():
    k = brentq(lambda k: k * special.jvp(1, k) - 0.5 * (k**2 - 1) * special.j1(k), 1, 2)
    model, steps, errors = sticky(lambda x: 1 - x @ x, 0.5), np.array([0.08, 0.04, 0.02, 0.01]), []
    for step in steps:
        run = equilibrium(model, [0.0, 0.0], step, num_chains=512, thin=round(0.32 / step))
        radii = np.linalg.norm(run.positions, axis=-1, keepdims=True)
        mode = special.j1(k * radii) * run.positions / radii
        fall = ratio_by_path((np.diff(mode, axis=1) ** 2).mean((1, 2)) / 2, (mode**2).mean((1, 2)))
        fall = over_paths(fall, None)
        rate, error = -np.log1p(-fall.value) / 0.32, fall.stderr / (1 - fall.value) / 0.32
        print(f"disc, step {step}: {rate:.4f} ± {error:.4f}, exact {k**2:.4f}")
        errors.append([k**2 - rate, error])
    gaps, noise = np.transpose(errors)
    line, spread = np.polyfit(np.log(steps), np.log(gaps), 1, w=gaps / noise, cov="unscaled")
    print(f"disc: order {line[0]:.2f} ± {spread[0, 0] ** 0.5:.2f}")
    assert 0.75 < line[0] < 1.25 and gaps[-1] < 0.03 * k**2


@long
@pytest.mark.parametrize("measure", ["surface", "delta"])
def test_a_ball_with_a_sticky_skin(measure):
    """The mode j₁(kr) cos θ. The function's slope on the skin is 4, which only δ(q) sees."""
    radius, kappa, diffusivity = 2.0, 0.7, 0.3

    def j1(x, derivative=False):
        return special.spherical_jn(1, x, derivative)

    k = brentq(
        lambda k: k * j1(k * radius, True) - kappa * (k**2 - 2 / radius**2) * j1(k * radius),
        0.5,
        1.2,
    )
    time, weight = 1 / (diffusivity * k**2), kappa if measure == "surface" else 4 * kappa
    model = sticky(lambda x: radius**2 - x @ x, weight, measure=measure)
    x = paths(model, [0, 0, radius], time, 400, 32768, diffusivity=diffusivity).positions[:, 0]
    radii = np.linalg.norm(x, axis=1)
    left = over_paths(j1(k * radii) / j1(k * radius) * x[:, 2] / radii, None)
    print(f"ball, {measure}: rate over exact {-np.log(left.value):.3f} ± {left.stderr * np.e:.3f}")
    assert_matches(left, 1 / np.e, cap=0.01 / np.e)


@long
def test_the_trimer_opens_and_closes_as_in_a_narrow_morse_well(float32):
    system, spacing = sj.systems.trimer(1.0), 1e-3
    kernel = sj.StickyBrownian(system.model, time_step=spacing)
    run = sj.sample(KEY, kernel, system.position, num_warmup=3000, num_draws=30_000)

    def is_settled(x, labels):
        return (labels[2] == E) | (jnp.sum((x[0] - x[2]) ** 2) > 3)

    found = rates(run, lambda labels: "shut" if labels[2] == E else "open", core=is_settled)
    ours = [found["shut", "open"], found["open", "shut"]]
    print("trimer, sticky: opens at {}, closes at {}".format(*ours))

    # The angle is uniform, and diffuses at 6 / (2 + cos θ). Draws see its threshold late.
    angles = np.linspace(np.pi / 3, 2 * np.pi / 3 + 0.5826 * np.sqrt(8 * spacing), 1000)
    resistance = (2 * (angles - angles[0]) + np.sin(angles) - np.sin(angles[0])) / 6
    density = (1 - triangle_probability(1)) / (2 * np.pi / 3)
    shut = triangle_probability(1) + density * np.trapezoid(1 - resistance / resistance[-1], angles)
    exact = density / resistance[-1] / np.array([shut, 1 - shut])
    print(f"trimer, exact: {exact}")
    for rate, value in zip(ours, exact, strict=True):
        assert_matches(rate, value, cap=0.025 * value)

    gaps = []
    for rho in (7.5, 15.0, 30.0):
        theirs = morse_rates(rho, run.positions[:, -1], spacing)
        print("trimer, ρ = {}: opens at {}, closes at {}".format(rho, *theirs))
        gaps.append(sum(abs(rate.value / e - 1) for rate, e in zip(theirs, exact, strict=True)) / 2)
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 0.4 * gaps[0]


def morse_rates(rho, starts, spacing):
    cutoff, thin = 1 + 2.5 / rho, round(spacing * rho**2 / 0.01)

    def kappa(depth):
        return sj.dynamics.stickiness(lambda r: sj.dynamics.morse(r, depth, rho), cutoff)

    energy = sj.dynamics.chain_energy(brentq(lambda depth: kappa(depth) - 1, 0.5, 8), rho)
    x = sj.dynamics.simulate(
        KEY, energy, starts, time_step=spacing / thin, num_draws=12_000, thin=thin
    )
    ends = np.linalg.norm(x[:, :, 0] - x[:, :, 2], axis=-1)
    # As in the sticky limit, a trimer is shut from the moment that its ends touch.
    found = rates_of(np.select([ends < 1, ends**2 > 3], [0, 1], -1), spacing)
    return found[0, 1], found[1, 0]


# Warnings and errors


def test_a_long_step_warns_and_names_one_that_does_not():
    system = sj.systems.parabola_and_line()
    with pytest.warns(UserWarning, match="time_step=0.15 is too long") as caught:
        run = equilibrium(system.model, system.position, 0.15, num_draws=100)
    assert str(caught[0].message) in run.summary().warnings
    with pytest.warns(UserWarning, match="too long"):
        assert "too long" in str(time_course(run))
    better = float(re.search(r"Use time_step=(\S+)\.$", str(caught[0].message))[1])
    run = equilibrium(system.model, system.position, better, num_draws=100)
    assert 0.002 < rejected(run) < 0.05
    assert not any("too long" in warning for warning in run.summary().warnings)


@pytest.mark.parametrize(
    ("strata", "options", "message"),
    [
        (sj.Rules("two-sided"), {}, "function 0 is two-sided.*Make it one-sided"),
        (sj.Rules(["one-sided", "two-sided"]), {}, "function 1 is two-sided"),
        (sj.Table([[I, F], [I, E]]), {}, "function 1 is two-sided"),
        (sj.Table([[I, I], [I, F], [E, I]]), {}, "same equalities"),
        (None, {"time_step": 0}, "time_step is 0"),
        (None, {"diffusivity": [1, 2]}, "diffusivity is"),
    ],
)
def test_bad_kernels(strata, options, message):
    with pytest.raises(ValueError, match=message):
        sj.StickyBrownian(sj.Model(lambda x: x, strata=strata), **{"time_step": 0.1} | options)


@long
def test_a_step_of_several_ticks_works_by_itself():
    kernel = sj.StickyBrownian(sticky(lambda x: x, 0.5), time_step=0.01)
    start = kernel.init(np.full(70, 5.0))
    states, infos = jax.jit(jax.vmap(kernel.step, (0, None)))(jax.random.split(KEY, 256), start)
    assert infos.is_accepted.shape == (256,) and infos.is_accepted.all()
    assert_matches(over_paths(np.mean((states.position - 5) ** 2, axis=1), None), 0.02, cap=3e-4)
