"""`dynamics.expectation` against exact means and derivatives.

With `-s`, the tests print the figures of docs/dynamics.md.
"""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_differs, assert_matches, counting_compilations, triangle_probability
from jax.tree_util import Partial
from scipy import linalg, special

import stratjax as sj
from stratjax.dynamics import expectation, following
from stratjax.dynamics.clocked import over_paths
from stratjax.dynamics.path_diagnostics import is_swamped
from stratjax.kernels.contact import StickyLevels
from stratjax.particles import Box, Fixed, Spheres, StickyPairs, build

pytestmark = pytest.mark.usefixtures("lightly_optimised")
long = pytest.mark.long
E = sj.EQUALITY


def _density(kappa, force, x, labels):
    return jnp.where(labels[0] == E, jnp.log(kappa), 0) + force * x[0]


def half_line(kappa=0.5, force=0.0):
    return sj.Model(lambda x: x, Partial(_density, kappa, force))


def wall_and_height(x, labels, t):
    return jnp.array([labels[0] == E, x[0]])


def mean_of(model, fn=wall_and_height, time_step=0.0025, start=(0.0,), **options):
    kernel = sj.StickyBrownian(model, time_step=time_step)
    return expectation(KEY, kernel, fn, start, **{"duration": 0.25, "num_chains": 2**14} | options)


def on_half_line(parameters, **options):
    return mean_of(half_line(*parameters), per_chain=True, **options)


def forward_slopes(parameters):
    return over_paths(np.asarray(jax.jacfwd(on_half_line)(jnp.array(parameters))), None)


def solved(at_time, pieces=1, duration=0.25, cell=0.01):
    """`wall_and_height` by finite volumes, where `at_time(t)` gives κ and the force."""
    x = np.arange(0, 3.5, cell)
    p = (x == 0).astype(float)
    for t in (np.arange(pieces) + 0.5) * duration / pieces:
        kappa, force = at_time(t)
        weights = np.where(x == 0, cell / 2 + kappa, np.exp(force * x) * cell)
        links, roots = np.exp(force * (x[1:] - cell / 2)) / cell, np.sqrt(weights)
        losses = (np.append(links, 0) + np.append(0, links)) / weights
        rates, modes = linalg.eigh_tridiagonal(-losses, links / (roots[1:] * roots[:-1]))
        p = roots * (modes @ (np.exp(rates * duration / pieces) * (modes.T @ (p / roots))))
    return np.array([p[0] * kappa / weights[0], p @ x])


def slopes_of(function, parameters):
    shifts = 1e-4 * np.eye(len(parameters))
    return (
        np.transpose([function(parameters + h) - function(parameters - h) for h in shifts]) / 2e-4
    )


def exact_slopes(parameters):
    return slopes_of(lambda p: solved(lambda t: p), np.array(parameters))


CAPS = np.array([[0.025, 0.002], [0.015, 0.002]])


def test_the_finite_volumes_give_the_closed_form():
    closed = slopes_of(lambda p: special.erfcx(0.5 / p), np.array([0.5]))
    np.testing.assert_allclose(solved(lambda t: (0.5, 0))[0], special.erfcx(1), rtol=1e-3)
    np.testing.assert_allclose(exact_slopes([0.5, 0])[0, 0], closed, rtol=1e-3)


@pytest.mark.parametrize("force", [0.0, -2.0])
def test_derivatives_in_the_stickiness_and_in_a_force(force, float32):
    found = forward_slopes([0.5, force])
    print(f"force {force}: {found} against {exact_slopes([0.5, force])}")
    assert_matches(found, exact_slopes([0.5, force]), CAPS)


@long
def test_both_modes_agree_and_other_values_compile_nothing(float32):
    backward = jax.grad(lambda p: on_half_line(p)[:, 0].mean())(jnp.array([0.5, 1.0]))
    np.testing.assert_allclose(forward_slopes([0.5, 1.0]).value[0], backward, 1e-3)
    others = jnp.ones(2)
    with counting_compilations() as compiled:
        jax.jacfwd(lambda p: on_half_line(p, duration=0.1, time_step=0.002))(others)
    assert not compiled


def test_an_error_that_swamps_the_derivative_warns(float32):
    def few_and_long(kappa):
        return mean_of(half_line(kappa), duration=4.0, num_chains=64, per_chain=True)

    with pytest.warns(UserWarning, match="swamps the derivative"):
        found = sj.gradient_estimate(few_and_long, 0.5)
    assert np.all(np.abs(found.value) < 3 * found.stderr)


@long
def test_a_compiled_step_warns_once(float32):
    step = jax.jit(
        jax.grad(lambda kappa: mean_of(half_line(kappa), duration=4.0, num_chains=64)[0])
    )
    with pytest.warns(UserWarning, match="swamps the derivative.*only once") as caught:
        for _ in range(3):
            step(0.5)
        jax.effects_barrier()
    assert len(caught) == 1


