"""Without inequalities, `z` is standard normal and needs no chain."""

import functools

import jax
import jax.numpy as jnp

from jax_lin_ess.mcmc.kernel import Kernel, Run, State, Steps, Target
from jax_lin_ess.mcmc.random import Keys, normal


def run(target: Target, state: State, keys: Keys, is_active: jax.Array) -> Steps:
    z0 = target.frame.gradient  # of the origin
    path = normal(keys, len(z0), z0.dtype) - z0
    return Steps(state, path, jnp.ones(path.shape[:2], bool))


def bind(target: Target) -> Run:
    return functools.partial(run, target)


UNCONSTRAINED = Kernel(
    "unconstrained", lambda dist: dist.standard.frame, bind, chunk_draws=256, is_independent=True
)
