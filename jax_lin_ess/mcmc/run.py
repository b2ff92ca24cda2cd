"""A whole run: start the chains, warm them up, and record block after block.

Outside JAX's transformations Python calls the compiled block; inside them a `lax.scan` does.
"""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import Array, jit, namespace, shared
from jax_lin_ess._numerics.autodiff import behind_a_rule
from jax_lin_ess._numerics.devices import (
    committed_sharding,
    cpu_cores,
    device_of,
    placed,
    side_by_side,
)
from jax_lin_ess._numerics.loops import iterate, max_over_batch, scan
from jax_lin_ess._numerics.platforms import Platform, by_platform
from jax_lin_ess._numerics.random import Stream, raw_key
from jax_lin_ess._numerics.tracing import on_device, runs_now
from jax_lin_ess.mcmc.batch_means import Batches, Setting, Statistic
from jax_lin_ess.mcmc.chains import Chains, StepRange, advance, start
from jax_lin_ess.mcmc.choice import default_warmup, guided_unless_moved, with_best_kernel
from jax_lin_ess.mcmc.diagnostics import SampleInfo, diagnose
from jax_lin_ess.mcmc.guided import GUIDED
from jax_lin_ess.mcmc.kernel import Coordinates, Kernel
from jax_lin_ess.mcmc.plan import Block, Plan, blocks, choose_sizes
from jax_lin_ess.mcmc.records import Records, no_records, record
from jax_lin_ess.prepare.prepared import Prepared


class Inputs(NamedTuple):
    dist: Prepared
    key: jax.Array
    init: jax.Array | None  # one point, or one for each chain
    good: jax.Array  # whether the problem and the start are sound, for each chain or for all
    constants: list[jax.Array]  # of the statistic

    def setting(self) -> Setting:
        return Setting(self.constants, self.dist.region.reference, self.dist.problem.bounds())


class Result(NamedTuple):
    draws: jax.Array | None
    batches: Batches | None
    info: SampleInfo | None


class _Span(NamedTuple):
    """Steps `begin` to `end`, taken by a loop of `length` steps whose last ones may be idle."""

    begin: Array
    end: Array
    length: Array

    @staticmethod
    def between(begin: Array, end: Array) -> "_Span":
        return _Span(begin, end, end - begin)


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
    region, sizes = dist.region, choose_sizes(plan, kernel, dist.region)
    groups = start(kernel, sizes, stream, plan.warmup is None, region, raw_key(inputs.key), offsets)
    if plan.mesh or committed_sharding(region.reference):
        place = functools.partial(placed, mesh=plan.mesh, like=region.reference)
        groups = [Chains(*place(each[:3], axis=0), place(each.path, axis=1)) for each in groups]
    records = no_records(plan, statistic, region.reference)
    schedule = blocks(plan.num_draws, sizes.keep)
    warmup = (
        default_warmup(kernel, region, plan.piloted)
        if plan.warmup is None
        else shared(np.array(plan.warmup, np.int32))
    )

    def moved(
        groups: list[Chains], first: Array, span: _Span, chunk: int = sizes.chunk
    ) -> list[Chains]:
        numbers = *span, first * thin, thin
        steps = StepRange(*(namespace(number).int32(number) for number in numbers))
        move = functools.partial(
            advance, kernel, plan.platform, chunk, plan.mesh, region, steps, warmup
        )
        return side_by_side(move, groups, plan.cores)

    def recorded(records: Records, block: Block, groups: list[Chains]) -> Records:
        paths, affine = [group.path for group in groups], kernel.affine(region)
        return record(plan, statistic, records, block, affine, paths, setting, inputs.good)

    def steps_of(block: Block, warmup: Array) -> _Span:
        begin = namespace(block.first).where(block.first > 0, block.first * thin, -warmup)
        return _Span.between(begin, (block.first + block.size) * thin)

    if not plan.eager:
        # A bad problem must not prolong the warm-up of a batch.
        longest = max_over_batch(jnp.where(dist.ok, warmup, 0)) if plan.warmup is None else warmup
        # With the warm-up apart, every block has one length, and an accelerator need not test it.
        apart, zero = not (plan.platform.is_cpu or plan.compact), _count(0)
        if apart and plan.warmup != 0 and not kernel.is_exact:
            groups = moved(groups, zero, _Span.between(-longest, zero), sizes.warmup_chunk)
            if stream is Stream.WARMUP:
                return groups, records

        def run_block(carry: _Carry, block: Block) -> tuple[_Carry, None]:
            span = steps_of(block, zero if apart else longest)
            span = span._replace(length=sizes.keep * thin) if apart else span
            groups = moved(carry[0], block.first, span)
            return (groups, recorded(carry[1], block, groups)), None

        return scan(run_block, (groups, records), jax.tree.map(jnp.asarray, schedule))[0]

    total = int(warmup) + plan.num_draws * int(thin)
    # The clock sets the ranges, and processes that share a mesh must run the same ones.
    paced = plan.mesh is None or jax.process_count() == 1
    finished: list[tuple[Block, list[Chains]]] = []
    with contextlib.closing(Pace(total, sizes.chunk, plan.progress and paced)) as pace:
        for block in map(Block, *schedule):
            whole = steps_of(block, warmup)[:2]
            for steps in pace.ranges(*map(int, whole)) if paced else [whole]:
                groups = moved(groups, block.first, _Span.between(*map(_count, steps)))
                if finished:  # it is recorded while the next one runs
                    records = recorded(records, *finished.pop())
                jax.block_until_ready([group.moves for group in groups])
            finished.append((block, groups))
    return groups, recorded(records, *finished.pop())


