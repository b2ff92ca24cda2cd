"""Bring the arrays of a problem that was prepared on the host to standard sizes.

A program is compiled for each shape. So the numbers of coordinates and of intervals are rounded up.
The samplers never see the variables themselves, so a problem with a variable or a row more mostly
finds them compiled. `formulas/frame.py` says what a padding coordinate and a padding row are.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.conditionals import Closing, Conditionals
from jax_lin_ess.formulas.fit import Fit
from jax_lin_ess.formulas.frame import Frame
from jax_lin_ess.formulas.geometry import Geometry
from jax_lin_ess.formulas.problem import ABSENT, Structure
from jax_lin_ess.formulas.reduction import Standard


class Shapes(NamedTuple):
    coordinates: int
    intervals: int
    two_sided: int
    closing: int
    equalities: int


def rounded_up(count: int, least_step: int = 1) -> int:
    """Past 8, the next multiple of 8, or of about a sixteenth of `count` if that is more."""
    step = least_step if count <= 8 else max(8, 2 ** (count.bit_length() - 5))
    return count + -count % step


def without_padding(standard: Standard) -> Standard:
    """Drop the padding coordinates that `reduce` leaves, so that the fit does not work on them."""
    frame, kept = standard.frame, ~standard.is_padding
    eye = np.eye(int(kept.sum()))
    frame = dataclasses.replace(
        frame,
        basis=frame.basis[:, kept],
        directions=eye,
        inverse=eye,
        gradient=frame.gradient[kept],
        G=frame.G[:, kept],
    )
    return dataclasses.replace(standard, frame=frame, V=standard.V[kept])


def _pad(array: Array, shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    """Extend the last axes of `array` to `shape`."""
    padded = np.full(array.shape[: array.ndim - len(shape)] + shape, fill, array.dtype)
    corner = tuple(slice(size) for size in array.shape)
    padded[corner] = array
    return padded


def _pad_with_identity(matrix: Array, size: int) -> np.ndarray:
    return _pad(matrix, (size, size)) + np.diag(np.arange(size) >= matrix.shape[-1])


def _pad_frame(frame: Frame, shapes: Shapes) -> Frame:
    r, m, n = shapes.coordinates, shapes.intervals, frame.point.shape[-1]
    return Frame(
        point=frame.point,
        basis=_pad(frame.basis, (n, r)),
        directions=_pad_with_identity(frame.directions, r),
        inverse=_pad_with_identity(frame.inverse, r),
        gradient=_pad(frame.gradient, (r,)),
        G=_pad(frame.G, (m, r)),
        low=_pad(frame.low, (m,), -np.inf),
        high=_pad(frame.high, (m,), np.inf),
        unit=_pad(frame.unit, (m,)),
        num_two_sided=shapes.two_sided,
    )


def _exact_fit(frame: Frame) -> Fit:
    """The fit of a standard `frame` without intervals, which is a normal already.

    An intercept is the slope of the negative log density at zero, which here is the gradient.
    """
    ones, one = np.ones_like(frame.gradient), np.ones(())
    independent = Conditionals(
        intercept=frame.gradient,
        coupling=0 * frame.directions,
        curvature=ones,
        low=-np.inf * ones,
        high=np.inf * ones,
        closing=Closing(np.zeros(0, np.int32), np.zeros((0, len(ones))), np.zeros(0), np.zeros(0)),
    )
    return Fit(
        whitened=frame,
        edges=frame,
        is_pivot=np.zeros(0, bool),
        conditionals=independent,
        efficiency=None,
        gibbs_uses_edges=np.array(False),
        gibbs_precision=frame.directions,
        gibbs_time=one,
        density=np.zeros(0),  # at the ends of each interval
        greatest_sd=one,
    )


def _pad_closing(closing: Closing, shapes: Shapes) -> Closing:
    """A proposal stays valid if it loses a closing constraint, or gains one with no limits."""
    k, (place, rows, low, high) = shapes.closing, closing.first(shapes.closing)
    ends = _pad(low, (k,), -np.inf), _pad(high, (k,), np.inf)
    return Closing(_pad(place, (k,)), _pad(rows, (k, shapes.coordinates)), *ends)


def _pad_fit(fit: Fit, shapes: Shapes) -> Fit:
    r, m = shapes.coordinates, shapes.intervals
    intercept, coupling, curvature, low, high, closing = fit.conditionals
    conditionals = Conditionals(
        intercept=_pad(intercept, (r,)),
        coupling=_pad(coupling, (r, r)),
        curvature=_pad(curvature, (r,), 1),
        low=_pad(low, (r,), -np.inf),
        high=_pad(high, (r,), np.inf),
        closing=_pad_closing(closing, shapes),
    )
    return fit._replace(
        whitened=_pad_frame(fit.whitened, shapes),
        edges=_pad_frame(fit.edges, shapes),
        is_pivot=_pad(fit.is_pivot, (m,), False),
        conditionals=conditionals,
        gibbs_precision=_pad_with_identity(fit.gibbs_precision, r),
        density=_pad(fit.density, (m,)),
    )


def pad(structure: Structure, geometry: Geometry, shapes: Shapes) -> tuple[Structure, Geometry]:
    standard, n = geometry.standard, geometry.standard.V.shape[-1]
    r, m, q = shapes.coordinates, shapes.intervals, shapes.equalities
    fit = _pad_fit(geometry.fit or _exact_fit(standard.frame), shapes) if m else None
    structure = structure._replace(
        equalities=_pad(structure.equalities, (q,), ABSENT),
        lower_sides=_pad(structure.lower_sides, (m,), ABSENT),
        upper_sides=_pad(structure.upper_sides, (m,), ABSENT),
        ratio=_pad(structure.ratio, (m,), 1),
    )
    standard = dataclasses.replace(
        standard,
        frame=_pad_frame(standard.frame, shapes),
        V=_pad(standard.V, (r, n)),
        equalities=_pad(standard.equalities, (q,), ABSENT),
        C=_pad(standard.C, (q, n)),
        E=_pad(standard.E, (n, q)),
    )
    return structure, Geometry(standard, fit)
