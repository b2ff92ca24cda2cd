"""How many sweeps the chains of a sparse problem need to forget their start.

The least eigenvalue of the precision predicts that number. The prediction sees slow directions
that hold little of any one variable's variance. But it misses the narrow gaps between rows that the
mean presses together, and the way from the start to a mean that has moved. So a pilot run checks
it, and doubles its own length until its chains have settled. It starts no doubling past
`LONGEST_WARMUP`, so a warm-up that it confirms may be up to twice that.

A chain's position, `state.a`, is its offsets from `dist.reference`, in the order of the sweeps.
`dist.coordinates` puts a vector into that order, and `dist.offsets` takes it back. `dist.unit()` is
one over each variable's standard deviation given the others.
"""

import dataclasses
import functools
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from jax_lin_ess._numerics.arrays import Array, epsilon, namespace, own_arithmetic, shared
from jax_lin_ess._numerics.devices import cpu_cores, side_by_side
from jax_lin_ess._numerics.loops import iterate, loop
from jax_lin_ess._numerics.platforms import CPU, Platform
from jax_lin_ess._numerics.random import Stream
from jax_lin_ess._numerics.tracing import cast, fetched
from jax_lin_ess.mcmc.chains import Chains, StepRange, advance, start
from jax_lin_ess.mcmc.choice import LONGEST_WARMUP
from jax_lin_ess.mcmc.diagnostics import Halves
from jax_lin_ess.mcmc.plan import Contenders, Plan, choose_sizes
from jax_lin_ess.sparse.problem import Sparse
from jax_lin_ess.sparse.slowest import RELAXATION_TIMES, Slowest
from jax_lin_ess.sparse.sweeps import SWEEPS

SPARE_SWEEPS = 20
"""These are added to each prediction, since the formula is for a small gap."""

GROUPS, GROUP_SIZE = 2, 4
"""A pilot has eight chains. They run in groups of the default size, and so share its program."""

PILOT_DRAWS = 32
"""A pilot is judged by so many evenly spaced draws of each chain, from the last half of its run."""

MOST_BETWEEN = 4
"""The variance between the means of half chains, over the variance within them, in the worst
variable. A chain that has not yet crossed its distribution is a random walk, for which that is
about 14, and under this limit with a chance of 2%. In equilibrium it falls under the limit after 4
relaxation times in one variable, and after about 10 in thousands."""

MOST_DRIFT = 2.5
"""The change in a variable's mean from the first half of the draws to the second, in standard
deviations of the second. A steady drift gives `sqrt(12)`, and one that slows down gives more."""

HELD = 0.05
"""A direction is held by the constraints if it has under this share of the variance that it would
have gained without them."""

COARSE, FAR_FROM_REFERENCE = 0.05, 20
"""An offset has lost its digits if its rounding is over the first, in standard deviations, and it
is so many times larger than the draw that it stands for."""


def predicted_sweeps(gap: Array, has_totals: bool, distance: Array | None = None) -> Array:
    """For a precision whose least eigenvalue, with a unit diagonal, is `gap`.

    Overrelaxed sweeps relax in a time of order `1 / sqrt(gap)` (Adler, 1981). Where equalities fix
    totals, the sweeps move pairs of variables. Those diffuse, and take `1 / gap`. A start at some
    `distance` from the mode, in standard deviations, takes longer by its logarithm.
    """
    times = RELAXATION_TIMES + (0 if distance is None else 2 * namespace(gap).log(distance.clip(1)))
    return SPARE_SWEEPS + times / gap ** (1 if has_totals else 0.5)


def _is_unsettled(draws: Halves) -> Array:
    """Whether in some variable the chains disagree, or drift together."""
    count = PILOT_DRAWS // 2
    means, squares = draws.values / count, draws.squares / count
    within, between = (squares - means**2).mean((0, 1)), means.var((0, 1), ddof=1)
    earlier, later = means.mean(1)
    later_variance = squares[1].mean(0) - later**2
    drifts = (later - earlier) ** 2 > MOST_DRIFT**2 * abs(later_variance)
    return (drifts | (between > MOST_BETWEEN * abs(within))).any()


def _is_still_spreading(slowest: Slowest, sweeps: Array, variance: Array) -> Array:
    """Whether the slowest direction, which has this `variance` in the pilot, needs more `sweeps`.

    Chains may swing to and fro along it, and so agree, while their swings still grow. Its variance
    without constraints is `1 - exp(-damping * sweeps)`.
    """
    times = slowest.damping * sweeps
    return (times < RELAXATION_TIMES) & (variance > HELD * -namespace(times).expm1(-times))


def _has_lost_digits(dist: Sparse, offsets: Array) -> Array:
    """Whether the chains have gone so far from the reference point that their offsets from it are
    coarse, both beside a standard deviation and beside the rounding of the draws themselves."""
    is_coarse = epsilon(offsets) * abs(offsets) * dist.unit() > COARSE
    return (is_coarse & (abs(offsets) > FAR_FROM_REFERENCE * abs(dist.reference + offsets))).any()


