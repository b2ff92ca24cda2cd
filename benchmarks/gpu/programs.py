"""The programs that `make gpu-check` compiles. Each is a function and its arguments."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jax_lin_ess as le
from benchmarks import problems

CHAINS, DRAWS, ROWS, BATCH = 4096, 100, 100_000, 1024
COV = 0.5 + 0.5 * np.eye(5)


def polytope():
    return le.constrained_normal(**problems.random_polytope(20, 40))


def draw(method, key, dist):
    return le.sample(key, dist, DRAWS, num_chains=CHAINS, method=method)


def orthant():
    return le.constrained_normal(**problems.orthant(100))


def closed_over(method, make=polytope):
    return functools.partial(draw, method, dist=make()), jax.random.key(0)


def as_argument(method, make=polytope):
    return functools.partial(draw, method), jax.random.key(0), make()


def sparse_sweep():
    dist = le.constrained_normal(**problems.signed_field())
    return lambda key: le.sample(key, dist, 10, num_chains=256), jax.random.key(0)


def log_cdf():
    return lambda upper: le.log_cdf(upper, 0, COV).value, jnp.zeros((ROWS, 5))


def log_likelihood():
    def rows(lower, upper):
        return le.log_likelihood(lower, upper, 0, COV).value

    return rows, jnp.zeros((ROWS, 5)), jnp.zeros((ROWS, 5))


def log_mass_gradient():
    dist = polytope()

    def mass(mean, key):
        return le.log_mass(key, dist.with_mean(mean)).value

    return jax.value_and_grad(mass), jnp.zeros(20), jax.random.key(0)


def start_under_vmap():
    def one(key, mean, variances):
        region = dict(C=np.ones(8), d=-1, lower=0, start=np.full(8, 1 / 8))
        return le.sample(key, le.constrained_normal(mean, variances, **region), 4)

    return jax.vmap(one), jax.random.split(jax.random.key(0), BATCH), *[jnp.ones((BATCH, 8))] * 2


METHODS = "lin_ess", "gibbs", "guided", "hmc", "independent", "auto"
PROGRAMS = {
    **{method: functools.partial(closed_over, method) for method in METHODS},
    **{f"{method}, argument": functools.partial(as_argument, method) for method in METHODS},
    "auto, 100 dimensions": functools.partial(closed_over, "auto", orthant),
    "auto, 100 dimensions, argument": functools.partial(as_argument, "auto", orthant),
    "sparse sweep": sparse_sweep,
    "log_cdf": log_cdf,
    "log_likelihood": log_likelihood,
    "log_mass, gradient": log_mass_gradient,
    "start under vmap": start_under_vmap,
}
