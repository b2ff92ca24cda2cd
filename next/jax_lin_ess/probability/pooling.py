"""More draws for an integral whose weights are uneven."""

from collections.abc import Callable

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace, norm, reciprocal
from jax_lin_ess.formulas.loops import scan
from jax_lin_ess.formulas.smooth import constant
from jax_lin_ess.probability.control import only_if
from jax_lin_ess.probability.lattice import Integral

COLLAPSED = 0.01
"""Below this efficiency, the spread of the weights says nothing of the error."""

MOST_REPEATS = 8


def pooled(estimate: Callable[[Array], Integral], num_draws: int, one: Array) -> Integral:
    """Average up to eight of `estimate(index)`, to bring the error near `num_draws^(-1/2)`.

    The loop is Python's if the number `one` is a NumPy array, and otherwise JAX's.
    """

    def add(count: Array, index: Array) -> tuple[Array, Integral]:
        found = only_if(index < count, lambda: estimate(index), Integral(*[0 * one] * 3))
        xp = namespace(count)
        error, efficiency = (xp.asarray(constant(part)) for part in found[1:])
        needed = (efficiency > COLLAPSED) * error**2 * num_draws
        return xp.where(
            index == 0, xp.floor(xp.nan_to_num(needed).clip(1, MOST_REPEATS)), count
        ), found

    indices: Array = np.arange(MOST_REPEATS, dtype=np.uint32)
    count, each = scan(add, one, indices)
    logs, errors, efficiencies = each
    xp, is_used = namespace(logs), indices < count
    peak = constant(logs[0])
    values = xp.where(is_used, xp.exp(xp.where(is_used, logs - peak, 0)), 0)
    shares = constant(values / values.sum())
    efficiency = reciprocal((shares**2 * reciprocal(efficiencies)).sum() * count)
    # `expm1` keeps the digits of a value near zero.
    change = xp.log1p(
        xp.where(is_used, xp.expm1(xp.where(is_used, logs - peak, 0)), 0).sum() / count
    )
    return Integral(peak + change, norm(shares * errors), efficiency)
