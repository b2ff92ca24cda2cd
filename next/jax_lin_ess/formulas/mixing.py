"""Split R-hat and the effective sample size, from sums over the draws. No draw need be kept."""

import math
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace

Length = TypeVar("Length", int, jax.Array)


class Sums(NamedTuple):
    """Sums of each variable over parts of each chain.

    The values must be centred to within a few standard deviations, or their squares would cancel.
    `count` is even. If a chain has an odd number of draws, the middle one is in neither half.
    """

    halves: Array  # (2, chains, n), of the values
    half_squares: Array  # (2, chains, n), of their squares
    stretches: Array  # (count, chains, n), of the values over stretches of `stretch_length` draws


def stretch_length(num_draws: Length, count: int) -> Length:
    """The last stretches may be shorter, or empty."""
    return -(-num_draws // count)


def split_r_hat(sums: Sums, num_draws: Array | int) -> Array:
    """The greatest split R-hat of any variable (Gelman et al., Bayesian Data Analysis, 11.4).

    With `h` draws in a half, `B` for the variance of the halves' means, and `W` for the mean of
    their variances, its square is `(h - 1) / h + B / W`. It needs at least four draws a chain.
    """
    xp = namespace(sums)
    h = xp.asarray(num_draws // 2, sums.halves.dtype)
    means = sums.halves / h
    within = (sums.half_squares / h - means**2).mean((0, 1)).clip(0) * h / (h - 1)
    between = means.var((0, 1), ddof=1)
    ratio = xp.where(between == 0, 1 / h, between / xp.where(between == 0, 1, within))
    return xp.sqrt((h - 1) / h + ratio.max())


def effective_size(sums: Sums, num_draws: int) -> Array:
    """The least effective sample size of any variable, for its mean over all chains.

    It is the number of draws over the autocorrelation time. That is the sum of all autocovariances
    of the stretches' sums, per draw, over the variance. The sum is cut by Geyer's (1992) initial
    monotone sequence rule, so a stretch need not be long beside the autocorrelation time.
    """
    xp, (count, num_chains, _) = namespace(sums), sums.stretches.shape
    total, length = float(num_chains * num_draws), stretch_length(num_draws, count)
    lengths = np.clip(num_draws - length * np.arange(count), 0, length).astype(sums.halves.dtype)
    centred = sums.stretches - lengths[:, None, None] * (sums.stretches.sum((0, 1)) / total)
    power = (abs(xp.fft.rfft(centred, 2 * count, 0)) ** 2).sum(1)
    autocovariances = xp.fft.irfft(power, 2 * count, 0)[:count] / total

    # Sums of two neighbouring autocovariances are positive and falling, as far as they are not
    # noise.
    pairs = autocovariances[::2] + autocovariances[1::2]
    running_minimum = np.minimum.accumulate if xp is np else jax.lax.cummin
    falling = running_minimum(pairs)
    long_run_variance = 2 * (pairs[0] + falling[1:].clip(0).sum(0)) - autocovariances[0]

    h = num_draws // 2
    variance = sums.half_squares.mean((0, 1)) / h - (sums.halves.mean((0, 1)) / h) ** 2
    varies = ~(variance <= 0)  # a NaN is passed on
    times = xp.where(varies, long_run_variance / xp.where(varies, variance, 1), 0)
    least_time = 1 / max(math.log10(total), 1)  # the limit that Stan and ArviZ set
    return total / xp.where(varies.any(), times.max().clip(least_time), 1)
