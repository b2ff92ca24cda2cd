"""`log_mass`: the probability of the region."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, namespace, shared
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.tracing import (
    fetched,
    fetched_if_small,
    on_device,
    or_numpy,
    surely,
    without_tangents,
)
from jax_lin_ess.distribution import ConstrainedNormal, unwrap, unwrap_any
from jax_lin_ess.estimate import Estimate, as_effort
from jax_lin_ess.prepare.arguments import as_array, check_key
from jax_lin_ess.probability.estimators import is_regular, or_fallback, smooth_mass, with_turning
from jax_lin_ess.probability.importance import importance_mass
from jax_lin_ess.sparse.problem import Sparse

DEFAULT_DRAWS = 20_000

CLOSED_FORM = 8
"""The standard error of a mass in closed form, in roundings."""


@public
def log_mass(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int = DEFAULT_DRAWS,
    *,
    given_hidden: bool = False,
) -> Estimate[jax.Array]:
    """`Estimate` of `log P(inequalities | equalities)`. The value is differentiable.

    For boxes, orthants, orderings and regions of up to six dimensions, its derivatives of every
    order are those of the number returned. Elsewhere the gradient is an estimate of its own.

    Args:
        num_draws: The effort: the standard error is about `num_draws ** -0.5` or less. Uneven
            weights get up to eight times as many draws, and collapsed ones a slower method.
        given_hidden: Inequalities that hide an equality have no mass, and give `-inf`. With this
            set, the probability is conditioned on those equalities too.
    """
    found, num_draws = unwrap_any(dist), as_effort(num_draws)
    check_key(key)
    given = as_array("given_hidden", given_hidden).astype(bool)
    if isinstance(found, Sparse) and not found.graph:
        return _independent_mass(found, given)
    prepared = unwrap(dist, "`log_mass` under a sparse precision or sparse rows")
    support = without_tangents(prepared.support)
    if surely(support.intrinsic):
        raise ValueError(
            "`log_mass` has no meaning under a singular `precision`: there is no normal whose mass "
            "the region could be. `log_prob` with a `key` still gives the normalised density."
        )
    mass = Estimate(*[shared(np.zeros((), prepared.dtype))] * 2)
    if prepared.region.num_constraints:
        tried = smooth_mass(key, prepared.problem, num_draws, is_regular(prepared))
        tried = with_turning(tried, key, prepared, num_draws)
        fallback = functools.partial(importance_mass, num_draws=num_draws)
        mass = or_fallback(tried.mass, tried.good, fallback, key, prepared)
    hidden = fetched(support.is_equality)[prepared.problem.d.size :].any()
    facts = (
        prepared.ok & ~fetched(support.intrinsic),
        hidden & ~given,
        fetched(support.scale),
    )
    return on_device(_settled(*fetched_if_small(1, (*mass, *facts))))


@jit
def _independent_mass(dist: Sparse, given_hidden: Array) -> Estimate[jax.Array]:
    problem = dist.problem
    value = dist.conditionals(dist.reference).log_mass()
    hidden = ((problem.lower == problem.upper) & (problem.cov.array > 0)).any()
    error = jax.lax.stop_gradient(CLOSED_FORM * epsilon(value) * abs(value))
    found = jnp.where(hidden & ~given_hidden, -np.inf, value), error
    return Estimate(*(jnp.where(dist.ok, a, np.nan) for a in found))


@or_numpy
@jax.jit
def _settled(
    value: Array, error: Array, ok: Array, no_mass: Array, scale: Array
) -> Estimate[Array]:
    xp, exact = namespace(value), no_mass | ~(scale > 0).any()
    value = xp.where(no_mass, -np.inf, xp.where(exact, 0, value))
    return Estimate(xp.where(ok, value, np.nan), xp.where(ok, xp.where(exact, 0, error), np.nan))
