"""Draws and constraint lines in a plane, on Matplotlib axes."""

from __future__ import annotations  # so that `help` shows short types

from typing import TYPE_CHECKING

import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, on_host
from jax_lin_ess.distribution import ConstrainedNormal, in_order_of, unwrap
from jax_lin_ess.interop.optional import require
from jax_lin_ess.prepare.arguments import Numbers
from jax_lin_ess.prepare.labels import check_labels
from jax_lin_ess.prepare.masks import refuse_masked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TELLING = 0.5
"""A constraint with less than this share of its normal in the plane has no telling line there."""

IN_PLANE = 1e-6
"""A part of a vector below this share is float32's rounding."""


def _read_plane(plane: Numbers, n: int) -> tuple[np.ndarray, list[str]]:
    plane = np.asarray(plane)
    if plane.shape == (2, n):
        return plane.astype(float), ["x'[0]", "x'[1]"]
    if plane.shape == (2,) and plane.dtype.kind in "iu" and ((-n <= plane) & (plane < n)).all():
        return np.eye(n)[plane], [f"x[{i}]" for i in plane]
    raise ValueError(
        f"`plane` must be two indices below {n}, or of shape (2, {n}); got {plane.tolist()}."
    )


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
    with those at their typical values. This needs Matplotlib, and does not work under `jit`.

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
    region = on_host(unwrap(dist, "`plot`").region)
    n = len(region.reference)
    if np.asarray(refuse_masked("plane", plane)).ndim == 2:
        plane = in_order_of(dist, "plane", plane)
        check_labels({"draws": draws, "plane": plane, "offset": offset}, n)
    draws = np.asarray(refuse_masked("draws", in_order_of(dist, "draws", draws)), float)
    offset = np.asarray(refuse_masked("offset", offset), float)
    if draws.shape[-1:] != (n,):
        raise ValueError(f"`draws` has shape {draws.shape}, but there are {n} variables.")
    matrix, labels = _read_plane(plane, n)
    ax = pyplot.gca() if ax is None else ax
    points = draws.reshape(-1, n) @ matrix.T + offset
    style = {"s": 6, "alpha": min(1.0, max(0.05, 1000 / max(len(points), 1))), "linewidths": 0}
    ax.scatter(*points.T, **style | scatter_options)
    ax.set(xlabel=labels[0], ylabel=labels[1], xlim=ax.get_xlim(), ylim=ax.get_ylim())

    seen, centre = matrix @ region.whitened.basis, matrix @ region.reference + offset
    normals = region.whitened.G @ np.linalg.pinv(seen, IN_PLANE)
    for constraint, normal, slack in zip(region.whitened.G, normals, region.slack, strict=True):
        share = np.linalg.norm(normal @ seen) / (np.linalg.norm(constraint) + 1 / HUGE)
        if share > TELLING:
            foot = centre - slack * normal / (normal @ normal)
            along = (
                np.array([-normal[1], normal[0]]) * np.linalg.norm(seen) / np.linalg.norm(normal)
            )
            ax.axline(
                foot, foot + along, color="0.25", lw=1, ls="-" if share > 1 - IN_PLANE else "--"
            )
    return ax
