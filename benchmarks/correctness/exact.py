"""Exact draws by conditioning and accept-reject, in NumPy alone: the truth for small problems."""

import numpy as np


def accept_reject(problem, proposals, seed=0):
    """The accepted ones of `proposals` draws from the normal conditioned on the equalities."""
    mean, cov = np.asarray(problem["mean"], float), np.asarray(problem["cov"], float)
    if "C" in problem:
        C = np.asarray(problem["C"], float)
        gain = np.linalg.solve(C @ cov @ C.T, C @ cov).T
        mean, cov = mean - gain @ (C @ mean + problem["d"]), cov - gain @ C @ cov
    values, vectors = np.linalg.eigh(cov)
    root = vectors * np.sqrt(np.where(values > 1e-12 * values.max(), values, 0))
    rng, kept = np.random.default_rng(seed), []
    for done in range(0, proposals, 10**5):
        x = mean + rng.standard_normal((min(10**5, proposals - done), len(mean))) @ root.T
        if "A" in problem:
            x = x[(x @ np.transpose(problem["A"]) + problem["b"] >= 0).all(1)]
        kept.append(x)
    return np.concatenate(kept)
