"""Where chains begin."""

import functools

import jax
import numpy as np

from jax_lin_ess.chains.block import Chains
from jax_lin_ess.chains.plan import Layout
from jax_lin_ess.kernels.base import AnyRegion, Kernel
from jax_lin_ess.numerics.arrays import Array, namespace, own_arithmetic, take
from jax_lin_ess.numerics.fusion import stage
from jax_lin_ess.numerics.random import Keys, Stream, chain_keys, uniform
from jax_lin_ess.numerics.tracing import on_host_if_small


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
@own_arithmetic
def _start(
    kernel: Kernel,
    layout: Layout,
    stream: Stream,
    forget: bool,
    region: AnyRegion,
    words: Array,
    offsets: Array | None,
) -> list[Chains]:
    xp, count, r = namespace(words), layout.groups * layout.lanes, region.width
    if offsets is None:
        keys = Keys(chain_keys(words, count, Stream.STARTS), xp.zeros(1, np.uint32))
        offsets = region.scatter(stage(uniform(keys, r, region.anchor.dtype)[0]))
    offsets = xp.pad(offsets, [(0, count - len(offsets)), (0, 0)], "edge")
    each = chain_keys(words, count, stream), kernel.state_at(region, offsets, forget)
    moves, path = (
        xp.zeros(layout.lanes, np.int32),
        xp.zeros((layout.keep, layout.lanes, r), offsets.dtype),
    )
    parts = (slice(i, i + layout.lanes) for i in range(0, count, layout.lanes))
    return [Chains(*take(each, part), moves, path) for part in parts]


def start(
    kernel: Kernel,
    layout: Layout,
    stream: Stream,
    forget: bool,
    region: AnyRegion,
    words: jax.Array,
    offsets: jax.Array | None,
) -> list[Chains]:
    """Each group of chains, at `offsets` from the anchor or else scattered around it.

    With `forget`, a warm-up is to erase those points, and no kernel need look at them closely.
    """
    size = layout.groups * layout.lanes * region.size
    function = on_host_if_small(_start, size, region, words, offsets) if forget else _start
    return function(kernel, layout, stream, forget, region, words, offsets)
