"""`log_prob`: the density on the support, with respect to its Euclidean volume."""

from __future__ import annotations  # so that `help` shows short types

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import FEW_ROUNDINGS, Array, epsilon, jit, namespace
from jax_lin_ess._numerics.autodiff import with_value
from jax_lin_ess._numerics.devices import public
from jax_lin_ess._numerics.linalg import diagonal, identity, inverse_root
from jax_lin_ess._numerics.random import raw_key
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import fetched, possibly, surely, without_tangents
from jax_lin_ess.distribution import ConstrainedNormal, in_order_of, unwrap_any
from jax_lin_ess.estimate import Estimate
from jax_lin_ess.prepare.arguments import Numbers, as_array, check_key
from jax_lin_ess.prepare.membership import contains, point_error
from jax_lin_ess.prepare.prepared import Dense
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.prepare.reduction import orthonormal_basis
from jax_lin_ess.probability.frame import Frame, Moving, frame_of, moving_parts, standardised
from jax_lin_ess.probability.lattice import integral_key
from jax_lin_ess.probability.mass import DEFAULT_DRAWS
from jax_lin_ess.probability.normaliser import estimate
from jax_lin_ess.probability.sequential import Method
from jax_lin_ess.sparse.field import Field
from jax_lin_ess.sparse.prepare import as_dense
from jax_lin_ess.sparse.problem import Sparse
from jax_lin_ess.sparse.recognise import is_independent

COARSE = 0.02
"""The error that the rounding of a normaliser may put into a log density."""


@functools.partial(jit, static_argnums=(0, 1))
def density_at(
    moving: Moving,
    relative: bool,
    problem: Problem,
    frame: Frame,
    normaliser: Array,
    x: Array,
    inside: Array,
) -> Array:
    """`normaliser` is the log mass, or if `relative` the integral that `estimate` then gives.

    That and the density are both measured from the reference point, so a far tail keeps its digits.
    """
    form, support = standardised(problem, frame, moving), frame.support
    offset = jnp.where(inside[..., None], x - frame.reference, 0)
    z, constant = offset @ frame.standard.inverse.T, support.log_volume
    constant += support.nonzero.sum().astype(x.dtype) * LOG_ROOT_TWO_PI
    if form.shear is not None:  # a support that tilts is stretched
        along = form.shear @ orthonormal_basis(frame.standard.basis, support.nonzero)[0]
        constant -= jnp.log(
            diagonal(inverse_root(with_value(along.T @ along, identity(along))))
        ).sum()
    rise = (z * (form.gradient + z @ form.precision / 2)).sum(-1)  # from the reference point
    if relative:
        value = -rise - constant
    else:
        white = (form.gradient + z @ form.precision) @ form.root
        value = -(white**2).sum(-1) / 2 - jnp.log(diagonal(form.root)).sum() - constant
        if problem.cov.can_be_improper:
            shift = frame.reference - problem.mean
            # In a smooth field the terms of the energy cancel, and those of `rise` do not.
            at_reference, at_x = (
                (residual @ problem.cov.array * residual).sum(-1) / 2
                for residual in (shift, shift + offset)
            )
            is_flat = ~problem.cov.array.any()  # `rise` then has only a stand-in curvature
            energy = with_value(at_x, without_tangents(jnp.where(is_flat, 0, at_reference + rise)))
            value = jnp.where(support.intrinsic & (support.scale > 0).any(), -energy, value)
    value -= normaliser
    lost = ~(epsilon(x) * abs(normaliser) <= COARSE * jnp.maximum(abs(value), 1)) | jnp.isinf(
        normaliser
    )
    value = jnp.where(inside, jnp.where(lost, np.nan, value), -np.inf)
    return jnp.where(jnp.isnan(x).any(-1), np.nan, value)


def log_normaliser(
    num_draws: int,
    problem: Problem,
    frame: Frame,
    moving: Moving,
    key: Array,
    prepared: Callable[[], Dense],
) -> Array:
    """For `density_at`, relative to the reference point. NaN where it cannot be trusted."""
    found = estimate(Method(num_draws, relative=True), problem, frame, moving, key, prepared)
    return found.log_value * namespace(found.log_value).where(
        found.efficiency > 0, 1, np.nan
    ).astype(found.error.dtype)


def _log_density(
    key: jax.Array | None, dist: Dense, x: jax.Array, mass: jax.Array, error: float
) -> jax.Array:
    """Normalised by an estimate if there is a `key`, and otherwise by `mass`."""
    problem, frame = dist.problem, frame_of(dist)
    moving = moving_parts(problem, dist.full_rank, possibly(frame.support.is_equality))
    if key is not None:
        key_data = integral_key(fetched(raw_key(key)))
        mass = log_normaliser(DEFAULT_DRAWS, problem, frame, moving, key_data, lambda: dist)
    inside = contains(*without_tangents((dist, x)), error)
    value = density_at(moving, key is not None, problem, frame, mass, x, inside)
    return value if surely(dist.ok) else jnp.where(dist.ok, value, np.nan)


