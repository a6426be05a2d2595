"""Reweighting, and volumes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches, triangle_probability
from jax.tree_util import Partial
from scipy.stats import norm

import stratjax as sj
from stratjax.dynamics import morse
from stratjax.particles import Box, Connected, PairPotential, Spheres, StickyPairs, build
from stratjax.systems import parabola_and_line, trimer

pytestmark = pytest.mark.usefixtures("lightly_optimised")

OPEN = np.pi / np.sqrt(3)


def is_closed(x, labels):
    return labels[2] == sj.EQUALITY


def run_at(kappa, seed=0, **options):
    system = trimer(kappa)
    return sj.sample(
        jax.random.key(seed),
        system.model,
        system.position,
        **{"num_draws": 500, "thin": 3} | options,
    )


@pytest.mark.parametrize("sampled", [[2.0], [0.05, 1.0, 50.0]])
def test_estimates_at_other_stickiness(sampled):
    pooled = sj.Reweighter([run_at(kappa, seed) for seed, kappa in enumerate(sampled)])
    for kappa in (0.3, 9.0):
        model = trimer(kappa).model
        assert_matches(pooled.estimate(model, is_closed), triangle_probability(kappa), cap=0.003)
        assert_matches(pooled.log_z(model), np.log((kappa + OPEN) / (sampled[0] + OPEN)), cap=0.015)
    assert pooled.estimate(trimer(0.0).model, is_closed).value == 0


@pytest.mark.long
def test_mbar_errors_match_the_scatter_of_repeats():
    found = []
    for seed in range(0, 60, 2):
        runs = [
            run_at(k, seed + i, num_chains=64, num_draws=100, num_warmup=300)
            for i, k in enumerate([0.1, 30.0])
        ]
        found.append(sj.Reweighter(runs).log_z(trimer(100.0).model))
    z = [(e.value - np.log((100 + OPEN) / (0.1 + OPEN))) / e.stderr for e in found]
    assert 0.65 < np.sqrt(np.mean(np.square(z))) < 1.4


def test_reweighting_is_differentiable():
    pooled = sj.Reweighter(run_at(2.0))
    value, slope = jax.jit(jax.value_and_grad(lambda k: pooled.mean(trimer(k).model, is_closed)))(
        4.0
    )
    expected = pooled.estimate(trimer(4.0).model, is_closed)
    assert value == pytest.approx(expected.value)
    assert slope == pytest.approx(value * (1 - value) / 4)

    def log_z(log_kappa):
        return jax.nn.logsumexp(pooled.log_weights(trimer(jnp.exp(log_kappa)).model))

    assert pooled.log_weights(trimer(4.0).model).shape == (128 * 500,)
    assert log_z(np.log(4.0)) == pytest.approx(pooled.log_z(trimer(4.0).model).value)
    assert jax.jit(jax.hessian(log_z))(np.log(4.0)) == pytest.approx(value * (1 - value))

    def with_a_corner(centre):
        return pooled.mean(trimer(2.0).model, lambda x, labels: jnp.abs(x[0, 0] - centre))

    with pytest.raises(ValueError, match="corner .* order 2 would be wrong"):
        jax.hessian(with_a_corner)(0.0)

    def with_length(length):
        model = trimer(2.0).model
        moved = sj.Model(
            lambda x: model.constraints(x / length), strata=model.strata, measure="delta"
        )
        return pooled.mean(moved, is_closed)

    with pytest.raises(ValueError, match="stratjax.expectation"):
        jax.grad(with_length)(1.0)
    with pytest.raises(Exception, match="only log_density can be reweighted"):
        jax.jit(with_length)(1.1).block_until_ready()
    with pytest.raises(ValueError, match="fn may jump"):
        jax.grad(lambda t: pooled.mean(trimer(2.0).model, lambda x, labels: x[0, 0] > t))(0.0)


def test_what_cannot_be_reweighted_is_refused_or_flagged():
    with pytest.raises(ValueError, match="only log_density can be reweighted"):
        sj.Reweighter(run_at(2.0)).estimate(parabola_and_line().model, is_closed)
    never_closed = sj.Reweighter(run_at(0.0, observe=lambda x, labels: x[0]))
    assert never_closed.estimate(trimer(0.0).model, is_closed).value == 0
    for method in (never_closed.estimate, never_closed.mean):
        with pytest.raises(ValueError, match="stickiness was 0"):
            method(trimer(1.0).model, is_closed)
    with pytest.warns(UserWarning, match="effective sample size of about"):
        sj.Reweighter(run_at(1e-3)).estimate(trimer(100.0).model, is_closed)
    with pytest.warns(UserWarning, match="too few to join them"):
        sj.Reweighter([run_at(1e-4), run_at(1e4)])


@pytest.mark.long
def test_volume_counts_the_points_of_the_last_rung():
    """A flower with five petals, which a line through this point cuts more than twice."""

    def flower(x):
        return jnp.hypot(*x) - 1 - 0.5 * jnp.cos(5 * jnp.arctan2(x[1], x[0]))

    t = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
    length = 2 * np.pi * np.hypot(1 + 0.5 * np.cos(5 * t), 2.5 * np.sin(5 * t)).mean()
    found = sj.volume(KEY, flower, 0.7 * np.array([np.cos(0.443), np.sin(0.443)]), thin=15)
    assert found.num_points > 2
    assert_matches(
        sj.Estimate(found.log_volume, found.stderr, None, None), np.log(length), cap=0.02
    )


@pytest.mark.long
def test_volume_of_a_small_ball_in_five_dimensions():
    found = sj.volume(KEY, None, np.full(5, 1e-4), inequalities=lambda x: 1e-6 - x @ x)
    exact = np.log(8 * np.pi**2 / 15 * 1e-15)
    assert_matches(sj.Estimate(found.log_volume, found.stderr, None, None), exact, cap=0.02)
    assert found.num_points == 1 and found.occupancy.min() > 0.1


@pytest.mark.filterwarnings("ignore:The runs share")
def test_runs_that_do_not_overlap_claim_no_precision(unoptimised_once):
    def normal(mean):
        return sj.Model(None, Partial(lambda m, x, labels: -((x[0] - m) ** 2) / 2, mean))

    runs = [
        sj.sample(KEY, sj.RandomWalk(normal(mean), sigma=2.0), [mean], num_chains=32, num_draws=200)
        for mean in (0.0, 14.0)
    ]
    with pytest.warns(UserWarning, match="Add a run"):
        found = sj.Reweighter(runs).log_z(normal(14.0))
    assert found.stderr == np.inf and "not to be trusted" in str(found)


SIDE, APART = 4.0, [[0.0, 0, 0], [1.1, 0, 0]]


def square(core=1.0, edge=1.3, depth=1.0):
    return Partial(
        lambda p, r: jnp.where(r < p[0], jnp.inf, jnp.where(r < p[1], -p[2], 0)),
        jnp.array([core, edge, depth]),
    )


def pair(block, *others):
    return build(Spheres(2), block, Box(SIDE, periodic=True), *others, position=APART)


def in_well(potential, *others):
    return pair(PairPotential(potential, 1.5), *others).model


def shell(inner, outer):
    return 4 * np.pi / 3 * (outer**3 - inner**3)


def square_z(core=1.0, edge=1.3, depth=1.0):
    return SIDE**3 - shell(0, core) + np.expm1(depth) * shell(core, edge)


def is_bonded(x, labels):
    return labels[0] == sj.EQUALITY


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_a_square_well_is_reweighted_in_its_edge_and_depth_but_not_into_its_core(float32):
    pooled = sj.Reweighter(sj.sample(KEY, in_well(square()), APART, num_draws=500, thin=2))
    for changes in ({"edge": 1.4}, {"edge": 1.2, "depth": 2.0}, {"core": 1.1}):
        model, total = in_well(square(**changes)), square_z(**changes)
        assert_matches(pooled.log_z(model), np.log(total / square_z()), cap=0.004)
        bonded = 1 - square_z(**changes | {"depth": 0.0}) / total
        assert_matches(pooled.estimate(model, is_bonded), bonded, cap=0.004)
    for core in (0.9, 0.999):
        with pytest.raises(ValueError, match="a core shrinks"):
            pooled.log_z(in_well(square(core=core)))


@pytest.mark.long
def test_the_derivative_of_a_reweighted_count_of_bonds():
    def soft(depth):
        return in_well(lambda r: -depth * jnp.exp(-(r**2)))

    def exact(depth):
        r = (jnp.arange(3000) + 0.5) / 2000
        bonded = jnp.sum(4 * np.pi * r**2 * jnp.expm1(depth * jnp.exp(-(r**2)))) / 2000
        return bonded / (SIDE**3 + bonded)

    # This run has no bonds at all.
    pooled = sj.Reweighter(sj.sample(KEY, soft(-0.5), APART, num_draws=4000))
    found = jax.jit(jax.value_and_grad(lambda d: pooled.mean(soft(d), is_bonded)))(1.5)
    np.testing.assert_allclose(found, jax.value_and_grad(exact)(1.5), rtol=0.03)


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_wells_that_move_or_widen_are_right_or_refused(float32):
    r = (np.arange(200_000) + 0.5) / 1e5

    def log_z(factor):
        return np.log(SIDE**3 + np.sum(4 * np.pi * r**2 * (factor - 1)) / 1e5)

    def moved(contact):
        potential = Partial(lambda c, r: morse(r, 4.0, 30.0, c), jnp.array(contact))
        return in_well(potential), log_z(
            np.where(r < 1.5, np.exp(-np.array(potential(r), float)), 1)
        )

    def widened(width):
        factor = 2 * norm.pdf(r, 1, width) + norm.cdf(r, 1, width)
        return pair(StickyPairs(2.0, width=width)).model, log_z(factor)

    for make, sampled, covered, missed in [
        (moved, 1.0, [1.02, 1.1], [0.95, 0.9]),
        (widened, 0.02, [0.005, 0.022], [0.06]),
    ]:
        model, exact = make(sampled)
        pooled = sj.Reweighter(sj.sample(KEY, model, APART, num_draws=2000, thin=3))
        for value in covered:
            assert_matches(pooled.log_z(make(value)[0]), make(value)[1] - exact, cap=0.01)
        for value in missed:
            with pytest.raises(ValueError, match="do not reach"):
                pooled.log_z(make(value)[0])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*Jumps were never accepted")  # the one bond must hold
def test_labels_that_the_density_reads_are_not_summed_out():
    """`Connected` reads them, and so may a density of the user's own."""
    pooled = sj.Reweighter(sj.sample(KEY, in_well(square(), Connected()), APART))
    narrower = pooled.log_z(in_well(square(edge=1.2), Connected()))
    assert_matches(narrower, np.log(shell(1, 1.2) / shell(1, 1.3)), cap=0.01)
    with pytest.raises(ValueError, match="With Connected"):
        pooled.log_z(in_well(square(edge=1.31), Connected()))

    def biased(model, bias):
        def log_density(x, labels):
            return model.log_density(x, labels) + bias * is_bonded(x, labels)

        return sj.Model(model.constraints, log_density, strata=model.strata, measure="delta")

    pooled = sj.Reweighter(sj.sample(KEY, in_well(square()), APART))
    odds = np.e * (square_z() / square_z(depth=0.0) - 1)
    found = jax.jit(lambda b: pooled.mean(biased(in_well(square()), b), is_bonded))(1.0)
    assert found == pytest.approx(float(odds / (1 + odds)), abs=0.01)
    with pytest.raises(ValueError, match="Add a run|add a run"):
        pooled.log_z(biased(in_well(square(edge=1.4)), 0.0))


