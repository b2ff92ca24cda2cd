"""Right answers with default settings on the benchmark problems."""

import jax
import numpy as np
import pytest

import jax_lin_ess as le
from benchmarks import problems
from benchmarks.correctness.exact import accept_reject
from tests.support import REFERENCE, assert_feasible, assert_mean, assert_moments, named, prepare


def assert_matches_reference(draws, name):
    reference = REFERENCE[name]
    assert_feasible(draws, named(name))
    assert_moments(draws, reference["mean"], reference["sd"], reference["mean_error"])


@pytest.mark.parametrize("name", [*problems.SUITE, "nonnegative_regression"])
def test_default_draws_match_the_reference(name, key, dtype):
    dist = le.constrained_normal(**named(name))
    assert dist.dimension == REFERENCE[name]["dimension"]
    assert_matches_reference(le.sample(key, dist, 40, num_chains=256), name)


@pytest.mark.parametrize("name", ["paper_inequalities", "monotone_gp", "ecoli_core"])
@pytest.mark.slow
def test_traced_problem_matches_the_reference(name, key, dtype):
    assert_matches_reference(
        le.sample(key, prepare(named(name), "traced"), 20, num_chains=256), name
    )


@pytest.mark.parametrize(
    ("name", "method"), [("simplex", "auto"), ("monotone_gp", "auto"), ("far_tail", "lin_ess")]
)
def test_first_draw_of_many_chains_is_unbiased(name, method, key):
    dist = le.constrained_normal(**named(name))
    assert_matches_reference(le.sample(key, dist, 1, num_chains=4096, method=method), name)


@pytest.mark.parametrize(
    ("name", "proposals", "rate"),
    [
        pytest.param("paper_inequalities", 3 * 10**7, 5.7e-5, marks=pytest.mark.slow),
        ("paper_equalities", 10**6, 1),
        ("paper_both", 4 * 10**6, 0.119),
    ],
)
def test_a_million_lin_ess_draws_match_accept_reject(name, proposals, rate, key):
    exact = accept_reject(named(name), proposals)
    assert len(exact) / proposals == pytest.approx(rate, rel=0.005 + 5 / len(exact) ** 0.5)
    dist = le.constrained_normal(**named(name))
    draws = np.asarray(le.sample(key, dist, 5000, num_chains=200, method="lin_ess"))

    def statistics(x):
        centred, (i, j) = x - exact.mean(0), np.triu_indices(4)
        return np.concatenate([x, centred[..., i] * centred[..., j]], -1)

    truth = statistics(exact)
    assert_mean(statistics(draws), truth.mean(0), truth.std(0) / len(exact) ** 0.5)


@pytest.mark.parametrize(
    "problem",
    [problems.random_polytope(100, 400), problems.monotone_gp(300), problems.simplex(500)],
    ids=["random_polytope", "monotone_gp", "simplex"],
)
@pytest.mark.slow
def test_two_kernels_agree_on_harder_problems(problem, key):
    dist = le.constrained_normal(**problem)
    first, info = le.sample(key, dist, 16, num_chains=64, return_info=True)
    other = "hmc" if info.method == "gibbs" else "gibbs"
    second = le.sample(jax.random.key(1), dist, 16, num_chains=64, method=other)
    assert_feasible(first, problem)
    centre = np.mean([first, second], (0, 1, 2))
    for statistic in (np.asarray, lambda x: abs(np.asarray(x) - centre)):
        assert_mean(statistic(first) - statistic(second), 0, slack=1e-9)
