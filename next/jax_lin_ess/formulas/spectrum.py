"""The eigenvalues of a covariance or a precision: which are zero, and whether any is negative.

The matrix is first scaled to a unit diagonal, so that the units of the variables do not matter.
Only a covariance that has a defect on that scale is judged again as it stands.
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

DOUBTFUL_NOISE = 3e-3
EVIDENT_NOISE = 3e-2
"""A posterior covariance is a difference of two matrices, and has the rounding of those. In
float32, that can make an eigenvalue negative by such a share of the largest."""

FEW_EIGENVALUES = 5
"""From so few, no pattern can be read."""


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
    error: Array  # what the rounding of the entries can add to an eigenvalue
    defects: Defects


def _noise(values: Array, error: Array) -> Array:
    """An eigenvalue is noise if rounding explains it, or if a negative one is half its size.

    But a Matern kernel has eigenvalues that sink slowly through that level, and are real beneath
    it. So if four or more eigenvalues, and a tenth of all above the level, lie within a factor of
    ten of it, it is put a hundred times lower.
    """
    xp = namespace(values)
    level = xp.maximum(error, -2 * values[..., -1])
    above = (values > level[..., None]).sum(-1)
    just_above = above - (values > 10 * level[..., None]).sum(-1)
    sinks_slowly = (just_above >= 4) & (10 * just_above >= above)
    return xp.where(sinks_slowly, level / 100, level)


def scaled_spectrum(matrix: Array, rounding: Array | float, scale: Array | None = None) -> Spectrum:
    """The spectrum for entries with this relative `rounding`, by default with a unit diagonal."""
    xp = namespace(matrix)
    if scale is None:
        entries = diagonal(matrix)
        largest = xp.abs(entries).max(-1, keepdims=True)
        scale = xp.sqrt(xp.where(entries > 0, entries, xp.where(largest > 0, largest, 1)))
    unit = matrix / scale[..., None] / scale[..., None, :]
    values, vectors = eigh((unit + unit.mT) / 2)

    # Half precision is too coarse to tell a small eigenvalue from none, so for the rank it counts
    # as float32. It may still be as indefinite as its own rounding explains.
    longest_row, top = norm(unit).max(-1), xp.abs(values).max(-1)
    fine_rounding = xp.minimum(rounding, FLOAT32_ROUNDING)
    error = xp.maximum(fine_rounding * longest_row, 4 * epsilon(matrix) * top)
    tolerance = xp.maximum(
        Defects.tolerance(fine_rounding), rounding * longest_row * reciprocal(top)
    )
    asymmetry = xp.abs(unit - unit.mT).max((-2, -1))
    negativity = values[..., -1] * reciprocal(top)
    defects = Defects(
        asymmetry=xp.where(asymmetry > 10 * tolerance, asymmetry, 0).astype(matrix.dtype),
        negativity=xp.where(negativity < -tolerance, negativity, 0),
    )
    error = error.astype(matrix.dtype)
    return Spectrum(scale, values, vectors, _noise(values, error), error, defects)


def _allowed_negativity(values: Array, skew: Array) -> Array:
    """How negative the least of the `values` may be, if float32's rounding is to explain it.

    Rounding spreads the small eigenvalues evenly around zero. A mistake leaves them bunched: at
    zero beside one that is negative, or all at one negative value. So the allowance is

    - `EVIDENT_NOISE` if many are small and not bunched, or if the asymmetric part `skew` of the
      matrix, which is rounding too, is large enough to explain the deficit;
    - zero if they are bunched;
    - `DOUBTFUL_NOISE` if they are too few to tell.
    """
    xp, deficit = namespace(values), -values[..., -1:]
    num_small = (values < 2 * deficit).sum(-1)
    is_at_zero, is_at_least = xp.abs(values) < deficit / 20, values < -0.95 * deficit
    num_bunched = (is_at_zero | is_at_least).sum(-1)
    is_bunched = (num_bunched >= FEW_EIGENVALUES - 1) & (3 * num_bunched >= 2 * num_small)
    matches_skew = deficit[..., 0] <= 4 * norm(norm(skew))
    is_evident = matches_skew | (~is_bunched & (num_small > FEW_EIGENVALUES))
    return xp.where(is_evident, EVIDENT_NOISE, xp.where(is_bunched, 0, DOUBTFUL_NOISE))


def _excuse_float32(cov: Array, spectrum: Spectrum) -> Spectrum:
    """Forgive the defects of a posterior that was computed in float32, whatever its type is now.

    Whole numbers were not computed so. A triangular matrix is a Cholesky factor, passed by mistake.
    """
    xp, (asymmetry, negativity) = namespace(cov), spectrum.defects
    is_float32 = (cov == cov.astype(np.float32)).all((-2, -1))
    is_whole = ((cov == cov.round()) & (xp.abs(cov) < 1e6)).all((-2, -1))
    is_triangular = ~xp.triu(cov, 1).any((-2, -1)) | ~xp.tril(cov, -1).any((-2, -1))
    # Rounding leaves most of a large matrix a little asymmetric. A mistake is in few entries.
    n = cov.shape[-1]
    is_widespread = (n > FEW_EIGENVALUES) & (4 * (cov != cov.mT).sum((-2, -1)) > n * n)
    is_symmetric = asymmetry <= xp.where(is_widespread, 4 * EVIDENT_NOISE, DOUBTFUL_NOISE)
    is_posterior = is_float32 & ~is_whole & ~is_triangular & is_symmetric

    skew = (cov - cov.mT) / spectrum.scale[..., None] / spectrum.scale[..., None, :]
    is_allowed = -negativity <= _allowed_negativity(spectrum.values, skew)
    defects = Defects(
        asymmetry=xp.where(is_posterior, 0, asymmetry),
        negativity=xp.where(is_posterior & is_allowed, 0, negativity),
    )
    return spectrum._replace(defects=defects)


def covariance_spectrum(cov: Array, rounding: Array | float) -> Spectrum:
    """The spectrum of the correlation matrix or, if that has a defect, of `cov` on one scale.

    In a posterior covariance, every entry has the rounding of the largest variance. A variance may
    be nothing but that rounding, and its correlations are then meaningless. `rounding` is one
    number for a whole batch.
    """
    xp = namespace(cov)
    largest = xp.abs(diagonal(cov)).max(-1, keepdims=True)
    common_scale = xp.broadcast_to(xp.sqrt(xp.where(largest > 0, largest, 1)), cov.shape[:-1])

    def on_one_scale(state: tuple[Spectrum, Array, Array]) -> tuple[Spectrum, Array, Array]:
        _, cov, scale = state
        return _excuse_float32(cov, scaled_spectrum(cov, rounding, scale)), cov, scale

    first = _excuse_float32(cov, scaled_spectrum(cov, rounding)), cov, common_scale
    spectrum = iterate(lambda state: state[0].defects.any(), on_one_scale, first, limit=1)[0]
    # A variable of no variance must stay exactly at its mean.
    return spectrum._replace(scale=xp.where(diagonal(cov) > 0, spectrum.scale, 0))
