"""Where the integral over the log scale of Student's t has its nodes. Nothing has a derivative.

The rule is the trapezoidal one in a variable `t`, and the log scale lies at `x(t)` from the
integrand's peak. Mostly `x = core sinh(t)`, so the nodes are close together at the peak and ever
farther apart away from it (Takahasi and Mori, 1974).

With under one degree of freedom, much of the weight lies at very small scales. There the integrand
has a step wherever a distant limit, times the scale, comes near one, and the nodes must close up
again. With `L_j` for the gap from one such step to the next, and `S` for the logistic function,

    x(t) = core (exp(t) - exp(-t - span)) / 2 - sum_j L_j S(m_j - t).

Gap `j` takes up `2 asinh(L_j / core)` of `t` around its middle `m_j`, and `span` is their total.
"""

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace

SPACING = 2.6
"""The step in `t`, times the logarithm of one over the rule's error."""

FIRST = -20
LAST = 5
"""The ends of `t`. The first serves down to a millionth of a degree of freedom."""

CORE = 2.2
"""The nodes are about even over so many of the peak's least possible standard deviations."""

NEAR_PEAK = 2
"""A step of the integrand within this distance of the peak needs no nodes of its own."""

MOST_SPAN = 40
"""The number of nodes is fixed, so gaps lengthen the step in `t`. Those past this total are left
out, which keeps that step within about three times its usual length."""


def nodes(df: Array, n: int, distances: Array, digits: int) -> tuple[Array, Array]:
    """Return `x` and the log weights, of shape `(members, nodes)`, for an error of `exp(-digits)`.

    The boxes have `n` variables. Each limit makes a step at one of the `distances` below the peak,
    of shape `(members, limits)`. The density there is about `exp(-df distance)`.
    """
    xp, df = namespace(df, distances), df[:, None]
    core = CORE / xp.sqrt(2 * (df + n))
    matters = (df < 1) & (distances > NEAR_PEAK) & (df * distances < digits)
    gaps = xp.diff(xp.sort(xp.where(matters, distances, 0)), prepend=0)
    lengths = 2 * xp.arcsinh(gaps / core)
    ends = lengths.cumsum(1)
    gaps, span = (
        xp.where(ends < MOST_SPAN, gaps, 0),
        xp.where(ends < MOST_SPAN, ends, 0).max(1, keepdims=True),
    )

    # Past the last gap, the nodes go on until the density has died away.
    needed = span + xp.log(4 * digits / (df * core))
    step = SPACING / digits * xp.maximum(needed / -FIRST, 1)
    first, last = (round(end * digits / SPACING) for end in (FIRST, LAST))
    t = xp.minimum(step * np.arange(first, last + 1).astype(df.dtype), 2 * LAST)

    right, left = core * xp.exp(t) / 2, core * xp.exp(-t - span) / 2
    crossed = 1 / (1 + xp.exp(t[..., None] - (lengths / 2 - ends)[:, None]))
    x = right - left - (gaps[:, None] * crossed).sum(-1)
    slope = right + left + (gaps[:, None] * crossed * (1 - crossed)).sum(-1)
    return x, xp.log(step * slope)
