"""`log_prob`."""

from __future__ import annotations  # so that `help` shows short types

import jax
import numpy as np

from jax_lin_ess.api.arrays import Numbers, as_array
from jax_lin_ess.api.distribution import ConstrainedNormal, unwrap, with_checked_labels
from jax_lin_ess.api.integrals import DEFAULT_DRAWS, integrate, with_origin_in_bulk
from jax_lin_ess.api.placement import public
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.membership import contains, point_error
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import (
    compiled,
    is_known,
    on_host,
    to_jax,
    to_numpy,
    without_tangents,
)
from jax_lin_ess.probability.density import improper_log_density, log_density
from jax_lin_ess.probability.differentiable import Traced, reduced
from jax_lin_ess.probability.regions import log_whole
from jax_lin_ess.results import Estimate

COARSE = 0.02
"""The error that the rounding of a constant may put into a log density."""


def _density(
    traced: Traced, is_relative: bool, dist: Prepared, x: Array, normaliser: Array, error: Array
) -> Array:
    """`normaliser` is the log mass, or with `is_relative` the log integral. The entries of `x` may
    have the relative `error`."""
    xp, form = namespace(dist, x), reduced(dist, traced)
    is_inside = contains(
        *constant((dist.problem, dist.root, dist.geometry, dist.rounding, x)), error
    )
    safe = xp.where(is_inside[:, None], x, dist.point)
    value = log_density(
        dist, form, safe, normaliser if is_relative else normaliser + log_whole(form)
    )
    if dist.layout.may_be_flat and not is_relative:
        is_improper = dist.root.is_flat.any() & (dist.standard.frame.unit > 0).any()
        value = xp.where(is_improper, improper_log_density(dist, form, safe) - normaliser, value)
    value = xp.where(is_inside, value, -np.inf)
    return xp.where(dist.ok & ~xp.isnan(x).any(1), value, np.nan)


_compiled_density = compiled(num_static=2)(_density)


def _read_points(dist: ConstrainedNormal, x: Numbers, n: int) -> Array:
    points = as_array("x", with_checked_labels(dist, "x", x))
    if n == 1 and points.shape[-1:] != (1,):
        return points[..., None]
    if points.shape[-1:] != (n,):
        raise ValueError(
            f"`x` has shape {points.shape}, but there are {n} variables. Pass (..., {n})."
        )
    return points


def _read_mass(log_mass: Numbers | Estimate[jax.Array]) -> Array:
    value = as_array("log_mass", log_mass.value if isinstance(log_mass, Estimate) else log_mass)
    if value.ndim:
        raise ValueError(f"`log_mass` has shape {value.shape}. Pass a scalar or an `Estimate`.")
    if is_known(value) and value == -np.inf:
        raise ValueError(
            "`log_mass` is -inf, as it is where inequalities hide an equality. Estimate it with "
            "`given_hidden=True`."
        )
    return value


def _is_own_mass_rounded(dist: Prepared, mass: Array) -> bool:
    """Whether `mass` is plainly that of a tail so far out that its rounding swamps the density.

    It counts as the distribution's own if it is within a tenth of `-|z|^2 / 2` at the origin.
    """
    mass, z = on_host(without_tangents((mass, dist.standard.frame.gradient)))
    if not is_known(mass, z):
        return False
    is_coarse = epsilon(z) * abs(float(mass)) > COARSE / 4
    return bool(is_coarse and abs(mass + (z.astype(float) ** 2).sum() / 2) < abs(float(mass)) / 10)


def _are_independent(dist: Prepared) -> bool:
    problem = dist.problem
    if problem.first_bound or problem.form == "cov_factor":
        return False
    spread = on_host(problem.spread)
    return problem.is_diagonal or (is_known(spread) and not np.triu(spread, 1).any())


@public
def log_prob(
    dist: ConstrainedNormal,
    x: Numbers,
    *,
    key: jax.Array | None = None,
    log_mass: Numbers | Estimate[jax.Array] | None = None,
    num_draws: int = DEFAULT_DRAWS,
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
            density that is not normalised. The distribution's own mass is estimated afresh if it
            lies so far in a tail that its rounding would swamp the density.
        num_draws: The effort for the constant, as in `log_mass`.

    Returns:
        An array of shape `(...)`. It is `-inf` outside the region.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> print(le.log_prob(dist, [[1, 0], [0, 1]], key=jax.random.key(0)).round(2))
        [-1.64  -inf]
    """
    prepared = with_origin_in_bulk(unwrap(dist))
    points, dtype = _read_points(dist, x, len(prepared.point)), prepared.dtype
    normaliser = _read_mass(0 if log_mass is None else log_mass)
    is_relative = prepared.fit is not None and (
        log_mass is None or _is_own_mass_rounded(prepared, normaliser)
    )
    if is_relative:
        if key is None and log_mass is None and not _are_independent(prepared):
            raise ValueError(
                "`log_prob` needs the region's mass to normalise the density. Pass `key` to have "
                "it estimated, or `log_mass` (0 for an unnormalised density)."
            )
        found = on_host(
            integrate(
                prepared, np.zeros(2, np.uint32) if key is None else key, num_draws, is_relative
            )
        )
        normaliser = found.log_value * namespace(found).where(found.efficiency > 0, 1, np.nan)

    error = np.array(point_error(max(epsilon(points), epsilon(prepared.point))))
    given = prepared, points.reshape(-1, points.shape[-1]), normaliser, error
    traced = Traced.of(prepared.problem)
    if is_known(given):
        value = _density(traced, is_relative, *to_numpy(given))
    else:
        value = _compiled_density(traced, is_relative, *to_jax(given, dtype))

    xp, size = namespace(value), namespace(normaliser).abs(constant(normaliser))
    is_lost = ~(float(np.finfo(dtype).eps) * size <= COARSE * xp.maximum(xp.abs(value), 1)) | (
        size == np.inf
    )
    value = xp.where(is_lost & (value > -np.inf), np.nan, value)
    return to_jax(value.reshape(points.shape[:-1]), dtype)
