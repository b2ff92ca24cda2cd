"""What the sequential integrator is given: a Gaussian function on a polytope.

Points are in homogeneous coordinates, with a last entry of one. An affine map is then one matrix
product, and XLA has to compile neither that nor its derivative.
"""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, Array, epsilon, namespace, reciprocal, row, where
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.linalg import identity, norm
from jax_lin_ess._numerics.special import LOG_ROOT_TWO_PI
from jax_lin_ess._numerics.tracing import without_tangents
from jax_lin_ess._numerics.truncated import FAR

T = TypeVar("T")


def outward(level: Array) -> Array:
    """Toward the lower limit, and toward the upper, on a new last axis."""
    return level[..., None] * np.array([-1, 1], level.dtype)


class Polytope(NamedTuple):
    """`exp(-a @ energy @ a / 2)` on `outward(rows @ a) <= bounds`.

    Its integral is taken over `(2 pi)^(r / 2)`. The precision may be all but zero, and the rows
    need not be independent.
    """

    energy: Array  # (r + 1, r + 1)
    rows: Array  # (m, r + 1)
    bounds: Array  # (m, 2): less the lower limit, and the upper; `FAR` if it is missing

    @property
    def bounded(self) -> Array:
        """Which rows constrain anything."""
        return (self.bounds[..., 0] < FAR) | (self.bounds[..., 1] < FAR)

    def room(self, factors: Array) -> Array:
        """From the origin to the limits, times a positive factor for each row."""
        room = (self.bounds - outward(self.rows[..., -1])) * factors[..., None]
        return where((self.bounds < FAR) & (room < FAR), room, FAR)

    def moved(self, change: Array) -> "Polytope":
        """In coordinates `b`, where `a = change @ b`."""
        return Polytope(change.T @ self.energy @ change, self.rows @ change, self.bounds)


def appended(rows: Array, offsets: Array) -> Array:
    return namespace(rows).concatenate([rows, offsets[..., None]], -1)


def energy_of(precision: Array, gradient: Array) -> Array:
    """That is zero at the origin, and has this gradient there."""
    xp = namespace(gradient)
    return xp.concatenate([appended(precision, gradient), xp.pad(gradient, (0, 1))[None]])


def last_axis(like: Array) -> np.ndarray:
    """The origin, for rows as long as those of `like`."""
    return np.eye(like.shape[-1], dtype=like.dtype)[-1]


def face(polytope: Polytope, index: Array, limit: Array) -> tuple[Polytope, Array]:
    """Where row `index` is at `limit`. That polytope's log integral, plus the number returned, is
    the log of the whole integral's slope in that limit."""
    xp, origin = namespace(limit), last_axis(polytope.rows)
    own, plane = np.arange(len(polytope.rows), dtype=np.int32) == index, row(polytope.rows, index)
    length = xp.sqrt((plane[:-1] ** 2).sum())
    normal = plane * (1 - origin) / length
    flat = polytope.moved(
        identity(polytope.rows) - xp.outer(normal, plane - limit * origin) / length
    )

    # A row parallel to the face holds on all of it or on none. The normal stays as a free variable.
    before, after = (norm(without_tangents(a.rows[:, :-1])) for a in (polytope, flat))
    parallel = after <= epsilon(limit) ** 0.5 * before
    holds = own | ~parallel | (outward(flat.rows[:, -1]) < flat.bounds).all(1)
    flat = Polytope(
        energy=flat.energy + xp.outer(normal, normal),
        rows=where(parallel[:, None], normal, flat.rows),
        bounds=where(parallel[:, None], FAR, flat.bounds),
    )
    return flat, where(holds.all(), -xp.log(length) - LOG_ROOT_TWO_PI, -HUGE)


def sampled_gradient(polytope: Polytope, points: Array, weights: Array) -> Polytope:
    """Of the log integral, from columns of `points` whose `weights` add up to one. The origin must
    be inside, and the rows' last column must not move.

    As the faces move, each point slides along its ray from the origin, as far as keeps its gauge.
    """
    xp, origin = namespace(points), last_axis(polytope.rows)
    inverse = reciprocal(polytope.room(xp.ones_like(polytope.rows[:, 0])), polytope.bounds < FAR)
    levels = polytope.rows * (1 - origin) @ points
    scales = stage(where(levels < 0, -inverse[:, :1], inverse[:, 1:]))
    gauges = stage(levels * scales)
    # A coordinate in no row may be left at zero.
    drawn = ((points[:, 0] != 0) | (points[:, -1] != 0)).sum(dtype=points.dtype)
    divergence = drawn - (1 - origin) @ (points * (polytope.energy @ points))
    nearest = np.arange(len(gauges))[:, None] == gauges.argmax(0)
    flux = where(nearest, scales * weights * divergence, 0)
    bounds = xp.stack(
        [where(side, abs(scales) * flux * levels, 0).sum(1) for side in (levels < 0, levels > 0)], 1
    )
    return Polytope(points * weights @ points.T / -2, flux @ points.T * (origin - 1), bounds)


def first_order_change(gradient: T, tangent: T) -> Array:
    products = jax.tree.map(lambda a, b: a.ravel() @ b.ravel(), gradient, tangent)
    return jax.tree.reduce(lambda a, b: a + b, products)
