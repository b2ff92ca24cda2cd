"""How long to warm up, and by how much to thin. Both are measured on the chains themselves."""

import math
from typing import NamedTuple

import numpy as np

from jax_lin_ess.formulas.arrays import Array, namespace
from jax_lin_ess.formulas.mixing import effective_size, split_r_hat
from jax_lin_ess.mcmc.block import Chains, Schedule
from jax_lin_ess.mcmc.driver import Sampler, repeat_while, take_steps
from jax_lin_ess.mcmc.random import FIRST_PILOT_STEP, FIRST_WARM_UP_STEP
from jax_lin_ess.prepare.tracing import on_host

MIXED_R_HAT = math.sqrt(1.5)
"""A run with a lower split R-hat is longer than about five autocorrelation times."""

LONGEST_ROUND = 4096

PILOT_DRAWS = 1600
"""Of all chains together, in each pilot run for the thinning."""

LEAST_THIN = 3
MOST_THIN = 2001
GOOD_TIME = 1.5
"""The autocorrelation time, in draws, at which the thinning is enough."""


class _Round(NamedTuple):
    groups: list[Chains]
    first_step: Array
    length: Array
    rounds_passed: Array


def warm_up(sampler: Sampler, groups: list[Chains], forecast: Array) -> list[Chains]:
    """Run the chains until they have forgotten their start.

    The first round is five times the `forecast` of the autocorrelation time, and five steps more. A
    forecast knows the region only by its normal approximation, and misses narrow corners. So the
    round is doubled until the split R-hat of every variable shows that the chains have mixed in it.
    One more round of that length follows, so that the check has no say in where the chains end.
    """

    def run_round(old: _Round) -> _Round:
        schedule = Schedule(old.first_step, old.length, np.int32(1))
        groups, tally, _ = take_steps(sampler, old.groups, schedule)
        r_hat = split_r_hat(on_host(tally.sums), old.length)
        xp = namespace(r_hat)
        goes_on = (r_hat > MIXED_R_HAT) & (old.length < LONGEST_ROUND) & (old.rounds_passed == 0)
        return _Round(
            groups=groups,
            first_step=old.first_step + old.length.astype(np.uint32),
            length=xp.where(goes_on, xp.minimum(2 * old.length, LONGEST_ROUND), old.length),
            rounds_passed=old.rounds_passed + ~goes_on,
        )

    length = (
        namespace(forecast).nan_to_num(5 + 5 * forecast).clip(10, LONGEST_ROUND).astype(np.int32)
    )
    first = _Round(groups, np.uint32(FIRST_WARM_UP_STEP), length, np.int32(0))  # type: ignore[arg-type]
    return repeat_while(sampler.plan, lambda old: old.rounds_passed < 2, run_round, first).groups


class _Pilot(NamedTuple):
    groups: list[Chains]
    first_step: Array
    thin: Array
    is_enough: Array


def choose_thin(sampler: Sampler, groups: list[Chains]) -> tuple[list[Chains], Array]:
    """Thin pilot runs by more and more, until their draws are nearly independent.

    The result is odd. Overrelaxed Gibbs swings from side to side, and an even number would turn that
    into a positive correlation.
    """
    num_draws = max(PILOT_DRAWS // sampler.plan.num_chains, 20)

    def run_pilot(old: _Pilot) -> _Pilot:
        schedule = Schedule(old.first_step, np.int32(num_draws), old.thin)
        groups, tally, _ = take_steps(sampler, old.groups, schedule, measures_size=True)
        size = effective_size(on_host(tally.sums), num_draws)
        xp, time = namespace(size), sampler.plan.num_chains * num_draws / size
        is_enough = ~(time > GOOD_TIME) | (old.thin >= MOST_THIN)
        longer = xp.minimum(old.thin * time, MOST_THIN).astype(np.int32) // 2 * 2 + 1
        return _Pilot(
            groups=groups,
            first_step=old.first_step + (num_draws * old.thin).astype(np.uint32),
            thin=xp.where(is_enough, old.thin, xp.maximum(longer, old.thin + 2)),
            is_enough=is_enough,
        )

    first = _Pilot(groups, np.uint32(FIRST_PILOT_STEP), np.int32(LEAST_THIN), np.False_)  # type: ignore[arg-type]
    last = repeat_while(sampler.plan, lambda old: ~old.is_enough, run_pilot, first)
    return last.groups, last.thin
