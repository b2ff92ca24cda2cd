"""`log_mass`: the probability of the region."""

from __future__ import annotations  # so that `help` shows short types

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, jit, namespace
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess._numerics.tracing import (
    NEVER,
    fetched,
    fetched_if_small,
    on_device,
    or_numpy,
    possibly,
    surely,
    without_tangents,
)
from jax_lin_ess.distribution import ConstrainedNormal, plain_box, unwrap, unwrap_any
from jax_lin_ess.estimate import Estimate, as_effort
from jax_lin_ess.prepare.arguments import as_array, check_key
from jax_lin_ess.prepare.problem import rounding_of
from jax_lin_ess.probability.frame import frame_of, moving_parts
from jax_lin_ess.probability.lattice import Mean, integral_key
from jax_lin_ess.probability.normaliser import estimate
from jax_lin_ess.probability.plain import plain_frame
from jax_lin_ess.probability.sequential import Method
from jax_lin_ess.sparse.field import Field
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
    """Estimate the log probability that the normal meets the inequalities, given the equalities.

    The value has derivatives of every order in the arguments of `constrained_normal`. They are
    those of the number returned.

    Args:
        key: A JAX random key. Keep it fixed while you optimise.
        dist: From `constrained_normal`.
        num_draws: The effort. The standard error is about `num_draws ** -0.5` or less. A hard
            problem gets up to eight times as many draws, or a slower method.
        given_hidden: Inequalities that force an equality have no mass, and give `-inf`. With
            this set, the probability is conditioned on those equalities too.

    Returns:
        An `Estimate` of one number.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0, 0], 1, A=[[-1, 1, 0], [0, -1, 1]])
        >>> in_order = le.log_mass(jax.random.key(0), dist)
        >>> print(f"{jax.numpy.exp(in_order.value):.3f}")
        0.167
    """
    box = plain_box(dist)
    found, num_draws = box or unwrap_any(dist), as_effort(num_draws)
    check_key(key)
    given, key = (
        as_array("given_hidden", given_hidden).astype(bool),
        integral_key(fetched(raw_key(key))),
    )
    if box:
        frame, moving = plain_frame(box, rounding_of(box), True)[0], moving_parts(box, True, False)
        mass = estimate(Method(num_draws), box, frame, moving, key, lambda: unwrap(dist))
        return on_device(_settled(*fetched_if_small(1, (mass, ~NEVER, NEVER, frame.support.scale))))
    if isinstance(found, Sparse) and not found.graph:
        return _independent_mass(found, given)
    if isinstance(found, Field):
        zero, hidden = jnp.zeros((), found.dtype), ~given & bool(found.problem.lower.size)
        return _settled(Mean(zero, zero, zero), found.ok, hidden, zero)
    prepared = unwrap(dist, "`log_mass` under a sparse precision or sparse rows")
    support = without_tangents(prepared.support)
    improper = fetched(support.intrinsic) & (fetched(support.scale) > 0).any()
    if surely(improper):
        raise ValueError(
            "`log_mass` has no meaning under a singular `precision`: there is no normal whose mass "
            "the region could be. `log_prob` with a `key` still gives the normalised density."
        )
    frame = frame_of(prepared)
    moving = moving_parts(prepared.problem, prepared.full_rank, possibly(support.is_equality))
    mass = estimate(Method(num_draws), prepared.problem, frame, moving, key, lambda: prepared)
    hidden = fetched(support.is_equality)[prepared.problem.d.size :].any()
    facts = (
        prepared.ok & ~improper,
        hidden & ~given,
        fetched(support.scale),
    )
    return on_device(_settled(*fetched_if_small(1, (mass, *facts))))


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
def _settled(mass: Mean, ok: Array, no_mass: Array, scale: Array) -> Estimate[Array]:
    xp, exact = namespace(mass.log_value), no_mass | ~(scale > 0).any()
    value = xp.where(no_mass, -np.inf, xp.where(exact | (mass.log_value > 0), 0, mass.log_value))
    error = xp.where(exact, 0, xp.where(mass.efficiency > 0, mass.error, np.inf))
    return Estimate(xp.where(ok, value, np.nan), xp.where(ok, error, np.nan))
