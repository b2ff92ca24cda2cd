"""A square root of the covariance, with its rank, and with what is wrong with it if anything is."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import MARGIN, Array, epsilon, namespace, reciprocal, select, take
from jax_lin_ess._numerics.fusion import staged
from jax_lin_ess._numerics.linalg import eigh, identity, norm
from jax_lin_ess.prepare.rounding import FLOAT32_ROUNDING, Rounding, explained

SLOW_DECAY = 10
"""A spectrum sinks slowly if a tenth of it, and four values or more, lie within this factor of the
noise. It then goes on beneath the noise, and is cut at `FAINT` times the noise."""
FAINT = 1 / 100

LEAST_TOLERANCE = 1e-6
"""Of a negative eigenvalue: a matrix may have been float32 once, whatever its type is now."""

ROUNDED_VARIANCE = 3e9
"""Conditioning a process leaves variances that are only the rounding of the largest. Those under
this many roundings of the largest are scaled as if they were that large."""

TURNING_NOISE = 32
"""Noise of up to this many roundings is taken to tilt a singular support."""

WORST_ANGLE = 1e-3
"""A null space is taken to be known this well, however near the next eigenvalue lies."""

INDEFINITE, ASYMMETRIC = 32, 10
"""A negative eigenvalue may be so many roundings of the largest, as a kernel matrix's is. An
asymmetry, which an inversion leaves and which does less harm, may be so many times that."""


class Factor(NamedTuple):
    """`cov = root @ root.T`. Columns past the rank are zero."""

    root: Array  # (n, width)
    inverse: Array  # (width, n), a left inverse on the nonzero columns
    nonzero: Array  # (width,)
    singular: Array  # the covariance is
    support_error: Array  # how far rounding may tilt a singular support, in standard deviations
    intrinsic: Array  # the precision is singular
    flat: Array  # and the equalities do not mend that: `root` lacks the directions that it leaves
    asymmetry: Array  # relative, and zero if rounding explains it
    negativity: Array  # the least eigenvalue over the largest, likewise

    @property
    def valid(self) -> Array:
        return (self.asymmetry == 0) & (self.negativity == 0)


def from_spectrum(scale: Array, vectors: Array, values: Array, noise: Array) -> Factor:
    """The factor of `scale * (vectors * values**2 @ vectors.T) * scale`, cut at `noise`."""
    xp = namespace(scale)
    nonzero = values > noise[..., None]
    root = scale[..., None] * vectors * xp.where(nonzero, values, 0)[..., None, :]
    inverse = reciprocal(values, nonzero)[..., None] * vectors.mT * reciprocal(scale)[..., None, :]
    singular = nonzero.sum(-1) < scale.shape[-1]
    support_error = xp.where(singular, noise**2 / xp.where(nonzero, values, np.inf).min(-1), 0)
    return Factor(
        root=root,
        inverse=inverse,
        nonzero=nonzero,
        singular=singular,
        support_error=support_error,
        intrinsic=xp.zeros_like(singular),
        flat=xp.zeros_like(singular),
        asymmetry=xp.zeros_like(support_error),
        negativity=xp.zeros_like(support_error),
    )


class _Spectrum(NamedTuple):
    """Of a matrix scaled to a unit diagonal, so that units do not matter to its rank and sign."""

    scale: Array
    used: Array  # variables with a positive diagonal entry
    vectors: Array
    values: Array
    rounded: Array  # what the rounding of its entries can do to an eigenvalue
    noise: Array  # eigenvalues up to this are zero
    asymmetry: Array
    negativity: Array


def tolerances(rounding: float) -> tuple[float, float]:
    """Of a negative eigenvalue and of an asymmetry, in a matrix with a unit diagonal."""
    least = max(LEAST_TOLERANCE, INDEFINITE * rounding)
    return least, ASYMMETRIC * least


def _spectrum(matrix: Array, rounding: Rounding, floor: Array | float = 0.0) -> _Spectrum:
    xp = namespace(matrix)
    diagonal = xp.diagonal(matrix, axis1=-2, axis2=-1)
    largest = abs(diagonal).max(-1, keepdims=True)
    least = xp.maximum(floor, (diagonal <= 0).astype(matrix.dtype) * epsilon(matrix)) * largest
    scale = xp.sqrt(xp.where(largest > 0, xp.maximum(diagonal, least), 1))
    unit = matrix / scale[..., None] / scale[..., None, :]
    values, vectors = eigh((unit + unit.mT) / 2)
    smallest, top, longest = values[..., 0], values[..., -1], norm(unit).max(-1)
    rounded = xp.maximum(rounding.cov * longest, MARGIN * epsilon(matrix) * top)
    noise = xp.maximum(rounded, -2 * smallest)
    above, near = ((values > level * noise[..., None]).sum(-1) for level in (1, SLOW_DECAY))
    slow = above - near >= xp.maximum(4, above / 10)
    tolerance, skew_tolerance = tolerances(rounding.cov)
    skew = abs(unit - unit.mT).max((-2, -1))
    definite = smallest >= -xp.maximum(tolerance * top, rounding.storage * longest)
    return _Spectrum(
        scale=scale,
        used=diagonal > 0,
        vectors=vectors,
        values=values,
        rounded=rounded,
        noise=xp.where(slow, noise * FAINT, noise),
        asymmetry=xp.where(skew <= max(skew_tolerance, rounding.storage), 0, skew),
        negativity=xp.where(definite, 0, smallest * reciprocal(xp.maximum(top, -smallest))),
    )


def _is_sound(found: _Spectrum) -> Array:
    return (found.asymmetry == 0) & (found.negativity == 0)


def _spectra(cov: Array, rounding: Rounding, floors: list[float]) -> Iterator[_Spectrum]:
    """The host computes only those that are asked for. The device compiles one for all."""
    if (xp := namespace(cov)) is np:
        return (_spectrum(cov, rounding, floor) for floor in floors)
    found = jax.vmap(functools.partial(_spectrum, cov, rounding))(xp.array(floors, cov.dtype))
    return (take(found, i) for i in range(len(floors)))


def from_covariance(cov: Array, rounding: Rounding) -> Factor:
    xp, single = namespace(cov), rounding.cov >= FLOAT32_ROUNDING
    floors = [0.0, min(1.0, ROUNDED_VARIANCE * rounding.cov)] + ([] if single else [1.0])
    spectra = _spectra(cov, rounding, floors)
    sound = _is_sound(found := next(spectra))
    if xp is not np or not sound.all():
        again = next(spectra)
        # Noise is judged on the matrix as it is: it has one size in every entry.
        even = next(spectra, again)
        values = even.values * even.scale[..., :1] ** 2
        symmetric, definite = staged(explained(cov, values, single))
        even = even._replace(
            asymmetry=xp.where(symmetric, 0, even.asymmetry),
            negativity=xp.where(definite, 0, even.negativity),
        )
        sound, usual = staged((sound, _is_sound(again) | ~_is_sound(even)))
        found = staged(select(sound, found, even if single else select(usual, again, even)))
    roots = xp.sqrt(xp.maximum(found.values, 0))
    factor = from_spectrum(found.scale, found.vectors, roots, xp.sqrt(found.noise))
    # Noise above the rounding sets the cut. As an error in the support, it would make real
    # constraints look constant.
    share = xp.minimum(TURNING_NOISE * found.rounded * reciprocal(found.noise), 1)
    return factor._replace(
        root=factor.root * found.used[..., None],
        support_error=factor.support_error * share,
        asymmetry=found.asymmetry,
        negativity=found.negativity,
    )


def _inverted(found: _Spectrum) -> Factor:
    """An eigenvalue near the rounding of the input counts as flat, but is kept for what it is."""
    xp, least = namespace(found.values), found.values[..., :1]
    kept = found.values > xp.maximum(MARGIN * epsilon(least) * found.values[..., -1:], -2 * least)
    flat = least[..., 0] <= found.noise
    roots = reciprocal(xp.sqrt(abs(found.values)), kept | ~flat[..., None])
    factor = from_spectrum(
        1 / found.scale, found.vectors * found.used[..., None], roots, 0 * found.noise
    )
    return factor._replace(
        singular=xp.zeros_like(flat),
        intrinsic=flat,
        flat=flat,
        asymmetry=found.asymmetry,
        negativity=found.negativity,
    )


def from_precision(precision: Array, C: Array, rounding: Rounding) -> Factor:
    xp, found = namespace(precision), _spectrum(precision, rounding)
    factor = _inverted(found)
    if not C.shape[-2] or (xp is np and not factor.flat.any()):
        return factor
    # Adding `C' C` changes nothing where the equalities hold, and may make the matrix regular.
    scale = xp.where(found.used, found.scale, found.scale.max(-1, keepdims=True))
    rows = C * reciprocal(norm(C / scale[..., None, :]))[..., None]
    stiffened = _inverted(_spectrum(precision + rows.mT @ rows, rounding))
    mended = factor.flat & factor.valid & ~stiffened.flat
    return select(mended, stiffened._replace(intrinsic=mended), factor)


def flat_directions(precision: Array, rounding: Rounding) -> Factor:
    """The factor of a covariance whose support is the null space of `precision`."""
    xp, found = namespace(precision), _spectrum(precision, rounding)
    null = found.values <= found.noise
    factor = from_spectrum(1 / found.scale, found.vectors, null * 1.0, 0 * found.noise)
    angle = found.noise / xp.where(null, np.inf, found.values).min()
    return factor._replace(support_error=xp.minimum(angle, WORST_ANGLE))


def from_variances(variances: Array) -> Factor:
    xp, eye = namespace(variances), identity(variances[..., None, :])
    values = (variances > 0).astype(variances.dtype)
    factor = from_spectrum(xp.sqrt(abs(variances)), eye, values, 0 * variances[..., 0])
    least = xp.minimum(variances.min(-1), 0)
    ratio = xp.minimum(least * reciprocal(abs(variances).max(-1)), -xp.finfo(least.dtype).tiny)
    return factor._replace(negativity=xp.where(least < 0, ratio, 0))


def from_root(root: Array, rounding: Rounding) -> Factor:
    xp, scale = namespace(root), norm(root)
    vectors, values, _ = xp.linalg.svd(root * reciprocal(scale)[..., None], False)
    noise = max(rounding.cov, MARGIN * epsilon(root)) * values[..., 0]
    factor = from_spectrum(scale, vectors, values, noise)
    # The root is known to `noise` itself; a covariance gives only its square.
    angle = noise / xp.where(factor.nonzero, values, np.inf).min(-1)
    return factor._replace(support_error=xp.where(factor.singular, xp.minimum(noise, angle), 0))
