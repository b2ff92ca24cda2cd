"""`mode`."""

from __future__ import annotations  # so that `help` shows short types

import jax
import numpy as np

from jax_lin_ess.api.distribution import ConstrainedNormal, unwrap
from jax_lin_ess.api.placement import public
from jax_lin_ess.errors import SolverError
from jax_lin_ess.expectations.mode import find_mode
from jax_lin_ess.prepare.tracing import is_known


@public
def mode(dist: ConstrainedNormal) -> jax.Array:
    """Find the point of greatest density. If the density has a flat top, it is one of them.

    It has first derivatives in the arguments of `constrained_normal`. Where a constraint is about
    to become active or inactive, they are those of one side.

    Args:
        dist: From `constrained_normal`.

    Returns:
        An array of shape `(n,)`, exact to rounding.

    Raises:
        ValueError: Rounding defeated the solver. Under `jit` the result is NaN instead.

    Example:
        >>> import jax_lin_ess as le
        >>> dist = le.constrained_normal([0.5, 0.2, 0], 0.1, C=[1, 1, 1], d=-1, lower=0)
        >>> print(le.mode(dist).round(3))
        [0.6 0.3 0.1]
    """
    prepared = unwrap(dist)
    x = find_mode(prepared)
    if is_known(prepared, x) and prepared.ok and np.isnan(x).any():
        raise SolverError(
            "Rounding kept `mode` from a point that meets the conditions of optimality. Remove "
            "nearly parallel rows from `A`, or use float64 (JAX_ENABLE_X64=1)."
        )
    return x