@long
def test_gradient_estimate_gives_the_error():
    found = sj.gradient_estimate(lambda p: on_half_line(p, num_chains=None), jnp.array([0.5, 0.0]))
    assert_matches(found, exact_slopes([0.5, 0.0]), 4 * CAPS)
    assert np.all(found.ess == 1024)


def test_noise_in_many_entries_does_not_pass_for_a_signal():
    noise = np.random.default_rng(0).normal(size=(200, 200, 20))
    judge = jax.jit(jax.vmap(is_swamped))
    assert judge(noise).mean() > 0.9 and not judge(noise + 0.2).any()


def _never(*args):
    raise AssertionError("paths were followed")


def _ramp(p):
    return lambda t: half_line(jnp.where(t < p, 0.5, 1.0))


REFUSED = {
    "moves a constraint": lambda p: mean_of(sj.Model(lambda x: x + p - 0.1)),
    "the diffusivity": lambda p: mean_of(half_line(), time_step=p),
    "moves the start": lambda p: mean_of(half_line(), start=p[None]),
    "sets the duration": lambda p: mean_of(half_line(), duration=p),
    "enters `until`": lambda p: mean_of(half_line(), until=lambda x, labels: x[0] > p),
    "fn may jump": lambda p: mean_of(half_line(), lambda x, labels, t: x > p),
    "log_density may jump": lambda p: mean_of(half_line(), protocol=_ramp(p)),
    "first derivatives only": jax.jacfwd(lambda p: mean_of(half_line(p))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_derivative_that_would_be_wrong_is_refused_before_sampling(message, monkeypatch, float32):
    monkeypatch.setattr("stratjax.dynamics.path_means._run", _never)
    with pytest.raises(ValueError, match=message):
        jax.jacrev(REFUSED[message])(0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"duration": 0.0}, "duration is 0.0"),
        ({"duration": np.inf}, "duration is inf"),
        ({"duration": 1e9}, "fewer than 1e\\+08 steps"),
        ({"fn": lambda x, labels: x}, "fn .* fails on arguments"),
        ({"fn": 3}, "function of \\(x, labels, t\\)"),
        ({"until": lambda x, labels: x[0]}, "until returns .* one boolean"),
        ({"protocol": half_line()}, "function from the time"),
        ({"protocol": lambda t: t}, "Pass Model"),
        ({"protocol": lambda t: half_line(1.0 if t < 1 else 2.0)}, "protocol .* Use jnp.where"),
        ({"protocol": lambda t: sj.Model(lambda x: x + (t > 1))}, "changes a constraint with time"),
        ({"num_warmup": 10}, "no option num_warmup"),
        ({"start": [np.nan]}, "NaN|finite"),
    ],
)
def test_bad_input_gets_a_clear_error(arguments, message, float32):
    with pytest.raises(ValueError, match=message):
        mean_of(half_line(), **arguments)


def test_a_kernel_with_no_clock_is_refused():
    with pytest.raises(ValueError, match="has no clock"):
        expectation(KEY, half_line(), wall_and_height, [0.0], duration=1.0)


@long
def test_the_paths_are_those_of_sample_with_or_without_a_derivative():
    """With 40 walls a step has two ticks, and 100 paths do not fill their blocks."""

    def kernel(kappa):
        model = sj.Model(lambda x: x, lambda x, labels: jnp.log(kappa) * jnp.sum(labels == E))
        return sj.StickyBrownian(model, time_step=0.01)

    def ends(kappa):
        fn, options = lambda x, labels, t: (x, t), {"num_chains": 100, "per_chain": True}
        return expectation(KEY, kernel(kappa), fn, start, duration=0.1, callbacks=False, **options)

    start = np.zeros(40)
    run = sj.sample(KEY, kernel(0.5), start, num_chains=100, num_warmup=0, num_draws=1, thin=10)
    (x, t), _ = jax.jvp(ends, (0.5,), (1.0,))
    np.testing.assert_allclose(x, run.state.position, atol=1e-12)
    assert np.all(t == 0.1)


@long
@pytest.mark.parametrize("part", ["stickiness", "probes"])
def test_a_score_that_lacks_a_term_is_noticed(part, breaking, float32):
    if part == "stickiness":
        slopes = StickyLevels.log_density_slopes
        only_switches = lambda self, aims, drawn: slopes(self, aims, drawn) * drawn.switches  # noqa: E731
        breaking(StickyLevels, "log_density_slopes", only_switches)
    else:
        score = following.tick_score
        breaking(following, "tick_score", lambda *a: jnp.where(a[-1] > 0, 0, score(*a)))
    # With a force, the acceptance's term has a mean that only the probes cancel.
    found = forward_slopes([0.5, -2.0])
    assert_differs(found, exact_slopes([0.5, -2.0]), 3 * CAPS)


