"""The reduction of Adams et al. (2025), in whitened form.

Write `x = mean + L y`, with `y` standard normal. The equalities `C x + d = 0` fix the part of `y`
in the row space of `C L`. An orthonormal basis `Q` for the rest gives `W = L Q`, and

    x = point + W a,   z = z0 + a ~ N(0, I),   low <= G a <= high,

where `z0` belongs to `point`, and `G` is `A W` with rows of unit length. `W W'` is the paper's
`F cov F'`.

If the inequalities are few, `Q` spans only their rows. What is left of `x` is its *free part*. That
is a normal which no constraint touches, and which is independent of `a`. It is drawn as in the
paper's `x = F y + g`, by taking from a draw of `N(0, cov)` what the constraints account for.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import (
    Array,
    diagonal,
    identity,
    matvec,
    namespace,
    norm,
    reciprocal,
    take,
    take_rows,
    vecmat,
)
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.linalg import invert_upper, qr, rank_revealing_qr
from jax_lin_ess.formulas.problem import ABSENT, Problem, Structure
from jax_lin_ess.formulas.root import Root, off_support, times_precision

UNREACHABLE = 1e16
"""A limit this many standard deviations away counts as infinite. float32 can hold its square."""


class Layout(NamedTuple):
    """What must be known of a problem before its values are, because it decides shapes or code."""

    num_two_sided: int  # only so many first intervals may have an upper side
    num_closing: int  # the `k` of `conditionals.Closing`
    has_free_part: bool  # never with a flat prior
    may_be_flat: bool  # a precision was given, and may be singular
    may_be_singular: bool  # a covariance or a factor was given, and may be singular


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Standard:
    """A problem after the reduction."""

    frame: Frame  # its basis is W, its gradient is z0, and its directions are the identity
    V: Array  # (r, n), a left inverse of W
    equalities: Array  # (q,), the numbers of an independent set of them, then `ABSENT`
    C: Array  # (q, n), their rows
    E: Array  # (n, q), the paper's `cov C' (C cov C')^-1`
    is_free: Array | None  # (n,), the variables that have a share in the free part, if there is one
    dimension: Array  # of the support of x

    @property
    def is_padding(self) -> Array:
        """For each coordinate of `z`."""
        return (self.V == 0).all(-1)

    def coordinates(self, frame: Frame, offsets: Array) -> Array:
        """The coordinates in `frame` of a stack of points `frame.point + offsets`.

        `V` is huge in directions of tiny variance. Going by way of `z` confines the rounding to
        those. One step of refinement then restores the digits across a thin interval.
        """
        a = offsets @ self.V.mT @ frame.inverse.mT
        return a + (offsets - a @ frame.basis.mT) @ self.V.mT @ frame.inverse.mT

    def free_part(self, x: Array) -> Array:
        """`(I - E C - W V) x`, for a stack of vectors in the range of the covariance.

        The projection is applied twice. The first time leaves a rounding of the prior's standard
        deviation, which may be far greater than the width of the region.
        """
        xp = namespace(self, x)
        if self.is_free is None:
            return xp.zeros_like(x)
        for _ in range(2):
            x = x - x @ self.C.mT @ self.E.mT
            x = x - x @ self.V.mT @ self.frame.basis.mT
        return xp.where(self.is_free[..., None, :], x, 0)


class _Plane(NamedTuple):
    """The equalities in terms of `y`."""

    order: Array  # (q,), with the independent ones first
    is_independent: Array  # (q,), in that order
    gain: Array  # (w, q), the pseudo-inverse of the independent rows of `C L`
    Q: Array  # (w, r), an orthonormal basis for what is sampled, with columns of zeros as padding


def _split(
    equalities: Array, rows: Array, is_live: Array, tolerance: Array | None, has_free_part: bool
) -> _Plane:
    """Split `y` by a QR factorisation. `equalities` and `rows` act on `y`.

    Each was scaled to have unit length if the variables were independent, so one is far shorter
    only if its terms cancel.

    Householder's method keeps the digits of small coordinates if the large ones come first (Cox and
    Higham, 1998). That lets variances be very far apart. Coordinates of no variance come last,
    where the factorisation leaves them alone.
    """
    xp = namespace(equalities, rows)
    sizes = [xp.abs(each).max(-2, initial=0) for each in (rows, equalities)]
    sort = xp.lexsort((-sizes[0], -sizes[1], ~is_live), axis=-1)
    equalities, rows = take_rows(equalities.mT, sort).mT, take_rows(rows.mT, sort).mT

    order, Q, R = rank_revealing_qr(equalities, "reduced" if has_free_part else "complete")
    least = 0 if tolerance is None else tolerance[..., None]
    is_independent = xp.cumsum(~(xp.abs(diagonal(R)) > least), -1) == 0
    fixed = xp.where(is_independent[..., None, :], Q[..., : R.shape[-1]], 0)
    gain = fixed @ invert_upper(xp.where(is_independent[..., None, :], R, identity(R))).mT
    if has_free_part:
        Q = qr(xp.concatenate([fixed, rows.mT], -1))[0]

    first = R.shape[-1] if tolerance is None else 0  # no column before this one can be sampled
    column, Q = xp.arange(first, Q.shape[-1]), Q[..., first:]
    rank, num_live = is_independent.sum(-1, keepdims=True), is_live.sum(-1, keepdims=True)
    Q = xp.where(((rank <= column) & (column < num_live))[..., None, :], Q, 0)
    unsort = xp.argsort(sort, axis=-1)
    return _Plane(order, is_independent, take_rows(gain, unsort), take_rows(Q, unsort))


def reduce(
    problem: Problem, root: Root, structure: Structure, layout: Layout, tolerance: Array | None
) -> Standard:
    """Compute the matrices of the reduction. `anchor` then gives the frame its origin and limits.

    A row counts as a combination of the equalities if it is within a relative `tolerance` of one.
    Pass None if the `structure` has no such rows.
    """
    xp = namespace(problem, root)
    C, A = problem.rows(structure.equalities), problem.rows(structure.lower_sides)
    C_in_y, A_in_y = root.rows_in_y(C), root.rows_in_y(A)
    # Each row is divided by the standard deviation that it would have if its terms were
    # independent.
    C_scale, A_sd = reciprocal(norm(C * root.sd[..., None, :])), norm(A * root.sd[..., None, :])
    C_in_y, A_in_y = C_in_y * C_scale[..., None], A_in_y * reciprocal(A_sd)[..., None]
    plane = _split(C_in_y, A_in_y, root.is_live, tolerance, layout.has_free_part)

    G = A_in_y @ plane.Q
    length, least = norm(G), xp.zeros(())
    if tolerance is not None:
        # A row inherits the rounding of the equalities, times its coefficients on them.
        least = tolerance[..., None]
        length = xp.where(length > least * (1 + norm(A_in_y @ plane.gain)), length, 0)

    W = root.colour(plane.Q.mT).mT
    is_fixed = structure.is_fixed | (norm(W) <= least * root.sd)
    W = xp.where(is_fixed[..., None], 0, W)
    zeros = xp.zeros_like(length)
    frame = Frame(
        point=problem.mean,
        basis=W,
        directions=identity(W),
        inverse=identity(W),
        gradient=xp.zeros_like(W, shape=W.shape[:-2] + W.shape[-1:]),
        G=G * reciprocal(length)[..., None],
        low=zeros - np.inf,
        high=zeros + np.inf,
        unit=length * A_sd,
        num_two_sided=layout.num_two_sided,
    )

    dimension = root.is_live.sum(-1) - plane.is_independent.sum(-1)
    is_free = None
    if layout.has_free_part:
        is_bounded = ((A != 0) & ((A != 0).sum(-1, keepdims=True) == 1)).any(-2)
        is_left = dimension > plane.Q.any(-2).sum(-1)
        is_free = ~is_bounded & ~structure.is_fixed & is_left[..., None]
    numbers = take(xp.broadcast_to(structure.equalities, C.shape[:-1]), plane.order)
    return Standard(
        frame=frame,
        V=root.rows_in_x(plane.Q.mT),
        equalities=xp.where(plane.is_independent, numbers, ABSENT),
        C=xp.where(plane.is_independent[..., None], take_rows(C, plane.order), 0),
        E=root.colour(plane.gain.mT).mT * take(C_scale, plane.order)[..., None, :],
        is_free=is_free,
        dimension=dimension.astype(np.int32),
    )


def onto_plane(problem: Problem, root: Root, standard: Standard, x: Array) -> Array:
    """Move `x` onto the support and the equalities, and put its free part at the mean."""
    xp, offset = namespace(problem, x), (x - problem.mean)[..., None, :]
    outside = off_support(root, offset)
    x = x - (outside + standard.free_part(offset - outside))[..., 0, :]
    for _ in range(2):  # the second time removes the rounding of a long first step
        miss = xp.where(standard.equalities == ABSENT, 0, problem.slacks(standard.equalities, x))
        x = x - matvec(standard.E, miss)
    return x


def standardise(root: Root, standard: Standard, layout: Layout, offset: Array) -> Array:
    """The `z` of the point `mean + offset`, which is `W' cov^-1 offset`.

    That equals `V offset`, which has more digits, unless the prior has flat directions.
    """
    if not layout.may_be_flat:
        return matvec(standard.V, offset)
    return vecmat(times_precision(root, offset[..., None, :])[..., 0, :], standard.frame.basis)


def anchor(
    problem: Problem, structure: Structure, frame: Frame, x: Array, z: Array
) -> tuple[Frame, Array]:
    """Put the origin of `frame` at the point `x`, or `z`. Also return the intervals' widths.

    Everything is computed afresh from the user's numbers. A width adds up the two rows before it
    applies them to `x`, so it keeps its digits even where `high - low` has none.
    """
    xp, sides = namespace(problem, x), (structure.lower_sides, structure.upper_sides)
    gradient = vecmat(z, frame.directions)

    def in_units(slack: Array) -> Array:
        distance = slack / xp.where(frame.unit > 0, frame.unit, 1)
        return xp.where((frame.unit > 0) & ~(distance > UNREACHABLE), distance, np.inf)

    both_rows = problem.rows(sides[0]) + structure.ratio[..., None] * problem.rows(sides[1])
    both_offsets = problem.offsets(sides[0]) + structure.ratio * problem.offsets(sides[1])
    low = -in_units(problem.slacks(sides[0], x))
    high = in_units(structure.ratio * problem.slacks(sides[1], x))
    width = in_units(matvec(both_rows, x) + both_offsets)
    return dataclasses.replace(frame, point=x, gradient=gradient, low=low, high=high), width
