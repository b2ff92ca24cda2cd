import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy import stats

import jax_lin_ess as le
from tests.cases import INFEASIBLE, INVALID, SOLVABLE
from tests.support import as_jax, assert_feasible, assert_moments, named, prepare

CONFLICTS = {
    "opposed_faces": {("A", 1), ("A", 2)},
    "opposed_equalities": {("C", 0), ("C", 1)},
    "plane_misses_the_box": {("C", 0), ("upper", 0), ("upper", 1)},
    "lower_above_upper": {("lower", 1), ("upper", 1)},
    "outside_a_singular_support": {("C", 0)},
}


def draw(key, dist):
    return le.sample(key, dist, 100, num_chains=128)


@pytest.mark.parametrize("route", ["concrete", "traced"])
@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable_case(name, route, key, dtype):
    problem, mean, sd = SOLVABLE[name]
    dist = prepare(problem, route)
    assert dist.status == (le.Status.POINT if name.startswith("one_point") else le.Status.OK)
    draws = draw(key, dist)
    assert draws.dtype == dtype
    assert_feasible(draws, problem)
    assert_moments(draws, mean, sd)


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_case_names_its_conflict(name, dtype):
    with pytest.raises(le.InfeasibleError, match=r"row \d of [AC]|upper\[\d\]") as caught:
        le.constrained_normal(**INFEASIBLE[name])
    assert set(caught.value.conflict) == CONFLICTS[name]
    assert prepare(INFEASIBLE[name], "traced").status == le.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("problem", "conflict"),
    [
        (dict(A=[[1, 0], [0, 0]], b=[0, -1]), {("A", 1)}),
        (dict(lower=[0, np.inf]), {("lower", 1)}),
        (dict(C=[[0, 0]], d=[1]), {("C", 0)}),
        (dict(A=[[1, 1], [-1, -1]], b=[-2, 2 - 1e-11]), {("A", 0), ("A", 1)}),
        (
            dict(A=[[1, -1], [-1, 1], [1, 0], [0, -1]], b=[0, 0, -1, 0]),
            {("A", 1), ("A", 2), ("A", 3)},
        ),
    ],
)
def test_other_conflicts(problem, conflict):
    with pytest.raises(le.InfeasibleError) as caught:
        le.constrained_normal([0, 0], 1, **problem)
    assert set(caught.value.conflict) == conflict


@pytest.mark.parametrize("name", INVALID)
def test_invalid_case_is_refused(name, dtype):
    with pytest.raises(ValueError, match=r"`(cov|mean|A|b)`") as caught:
        le.constrained_normal(**INVALID[name])
    assert not isinstance(caught.value, le.InfeasibleError)
    if name in ("transposed_A", "b_without_A"):
        with pytest.raises(ValueError, match=r"`[Ab]`"):
            prepare(INVALID[name], "traced")
    else:
        assert prepare(INVALID[name], "traced").status == le.Status.INVALID


def test_bad_problems_leave_the_rest_of_their_batch_untouched(key, dtype):
    @jax.jit
    @jax.vmap
    def run(mean, upper):
        dist = le.constrained_normal(mean, 1, lower=0, upper=upper)
        return dist.status, le.sample(key, dist, 5)

    means, uppers = jnp.zeros((5, 2)), jnp.ones((5, 2))
    _, clean = run(means, uppers)
    status, draws = run(means.at[1, 0].set(jnp.nan), uppers.at[2, 0].set(-1).at[3].set(0))
    assert [le.Status(s).name for s in status.tolist()] == [
        "OK",
        "INVALID",
        "INFEASIBLE",
        "POINT",
        "OK",
    ]
    assert np.isnan(draws[1:3]).all()
    assert (draws[3] == 0).all()
    np.testing.assert_allclose(draws[::4], clean[::4], atol=1e-5)


