"""Adaptive quadrature of a log-concave function, in logarithms. It has no derivative.

The panel with the greatest error is halved until all errors are small. Lobatto's nodes include a
panel's ends, and the function has a single peak, so nothing can hide between the nodes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jax_lin_ess._tuned.fusion import stage
from jax_lin_ess.formulas.arrays import Array, epsilon, namespace
from jax_lin_ess.formulas.loops import iterate

NODES = 24
"""Enough for half of a normal density in one panel."""

MOST_PANELS = 48
"""Enough to follow two cliffs that are a millionth of the range wide."""


def tolerance(like: Array) -> float:
    """Of the highest Legendre coefficients on a panel, relative to the integral. The rule is exact
    to twice their degree, so for a smooth function its error is about their square."""
    return 2e-5 if like.dtype == np.float32 else 2e-8


@functools.cache
def _lobatto_rule() -> tuple[np.ndarray, np.ndarray]:
    """The nodes on `[-1, 1]`, and the weights for the integral and the two highest coefficients."""
    nodes = np.r_[-1, legendre.Legendre.basis(NODES - 1).deriv().roots().real, 1]
    coefficients = np.linalg.inv(legendre.legvander(nodes, NODES - 1))
    return nodes, coefficients[[0, -2, -1]].T * [2, 1, 1]


class _Panels(NamedTuple):
    """The last axis runs over the places for panels."""

    middle: Array
    half_width: Array
    log_integral: Array  # `-inf` in a place that is not yet used
    log_error: Array


def log_integral(log_f: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Of `exp(log_f)` from each `low` to its `high`. `log_f` gets a further axis for the nodes."""
    xp, dtype = namespace(low, high), low.dtype
    nodes, weights = (array.astype(dtype) for array in _lobatto_rule())
    sides, places = np.array([-1, 1], dtype), np.arange(MOST_PANELS, dtype=np.int32)

    def is_unfinished(panels: _Panels) -> Array:
        largest, error = panels.log_integral.max(-1), panels.log_error.max(-1)
        # A large logarithm has fewer digits than the tolerance asks for.
        allowed = tolerance(low) + 4 * epsilon(low) * abs(largest)
        return (error == np.inf) | (xp.exp(error - largest) > allowed)

    def halve(state: tuple[Array, _Panels, Array]) -> tuple[Array, _Panels, Array]:
        num_used, old, is_busy = state
        worst = old.log_error.argmax(-1)[..., None]
        half_width = xp.take_along_axis(old.half_width, worst, -1) / 2
        middle = xp.take_along_axis(old.middle, worst, -1)
        values = stage(log_f(middle + half_width * (sides[:, None] + nodes).ravel()))
        values = values.reshape(*low.shape, 2, NODES)
        peaks = values.max(-1)
        sums = abs(xp.exp(values - peaks[..., None]) @ weights) * half_width[..., None]
        halves = _Panels(
            middle=middle + half_width * sides,
            half_width=half_width + 0 * sides,
            log_integral=xp.log(sums[..., 0]) + peaks,
            log_error=xp.log(sums[..., 1] + sums[..., 2]) + peaks,
        )
        # The left half replaces its parent, and the right half takes a new place.
        is_left, is_right = (is_busy[..., None] & (places == at) for at in (worst, num_used))
        new = _Panels(
            *(
                xp.where(is_left, both[..., :1], xp.where(is_right, both[..., 1:], kept))
                for both, kept in zip(halves, old, strict=True)
            )
        )
        return num_used + 1, new, is_unfinished(new)

    none = xp.full((*low.shape, MOST_PANELS), -np.inf, dtype)
    middle, half_width = (
        (end / 2)[..., None] + 0 * places.astype(dtype) for end in (high + low, high - low)
    )
    whole = _Panels(middle, half_width, none, xp.where(places == 0, np.inf, none))
    first = xp.ones((), np.int32), whole, xp.ones(low.shape, bool)
    logs = iterate(lambda state: state[2].any(), halve, first, MOST_PANELS - 1)[1].log_integral
    largest = logs.max(-1)
    total = largest + xp.log(xp.exp(logs - largest[..., None]).sum(-1))
    return xp.where(largest > -np.inf, total, largest)
