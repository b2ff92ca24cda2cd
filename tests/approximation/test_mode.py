import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jax_lin_ess as le
from benchmarks import problems
from tests.support import as_jax, assert_feasible, named, quick_and_slow


def assert_optimal(x, problem, digits):
    """The gradient is a non-negative sum of the active normals, plus any of the equalities'."""
    assert_feasible(x, problem)
    x, A = np.asarray(x, float), np.asarray(problem["A"], float)
    root, C = np.linalg.cholesky(problem["cov"]), problem.get("C", A[:0])
    active = A @ x + problem["b"] < digits * np.linalg.norm(A @ root, axis=1)
    z, normals = np.linalg.solve(root, x - problem["mean"]), np.vstack([A[active], C, -C]) @ root
    assert nnls(normals.T, z, maxiter=10_000)[1] < digits * (1 + np.linalg.norm(z))


@pytest.mark.truth
def test_it_is_the_nonnegative_least_squares_fit(dtype):
    problem = named("nonnegative_regression")
    whitener = np.linalg.cholesky(np.linalg.inv(problem["cov"])).T
    truth = nnls(whitener, whitener @ problem["mean"])[0]
    dist = le.constrained_normal(problem["mean"], problem["cov"], lower=0)
    for x in (le.mode(dist), jax.jit(le.mode)(dist)):
        np.testing.assert_allclose(x, truth, atol=64 * np.finfo(dtype).eps)
        np.testing.assert_array_equal(x == 0, truth == 0)


@pytest.mark.parametrize("name", quick_and_slow(["monotone_gp", "ecoli_core"], problems.SUITE))
def test_it_meets_the_conditions_of_optimality(name):
    assert_optimal(le.mode(le.constrained_normal(**named(name))), named(name), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["monotone_gp", "ecoli_core", "simplex", "far_tail"])
def test_the_device_finds_what_the_host_does(name, key, dtype):
    dist = le.constrained_normal(**named(name))
    x = le.mode(dist)
    np.testing.assert_allclose(jax.jit(le.mode)(dist), x, atol=1e3 * np.finfo(dtype).eps * x.max())


def test_degenerate_regions():
    rng = np.random.default_rng(0)
    for _ in range(30):  # many faces through one point, some repeated, and a hidden equality
        A = rng.integers(-2, 3, (12, 4)) + np.array([3.0, 0, 0, 0])
        A = np.vstack([A, A[:2], [0, 1, -1, 0], [0, -1, 1, 0]])
        problem = dict(mean=rng.integers(-2, 2, 4) * 1.0, cov=np.eye(4), A=A, b=np.zeros(16))
        x = le.mode(le.constrained_normal(**problem))
        cone = problem["mean"] + A.T @ nnls(A.T, -problem["mean"])[0]  # Moreau's decomposition
        np.testing.assert_allclose(x, cone, atol=1e-13)
    np.testing.assert_allclose(le.mode(le.constrained_normal([0, 0], 1, lower=1, upper=1)), 1)
    np.testing.assert_allclose(le.mode(le.constrained_normal([1, 3], 1, C=[1, 1])), [-1, 1])
    singular = le.constrained_normal([0, 1], np.ones((2, 2)), lower=[2, 0])
    np.testing.assert_allclose(le.mode(singular), [2, 3])
    flat = le.mode(le.constrained_normal([5, 5], precision=np.diag([1, 0]), lower=0, upper=1))
    assert flat[0] == 1 and 0 <= flat[1] <= 1


def test_many_independent_variables():
    many = le.constrained_normal(np.arange(-50_000.0, 50_000), 1, lower=0)
    np.testing.assert_array_equal(le.mode(many), np.arange(-50_000, 50_000).clip(0))


@pytest.mark.parametrize("form", quick_and_slow(["cov"], ["precision", "cov_factor"]))
def test_derivatives_in_every_argument_match_differences(form):
    rng = np.random.default_rng(1)
    root = rng.normal(size=(6, 5 if form == "cov_factor" else 9))
    problem = dict(mean=3 * rng.normal(size=6), A=rng.normal(size=(4, 6)), b=rng.uniform(size=4))
    problem |= dict(C=rng.normal(size=(1, 6)), d=np.ones(1), lower=np.full(6, -2.0))
    problem |= {"upper": np.full(6, 2.0), form: root if form == "cov_factor" else root @ root.T}

    def mode(problem):
        return le.mode(le.constrained_normal(**problem))

    jacobian, sizes = jax.jacrev(mode)(as_jax(problem)), []
    for name, value in problem.items():
        step = rng.normal(size=value.shape)
        step = step + step.T if name in ("cov", "precision") else step
        ahead, behind = (mode(problem | {name: value + h * step}) for h in (1e-6, -1e-6))
        slope = np.tensordot(jacobian[name], step, step.ndim)
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6, err_msg=name)
        sizes.append(abs(slope).max())
    assert sorted(sizes)[1] > 1e-3


@pytest.mark.slow
@pytest.mark.truth
def test_a_traced_batch_with_a_bad_member(dtype):
    def mode(upper):
        return le.mode(le.constrained_normal([3.0, 1], [[1, 0.5], [0.5, 1]], lower=-2, upper=upper))

    x, slope = jax.jit(jax.vmap(lambda u: jax.jvp(mode, (u,), (1 + 0 * u,))))(jnp.array([2.0, -3]))
    np.testing.assert_allclose([x[0], slope[0]], [[2, 0.5], [1, 0.5]], 1e-5)
    assert np.isnan(x[1]).all() and np.isnan(slope[1]).all()
