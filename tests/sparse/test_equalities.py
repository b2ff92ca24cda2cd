"""A sparse precision under equalities alone, against dense algebra on the null space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import sparse

import jax_lin_ess as le
from benchmarks.problems import laplacian, lattice
from tests.support import assert_mean, quick_and_slow

INF = np.inf


def differences(n, order=1):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def weighted(k):
    first, second = sparse.triu(lattice(k), 1).tocoo().coords
    return laplacian(k * k, first, second, np.random.default_rng(k).uniform(0.5, 2, len(first)))


def sums(sizes):
    return sparse.block_diag([sparse.csr_array(np.ones((1, size))) for size in sizes], "csr")


def archipelago():
    """Two components and two islands, in a random order."""
    order = np.random.default_rng(0).permutation(91)
    Q = sparse.block_diag([weighted(8), weighted(5), sparse.csr_array((2, 2))], "csr")
    return Q[order][:, order], sums([64, 25, 1, 1])[:, order]


def overlapping():
    """Many sparse rows that overlap, some of them redundant, and two dense ones."""
    rng = np.random.default_rng(0)
    local = sparse.diags_array([*rng.normal(size=(3, 193))], offsets=[0, 1, 3], shape=(193, 196))
    local = local.tocsr()[::2]
    return weighted(14), sparse.vstack(
        [local, local[:3] - local[1:4], np.ones((1, 196)), rng.normal(size=(1, 196))], "csr"
    )


CASES = {
    "islands": archipelago,
    "overlapping": overlapping,
    "no rows": lambda: (weighted(9) + sparse.eye_array(81), sparse.csr_array((0, 81))),
    "second order": lambda: ((bends := differences(30, 2)).T @ bends, np.vander(range(30), 2).T),
    "many components": lambda: (sparse.block_diag([weighted(2)] * 70, "csr"), sums([4] * 70)),
    "diagonal": lambda: (sparse.diags_array(np.arange(50.0)).tocsr(), np.ones((1, 50))),
    "rows across components": lambda: (
        sparse.block_diag([weighted(4), weighted(5), weighted(3)], "csr"),
        np.random.default_rng(0).normal(size=(3, 50)),
    ),
    "margins": lambda: (
        weighted(7),
        np.r_[np.kron(np.eye(7), np.ones(7)), np.kron(np.ones(7), np.eye(7))],
    ),
}


def problem(name):
    (Q, C), rng = CASES[name](), np.random.default_rng(1)
    mean, x = rng.normal(size=(2, Q.shape[0]))
    return dict(mean=mean, precision=sparse.csr_array(Q), C=C, d=-(C @ x)), x


def truth(mean, Q, C, point):
    """The conditional mean and covariance, and the log density at a `point` of the plane."""
    N = scipy.linalg.null_space(sparse.csr_array(C).toarray()) if C.shape[0] else np.eye(len(mean))
    with jax.numpy_rank_promotion("allow"):
        inner = N.T @ Q @ N
        cov = N @ jnp.linalg.solve(inner, N.T)
        gap = cov @ Q @ (point - mean)
        log_det = jnp.linalg.slogdet(inner / (2 * np.pi))[1]
        return point - gap, cov, (log_det - gap @ Q @ gap) / 2


@pytest.mark.parametrize("name", quick_and_slow(["islands", "overlapping"], CASES))
def test_mode_density_and_draws_are_exact(name, key, dtype):
    given, x = problem(name)
    with jax.enable_x64(True):
        mean, cov, density = map(
            np.asarray, truth(given["mean"], given["precision"].toarray(), given["C"], x)
        )
    dist, digits = le.constrained_normal(**given), 1e-9 if dtype == "float64" else 1e-4
    assert "hidden" not in repr(dist) and dist.dimension == np.linalg.matrix_rank(cov, 1e-8)
    assert_allclose(le.mode(dist), mean, atol=digits)
    assert_allclose(le.log_prob(dist, x), density, rtol=digits)
    assert (le.log_prob(dist, x + 0.01) == -INF) == bool(given["C"].shape[0])

    draws = le.sample(key, dist, 64, num_chains=64)
    assert np.isfinite(le.log_prob(dist, draws)).all()
    values, vectors = np.linalg.eigh(cov)
    white = (np.asarray(draws, float) - mean) @ (vectors / abs(values) ** 0.5)[:, values > 1e-8]
    assert_mean(white.reshape(-1, 1, white.shape[-1]), 0)
    assert_mean(white.reshape(-1, 1, white.shape[-1]) ** 2, 1)
    assert_mean((white**2).mean(-1), 1)


def moving(name):
    """The problem, and a point, as functions of a scale, a ridge, a shift and a move of `d`."""
    (given, x), rng = problem(name), np.random.default_rng(2)
    Q, (shift, push) = given["precision"].tocoo(), rng.normal(size=(2, len(x)))
    indices, own = np.c_[Q.row, Q.col], 1.0 * (Q.row == Q.col)

    def arguments(t):
        precision = BCOO((t[0] * Q.data + t[1] * own, indices), shape=Q.shape)
        d = given["d"] - t[3] * (given["C"] @ push)
        return given | dict(mean=given["mean"] + t[2] * shift, precision=precision, d=d), x + t[
            3
        ] * push

    def exact(t):
        now, point = arguments(t)
        return truth(now["mean"], now["precision"].todense(), now["C"], point)

    return arguments, exact


@pytest.mark.parametrize("name", quick_and_slow(["no rows"], CASES))
def test_traced_values_have_their_derivatives(name):
    (arguments, exact), t = moving(name), jnp.array([1.5, 0.0, 0.3, -0.2])

    def ours(t):
        given, point = arguments(t)
        dist = le.constrained_normal(**given)
        return le.log_prob(dist, point) + le.mode(dist)[:5].sum()

    def theirs(t):
        mean, _, density = exact(t)
        return density + mean[:5].sum()

    for got, want in zip(
        jax.jit(jax.value_and_grad(ours))(t), jax.value_and_grad(theirs)(t), strict=True
    ):
        assert_allclose(got, want, rtol=1e-7, atol=1e-8)


@pytest.mark.slow
def test_second_derivatives_of_a_batch():
    (arguments, exact), t = moving("islands"), jnp.array([[1.5, 0.1, 0.3, -0.2], [1, 1, 0, 0]])

    def ours(t):
        given, point = arguments(t)
        return le.log_prob(le.constrained_normal(**given), point)

    got, want = (jax.jit(jax.vmap(jax.hessian(f)))(t) for f in (ours, lambda t: exact(t)[2]))
    assert_allclose(got, want, rtol=1e-7, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["islands", pytest.param("overlapping", marks=pytest.mark.long)])
def test_draws_and_averages_have_their_gradients(name, key):
    (arguments, exact), t = moving(name), jnp.array([1.5, 0.1, 0.3, -0.2])
    i = int(np.diag(exact(t)[1]).argmax())

    def ours(t, key):
        dist = le.constrained_normal(**arguments(t)[0])
        chance = le.expectation(key, dist, lambda x: x[i] > level, 250).value
        return jnp.stack([(le.sample(key, dist, 250) ** 2).sum(-1).mean(), chance])

    def theirs(t):
        mean, cov, _ = exact(t)
        return jnp.stack(
            [
                mean @ mean + jnp.trace(cov),
                jax.scipy.stats.norm.cdf(mean[i], level, cov[i, i] ** 0.5),
            ]
        )

    level, run = float(exact(t)[0][i]) + 0.3, jax.jit(jax.jacrev(ours))
    found = np.array([run(t, k) for k in jax.random.split(key, 40)])
    assert_mean(found[:, None], jax.jacrev(theirs)(t), slack=1e-9)


def test_a_scale_alone_factorises_nothing():
    given, x = problem("islands")

    def density(scale):
        precision = BCOO.from_scipy_sparse(given["precision"]) / scale**2
        return le.log_prob(le.constrained_normal(**given | dict(precision=precision)), x)

    program = str(jax.make_jaxpr(jax.value_and_grad(density))(2.0))
    assert not [word for word in ("cholesky", "scan", "callback") if word in program]
    want = jax.value_and_grad(
        lambda s: truth(given["mean"], given["precision"].toarray() / s**2, given["C"], x)[2]
    )(2.0)
    assert_allclose(jax.jit(jax.value_and_grad(density))(2.0), want, rtol=1e-9)
    assert np.isnan(jax.jit(density)(np.nan))


def test_observed_values_far_from_the_mean(key):
    seen, steps = np.arange(601) % 200 == 0, differences(601)
    bounds = dict(lower=np.where(seen, 1e5, -INF), upper=np.where(seen, 1e5, INF))
    dist = le.constrained_normal(np.zeros(601), precision=steps.T @ steps, **bounds)
    x = le.sample(key, dist, 1, num_chains=256)
    assert (x[..., ::200] == 1e5).all()
    assert_mean(x[..., 100::200], 1e5)
    assert_mean((x[..., 100::200] - 1e5) ** 2, 50)
    assert le.log_mass(key, dist).value == -INF
    assert le.log_mass(key, dist, given_hidden=True).value == 0


@pytest.mark.slow
@pytest.mark.parametrize("n", [500, 501])
def test_both_sides_of_the_threshold_offer_the_same(n, key):
    variances = np.linspace(1, 2, n)
    dist = le.constrained_normal(np.ones(n), variances, C=np.ones(n))
    mean, cov, density = truth(np.ones(n), np.diag(1 / variances), np.ones((1, n)), np.zeros(n))
    assert_allclose(le.mode(dist), mean, atol=1e-9)
    assert_allclose(le.mode(jax.jit(lambda d: d.with_mean(2))(dist)), 2 * mean, atol=1e-9)
    assert_allclose(le.log_prob(dist, np.zeros(n)), density)
    assert le.log_mass(key, dist).value == 0
    assert_allclose(le.moments(key, dist, 1000).cov.value, cov, atol=0.25)
    draws, info = le.sample(key, dist, 9, method="hmc", return_info=True)
    assert info.method == "independent"
    assert_allclose(draws, jax.jit(lambda d: le.sample(key, d, 9))(dist), atol=1e-9)
    init, step = le.lin_ess(dist)
    assert abs(step(key, init(draws[0, 0]))[0].position.sum()) < 1e-9


def test_an_improper_problem_names_its_component():
    Q = sparse.block_diag([lattice(4), lattice(3), sparse.csr_array((1, 1))], "csr")
    C, bends = sums([16, 9, 1]), differences(12, 2)
    for precision, rows, message in (
        (Q, C[[0, 2]], "component of 9 variables that holds 16, 17"),
        (Q, C[:2], "variable 25, which has no neighbour"),
        (Q, sparse.vstack([C[[0]] + C[[1]], C[[2]]]), r"component of \d+ variables"),
        (
            sparse.block_diag([lattice(4), bends.T @ bends]),
            sums([16, 12]),
            "of 12 variables that holds 16",
        ),
        (lattice(4) - 2 * sparse.eye_array(16), np.ones(16), "not positive semi-definite"),
        (sparse.tril(lattice(4)), np.ones(16), "not symmetric"),
    ):
        with pytest.raises(ValueError, match=message):
            le.constrained_normal(np.zeros(precision.shape[0]), precision=precision, C=rows)


@pytest.mark.slow
def test_traced_faults_have_a_status():
    Q = lattice(4).tocoo()

    @jax.jit
    def status(values, d):
        precision = BCOO((values, np.c_[Q.row, Q.col]), shape=Q.shape)
        C = np.tile(np.arange(16) - 7.0, (2, 1))
        return le.constrained_normal(np.zeros(16), precision=precision, C=C, d=d).status

    assert status(Q.data, np.ones(2)) == le.Status.OK
    assert status(Q.data, np.arange(2.0)) == le.Status.INFEASIBLE
    for values in (-Q.data, 0 * Q.data, Q.data + (Q.row > Q.col) * 0.1, Q.data * np.nan):
        assert status(values, np.ones(2)) == le.Status.INVALID


def test_a_factor_that_would_not_fit_is_refused_with_its_size():
    n = 40_000
    star = laplacian(n, np.zeros(n - 1, int), np.arange(1, n))
    with pytest.raises(ValueError, match=r"would take [\d.]+ GiB, since its bandwidth is"):
        le.constrained_normal(np.zeros(n), precision=star, C=np.ones(n))
    assert "gibbs" in repr(le.constrained_normal(np.zeros(n), precision=star + sparse.eye_array(n)))


def test_a_large_conflict_is_named():
    with pytest.raises(le.InfeasibleError, match=r"row \d of C"):
        le.constrained_normal(np.zeros(3000), 1, C=np.ones((2, 3000)), d=[0, 1])
