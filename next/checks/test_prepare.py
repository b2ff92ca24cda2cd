"""Preparation: verdicts under extreme priors, the linear programs, and what must not hang."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from jax_lin_ess.api.distribution import unwrap
from jax_lin_ess.prepare.tracing import to_numpy
from scipy import stats

import jax_lin_ess as le
from benchmarks.correctness.degenerate import (
    degenerate_problem,
    disguise,
    fault_in_problem,
    posterior,
    random_case,
)
from tests.support import assert_mean, assert_moments, assert_within, named

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
CLOSED_WEDGE = dict(A=[[1, 1], [-1, 0], [0, -1]], cov=[[1, 0.5], [0.5, 1]])
"""It is a single point, which only a linear program can find."""


def span(problem):
    """The greatest ratio among the prior's standard deviations, or among one standard deviation
    and the distances of the constraints from the mean."""
    sd = np.sqrt(np.diag(problem["cov"]))
    rows, offsets = np.r_[problem["A"], problem["C"]], np.r_[problem["b"], problem["d"]]
    is_real = np.isfinite(offsets) & rows.any(1)
    distances = abs(rows @ problem["mean"] + offsets) / np.linalg.norm(rows * sd, axis=1)
    distances = np.r_[1, distances[is_real]]
    return max(distances.max() / distances.min(), sd.max() / sd.min())


def assert_right_or_refused(seed, traced):
    if fault := fault_in_problem(seed, traced):
        assert "cannot resolve" in fault or "FAILED when traced" in fault, fault
        with np.errstate(all="ignore"):
            assert span(random_case(seed)[0].problem) > 1e10


@seeded
@given(st.integers(0, 2**32))
def test_a_verdict_is_right_or_is_refused_for_widths_far_apart(seed):
    assert_right_or_refused(seed, traced=False)


@settings(seeded, max_examples=20)
@given(st.integers(0, 2**32))
def test_a_traced_verdict_is_right_or_is_refused_too(seed):
    assert_right_or_refused(seed, traced=True)


@pytest.mark.parametrize("width", [1e-9, 1e-20])
def test_a_thin_slab_across_the_axes_is_right_or_refused(width, key):
    def draws(offset):
        dist = le.constrained_normal([0, 0], 1, A=[[1, 1], [-1, -1]], b=[0, offset])
        return le.sample(key, dist, 200, num_chains=64)

    x = jax.jit(draws)(width)
    if width > 1e-10 or not np.isnan(x).all():
        assert_mean(x**2, 0.5)


@seeded
@given(st.integers(0, 2**32).map(np.random.default_rng))
def test_a_disguise_only_rescales_the_conditioned_normal(rng):
    known = degenerate_problem(rng)
    assume(known.status != le.Status.INFEASIBLE)

    def normal(problem, units):
        dist = to_numpy(unwrap(le.constrained_normal(**problem)))
        frame, L = dist.standard.frame, dist.root.rows_in_y(np.eye(len(dist.point)))
        root = np.c_[frame.basis, dist.standard.free_part(L.T).T] / np.reshape(units, (-1, 1))
        return np.c_[(frame.point - frame.basis @ frame.gradient) / units, root @ root.T]

    plain, disguised = normal(known.problem, 1), normal(*disguise(known.problem, rng))
    np.testing.assert_allclose(disguised, plain, atol=1e-7)


def test_a_solver_failure_is_not_called_infeasible(monkeypatch):
    failure = scipy.optimize.OptimizeResult(status=4, message="Numerical trouble.")
    monkeypatch.setattr(scipy.optimize, "linprog", lambda **_: failure)
    with pytest.raises(ValueError, match=r"solver.*Numerical trouble") as caught:
        le.constrained_normal([0, 0], **CLOSED_WEDGE)
    assert not isinstance(caught.value, le.InfeasibleError)


def test_every_program_has_limits_and_its_errors_are_caught(monkeypatch):
    seen = []

    def broken(**program):
        seen.append(program["options"])
        raise ValueError("Invalid input for linprog")

    def status(mean):
        return le.constrained_normal(mean, **CLOSED_WEDGE).status

    assert status(np.ones(2)) == le.Status.POINT
    monkeypatch.setattr(scipy.optimize, "linprog", broken)
    with pytest.raises(ValueError, match=r"solver.*failed.*Invalid input"):
        status(np.ones(2))
    assert jax.jit(status)(np.ones(2)) == le.Status.FAILED
    assert seen
    assert all(options["maxiter"] < 5000 and options["time_limit"] < 10 for options in seen)


@pytest.mark.parametrize("by", ["solve", "cholesky"])
@pytest.mark.parametrize("case", [(20, 30, 1e-2), (60, 8, 1e-2)], ids=str)
def test_a_posterior_from_float32_has_the_means_of_the_float64_one(by, case, key):
    seen, size, noise = case
    points, grid = np.linspace(0, 5, seen), np.linspace(0, 5, size)
    exact = posterior(points, grid, noise, by)
    rough = posterior(points.astype("float32"), grid.astype("float32"), noise, by)
    sd = np.diag(exact) ** 0.5

    def mean(cov):
        dist = le.constrained_normal(1.5 * np.median(sd) * np.ones(size), cov, lower=0)
        return le.moments(key, dist, 500, num_chains=64, method="gibbs").mean

    truth = mean(exact)
    for found in mean(rough), mean(rough.astype(float)):
        error = np.hypot(found.standard_error, truth.standard_error)
        assert_within(found.value, truth.value, error)


def test_a_start_is_inside_its_bounds_after_rounding():
    flux = named("ecoli_core")
    lower, upper = np.split(flux["b"], 2)
    dist = le.constrained_normal(**flux | dict(A=None, b=None, lower=-lower, upper=upper))
    assert np.isfinite(le.gibbs(dist).init(dist.start).position).all()


@pytest.mark.parametrize("route", ["known", "callback", "start"])
def test_few_rows_on_many_variables_make_no_square_matrix(route, key, dtype):
    """The mean lies three standard deviations outside each of three orthogonal rows."""
    n = 20_000
    A = np.linalg.qr(np.random.default_rng(0).normal(size=(n, 3)))[0].T

    def prepare(variance):
        start = 4 * A.sum(0) if route == "start" else None
        return le.constrained_normal(np.zeros(n), variance, A=A, b=-3, start=start)

    dist = (prepare if route == "known" else jax.jit(prepare))(1.0)
    assert max(leaf.size for leaf in jax.tree.leaves(dist)) <= 8 * n
    x = np.asarray(le.sample(key, dist, 10, num_chains=32), float)
    assert_mean(x @ A.T, stats.truncnorm.mean(3, np.inf))
    assert_mean(((x - x @ A.T @ A) ** 2).sum(-1), n - 3)


def test_known_equal_bounds_work_with_a_start_under_jit(key, dtype):
    def draws(rho):
        cov = jnp.array([[1, rho], [rho, 1]])
        dist = le.constrained_normal([0, 0], cov, lower=[1, 0], upper=[1, np.inf], start=[1, 1])
        return le.sample(key, dist, 200, num_chains=64)

    sd = 0.75**0.5
    free = stats.truncnorm(-0.5 / sd, np.inf, 0.5, sd)
    assert_moments(jax.jit(draws)(0.5), [1, free.mean()], [0, free.std()])


IN_THREADS = """
from concurrent.futures import ThreadPoolExecutor

