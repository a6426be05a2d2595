"""The fast paths for spheres against independent answers, for random blocks and boxes."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import KEY, assert_matches
from generated import brute_force, describe, draw_recipe, system, without_patches

import stratjax as sj
from stratjax.analysis.estimate import estimate_mean
from stratjax.model.label_lists import listed
from stratjax.model.model import in_coordinates, log_weight
from stratjax.particles import neighbours, structure

long = pytest.mark.long


def means_of(recipe, **options):
    built = system(recipe)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(singular states|too crowded)")
        run = sj.sample(KEY, built.model, built.position, labels=built.labels, **options)
    x = run.positions if recipe.half_angles is None else run.positions["centres"]
    assert x.min() >= 0 and (x <= recipe.lengths * (1 + 1e-6)).all()
    found = describe(recipe, x, built.count(run.labels))
    on_walls = (run.labels == sj.EQUALITY).sum(axis=-1) - built.count(run.labels)
    return built, estimate_mean(np.dstack([found, on_walls / recipe.count])), run


def compare(recipe, num_draws, cap):
    with pytest.MonkeyPatch.context() as patch:  # so few spheres get the moves of a large system
        patch.setattr(structure, "_FEWEST_IN_A_FLUID", 2)
        patch.setattr(structure, "_FEWEST_IN_CHAINS", 2)
        options = {"num_chains": 32, "num_warmup": num_draws // 3, "num_draws": num_draws}
        built, found, run = means_of(recipe, **options)
    assert type(run.kernel).__name__ == "LocalWalk"
    if recipe.suits_brute_force:
        exact, error = brute_force(recipe, num_batches=20)
    else:
        general = means_of(without_patches(recipe), num_warmup=1500, thin=10)[1]
        exact, error = general.value, general.stderr
    assert error.max() < cap
    assert_matches(found, exact, cap, exact_error=error + 1e-9)

    # The density of a list of bonds, which large systems use, is that of the dense labels.
    model, points = in_coordinates(built.model, run.state.position, batched=True)

    def densities(x, labels):
        functions = listed(model.strata, labels, labels.size)[0]
        position = model.coordinates.to_user(x)
        as_list = model.structure.log_density_of_list(model, position, functions)
        return as_list, log_weight(model, x, labels)

    np.testing.assert_allclose(*jax.jit(jax.vmap(densities))(points, run.state.labels), atol=1e-4)


def test_local_moves_roughly(float32, unoptimised_once):
    compare(draw_recipe(0), 150, cap=0.05)


@long
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 6, 14])
def test_local_moves(seed, lightly_optimised):
    """Between them, these recipes have every kind of pair, every block and every dimension."""
    with jax.enable_x64(seed % 4 == 0):
        compare(draw_recipe(seed), 1200, cap=0.015)


@pytest.mark.parametrize(("count", "dimension"), [(2, 2), (3, 3), (40, 1), (40, 2), (700, 3)])
def test_the_neighbours_are_all_pairs_within_reach(count, dimension, unoptimised_once):
    """In boxes that are small, long and thin, flat, or open along some axes."""

    @jax.jit
    def search(periods, x, reach):
        def mark(seen, found):
            return seen.at[np.arange(count)[:, None], found.others].add(found.is_near.astype(int))

        seen = neighbours.fold_pairs(periods, x, reach, mark, jnp.zeros((count, count), int))
        return seen, *neighbours.neighbour_list(periods, x, reach, min(count, 64))

    rng, num_whole = np.random.default_rng(count), 0
    for _ in range(6 if count > 100 else 60):
        lengths = 2.1 * np.exp(rng.uniform(0, 6, dimension) * (rng.random(dimension) < 0.6))
        periods = lengths * (rng.random(dimension) < 0.8)
        # A few spheres must be close in order to be neighbours, and some lie outside the box.
        x = np.minimum(lengths, count) * rng.uniform(-0.5, 0.5, (count, dimension))
        x += periods * rng.integers(-1, 2, x.shape)
        apart = x[None] - x[:, None]
        apart -= periods * np.round(apart / np.where(periods > 0, periods, 1))
        is_near = (np.linalg.norm(apart, axis=-1) < 1) & ~np.eye(count, dtype=bool)
        seen, others, is_whole = map(np.asarray, search(periods, x, jnp.ones(())))
        np.testing.assert_array_equal(seen, is_near)
        for near, row in zip(is_near[is_whole], others[is_whole], strict=True):
            assert sorted(row[row >= 0]) == np.flatnonzero(near).tolist()
        num_whole += is_whole.sum()
    assert num_whole > count
