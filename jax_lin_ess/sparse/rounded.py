"""A sparse precision whose entries float32 has rounded.

The least eigenvalues of a smooth field's precision may be smaller than one rounding of its entries.
The rounded matrix then describes another field, with other variances. Most such matrices are one
number times a structure of whole numbers, as `structure / scale**2` is, and there the rounding can
be undone. For the others, `rounding_error` tells whether it matters.
"""

import numpy as np

from jax_lin_ess.sparse.entries import Entries

GREATEST_MULTIPLE = 2**12
"""Of the least entry. Any float32 number is near some whole multiple if those may be far larger."""

SPARE_DIGITS = 8
"""A float32 number whose last binary digits, so many of them, are zero is taken to be exact."""


def _half_spacings(values: np.ndarray) -> np.ndarray:
    """The most by which rounding to float32 can have changed each value."""
    return np.spacing(abs(values).astype(np.float32)).astype(float) / 2


@np.errstate(over="ignore")
def _fits_float32(values: np.ndarray) -> bool:
    return bool((values.astype(np.float32) == values).all())


def without_rounding(values: np.ndarray) -> np.ndarray:
    """`values` in float64. If they are the float32 roundings of `factor * multiples`, for one
    factor and whole multiples of which the least is one, it is those multiples times the least
    value. That has the exact ratios, and a scale that is off by one rounding."""
    values = values.astype(float)
    sizes = abs(values[values != 0])
    if not len(sizes) or not _fits_float32(values):
        return values
    multiples, allowed = np.round(sizes / sizes.min()), _half_spacings(sizes)
    least, greatest = ((sizes - allowed) / multiples).max(), ((sizes + allowed) / multiples).min()
    if multiples.max() > GREATEST_MULTIPLE or least > greatest:
        return values
    return np.round(values / sizes.min()) * sizes.min()


def is_rounded(values: np.ndarray) -> bool:
    """Whether the result of `without_rounding` may still hold the rounding of float32."""
    sizes = abs(values[values != 0])
    return bool(len(sizes) and _fits_float32(values) and (sizes % sizes.min()).any())


def rounding_error(matrix: Entries, direction: np.ndarray) -> float:
    """The standard deviation that float32 rounding gives to `direction' matrix direction`.

    `matrix` is the whole precision. Each entry's error is taken as uniform within half a spacing.
    Entries of one size were rounded alike, so their errors add up, and those of different sizes are
    independent.
    """
    rows, columns, values = map(np.asarray, matrix)
    sizes, which = np.unique(abs(values), return_inverse=True)
    weights = np.bincount(which, np.sign(values) * direction[rows] * direction[columns])
    is_exact = sizes.astype(np.float32).view(np.uint32) % 2**SPARE_DIGITS == 0
    return float(np.linalg.norm(np.where(is_exact, 0, weights * _half_spacings(sizes))) / 3**0.5)
