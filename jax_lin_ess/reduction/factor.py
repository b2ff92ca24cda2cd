"""A square root of the covariance, whichever way the covariance was given."""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.numerics.arrays import Array, epsilon, namespace, reciprocal, select
from jax_lin_ess.numerics.linalg import identity, norm
from jax_lin_ess.problem.arguments import Problem

SLOW_DECAY = 10
"""A spectrum sinks slowly if a tenth of it, and four values or more, lie within this factor of the
noise. It then goes on beneath the noise, and is cut at `FAINT` times the noise."""
FAINT = 1 / 100

LEAST_TOLERANCE = 1e-6
"""Of a negative eigenvalue: a matrix may have been float32 once, whatever its type is now."""

ROUNDED_VARIANCE = 3e9
"""Conditioning a process leaves variances that are only the rounding of the largest. Those under
this many roundings of the largest are scaled as if they were that large."""


class Factor(NamedTuple):
    """`cov = root @ root.T`. Columns past the rank are zero."""

    root: Array  # (n, width)
    inverse: Array  # (width, n), a left inverse on the live columns
    live: Array  # (width,)
    singular: Array
    blur: Array  # how far rounding may tilt a singular support, in standard deviations
    symmetric: Array
    definite: Array


def _from_spectrum(scale: Array, vectors: Array, values: Array, noise: Array) -> Factor:
    """The factor of `scale * (vectors * values**2 @ vectors.T) * scale`, cut at `noise`."""
    xp = namespace(scale)
    live = values > noise[..., None]
    root = scale[..., None] * vectors * xp.where(live, values, 0)[..., None, :]
    inverse = reciprocal(values, live)[..., None] * vectors.mT * reciprocal(scale)[..., None, :]
    singular = live.sum(-1) < scale.shape[-1]
    blur = xp.where(singular, noise**2 / xp.where(live, values, np.inf).min(-1), 0)
    fine = xp.ones_like(singular)
    return Factor(
        root=root,
        inverse=inverse,
        live=live,
        singular=singular,
        blur=blur,
        symmetric=fine,
        definite=fine,
    )


def _from_matrix(matrix: Array, rounding: float, floor: float, invert: bool) -> Factor:
    """Judge rank and sign on the correlation matrix, so that units do not matter."""
    xp = namespace(matrix)
    diagonal = xp.diagonal(matrix, axis1=-2, axis2=-1)
    largest = abs(diagonal).max(-1, keepdims=True)
    least = xp.where(diagonal > 0, floor, max(floor, epsilon(matrix))) * largest
    scale = xp.sqrt(xp.where(largest > 0, xp.maximum(diagonal, least), 1))
    unit = matrix / scale[..., None] / scale[..., None, :]
    values, vectors = xp.linalg.eigh((unit + unit.mT) / 2)
    smallest, top = values[..., 0], values[..., -1]
    noise = xp.maximum(rounding * norm(unit).max(-1), 4 * epsilon(matrix) * top)
    noise = xp.maximum(noise, -2 * smallest)
    above, near = ((values > level * noise[..., None]).sum(-1) for level in (1, SLOW_DECAY))
    slow = above - near >= xp.maximum(4, above / 10)
    noise = xp.where(slow, noise * FAINT, noise)
    tolerance = max(LEAST_TOLERANCE, 32 * rounding)
    if invert:
        factor = _from_spectrum(1 / scale, vectors, reciprocal(xp.sqrt(abs(values))), 0 * noise)
        definite = smallest > noise
    else:
        factor = _from_spectrum(scale, vectors, xp.sqrt(xp.maximum(values, 0)), xp.sqrt(noise))
        factor = factor._replace(root=factor.root * (diagonal > 0)[..., None])
        definite = smallest >= -tolerance * top
    symmetric = abs(unit - unit.mT).max((-2, -1)) <= 10 * tolerance
    return factor._replace(symmetric=symmetric, definite=definite)


def factorise(problem: Problem, rounding: float) -> Factor:
    spread, xp = problem.spread, namespace(problem.spread)
    if problem.form == "variances":
        eye, live = identity(spread[..., None, :]), spread > 0
        factor = _from_spectrum(
            xp.sqrt(abs(spread)), eye, live * eye[..., 0, :1], 0 * spread[..., 0]
        )
        return factor._replace(definite=(spread >= 0).all(-1))
    if problem.form == "cov_factor":
        scale = norm(spread)
        vectors, values, _ = xp.linalg.svd(spread * reciprocal(scale)[..., None], False)
        noise = max(rounding, 4 * epsilon(spread)) * values[..., 0]
        factor = _from_spectrum(scale, vectors, values, noise)
        # The factor is known to `noise` itself; a covariance gives only its square.
        tilt = noise / xp.where(factor.live, values, np.inf).min(-1)
        return factor._replace(blur=xp.where(factor.singular, xp.minimum(noise, tilt), 0))
    factor = _from_matrix(spread, rounding, 0.0, problem.form == "precision")
    sound = factor.symmetric & factor.definite
    if problem.form == "precision" or (xp is np and sound.all()):
        return factor
    floor = min(1.0, ROUNDED_VARIANCE * rounding)
    return select(sound, factor, _from_matrix(spread, rounding, floor, invert=False))