@jit
def _independent_density(
    dist: Sparse, x: jax.Array, mass: jax.Array | None, error: float
) -> jax.Array:
    each = dist.conditionals(dist.reference)
    inside = contains(*jax.lax.stop_gradient((dist, x)), error)
    value = each.log_density(jnp.where(inside[..., None], x, each.mode))
    if mass is not None:
        # A mass that is the true one but for its rounding must not swamp the density.
        gap = each.log_mass() - mass
        value += gap - jax.lax.stop_gradient(
            jnp.where(abs(gap) < FEW_ROUNDINGS * epsilon(x) * abs(mass), gap, 0)
        )
    return jnp.where(dist.ok & ~jnp.isnan(x).any(-1), jnp.where(inside, value, -np.inf), np.nan)


def _read_mass(log_mass: Numbers | Estimate[jax.Array], dtype: np.dtype) -> jax.Array:
    value = log_mass.value if isinstance(log_mass, Estimate) else log_mass
    value = as_array("log_mass", value).astype(dtype)
    if value.ndim:
        raise ValueError(f"`log_mass` has shape {value.shape}. Pass a scalar or an `Estimate`.")
    if surely(value == -np.inf):
        raise ValueError(
            "`log_mass` is -inf, as it is where inequalities hide an equality. Estimate it with "
            "`given_hidden=True`."
        )
    return value


def _is_own_mass_rounded(dist: Dense, mass: jax.Array) -> bool:
    """Whether `mass` is plainly that of a tail so far out that its rounding swamps the density."""
    mass, centre = fetched(without_tangents((mass, dist.region.centre)))
    return surely(epsilon(mass) * abs(mass) > COARSE / 4) and surely(
        abs(mass + (centre**2).sum() / 2) < abs(mass) / 10
    )


@public
def log_prob(
    dist: ConstrainedNormal,
    x: Numbers,
    *,
    key: jax.Array | None = None,
    log_mass: Numbers | Estimate[jax.Array] | None = None,
) -> jax.Array:
    """Compute the normalised log density.

    The constant comes from `key` or from `log_mass`. Neither is needed without inequalities, or
    for independent variables with bounds. With equalities, the density is per unit of Euclidean
    volume in their plane.

    Args:
        dist: From `constrained_normal`.
        x: Points, of shape `(..., n)`.
        key: A JAX random key, with which the constant is estimated.
        log_mass: A number, or an `Estimate` from `log_mass(..., given_hidden=True)`. Pass 0 for a
            density that is not normalised.

    Returns:
        An array of shape `(...)`. It is `-inf` outside the region.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> print(le.log_prob(dist, [[1, 0], [0, 1]], key=jax.random.key(0)).round(2))
        [-1.64  -inf]
    """
    found, x = unwrap_any(dist), as_array("x", in_order_of(dist, "x", x))
    n, dtype = found.num_variables, found.dtype
    x = x[..., None] if n == 1 and x.shape[-1:] != (1,) else x
    if x.shape[-1:] != (n,):
        raise ValueError(f"`x` has shape {x.shape}, but there are {n} variables. Pass (..., {n}).")
    if isinstance(found, Sparse) and not found.graph:
        given = None if log_mass is None else _read_mass(log_mass, dtype)
        return _independent_density(found, x.astype(dtype), given, point_error(x, dtype))
    if isinstance(found, Field):
        value = found.log_density(x.astype(dtype), point_error(x, dtype))
        return value if log_mass is None else value - _read_mass(log_mass, dtype)
    prepared = as_dense(found, "`log_prob` under a sparse precision or sparse rows")
    if log_mass is None and key is None and prepared.region.num_constraints:
        if not is_independent(prepared.problem):
            raise ValueError(
                "`log_prob` needs the region's mass to normalise the density. Pass `key` to have "
                "it estimated, or `log_mass` (0 for an unnormalised density)."
            )
        key = jax.random.key(0)  # every weight is then the same
    mass = _read_mass(0 if log_mass is None else log_mass, dtype)
    if log_mass is not None:
        rounded = _is_own_mass_rounded(prepared, mass)
        key = (jax.random.key(0) if key is None else key) if rounded else None
    if key is not None:
        check_key(key)
    key = key if prepared.region.num_constraints else None
    return _log_density(key, prepared, x.astype(dtype), mass, point_error(x, dtype))
