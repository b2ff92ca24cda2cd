"""Input that has been through float32 or half-precision arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_lin_ess as le
from benchmarks.correctness.degenerate import posterior
from tests.support import quick_and_slow


@pytest.mark.parametrize("by", ["solve", "cholesky"])
@pytest.mark.parametrize(
    "case",
    quick_and_slow([(20, 30, 1e-2), (60, 8, 1e-2)], [(50, 100, 1e-3), (200, 40, 1e-1)]),
    ids=str,
)
def test_a_posterior_from_float32_gives_the_float64_answer(by, case, key):
    seen, size, noise = case
    points, grid = np.linspace(0, 5, seen), np.linspace(0, 5, size)
    exact = posterior(points, grid, noise, by)
    rough = posterior(points.astype("float32"), grid.astype("float32"), noise, by)
    mean = np.full(size, 1.5 * np.median(np.diag(exact)) ** 0.5)

    def mass(cov, scale=1.0):
        return le.log_mass(key, le.constrained_normal(mean * scale, cov, lower=0), 200_000).value

    found = mass(rough), mass(rough.astype(float)), mass(rough * np.float32(7.29), 2.7)
    np.testing.assert_allclose(found, mass(exact), rtol=0, atol=0.02)


def test_a_monotone_posterior_keeps_its_constraints(key):
    points, grid = np.linspace(0, 5, 40), np.linspace(0, 5, 60)
    rising = dict(mean=0.05 * grid, A=np.diff(np.eye(60), axis=0))
    exact = le.constrained_normal(cov=posterior(points, grid, 3e-3, "solve"), **rising)
    rough = posterior(points.astype("float32"), grid.astype("float32"), 3e-3, "solve")
    with jax.enable_x64(False):
        found = [
            le.log_mass(key, prepare(rough)).value
            for prepare in (
                lambda cov: le.constrained_normal(cov=cov, **rising),
                jax.jit(lambda cov: le.constrained_normal(cov=cov, **rising)),
                jax.jit(lambda cov: le.constrained_normal(cov=cov, start=rising["mean"], **rising)),
            )
        ]
    np.testing.assert_allclose(found, le.log_mass(key, exact).value, atol=0.1)


@pytest.mark.parametrize("float_type", ["float32", "float64"])
def test_a_matrix_that_is_really_wrong_is_refused_with_its_defect(float_type):
    grid = np.linspace(0, 5, 30)
    smooth = np.exp(-0.5 * (grid[:, None] - grid) ** 2)
    values, vectors = np.linalg.eigh(smooth)
    dent = 1e-3 * values[-1] * np.outer(vectors[:, 0], vectors[:, 0])
    for cov, message in [
        (smooth - dent, r"least eigenvalue is -0\.001"),
        (smooth - 1e-3 * np.eye(30), "least eigenvalue"),
        (np.array([[100, 101], [101, 100]]), r"-0\.005 times"),
        (np.linalg.cholesky(smooth + np.eye(30)), r"differ by 0\.\d+ .*Cholesky"),
        (np.linalg.cholesky(np.eye(30) + 1e-3 * smooth), "Cholesky"),
    ]:
        with pytest.raises(ValueError, match=message):
            le.constrained_normal(np.zeros(len(cov)), cov.astype(float_type))


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision_keeps_its_dimensions(half):
    cov = jnp.asarray(0.875 + 0.125 * np.eye(100), half)
    assert le.constrained_normal(np.zeros(100), cov).dimension == 100
    assert le.constrained_normal(np.zeros(100), precision=cov).dimension == 100
    assert le.constrained_normal(np.zeros(100), 1, C=cov[:60]).dimension == 40
    narrow = dict(lower=jnp.asarray(1, half), upper=jnp.asarray(1 + 2**-7, half))
    assert le.constrained_normal(0, 1, **narrow).dimension == 1
    thin = np.random.default_rng(0).standard_normal((20, 3))
    assert le.constrained_normal(np.zeros(20), jnp.asarray(thin @ thin.T, half)).dimension == 3


@pytest.mark.parametrize("float_type", ["float32", "float16"])
def test_points_are_judged_in_their_own_type(float_type, key):
    dist = le.constrained_normal(np.zeros(3), 1, C=[1, 1, 1], d=-1, lower=0)
    points = np.random.default_rng(0).dirichlet(np.ones(3), 100).astype(float_type)
    assert np.isfinite(le.log_prob(dist, points, key=key)).all()
    assert (le.log_prob(dist, points + np.array(0.01, float_type), key=key) == -np.inf).all()


@pytest.mark.parametrize(("mean", "variance"), [(2.0, 1e-8), (1.5, 1e-6), (300.0, 1e-3)])
def test_the_density_in_a_far_tail(mean, variance, key):
    """So far out it is an exponential."""
    rate, x = (mean - 1) / variance, np.array([1, 1 - 2.0**-22], "float32")
    gaps = 1 - x.astype(float)
    with jax.enable_x64(False):

        def log_prob(mean, **given):
            dist = le.constrained_normal(mean, variance, lower=0, upper=1)
            return le.log_prob(dist, x, **given or {"log_mass": le.log_mass(key, dist)})

        for found in (log_prob(mean, key=key), jax.jit(log_prob)(mean, key=key), log_prob(mean)):
            np.testing.assert_allclose(found, np.log(rate) - rate * gaps, atol=0.01)
        slope = jax.grad(lambda mean: log_prob(mean, key=key)[0])(mean)
        assert slope == pytest.approx(1 / (mean - 1), rel=0.03)
        # A traced mass that float32 has rounded away gives no number, rather than a wrong one.
        rounded = np.asarray(jax.jit(log_prob)(mean))[0]
        assert np.isnan(rounded) or abs(rounded / np.log(rate) - 1) < 0.02
