"""Bounds and sparse rows, with equalities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jax_lin_ess as le
from benchmarks.problems import lattice
from tests.support import assert_feasible, assert_mean

INF = np.inf


def budgets(coupled):
    """Weighted totals of either sign, a redundant one, a fixed and an observed variable, a row of
    `A`, and variables that are in no total."""
    rng = np.random.default_rng(0)
    C, inside = np.zeros((5, 36)), rng.uniform(0.2, 1, 36)
    C[0, :15], C[1, 15:27], C[2, 30] = rng.uniform(0.5, 2, 15), rng.choice([-1, 1], 12), 2
    C[3], C[4, 27:29] = C[0] - 2 * C[1], 1
    lower, upper = np.zeros(36), np.where(np.arange(36) % 3, INF, 1.5)
    lower[4] = upper[4] = inside[4]
    A = np.eye(36)[[1, 16, 31]] - np.eye(36)[[2, 3, 32]]
    spread = {"precision": lattice(6)} if coupled else {"cov": rng.uniform(0.1, 3, 36)}
    rows = dict(A=A, b=0.1 - A @ inside, C=C, d=-C @ inside)
    return dict(mean=rng.normal(size=36) / 2, lower=lower, upper=upper, **rows, **spread)


def written_out(problem):
    if "precision" in problem:
        return problem | {"precision": problem["precision"].toarray()}
    return problem | {"cov": None, "cov_factor": jnp.diag(problem["cov"] ** 0.5)}


@pytest.mark.parametrize("coupled", [pytest.param(False, marks=pytest.mark.slow), True])
def test_sweeps_match_the_dense_route(key, dtype, always_sparse, coupled):
    problem = budgets(coupled)
    dist, dense = le.constrained_normal(**problem), le.constrained_normal(**written_out(problem))
    assert "observed" in repr(dist) and dist.dimension == dense.dimension
    x, other = (le.sample(key, each, 200, num_chains=64, method="gibbs") for each in (dist, dense))
    assert_feasible(x, problem)
    x, other = (np.asarray(a, float) - np.asarray(other, float).mean((0, 1)) for a in (x, other))
    for power in (1, 2):
        assert_mean(x**power - other**power, 0, slack=1e-5)
    with pytest.raises(ValueError, match="not a point of the region"):
        le.gibbs(dist).init(dist.start.at[0].multiply(0.99))


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [False, True])
@pytest.mark.parametrize("coupled", [pytest.param(False, marks=pytest.mark.long), True])
def test_traced_gradients_match_the_dense_route(key, always_sparse, coupled, constraints):
    problem, rng = budgets(coupled), np.random.default_rng(1)
    shift, push, weights = rng.normal(size=(3, 36))

    def average(t, key, spelling):
        moved = {"mean": problem["mean"] + t[0] * shift}
        moved |= {} if coupled else {"cov": problem["cov"] * jnp.exp(t[1] * push)}
        moved |= {"d": problem["d"] + t[2] * (problem["C"] @ push)} if constraints else {}
        dist = le.constrained_normal(**spelling(problem | moved))
        return le.expectation(key, dist, lambda x: jnp.tanh(x) @ weights, 200, num_chains=32).value

    found = []
    for spelling in (dict, written_out):
        run = jax.jit(jax.grad(lambda t, key, spelling=spelling: average(t, key, spelling)))
        found.append(np.array([run(jnp.zeros(3), k) for k in jax.random.split(key, 30)]))
    assert_mean((found[0] - found[1])[:, None], 0)
    assert np.linalg.norm(found[0].std(0)) < 3 * np.linalg.norm(found[1].std(0))


@pytest.mark.slow
@pytest.mark.truth
def test_many_shares_of_a_total_are_exponential(key, dtype):
    n = 50_000
    dist = le.constrained_normal(np.zeros(n), 1e8, C=np.ones(n), d=-n, lower=0)
    x = le.sample(key, dist, 1)
    assert_feasible(x, dict(C=np.ones(n), d=-n, lower=0))
    x = np.asarray(x, float).reshape(-1, 1)
    assert_mean(x**2, 2)
    assert_mean(x > 3, np.exp(-3))


@pytest.mark.slow
def test_small_simplices_keep_their_totals_over_a_long_run(key):
    C = sparse.kron(sparse.eye_array(170), np.ones(3))
    with jax.enable_x64(False):
        dist = le.constrained_normal(np.zeros(510), 1e4, C=C, d=-1, lower=0)
        x = le.sample(key, dist, 2, thin=50_000, num_chains=2)
    x = np.asarray(x, float).reshape(-1, 1, 3)
    assert x.min() >= 0 and abs(x.sum(-1) - 1).max() < 3 * np.finfo(np.float32).eps
    assert_mean(x**2, 1 / 6)


@pytest.mark.slow
def test_a_positive_field_far_from_zero_is_the_exact_one(key, always_sparse):
    """The first draw has the variance of the slowest mode."""
    given = dict(mean=np.zeros(576), precision=lattice(24), C=np.ones(576), d=-30 * 576)
    x = le.sample(key, le.constrained_normal(**given, lower=0), 1, num_chains=128)
    values, vectors = np.linalg.eigh(lattice(24).toarray())
    assert_mean((np.asarray(x) @ vectors[:, 1:9]) ** 2 @ values[1:9], 8)


@pytest.mark.slow
def test_a_few_large_shares_among_many_small_ones_mix(key):
    """The small ones are exponential, at the rate that the large ones leave them."""
    large = np.arange(3000) % 100 == 0
    given = dict(C=np.ones(3000), d=-303, lower=0)
    x = le.sample(
        key, le.constrained_normal(np.where(large, 10, -1e3), 1, **given), 1, num_chains=16
    )
    assert_mean(x[..., ~large].reshape(16, -1), 1e-3, slack=1e-6)
    assert_mean(x[..., large].var(-1), 29 / 30)


def test_large_problems_without_a_point_are_named():
    n = 20_000
    given = dict(mean=np.zeros(n), cov=1, lower=0)
    with pytest.raises(le.InfeasibleError, match=r"row 0 of C, lower\[0\]"):
        le.constrained_normal(**given, C=np.ones(n), d=1)
    with pytest.raises(le.InfeasibleError, match="row 0 of C, row 1 of C"):
        le.constrained_normal(**given, C=np.ones((2, n)), d=[-1, -2])
    with pytest.raises(ValueError, match=r"no room.*row 0 of C"):
        le.constrained_normal(**given, C=np.ones(n))
    with pytest.raises(ValueError, match="disjoint or nested"):
        le.constrained_normal(**given, C=np.vander(np.arange(n), 2).T, d=-n)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [{}, {"lower": 0}])
def test_a_problem_with_equalities_can_be_exported(bounds, key, always_sparse):
    with jax.enable_x64(False):
        dist = le.constrained_normal(
            np.ones(16), precision=lattice(4), C=np.ones(16), d=-9, **bounds
        )
        draw = jax.jit(lambda dist: le.sample(key, dist, 3))
        exported = jax.export.export(draw, platforms=["cpu", "cuda", "tpu"])(dist)
        x = jax.export.deserialize(exported.serialize()).call(dist)
    np.testing.assert_allclose(x.sum(-1), 9, rtol=1e-6)
