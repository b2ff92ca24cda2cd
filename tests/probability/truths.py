"""Boxes with a one-factor correlation, whose probability is an integral over that factor."""

import itertools

import numpy as np
from scipy import integrate, optimize, special, stats


def _log_between(low, high):
    low, high = np.where(low + high > 0, -high, low), np.where(low + high > 0, -low, high)
    near, far = special.log_ndtr(high), special.log_ndtr(low)
    return near + np.log1p(-np.exp(far - near))


def _log_integral(log_f, marks):
    grid = np.concatenate([np.linspace(-60, 60, 1201), marks])
    start = max(grid, key=log_f)
    peak = optimize.minimize_scalar(lambda t: -log_f(t), bounds=(start - 0.1, start + 0.1)).x
    offsets = np.geomspace(1e-5, 12, 8)
    edges = np.unique(np.r_[peak - offsets, peak + offsets, marks[abs(marks - peak) < 12]])
    top = log_f(peak)
    parts = (
        integrate.quad(lambda t: np.exp(log_f(t) - top), a, b, epsabs=1e-15, epsrel=1e-11)[0]
        for a, b in itertools.pairwise(edges)
    )
    return np.log(sum(parts)) + top - np.log(2 * np.pi) / 2


def correlation(loading):
    return np.outer(loading, loading) + np.diag((1 - loading) * (1 + loading))


@np.errstate(all="ignore")
def log_probability(loading, lower, upper):
    rest = np.sqrt((1 - loading) * (1 + loading))
    cliffs = np.concatenate([(end + k * rest) / loading for end in (lower, upper) for k in (-6, 6)])
    marks = np.unique(cliffs[np.isfinite(cliffs)])[:24]

    def inside(t):
        low, high = (lower - loading * t) / rest, (upper - loading * t) / rest
        return np.where(np.isinf(low) & np.isinf(high), 0, _log_between(low, high)).sum()

    value = _log_integral(lambda t: inside(t) - t * t / 2, marks)
    if value < -1e-3:
        return value
    t = np.linspace(-15, 15, 300_001)[:, None]
    tails = special.ndtr((lower - loading * t) / rest) + special.ndtr((loading * t - upper) / rest)
    outside = -np.expm1(np.log1p(-np.minimum(tails, 1)).sum(1)) @ np.exp(-(t[:, 0] ** 2) / 2)
    return np.log1p(-outside * 1e-4 / np.sqrt(2 * np.pi))


def random_box(rng, n):
    """Far tails, correlations near one, narrow sides and missing limits, in any mixture."""
    loading = rng.choice([-1, 1], n) * (1 - 10 ** rng.uniform(-rng.choice([1, 5]), 0, n))
    centre = rng.normal(0, rng.choice([1, 3, 10])) * loading + rng.normal(0, 1, n) * rng.random()
    half = 10 ** rng.uniform(rng.choice([-4, 0.6]), 0.9, n)
    lower, upper = centre - half, centre + half
    kind = rng.integers(3, size=n)
    return loading, np.where(kind == 0, -np.inf, lower), np.where(kind == 1, np.inf, upper)


@np.errstate(all="ignore")
def log_student_probability(loading, lower, upper, df):
    """The same under Student's t, for loadings up to 0.9, by a second integral over the scale."""
    rest, t = np.sqrt(1 - loading**2), np.linspace(-30, 30, 601)[:, None]
    log_weights = -(t[:, 0] ** 2) / 2 + np.log(0.1 / np.sqrt(2 * np.pi))

    def log_f(u, outside):
        low, high = ((np.exp(u) * end - loading * t) / rest for end in (lower, upper))
        thin = np.log(np.exp(u) * (upper - lower) / rest) + stats.norm.logpdf(low)
        logs = np.where(high - low < 1e-8, thin, _log_between(low, high))
        logs = np.where(np.isinf(low) & np.isinf(high), 0, logs).sum(1)
        logs = np.log(-np.expm1(logs)) if outside else logs
        density = df / 2 * (np.log(df / 2) + 2 * u - np.exp(2 * u)) - special.gammaln(df / 2)
        return special.logsumexp(logs + log_weights) + density + np.log(2)

    def integral(outside):
        grid = np.r_[-np.geomspace(600, 1e-3, 90), np.geomspace(1e-3, 7, 60)]
        logs = np.array([log_f(u, outside) for u in grid])
        first, last = np.flatnonzero(logs > logs.max() - 30)[[0, -1]]
        edges = grid[max(first - 1, 0) : last + 2]
        nodes, weights = np.polynomial.legendre.leggauss(8)
        halves = np.diff(edges)[:, None] / 2
        points = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        return special.logsumexp([log_f(u, outside) for u in points], b=(halves * weights).ravel())

    value = integral(False)
    return value if value < -1e-3 else np.log1p(-np.exp(integral(True)))
