"""Means and variances of draws that are not kept."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree


class Moments(NamedTuple):
    """The running moments of each chain, in float64. Both have the structure of one draw."""

    mean: PyTree
    squares: PyTree  # summed squared deviations from the mean


def no_moments(draw: PyTree, num_chains: int) -> Moments:
    zeros = jax.tree.map(lambda leaf: np.zeros((num_chains, *leaf.shape)), draw)
    return Moments(zeros, zeros)


def add_draws(moments: Moments, count: int, draws: PyTree) -> Moments:
    """Welford's update, one draw at a time so that chunks do not affect rounding."""

    def update(mean: np.ndarray, squares: np.ndarray, new: np.ndarray) -> Moments:
        for number, draw in enumerate(new.swapaxes(0, 1), count + 1):
            deviation = draw - mean
            mean = mean + deviation / number
            squares = squares + deviation * (draw - mean)
        return Moments(mean, squares)

    pairs = jax.tree.map(update, moments.mean, moments.squares, draws)
    return jax.tree.transpose(jax.tree.structure(draws), jax.tree.structure(Moments(0, 0)), pairs)
