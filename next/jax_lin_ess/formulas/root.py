"""A square root `L` of the covariance, so that `x = mean + L y` for a standard normal `y`.

`y` has `w` coordinates, which is `n` unless a factor has fewer columns.

A singular covariance has columns of zeros in `L`. A singular precision has *flat* coordinates of
`y`, in which the density is constant. Their columns of `L` give only a direction.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from jax_lin_ess.formulas.arrays import Array, epsilon, namespace, norm, reciprocal
from jax_lin_ess.formulas.linalg import svd
from jax_lin_ess.formulas.problem import Problem
from jax_lin_ess.formulas.spectrum import Defects, Spectrum, covariance_spectrum, scaled_spectrum


class DenseRoot(NamedTuple):
    """Its methods take a stack of vectors, of shape `(count, size)`."""

    L: Array  # (n, w)
    inverse: Array  # (w, n), a left inverse of the columns that are not zero
    is_flat: Array  # (w,)
    angle: Array  # by this share of `sd`, rounding may have moved a column into or off a null space

    @property
    def sd(self) -> Array:
        return norm(self.L)

    @property
    def is_live(self) -> Array:
        """Which columns of `L` are not zero."""
        return (self.inverse != 0).any(-1)

    def colour(self, y: Array) -> Array:
        """`L y`."""
        return y @ self.L.mT

    def whiten(self, x: Array) -> Array:
        """`L^-1 x`."""
        return x @ self.inverse.mT

    def rows_in_y(self, rows: Array) -> Array:
        """`rows L`, which are linear functions of `x` as functions of `y`."""
        return rows @ self.L

    def rows_in_x(self, rows: Array) -> Array:
        """`rows L^-1`, which are linear functions of `y` as functions of `x`."""
        return rows @ self.inverse


class DiagonalRoot(NamedTuple):
    """`L = diag(sd)`, with the methods of `DenseRoot`. It never makes a matrix."""

    sd: Array  # (n,)
    is_flat: Array  # (n,)
    angle: Array  # zero

    @property
    def is_live(self) -> Array:
        return self.sd > 0

    def colour(self, y: Array) -> Array:
        return y * self.sd[..., None, :]

    def whiten(self, x: Array) -> Array:
        return x * reciprocal(self.sd)[..., None, :]

    def rows_in_y(self, rows: Array) -> Array:
        return self.colour(rows)

    def rows_in_x(self, rows: Array) -> Array:
        return self.whiten(rows)


Root: TypeAlias = DenseRoot | DiagonalRoot


def is_singular(root: Root) -> Array:
    """Whether `x` is confined to a plane through the mean, which is called the support."""
    return root.is_live.sum(-1) < root.sd.shape[-1]


def off_support(root: Root, x: Array) -> Array:
    """`(I - L L^-1) x` for a stack of vectors. It is exactly zero for a regular covariance."""
    rest = x - root.colour(root.whiten(x))
    return namespace(rest).where(is_singular(root)[..., None, None], rest, 0)


def times_precision(root: Root, x: Array) -> Array:
    """`cov^-1 x` for a stack of vectors, with a generalised inverse if `cov` is singular."""
    return root.rows_in_x(namespace(root, x).where(root.is_flat[..., None, :], 0, root.whiten(x)))


def _of_diagonal(entries: Array, is_precision: bool) -> tuple[Root, Defects]:
    xp = namespace(entries)
    least = entries.min(-1)
    share = xp.minimum(least * reciprocal(xp.abs(entries).max(-1)), -xp.finfo(least.dtype).tiny)
    negativity = xp.where(least < 0, share, 0)
    sd = xp.sqrt(xp.maximum(entries, 0))
    is_flat = (sd == 0) & is_precision
    if is_precision:  # a flat variable borrows the scale of the widest other one
        sd = reciprocal(sd)
        widest = sd.max(-1, keepdims=True)
        sd = xp.where(is_flat, xp.where(widest > 0, widest, 1), sd)
    zero = xp.zeros_like(least)
    return DiagonalRoot(sd, is_flat, zero), Defects(zero, negativity)


def _of_covariance(spectrum: Spectrum) -> DenseRoot:
    """With `cov = S U diag(values) U' S` for the scales `S`, the root is `S U sqrt(values)`."""
    xp, (scale, values, vectors) = namespace(spectrum), spectrum[:3]
    sd = xp.sqrt(xp.where(values > spectrum.noise[..., None], values, 0))
    least = xp.where(sd > 0, sd, np.inf).min(-1)
    has_null_space = (sd > 0).sum(-1) < scale.shape[-1]
    return DenseRoot(
        L=scale[..., None] * vectors * sd[..., None, :],
        inverse=reciprocal(sd)[..., None] * vectors.mT * reciprocal(scale)[..., None, :],
        is_flat=xp.zeros_like(sd, bool),
        angle=xp.where(has_null_space, spectrum.error / least, 0),
    )


def _of_precision(spectrum: Spectrum) -> DenseRoot:
    """With `precision = S U diag(values) U' S`, the root is `S^-1 U / sqrt(values)`."""
    xp, (scale, values, vectors) = namespace(spectrum), spectrum[:3]
    is_flat = values <= spectrum.noise[..., None]
    size = xp.sqrt(xp.where(is_flat, 1, values))
    return DenseRoot(
        L=vectors / scale[..., None] / size[..., None, :],
        inverse=size[..., None] * vectors.mT * scale[..., None, :],
        is_flat=is_flat,
        angle=xp.where(is_flat.any(-1), spectrum.error / size.min(-1), 0),
    )


def _factor_spectrum(factor: Array, rounding: Array | float) -> Spectrum:
    """The spectrum of `factor @ factor.T`, by an SVD of the factor.

    An `error` in the factor moves an eigenvalue `sd^2` by about `error * sd`. That is far less than
    the rounding of the product would.
    """
    xp, scale = namespace(factor), norm(factor)
    unit = xp.nan_to_num(factor * reciprocal(scale)[..., None])
    vectors, sd, _ = svd(unit)
    error = 2 * xp.maximum(rounding, 4 * epsilon(factor)) * sd[..., 0]
    least = xp.where(sd > error[..., None], sd, 1).min(-1)
    zero = xp.zeros_like(error)
    return Spectrum(scale, sd**2, vectors, error**2, error * least, Defects(zero, zero))


def square_root(problem: Problem, rounding: Array | float) -> tuple[Root, Defects]:
    """Factorise the covariance, in whichever form it was given, and say what is wrong with it."""
    if problem.is_diagonal:
        return _of_diagonal(problem.spread, problem.form == "precision")
    if problem.form == "precision":
        spectrum = scaled_spectrum(problem.spread, rounding)
        return _of_precision(spectrum), spectrum.defects
    if problem.form == "cov_factor":
        spectrum = _factor_spectrum(problem.spread, rounding)
    else:
        spectrum = covariance_spectrum(problem.spread, rounding)
    return _of_covariance(spectrum), spectrum.defects
