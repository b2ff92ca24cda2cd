"""Give a proposal heavier tails.

One that fits the bulk has rare great weights, at which a chain sticks and which a standard error
misses. They come from the curvature with which a face looks ahead of the coordinate where it
closes, so a part of that is taken away.
"""

import numpy as np

from jax_lin_ess.fitting.proposal import Fit, closing_faces
from jax_lin_ess.numerics.arrays import Array, namespace
from jax_lin_ess.numerics.linalg import identity, inverse_root, matvec, norm

FOR_CHAINS, FOR_INTEGRALS = 0.65, 0.6
"""Shares of the curvature that are left; the second is taken of the first. On random problems the
first cut the greatest weight by up to six times, and cost a few percent of the efficiency."""


def tempered(fit: Fit, share: float) -> tuple[Fit, tuple[Array, Array, Array]]:
    """With a `share` of the closing faces' curvature. Also the triangle from its coordinates to
    those of `fit`, with its inverse and its log determinant."""
    xp, normals, (closing, steep) = namespace(fit.normals), fit.normals, closing_faces(fit)
    in_slot = (closing[..., None] == xp.arange(normals.shape[-2], dtype=np.int32)).any(-2)
    removed = xp.where((in_slot & (steep != 0)).any(-2), (1 - share) * fit.curvature, 0)
    rows = normals * xp.sqrt(removed.clip(0))[..., None]
    precision = identity(normals) - rows.mT @ rows
    change = inverse_root(precision[..., ::-1, ::-1]).mT[..., ::-1, ::-1]
    inverse, normals = change.mT @ precision, normals @ change
    sd = xp.where(normals.any(-1), norm(normals), 1)
    fit = fit._replace(
        mean=matvec(inverse, fit.mean),
        normals=normals / sd[..., None],
        room=fit.room / sd,
        curvature=(fit.curvature - removed) * sd**2,
        slope=fit.slope * sd,
    )
    return fit, (change, inverse, xp.log(xp.diagonal(change, axis1=-2, axis2=-1)).sum(-1))
