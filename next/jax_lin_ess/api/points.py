"""Check points that the user passes: `start`, `init` and the position of a step."""

import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon
from jax_lin_ess.formulas.membership import contains, point_error
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import (
    compiled,
    is_known,
    on_host,
    run_formula,
    to_jax,
    without_tangents,
)

LEAST_POINT_ERROR = 1e-9
"""The least relative error that a point is allowed. It may have come from an optimiser."""

_compiled_contains = compiled()(contains)


def checked_points(dist: Prepared, name: str, points: Array) -> tuple[Array, Array]:
    """Return `points`, of shape `(..., n)`, in the distribution's float type, and which are inside.

    If everything is known, a point outside raises an error. A point that is outside by a rounding
    is kept as it is, and a sampler pulls it in. The points have no derivative.
    """
    may_raise = is_known(dist, points)
    error = max(point_error(max(epsilon(points), epsilon(dist.point))), LEAST_POINT_ERROR)
    dist, points = without_tangents((dist, to_jax(points, dist.dtype)))
    stack = (np.asarray(points) if is_known(points) else points).reshape(-1, points.shape[-1])
    given = dist.problem, dist.root, dist.geometry, dist.rounding, stack, np.array(error)
    is_inside = (
        # A product of matrices in NumPy leaves its threads spinning for a tenth of a second, and
        # the chains that start next would have half the cores.
        on_host(_compiled_contains(*to_jax(given, dist.dtype)))
        if len(stack) > 1
        else run_formula(contains, dist.dtype, *given)
    ).reshape(points.shape[:-1])
    if may_raise and dist.ok and not is_inside.all():
        which = f"`{name}[{np.argmin(is_inside)}]`" if is_inside.ndim else f"`{name}`"
        raise ValueError(
            f"{which} is not a point of the region: it is not finite, breaks a constraint, or "
            "lies off a singular covariance's support. A distribution that was made without "
            "`start` finds a point, which is `dist.start`."
        )
    return points, is_inside
