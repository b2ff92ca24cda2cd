"""`log_mass`."""

from __future__ import annotations  # so that `help` shows short types

import jax
import numpy as np

from jax_lin_ess.api.arrays import as_array, as_count, key_words
from jax_lin_ess.api.distribution import ConstrainedNormal, unwrap
from jax_lin_ess.api.integrals import DEFAULT_DRAWS, integrate, with_origin_in_bulk
from jax_lin_ess.api.placement import public
from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import is_known, on_host, to_jax
from jax_lin_ess.results import Estimate

ROUNDINGS = 8
"""Of the result, which are added to its standard error."""


def _has_inequalities(dist: Prepared) -> Array | np.bool_:
    return (on_host(dist.standard.frame.unit) > 0).any()


def _rounding(dist: Prepared, value: Array) -> Array:
    """The mass is the integral over the whole, and in a tail the logarithms of those cancel."""
    size, distance = namespace(value).abs(constant(value)), on_host(dist.standard.frame.gradient)
    return float(np.finfo(dist.dtype).eps) * (
        ROUNDINGS * size + (distance**2).sum() * size.clip(max=1)
    )


@public
def log_mass(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int = DEFAULT_DRAWS,
    *,
    given_hidden: bool = False,
) -> Estimate[jax.Array]:
    """Estimate the log probability that the normal meets the inequalities, given the equalities.

    The value has derivatives in the arguments of `constrained_normal`, which are those of the
    number returned.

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
    prepared, num_draws = unwrap(dist), as_count("num_draws", num_draws, 1)
    key_words(key)
    has_inequalities = _has_inequalities(prepared)
    is_improper = on_host(prepared.root.is_flat).any() & has_inequalities
    if is_known(is_improper) and is_improper:
        raise ValueError(
            "`log_mass` has no meaning under a singular `precision`: there is no normal whose mass "
            "the region could be. `log_prob` with a `key` still gives the normalised density."
        )
    value: Array = np.zeros((), prepared.dtype)
    error = value
    if prepared.fit is not None:
        prepared = with_origin_in_bulk(prepared)
        value, error, efficiency = on_host(integrate(prepared, key, num_draws, is_relative=False))
        xp = namespace(value, has_inequalities)
        error = xp.where(efficiency > 0, error + _rounding(prepared, value), np.inf)
        value = xp.where(has_inequalities & ~(value > 0), value, 0)

    is_hidden = on_host(prepared.structure.is_hidden).any()
    has_no_mass = is_hidden & (as_array("given_hidden", given_hidden) == 0)
    xp = namespace(value, has_no_mass, prepared.ok)
    found = (
        xp.where(has_no_mass, -np.inf, value),
        xp.where(has_no_mass | ~has_inequalities, 0, error),
    )
    is_good = prepared.ok & ~is_improper
    return Estimate(*to_jax([xp.where(is_good, part, np.nan) for part in found], prepared.dtype))
