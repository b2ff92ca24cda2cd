"""The mass of any region, measured from its anchor. It has first derivatives only."""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.derivatives.refusal import first_order_only
from jax_lin_ess.derivatives.variation import (
    Tangent,
    affine_map,
    effect_at,
    linearise,
    no_tangent,
    read_tangent,
    score_at_anchor,
)
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import fitted
from jax_lin_ess.estimates import annealing
from jax_lin_ess.estimates.estimate import Estimate, Integral, Weighted
from jax_lin_ess.estimates.lattice import integrate
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.integrals.union import chance_beyond
from jax_lin_ess.numerics.arrays import Array, namespace, own_arithmetic, select, shared
from jax_lin_ess.numerics.loops import either
from jax_lin_ess.numerics.random import key_words
from jax_lin_ess.numerics.special import upper_tail
from jax_lin_ess.numerics.tracing import fetched, possibly, surely, without_tangents
from jax_lin_ess.numerics.truncated import FAR

FEW_FACES = 6
"""With no more faces than this the weights hardly ever collapse, so a traced call does not compile
the remedy. If they do, its standard error is infinite."""

SELDOM = 0.5
"""If the faces' chances of being crossed add up to less, the chance of leaving is estimated."""

_Mass: TypeAlias = tuple[jax.Array, jax.Array]


@functools.partial(jax.jit, static_argnums=4)
@own_arithmetic
def _rescue(
    region: Region, key: jax.Array, guided: Integral, wanted: jax.Array, num_draws: int
) -> Integral:
    rounds = len(guided.points.weights) // annealing.CHAINS if guided.points else 0
    return select(wanted, annealing.anneal(region, key, wanted, num_draws, rounds), guided)


def _estimate(num_draws: int, dist: Prepared, key: jax.Array, keep: bool) -> Integral:
    integral, collapsed = integrate(dist.region, key, num_draws, keep)
    if not possibly(collapsed):
        return integral
    if dist.region.num_faces <= FEW_FACES and not surely(collapsed):
        return integral._replace(error=jnp.where(collapsed, np.inf, integral.error))
    return _rescue(dist.region, key, integral, collapsed & dist.ok, num_draws)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_integral(num_draws: int, as_mass: bool, dist: Prepared, key: jax.Array) -> _Mass:
    """An `Integral`. Its derivative is the log mass's, or else lacks the score at the anchor."""
    return _estimate(num_draws, dist, key, keep=False)[:2]


@functools.partial(jax.jit, static_argnums=0)
@own_arithmetic
def _mean_score(as_mass: bool, dist: Prepared, tangent: Tangent, points: Weighted) -> jax.Array:
    offsets = jnp.where(points.weights[:, None] > 0, points.offsets, 0)
    weights = jnp.where(dist.ok, points.weights / points.weights.sum(), jnp.nan)
    variation = linearise(dist, tangent)
    mean = weights @ effect_at(dist, variation, offsets).score
    if not as_mass:
        return mean
    return (mean + score_at_anchor(dist, variation)) * jnp.where(dist.support.intrinsic, jnp.nan, 1)


@own_arithmetic
def _log_integral_jvp(
    num_draws: int,
    as_mass: bool,
    primals: tuple[Prepared, jax.Array],
    tangents: tuple[Prepared, jax.Array],
) -> tuple[_Mass, _Mass]:
    dist, key = first_order_only(primals)
    value, error, points = _estimate(num_draws, dist, key, keep=True)
    change = _mean_score(as_mass, dist, read_tangent(dist, tangents[0]), points)
    return (value, error), (change, no_tangent(error))


_log_integral.defjvp(_log_integral_jvp, symbolic_zeros=True)


def log_integral(key: jax.Array, dist: Prepared, num_draws: int, as_mass: bool = False) -> _Mass:
    """Of a `dist` that is `fitted`. Without faces it is not needed, and is left zero."""
    zero = shared(np.zeros((), dist.dtype))
    return _log_integral(num_draws, as_mass, dist, key) if dist.region.num_faces else (zero, zero)


def _depths(dist: Prepared) -> Array:
    """Of the mean behind each face, in standard deviations."""
    region, scale = fetched(without_tangents((dist.region, dist.support.scale)))
    depths = region.slack - region.standard.faces @ region.centre
    return namespace(depths).where(scale > 0, depths, FAR)


@functools.partial(jax.jit, static_argnums=2)
@own_arithmetic
def _from_outside(key: jax.Array, dist: Prepared, num_draws: int) -> _Mass:
    (point, W), support, used = affine_map(dist), dist.support, dist.support.scale > 0
    rows, offsets = (array[support.rows] for array in dist.problem.constraints())
    rows, offsets = support.scale[:, None] * rows, support.scale * jnp.where(used, offsets, 0)
    G, level = rows @ W, rows @ (point - W @ jax.lax.stop_gradient(dist.region.centre)) + offsets
    # The prepared faces have more digits, and these have the derivative.
    G = jax.lax.stop_gradient(dist.region.standard.faces - G) + G
    level = _depths(dist) + (level - jax.lax.stop_gradient(level))
    length = jnp.sqrt(jnp.where(used, (G * G).sum(1), 1))
    found = chance_beyond(-G / length[:, None], level / length, key_words(key), num_draws)
    return found.complement()[:2]


def _from_inside(key: jax.Array, dist: Prepared, num_draws: int) -> _Mass:
    dist = fitted(dist)
    value, error = log_integral(key, dist, num_draws, as_mass=True)
    centre, ok = fetched(without_tangents(dist.region.centre)), dist.ok
    value, error = fetched((value, error))
    value = value - (centre**2).sum() / 2
    return namespace(value).where(ok, value.clip(max=0), np.nan), error


@np.errstate(under="ignore")
def anchored_mass(key: jax.Array, dist: Prepared, num_draws: int) -> Estimate[jax.Array]:
    seldom = upper_tail(_depths(dist)).sum() < SELDOM
    ways = (functools.partial(way, key, dist, num_draws) for way in (_from_outside, _from_inside))
    return Estimate(*either(seldom, *ways))