def passage(kappa, duration=12.0, fn=lambda x, labels, t: t, **options):
    """From one sticky end of the unit interval to the other. The mean time is 1/2 + κ."""
    model = sj.Model(lambda x: jnp.append(x, 1 - x), Partial(_density, kappa, 0.0))
    options = {"until": lambda x, labels: labels[1] == E, "per_chain": True} | options
    return mean_of(model, fn, 0.00125, duration=duration, **options)


@long
def test_a_mean_first_passage_time_and_its_derivative(float32):
    times, slopes = map(np.asarray, jax.jvp(passage, (0.5,), (1.0,)))
    print(over_paths(times, None), over_paths(slopes, None))
    assert_matches(over_paths(times, None), 1.0, cap=0.01)
    assert_matches(over_paths(slopes, None), 1.0, cap=0.12)


@long
def test_unfinished_paths_warn_only_where_they_matter(float32):
    with pytest.warns(UserWarning, match="% of the paths had not met `until`"):
        times = passage(0.5, 1.0, num_chains=512)
    assert 0.2 < np.mean(times == 1) < 0.5
    passage(0.5, 1.0, lambda x, labels, t: (t < 1, jnp.minimum(t, 1)), num_chains=512)
    assert np.all(passage(0.5, num_chains=512, start=[1.0]) == 0)


@long
def test_a_protocol_and_a_parameter_of_fn_under_jit(float32):
    def at_time(p, t):
        return p[0] + p[1] * t, p[2] * t

    @jax.jit
    def result(p):
        def fn(x, labels, t):
            return wall_and_height(x, labels, t) * p[3]

        def protocol(t):
            return sj.Model(lambda x: x, lambda x, labels: _density(*at_time(p, t), x, labels))

        return mean_of(half_line(7.0), fn, protocol=protocol, per_chain=True, time_step=0.00125)

    def exact(p):
        return p[3] * solved(lambda t: at_time(p, t), pieces=25, cell=0.02)

    p = np.array([0.3, 2.0, 8.0, 1.5])
    values, slopes = result(jnp.asarray(p)), jax.jacfwd(result)(jnp.asarray(p))
    assert_matches(over_paths(np.asarray(values), None), exact(p), cap=0.007)
    assert_matches(over_paths(np.asarray(slopes), None), slopes_of(exact, p), cap=0.04)


class Trap(eqx.Module):
    centre: jax.Array
    stiffness: jax.Array

    def __call__(self, x, labels):
        return -self.stiffness * (x["x"] - self.centre) ** 2 / 2


@long
def test_leaves_under_vmap_with_strict_promotion(float32, strict_promotion):
    """With no constraint, a trap pulls the mean to centre × (1 − exp(−D stiffness t))."""

    def mean(trap, duration):
        kernel = sj.StickyBrownian(sj.Model(None, trap), time_step=0.01, diffusivity=0.5)
        options = {"duration": duration, "num_chains": 2**13, "per_chain": True}
        return expectation(KEY, kernel, lambda x, labels, t: x["x"], {"x": 0.0}, **options)

    # The first duration is no whole number of steps.
    traps, times = Trap(jnp.array([1.0, 2.0]), jnp.array([2.0, 1.0])), np.float32([0.505, 1.0])
    found = jax.jit(jax.vmap(jax.jacfwd(mean)))(traps, times)
    left = np.exp(-np.array([2.0, 1.0]) * times / 2)
    assert_matches(over_paths(np.asarray(found.centre).T, None), 1 - left, cap=0.01)
    exact = np.array([1, 2]) * left * times / 2
    assert_matches(over_paths(np.asarray(found.stiffness).T, None), exact, cap=0.02)


def closed_trimer(kappa, ramp=0.0, *, duration, key=KEY, **options):
    system = sj.systems.trimer(kappa)
    return expectation(
        key,
        sj.StickyBrownian(system.model, time_step=0.005),
        lambda x, labels, t: system.count(labels) == 3,
        system.position,
        duration=duration,
        protocol=lambda t: sj.systems.trimer(kappa * jnp.exp(ramp * t)).model,
        per_chain=True,
        **options,
    )


