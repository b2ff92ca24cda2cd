import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jax_lin_ess as le
from benchmarks.correctness.degenerate import (
    classify,
    degenerate_problem,
    disguise,
    fault_in_problem,
    worst_violation,
)

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
generators = st.integers(0, 2**32).map(np.random.default_rng)


@seeded
@given(generators, st.sampled_from(["float64", "float32"]))
def test_status_dimension_and_feasibility_survive_any_disguise(rng, dtype):
    known = degenerate_problem(rng)
    for problem in (known.problem, disguise(known.problem, rng)[0]):
        status, dist = classify({name: value.astype(dtype) for name, value in problem.items()})
        assert status == known.status
        if status != le.Status.INFEASIBLE:
            assert dist.dimension == known.dimension
            assert worst_violation(problem, dist.start) < 1e3 * np.finfo(dtype).eps


@seeded
@given(st.integers(0, 2**32))
def test_the_verdict_survives_any_prior(seed):
    assert fault_in_problem(seed) is None


@settings(seeded, max_examples=20)
@given(st.integers(0, 2**32))
def test_concrete_and_traced_verdicts_agree(seed):
    assert fault_in_problem(seed, traced=True) is None


@seeded
@given(generators)
def test_a_disguise_only_rescales_the_conditioned_normal(rng):
    from jax_lin_ess.distribution import unwrap

    known = degenerate_problem(rng)
    assume(known.status != le.Status.INFEASIBLE)

    def normal(problem, units):
        region = unwrap(le.constrained_normal(**problem)).region
        W = np.asarray(region.standard.basis) / np.reshape(units, (-1, 1))
        return np.c_[np.asarray(region.reference) / units - W @ np.asarray(region.centre), W @ W.T]

    plain, disguised = normal(known.problem, 1), normal(*disguise(known.problem, rng))
    np.testing.assert_allclose(disguised, plain, atol=1e-7)


@seeded
@given(generators)
def test_a_conflict_is_infeasible_and_irreducible(rng):
    while (known := degenerate_problem(rng)).status != le.Status.INFEASIBLE:
        pass
    problem, _ = disguise(known.problem, rng)

    def status(labels):
        a, c = ([i for name, i in labels if name == wanted] for wanted in "AC")
        rows = {"A": a, "b": a, "C": c, "d": c}
        return classify(problem | {name: problem[name][index] for name, index in rows.items()})[0]

    conflict = set(classify(problem)[1])
    assert status(conflict) == le.Status.INFEASIBLE
    assert all(status(conflict - {label}) != le.Status.INFEASIBLE for label in conflict)
