"""From a problem's arguments to a polytope, with derivatives of any order.

Preparation gives coordinates in which the problem keeps its digits, however degenerate it is. They
have no derivative. Here the textbook's formulas say how the Gaussian function and the rows move in
those fixed coordinates, and only their derivatives are used. The integrator's result does not
depend on the coordinates, so its derivative is that of the value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import (
    Array,
    epsilon,
    jit,
    namespace,
    own_arithmetic,
    reciprocal,
    scattered,
    shared,
    where,
)
from jax_lin_ess._numerics.autodiff import tangent_of, with_value
from jax_lin_ess._numerics.linalg import diagonal, identity, inverse_root_of_identity, norm
from jax_lin_ess._numerics.tracing import fetched, is_concrete, or_numpy, possibly, without_tangents
from jax_lin_ess._numerics.truncated import FAR
from jax_lin_ess.approximation.region import AffineMap
from jax_lin_ess.prepare.prepared import Dense, Support
from jax_lin_ess.prepare.problem import Problem
from jax_lin_ess.probability.integral import Batch, Limits
from jax_lin_ess.probability.polytope import Polytope, appended, energy_of
from jax_lin_ess.probability.sequential import Integrand
from jax_lin_ess.probability.sites import Sites, search

PARALLEL = 16
"""Rows whose entries are in the same ratios, to so many roundings, are multiples of one row."""


class Frame(NamedTuple):
    """What an integral reads of a prepared problem. A traced one need compute no more."""

    support: Support
    reference: Array
    centre: Array
    slack: Array
    densities: Array  # on the faces, a first guess at the sites
    standard: AffineMap
    fitted: AffineMap


def stored_frame(dist: Dense) -> Frame:
    region = dist.region
    parts = region.reference, region.centre, region.slack, region.mixing.densities
    return without_tangents(Frame(dist.support, *parts, region.standard, region.fitted))


def frame_of(dist: Dense) -> Frame:
    """After a new mean the reference point may lie far from the bulk. float64 has the digits for
    that, and is spared the search for a new one if that would have to be compiled."""
    frame = stored_frame(dist)
    if not frame.slack.size or not possibly(dist.needs_refit):
        return frame
    if dist.dtype == np.float64 and not is_concrete(frame):
        return frame
    return recentred(fetched(frame))[0]


@or_numpy
@jit
def recentred(frame: Frame) -> tuple[Frame, Array]:
    """With its reference point in the bulk, wherever it was. Also whether the region plainly has
    an interior."""
    xp, affine, used = namespace(frame.slack), frame.fitted, frame.support.scale > 0
    energy = energy_of(affine.directions.T @ affine.directions, frame.centre @ affine.directions)
    zero = xp.zeros_like(frame.slack)
    bounds = xp.stack([where(used, frame.slack, FAR), zero + FAR], 1)
    fit = search(Polytope(energy, appended(affine.G, zero), bounds), Sites(zero, zero))
    point = fit.change[:-1, -1]
    moved = frame._replace(
        reference=frame.reference + affine.basis @ point,
        centre=frame.centre + affine.directions @ point,
        slack=frame.slack + affine.G @ point,
    )
    thick = norm(fit.white.rows[:, :-1]) > (1 + abs(frame.slack)) * epsilon(zero) ** 0.5
    return moved, (fit.error < 1) & (thick | ~used).all()


class Moving(NamedTuple):
    """Which parts of a problem are traced, and so may have a derivative."""

    cov: bool
    support: bool  # of a covariance that may be singular
    equalities: bool
    rows: bool  # `A` or `C`
    limits: bool
    anything: bool


def moving_parts(problem: Problem, full_rank: bool, has_equalities: bool) -> Moving:
    """`has_equalities` counts hidden ones too."""
    cov, rows = not is_concrete(problem.cov), not is_concrete(problem.A, problem.C)
    limits = not is_concrete(problem.b, problem.lower, problem.upper)
    support = not full_rank and not is_concrete(problem.mean, problem.cov)
    offsets = limits or not is_concrete(problem.d)
    equalities = has_equalities and (support or rows or offsets)
    return Moving(cov, support, equalities, rows, limits, not is_concrete(problem))


class Standardised(NamedTuple):
    """`x = point + basis @ z`, with the density `exp(-gradient @ z - z @ precision @ z / 2)`.

    These are `Frame.standard`'s coordinates, so the precision's value is the identity.
    """

    point: Array
    shear: Array | None  # (n, n), which takes the frame's basis to this one
    basis: Array
    precision: Array
    gradient: Array
    root: Array  # of the inverse precision

    @property
    def log_whole(self) -> Array:
        """The integral without inequalities, over `(2 pi)^(r / 2)`."""
        xp = namespace(self.root)
        return ((self.gradient @ self.root) ** 2).sum() / 2 + xp.log(diagonal(self.root)).sum()


@jax.custom_jvp
def _inverse_of_identity(matrix: Array) -> Array:
    return with_value(jnp.linalg.inv(matrix), identity(matrix))


@_inverse_of_identity.defjvp
@own_arithmetic
def _inverse_of_identity_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = _inverse_of_identity(*primals)
    return found, -found @ tangents[0] @ found


def standardised(problem: Problem, frame: Frame, moving: Moving) -> Standardised:
    support, point, basis = frame.support, frame.reference, frame.standard.basis
    eye, centre, shear = identity(basis), frame.centre * support.nonzero, None
    if not moving.anything:
        return Standardised(point, shear, basis, eye, centre, eye)
    whitener = problem.cov.follow(support.whitener) if moving.cov else support.whitener
    if moving.support and problem.cov.is_diagonal:
        point += where(problem.cov.array > 0, 0, tangent_of(problem.mean))
    elif moving.support:  # project onto the new support, along what the whitener does not see
        onto = problem.cov.matrix() @ whitener.T @ whitener
        shear = identity(onto) + where(support.singular, tangent_of(onto), 0)
        point += where(
            support.singular, tangent_of(problem.mean + onto @ (point - problem.mean)), 0
        )
    if moving.equalities:  # then slide along the support until they hold
        rows, offsets = problem.constraints()
        miss = support.gain @ tangent_of(rows @ point + where(support.is_equality, offsets, 0))
        if moving.rows or shear is not None:
            tilt = tangent_of(support.gain @ (rows if shear is None else rows @ shear))
            slide = _inverse_of_identity(identity(tilt) + tilt)
            shear = slide if shear is None else shear @ slide
        point -= miss if shear is None else shear @ miss
    if shear is not None:
        basis = with_value(shear @ basis, basis)
    forces = problem.cov.solve(whitener, basis)
    forces = with_value(forces, frame.standard.inverse.T)
    gradient = with_value((point - problem.mean) @ forces, centre)
    if shear is None and not moving.cov:
        return Standardised(point, shear, basis, eye, gradient, eye)
    precision = with_value(basis.T @ forces, eye)
    precision = (precision + precision.T) / 2
    return Standardised(
        point, shear, basis, precision, gradient, inverse_root_of_identity(precision).T
    )


def paired_rows(problem: Problem) -> np.ndarray:
    """The inequalities as intervals, `(intervals, 2, most)`: those that bound each from below, and
    from above. They are counted as in `Problem.constraints`, and padded with -1.

    Known rows that are parallel share an interval, and those known to bound nothing are left out.
    """
    p, m = len(problem.d), len(problem.b)
    directions: list[tuple[int | bytes, bool]] = [(-1 - i, False) for i in range(m)]
    if m and is_concrete(problem.A):
        A = np.asarray(problem.A)
        axes = (A != 0).argmax(1)
        lead = A[np.arange(m), axes]
        ratios = (A * reciprocal(shared(lead))[:, None] + 0).view(f"i{A.itemsize}")
        ratios, along_axis = (ratios + PARALLEL // 2) // PARALLEL, (A != 0).sum(1) == 1
        directions = [
            (int(axes[i]) if along_axis[i] else ratios[i].tobytes(), lead[i] < 0) for i in range(m)
        ]
    directions += [(i, False) for i in range(problem.lower.size)] + [
        (i, True) for i in range(problem.upper.size)
    ]
    ends = (problem.b, np.inf), (problem.lower, -np.inf), (problem.upper, np.inf)
    idle = np.concatenate(
        [np.asarray(a) == far if is_concrete(a) else np.zeros(a.size, bool) for a, far in ends]
    )

    sides: dict[int | bytes, tuple[list[int], list[int]]] = {}
    for i in np.flatnonzero(~idle).tolist():
        direction, from_above = directions[i]
        sides.setdefault(direction, ([], []))[int(from_above)].append(p + i)
    most = max((len(side) for pair in sides.values() for side in pair), default=1)
    padded = [[side + [-1] * (most - len(side)) for side in pair] for pair in sides.values()]
    return np.array(padded, np.int32).reshape(-1, 2, most)


def as_polytope(
    problem: Problem, frame: Frame, form: Standardised, pairs: Array, moving: Moving, stored: bool
) -> tuple[Batch, Limits | None]:
    """A batch of one. With `stored`, the slacks are those of the reference point as it is stored:
    in a far tail the whole distribution may lie within its rounding."""
    xp, support, affine = namespace(frame.slack), frame.support, frame.fitted

    # Preparation may have dropped rows. Each side of an interval takes the tightest that is left.
    (rows, offsets), places = (
        problem.constraints(),
        xp.arange(1, len(frame.slack) + 1, dtype=np.int32),
    )
    place = (
        scattered(
            "max", xp.zeros(len(offsets) + 1, np.int32), support.rows, places * (support.scale > 0)
        )[pairs]
        - 1
    )
    tightest = where(place >= 0, frame.slack[place], np.inf).argmin(-1)[..., None]
    place, source = (
        xp.take_along_axis(a, tightest, -1)[..., 0] for a in (place, xp.asarray(pairs))
    )
    used = place >= 0
    scale, offsets = where(used, support.scale[place], 0), where(used, offsets[source], 0)
    slack = scale * ((rows @ form.point)[source] + offsets)
    slack = where(used, slack if stored else with_value(slack, frame.slack[place]), FAR)

    side = where(used[:, 0], 0, 1)[:, None]
    lead, source, sign = (
        xp.take_along_axis(a, side, 1)[:, 0]
        for a in (place, source, used * np.array([1, -1], slack.dtype))
    )
    standard, fitted = (sign[:, None] * G[lead] for G in (frame.standard.G, affine.G))
    if moving.rows or form.shear is not None:
        change = tangent_of((sign * support.scale[lead])[:, None] * rows[source] @ form.basis)
        standard, fitted = standard + change, fitted + change @ affine.directions

    densities, zero = where(used, frame.densities[place], 0), xp.zeros_like(sign)
    energy = energy_of(
        affine.directions.T @ form.precision @ affine.directions, form.gradient @ affine.directions
    )
    sites = Sites((densities**2).sum(1), densities[:, 0] - densities[:, 1])
    standard = standard @ form.root
    batch = Batch(
        integrand=Integrand(
            Polytope(energy, appended(fitted, zero), slack),
            sites,
            xp.zeros((), bool),
            support.singular | moving.rows,
        ),
        rows=appended(standard, -standard @ (form.gradient @ form.root)),
        log_whole=form.log_whole - affine.log_det,
    )
    limits = Limits(offsets.ravel(), scale.ravel()) if moving.limits else None
    return jax.tree.map(lambda leaf: leaf[None], (batch, limits))
