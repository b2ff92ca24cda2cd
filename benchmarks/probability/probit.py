"""A multivariate probit likelihood and its gradient: `log_cdf` beside a plain JAX GHK simulator.

The error is the root-mean-square distance, over random numbers, from a gradient with 2^13 draws.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from scipy.stats import qmc

import jax_lin_ess as le
from benchmarks import common

OBSERVATIONS, COVARIATES, POINTS, REPEATS = 1000, 3, 512, 6


def simulate(n):
    rng = np.random.default_rng(n)
    X, slopes = rng.normal(size=(OBSERVATIONS, COVARIATES)), rng.normal(0, 0.5, (COVARIATES, n))
    root = np.eye(n) + np.tril(rng.normal(0.2, 0.4, (n, n)), -1)
    noise = rng.normal(size=(OBSERVATIONS, n)) @ (root / np.linalg.norm(root, axis=1)[:, None]).T
    return (slopes, root), X, np.sign(X @ slopes + noise)


def orthants(parameters, X, signs):
    slopes, root = parameters
    root = jnp.tril(root) / jnp.linalg.norm(jnp.tril(root), axis=1)[:, None]
    return signs * (X @ slopes), root


def ours(parameters, X, signs, key, num_draws=None):
    upper, root = orthants(parameters, X, signs)
    cov = root @ root.T * signs[:, None] * signs[..., None]
    return le.log_cdf(upper, 0, cov, key=key, num_draws=num_draws).value.sum()


def ghk(parameters, X, signs, uniforms):
    def one(upper, L):
        weights, z = 1, []
        for j in range(len(L)):
            chance = ndtr((upper[j] - sum(L[j, i] * z[i] for i in range(j))) / L[j, j])
            weights = weights * chance
            z.append(ndtri(jnp.maximum(uniforms[j] * chance, 1e-300)))
        return jnp.log(weights.mean())

    upper, root = orthants(parameters, X, signs)
    return jax.vmap(one)(upper, root * signs[:, None] * signs[..., None]).sum()


def flat(gradient):
    return np.concatenate([np.ravel(leaf) for leaf in gradient])


def measure(function, data, noises, truth):
    """Seconds to trace and compile, the compiled call, and the gradient's error."""
    jax.clear_caches()
    wait, program = common.seconds(
        lambda: jax.jit(jax.value_and_grad(function)).lower(*data, noises[0]).compile()
    )
    misses = [np.sum((flat(program(*data, noise)[1]) - truth) ** 2) for noise in noises]
    return wait, functools.partial(program, *data, noises[0]), np.mean(misses) ** 0.5


def main():
    jax.config.update("jax_enable_x64", True)
    common.print_setting()
    common.print_header("Outcomes", "Gradient's error", "GHK", "Seconds", "GHK", "Compiling", "GHK")
    for n in (2, 5, 10):
        data, keys = simulate(n), jax.random.split(jax.random.key(0), REPEATS + 1)
        truth = flat(jax.jit(jax.grad(ours), static_argnums=4)(*data, keys[-1], 2**13))
        points = [qmc.Sobol(n, seed=seed).random(POINTS).T for seed in range(REPEATS)]
        results = measure(ours, data, keys[:-1], truth), measure(ghk, data, points, truth)
        waits, calls, errors = zip(*results, strict=True)
        common.print_row(str(n), *errors, *common.median_seconds(*calls), *waits)


if __name__ == "__main__":
    main()
