"""Guided draws: independent proposals with importance weights.

In coordinates `e` the approximation is `N(0, I)`, and the most active faces are lower triangular.
A face closes at the last coordinate that it involves. Each coordinate in turn is drawn from the
approximation's conditional, with the sites of the faces that close there replaced by the true
truncation. A draw that crosses any other face has no weight.
"""

from typing import NamedTuple

import numpy as np

from jax_lin_ess.fitting.approximation import LEAST_CAVITY, Approximation
from jax_lin_ess.numerics.arrays import Array, epsilon, namespace, put, reciprocal
from jax_lin_ess.numerics.fusion import stage
from jax_lin_ess.numerics.loops import loop
from jax_lin_ess.numerics.truncated import FAR, truncated


class Proposal(NamedTuple):
    mean: Array  # (r,), where e = 0 lies from the anchor
    normals: Array  # (m, r)
    room: Array  # (m,)
    curvature: Array  # (m,)
    slope: Array  # (m,)
    closing: Array  # (r, slots), faces that close at each coordinate
    steepness: Array  # (r, slots), their coefficients there; zero in an empty slot
    log_peak: Array  # log density of the normal at e = 0, per volume of e

    def unnormalised(self) -> "Proposal":
        """Without the weights' constant, which would cost float32 its digits in a far tail."""
        return self._replace(log_peak=namespace(self.log_peak).zeros_like(self.log_peak))


def _slots(r: int) -> int:
    """Faces that may close at one coordinate. In many dimensions only opposed pairs ever do."""
    return 4 if r <= 32 else 2


def build_proposal(fit: Approximation, rotation: Array, log_peak: Array) -> Proposal:
    xp, (m, r) = namespace(rotation), fit.normals.shape[-2:]
    normals = fit.normals @ rotation
    involved = abs(normals) > min(epsilon(normals) ** 0.5, 1e-5)
    last = xp.where(involved, xp.arange(r), -1).max(-1)
    closes = last[..., None, :] == xp.arange(r)[:, None]
    priority = xp.where(closes, 1 + fit.curvature[..., None, :], 0)
    closing = xp.argsort(-priority, axis=-1)[..., : min(m, _slots(r))]
    steepness = xp.take_along_axis(normals.mT * closes, closing, -1)
    mean = (fit.mean[..., None, :] @ rotation)[..., 0, :]
    closing = closing.astype(np.int32)
    return Proposal(
        mean=mean,
        normals=normals,
        room=fit.room,
        curvature=fit.curvature,
        slope=fit.slope,
        closing=closing,
        steepness=steepness,
        log_peak=log_peak,
    )


def propose(proposal: Proposal, values: Array, given: bool = False) -> tuple[Array, Array]:
    """Draws `e` and their log weights from uniforms `values`, both of shape `(r, draws)`.

    With `given`, `values` are points `e` to weigh. The mean weight is the mass of the region.
    """
    xp, (r, count) = namespace(values), values.shape
    blocks = -(-r // max(16, int(2 * r**0.5)))  # one matrix product follows each block
    size = -(-r // blocks)

    def in_blocks(array: Array, fill: float = 0) -> Array:
        spare = [(0, blocks * size - r)] + [(0, 0)] * (array.ndim - 1)
        return xp.pad(array, spare, constant_values=fill).reshape(blocks, size, *array.shape[1:])

    columns, closing = in_blocks(proposal.normals.T), in_blocks(proposal.closing)
    steepness, slots = in_blocks(proposal.steepness), closing.shape[-1]
    curvature = proposal.curvature[closing] * steepness
    precision = xp.maximum(1 - (curvature * steepness).sum(-1, keepdims=True), LEAST_CAVITY)
    pull = (proposal.slope[closing] * steepness).sum(-1, keepdims=True)
    reach = -reciprocal(steepness)
    # One row of numbers for each coordinate. XLA does not vectorise a formula that indexes a table.
    table = xp.stack(
        xp.broadcast_arrays(
            curvature / precision,
            xp.minimum(reach, 0),
            xp.where(reach < 0, proposal.room[closing] * reach, -FAR),
            xp.maximum(reach, 0),
            xp.where(reach > 0, proposal.room[closing] * reach, FAR),
            -pull / precision,
            xp.sqrt(precision),
        ),
        -2,
    )
    within = xp.take_along_axis(columns.mT, closing.reshape(blocks, -1, 1), 1)
    within = within.reshape(*closing.shape, size)
    values = in_blocks(values, 0 if given else 0.5)

    def draw_block(b: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        e, level, log_weight = state

        def draw(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            block, log_weight = state
            lean, to_low, lows, to_high, highs, modes, roots = stage(table[b, j])
            inner = within[b, j] @ block
            mode, low, high = modes[0], xp.full_like(modes[0], -FAR), xp.full_like(modes[0], FAR)
            for slot in range(slots):
                partial = stage(level[closing[b, j, slot]] + inner[slot])
                mode = mode + lean[slot] * partial
                low = xp.maximum(low, lows[slot] + to_low[slot] * partial)
                high = xp.minimum(high, highs[slot] + to_high[slot] * partial)
            law, value = truncated(mode, roots[0], low, high), stage(values[b, j])
            t = value if given else stage(law.quantile(value))
            log_weight = log_weight - t**2 / 2 - law.log_density(t)
            return put(block, j, t), xp.where(law.low < law.high, log_weight, -np.inf)

        block, log_weight = loop(xp, size, draw, (xp.zeros_like(e[0]), log_weight))
        return put(e, b, block), level + columns[b].T @ block, log_weight

    level = xp.zeros((len(proposal.room), count), values.dtype)
    state = xp.zeros_like(values), level, level[0]
    e, level, log_weight = loop(xp, blocks, draw_block, state)
    sites = level * (proposal.curvature[:, None] * level / 2 - proposal.slope[:, None])
    sites = xp.where(level + proposal.room[:, None] >= 0, sites, -np.inf).sum(0)
    # Each spare coordinate was a standard normal, whose constant `log_peak` does not hold.
    spare = (blocks * size - r) * 0.5 * float(np.log(2 * np.pi))
    return e.reshape(-1, count)[:r], log_weight + sites + (proposal.log_peak - spare)