def ok(shared):
    cov = shared / 2 + jnp.eye(30)
    return le.constrained_normal(jnp.zeros(30), cov, lower=0, start=jnp.ones(30))

prepare = jax.jit(jax.vmap(ok)).lower(jnp.ones(100)).compile()
with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(lambda _: prepare(jnp.ones(100)).ok.all().item(), range(12)))
"""
ON_A_MESH = """
jax.set_mesh(jax.make_mesh((2,), ("i",)))
status = jax.jit(lambda cov: le.constrained_normal(np.zeros(200), cov, A=np.ones(200)).status)
assert not any(int(status(1 + jnp.eye(200))) for _ in range(5))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("program", "devices"), [(IN_THREADS, 1), (ON_A_MESH, 2)], ids=["1", "2"])
def test_traced_preparation_does_not_hang(program, devices):
    program = "import jax, jax.numpy as jnp, numpy as np, jax_lin_ess as le\n" + program
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=240)


@pytest.mark.parametrize("rows", [dict(A=np.eye(1, 10)), dict(C=np.eye(1, 10), d=-1)], ids=str)
def test_the_free_part_follows_a_traced_mean_from_a_known_start(rows, key):
    def draws(mean):
        dist = le.constrained_normal(mean, 1, start=np.ones(10), **rows)
        return le.sample(key, dist, 50, num_chains=64)

    assert_moments(jax.jit(draws)(np.arange(10.0))[..., 1:], np.arange(1, 10), np.ones(9))


