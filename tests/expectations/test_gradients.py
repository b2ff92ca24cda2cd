import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_lin_ess as le
from benchmarks import problems
from tests.expectations import quadrature
from tests.support import as_jax, assert_mean, assert_within, named, quick_and_slow

COV = np.array([[1, 0.3, -0.2], [0.3, 1.5, 0.4], [-0.2, 0.4, 0.8]])
ROOT = np.array([[1, 0.2], [-0.3, 0.9], [0.5, 0.5]])
INF = np.inf
PROBLEMS = {
    "bounded_with_an_equality": dict(
        mean=[0.2, -0.1, 0.4], cov=COV, A=[[1, 0, 0], [-1, -0.6, 0.2]], b=[0.5, 1],
        C=[[0.3, 0.5, 1]], d=[-0.4], lower=[-INF, -0.8, -INF], upper=[INF, INF, 0.9],
    ),
    "unbounded_by_precision": dict(
        mean=[-0.5, 0.3, 0], precision=COV, A=[[1, 0.4, 0], [0.2, -1, 0]], b=[-0.3, 0.7],
        C=[[0, 0.5, 1]], d=[0.3],
    ),
    "singular": dict(mean=[0.1, 0, -0.2], cov_factor=ROOT, A=[[0, 0, 1], [1, -1, 0]], b=[0, 0.5]),
    "equal_variances": dict(mean=[0, 0], cov=[1, 1], A=[[1, 0]], b=[0], upper=[INF, 0.5]),
}  # fmt: skip


def smooth(x, xp=jnp):
    return xp.sin(x[..., 0] + 0.5 * x[..., 1]) + 0.3 * x[..., -1] ** 2


def assert_gradients(estimates, truth, bias=0.0, precision=0.03):
    """`estimates` holds independent repeats, whose mean must be both right and sharp."""
    for name, value in truth.items():
        assert_mean(estimates[name][:, None], value, slack=bias * abs(value) + 1e-4)
        assert np.std(estimates[name], 0).max() / len(estimates[name]) ** 0.5 < precision


@pytest.mark.parametrize(
    ("name", "x64"),
    [
        pytest.param("bounded_with_an_equality", False, marks=pytest.mark.truth),
        *((name, True) for name in PROBLEMS),
    ],
)
@pytest.mark.slow
def test_gradients_match_differences_of_quadrature(name, x64, key):
    problem = {k: np.asarray(v, float) for k, v in PROBLEMS[name].items()}
    row = np.array([1.0, 0, 0.5][: len(problem["mean"])])

    def estimates(problem, key):
        dist, options = le.constrained_normal(**problem), dict(num_chains=128)
        both = le.expectation(key, dist, lambda x: (smooth(x), x @ row > 0.6), 100, **options).value
        through_draws = smooth(le.sample(key, dist, 30, **options)).mean()
        return (
            *both,
            through_draws,
            le.log_mass(key, dist, 4000).value,
        )

    with jax.enable_x64(x64):
        run = jax.jit(jax.jacrev(estimates))
        repeats = [run(as_jax(problem), k) for k in jax.random.split(key, 24)]
    expectation, indicator, draws, mass = jax.tree.map(lambda *a: np.stack(a), *repeats)

    def truth(function):
        return quadrature.gradient(function, problem)

    of_smooth = truth(
        lambda p: quadrature.integrate(p, lambda x: smooth(x, np)) / quadrature.mass(p)
    )
    assert_gradients(expectation, of_smooth)
    assert_gradients(draws, of_smooth, bias=0.03)
    assert_gradients(mass, truth(lambda p: np.log(quadrature.mass(p))))
    of_indicator = truth(lambda p: quadrature.mass(p, (row, -0.6)) / quadrature.mass(p))
    assert_gradients(indicator, of_indicator, bias=0.01)


@pytest.mark.parametrize("name", quick_and_slow(["paper_both"], problems.SUITE))
def test_gradient_of_the_mean_is_covariance_times_precision(name, key):
    problem, rng = named(name), np.random.default_rng(0)
    dist, mean = le.constrained_normal(**problem), jnp.asarray(problem["mean"])
    x = np.asarray(le.sample(key, dist, 4, num_chains=2048, thin=3))
    weights = rng.standard_normal(len(mean)) / (x.std((0, 1)) + 1e-6)
    # Along `cov @ weights`, the derivative of the mean of `weights @ x` is its variance.
    direction, squares = problem["cov"] @ weights, ((x - x.mean((0, 1))) @ weights) ** 2

    def both(mean):
        options = dict(num_chains=2048, method="gibbs", init=x[:, -1])
        moved, other = dist.with_mean(mean), jax.random.key(1)
        draws = le.sample(other, moved, 1, **options)
        return jnp.stack([le.moments(other, moved, 1, **options).mean.value, draws.mean((0, 1))])

    derivatives = jax.jvp(both, (mean,), (direction,))[1] @ weights
    assert_within(derivatives, squares.mean(), squares.std() / 2048**0.5)