def test_a_density_is_not_reweighted_past_a_hard_edge(unoptimised_once):
    def capped(cap, penalty=jnp.inf, island=9.0):
        def log_density(p, x, labels):
            return -x @ x / 2 - jnp.where((x[1] < p[0]) | (x[1] > p[2]), 0, p[1])

        return sj.Model(None, Partial(log_density, jnp.array([cap, penalty, island])))

    for penalty in (jnp.inf, 1e9):
        kernel = sj.RandomWalk(capped(1.0, penalty), sigma=1.5)
        pooled = sj.Reweighter(sj.sample(KEY, kernel, jnp.zeros(3), num_draws=200, num_warmup=100))
        assert_matches(pooled.log_z(capped(0.5)), np.log(norm.cdf(0.5) / norm.cdf(1)), cap=0.01)
        for wider in (capped(1.001), capped(1.0, penalty=2.0), capped(1.0, island=2.5)):
            with pytest.raises(ValueError, match="beyond a hard edge"):
                pooled.log_z(wider)
    with pytest.raises(Exception, match="beyond a hard edge"):
        jax.jit(lambda cap: pooled.mean(capped(cap), lambda x, labels: x))(1.1).block_until_ready()


@pytest.mark.long
def test_rare_strata_and_recentred_runs_cover_nothing_new():
    with pytest.raises(ValueError, match="Add a run that visits them"):
        sj.Reweighter(run_at(1e-9)).log_z(trimer(1.0).model)
    model = trimer(2.0).model

    def trapped(x, labels):
        return model.log_density(x, labels) - jnp.sum(x**2)

    with pytest.raises(ValueError, match="were recentred"):
        sj.Reweighter(run_at(2.0)).log_z(
            sj.Model(model.constraints, trapped, strata=model.strata, measure="delta")
        )


@pytest.mark.long
def test_the_length_of_a_circle_far_from_the_origin(float32):
    found = sj.volume(KEY, lambda x: (x[0] - 300) ** 2 + x[1] ** 2 - 0.25, [300.5, 0.0])
    assert abs(found.log_volume - np.log(np.pi)) < 4 * found.stderr < 0.1