def test_the_free_part_keeps_no_rounding_of_an_old_mean(key):
    with jax.enable_x64(False):
        dist = le.constrained_normal([0, 1e8, 0, 0], 1, A=[1, 0, 0, 0])
        moved = jax.jit(dist.with_mean)(np.array([0, 0.3, 0, 0]))
        assert_mean(le.sample(key, moved, 200, num_chains=64)[..., 1], 0.3)


def test_of_two_rows_that_the_support_makes_parallel_the_tighter_is_kept(key):
    """The row of `A` means `x[0] >= -4.9`, although its offset is the lesser."""
    lower = [0, -np.inf, -np.inf]
    dist = le.constrained_normal([1, 5, 0], [1, 1e-26, 0], A=[1, 1, 0], b=-0.1, lower=lower)
    law = stats.truncnorm(-1, np.inf, 1)
    assert_moments(le.sample(key, dist, 200, num_chains=64)[..., :1], [law.mean()], [law.std()])


@pytest.mark.parametrize("cov", [[[1000, 1001], [1001, 1000]], [[100, 50], [53, 100]], [1e8, -1]])
def test_a_mistake_is_not_taken_for_the_rounding_of_a_posterior(cov):
    with pytest.raises(ValueError, match="more than rounding explains"):
        le.constrained_normal([0, 0], cov)


def test_the_fit_does_not_depend_on_the_start():
    """Otherwise a step that is prepared from the position of its chain would not be reversible."""

    @jax.jit
    def fit(cov, start):
        return unwrap(le.constrained_normal([0, -1], cov, lower=0, start=start)).fit

    first, second = (fit(1 + np.eye(2), np.array(start)) for start in ([0.01, 5], [3.0, 1]))
    jax.tree.map(np.testing.assert_array_equal, first, second)


def test_the_pivots_of_a_large_problem_are_its_constraints():
    fit = unwrap(le.constrained_normal(np.zeros(200), 1 + np.eye(200), lower=-0.1)).fit
    assert fit.is_pivot.sum() == 200


@pytest.mark.parametrize("cov", [[[1, 0.5], [0.4, 1]], [[99.5, 0, 0], [0, 1, 0.9], [0, -0.9, 1]]])
def test_an_asymmetric_entry_is_refused_in_float32_too(cov):
    with pytest.raises(ValueError, match="not symmetric"):
        le.constrained_normal(np.zeros(len(cov)), np.float32(cov))


def test_the_rounding_of_large_variances_leaves_a_small_one_alone(key):
    cov = np.float32([[1e4, 10001.5, 0], [10001.5, 1e4, 0], [0, 0, 1]])
    x = le.sample(key, le.constrained_normal(np.zeros(3), cov), 100, num_chains=64)
    assert_mean(x[..., 2] ** 2, 1)


@pytest.mark.parametrize(("sign", "bound"), [(1, "upper"), (-1, "lower")])
def test_a_conflict_names_the_one_of_two_equal_bounds_that_causes_it(sign, bound):
    with pytest.raises(le.InfeasibleError) as caught:
        le.constrained_normal([0, 0], 1, A=[sign, 0], b=-2, lower=[1, -np.inf], upper=[1, np.inf])
    assert set(caught.value.conflict) == {("A", 0), (bound, 0)}


@pytest.mark.parametrize("n", [10, 25, 49])
def test_shares_whose_floors_add_up_to_one_are_a_point(n):
    floors = np.full(n, 1 / n, "float32")
    dist = le.constrained_normal(np.zeros(n), 1, C=np.ones(n), d=-1, lower=floors)
    assert dist.status == le.Status.POINT
