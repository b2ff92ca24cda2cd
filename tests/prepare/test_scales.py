"""The status, the dimension and the draws are right under very wide and very tight priors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from scipy.optimize import nnls

import jax_lin_ess as le
from tests.support import assert_mean

HALF_NORMAL = (2 / np.pi) ** 0.5


@pytest.fixture(params=["concrete", "traced"])
def prepare(request):
    def traced(**problem):
        arrays = {name: jnp.asarray(value, float) for name, value in problem.items()}
        return jax.jit(lambda given: le.constrained_normal(**given))(arrays)

    return le.constrained_normal if request.param == "concrete" else traced


def draws(dist):
    return np.asarray(le.sample(jax.random.key(0), dist, 200, num_chains=64, method="gibbs"))


@pytest.mark.parametrize("variance", [1e14, 1e18, 1e24, 1e48])
@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_cone_under_a_flat_prior(prepare, variance, correlation):
    """0 <= x1 <= x0 - gap. Where x1 is small, x0 has the variance that is left given x1."""
    left, shared = (1 - correlation**2) ** 0.5, correlation * variance**0.5
    for gap, mean in ((0, 1.253314), (1, 1.904271)):
        cone = dict(A=[[0, 1], [1, -1]], b=[0, -gap * left])
        x = draws(prepare(mean=[0, 0], cov=[[1, shared], [shared, variance]], **cone))
        assert_mean(x, np.array([mean, (mean - gap) / 2]) * left)


def test_a_cone_of_float32_rows_under_a_flat_prior():
    dist = le.constrained_normal([0, 0], [1, 1e14], A=np.array([[0, 1], [1, -1]], "float32"))
    assert_mean(draws(dist)[..., :1], 1.253314)


@pytest.mark.parametrize("variance", [1e-12, 1e-18, 1e-24])
def test_a_tight_prior_outside_a_cone(prepare, variance):
    mean = np.array([4.5, -3.3, -3.6])
    A = [[-0.8, -1.5, 0.1], [-0.2, 1, -0.3], [1.6, -0.3, 0.9], [1.2, 0.4, -0.2], [-1.4, -1.1, 0.5]]
    nearest = mean + nnls(np.transpose(A), -mean)[0] @ A
    x = draws(prepare(mean=mean, cov=variance, A=A))
    assert abs(x - nearest).max() < 6 * variance**0.5


@pytest.mark.parametrize("width", [1e-20, 1e-60])
def test_a_hair_thin_interval(prepare, width, key):
    dist = prepare(mean=0, cov=1, lower=0, upper=width)
    assert le.log_mass(key, dist).value == pytest.approx(np.log(width / (2 * np.pi) ** 0.5))
    assert_mean(draws(dist) / width, 0.5)
    assert_mean(draws(dist.with_mean(3.0)) / width, 0.5)


def test_a_hair_thin_interval_among_wide_ones(prepare):
    rows = dict(A=[[1, -1, 0], [-1, -1, -1]], b=[0, 1], lower=0, upper=[1e-20, np.inf, 1e20])
    dist = prepare(mean=[1, 1, 1], cov=1e12, **rows)
    assert_mean(draws(dist) / [1e-20, 1e-20, 1], np.array([2 / 3, 1 / 3, 1 / 2]))


def test_a_hair_thin_slab_across_the_axes(prepare, key):
    dist = prepare(mean=[0, 0], cov=1, A=[[1, 1], [-1, -1]], b=[0, 1e-20])
    assert le.log_mass(key, dist).value == pytest.approx(np.log(1e-20 / (4 * np.pi) ** 0.5))
    assert_mean(draws(dist) ** 2, 0.5)


def test_a_wide_prior_far_away(prepare):
    assert_mean(draws(prepare(mean=-1e15, cov=1e14, lower=0, upper=1)), 0.1 - 1 / np.expm1(10))


def test_equalities_tie_a_wide_variable_to_a_tight_one(prepare, key):
    dist = prepare(mean=[0, 0, 0], cov=[1e24, 1e-24, 1], C=[[1, -1, 0]], lower=[0, -np.inf, 0])
    assert_mean(draws(dist) / [1e-12, 1e-12, 1], HALF_NORMAL)
    peak = np.log(HALF_NORMAL**2 / 1e-12 / 2**0.5)
    assert le.log_prob(dist, np.zeros(3), key=key) == pytest.approx(peak, abs=1e-3)


@pytest.mark.parametrize("variances", [[1e24, 1e24], [1e-24, 1e24], [1e-24, 1e-24]])
@pytest.mark.parametrize(
    ("constraints", "status", "dimension"),
    [
        (dict(C=[[1, 1], [1, 1]], d=[0, -1e-3]), "INFEASIBLE", None),
        (dict(C=[[1, 1], [1, 2]], d=[0, -1]), "POINT", 0),
        (dict(C=[[1, 1], [2, 2]], d=[-1, -2]), "OK", 1),
        (dict(C=[[1, 0]], lower=[1e-20, -1]), "INFEASIBLE", None),
        (dict(lower=[1e-20, 0], upper=[0, 1]), "INFEASIBLE", None),
        (dict(A=[[1, -1], [-1, 1]], b=[0, 1e-3], lower=0, upper=1e20), "OK", 2),
        (dict(A=[[1, -1], [-1, 1]], b=[0, 0], lower=0), "OK", 1),
        (dict(A=[[-1, -1]], lower=0), "POINT", 0),
    ],
)
def test_the_verdict_ignores_the_prior(constraints, status, dimension, variances):
    def verdict(mean):
        dist = le.constrained_normal(mean, variances, **constraints)
        return dist.status, dist.dimension

    mean = np.array([30.0, -7.0])
    found = jax.jit(verdict)(mean)
    assert found[0] == le.Status[status]
    if dimension is None:
        with pytest.raises(le.InfeasibleError):
            verdict(mean)
    else:
        assert verdict(mean) == found == (le.Status[status], dimension)


def test_the_device_fails_rather_than_lose_an_equality():
    @jax.jit
    def status(variances):
        rows = dict(C=[[1, 1, 0], [1, 2, 0]], start=[0, 0, 1])
        return le.constrained_normal([1, 1, 1], variances, **rows).status

    assert status(np.array([1, 1e4, 1])) == le.Status.OK
    assert status(np.array([1e-20, 1e20, 1])) == le.Status.FAILED


def test_offsets_that_are_only_rounding_do_not_conflict():
    """Dependent balances, moved to a point that meets them."""
    C = np.array([[1, -1, 0], [0, 1, -1], [1, 0, -1]])
    dist = le.constrained_normal([0, 0, 0], 100, C=C, d=[2e-15, 0, -1e-15], lower=-9, upper=9)
    assert dist.dimension == 1


def test_a_wedge_too_narrow_for_the_solver_is_not_called_flat():
    dist = le.constrained_normal([0, 0], 1, A=[[1, 1], [-1, -1 - 1e-7]])
    assert dist.dimension == 2
    for angle in (1e-10, 1e-12):
        try:
            dimension = le.constrained_normal([0, 0], 1, A=[[1, 1], [-1, -1 - angle]]).dimension
        except ValueError as error:
            assert "solver failed" in str(error)
        else:
            assert dimension == 2


def test_every_program_has_limits_and_its_errors_are_caught(monkeypatch):
    seen = []

    def broken(**program):
        seen.append(program["options"])
        raise ValueError("Invalid input for linprog")

    monkeypatch.setattr(scipy.optimize, "linprog", broken)

    def status(mean):
        return le.constrained_normal(mean, 1, lower=0, upper=0).status

    with pytest.raises(ValueError, match=r"solver.*failed.*Invalid input"):
        status(1.0)
    assert jax.jit(status)(1.0) == le.Status.FAILED
    assert seen
    assert all(options["maxiter"] < 5000 and options["time_limit"] < 10 for options in seen)


def test_a_tight_prior_moves_a_long_way(dtype):
    dist = le.constrained_normal([1, 2], 1e-18, lower=0)
    assert_mean(draws(dist.with_mean([-1, 2]))[..., :1].astype(float) / 1e-18, 1)
    # Traced, it is right or it says that it failed.
    estimate = jax.jit(lambda mean: le.moments(jax.random.key(0), dist.with_mean(mean), 500).mean)
    found = np.asarray(estimate(np.array([-1.0, 2])).value, float)
    assert np.isnan(found).all() or np.allclose(found / [1e-18, 2], 1, rtol=0.1)


def test_float32_diagnoses_a_hair_thin_interval(key):
    with jax.enable_x64(False):
        dist = le.constrained_normal(0, 1, lower=0, upper=1e-24)
        (mean, error), info = le.expectation(key, dist, lambda x: x[0], 1000, return_info=True)
    assert info.r_hat < 1.05
    assert abs(mean - 5e-25) < 5 * error < 5e-26


def test_the_gradient_of_draws_under_a_flat_prior(key):
    def mean(gap):
        dist = le.constrained_normal([0, 0], [1, 1e18], A=[[0, 1], [1, -1]], b=jnp.array([0, -gap]))
        return le.sample(key, dist, 500, num_chains=64)[..., 0].mean()

    assert jax.grad(mean)(0.0) == pytest.approx(np.pi / 2 - 1, abs=0.03)
