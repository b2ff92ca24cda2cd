"""Where the integral over the log scale of Student's t has its nodes.

A t is a normal whose limits are multiplied by a random scale, `sqrt(chi^2 / df)`. The nodes are
even in a variable `t`, and their log scales lie at `x(t)` from the integrand's peak. Mostly
`x = core sinh(t)`: close together at the peak, and ever further apart away from it.

With under one degree of freedom, much of the weight lies at very small scales. There the integrand
has a step wherever a distant limit, times the scale, comes near one. The nodes must close up again
at each such step. With `L_j` for the gap from one step to the next, and the logistic function `s`,

    x(t) = core (exp(t) - exp(-t - span)) / 2 - sum_j L_j s(m_j - t).

Gap `j` takes up `2 asinh(L_j / core)` of `t`, with its middle at `m_j`, and `span` is their total.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, shared, where
from jax_lin_ess._numerics.tracing import without_tangents

SPACING = 2.6
"""The step in `t`, times the log of one over the rule's error."""

FIRST, FIRST_IF_HEAVY, LAST = -9, -20, 5
"""The ends of `t`. The first serves `df >= 1`, and the second `df >= 1e-6`."""

CORE = 2.2
"""The nodes are about even over so many of the peak's least possible standard deviations."""

NEAR_PEAK = 2
"""A step of the integrand within this distance of the peak needs no nodes of its own."""

MOST_SPAN = 40
"""The number of nodes is fixed, so gaps lengthen the step in `t`. Those past this total are left
out, which keeps the step within about three times its usual length."""


class Gaps(NamedTuple):
    sizes: Array  # L
    middles: Array  # m
    span: Array


class Nodes(NamedTuple):
    """Of one integral, in the symbols above."""

    core: Array
    step: Array  # in `t`
    gaps: Gaps | None

    def at(self, index: Array) -> tuple[Array, Array]:
        """`x` and `log(x' / core)`, at `t = index * step`."""
        # Past `LAST` there is no weight. The cap only keeps `exp` finite after a long step.
        t = jnp.minimum(index.astype(self.step.dtype) * self.step, 2 * LAST)
        right, left = jnp.exp(t) / 2, jnp.exp(-t - (self.gaps.span if self.gaps else 0)) / 2
        x, spacing = self.core * (right - left), right + left
        if self.gaps:
            crossed = jax.nn.sigmoid(self.gaps.middles - t[..., None])
            x -= (self.gaps.sizes * crossed).sum(-1)
            spacing += (self.gaps.sizes * crossed * (1 - crossed)).sum(-1) / self.core
        return x, jnp.log(spacing)


def indices_for(drop: int, heavy: bool) -> Array:
    """Of the nodes of a rule whose relative error is `exp(-drop)`. Unless `heavy`, no `df` is
    under one."""
    first, last = (
        round(end * drop / SPACING) for end in (FIRST_IF_HEAVY if heavy else FIRST, LAST)
    )
    return shared(np.arange(first, last + 1, dtype=np.int32))


def nodes_for(df: Array, n: int, distances: Array | None, drop: int) -> Nodes:
    """For a batch of boxes of `n` variables. Each limit makes a step in the integrand, at one of
    the `distances` below the peak. The weight there is about `exp(-df * distance)`. They may be
    None if no `df` is under one."""
    core = CORE / jnp.sqrt(2 * (df + n))
    if distances is None:
        return Nodes(core, jnp.full_like(core, SPACING / drop), None)
    nu, unit = without_tangents((df[:, None], core[:, None]))
    matters = (nu < 1) & (distances > NEAR_PEAK) & (nu * distances < drop)
    gaps = jnp.diff(jnp.sort(where(matters, distances, 0)), prepend=0)
    lengths = 2 * jnp.arcsinh(gaps / unit)
    ends = lengths.cumsum(1)
    kept = ends < MOST_SPAN
    span = where(kept, ends, 0).max(1)

    # Past the last gap, the nodes go on until the weight has died away.
    needed = span + jnp.log(4 * drop / (nu * unit))[:, 0]
    stretch = where(span > 0, jnp.maximum(needed / -FIRST_IF_HEAVY, 1), 1)
    return Nodes(
        core, stretch * SPACING / drop, Gaps(where(kept, gaps, 0), lengths / 2 - ends, span)
    )
