"""Replace a singular precision by a regular one that the region cannot tell from it.

Where the prior is flat, it becomes a normal that is a million times wider than the region. That
changes the log density by about 1e-12. The size of the region is that of Dikin's ellipsoid at the
analytic centre, which exists if and only if the density is proper. So past this file no direction
is flat, and `z` is standard normal.
"""

import dataclasses

from jax_lin_ess.formulas.arrays import Array, epsilon, identity, namespace
from jax_lin_ess.formulas.centre import find_centre
from jax_lin_ess.formulas.linalg import eigh
from jax_lin_ess.formulas.problem import Problem, Structure
from jax_lin_ess.formulas.reduction import Standard, anchor
from jax_lin_ess.formulas.root import Root

ADDED_PRECISION = 1e-12
"""As a share of the precision of Dikin's ellipsoid."""

TRUSTED_ERROR = 1e-2
"""Rounding turns a flat direction a little, which gives it a curvature. If that amounts to more
standard deviations than this across the ellipsoid, then rounding alone has closed the direction."""


def regularise(
    problem: Problem, root: Root, structure: Structure, standard: Standard, x: Array
) -> tuple[Standard, Array]:
    """Correct a reduction that took the flat coordinates of `y` for standard normal.

    The search starts at `x`. Also returns whether the density is proper.
    """
    xp, frame = namespace(problem, root), standard.frame

    # For the search alone, `directions` has more rows than columns. They lead to the coordinates of
    # `y` that are not flat, and then to the padding coordinates.
    Q = root.rows_in_y(standard.V).mT
    padding = identity(Q) * xp.where(standard.is_padding, 1, 0).astype(Q.dtype)[..., None]
    directions = xp.concatenate([xp.where(root.is_flat[..., None], 0, Q), padding], -2)
    y = root.whiten((x - problem.mean)[..., None, :])[..., 0, :]
    z = xp.concatenate([xp.where(root.is_flat, 0, y), xp.zeros_like(frame.gradient)], -1)
    frame = dataclasses.replace(frame, directions=directions)
    centred, _, arrived = find_centre(*anchor(problem, structure, frame, x, z))

    # Along the principal axes of the prior's precision, scaling makes it the identity. Padding is
    # given the eigenvalue -1, which keeps it apart and sorts it last.
    precision = centred.directions.mT @ centred.directions
    values, axes = eigh(xp.where(standard.is_padding[..., None], -identity(precision), precision))
    is_padding_axis = values < -0.5
    scale = xp.where(is_padding_axis, 1, xp.sqrt(values.clip(0) + ADDED_PRECISION))
    whitened = centred.changed(axes / scale[..., None, :], axes.mT * scale[..., None])
    V = xp.where(is_padding_axis[..., None], 0, whitened.inverse @ standard.V)
    frame = dataclasses.replace(whitened, directions=identity(axes), inverse=identity(axes))

    extent = xp.abs(root.whiten(centred.basis.mT)).max((-2, -1))
    angle = root.angle + epsilon(x) * (standard.C != 0).any((-2, -1)).astype(x.dtype)
    is_closed_by_rounding = (extent * angle > TRUSTED_ERROR) & ~root.is_flat.all(-1)
    return dataclasses.replace(standard, frame=frame, V=V), arrived & ~is_closed_by_rounding
