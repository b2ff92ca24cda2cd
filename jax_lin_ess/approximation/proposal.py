"""Guided draws: independent proposals with importance weights.

In coordinates `e` the approximation is `N(0, I)`, and the most active constraints are lower
triangular. A constraint closes at the last coordinate that it involves. Each coordinate in turn is
drawn from the approximation's conditional, with the sites of the constraints that close there
replaced by the true truncation. A draw that breaks any other constraint has no weight.

A proposal that fits the bulk has rare great weights, at which a chain sticks and which a standard
error misses. They come from the sites' curvature, which bars the side of a constraint where the
target is free. `tempered` takes a part of that away.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_lin_ess._numerics.arrays import HUGE, Array, epsilon, namespace, put, reciprocal, row
from jax_lin_ess._numerics.fusion import stage
from jax_lin_ess._numerics.linalg import identity, inverse_root, matvec, norm
from jax_lin_ess._numerics.loops import loop
from jax_lin_ess._numerics.sequential import block_shape
from jax_lin_ess._numerics.special import log
from jax_lin_ess._numerics.truncated import FAR, Interval
from jax_lin_ess.approximation.propagation import LEAST_CAVITY, Approximation

NEGLIGIBLE = 1e-5
"""An entry of a unit normal is a rotation's rounding if it is below this and the root of
`epsilon`."""

LEAST_TWO_SIDED = 1e-3
"""The least precision between two constraints. Their interval, which is some three units wide, then
spans a tenth of a standard deviation, and inversion keeps its digits."""


class Proposal(NamedTuple):
    mean: Array  # (r,), where e = 0 lies from the reference point
    normals: Array  # (m, r)
    room: Array  # (m,)
    curvature: Array  # (m,)
    slope: Array  # (m,)
    closing: Array  # (r, slots), constraints that close at each coordinate
    within: Array  # (r, slots, size), their normals within the coordinate's block
    table: Array  # (r, 7, slots), a `_Rule` for each coordinate
    log_peak: Array  # log density of the normal at e = 0, per volume of e, plus |centre|^2 / 2

    def unnormalised(self) -> "Proposal":
        """Without the weights' constant, which would cost float32 its digits in a far tail."""
        return self._replace(log_peak=namespace(self.log_peak).zeros_like(self.log_peak))


class _Rule(NamedTuple):
    """A coordinate's conditional, as linear in the `level` that each closing constraint has
    reached."""

    lean: Array  # mode = modes + sum(lean * level)
    to_low: Array  # low = max(lows + to_low * level)
    lows: Array
    to_high: Array  # high = min(highs + to_high * level)
    highs: Array
    modes: Array
    roots: Array  # of the precision


def _slots(m: int, r: int) -> int:
    """Constraints that may close at one coordinate. In many dimensions only opposed pairs ever
    do."""
    return min(m, 4 if r <= 32 else 2)


def _closing_constraints(fit: Approximation) -> tuple[Array, Array]:
    """The constraints in each coordinate's slots, and every constraint's slope along it if it
    closes there."""
    xp, (m, r) = namespace(fit.normals), fit.normals.shape[-2:]
    coordinates = xp.arange(r, dtype=np.int32)
    involved = abs(fit.normals) > min(epsilon(fit.normals) ** 0.5, NEGLIGIBLE)
    last = xp.where(involved, coordinates, -1).max(-1, initial=-1)
    closes = last[..., None, :] == coordinates[:, None]
    priority = xp.where(closes, 1 + fit.curvature[..., None, :], 0)
    closing = xp.argsort(-priority, axis=-1)[..., : _slots(m, r)].astype(np.int32)
    return closing, xp.where(closes, fit.normals.mT, 0)


