"""The eigenvalues of a covariance or a precision: which are zero, and whether any is negative.

The matrix is first scaled to a unit diagonal, so that the units of the variables do not matter.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, diagonal, epsilon, namespace, norm, reciprocal
from jax_lin_ess.formulas.linalg import eigh
from jax_lin_ess.formulas.loops import iterate

FLOAT32_ROUNDING = 2.0**-22
FLOAT64_ROUNDING = 2.0**-47
"""The relative error of an entry of the input. It is 2 roundings in float32, which has no digits to
spare, and 32 in float64, since input has usually been through some arithmetic."""

FLOAT32_POSTERIOR = 3e-3
"""As a share of the largest eigenvalue. A posterior covariance is a difference of two matrices, and
has the rounding of those. In float32 that leaves it this indefinite, or this asymmetric."""


class Defects(NamedTuple):
    """What is wrong with a matrix. Each is zero if rounding explains it."""

    asymmetry: Array  # the greatest difference of opposite entries, relative to the diagonal
    negativity: Array  # the least eigenvalue, over the one of greatest size

    @staticmethod
    def tolerance(rounding: Array | float) -> Array | float:
        """Of the negativity. It is at least 1e-6, since the matrix may have been float32 once."""
        return namespace(rounding).maximum(1e-6, 32 * rounding)

    def any(self) -> Array:
        return (self.asymmetry != 0) | (self.negativity != 0)


class Spectrum(NamedTuple):
    """`matrix = diag(scale) vectors diag(values) vectors' diag(scale)`."""

    scale: Array  # (n,)
    values: Array  # in descending order
    vectors: Array
    noise: Array  # an eigenvalue up to this counts as zero
    rounding: Array  # what the rounding of the entries can add to an eigenvalue
    defects: Defects


def _noise(values: Array, rounding: Array) -> Array:
    """An eigenvalue is noise if rounding explains it, or if a negative one is half its size.

    But a Matern kernel has eigenvalues that sink slowly through that level, and are real beneath
    it. So if a tenth of the spectrum, and four values or more, lie within a factor of ten above the
    level, it is put a hundred times lower.
    """
    xp = namespace(values)
    level = xp.maximum(rounding, -2 * values[..., -1])
    above = (values > level[..., None]).sum(-1)
    just_above = above - (values > 10 * level[..., None]).sum(-1)
    sinks_slowly = (just_above >= 4) & (10 * just_above >= above)
    return xp.where(sinks_slowly, level / 100, level)


def scaled_spectrum(matrix: Array, rounding: Array | float, scale: Array | None = None) -> Spectrum:
    """The spectrum for entries with this relative `rounding`, by default with a unit diagonal."""
    xp = namespace(matrix)
    if scale is None:
        entries = diagonal(matrix)
        largest = abs(entries).max(-1, keepdims=True)
        scale = xp.sqrt(xp.where(entries > 0, entries, xp.where(largest > 0, largest, 1)))
    unit = matrix / scale[..., None] / scale[..., None, :]
    values, vectors = eigh((unit + unit.mT) / 2)

    # Half precision is too coarse to tell a small eigenvalue from none, so for the rank it counts as
    # float32. It may still be as indefinite as its own rounding explains.
    longest_row, top = norm(unit).max(-1), abs(values).max(-1)
    fine_rounding = xp.minimum(rounding, FLOAT32_ROUNDING)
    error = xp.maximum(fine_rounding * longest_row, 4 * epsilon(matrix) * top)
    tolerance = xp.maximum(
        Defects.tolerance(fine_rounding), rounding * longest_row * reciprocal(top)
    )
    asymmetry = abs(unit - unit.mT).max((-2, -1))
    negativity = values[..., -1] * reciprocal(top)
    defects = Defects(
        asymmetry=xp.where(asymmetry > 10 * tolerance, asymmetry, 0).astype(matrix.dtype),
        negativity=xp.where(negativity < -tolerance, negativity, 0),
    )
    error = error.astype(matrix.dtype)
    return Spectrum(scale, values, vectors, _noise(values, error), error, defects)


def _excuse_float32(cov: Array, spectrum: Spectrum) -> Spectrum:
    """Forgive the defects of a posterior that was computed in float32, whatever its type is now.

    Rounding errors spread the least eigenvalues evenly around zero. A mistake leaves them bunched:
    at zero, beside one that is negative, or all at one negative value. An asymmetry shows the size
    of the errors directly. A triangular matrix is a Cholesky factor that was passed by mistake.
    """
    xp, values = namespace(cov), spectrum.values
    asymmetry, negativity = spectrum.defects
    is_float32 = (cov == cov.astype(np.float32)).all((-2, -1))
    is_triangular = ~xp.triu(cov, 1).any((-2, -1)) | ~xp.tril(cov, -1).any((-2, -1))

    deficit = -values[..., -1:]
    small = (values < 2 * deficit).sum(-1)
    bunched = ((abs(values) < deficit / 20) | (values < -0.95 * deficit)).sum(-1)
    is_spread = (bunched < 4) | (3 * bunched < 2 * small)
    skew = (cov - cov.mT) / spectrum.scale[..., None] ** 2
    is_shown = deficit[..., 0] <= 4 * norm(norm(skew))
    allowed = FLOAT32_POSTERIOR * xp.where(is_shown | (is_spread & (small >= 6)), 10, is_spread)

    is_noise = is_float32 & ~is_triangular & (asymmetry <= 10 * FLOAT32_POSTERIOR * values[..., 0])
    defects = Defects(
        asymmetry=xp.where(is_noise, 0, asymmetry),
        negativity=xp.where(is_noise & (-negativity <= allowed), 0, negativity),
    )
    return spectrum._replace(defects=defects)


def covariance_spectrum(cov: Array, rounding: Array | float) -> Spectrum:
    """The spectrum of the correlation matrix or, if that has a defect, of `cov` on one scale.

    In a posterior covariance, every entry has the rounding of the largest variance. A variance may
    be nothing but that rounding, and its correlations are then meaningless.
    """
    xp = namespace(cov)
    largest = abs(diagonal(cov)).max(-1, keepdims=True)
    common_scale = xp.broadcast_to(xp.sqrt(xp.where(largest > 0, largest, 1)), cov.shape[:-1])

    def on_one_scale(state: tuple[Spectrum, Array, Array]) -> tuple[Spectrum, Array, Array]:
        _, cov, scale = state
        return _excuse_float32(cov, scaled_spectrum(cov, rounding, scale)), cov, scale

    first = scaled_spectrum(cov, rounding), cov, common_scale
    spectrum = iterate(lambda state: state[0].defects.any(), on_one_scale, first, limit=1)[0]
    # A variable of no variance must stay exactly at its mean.
    return spectrum._replace(scale=xp.where(diagonal(cov) > 0, spectrum.scale, 0))
