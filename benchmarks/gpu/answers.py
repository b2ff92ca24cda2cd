"""Calls with closed forms, for `make check`.

Each gives a call that returns values and their standard errors, the truth, and an allowance for
rounding and for the noise of a gradient. Most use variables with correlations of one half, of which
`n` are all negative with probability `1 / (n + 1)`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats

import jax_lin_ess as le
from benchmarks import problems

KEY, ROWS = np.zeros(2, np.uint32), 2000
HALF_NORMAL = (2 / np.pi) ** 0.5


def halves(n):
    return 0.5 + 0.5 * np.eye(n)


def averaged(values):
    return values.mean(0), values.std(0) / len(values) ** 0.5


def boxes(n, **options):
    def call():
        return averaged(jnp.exp(le.log_cdf(jnp.zeros((ROWS, n)), 0, halves(n), **options).value))

    return call, 1 / (n + 1), 2e-5


def censored_rows():
    """Given that the first of five is zero, the others have correlations of a third."""
    lower = np.tile([0, -np.inf, -np.inf, -np.inf, -np.inf], (ROWS, 1))
    t = np.linspace(-9, 9, 2001)
    chance = np.trapezoid(stats.norm.cdf(t / 2**0.5) ** 4 * stats.norm.pdf(t), t)

    def call():
        return averaged(jnp.exp(le.log_likelihood(lower, 0, 0, halves(5)).value))

    return call, stats.norm.pdf(0) * chance, 1e-5


def orthant_mass():
    dist = le.constrained_normal(**problems.orthant(20))
    return lambda: le.log_mass(KEY, dist), -np.log(21), 1e-4


def mass_gradient():
    """In the mean of the first of three, which leaves two with a correlation of a third."""
    dist = le.constrained_normal(**problems.orthant(3))
    slope = jax.jit(jax.grad(lambda mean: le.log_mass(KEY, dist.with_mean(mean)).value))
    truth = 4 * stats.norm.pdf(0) * (1 / 4 + np.arcsin(1 / 3) / (2 * np.pi))
    return lambda: (slope(jnp.zeros(3)), 0), truth, 1e-4


def density():
    """With three variables, its constant comes from quadrature."""
    dist, x = le.constrained_normal(**problems.orthant(3)), np.ones(3)
    truth = stats.multivariate_normal(cov=halves(3)).logpdf(x) + np.log(4)
    return lambda: (le.log_prob(dist, x, key=KEY), 0), truth, 1e-4


def first_moments():
    dist = le.constrained_normal([0, 0], 1, A=np.eye(2))
    return lambda: le.moments(KEY, dist, 50, num_chains=1024).mean, HALF_NORMAL, 1e-5


def mean_and_its_slope():
    """The slope of a truncated normal's mean is its variance."""
    dist = le.constrained_normal([0, 0], 1, A=np.eye(2))

    def first_mean(mean):
        return le.moments(KEY, dist.with_mean(mean), 200, num_chains=1024).mean.value[0]

    both = jax.jit(lambda mean: jnp.append(first_mean(mean), jax.grad(first_mean)(mean)))
    return lambda: (both(jnp.zeros(2)), 0), np.array([HALF_NORMAL, 1 - HALF_NORMAL**2, 0]), 3e-3


def traced_with_start():
    @jax.jit
    @jax.vmap
    def draws(key, sd):
        dist = le.constrained_normal(jnp.zeros(2), sd**2, A=[1, -1], start=[1, 0])
        return (le.sample(key, dist, 4) @ np.array([1, -1]) / sd).mean()

    keys, sd = jax.random.split(KEY, 1024), jnp.linspace(0.5, 2, 1024)
    return lambda: averaged(draws(keys, sd)), 2**0.5 * HALF_NORMAL, 1e-5


def sparse_sweep():
    """Positive pairs with a correlation of one half."""
    precision = sparse.kron(sparse.eye_array(5000), np.linalg.inv(halves(2)), "csr")
    dist = le.constrained_normal(np.zeros(10_000), precision=precision, lower=0)
    truth = 9 / 8 * HALF_NORMAL
    return lambda: averaged(le.sample(KEY, dist, 10, num_chains=64).mean((1, 2))), truth, 1e-5


def zero_sum_field():
    """Its energy is a chi-square."""
    Q = problems.lattice(50)
    dist = le.constrained_normal(np.zeros(2500), precision=Q, C=np.ones(2500))

    def call():
        x = np.asarray(le.sample(KEY, dist, 50)).reshape(-1, 2500)
        return averaged(((x @ Q) * x).sum(1, dtype=x.dtype))

    return call, 2499, 1e-2


def mode():
    dist = le.constrained_normal([1, 0], 1, A=[-1, 1])
    return lambda: (jax.jit(le.mode)(dist), 0), 0.5, 1e-5


def mean_square():
    dist = le.constrained_normal([0, 0], 1, A=[1, -1])

    def call():
        return le.expectation(KEY, dist, lambda x: (x[0] - x[1]) ** 2, 50, num_chains=1024)

    return call, 2, 1e-5


def steps():
    """Each of the four takes 30 steps from one point. The mean is that of `sparse_sweep`."""
    dist = le.constrained_normal(np.zeros(2), halves(2), lower=0)

    def last_position(algorithm, key):
        def move(state, key):
            return algorithm.step(key, state)

        return jax.lax.scan(move, algorithm.init(dist.start), jax.random.split(key, 30))[0].position

    @jax.jit
    @jax.vmap
    def positions(key):
        makers = le.gibbs, le.guided, le.hmc, le.lin_ess
        return jnp.stack([last_position(make(dist), key) for make in makers])

    keys = jax.random.split(KEY, 4096)
    return lambda: averaged(positions(keys)), 9 / 8 * HALF_NORMAL, 1e-5


def reduction():
    """Two standard normals whose sum is 2 each have a mean of 1."""
    nearest = jax.jit(lambda d: le.affine_reduction([0, 0], 1, C=[1, 1], d=d).g)
    return lambda: (nearest(-2.0), 0), 1, 1e-5


def numpyro_density():
    """That of `density`, through NumPyro's interface."""
    dist, x = le.numpyro.ConstrainedNormal(np.zeros(3), halves(3), lower=0), jnp.ones(3)
    truth = stats.multivariate_normal(cov=halves(3)).logpdf(x) + np.log(4)
    log_prob = jax.jit(dist.log_prob)
    return lambda: (log_prob(x), 0), truth, 1e-4


ANSWERS = {
    "log_cdf": lambda: boxes(5),
    "log_cdf, Student's t": lambda: boxes(2, df=4),
    "log_likelihood": censored_rows,
    "log_mass": orthant_mass,
    "log_mass, gradient": mass_gradient,
    "log_prob": density,
    "moments": first_moments,
    "moments, with a gradient": mean_and_its_slope,
    "start under vmap": traced_with_start,
    "sparse sweep": sparse_sweep,
    "zero-sum field": zero_sum_field,
    "mode": mode,
    "expectation": mean_square,
    "the four steps": steps,
    "affine_reduction": reduction,
    "NumPyro's log_prob": numpyro_density,
}
