"""The reduction of a prepared problem, as a function of the user's arrays.

Preparation gives coordinates in which a problem keeps its digits, but no derivatives. Here those
coordinates are held fixed: `v = V (x - point)`, for the matrix `V` and the origin of the standard
frame. The textbook's formulas then say how the normal's density in `v`, and the map from `v` back
to `x`, depend on the arguments. Only their derivatives are used, and the values are the prepared
ones.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jax_lin_ess.formulas.arrays import Array, identity, namespace, reciprocal
from jax_lin_ess.formulas.linalg import invert_upper, qr
from jax_lin_ess.formulas.problem import ABSENT, Problem
from jax_lin_ess.formulas.root import DenseRoot, DiagonalRoot, Root, is_singular
from jax_lin_ess.formulas.smooth import constant, inverse_root, with_value
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import is_known


class Traced(NamedTuple):
    """Which arguments may have tangents. The terms of the others are left out of the program."""

    anything: bool
    spread: bool
    rows: bool  # `A` or `C`
    limits: bool  # `b`, `lower` or `upper`
    constraints: bool  # any of those, or `d`

    @staticmethod
    def of(problem: Problem) -> "Traced":
        def is_traced(*arrays: Array) -> bool:
            return any(array.size and not is_known(array) for array in arrays)

        rows, limits = (
            is_traced(problem.A, problem.C),
            is_traced(problem.b, problem.lower, problem.upper),
        )
        constraints = rows or limits or is_traced(problem.d)
        return Traced(not is_known(problem), is_traced(problem.spread), rows, limits, constraints)


class Reduced(NamedTuple):
    """`x = point + basis v`, plus any free part, with the density `exp(-gradient' v - v' precision
    v / 2)`. The value of `precision` is the identity."""

    point: Array
    basis: Array
    moves_basis: bool  # whether that may have a tangent
    precision: Array
    gradient: Array
    V: Array
    root: Root


def moving_root(dist: Prepared, traced: Traced) -> Root:
    """The prepared root, with derivatives. It must have no flat coordinates.

    In the prepared coordinates `y`, the covariance is a matrix `S` whose value is the identity. The
    root is multiplied by a root of `S`. A singular covariance also turns its support.
    """
    root, spread, form = dist.root, dist.problem.spread, dist.problem.form
    if not traced.spread:
        return root
    if isinstance(root, DiagonalRoot):
        entries = jnp.where(root.is_live, spread, 1)
        ratio = (entries / constant(entries)) ** (-0.5 if form == "precision" else 0.5)
        return root._replace(sd=root.sd * ratio)
    eye = identity(root.L)
    if form == "precision":
        inverse = with_value(root.L.T @ (spread + spread.T) / 2, root.inverse)
        change = inverse_root(with_value(inverse @ root.L, eye))
        return root._replace(L=root.L @ change, inverse=change.T @ inverse)
    if form == "cov":
        L = with_value((spread + spread.T) / 2 @ root.inverse.T, root.L)
    else:
        L = with_value(spread @ (root.inverse @ spread).T, root.L)
    change = inverse_root(with_value(root.inverse @ L, eye))
    return DenseRoot(L @ change, change.T @ root.inverse, root.is_flat, root.angle)


def equalities(dist: Prepared) -> tuple[Array, Array]:
    """The rows and the offsets of an independent set. Padding is zero in both."""
    xp, numbers = namespace(dist), dist.standard.equalities
    return dist.problem.rows(numbers), xp.where(numbers == ABSENT, 0, dist.problem.offsets(numbers))


def _by_precision(dist: Prepared, traced: Traced) -> Reduced:
    """For a precision without a free part, which may be singular.

    A point returns to the equalities along the columns of `E`, which leaves `v` as it is. The
    density in `v` is then the precision's own quadratic form.
    """
    problem, standard, frame = dist.problem, dist.standard, dist.standard.frame
    point, basis = frame.point, frame.basis
    moves_plane = traced.constraints and standard.C.size > 0
    if moves_plane:
        C, d = equalities(dist)
        gain = with_value(C @ standard.E, identity(standard.E))
        root = inverse_root(gain.T @ gain)
        restore = standard.E @ root @ root.T @ gain.T
        point = point - restore @ with_value(C @ point + d, 0)
        basis = basis - restore @ with_value(C @ basis, 0)
    spread = problem.spread
    forces = spread[:, None] * basis if problem.is_diagonal else (spread + spread.T) / 2 @ basis
    return Reduced(
        point=point,
        basis=basis,
        moves_basis=moves_plane and traced.rows,
        precision=with_value(basis.T @ forces, identity(basis)),
        gradient=with_value((point - problem.mean) @ forces, frame.gradient),
        V=standard.V,
        root=dist.root,
    )


def _following_rows(dist: Prepared) -> Array:
    """`V`, turned with the inequalities, so that they still do not involve the free part.

    Only second derivatives need this. It cannot follow rows that part from each other.
    """
    frame, rows = dist.standard.frame, dist.problem.rows(dist.structure.lower_sides)
    root = inverse_root(frame.G.T @ frame.G + identity(frame.G) * jnp.finfo(rows.dtype).eps ** 0.5)
    left_inverse = root @ root.T @ frame.G.T * reciprocal(frame.unit)
    return with_value(left_inverse @ rows, dist.standard.V)


def _by_covariance(dist: Prepared, traced: Traced) -> Reduced:
    """Stack the whitened equalities on `V`, and call the result `F`.

    Then `F x` is normal with the covariance `F cov F'`, whose value is the identity. Its precision
    `P` conditions `v` on the equalities. The mean of `x` given `F x` has the slope `H = cov F' P`.
    """
    problem, standard, frame = dist.problem, dist.standard, dist.standard.frame
    root, q, V = moving_root(dist, traced), len(standard.C), standard.V
    turns_rows = dist.layout.has_free_part and traced.rows and dist.fit is not None
    if turns_rows:
        V = _following_rows(dist)

    padding = jnp.diag(standard.equalities == ABSENT).astype(V.dtype)
    whitening = invert_upper(qr(jnp.concatenate([dist.root.rows_in_y(standard.C).T, padding]))[1]).T
    C, d = (whitening @ part for part in equalities(dist))
    F = jnp.concatenate([C, V])
    in_y = root.rows_in_y(F)
    factor = inverse_root(with_value(in_y @ in_y.T, identity(F.T)))
    P = factor @ factor.T
    from_mean = jnp.concatenate([-(C @ problem.mean + d), V @ (frame.point - problem.mean)])

    H, point, basis = root.colour(P @ in_y).T, frame.point, frame.basis
    if q and traced.constraints:
        point = point - H[:, :q] @ with_value(C @ point + d, 0)
        basis = basis - H[:, :q] @ with_value(C @ basis, 0)
    may_move = dist.layout.may_be_singular or turns_rows
    if may_move:
        # These hold in any case. But they have fewer digits, so they are used only where the
        # support or the free part moves.
        is_moving = is_singular(dist.root) | turns_rows
        point = jnp.where(is_moving, with_value(problem.mean + H @ from_mean, frame.point), point)
        basis = jnp.where(is_moving, with_value(H[:, q:], frame.basis), basis)
    return Reduced(
        point=point,
        basis=basis,
        moves_basis=(q > 0 and traced.rows) or (may_move and (traced.spread or traced.rows)),
        precision=P[q:, q:],
        gradient=with_value(P[q:] @ from_mean, frame.gradient),
        V=V,
        root=root,
    )


def reduced(dist: Prepared, traced: Traced) -> Reduced:
    frame = dist.standard.frame
    if not traced.anything:
        return Reduced(
            frame.point,
            frame.basis,
            False,
            frame.directions,
            frame.gradient,
            dist.standard.V,
            dist.root,
        )
    if dist.problem.form == "precision" and not dist.layout.has_free_part:
        return _by_precision(dist, traced)
    return _by_covariance(dist, traced)
