import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from benchmarks.correctness.exact import accept_reject
from tests.support import METHODS, REFERENCE, assert_feasible, assert_mean, assert_moments, named

SKEWED = dict(
    mean=np.array([0.5, -0.5, 0]),
    cov=np.array([[1, 0.6, 0], [0.6, 2, -0.5], [0, -0.5, 1]]),
    A=np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 1], [1, -1, 0.5], [-0.3, -0.2, -1]]),
    b=np.array([0, 1.2, 0, 0.5, 1]),
)


@functools.cache
def exact_halves():
    return np.array_split(accept_reject(SKEWED, 3_000_000)[:200_000], 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.truth
def test_kernel_leaves_exact_draws_exact(method, key, dtype):
    start, truth = exact_halves()
    dist = le.constrained_normal(**SKEWED)
    draws = le.sample(key, dist, 1, num_chains=len(start), method=method, init=start, thin=3)
    assert_feasible(draws, SKEWED)
    draws = np.asarray(draws[:, 0], float)
    assert (abs(draws - start).max(1) > 1e-4).mean() > 0.9
    for direction in (*np.eye(3), *SKEWED["A"][2:]):
        assert stats.ks_2samp(draws @ direction, truth @ direction).pvalue > 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.truth
def test_kernel_is_exact_in_a_far_tail(method, key, dtype):
    truth = stats.truncnorm(8.5, np.inf)
    start = truth.rvs((100_000, 1), random_state=0) - 8.5
    dist = le.constrained_normal([-8.5], 1, lower=0)
    draws = le.sample(key, dist, 1, num_chains=len(start), method=method, init=start, thin=3)
    assert stats.kstest(np.asarray(draws, float).ravel() + 8.5, truth.cdf).pvalue > 1e-4


def test_guided_stays_exact_while_it_carries_its_mark(key, dtype):
    name = "paper_inequalities"
    dist, truth = le.constrained_normal(**named(name)), REFERENCE[name]
    x = le.sample(key, dist, 5000, num_chains=64, method="guided")
    assert_moments(x, *(truth[part] for part in ("mean", "sd", "mean_error")))


@pytest.mark.parametrize("name", ["simplex", "monotone_gp"])
def test_guided_chains_do_not_stick_at_heavy_weights(name, key):
    x = np.asarray(le.sample(key, le.constrained_normal(**named(name)), 4000, method="guided"))
    stays = [np.diff(np.flatnonzero(np.diff(chain, axis=0).any(1))) for chain in x]
    stays = np.concatenate(stays)
    assert (stays**2).sum() / stays.sum() < {"simplex": 4, "monotone_gp": 12}[name]


@pytest.mark.parametrize("is_cpu", [True, False])
def test_lin_ess_is_uniform_over_all_feasible_arcs(is_cpu):
    """Of the blocked arcs two overlap, one lies in another, and the last is empty."""
    from jax_lin_ess._numerics.platforms import ACCELERATOR, CPU
    from jax_lin_ess.mcmc.lin_ess import blocked_intervals, draw_half_angle

    corners = np.array([0.5, 2.0, 3.3, 5.0, 2.3, 5.1, 1.0])
    p, q, k = -np.cos(corners), -np.sin(corners), np.r_[np.cos([0.2, 0.5, 0.1, 0.4, 0.4, 0.1]), 2]
    u = np.random.default_rng(0).uniform(size=(2, 50_000))
    draw = functools.partial(
        draw_half_angle, CPU if is_cpu else ACCELERATOR, *blocked_intervals(k + p, p, q)
    )
    half = jax.vmap(draw)(*u)
    grid = np.linspace(0, 2 * np.pi, 200_000)
    free = grid[(np.outer(np.cos(grid), p) + np.outer(np.sin(grid), q) + k > 0).all(1)]
    assert (np.diff(free) > 0.1).sum() == 4
    assert stats.ks_2samp(2 * np.asarray(half) % (2 * np.pi), free).pvalue > 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_kernel_runs_under_blackjax(method, key):
    dist = le.constrained_normal(**named("paper_both"))

    def run(key):
        _, (states, _) = blackjax.util.run_inference_algorithm(
            key, getattr(le, method)(dist), 150, initial_position=dist.start
        )
        return states.position[50:]

    draws, exact = (
        jax.vmap(run)(jax.random.split(key, 100)),
        accept_reject(named("paper_both"), 10**6),
    )
    assert_feasible(draws, named("paper_both"))
    assert_moments(draws, exact.mean(0), exact.std(0), exact.std(0) / len(exact) ** 0.5)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_on_a_corner_or_just_outside_it_gets_away(method, key, dtype):
    dist = le.constrained_normal([1, 1], [[1, 0.5], [0.5, 1]], A=np.eye(2), b=-1)
    corner = jnp.array([1, 1 - 2 * np.finfo(dtype).eps])
    draws = le.sample(key, dist, 1, num_chains=64, method=method, init=corner, warmup=0, thin=200)
    assert_mean(draws - 1, 0.75 * (2 / np.pi) ** 0.5 * 1.5)


def test_a_position_outside_is_refused_or_nan(key):
    init, step = le.gibbs(le.constrained_normal([0, 0], 1, lower=0))
    with pytest.raises(ValueError, match="`position` is not a point"):
        init(jnp.array([-1.0, 1]))
    assert np.isnan(step(key, jax.jit(init)(jnp.array([-1.0, 1])))[0].position).all()