def _count(number: int | Array) -> Array:
    return shared(np.array(number, np.int32))


def _run(statistic: Statistic | None, plan: Plan, inputs: Inputs) -> Result:
    region, chains, offsets = inputs.dist.region, plan.num_chains, None
    if inputs.init is not None:
        offsets = _offsets(chains, inputs.init, region.reference)

    def warm(kernel: Kernel) -> jax.Array:
        quiet = plan._replace(num_draws=1, thin=1, diagnose=False, keep_draws=False)
        groups, _ = _run_blocks(quiet, None, kernel, inputs, Stream.WARMUP, offsets, _count(1))
        return _latest(chains, kernel.affine(region), [group.state.a for group in groups])

    def draw(plan: Plan, kernel: Kernel) -> Result:
        def result(plan: Plan, statistic: Statistic | None, stream: Stream, thin: Array) -> Result:
            groups, records = _run_blocks(plan, statistic, kernel, inputs, stream, offsets, thin)
            moves, sums = [group.moves for group in groups], records.sums
            info = sums and diagnose(kernel, plan, sums, moves, inputs.good, thin)
            return Result(on_device(records.draws), records.batches, info)

        def pilot(plan: Plan, thin: Array) -> Array:
            info = result(plan, None, Stream.PILOT, thin).info
            assert info
            return info.ess

        thin = (
            _count(plan.thin or 1) if plan.thin or kernel.is_exact else find_thinning(plan, pilot)
        )
        return result(plan, statistic, Stream.STEPS, thin)

    if plan.kernel is None:
        plan = plan._replace(compact=len(plan.contenders.on(plan.platform)) > 1)
        return with_best_kernel(plan, inputs.dist, functools.partial(draw, plan))
    kernel = plan.kernel
    if plan.warmup is None and plan.contenders.on(plan.platform) != (kernel,):
        # No warm-up that one could afford would do for a kernel that mixes slowly.
        offsets = with_best_kernel(plan, inputs.dist, warm)
        plan = plan._replace(warmup=0)
    if kernel is not GUIDED or plan.fitted:
        return draw(plan, kernel)
    instead = plan._replace(warmup=None if offsets is None else plan.warmup, compact=True)
    return guided_unless_moved(inputs.dist, lambda k: draw(plan if k is GUIDED else instead, k))


@functools.partial(jax.jit, static_argnums=0)
def _offsets(chains: int, init: jax.Array, reference: jax.Array) -> jax.Array:
    return jnp.broadcast_to(init, (chains, reference.size)) - reference[None]


@functools.partial(jit, static_argnums=0)
def _latest(chains: int, affine: Coordinates, positions: list[jax.Array]) -> jax.Array:
    return affine.offsets(jnp.concatenate(positions)[:chains])


