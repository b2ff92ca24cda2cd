"""The formulas against closed forms and against SciPy."""

import jax
import numpy as np
import pytest
from jax_lin_ess.api.distribution import unwrap
from jax_lin_ess.api.reading import read_problem
from jax_lin_ess.formulas import conditionals, linalg, propagation, truncated
from jax_lin_ess.formulas.projection import nearest_point
from jax_lin_ess.formulas.root import square_root, times_precision
from jax_lin_ess.formulas.spectrum import FLOAT64_ROUNDING
from jax_lin_ess.prepare.tracing import to_numpy
from scipy import optimize, stats

import jax_lin_ess as le
from benchmarks import problems
from tests.support import REFERENCE, assert_mean, named

INTERVALS = [(-np.inf, np.inf), (-1, 2), (0, np.inf), (3, 3.5), (-np.inf, -8), (30, np.inf)]
ROOT = np.random.default_rng(0).normal(size=(3, 5))
FORMS = {
    "matrix": ({"cov": ROOT @ ROOT.T}, ROOT @ ROOT.T),
    "factor": ({"cov_factor": ROOT}, ROOT @ ROOT.T),
    "precision": ({"precision": ROOT @ ROOT.T}, np.linalg.inv(ROOT @ ROOT.T)),
    "variances": ({"cov": ROOT[:, 0] ** 2}, np.diag(ROOT[:, 0] ** 2)),
    "precisions": ({"precision": ROOT[:, 0] ** 2}, np.diag(ROOT[:, 0] ** -2)),
}


@pytest.fixture(params=["numpy", "jax"])
def on_backend(request, usual_promotion):
    return jax.jit if request.param == "jax" else np.errstate(all="ignore")


def prepared(problem):
    return to_numpy(unwrap(le.constrained_normal(**problem)))


def approximation(problem):
    """The mean of `x` under expectation propagation, and a root of its covariance."""
    frame = prepared(problem).fit.whitened
    whiten, mean, _ = propagation.approximate(frame)
    return frame.point + frame.basis @ whiten @ mean, frame.basis @ whiten


@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_the_truncated_normal_is_that_of_scipy(low, high, on_backend):
    """The normal has a mean of 1 and a standard deviation of 2."""
    truth, p = stats.truncnorm(low, high, 1, 2), np.linspace(0.001, 0.999, 21)
    parts = -0.25, 0.25, 1 + 2.0 * low, 1 + 2.0 * high
    law = truncated.TruncatedNormal(*(np.full_like(p, part) for part in parts))
    z, log_density = on_backend(truncated.quantile)(2 * law.slope, law.low / 2, law.high / 2, p)
    u = 2 * z
    np.testing.assert_allclose(u, truth.ppf(p), rtol=0, atol=1e-8)
    np.testing.assert_allclose(log_density, truth.logpdf(u) + np.log(2), atol=1e-9)
    np.testing.assert_allclose(on_backend(truncated.log_density)(law, u), log_density, atol=1e-9)
    mean, variance, _ = on_backend(truncated.moments)(law)
    np.testing.assert_allclose(mean, truth.mean(), atol=1e-6 * truth.std())
    np.testing.assert_allclose(variance, truth.var(), rtol=1e-5)


def test_a_tail_beyond_the_reach_of_float32_is_an_exponential():
    p = np.linspace(0.01, 0.99, 21, dtype="float32")
    found = jax.jit(truncated.quantile)(*(np.full_like(p, part) for part in (1e6, 0, np.inf)), p)[0]
    np.testing.assert_allclose(1e6 * np.asarray(found), stats.expon.ppf(p), atol=2e-5)


@pytest.mark.parametrize("size", [3, 70])
def test_the_weights_of_a_sweep_give_the_mass_of_an_orthant(size, on_backend):
    """With every correlation at a half, that mass is `1 / (size + 1)`."""
    cov = (1 + np.eye(size)) / 2
    K = np.linalg.inv(np.linalg.cholesky(cov))
    zeros, diagonal = np.zeros(size), np.diag(K)
    coupling = diagonal[:, None] * np.tril(K, -1)
    none = conditionals.Closing(np.zeros(0, "int32"), np.zeros((0, size)), zeros[:0], zeros[:0])
    ghk = conditionals.Conditionals(zeros, coupling, diagonal**2, zeros, zeros + np.inf, none)
    uniforms = np.random.default_rng(0).uniform(size=(size, 20_000))
    draw = on_backend(lambda ghk, uniforms: conditionals.draw(ghk, lambda j: uniforms[j], False))
    u, log_q = map(np.asarray, draw(ghk, uniforms))
    np.testing.assert_allclose(log_q, conditionals.log_density(ghk, u), atol=1e-8)
    weights = np.exp(stats.multivariate_normal(zeros, cov).logpdf(u.T) - log_q)
    assert_mean(weights.reshape(100, -1), 1 / (size + 1))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_covariance_has_its_root_and_its_inverse(form):
    arguments, cov = FORMS[form]
    root, defects = square_root(read_problem(np.zeros(3), arguments), FLOAT64_ROUNDING)
    L = root.rows_in_y(np.eye(3))
    assert not defects.any()
    np.testing.assert_allclose(L @ L.T, cov, atol=1e-12)
    np.testing.assert_allclose(times_precision(root, cov), np.eye(3), atol=1e-10)