@pytest.mark.parametrize("distance", quick_and_slow([7], [200]))
def test_gradient_through_draws_is_unbiased_in_a_far_tail(distance, key):
    def loss(mean, key):
        draws = le.sample(key, le.constrained_normal(mean, 1, lower=0), 1, num_chains=60_000)
        return (draws**2).mean()

    t = np.linspace(0, 40 / distance, 100_001)
    density = np.exp(-t * (distance + t / 2)) * np.r_[0.5, np.ones(100_000)]
    truth = np.cov(t, t**2, aweights=density, ddof=0)[0, 1]
    run = jax.jit(jax.grad(loss))
    ratios = np.array([run(-1.0 * distance, k) for k in jax.random.split(key, 30)]) / truth
    assert abs(ratios.mean() - 1) + 2 * ratios.std() / 30**0.5 < 0.03


@pytest.mark.slow
def test_differentiating_does_not_change_the_draws(key):
    def draw(mean):
        return le.sample(key, le.constrained_normal(mean, COV, lower=0), 5, method="lin_ess")

    for function in (draw, jax.jit(draw)):
        draws, tangent = jax.jvp(function, (jnp.zeros(3),), (jnp.ones(3),))
        np.testing.assert_allclose(draws, function(jnp.zeros(3)), atol=1e-9)
        assert np.isfinite(tangent).all()


def test_without_inequalities_the_draws_are_reparameterised_exactly(key):
    def draw(mean, sd):
        return le.sample(key, le.constrained_normal(mean, sd**2), 5)

    draws, tangent = jax.jvp(draw, (1.0, 2.0), (1.0, 1.0))
    np.testing.assert_allclose(tangent, 1 + (draws - 1) / 2)


def test_f_may_close_over_parameters(key):
    dist = le.constrained_normal([0], 1, lower=0)

    def value(rate):
        return le.expectation(key, dist, lambda x: jnp.exp(rate * x[0]), 5000).value

    truth = stats.halfnorm.expect(lambda x: x * np.exp(-x))
    assert jax.grad(jax.jit(value))(-1.0) == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_dependent_rows_and_hidden_equalities_move_together(key):
    def means(level):
        problem = dict(A=[[0, 0, 1], [0, 0, 2]], b=[-level, -2 * level], C=[[0, 1, 0], [0, 3, 0]])
        bounds = dict(lower=[level, -INF, -INF], upper=[level, INF, INF])
        dist = le.constrained_normal([0, 0, 0], 1, d=[-level, -3 * level], **problem, **bounds)
        return le.moments(key, dist, 1000, num_chains=64).mean.value

    np.testing.assert_allclose(jax.jit(jax.jacfwd(means))(0.0), [1, 1, 2 / np.pi], atol=0.02)


def test_wrong_derivatives_are_refused(key):
    def dist(mean):
        return le.constrained_normal(mean, 1, lower=0, start=1)

    def step(mean):
        init, step = le.lin_ess(dist(mean))
        return step(key, init(1.0))[0].position[0]

    with pytest.raises(TypeError, match="Differentiate `sample`"):
        jax.eval_shape(jax.grad(step), 0.0)
    for function in (
        lambda mean: le.sample(key, dist(mean), 2).sum(),
        lambda mean: le.moments(key, dist(mean), 2).mean.value[0],
    ):
        with pytest.raises(TypeError, match="first derivatives only"):
            jax.eval_shape(jax.hessian(jax.jit(function)), 0.0)


def in_a_map(f):
    return lambda t: jax.lax.map(f, t[None])[0]


def in_a_scan(f):
    return lambda t: jax.lax.scan(lambda total, _: (total + f(t), None), 0 * t, None, 2)[0]


QUESTIONS = {
    "mode": lambda key, dist: le.mode(dist)[0],
    "expectation": lambda key, dist: le.expectation(key, dist, lambda x: x[0], 10).value,
    "sample": lambda key, dist: le.sample(key, dist, 10).mean(),
}


@pytest.mark.parametrize("loop", [in_a_map, pytest.param(in_a_scan, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", QUESTIONS)
def test_a_second_derivative_in_a_loop_is_refused(name, loop, key):
    def answer(t):
        dist = le.constrained_normal([0, 0], [[1, 0.5], [0.5, 1]], A=jnp.array([1, t]), b=-1)
        return QUESTIONS[name](key, dist)

    def mixed(t):  # the inner derivative does not touch the distribution
        return jax.grad(loop(lambda weight: weight * answer(t)))(jnp.array(1.0))

    for function in (jax.grad(jax.grad(loop(answer))), jax.jacfwd(jax.jacfwd(loop(answer)))):
        with pytest.raises(TypeError, match="first derivatives only"):
            jax.make_jaxpr(function)(jnp.array(0.3))
    try:
        found = jax.grad(mixed)(jnp.array(0.3))
    except TypeError as error:
        assert "first derivatives only" in str(error)
    else:
        np.testing.assert_allclose(found, jax.grad(loop(lambda t: answer(t)))(jnp.array(0.3)))
