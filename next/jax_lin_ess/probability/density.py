"""The density of a constrained normal, per unit of Euclidean volume on its support.

Write `x = point + basis v + f`, as in `differentiable.py`, where `f` is the free part. In `d`
dimensions, and with `I` for the integral of `exp(-energy(v))` over the region,
divided by `(2 pi)^(r / 2)`,

    log p(x) = -energy(v) - f' cov^-1 f / 2 - log I - log volume - d log(2 pi) / 2.

The energy and `I` are both measured from the origin. Neither is then large, even in a far tail.
"""

from jax_lin_ess.formulas.arrays import Array, diagonal, namespace, norm
from jax_lin_ess.formulas.linalg import invert_upper, qr
from jax_lin_ess.formulas.problem import ABSENT
from jax_lin_ess.formulas.root import DiagonalRoot
from jax_lin_ess.formulas.smooth import constant, inverse_root, with_value
from jax_lin_ess.formulas.truncated import LOG_ROOT_TWO_PI
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.probability.differentiable import Reduced, equalities


def _orthonormalise(columns: Array, is_padding: Array) -> tuple[Array, Array]:
    """An orthonormal basis for `columns`, and the log of the volume that they span.

    Padding columns are zero in both. Householder's method keeps the digits of short rows if the
    long ones come first. Orthonormalising its result again gives the derivatives.
    """
    xp, count = namespace(columns), len(columns)
    columns = xp.concatenate([columns, xp.diag(is_padding).astype(columns.dtype)])
    order = xp.argsort(-abs(constant(columns)).max(1, initial=0))
    Q, R = qr(constant(columns)[order])
    Q = with_value(columns @ invert_upper(R), Q[xp.argsort(order)])
    change = inverse_root(Q.T @ Q)
    return (Q @ change)[:count], xp.log(xp.abs(diagonal(R)) / diagonal(change)).sum()


def _log_volume(dist: Prepared, form: Reduced) -> Array:
    """Without a free part, this is the volume that the basis spans.

    Otherwise it is `sqrt(pdet(S) det(precision))`, where `S` is the covariance given the equalities
    and `pdet` the product of the positive eigenvalues. With an orthonormal basis `Q` of the
    support, `pdet(S) = pdet(cov) det(C Q Q' C') / det(C cov C')`.
    """
    xp, root = namespace(dist), form.root
    if not dist.layout.has_free_part:
        return _orthonormalise(form.basis, dist.standard.is_padding)[1]
    C, is_absent = equalities(dist)[0], dist.standard.equalities == ABSENT
    if isinstance(root, DiagonalRoot):
        on_support, of_cov = C * root.is_live, xp.log(xp.where(root.is_live, root.sd, 1)).sum()
    else:
        Q, of_cov = _orthonormalise(root.L, ~dist.root.is_live)
        on_support = C @ Q
    of_plane = [_orthonormalise(rows.T, is_absent)[1] for rows in (on_support, root.rows_in_y(C))]
    return of_cov + of_plane[0] - of_plane[1] - xp.log(diagonal(inverse_root(form.precision))).sum()


def _free_energy(dist: Prepared, form: Reduced, x: Array) -> Array:
    """`f' cov^-1 f / 2`. In `y`, the free part is orthogonal to the equalities and to `V`."""
    xp, root = namespace(dist, x), form.root
    rows = root.rows_in_y(xp.concatenate([equalities(dist)[0], form.V]))
    is_padding = xp.concatenate([dist.standard.equalities == ABSENT, dist.standard.is_padding])
    Q = _orthonormalise(rows.T, is_padding)[0]
    y = root.whiten(x - dist.problem.mean)
    value = norm(dist.root.whiten(dist.standard.free_part(constant(x) - dist.point))) ** 2
    return with_value(((y - y @ Q @ Q.T) ** 2).sum(1), value) / 2


def energy(dist: Prepared, form: Reduced, x: Array) -> Array:
    """For each row of `x`."""
    v = (x - dist.point) @ form.V.T
    return (v * (form.gradient + v @ form.precision / 2)).sum(1)


def log_density(dist: Prepared, form: Reduced, x: Array, log_integral: Array) -> Array:
    """Of each row of `x`, which must be in the region."""
    dimension = dist.standard.dimension.astype(x.dtype)
    value = -energy(dist, form, x) - log_integral - _log_volume(dist, form)
    if dist.layout.has_free_part:
        value = value - _free_energy(dist, form, x)
    return value - dimension * LOG_ROOT_TWO_PI


def improper_log_density(dist: Prepared, form: Reduced, x: Array) -> Array:
    """`-(x - mean)' precision (x - mean) / 2`, for a singular precision, which has no constant.

    In a smooth field the terms of that cancel. Those of the energy do not, so it gives the value.
    """
    xp, problem = namespace(dist, x), dist.problem

    def quadratic(x: Array) -> Array:
        residual = x - problem.mean
        forces = residual * problem.spread if problem.is_diagonal else residual @ problem.spread
        return (forces * residual).sum(-1) / 2

    value = xp.where(problem.spread.any(), quadratic(dist.point) + energy(dist, form, x), 0)
    return -with_value(quadratic(x), value)
