"""The paper's densities, slowly and literally, with explicit tangent bases.

Two of its errors are corrected: α is the tangent step's length, and a two-sided Gain
has half the density.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.special import gamma
from scipy.stats import norm

from stratjax import EQUALITY, FREE


class Point:
    def __init__(self, x, labels, values, jacobian, log_f):
        self.x, self.labels, self.values, self.jacobian = x, labels, values, jacobian
        self.active, self.log_f = labels == EQUALITY, log_f

    def tangents(self, active=None, also_normal_to=()):
        normals = [*self.jacobian[self.active if active is None else active], *also_normal_to]
        return null_space(np.array(normals)) if normals else np.eye(self.x.size)

    def log_target(self, measure):
        gradients = self.jacobian[self.active]
        log_det = np.linalg.slogdet(gradients @ gradients.T)[1]
        return self.log_f - (log_det / 2 if measure == "delta" else 0)


def log_proposal(start, end, switchable, kernel):
    """log of λ(I → J) h(y | x), for the move from `start` to `end`."""
    tangents, step = start.tangents(), end.x - start.x
    gains = [k for k in np.flatnonzero(switchable) if start.active[k]]
    loses = [
        k
        for k in np.flatnonzero(switchable & ~start.active)
        if abs(start.values[k]) < kernel.sigma_bdy * np.linalg.norm(tangents.T @ start.jacobian[k])
    ]
    switched = np.flatnonzero(start.active != end.active)
    if not switched.size:
        chance = 1 - kernel.lambda_gain * bool(gains) - kernel.lambda_lose * bool(loses)
        overlap = abs(np.linalg.det(tangents.T @ end.tangents()))
        return np.log(chance * overlap) + norm.logpdf(tangents.T @ step, scale=kernel.sigma).sum()
    (k,) = switched
    if start.active[k]:
        return np.log(kernel.lambda_gain / len(gains)) + _log_gain(start, end, k, kernel)
    if k not in loses:
        return -np.inf
    return np.log(kernel.lambda_lose / len(loses)) + _log_lose(start, end, k, kernel)


def _log_gain(start, end, k, kernel):
    larger, step = start.tangents(end.active), end.x - start.x
    log_overlap = np.log(abs(np.linalg.det(larger.T @ end.tangents())))
    if kernel.isotropic:
        return log_overlap + norm.logpdf(larger.T @ step, scale=kernel.sigma).sum()
    normal = larger @ larger.T @ start.jacobian[k]
    v_n = step @ normal / np.linalg.norm(normal)
    lowest = -kernel.sigma_bdy if end.labels[k] == FREE else 0
    if not lowest < v_n < kernel.sigma_bdy:
        return -np.inf
    along = norm.logpdf(start.tangents().T @ step, scale=kernel.sigma_tan * abs(v_n)).sum()
    return log_overlap + along - np.log(kernel.sigma_bdy - lowest)


def _log_lose(start, end, k, kernel):
    tangents = start.tangents()
    dimension = tangents.shape[1]
    v = tangents @ tangents.T @ (end.x - start.x)
    alpha = np.linalg.norm(v)
    v /= alpha
    overlap = abs(np.linalg.det(start.tangents(also_normal_to=[v]).T @ end.tangents()))
    log_jacobian = np.log(overlap) - (dimension - 1) * np.log(alpha)
    if kernel.isotropic:
        return log_jacobian - np.log(2 * np.pi ** (dimension / 2) / gamma(dimension / 2))
    v_opt = -np.sign(start.values[k]) * tangents @ tangents.T @ start.jacobian[k]
    v_opt /= np.linalg.norm(v_opt)
    if v @ v_opt <= 0:
        return -np.inf
    r = start.tangents(also_normal_to=[v_opt]).T @ v / (v @ v_opt)
    log_r = norm.logpdf(r, scale=kernel.sigma_tan).sum()
    return log_jacobian + log_r - dimension * np.log(v @ v_opt)
