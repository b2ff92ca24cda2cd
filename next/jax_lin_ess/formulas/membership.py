"""Whether the prepared origin, or points of the user's, lie in the region up to rounding."""

from jax_lin_ess.formulas.arrays import Array, epsilon, namespace, norm, reciprocal
from jax_lin_ess.formulas.check import origin_size, variable_sd
from jax_lin_ess.formulas.geometry import Geometry
from jax_lin_ess.formulas.problem import Problem, Rounding
from jax_lin_ess.formulas.root import Root, is_singular, off_support
from jax_lin_ess.formulas.spectrum import FLOAT32_ROUNDING

POINT_ROUNDINGS = 64
"""A point that the user has computed may break a constraint by this many roundings of its terms."""

SUPPORT_MARGIN = 8
"""A direction that was cut from a singular covariance may have had a standard deviation of the root
of its rounding. A point may lie this many of those off the support."""


TURNED_SUPPORT = 8
"""A safety factor on the `angle` of a root."""

FARTHEST_DRAW = 16
"""In standard deviations from the origin, along any one direction."""


def point_error(eps: float) -> float:
    """The relative error that a point may have, if its float type has the machine epsilon `eps`.

    Half precision has no digits to be generous with, and gets one rounding.
    """
    return max(POINT_ROUNDINGS * min(eps, FLOAT32_ROUNDING / 2), eps)


def _slacks(problem: Problem, x: Array) -> Array:
    """Of all constraints, for each row of `x`. An equality's is minus the size of its miss."""
    slacks = [x @ problem.A.T + problem.b, x - problem.lower, problem.upper - x]
    return namespace(problem, x).concatenate([-abs(x @ problem.C.T + problem.d), *slacks], -1)


def _margins(problem: Problem, allowed: Array) -> Array:
    """What errors of the size `allowed` in the entries of a point can do to each slack."""
    xp = namespace(problem, allowed)
    margins = [allowed @ xp.abs(problem.C).T, allowed @ xp.abs(problem.A).T, allowed, allowed]
    return xp.concatenate(margins, -1)


def origin_is_inside(
    problem: Problem, root: Root, geometry: Geometry, rounding: Array | float
) -> Array:
    """Whether the prepared point meets all constraints, among them those dropped as redundant.

    `rounding` is the relative error of their entries.
    """
    frame = geometry.whitened
    error = point_error(epsilon(frame.point)) + 4 * rounding
    size = origin_size(problem, root, geometry.standard, frame)
    # Rounding has turned a singular support, so a row that is constant on it may miss by that too.
    allowed = error * size + TURNED_SUPPORT * root.angle * root.sd * is_singular(root)
    return namespace(frame).all(_slacks(problem, frame.point) + _margins(problem, allowed) >= 0)


def contains(
    problem: Problem, root: Root, geometry: Geometry, rounding: Rounding, x: Array, error: Array
) -> Array:
    """Whether each row of `x` is in the region, if its entries may have this relative `error`."""
    xp, frame = namespace(problem, x), geometry.whitened
    is_finite = xp.isfinite(x).all(-1)
    x = xp.where(is_finite[:, None], x, frame.point)
    sd = variable_sd(root, geometry.standard, frame)
    cut = xp.where(is_singular(root), rounding.spread**0.5, 0)
    allowed = (error + 4 * rounding.constraints) * (xp.abs(x) + xp.abs(frame.point) + sd) + cut * sd

    # The prepared point and directions miss the constraints a little, and so does every draw.
    own_miss = -2 * xp.minimum(_slacks(problem, frame.point), 0)
    off_plane = xp.pad(
        FARTHEST_DRAW * norm(problem.C @ frame.basis), (0, len(own_miss) - len(problem.C))
    )
    is_inside = _slacks(problem, x) + _margins(problem, allowed) + own_miss + off_plane >= 0

    # The support mixes the variables, so an error in one may show in any other.
    relative = (allowed * reciprocal(root.sd)).max(-1, keepdims=True) + SUPPORT_MARGIN * cut
    is_on_support = xp.abs(off_support(root, x - frame.point)) <= allowed + relative * root.sd
    return is_finite & is_inside.all(-1) & is_on_support.all(-1)
