"""LIN-ESS: elliptical slice sampling under linear constraints (Gessner, Kanjilal and Hennig, 2020).

For `z ~ N(0, I)` subject to `G z + k >= 0`, draw `nu ~ N(0, I)` and move to

    z cos(theta) + nu sin(theta),

with `theta` uniform over all the arcs of that ellipse that lie in the region. The slacks are
carried along, so a step needs only the product `G nu`, which does not depend on the position.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jax_lin_ess._tuned.fusion import FEW_ROWS, stage
from jax_lin_ess._tuned.polynomials import sine
from jax_lin_ess.mcmc.arcs import (
    Arc,
    blocked_intervals,
    choose_by_sorting,
    choose_by_walking,
    half_angle,
)
from jax_lin_ess.mcmc.kernel import Kernel, Run, State, Steps, Target, scan_steps
from jax_lin_ess.mcmc.random import Keys, normal, uniform


class _Region(NamedTuple):
    G: jax.Array
    k: jax.Array
    z0: jax.Array  # the origin
    slack_at_origin: jax.Array

    def keep_positive(self, slack: jax.Array) -> jax.Array:
        return jnp.maximum(slack, jnp.finfo(slack.dtype).eps * self.slack_at_origin)


class _Point(NamedTuple):
    a: jax.Array  # z - z0
    slack: jax.Array  # G z + k


class _Noise(NamedTuple):
    nu: jax.Array
    q: jax.Array  # G nu
    uniforms: jax.Array  # one to choose an arc, and one for the place on it


def step(
    choose_arc: Callable[..., Arc], region: _Region, point: _Point, noise: _Noise
) -> tuple[_Point, jax.Array]:
    """One step of one chain. Also returns whether it moved."""
    (a, slack), (nu, q, uniforms) = point, noise
    p = slack - region.k
    half = half_angle(choose_arc(*blocked_intervals(slack, p, q), uniforms[0]), uniforms[1])
    half_sine, half_cosine = sine(half), sine(jnp.pi / 2 - abs(half))
    cos_less_one, sin = stage(-2 * half_sine**2), stage(2 * half_sine * half_cosine)

    # A step that rounding takes outside stays where it is. To draw again would bias the chain.
    moved = (slack + cos_less_one * p + sin * q).min() > 0
    cos_less_one, sin = jnp.where(moved, cos_less_one, 0), jnp.where(moved, sin, 0)
    a = a + (cos_less_one * (a + region.z0) + sin * nu)
    return _Point(a, region.keep_positive(slack + cos_less_one * p + sin * q)), moved


def _run(region: _Region, state: State, keys: Keys, is_active: jax.Array) -> Steps:
    G, dtype = region.G, region.G.dtype
    # XLA vectorises along the last axis. With few constraints, the chains go there.
    chains_last = len(G) <= FEW_ROWS
    axis = int(chains_last)

    def step_all(points: _Point, noise: _Noise) -> tuple[_Point, jax.Array, jax.Array]:
        # XLA's sort is slow on a CPU. An accelerator would wait for the host at each turn of a
        # walk.
        walking, sorting = (
            jax.vmap(functools.partial(step, choose_arc, region), axis, (axis, 0))
            for choose_arc in (choose_by_walking, choose_by_sorting)
        )
        points, moved = jax.lax.platform_dependent(points, noise, cpu=walking, default=sorting)
        return points, points.a, moved

    nu = normal(keys, G.shape[1], dtype, first=2, chains_last=chains_last)
    # As a batched product, this leaves the axes in order. `G @ nu` would transpose its result.
    q = jnp.broadcast_to(G, (len(nu), *G.shape)) @ nu if chains_last else nu @ G.T
    noise = _Noise(nu, q, uniform(keys, 2, dtype, chains_last=chains_last))
    # Each chunk computes the slacks afresh, so that their rounding does not build up.
    slack = region.keep_positive(region.slack_at_origin + state.position @ G.T)
    first = _Point(jnp.moveaxis(state.position, 0, axis), jnp.moveaxis(slack, 0, axis))
    last, path, moved = scan_steps(step_all, first, noise, is_active)
    return Steps(State(jnp.moveaxis(last.a, axis, 0)), jnp.moveaxis(path, 1 + axis, 1), moved)


def bind(target: Target) -> Run:
    G, slack, z0 = map(jnp.asarray, (*target.frame.faces(), target.frame.gradient))
    return functools.partial(_run, _Region(G, slack - G @ z0, z0, slack))


LIN_ESS = Kernel("lin_ess", lambda dist: dist.standard.frame, bind, chunk_draws=4096, tile=1024)
