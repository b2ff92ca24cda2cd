"""`log_mass`: the probability of the region, from the weights of guided draws."""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.derivatives.refusal import first_order_only
from jax_lin_ess.derivatives.variation import (
    Tangent,
    effect_at,
    linearise,
    no_tangent,
    read_tangent,
    score_at_anchor,
)
from jax_lin_ess.distribution.normal import ConstrainedNormal, unwrap
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.routes import fitted
from jax_lin_ess.estimates import annealing
from jax_lin_ess.estimates.estimate import Estimate, Integral, Weighted
from jax_lin_ess.estimates.lattice import integrate
from jax_lin_ess.fitting.region import Region
from jax_lin_ess.numerics.arrays import Array, namespace, own_arithmetic, select, shared
from jax_lin_ess.numerics.devices import public
from jax_lin_ess.numerics.tracing import (
    fetched,
    on_device,
    on_host_if_small,
    possibly,
    surely,
    without_tangents,
)
from jax_lin_ess.problem.reading import as_array, as_count, check_key

DEFAULT_DRAWS = 20_000

MOST_DRAWS = 2**27
"""Eight rounds of this many still count in 32 bits."""

FEW_FACES = 6
"""With no more faces than this the weights hardly ever collapse, so a traced call does not compile
the remedy. If they do, its standard error is infinite."""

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
    check_key(key)
    num_draws = as_count("num_draws", num_draws, 1)
    if num_draws > MOST_DRAWS:
        raise ValueError(
            f"`num_draws`={num_draws:,} is past the limit, {MOST_DRAWS:,}. Average over keys."
        )
    zero = shared(np.zeros((), dist.dtype))
    return _log_integral(num_draws, as_mass, dist, key) if dist.region.num_faces else (zero, zero)


@public
def log_mass(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int = DEFAULT_DRAWS,
    *,
    given_hidden: bool = False,
) -> Estimate[jax.Array]:
    """`Estimate` of `log P(inequalities | equalities)`. The value is differentiable.

    Args:
        num_draws: The effort: the standard error is about `num_draws ** -0.5` or less. Uneven
            weights get up to eight times as many draws, and collapsed ones a slower method.
        given_hidden: Inequalities that hide an equality have no mass, and give `-inf`. With this
            set, the probability is conditioned on those equalities too.
    """
    prepared = fitted(unwrap(dist))
    support, centre = without_tangents((prepared.support, prepared.region.centre))
    if surely(support.intrinsic):
        raise ValueError(
            "`log_mass` has no meaning under a singular `precision`: there is no normal whose mass "
            "the region could be. `log_prob` with a `key` still gives the normalised density."
        )
    mass = log_integral(key, prepared, num_draws, as_mass=True)
    hidden = fetched(support.is_equality)[prepared.problem.d.size :].any()
    facts = (
        prepared.ok & ~fetched(support.intrinsic),
        hidden & ~fetched(as_array("given_hidden", given_hidden)).astype(bool),
        fetched(support.scale),
        fetched(centre),
    )
    return on_device(on_host_if_small(_settled, 1, mass, facts)(*mass, *facts))


@jax.jit
def _settled(
    value: Array, error: Array, ok: Array, no_mass: Array, scale: Array, centre: Array
) -> Estimate[Array]:
    xp, exact = namespace(value), no_mass | ~(scale > 0).any()
    value = xp.where(no_mass, -np.inf, xp.where(exact, 0, value - (centre**2).sum() / 2))
    return Estimate(xp.where(ok, value, np.nan), xp.where(ok, xp.where(exact, 0, error), np.nan))