def build_proposal(fit: Approximation, log_peak: Array) -> Proposal:
    xp, normals, r = namespace(fit.normals), fit.normals, fit.normals.shape[-1]
    closing, steep = _closing_constraints(fit)

    def of_closing(values: Array) -> Array:
        return xp.take_along_axis(values, closing, -1)

    steepness, room = of_closing(steep), of_closing(fit.room[..., None, :])
    curvature = of_closing(fit.curvature[..., None, :]) * steepness
    two_sided = (steepness > 0).any(-1, keepdims=True) & (steepness < 0).any(-1, keepdims=True)
    precision = xp.maximum(1 - (curvature * steepness).sum(-1, keepdims=True), LEAST_CAVITY)
    precision = xp.where(two_sided, xp.maximum(precision, LEAST_TWO_SIDED), precision)
    pull = (of_closing(fit.slope[..., None, :]) * steepness).sum(-1, keepdims=True)
    reach = -reciprocal(steepness)
    rule = _Rule(
        lean=curvature / precision,
        to_low=xp.minimum(reach, 0),
        lows=xp.where(reach < 0, room * reach, -FAR),
        to_high=xp.maximum(reach, 0),
        highs=xp.where(reach > 0, room * reach, FAR),
        modes=-pull / precision,
        roots=xp.sqrt(precision),
    )
    size = block_shape(r)[1]
    own_block = np.minimum(np.arange(r)[:, None] // max(size, 1) * size + np.arange(size), r - 1)
    rows = xp.take_along_axis(normals[..., None, :, :], closing[..., None], -2)
    return Proposal(
        mean=fit.mean,
        normals=normals,
        room=fit.room,
        curvature=fit.curvature,
        slope=fit.slope,
        closing=closing,
        within=xp.take_along_axis(
            rows, own_block.reshape((1,) * (rows.ndim - 3) + (r, 1, size)), -1
        ),
        table=xp.stack(xp.broadcast_arrays(*rule), -2),
        log_peak=log_peak,
    )


def propose(
    proposal: Proposal, values: Array | Callable[[int], Array], given: bool = False
) -> tuple[Array, Array]:
    """Draws `e` and their log weights from uniforms `values`, both of shape `(r, draws)`.

    `values` may also be a function from a coordinate to its row. With `given`, they are points `e`
    to weigh. The mean weight is the mass of the region, times `exp(|centre|^2 / 2)`.
    """
    value_of = values if callable(values) else functools.partial(row, values)
    like, r, rules = value_of(0), proposal.mean.size, _Rule(*proposal.table.swapaxes(0, 1))
    xp, count, dtype = namespace(like), len(like), like.dtype

    two_sided = rules.to_low.any(-1) & rules.to_high.any(-1)
    (blocks, size), slots = block_shape(r), proposal.closing.shape[-1]

    def draw_block(b: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        e, level, log_weight = state

        def draw(i: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (block, log_weight), j = state, b * size + i
            # XLA does not vectorise a formula that indexes a table, so each row is staged.
            rule, value = _Rule(*stage(row(proposal.table, j))), stage(value_of(j))
            reached = list(row(proposal.within, j) @ block)
            if blocks > 1:
                closing = row(proposal.closing, j)
                reached = [stage(row(level, closing[s]) + reached[s]) for s in range(slots)]
            mode = sum((rule.lean[s] * reached[s] for s in range(slots)), rule.modes[0])
            lows = (rule.lows[s] + rule.to_low[s] * reached[s] for s in range(slots))
            highs = (rule.highs[s] + rule.to_high[s] * reached[s] for s in range(slots))
            low, high = functools.reduce(xp.maximum, lows), functools.reduce(xp.minimum, highs)
            (mode, low, high), root = map(stage, (mode, low, high)), rule.roots[0]

            place = xp.minimum(xp.maximum(mode, low), high)
            interval = Interval((place - mode) * root, (low - place) * root, (high - place) * root)
            tails = interval.tails(row(two_sided, j))
            t = value if given else place + interval.invert(tails, value) / root
            t = t if given else stage(xp.minimum(xp.maximum(t, low), high))
            log_density = interval.log_density((t - place) * root, log(stage(tails.mass())))
            log_weight = log_weight - t**2 / 2 - log_density
            return put(block, i, t), xp.where(low < high, log_weight, -np.inf)

        length = size if blocks * size == r else xp.minimum(size, r - b * size)
        block, log_weight = loop(xp, length, draw, (xp.zeros_like(e[0]), log_weight))
        return put(e, b, block), level + row(columns, b).T @ block, log_weight

    columns = xp.pad(proposal.normals.T, [(0, blocks * size - r), (0, 0)]).reshape(blocks, size, -1)
    level = xp.zeros((len(proposal.room), count), dtype)
    state = xp.zeros((blocks, size, count), dtype), level, level[0]
    e, level, log_weight = (
        draw_block(0, state) if blocks == 1 else loop(xp, blocks, draw_block, state)
    )
    sites = level * (proposal.curvature[:, None] * level / 2 - proposal.slope[:, None])
    # A product is several times as quick as XLA's sum, but may make NaN of an infinity.
    sites = stage(xp.where(level + proposal.room[:, None] >= 0, sites, -HUGE))
    sites = np.ones(len(sites), dtype) @ sites
    log_weight = xp.where(sites > -HUGE / 2, log_weight + sites, -np.inf)
    constant = proposal.log_peak - xp.log(rules.roots[:, :1]).sum()
    return e.reshape(-1, count)[:r], log_weight + constant


KEPT_CURVATURE = 0.3, 0.7
"""The least and the greatest share of a site's curvature that is left. A site keeps the least, plus
the prior's share of the precision along its normal: where that is flat, the tails are exponential.
On a uniform polytope of 24 dimensions, keeping 0.65 gave weights of 1e8 times their mean, and
keeping 0.3 gave 6. Each cut costs efficiency, so more is kept where the prior bounds the tails."""


def tempered(fit: Approximation, prior: Array) -> tuple[Approximation, tuple[Array, Array, Array]]:
    """With less curvature in its sites, given the `prior`'s share for each. Also the triangle from
    its coordinates to those of `fit`, with its inverse and its log determinant."""
    xp, normals, (least, most) = namespace(fit.normals), fit.normals, KEPT_CURVATURE
    removed = (1 - xp.minimum(least + prior, most)) * fit.curvature
    rows = normals * xp.sqrt(removed.clip(0))[..., None]
    precision = identity(normals) - rows.mT @ rows
    change = inverse_root(precision[..., ::-1, ::-1]).mT[..., ::-1, ::-1]
    inverse, normals = change.mT @ precision, normals @ change
    sd = xp.where(normals.any(-1), norm(normals), 1)
    fit = fit._replace(
        mean=matvec(inverse, fit.mean),
        normals=normals / sd[..., None],
        room=fit.room / sd,
        curvature=(fit.curvature - removed) * sd**2,
        slope=fit.slope * sd,
    )
    return fit, (change, inverse, xp.log(xp.diagonal(change, axis1=-2, axis2=-1)).sum(-1))
