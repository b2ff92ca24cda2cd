"""Expectations over a two-dimensional problem by quadrature, and their finite differences."""

import itertools

import numpy as np
import scipy.linalg

NODES, WEIGHTS = np.polynomial.legendre.leggauss(48)


def _clipped(polygon, row, offset):
    kept = []
    for a, b in zip(polygon, np.roll(polygon, -1, 0), strict=True):
        here, there = row @ a + offset, row @ b + offset
        if here >= 0:
            kept.append(a)
        if here * there < 0:
            kept.append(a + (b - a) * here / (here - there))
    return np.array(kept)


def covariance(problem):
    if "cov_factor" in problem:
        return problem["cov_factor"] @ problem["cov_factor"].T
    matrix = problem["cov"] if "cov" in problem else np.linalg.inv(problem["precision"])
    return np.diag(matrix) if matrix.ndim == 1 else (matrix + matrix.T) / 2


def integrate(problem, f, also=None):
    """The integral of `f` against the conditioned normal, within a further half-space `also`."""
    values, vectors = np.linalg.eigh(covariance(problem))
    W, g = vectors[:, values > 1e-7] * np.sqrt(values[values > 1e-7]), problem["mean"]
    if "C" in problem:
        M = problem["C"] @ W
        g = g - W @ np.linalg.pinv(M) @ (problem["C"] @ g + problem["d"])
        W = W @ scipy.linalg.null_space(M)
    eye, faces = np.eye(len(g)), [*zip(problem["A"], problem["b"], strict=True)]
    faces += zip(eye, -problem.get("lower", np.zeros(0)), strict=False)
    faces += zip(-eye, problem.get("upper", np.zeros(0)), strict=False)
    polygon = 8.0 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    for row, offset in faces + ([also] if also else []):
        if np.isfinite(offset):
            polygon = _clipped(polygon, row @ W, row @ g + offset)
    s, t = (grid.ravel()[:, None] for grid in np.meshgrid(NODES / 2 + 0.5, NODES / 2 + 0.5))
    total, first = 0, polygon[0]
    for a, b in itertools.pairwise(polygon[1:] - first):
        z = first + s * (a + t * (b - a))
        area = abs(a[0] * b[1] - a[1] * b[0]) * s[:, 0] * np.outer(WEIGHTS, WEIGHTS).ravel() / 4
        total += (area * np.exp(-(z**2).sum(1) / 2) / (2 * np.pi)) @ f(g + z @ W.T)
    return total


def mass(problem, also=None):
    return integrate(problem, lambda x: np.ones(len(x)), also)


def gradient(function, problem, step=1e-5):
    """Central differences in every entry of every argument."""

    def partial(name, index):
        change = np.zeros_like(problem[name])
        change[index] = step
        high, low = (function(problem | {name: problem[name] + s * change}) for s in (1, -1))
        return (high - low) / (2 * step)

    return {
        name: np.reshape([partial(name, i) for i in np.ndindex(value.shape)], value.shape)
        for name, value in problem.items()
    }