@pytest.mark.parametrize("shape", [(5, 9), (9, 5), (150, 200), (200, 150)])
@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_a_pivoted_qr_reveals_the_rank(shape, mode):
    """Some rows have a single entry, one is zero, and one is a sum of others."""
    rows = np.random.default_rng(0).normal(size=shape)
    rows[:2], rows[2], rows[3] = np.eye(2, shape[1]), 0, rows[4] + np.eye(shape[1])[0]
    order, Q, R = linalg.pivoted_qr(rows, mode)
    rank = np.linalg.matrix_rank(rows)
    np.testing.assert_allclose(Q[:, : len(R)] @ R, rows[order].T, atol=1e-11)
    np.testing.assert_allclose(Q[:, :rank].T @ Q[:, :rank], np.eye(rank), atol=1e-12)
    np.testing.assert_array_equal(abs(np.diag(R)) > 1e-9, np.arange(len(R)) < rank)


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_point_is_that_of_the_dual_least_squares(seed):
    rng = np.random.default_rng(seed)
    normals, target = rng.normal(size=(20, 6)), 5 * rng.normal(size=6)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    found, is_optimal = nearest_point(normals, np.zeros(20), target)
    multipliers = optimize.nnls(normals.T, -target)[0]
    assert is_optimal
    np.testing.assert_allclose(found.point, target + multipliers @ normals, atol=1e-10)


def test_the_standard_form_is_the_reduction_of_the_paper():
    problem = named("paper_both")
    _, F, g, H, k = map(np.asarray, le.affine_reduction(**problem))
    dist = prepared(problem)
    frame, rows = dist.standard.frame, dist.structure.lower_sides[: len(k)] - len(problem["d"])
    W, G, slack, cov = frame.basis, frame.G[: len(k)], -frame.low[: len(k)], problem["cov"]
    sd = np.sqrt(np.diag(H @ cov @ H.T))
    np.testing.assert_allclose(W @ W.T, F @ cov @ F.T, atol=1e-9)
    np.testing.assert_allclose(frame.point - W @ frame.gradient, g, atol=1e-9)
    np.testing.assert_allclose(G @ W.T, (H @ cov @ F.T / sd[:, None])[rows], atol=1e-9)
    np.testing.assert_allclose(slack - G @ frame.gradient, (k / sd)[rows], atol=1e-9)


def test_every_frame_describes_the_same_points_and_constraints():
    dist = prepared(named("simplex"))
    standard = dist.standard.frame
    a = np.random.default_rng(0).standard_normal(len(standard.gradient))
    for frame in dist.fit.whitened, dist.fit.edges:
        z = frame.directions @ a
        np.testing.assert_allclose(frame.basis @ a, standard.basis @ z, atol=1e-9)
        np.testing.assert_allclose(frame.gauge(a), standard.gauge(z), atol=1e-9)
        np.testing.assert_allclose(frame.inverse @ z, a, atol=1e-9)
        np.testing.assert_allclose(frame.log_density(a), standard.log_density(z), atol=1e-9)


@pytest.mark.parametrize("name", ["paper_both", "far_tail"])
def test_the_approximation_is_close_to_the_target(name):
    (mean, root), truth = approximation(named(name)), REFERENCE[name]
    assert (abs(mean - truth["mean"]) < 0.1 * np.array(truth["sd"])).all()
    np.testing.assert_allclose(np.linalg.norm(root, axis=1), truth["sd"], 0.15)


@pytest.mark.parametrize("bound", [-1, 0, 3, 40])
def test_one_constraint_is_matched_to_the_accuracy_asked_for(bound):
    mean, root = approximation(dict(mean=0, cov=1, lower=bound))
    truth, sd = stats.truncnorm(bound, np.inf), abs(root.item())
    error = abs(mean.item() - truth.mean()) / sd + abs(truth.var() / sd**2 - 1)
    assert error <= propagation.ACCURACY


@pytest.mark.parametrize(("n", "rho"), [(100, 0.5), (300, 0.8)])
def test_the_small_errors_of_many_constraints_do_not_add_up(n, rho):
    """Given the common factor the variables are independent, which gives their mean."""
    factor, own = rho**0.5 * np.linspace(-2, 8, 2001), (1 - rho) ** 0.5
    weights = stats.norm.pdf(factor, scale=rho**0.5) * stats.norm.cdf(factor / own) ** n
    means = stats.truncnorm(-factor / own, np.inf, factor, own).mean()
    truth = np.average(means, weights=weights)
    spread = np.average((means - truth) ** 2, weights=weights) ** 0.5
    assert abs(approximation(problems.orthant(n, rho))[0].mean() - truth) < 0.15 * spread