@pytest.mark.parametrize("route", ["concrete", "traced"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 100)])
def test_units_only_rescale_the_answer(scale, shift, route, key, dtype):
    _, mean, sd = SOLVABLE["equality_written_as_two_inequalities"]
    units = np.array([scale, 1])
    A = np.array([[1, -1], [-1e9, 1e9], [1e-9, 0]]) / units
    b = np.array([0, 0, -0.5e-9]) - A.sum(1) * shift
    dist = prepare(dict(mean=units * [1, 0] + shift, cov=np.diag(units**2), A=A, b=b), route)
    assert dist.dimension == 1
    assert_moments((np.asarray(draw(key, dist)) - shift) / units.astype(dtype), mean, sd)


@pytest.mark.parametrize("route", ["concrete", "traced"])
def test_a_thousand_standard_deviations_out(route, key, dtype):
    draws = draw(key, prepare(dict(mean=[-1000, 0], cov=[[1, 0.5], [0.5, 1]], lower=0), route))
    assert_moments(draws, [1e-3, 500.0005], [1e-3, 0.75**0.5])


@pytest.mark.parametrize("route", ["concrete", "traced"])
def test_smooth_kernel_is_accepted(route, key, dtype):
    t = np.linspace(0, 1, 40)
    cov = np.exp(-((t[:, None] - t) ** 2) / 0.2) + 1e-16 * np.tri(40)
    assert np.linalg.eigvalsh(cov).min() < 0
    draws = draw(key, prepare(dict(mean=0 * t, cov=cov, A=np.eye(40)[:1]), route))
    assert_moments(draws, cov[0] * (2 / np.pi) ** 0.5, np.sqrt(1 - cov[0] ** 2 * 2 / np.pi))


def test_posterior_covariance_with_rounded_variances_is_accepted(key):
    t = np.linspace(0, 1, 21)
    prior = np.exp(-((t[:, None] - t) ** 2) / 0.1)
    cov = prior - prior[:, ::5] @ np.linalg.solve(prior[::5, ::5], prior[::5])
    assert_moments(
        draw(key, le.constrained_normal(0 * t, cov)),
        0 * t,
        np.sqrt(abs(np.diag(cov))),
        1e-8,
    )


@pytest.mark.parametrize("route", ["concrete", "traced"])
def test_three_forms_of_the_covariance_agree(route, key, dtype):
    root = np.array([[1, 0.5, 0.5], [0, 1, 1]])
    cov = root @ root.T
    mean = cov[0] / cov[0, 0] ** 0.5 * stats.halfnorm.mean()
    for form in ({"cov": cov}, {"precision": np.linalg.inv(cov)}, {"cov_factor": root}):
        draws = draw(key, prepare({"mean": [0, 0], "A": [1, 0]} | form, route))
        assert_moments(draws, mean, np.sqrt(np.diag(cov) - mean**2))


def test_start_keeps_a_traced_problem_on_the_device(key, dtype):
    on_device = jax.jit(lambda problem, start: le.constrained_normal(**problem, start=start))
    problem, mean, _ = SOLVABLE["more_faces_than_dimensions"]
    assert_moments(draw(key, on_device(as_jax(problem), jnp.zeros(2))), mean)
    assert on_device(as_jax(problem), jnp.array([0.0, 1])).status == le.Status.INVALID
    hidden = as_jax(problem | {"A": [[1, 0], [-1, 0], [0, 1]]})
    assert on_device(hidden, jnp.array([0.0, 1])).status == le.Status.FAILED


def test_an_ordinary_problem_needs_no_linear_program(monkeypatch):
    monkeypatch.delattr(scipy.optimize, "linprog")
    problem = named("paper_both")
    start = le.constrained_normal(**problem).start
    assert (problem["A"] @ start + problem["b"] > 0.1).all()


def test_a_solver_failure_is_not_called_infeasible(monkeypatch):
    failure = scipy.optimize.OptimizeResult(status=4, message="Numerical trouble.")
    monkeypatch.setattr(scipy.optimize, "linprog", lambda **_: failure)
    with pytest.raises(ValueError, match=r"solver.*Numerical trouble") as caught:
        le.constrained_normal([0], 1, lower=0, upper=0)
    assert not isinstance(caught.value, le.InfeasibleError)
    closed = dict(mean=[0, 0], cov=[[1, 0.5], [0.5, 1]], lower=0, upper=0)
    assert prepare(closed, "traced").status == le.Status.FAILED
