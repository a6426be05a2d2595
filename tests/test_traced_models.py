"""What an eager call refuses is refused under `jit` too, where values cannot be read."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches
from jax.tree_util import Partial

import stratjax as sj
from stratjax.particles import (
    Box,
    Fixed,
    PairPotential,
    Patches,
    Reservoir,
    Rigid,
    Spheres,
    StickyPairs,
    build,
)
from stratjax.particles.held import held_at, places_of

pytestmark = [
    pytest.mark.long,
    pytest.mark.usefixtures("lightly_optimised", "float32"),
    pytest.mark.filterwarnings("ignore::UserWarning"),  # most runs here are too short to converge
]
SHORT = {"num_chains": 4, "num_draws": 20, "num_warmup": 20}


def first_entry(x, labels):
    return jnp.ravel(jax.tree.leaves(x)[0])[0]


def reweighter_of(system):
    return sj.Reweighter(sj.sample(KEY, system.model, system.position, **SHORT))


def test_another_box_is_not_reweighted():
    small, large = (build(Spheres(8, 2), Box(n, periodic=True), Reservoir(0.1)) for n in (3.0, 5.0))
    reweighter = reweighter_of(small)
    mean = eqx.filter_jit(lambda model: reweighter.mean(model, small.num_spheres))
    assert mean(small.model) > 0
    with pytest.raises(Exception, match="models differ"):
        mean(large.model).block_until_ready()


def test_a_range_that_reaches_two_images_is_not_reweighted():
    def pair(cutoff):
        tail = PairPotential(lambda r: 0.1 * (r - 2), cutoff)
        start = np.float32([[0.0], [1.5]])
        return build(Spheres(2, 1), StickyPairs(1.0), tail, Box(5.0, periodic=True), position=start)

    reweighter = reweighter_of(pair(2.0))
    mean = jax.jit(lambda cutoff: reweighter.mean(pair(cutoff).model, first_entry))
    assert np.isfinite(mean(2.4))
    with pytest.raises(Exception, match="images"):
        mean(2.6).block_until_ready()


def test_patches_that_a_turned_shape_has_moved_are_not_reweighted():
    def bodies(shape):
        spheres = Spheres(4, 2, radius=[0.5, 0, 0.5, 0], types="AmAm")
        well = PairPotential({"AA": lambda r: jnp.where(r < 1, jnp.inf, -1.0)}, 1.3)
        blocks = well, Patches({"A": (1, 0), "m": []}, 0.3), Box(3.2, periodic=True)
        return build(spheres, Rigid([[0, 1], [2, 3]], shape), *blocks).model

    first, turned = bodies([[0, 0], [0.3, 0]]), bodies([[0, 0], [0, 0.3]])

    @eqx.filter_jit
    def has_other_patches(model):
        faults = first.structure.compare(first, model)[1]
        return next(applies for text, applies in faults.items() if "other patches" in text)

    assert has_other_patches(turned) and not has_other_patches(first)


def test_a_reduced_polytope_does_not_keep_its_old_walls():
    def walls(side, x):
        return jnp.concatenate([x - 100, 100 + side - x])

    square = sj.Model(Partial(walls, jnp.array(1.0)), strata=sj.Rules("inequality"))
    # A start in a corner makes `sample` reduce the polytope.
    reduced = sj.sample(KEY, square, jnp.full(2, 100.0), **SHORT).kernel.model

    @jax.jit
    def mean(side):
        model = reduced.replace(constraints=Partial(walls, side))
        return sj.expectation(KEY, model, first_entry, jnp.full(2, 100.5), per_chain=True)

    found = np.asarray(mean(1.0), float)
    assert_matches(sj.Estimate(found.mean(), found.std() / len(found) ** 0.5, 0, 0), 100.5, 0.005)
    with pytest.raises(Exception, match="reduced for other constraints"):
        mean(1.01).block_until_ready()


def held_pair(x):
    return build(Spheres(2, 2), StickyPairs(1.0), Box(6.0), Fixed([0]), position=x)


def test_starts_must_agree_on_their_fixed_spheres():
    x = np.float32([[1, 1], [3, 3]])
    model = held_pair(x).model
    draw = jax.jit(lambda xs: sj.draws(KEY, model, xs, batched=True, num_draws=2, num_warmup=0))
    assert np.allclose(draw(np.stack([x, x + [[0], [1]]])).position[:, :, 0], 1)
    with pytest.raises(Exception, match="Fixed spheres in different places"):
        jax.block_until_ready(draw(np.stack([x, x + [[1], [0]]])))


def test_images_and_rounding_of_a_fixed_place_agree():
    x = np.float32([[0, 0], [3, 3]])
    blocks = Spheres(2, 2), StickyPairs(1.0), Box(6.0, periodic=True), Fixed([0])
    model, starts = build(*blocks, position=x).model, np.stack([x, x + [[6, 1e-7], [0, 0]]])

    def places(starts):
        return places_of(held_at(model, starts))[0].places

    assert not places(starts.astype(np.float32)).any() and not jax.jit(places)(starts).any()


def test_a_derivative_reaches_fixed_spheres_through_the_start_that_build_returns():
    def start(place):
        x = jnp.array([[2.0, 2], [place, 2], [1, 4.5], [4, 4.5]])
        return build(Spheres(4, 2), StickyPairs(1.0), Fixed([0, 1]), Box(6.0), position=x).position

    np.testing.assert_array_equal(jax.jacrev(start)(3.5), [[0, 0], [1, 0], [0, 0], [0, 0]])


def test_estimates_say_that_they_cannot_be_traced():
    def tilted(slope):
        return sj.Model(lambda x: x @ x - 1, lambda x, _: slope * x[0], strata=sj.Rules("equality"))

    def means(slope):
        return sj.expectation(KEY, tilted(slope), first_entry, [1.0, 0], per_chain=True, **SHORT)

    reweighter = sj.Reweighter(sj.sample(KEY, tilted(0.0), [1.0, 0.0], **SHORT))
    for transformed in (
        jax.jit(lambda slope: reweighter.log_z(tilted(0.1)).value),
        jax.grad(lambda slope: reweighter.estimate(tilted(slope), first_entry).value),
        jax.jit(lambda slope: sj.gradient_estimate(means, slope).value),
    ):
        with pytest.raises(ValueError, match="cannot run under grad, jit or vmap"):
            transformed(0.1)