class _Pilot(NamedTuple):
    groups: list[Chains]
    done: Array  # sweeps
    is_unsettled: Array


class _Window(NamedTuple):
    """The last half of a pilot. Its draws are measured from the first, so that squares keep their
    digits."""

    groups: list[Chains]
    done: Array
    origin: Array
    draws: Halves


@own_arithmetic
def _run_pilot(xp: ModuleType, dist: Sparse, init: jax.Array | None, least: Array) -> _Pilot:
    """At `least` so many sweeps, with a fixed key. It runs now if `xp` is NumPy."""
    # A traced pilot may be lowered for any device, and a CPU's layout is valid on all of them.
    platform = Platform.named(jax.default_backend()) if xp is np else CPU
    plan = Plan(
        num_chains=GROUP_SIZE,
        num_draws=1,
        thin=1,
        warmup=None,
        kernel=SWEEPS,
        contenders=Contenders(),
        mesh=None,
        platform=platform,
        eager=xp is np,
    )
    sizes, values = choose_sizes(plan, SWEEPS, dist)._replace(groups=GROUPS), fetched(dist)
    offsets = None if init is None else fetched(init)[None] - values.reference
    key, zero = shared(np.zeros(2, np.uint32)), xp.zeros((), np.int32)
    first_groups = start(SWEEPS, sizes, Stream.PILOT, True, dist, key, offsets)
    unit = values.coordinates(values.unit())
    slowest = values.graph.slowest if values.graph else None

    def positions(groups: list[Chains]) -> Array:
        return xp.concatenate([fetched(group.state.a) for group in groups])

    def watched(x: Array) -> Array:
        """The variables in units of about one, and last their sum along the slowest direction."""
        along = (x * slowest.weights).sum(1) if slowest else 0 * x[:, 0]
        return xp.concatenate([x * unit, along[:, None]], 1)

    def run_longer(pilot: _Pilot) -> _Pilot:
        length = xp.maximum(2 * pilot.done, least)

        def draw(index: int, window: _Window) -> _Window:
            end = length * (PILOT_DRAWS + index) // (2 * PILOT_DRAWS)
            steps = StepRange(window.done, end, end - window.done, first_kept=zero, thin=zero + 1)
            steps = jax.tree.map(xp.int32, steps)
            move = functools.partial(
                advance, SWEEPS, platform, sizes.chunk, None, dist, steps, zero
            )
            groups = side_by_side(move, window.groups, cpu_cores() if platform.is_cpu else 1)
            x = watched(positions(groups))
            origin = xp.where(index == 0, x[0], window.origin)
            half = ((index - 1) // (PILOT_DRAWS // 2) == xp.arange(2))[:, None].astype(x.dtype)
            return _Window(groups, end, origin, window.draws.add((x - origin)[None], half))

        sums = xp.zeros((2, GROUPS * GROUP_SIZE, dist.width + 1), dist.dtype)
        window = _Window(pilot.groups, pilot.done, sums[0, 0], Halves(sums, sums))
        window = loop(xp, PILOT_DRAWS + 1, draw, window)
        is_unsettled = _is_unsettled(window.draws)
        if slowest:
            variance = window.draws.variances(PILOT_DRAWS)[-1]
            is_unsettled = is_unsettled | _is_still_spreading(slowest, length, variance)
        return _Pilot(window.groups, length, is_unsettled)

    def goes_on(pilot: _Pilot) -> Array:
        return pilot.is_unsettled & (xp.maximum(pilot.done, least) <= LONGEST_WARMUP)

    # A problem that is not valid has no draws, and so needs no pilot.
    pilot = _Pilot(first_groups, done=zero, is_unsettled=values.ok)
    pilot = iterate(goes_on, run_longer, pilot, LONGEST_WARMUP)
    lost = _has_lost_digits(values, values.offsets(positions(pilot.groups)))
    return pilot._replace(is_unsettled=pilot.is_unsettled | lost)


class WarmUp(NamedTuple):
    sweeps: Array
    is_too_short: Array


def checked_warm_up(xp: ModuleType, dist: Sparse, init: jax.Array | None) -> WarmUp:
    """For chains that start at `init`, or else around the reference point. `xp` is NumPy if both
    are known, and JAX if not; neither has a derivative. Where the prediction is past the longest
    warm-up, no pilot is run."""
    assert dist.graph
    gap, distance = fetched((dist.graph.gap, dist.graph.distance))
    predicted = predicted_sweeps(gap, dist.totals is not None, distance)
    least = xp.fmin(xp.fmax(predicted, 2 * PILOT_DRAWS), LONGEST_WARMUP + 1).astype(np.int32)
    pilot = _run_pilot(xp, with_warm_up(dist, least), init, least)
    sweeps = xp.where(pilot.is_unsettled, LONGEST_WARMUP, pilot.done).astype(np.int32)
    return WarmUp(sweeps, pilot.is_unsettled)


def with_warm_up(dist: Sparse, sweeps: Array) -> Sparse:
    assert dist.graph
    return dataclasses.replace(dist, graph=dist.graph._replace(warm_up=cast(sweeps, dist.dtype)))
