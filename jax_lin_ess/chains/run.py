"""A whole run: start the chains, warm them up, and record block after block.

Outside JAX's transformations Python calls the compiled block; inside them a `lax.scan` does.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess.chains.block import Chains, Leg, advance
from jax_lin_ess.chains.diagnostics import SampleInfo, diagnose
from jax_lin_ess.chains.placement import device_of, placed
from jax_lin_ess.chains.plan import Block, Plan, blocks, lay_out
from jax_lin_ess.chains.progress import Pace
from jax_lin_ess.chains.records import Records, no_records, record
from jax_lin_ess.chains.start import start
from jax_lin_ess.chains.statistic import Batches, Setting, Statistic
from jax_lin_ess.chains.thinning import find_thinning
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.distribution.structured import Structured
from jax_lin_ess.kernels.base import AnyFrame, Kernel
from jax_lin_ess.kernels.choice import default_warmup, with_best_kernel
from jax_lin_ess.numerics.arrays import Array, namespace, own_arithmetic, shared
from jax_lin_ess.numerics.batching import max_over_batch
from jax_lin_ess.numerics.loops import by_platform, scan
from jax_lin_ess.numerics.random import Stream, key_words
from jax_lin_ess.numerics.tracing import runs_now

T = TypeVar("T")


class Inputs(NamedTuple):
    dist: Prepared | Structured
    key: jax.Array
    init: jax.Array | None  # one point, or one for each chain
    good: jax.Array  # whether the problem and the start are sound, for each chain or for all
    constants: list[jax.Array]  # of the statistic

    def setting(self) -> Setting:
        return Setting(self.constants, self.dist.region.anchor, self.dist.problem.bounds())


class Result(NamedTuple):
    draws: jax.Array | None
    batches: Batches | None
    info: SampleInfo | None


_Carry: TypeAlias = tuple[list[Chains], Records]


def _run_blocks(
    plan: Plan,
    statistic: Statistic | None,
    kernel: Kernel,
    inputs: Inputs,
    stream: Stream,
    offsets: jax.Array | None,
    thin: Array,
) -> _Carry:
    dist, setting = inputs.dist, inputs.setting()
    region, layout = dist.region, lay_out(plan, kernel, dist.region)
    groups = start(
        kernel, layout, stream, plan.warmup is None, region, key_words(inputs.key), offsets
    )
    groups = [
        Chains(
            *placed(group[:3], plan.mesh, 0, region.anchor),
            placed(group.path, plan.mesh, 1, region.anchor),
        )
        for group in groups
    ]
    carry, schedule = (
        (groups, no_records(plan, statistic, region.anchor)),
        blocks(plan.num_draws, layout.keep),
    )
    warmup = (
        default_warmup(kernel, region)
        if plan.warmup is None
        else shared(np.array(plan.warmup, np.int32))
    )

    def run_block(
        carry: _Carry, block: Block, legs: Iterable[tuple[int | Array, int | Array]]
    ) -> _Carry:
        (groups, records), xp = carry, namespace(block.first)
        for begin, end in legs:
            leg = Leg(*(xp.int32(n) for n in (begin, end, block.first * thin, thin)))
            groups = [
                advance(kernel, layout.chunk, plan.mesh, region, leg, warmup, g) for g in groups
            ]
            jax.block_until_ready(groups[-1].moves if plan.eager else ())
        paths = [group.path for group in groups]
        return groups, record(
            plan, statistic, records, block, kernel.frame(region), paths, setting, inputs.good
        )

    def steps_of(block: Block, warmup: Array) -> tuple[Array, Array]:
        begin = namespace(block.first).where(block.first > 0, block.first * thin, -warmup)
        return begin, (block.first + block.size) * thin

    if not plan.eager:
        # A bad problem must not prolong the warm-up of a batch.
        longest = max_over_batch(jnp.where(dist.ok, warmup, 0)) if plan.warmup is None else warmup
        return scan(
            lambda c, b: (run_block(c, b, [steps_of(b, longest)]), None),
            carry,
            jax.tree.map(jnp.asarray, schedule),
        )[0]

    total = int(warmup) + plan.num_draws * int(thin)
    # The clock sets the legs, and processes that share a mesh must run the same ones.
    paced = plan.mesh is None or jax.process_count() == 1
    with contextlib.closing(Pace(total, layout.chunk, plan.progress and paced)) as pace:
        for block in map(Block, *schedule):
            begin, end = map(int, steps_of(block, warmup))
            carry = run_block(carry, block, pace.legs(begin, end) if paced else [(begin, end)])
    return carry


def _count(number: int) -> Array:
    return shared(np.array(number, np.int32))


def _run(statistic: Statistic | None, plan: Plan, inputs: Inputs) -> Result:
    region, chains, offsets = inputs.dist.region, plan.num_chains, None
    if inputs.init is not None:
        offsets = _offsets(chains, inputs.init, region.anchor)

    def with_best(function: Callable[[Kernel], T]) -> T:
        if not plan.best:
            return with_best_kernel(region, inputs.dist.ok, chains, plan.single, function)
        if not plan.elsewhere:
            return function(plan.best)
        return by_platform(*(functools.partial(function, k) for k in (plan.best, plan.elsewhere)))

    def warm(kernel: Kernel) -> jax.Array:
        quiet = plan._replace(num_draws=1, thin=1, diagnose=False, keep_draws=False)
        groups, _ = _run_blocks(quiet, None, kernel, inputs, Stream.WARMUP, offsets, _count(1))
        return _latest(chains, kernel.frame(region), [group.state.a for group in groups])

    def draw(kernel: Kernel) -> Result:
        def result(plan: Plan, statistic: Statistic | None, stream: Stream, thin: Array) -> Result:
            groups, records = _run_blocks(plan, statistic, kernel, inputs, stream, offsets, thin)
            moves, sums = [group.moves for group in groups], records.sums
            info = sums and diagnose(kernel, plan, sums, moves, inputs.good, thin)
            return Result(records.draws, records.batches, info)

        def pilot(plan: Plan, thin: Array) -> Array:
            info = result(plan, None, Stream.PILOT, thin).info
            assert info
            return info.ess

        thin = (
            _count(plan.thin or 1) if plan.thin or kernel.is_exact else find_thinning(plan, pilot)
        )
        return result(plan, statistic, Stream.STEPS, thin)

    if plan.kernel is None:
        return with_best(draw)
    kernel = plan.kernel
    if plan.warmup is None and kernel is not plan.best:
        # No warm-up that one could afford would do for a kernel that mixes slowly.
        offsets = with_best(warm)
        plan = plan._replace(warmup=0)
    return draw(kernel)


@functools.partial(jax.jit, static_argnums=0)
def _offsets(chains: int, init: jax.Array, anchor: jax.Array) -> jax.Array:
    return jnp.broadcast_to(init, (chains, anchor.size)) - anchor[None]


@functools.partial(jax.jit, static_argnums=0)
@own_arithmetic
def _latest(chains: int, frame: AnyFrame, positions: list[jax.Array]) -> jax.Array:
    return frame.offsets(jnp.concatenate(positions)[:chains])


_run_traced = jax.jit(own_arithmetic(functools.partial(_run, None)), static_argnums=0)


def run(plan: Plan, statistic: Statistic | None, inputs: Inputs) -> Result:
    """Under an eager `grad` the inputs are known only here, inside the derivative's rule."""
    if runs_now(inputs):
        if plan.elsewhere:
            on_cpu = device_of(plan.mesh, inputs.dist.start).platform == "cpu"
            plan = plan._replace(best=plan.best if on_cpu else plan.elsewhere, elsewhere=None)
        with jax.core.eval_context():  # so that it finds the programs of a plain call
            return _run(statistic, plan._replace(eager=True, diagnose=True), inputs)
    return (statistic.compiled(_run, (0,)) if statistic else _run_traced)(plan, inputs)
