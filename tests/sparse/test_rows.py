import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jax_lin_ess as le
from benchmarks.problems import signed_field
from tests.sparse.models import steps
from tests.support import assert_feasible, assert_mean, assert_within

INF = np.inf


def tangled(coupled):
    """An ordering through an observed value, wider rows, one that is off, and bounds."""
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(8, 36)) * (rng.uniform(size=(8, 36)) < 0.1)
    lower, upper = np.full(36, -1.5), np.full(36, INF)
    lower[4] = upper[4] = 0.2
    field = signed_field(6, reach=1.0)["precision"]
    spread = {"precision": field} if coupled else {"cov": rng.uniform(0.5, 2, 36)}
    rows = {
        "A": np.vstack([steps(36)[:8].toarray(), wide]),
        "b": np.r_[np.zeros(8), [0.5] * 7, INF],
    }
    return dict(mean=rng.normal(size=36) / 2, lower=lower, upper=upper, **rows, **spread)


def written_out(problem):
    """An empty row of `C` keeps a problem on the dense route."""
    return problem | {"C": np.zeros((1, 36))}


@pytest.mark.parametrize("coupled", [pytest.param(False, marks=pytest.mark.slow), True])
def test_sweeps_match_the_dense_route(key, dtype, always_sparse, coupled):
    problem = tangled(coupled)
    dist = le.constrained_normal(**problem)
    assert "observed: 1 " in " ".join(repr(dist).split())
    x = le.sample(key, dist, 200, num_chains=64)
    assert_feasible(x, problem)
    other = le.sample(key, le.constrained_normal(**written_out(problem)), 200, num_chains=64)
    x, other = (np.asarray(a, float) - np.asarray(other, float).mean((0, 1)) for a in (x, other))
    for power in (1, 2):
        assert_mean(x**power - other**power, 0, slack=1e-5)
    assert le.gibbs(dist).init(dist.start).position.shape == (36,)
    with pytest.raises(ValueError, match="not a point of the region"):
        le.gibbs(dist).init(dist.start.at[0].set(5))


@pytest.mark.slow
@pytest.mark.parametrize("coupled", [pytest.param(False, marks=pytest.mark.long), True])
def test_traced_gradients_match_the_dense_route(key, always_sparse, coupled):
    problem, rng = tangled(coupled), np.random.default_rng(1)
    shift, push, weights = rng.normal(size=(3, 36))

    def average(t, key, problem):
        moved = {side: problem[side] + t[1] * push for side in ("lower", "upper")}
        moved |= {"mean": problem["mean"] + t[0] * shift, "b": problem["b"] + t[2]}
        moved |= {} if coupled else {"cov": problem["cov"] + t[3] * push}
        dist = le.constrained_normal(**problem | moved)
        return le.expectation(
            key, dist, lambda x: jnp.tanh(x) @ weights + jnp.sign(x[2] + 0.3), 200, num_chains=32
        ).value

    found = []
    for given in (problem, written_out(problem)):
        run = jax.jit(jax.grad(lambda t, key, given=given: average(t, key, given)))
        found.append(np.array([run(jnp.zeros(4), k) for k in jax.random.split(key, 40)]))
    assert_mean((found[0] - found[1])[:, None], 0)
    assert np.linalg.norm(found[0].std(0)) < 1.5 * np.linalg.norm(found[1].std(0))


@pytest.mark.slow
@pytest.mark.long
def test_ordered_pairs_have_their_known_slope_in_b(key):
    pairs = sparse.kron(sparse.eye_array(1100), np.array([[-1.0, 1]]))

    def average(b, key):
        dist = le.constrained_normal(np.zeros(2200), 1, A=pairs, b=b)
        return le.expectation(key, dist, lambda x: x[1] - x[0], 100).value

    found = np.array([jax.grad(average)(jnp.zeros(1100), k)[0] for k in jax.random.split(key, 30)])
    assert_mean(found[:, None], -2 / np.pi)
    assert found.std() < 0.1


@pytest.mark.slow
def test_the_dense_route_still_takes_sparse_rows(key, always_sparse):
    problem = tangled(True)
    dists = le.constrained_normal(**problem), le.constrained_normal(**written_out(problem))
    ours, theirs = (le.log_mass(key, dist, given_hidden=True) for dist in dists)
    assert_within(ours.value, theirs.value, np.hypot(ours.standard_error, theirs.standard_error))
    assert_feasible(le.sample(key, dists[0], 10, method="hmc"), problem)


@pytest.mark.slow
def test_many_multinomial_scores_have_the_mean_of_a_maximum(key):
    choices = sparse.kron(sparse.eye_array(10_000), np.array([[1.0, -1, 0], [1, 0, -1]]))
    dist = le.constrained_normal(np.ones(30_000), 1, A=choices).with_mean(0)
    x = le.sample(key, dist, 1, num_chains=16)
    assert_mean(x[:, 0, ::3].reshape(-1, 1), 1.5 / np.pi**0.5)


@pytest.mark.slow
def test_the_default_warm_up_sorts_a_long_ordering(key, always_sparse):
    """The draws are the order statistics of independent normals."""
    x = le.sample(key, le.constrained_normal(np.zeros(600), 1, A=steps(600)), 1, num_chains=32)
    u, ranks = stats.norm.cdf(x[..., ::100]), np.arange(1, 601, 100)
    truth = stats.beta(ranks, 601 - ranks)
    assert_mean(u, truth.mean())
    assert_mean(abs(truth.cdf(u) - 0.5), 0.25)


def test_large_rows_without_room_are_named():
    n, tie = 20_000, sparse.coo_array(([1.0, -1], ([0, 0], [7, 9])), (1, 20_000))
    A = sparse.vstack([steps(n), tie])
    with pytest.raises(ValueError, match=r"no room.*row 7 of A, row 8 of A, row 19999 of A"):
        le.constrained_normal(np.arange(n), 1, A=A)
    with pytest.raises(le.InfeasibleError, match="row 7 of A, row 8 of A, row 19999 of A"):
        le.constrained_normal(np.arange(n), 1, A=A, b=np.r_[np.zeros(n - 1), -1])


def test_rows_over_random_pairs_are_not_factorised(monkeypatch):
    """The factor would be nearly dense."""
    monkeypatch.setattr("scipy.sparse.linalg.splu", None)
    n, rng = 20_000, np.random.default_rng(0)
    low, high = np.sort(rng.choice(n, (2, 3 * n)), 0)
    eye = sparse.eye_array(n, format="csr")
    A = (eye[high] - eye[low])[low < high]
    assert (A @ le.constrained_normal(rng.normal(size=n), 1, A=A).start > 0).all()
    cycle = sparse.vstack([A, -A[:1]])
    with pytest.raises(le.InfeasibleError, match="row 0 of A"):
        le.constrained_normal(np.zeros(n), 1, A=cycle, b=np.r_[np.zeros(A.shape[0]), -1])