def _run_lowered(statistic: Statistic | None, plan: Plan, inputs: Inputs) -> Result:
    def on(platform: Platform, inputs: Inputs) -> Result:
        return _run(statistic, plan._replace(platform=platform), inputs)

    return by_platform(on, inputs, pure=statistic is None or statistic.pure)


_run_traced = jit(functools.partial(_run_lowered, None), static_argnums=0)


def run(plan: Plan, statistic: Statistic | None, inputs: Inputs) -> Result:
    """Under an eager `grad` the inputs are known only here, inside the derivative's rule."""
    if runs_now(inputs):
        platform = Platform.named(device_of(plan.mesh, inputs.dist.start).platform)
        plan = plan._replace(platform=platform, cores=cpu_cores() if platform.is_cpu else 1)
        with jax.core.eval_context():  # so that it finds the programs of a plain call
            return _run(statistic, plan._replace(eager=True, diagnose=True), inputs)
    program = statistic.compiled(_run_lowered, (0,)) if statistic else _run_traced
    result = program(plan, inputs)
    sources = inputs.dist.problem, inputs.constants
    return Result(*behind_a_rule(result[:2], sources), info=result.info)


PILOT_DRAWS, SHORTEST_PILOT = 1600, 48
"""Of all chains together, and of each."""

RESOLVED = 6
"""A pilot whose autocorrelation time is more draws than this is run again, with more thinning."""

LEAST, MOST = 3, 2001
"""The thinning is odd: successive steps may be anticorrelated, which the effective size would not
show, and every second one is then correlated."""


def find_thinning(plan: Plan, effective_size: Callable[[Plan, Array], Array]) -> Array:
    """For `thin="auto"`: the autocorrelation time in pilot runs, whose draws are not kept."""
    length = max(PILOT_DRAWS // plan.num_chains, SHORTEST_PILOT)
    pilot = plan._replace(
        num_draws=length, diagnose=True, measure=True, keep_draws=False, progress=False
    )
    most = max(min(MOST, 2**29 // plan.num_draws), 1)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        size = effective_size(pilot, state[0])
        size = shared(np.asarray(size)) if plan.eager else size
        xp, time = namespace(size), length * plan.num_chains / size
        thin = xp.ceil(state[0] * xp.nan_to_num(time)).clip(LEAST, most).astype(np.int32) | 1
        return thin, (time > RESOLVED) & (thin < most)

    xp = np if plan.eager else jnp
    first = xp.ones((), np.int32), xp.ones((), bool)
    return iterate(lambda state: state[1], attempt, first, MOST)[0]


INTERVAL = 0.2
"""Seconds."""

TICK = 1e-6
"""Seconds. A coarse clock may show no time at all."""

GROWTH = 16
"""The most by which one range of steps may exceed the last, whose time may have been mostly
overhead."""


class Pace:
    """Cuts the `total` steps of a run into ranges, so that Python has control a few times a second.

    It then notices Ctrl-C, and draws the progress bar.
    """

    def __init__(self, total: int, chunk: int, show: bool) -> None:
        self.total, self.chunk, self.show = total, chunk, show
        self.done, self.chunks, self.started = 0, 1, time.monotonic()

    def ranges(self, begin: int, end: int) -> Iterator[tuple[int, int]]:
        while begin < end:
            self._draw()
            before, stop = time.monotonic(), min(begin + self.chunks * self.chunk, end)
            yield begin, stop
            chunks, took = -((begin - stop) // self.chunk), max(time.monotonic() - before, TICK)
            self.chunks = max(
                1, min(GROWTH * max(chunks, self.chunks), int(chunks * INTERVAL / took))
            )
            begin, self.done = stop, self.done + stop - begin

    def close(self) -> None:
        self._draw("\n")

    def _draw(self, end: str = "") -> None:
        if self.show:
            share, elapsed = self.done / self.total, time.monotonic() - self.started
            bar = f"\r[{'#' * int(30 * share):30}] {share:4.0%} {elapsed:.0f}s"
            print(bar, end=end, file=sys.stderr, flush=True)
