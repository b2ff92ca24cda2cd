"""A batch of covariance matrices as standard deviations, correlations, and roots of those."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, diagonal, identity, namespace, reciprocal
from jax_lin_ess.formulas.linalg import eigh
from jax_lin_ess.formulas.smooth import constant, inverse_root, with_value

ROUNDINGS = 64
"""By so many a correlation matrix may miss being positive semi-definite. It may miss being
symmetric by the square root of one rounding."""


class Correlation(NamedTuple):
    """A variable that has no variance is given the place of an independent standard normal."""

    sd: Array  # (..., n), and one where there is no variance
    is_certain: Array  # (..., n), where there is none
    matrix: Array  # (..., n, n)
    is_valid: Array  # (...)


def correlation_of(cov: Array, eps: float) -> Correlation:
    """`eps` is the rounding of `cov`. `is_valid` covers what needs no factorisation."""
    xp, variances = namespace(cov), diagonal(cov)
    sd = xp.sqrt(xp.where(variances > 0, variances, 1))
    rho = cov / sd[..., None] / sd[..., None, :]
    is_valid = (variances[..., None] > 0) | (cov == 0)
    is_valid = is_valid & (abs(rho - rho.mT) <= eps**0.5) & (abs(rho) <= 1 + ROUNDINGS * eps)
    is_valid = is_valid.all((-2, -1))
    is_kept = is_valid[..., None, None] & (identity(rho) == 0)
    return Correlation(
        sd, variances == 0, xp.where(is_kept, (rho + rho.mT) / 2, identity(rho)), is_valid
    )


class Factor(NamedTuple):
    """Only `root` has derivatives."""

    root: Array  # (..., n, n), whose product with its transpose is the correlation matrix
    eigenvalues: Array  # (..., n), in descending order, with zeros for what is only rounding
    eigenvectors: Array  # (..., n, n), as columns
    is_valid: Array  # (...), whether the matrix is positive semi-definite


def factorise(rho: Array, eps: float) -> Factor:
    """An eigendecomposition has no derivative where eigenvalues are equal, so it gives only the
    value. With its whitening `W` held constant, `rho W (W' rho W)^(-1/2)` is a root of every nearby
    matrix of the same rank."""
    xp, (values, vectors) = namespace(rho), eigh(constant(rho))
    # Independent roundings of the entries move an eigenvalue by the root of their number.
    is_valid = values[..., -1] >= -ROUNDINGS * eps * values[..., 0] ** 0.5
    values = xp.where(values > 2 * eps * values[..., :1], values, 0)
    root = vectors * xp.sqrt(values)[..., None, :]
    if xp is not np:
        whitening = vectors * reciprocal(xp.sqrt(values))[..., None, :]
        coloured = with_value(rho @ whitening, root)
        root = coloured @ inverse_root(with_value(whitening.mT @ coloured, identity(rho)))
    return Factor(root, values, vectors, is_valid)
