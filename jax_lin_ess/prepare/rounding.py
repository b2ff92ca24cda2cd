"""What the float types of the arguments may have done to them.

`explained` tells a covariance that float32 arithmetic has left a little indefinite from one that is
wrong. Without it, more than half of typical Gaussian process posteriors in float32 are refused. A
looser tolerance would accept a mistaken kernel, whose negative eigenvalues are no larger.

A posterior is a prior less a matrix of nearly the same size, so its rounding has the scale of the
prior, which we are not given. But it leaves traces. A subtraction leaves entries that are multiples
of the prior's last digit. A solve leaves an asymmetry as large as the error. And noise scatters the
least eigenvalues on both sides of zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace
from jax_lin_ess._numerics.linalg import norm

FLOAT64_ROUNDING = 2.0**-47
"""32 roundings: float64 input has usually been through arithmetic, and there is room for that."""


FLOAT32_ROUNDING = 2.0**-22


class Rounding(NamedTuple):
    """Relative errors that the input's own float types may have put into it."""

    mean: float
    cov: float
    constraints: float
    storage: float
    """Of the covariance's own type. Half precision is taken as exact, like float32, in deciding the
    rank: it is too coarse to tell a small eigenvalue from none. But it may be this indefinite."""

    def after_cast(self, dtype: DTypeLike) -> "Rounding":
        return Rounding(*(max(float(error), 2 * float(jnp.finfo(dtype).eps)) for error in self))


def relative_error(*arrays: Array) -> float:
    """Of the coarsest float type among `arrays`."""
    return max([2 * epsilon(a) for a in arrays if a.size] + [FLOAT64_ROUNDING])


MOST_NOISE = 0.03
"""Of the largest eigenvalue. The error is 2 to 6 times the defect, so past this little is left."""

MOST_UNTRACED = 3e-3
"""The same where only the scatter speaks for noise, since a wrong kernel can look like that."""

COARSEST_GRAIN = 2.0**-10
"""Of the largest variance. Entries with fewer digits than this were written by hand."""

EXPLAINS = 64
"""A defect is typically up to five times each trace, and more where the data are nearly exact."""

SLIGHT_SKEW = 1e-3
"""Of the largest variance. A float32 asymmetry needs no trace up to this, nor up to ten times this
if it is in most entries."""


def _grain(entries: Array) -> Array:
    """The typical value of the last binary digit; zero unless the entries are float32 numbers."""
    xp, size = namespace(entries), abs(entries)
    mantissa, exponent = xp.frexp(size)
    digits = (mantissa * 2**24).astype(np.int32)
    logs = xp.log2(xp.maximum(digits & -digits, 1).astype(size.dtype)) + exponent - 24
    typical = xp.where(size > 0, logs, 0).sum(-1) / xp.maximum((size > 0).sum(-1), 1)
    return xp.where((digits == mantissa * 2**24).all(-1), 2**typical, 0).astype(size.dtype)


def explained(matrix: Array, values: Array, single: bool) -> tuple[Array, Array]:
    """Whether rounding explains the asymmetry of `matrix`, and its negative eigenvalues.

    `values` are its eigenvalues, and `single` says whether it came as float32.
    """
    xp, n = namespace(matrix), matrix.shape[-1]
    diagonal, beside = (xp.diagonal(matrix, k, -2, -1) for k in (0, 1))
    largest, defect, top = diagonal.max(-1), -values[..., 0], values[..., -1]
    grains = xp.stack([_grain(diagonal), _grain(beside)])
    grain = xp.where(grains <= COARSEST_GRAIN * largest, grains, 0).max(0)

    skew = abs(matrix - matrix.mT)
    worst = skew.max((-2, -1))
    triangular = ~xp.triu(matrix, 1).any((-2, -1)) | ~xp.tril(matrix, -1).any((-2, -1))
    short = single | (matrix == matrix.astype(np.float32)).all((-2, -1))
    everywhere = (
        short & (n > 2) & ((skew > worst[..., None, None] / 1000).sum((-2, -1)) > n * (n - 1) / 2)
    )
    untraced = short * SLIGHT_SKEW * xp.where(everywhere, 10, 1) * largest
    slight = worst <= xp.maximum(4 * EXPLAINS * grain, untraced)
    symmetric = slight & ~triangular & (worst <= MOST_NOISE * top)

    trace = xp.maximum(grain * n**0.5, xp.where(everywhere & slight, norm(skew).max(-1) / 16, 0))
    share = values / xp.where(defect > 0, defect, 1)[..., None]
    below, above = (
        ((share > low) & (share < high)).sum(-1) for low, high in ((-0.7, -0.05), (0.05, 2))
    )
    scattered = short & (below >= 2) & (above >= below / 2) & (defect <= MOST_UNTRACED * top)
    return symmetric, scattered | (defect <= xp.minimum(EXPLAINS * trace, MOST_NOISE * top))
