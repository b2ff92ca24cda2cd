import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import load_breast_cancer

import jax_lin_ess as le
from tests.cases import SOLVABLE
from tests.support import (
    REFERENCE,
    assert_mean,
    assert_moments,
    assert_within,
    named,
    quick_and_slow,
)


@pytest.mark.parametrize(
    "wrap", quick_and_slow([lambda f: f], [jax.jit]), ids=["concrete", "traced"]
)
def test_with_mean_is_the_problem_with_that_mean(wrap, key, dtype):
    problem, reference = named("paper_both"), REFERENCE["paper_both"]
    elsewhere = le.constrained_normal(**problem | {"mean": [30, -20, 5, 0]})

    @wrap
    def run(mean):
        dist = elsewhere.with_mean(mean)
        mass = le.log_mass(key, dist)
        return le.sample(key, dist, 50, num_chains=128), mass

    draws, mass = run(problem["mean"])
    assert_moments(draws, reference["mean"], reference["sd"], reference["mean_error"])
    assert_within(mass.value, reference["log_mass"], mass.standard_error, 1e-3)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_with_mean_follows_a_singular_support(wrap, key):
    dist = le.constrained_normal([0, 0], np.ones((2, 2)), lower=0)
    draws = le.sample(key, wrap(dist.with_mean)(jnp.array([0.0, -3])), 50, num_chains=128)
    truth = stats.truncnorm(3, np.inf)
    assert_moments(draws, truth.mean() - np.array([0, 3]), [truth.std()] * 2)


def test_with_mean_reports_bad_input():
    dist = le.constrained_normal([0, 0], 1, lower=0)
    with pytest.raises(ValueError, match="`start`"):
        dist.with_mean([1, 1], start=[-1, 1])
    move = jax.jit(lambda mean, start: dist.with_mean(mean, start).status)
    assert move(jnp.ones(2), jnp.array([-1.0, 1])) == le.Status.INVALID
    assert move(jnp.array([1, jnp.nan]), jnp.ones(2)) == le.Status.INVALID
    assert move(jnp.ones(2), jnp.array([-1e-17, 1])) == le.Status.OK


def test_probit_data_augmentation_inside_scan(key):
    X, label = load_breast_cancer(return_X_y=True)
    X = np.c_[np.ones(len(X)), (X - X.mean(0)) / X.std(0)]
    signs, cov = 2.0 * label - 1, np.linalg.inv(np.eye(31) + X.T @ X)
    gain, root = cov @ X.T, np.linalg.cholesky(cov)
    scores = le.constrained_normal(np.zeros(len(X)), 1, A=np.diag(signs))

    def iteration(scores, position, key):
        first, second = jax.random.split(key)
        beta = gain @ position + root @ jax.random.normal(first, (31,))
        init, step = le.gibbs(scores.with_mean(X @ beta, start=position))
        return step(second, init(position))[0].position, beta

    def chain(scores, position, key):
        return jax.lax.scan(
            lambda x, k: iteration(scores, x, k), position, jax.random.split(key, 60)
        )

    starts = le.sample(key, le.constrained_normal(**named("probit")), 1, num_chains=64)[:, 0]
    program = str(jax.make_jaxpr(chain)(scores, starts[0], key))
    assert not re.findall(r"callback|= (?:cholesky|eigh|svd|qr|lu)\b", program)
    ends, betas = jax.jit(jax.vmap(chain, (None, 0, 0)))(scores, starts, jax.random.split(key, 64))
    reference = REFERENCE["probit"]
    assert abs(ends - starts).mean() > 0.5
    assert_mean(betas, gain @ reference["mean"], 0.01 * np.std(betas, (0, 1)))


def test_a_distribution_prints_a_summary():
    dist = le.constrained_normal(**SOLVABLE["lower_equals_upper"].problem)
    words = " ".join(repr(dist).split())
    assert "status: OK variables: 2 (float64) constraints: 3 inequalities, 0 equalities" in words
    assert "dimension: 1 hidden equalities: lower[0], upper[0] auto method: g" in words
    batch = jax.vmap(lambda upper: le.constrained_normal(0, 1, lower=0, upper=upper))(
        jnp.array([1.0, -1])
    )
    assert repr(batch) == "ConstrainedNormal(batch of shape (2,): 1 OK, 1 INFEASIBLE)"
    with pytest.raises(ValueError, match="vmap"):
        le.sample(jax.random.key(0), batch, 1)
    with pytest.raises(AttributeError):
        dist.start = None


def test_with_mean_keeps_the_rank_of_a_singular_covariance(dtype):
    root = np.random.default_rng(0).standard_normal((6, 2))
    dist = le.constrained_normal(np.zeros(6), root @ root.T, A=np.ones(6))
    assert dist.with_mean(np.arange(6)).dimension == 2
