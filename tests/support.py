"""Independent truths, and comparisons in Monte Carlo standard errors."""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_lin_ess as le
from benchmarks import problems

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
METHODS = ("lin_ess", "gibbs", "hmc", "guided")

LIMIT = 5
"""Standard errors allowed. Tests compare some ten thousand numbers in all."""


def quick_and_slow(quick, others):
    """Parameters, of which only the `quick` ones run in `make test`."""
    return [*quick, *(pytest.param(p, marks=pytest.mark.slow) for p in others if p not in quick)]


@functools.cache
def named(name):
    return getattr(problems, name)()


def as_jax(problem):
    return {name: jnp.asarray(np.asarray(value, float)) for name, value in problem.items()}


_traced = jax.jit(lambda problem: le.constrained_normal(**problem))


def prepare(problem, route="concrete"):
    return le.constrained_normal(**problem) if route == "concrete" else _traced(as_jax(problem))


def assert_within(value, truth, error, slack=0.0):
    value, truth = np.asarray(value, float), np.asarray(truth, float)
    assert np.isfinite(value).all()
    excess = abs(value - truth) - LIMIT * np.asarray(error, float) - slack
    assert (excess <= 0).all(), f"\n{value}\n!= {truth}\n+- {error}"


def assert_mean(values, truth, truth_error=0.0, slack=0.0):
    """`values` has independent chains on its first axis, and draws on its second."""
    means = np.asarray(values, float).mean(1)
    error = np.hypot(means.std(0, ddof=1) / len(means) ** 0.5, truth_error)
    assert_within(means.mean(0), truth, error, slack)


def assert_moments(draws, mean, sd=None, mean_error=0.0, digits=1e-5):
    """`digits` is the truth's relative rounding. Draws are rounded to their own float type."""
    mean, x = np.asarray(mean, float), np.asarray(draws, float)
    ulps = 8 * np.finfo(draws.dtype).eps * (abs(mean) + abs(mean).mean()) + 1e-11 * abs(x).max()
    ulps = np.where(x.std((0, 1)) > 100 * ulps, 0, ulps) if sd is None else ulps
    assert_mean(x, mean, mean_error, digits * abs(mean) + ulps)
    if sd is not None:
        sd, centred = np.asarray(sd, float), x - x.mean((0, 1))
        slack = 2 * sd * (digits * sd + ulps) + ulps**2 + 25 * centred.mean(1).var(0) / len(x)
        assert_mean(centred**2, sd**2, 3 * sd * np.asarray(mean_error), slack)


def assert_feasible(draws, problem):
    x = np.asarray(draws, float).reshape(-1, draws.shape[-1])
    size = 64 * np.finfo(draws.dtype).eps * abs(x).max(0) + 1e-11 * abs(x).max()
    for rows, offsets, equal in (("A", "b", False), ("C", "d", True)):
        if rows in problem:
            matrix = np.atleast_2d(np.asarray(problem[rows], float))
            level = x @ matrix.T + np.asarray(problem.get(offsets, 0), float)
            assert ((abs(level) if equal else -level) <= abs(matrix) @ size).all()
    draws = np.asarray(draws)
    assert (draws >= np.asarray(problem.get("lower", -np.inf), draws.dtype)).all()
    assert (draws <= np.asarray(problem.get("upper", np.inf), draws.dtype)).all()
