"""Draws and constraint lines in a plane, on Matplotlib axes."""

from __future__ import annotations  # so that `help` shows short types

from typing import TYPE_CHECKING

import numpy as np

from jax_lin_ess.api.arrays import Numbers
from jax_lin_ess.api.distribution import ConstrainedNormal, unwrap, with_checked_labels
from jax_lin_ess.api.labels import check_labels
from jax_lin_ess.api.masks import refuse_masked
from jax_lin_ess.interop.optional import require
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.tracing import to_numpy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_CORRELATION = 0.5
"""No line is drawn for a slack with a lower multiple correlation with the two coordinates."""

ROUNDING = 1e-6
"""A part of a vector below this share is float32's rounding."""


def _read_plane(plane: Numbers, n: int) -> tuple[np.ndarray, list[str]]:
    """The matrix of the two coordinates, and their names."""
    array = np.asarray(plane)
    if array.shape == (2, n):
        return array.astype(float), ["x'[0]", "x'[1]"]
    if array.shape == (2,) and array.dtype.kind in "iu" and ((-n <= array) & (array < n)).all():
        return 1.0 * (np.arange(n) == array[:, None] % n), [f"x[{index}]" for index in array]
    raise ValueError(
        f"`plane` must be two indices below {n}, or of shape (2, {n}); got {array.tolist()}."
    )


def _draw_constraints(ax: Axes, dist: Prepared, matrix: np.ndarray, offset: np.ndarray) -> None:
    """Regress each slack on the two coordinates under the normal approximation, and draw the line
    where that prediction is zero. The line is solid if the prediction is exact."""
    frame, root = dist.geometry.whitened, dist.root  # with its origin near the mean
    centre = matrix @ frame.point + offset

    # The two coordinates are `centre + loadings @ e`, for a standard normal `e`. Its entries are
    # the frame's coordinates, and then two for the free part.
    matrix_times_cov = root.colour(root.rows_in_y(matrix))  # (matrix L) L'
    cov_from_free_part = dist.standard.free_part(matrix_times_cov) @ matrix.T
    values, vectors = np.linalg.eigh(cov_from_free_part)
    loadings = np.hstack([matrix @ frame.basis, vectors * np.sqrt(values.clip(0))])
    sd = np.linalg.norm(loadings, axis=1)
    sd = np.where(sd > 0, sd, 1)
    loadings = loadings / sd[:, None]

    # Each slack has unit variance, so that of its prediction is its squared multiple correlation.
    rows, slacks = frame.faces()
    coefficients = np.pad(rows, [(0, 0), (0, 2)]) @ np.linalg.pinv(loadings, ROUNDING)
    numbers = np.r_[dist.structure.lower_sides, dist.structure.upper_sides[: frame.num_two_sided]]
    for index in np.argsort(numbers):  # the lines come in the order of the user's constraints
        normal = coefficients[index]
        correlation = np.linalg.norm(normal @ loadings)
        if correlation > LEAST_CORRELATION:
            foot = centre - sd * slacks[index] * normal / (normal @ normal)
            along = sd * np.array([-normal[1], normal[0]]) / np.linalg.norm(normal)
            style = "-" if correlation > 1 - ROUNDING else "--"
            ax.axline(foot, foot + along, color="0.25", lw=1, ls=style)


def plot(
    dist: ConstrainedNormal,
    draws: Numbers,
    plane: Numbers = (0, 1),
    *,
    offset: Numbers = 0.0,
    ax: Axes | None = None,
    **scatter_options: object,
) -> Axes:
    """Scatter draws in two coordinates, with the inequalities as lines.

    No draw crosses a solid line. A dashed one also depends on other coordinates, and is shown
    with those at their conditional means. One that hardly depends on the two is left out. This
    needs Matplotlib, and does not work under `jit`.

    Args:
        dist: From `constrained_normal`.
        draws: Shape `(..., n)`.
        plane: Two indices, or a matrix of shape `(2, n)` for the coordinates `plane @ x + offset`.
        offset: Shape `(2,)`, or one number.
        ax: The Matplotlib axes to draw on.
        scatter_options: Passed on to `scatter`.

    Returns:
        The axes.

    Example:
        >>> import jax, jax_lin_ess as le
        >>> dist = le.constrained_normal([0, 0], 1, A=[1, -1])
        >>> ax = le.plot(dist, le.sample(jax.random.key(0), dist, 1000), color="black")
        >>> len(ax.lines)
        1
    """
    pyplot = require("matplotlib.pyplot", "`plot`", "plot")
    prepared = to_numpy(unwrap(dist))
    n = prepared.problem.num_variables
    if np.asarray(refuse_masked("plane", plane)).ndim == 2:
        plane = with_checked_labels(dist, "plane", plane)
        check_labels({"draws": draws, "plane": plane, "offset": offset}, n)
    x = np.asarray(refuse_masked("draws", with_checked_labels(dist, "draws", draws)), float)
    shift = np.asarray(refuse_masked("offset", offset), float)
    if x.shape[-1:] != (n,):
        raise ValueError(f"`draws` has shape {x.shape}, but there are {n} variables.")
    matrix, names = _read_plane(plane, n)

    ax = pyplot.gca() if ax is None else ax
    points = x.reshape(-1, n) @ matrix.T + shift
    style = {"s": 6, "alpha": min(1.0, max(0.05, 1000 / max(len(points), 1))), "linewidths": 0}
    ax.scatter(*points.T, **style | scatter_options)
    ax.set(xlabel=names[0], ylabel=names[1])
    of_draws = ax.dataLim.frozen()
    _draw_constraints(ax, prepared, matrix, shift)
    ax.dataLim.set(of_draws)  # a distant line must not widen the view
    return ax