@long
def test_a_trimer_against_equilibrium_and_against_finite_differences(float32):
    def closed(p, duration, key=KEY):
        return closed_trimer(*p, duration=duration, key=key, num_chains=2**13)

    jvp = jax.jit(lambda p, direction, *a: jax.jvp(lambda p: closed(p, *a), (p,), (direction,)))
    p, of_kappa, of_ramp = jnp.array([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    values, slopes = (over_paths(np.asarray(a), None) for a in jvp(p, of_kappa, 2.0, KEY))
    exact = slopes_of(triangle_probability, np.array([1.0]))
    print(values, slopes, exact)
    assert_matches(values, triangle_probability(1.0), cap=0.006)
    assert_matches(slopes, exact, cap=0.025)

    slopes = over_paths(np.asarray(jvp(p, of_ramp, 1.0, KEY)[1]), None)
    high, low = (jvp(p + h * of_ramp, of_ramp, 1.0, jax.random.key(1))[0] for h in (0.5, -0.5))
    difference = over_paths(np.asarray(high - low), None)
    print(slopes, difference)
    assert_matches(slopes, difference.value, cap=0.012, exact_error=difference.stderr)


@long
@pytest.mark.filterwarnings("ignore:.*swamps")
def test_memory_does_not_grow_with_the_path(float32):
    def working_bytes(duration):
        slope = jax.grad(lambda kappa: mean_of(half_line(kappa), duration=duration)[0])
        return jax.jit(slope).lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(1000.0) <= working_bytes(0.1) < 2**23


@long
def test_diagnostics_without_callbacks(float32):
    def mean(kappa, time_step, start, **options):
        disc = sj.Model(lambda x: 1 - (x - start) @ (x - start), Partial(_density, kappa, 0.0))
        options = {"duration": 1.0, "num_chains": 512, "return_diagnostics": True} | options
        fn = lambda x, labels, t: labels[0] == E  # noqa: E731
        return mean_of(disc, fn, time_step, jnp.full(2, start), **options)

    slope = jax.jit(jax.grad(lambda *a: mean(*a, callbacks=False), has_aux=True))
    assert "callback" not in slope.lower(0.5, 0.01, 0.0).as_text()
    for arguments, text in [
        ((0.5, 0.01, 0.0), None),
        ((0.5, 0.5, 0.0), "is too long"),
        ((0.5, 0.01, 1e4), "too short for the floats"),
        ((1e-9, 0.01, 0.0), "the same at the end of every path"),
    ]:
        found = slope(*arguments)[1]
        assert found.is_trusted == (text is None)
        assert found.warning is None if text is None else text in found.warning
    assert np.isnan(slope(0.5, 0.01, np.nan)[0])


ON_TWO_DEVICES = """
import jax, numpy as np, stratjax as sj
jax.config.update("jax_num_cpu_devices", 2)

def times(force, devices):
    model = sj.Model(None, lambda x, labels: force * x[0])
    kernel, until = sj.StickyBrownian(model, time_step=0.01), lambda x, labels: x[0] > 1
    options = dict(num_chains=129, devices=devices, per_chain=True, callbacks=False)
    fn, key = lambda x, labels, t: t, jax.random.key(0)
    return sj.dynamics.expectation(key, kernel, fn, [0.0], duration=3.0, until=until, **options)

one, two = (jax.jvp(lambda f: times(f, on), (2.0,), (1.0,)) for on in (None, jax.devices()))
assert len(np.unique(one[0])) > 20
np.testing.assert_allclose(two, one, atol=1e-4)
"""


@long
def test_two_devices_follow_the_same_paths_as_one():
    result = subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_stickiness_of_a_narrow_well_has_a_derivative_in_float32(float32):
    @jax.jit
    def kappa(depth):
        return sj.dynamics.stickiness(lambda r: sj.dynamics.morse(r, depth), 1 + 2.5 / 60)

    np.testing.assert_allclose(jax.grad(kappa)(5.0), (kappa(5.05) - kappa(4.95)) / 0.1, rtol=2e-3)


@long
def test_paths_hold_a_fixed_sphere_where_the_start_has_it(float32):
    system = build(Spheres(2, 2), StickyPairs(1.0), Fixed([0]), Box(6.0))
    start = np.array([[3.0, 3], [3, 4.5]])
    found = mean_of(system.model, lambda x, labels, t: x[0], start=start, num_chains=64)
    assert np.allclose(found, start[0], atol=1e-4)


@long
@pytest.mark.filterwarnings("ignore:.*swamps", "ignore:.*had not")
def test_a_method_of_the_system_can_end_a_path(float32):
    def gel_time(kappa, ending):
        blocks = Spheres(3, 1), StickyPairs(kappa), Box(3.5, periodic=True)
        system = build(*blocks, position=1.1 * np.arange(3)[:, None])
        options = {"until": ending(system), "start": system.position, "num_chains": 64}
        return mean_of(system.model, lambda x, labels, t: t + x[0, 0], **options)

    slope = jax.grad(gel_time)(2.0, lambda system: system.percolates)
    plain = jax.grad(gel_time)(2.0, lambda system: lambda *state: system.percolates(*state))
    assert slope == plain != 0
