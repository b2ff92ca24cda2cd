"""How a normal's probability and its approximation respond when all limits are stretched.

Student's t needs both: to find the likeliest scale, and to steer draws at any other.
"""

from typing import NamedTuple

from jax_lin_ess.formulas.arrays import Array, Flag, namespace, norm_or_one
from jax_lin_ess.formulas.propagation import Approximation, Integrand
from jax_lin_ess.probability.scale import Tilted

REACH = 7
"""In the approximation's standard deviations. There is no density at a limit that is farther."""


class Response(NamedTuple):
    """The slope of the log probability in the log of the stretch is `widening + gain - loss`.

    A narrow interval adds one to the first, whatever the stretch. The others come of limits that
    move away from the bulk, and into it.
    """

    widening: Array
    gain: Array
    loss: Array
    mean_slope: Array  # (r,), of the approximation's mean in the stretch
    shift_slope: Array  # (m,), of the sites' shifts, as seen from that mean


def response(integrand: Integrand, approximation: Approximation, is_scaled: Flag) -> Response:
    """If the mean `is_scaled`, it is taken to stretch with the region, and so stays inside."""
    xp, (root, mean, (curvature, shift, density)) = namespace(integrand), approximation
    G = integrand.G @ root
    sd, ends = norm_or_one(G), xp.stack([integrand.low, integrand.high])
    is_near = abs(ends - G @ mean) < REACH * sd
    low, high = xp.where(is_near, ends, 0) / sd

    # A site's shift is the density at the lower limit less that at the upper.
    at_low, at_high = xp.where(is_near, xp.stack([density + shift, density - shift]).clip(0) / 2, 0)
    at_both = xp.minimum(at_low, at_high)
    slopes = (at_high - at_both) * high - (at_low - at_both) * low

    # A site acts as an observation. Its velocity is the mean of its two limits, weighted by their
    # densities. `pull` is the velocity that all of them give to the mean, in `e`.
    velocity = (at_low * low + at_high * high) / (at_low + at_high + 1e-12)
    normals = G / sd[:, None]
    pull = xp.where(is_scaled, mean, (curvature * velocity) @ normals)
    return Response(
        widening=at_both @ (high - low),
        gain=slopes.clip(0).sum(),
        loss=-slopes.clip(max=0).sum(),
        mean_slope=root @ pull,
        shift_slope=curvature * (velocity - normals @ pull),
    )


def step_to_peak(found: Response, df: Array, log_s: Array) -> Array:
    """A change of `log s` toward where the slope of the whole integrand in it is zero.

    That slope is `df - df s^2 + widening + gain - loss`. The step takes its positive terms for
    constant, and its negative ones for multiples of `s^2`.
    """
    xp = namespace(found)
    rise = found.widening + found.gain - found.loss - df * xp.expm1(2 * log_s)
    ratio = rise / (df * xp.exp(2 * log_s) + found.loss + 1e-30)
    return xp.log1p(ratio.clip(-0.9, 9)) / 2


def tilted(found: Response, df: Array, log_s: Array) -> Tilted:
    """The proposal for the scale, around its peak at `log_s`.

    Its tails must not be lighter than the integrand's. So the gain, which dies away at small
    scales, is left out, and the loss is taken to grow only as `s` does. The curvature in `log s`,
    which is `growth * power`, is then twice the prior's term plus the loss.
    """
    of_prior = df * namespace(found).exp(2 * log_s)
    return Tilted(log_s, df + found.widening, power=1 + of_prior / (of_prior + found.loss + 1e-30))
