"""Coordinates in which a bounded polytope is round.

Newton's method finds the analytic centre, whose ellipsoid fits the polytope to within a power of
the number of walls. From there expectation propagation fits a Gaussian to the uniform density, as
Braunstein, Muntoni and Pagnani (2017) did for metabolic networks. Any coordinates give an exact
sampler, so an error here costs only speed.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from stratjax.model.arguments import EitherArray

_MOST_NEWTON_STEPS, _MOST_SWEEPS = 400, 200
_DAMPING = 0.5
# Expectation propagation ends once an undamped pass would move less than this, in deviations.
_SETTLED = 0.05


class Slabs(NamedTuple):
    """Pairs of parallel walls, `lower < normals @ y < upper`. A side with no wall is infinite."""

    normals: EitherArray
    lower: EitherArray
    upper: EitherArray

    def moved(self, centre: np.ndarray, root: np.ndarray) -> "Slabs":
        """The slabs in the coordinates z of `y = centre + root @ z`, with unit normals."""
        normals, heights = self.normals @ root, self.normals @ centre
        norms = np.linalg.norm(normals, axis=1)
        lower, upper = (self.lower - heights) / norms, (self.upper - heights) / norms
        return Slabs(normals / norms[:, None], lower, upper)

    def joined(self, other: "Slabs") -> "Slabs":
        return Slabs(*map(np.concatenate, zip(self, other, strict=True)))


def find_shape(slabs: Slabs) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the mean and a root of the covariance, for slabs that hold the origin."""
    centre, root = analytic_centre(slabs)
    mean, spread = _propagate(slabs.moved(centre, root))
    return centre + root @ mean, root @ spread


def analytic_centre(slabs: Slabs) -> tuple[np.ndarray, np.ndarray]:
    """The centre and a root of its inverse Hessian, for slabs that hold the origin."""
    normals, lower, upper = slabs
    centre = np.zeros(normals.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        below, above = normals @ centre - lower, upper - normals @ centre
        weights = np.hypot(1 / below, 1 / above)
        # Least squares by QR, since the Hessian's condition can pass 10²⁰.
        pull = (1 / below - 1 / above) / weights
        whitened, factor = linalg.qr_multiply(normals * weights[:, None], pull)
        if whitened @ whitened < 0.01:
            break
        step = linalg.solve_triangular(factor, whitened)
        rates = normals @ step
        centre += _best_length(np.concatenate([rates / below, -rates / above])) * step
    return centre, linalg.solve_triangular(factor, np.eye(len(factor)))


def _best_length(growths: np.ndarray) -> float:
    """The t that maximises Σ log(1 + t × growths), to the nearest point of a grid."""
    lengths = np.geomspace(1e-4, 0.9, 48) / max(-growths.min(), 1e-30)
    return lengths[np.log1p(np.outer(lengths, growths)).sum(axis=1).argmax()]


def _propagate(slabs: Slabs) -> tuple[np.ndarray, np.ndarray]:
    """`find_shape` by expectation propagation, for slabs whose analytic centre is the origin."""
    normals, lower, upper = slabs
    # A slab is replaced by the factor exp(shift × h − precision × h² / 2), where h = normal @ y.
    precisions, shifts = lower**-2 + upper**-2, np.zeros(len(normals))
    damping, before, last_change = _DAMPING, (shifts, precisions), np.zeros(len(normals))
    for sweep in range(_MOST_SWEEPS):
        factor = linalg.cholesky((normals.T * precisions) @ normals, lower=True)
        whitened = linalg.solve_triangular(factor, normals.T, lower=True)
        variances, centre = (whitened**2).sum(axis=0), whitened @ shifts
        means = centre @ whitened
        if sweep:
            moved, change = (means - before[0]) / variances**0.5, np.log(variances / before[1])
            if max(abs(moved).max(), abs(change).max()) < _SETTLED * damping:
                break
            # Nearly parallel walls all correct the same error and overshoot, so damp oscillations.
            damping *= 0.7 if change @ last_change < 0 else 1
            last_change = change
        before = means, variances
        # The cavity is the precision that the other slabs give a height. The floor is for one that
        # only its own slab bounds.
        cavity = np.maximum(1 / variances - precisions, 1e-6 / variances)
        cavity_means = means + (precisions * means - shifts) / cavity
        scales = np.sqrt(cavity)
        mean, variance = _truncated_normal(
            (lower - cavity_means) * scales, (upper - cavity_means) * scales
        )
        mean, variance = cavity_means + mean / scales, variance / cavity
        wanted = np.maximum(1 / variance - cavity, 0)
        precisions += damping * (wanted - precisions)
        shifts += damping * (mean * (wanted + cavity) - cavity_means * cavity - shifts)
    root = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
    return root @ centre, root


def _truncated_normal(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a standard normal between two bounds.

    The closed form cancels to nothing for a narrow or distant interval, and quadrature does not.
    """
    mode = np.clip(0, lower, upper)
    reach = np.sqrt(mode**2 + 50) - abs(mode)
    low, high = np.maximum(lower - mode, -reach), np.minimum(upper - mode, reach)
    nodes, weights = special.roots_legendre(32)
    steps = low[:, None] + np.outer(high - low, (nodes + 1) / 2)
    masses = weights * np.exp(-steps * (mode[:, None] + steps / 2))
    masses /= masses.sum(axis=1, keepdims=True)
    mean = (masses * steps).sum(axis=1)
    return mode + mean, (masses * (steps - mean[:, None]) ** 2).sum(axis=1)
