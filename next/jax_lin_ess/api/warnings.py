"""Judge the diagnostics of a run, and warn if its chains have not mixed."""

import os
import traceback
import warnings
from pathlib import Path
from typing import TypeVar

import numpy as np

from jax_lin_ess.errors import MixingWarning, SolverError
from jax_lin_ess.mcmc.info import SampleInfo, gave_up_warming
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.prepare.tracing import is_known, to_jax

Value = TypeVar("Value")

FEWEST_TO_JUDGE = 20
"""With fewer draws a chain, R-hat is mostly noise."""

WORST_R_HAT_SQUARED = 1.1
CHANCE_EXCESS = 40
"""The square of R-hat exceeds one by about the inverse of a half chain's effective size. So a long
run is warned of under ten effective draws there. A short one gets `CHANCE_EXCESS / num_draws` more,
for its noise."""

FEWEST_MOVES = 0.01
"""The expected moves for each kept draw. Chains that all stand still agree perfectly."""


def _warn_at_caller(message: str) -> None:
    package, frames = str(Path(__file__).parents[1]) + os.sep, reversed(traceback.extract_stack())
    level = next(i for i, frame in enumerate(frames) if not frame.filename.startswith(package))
    warnings.warn(message, MixingWarning, stacklevel=level + 1)


def _check_rejection(info: SampleInfo) -> None:
    """A missing or spoilt draw is NaN, and makes the effective sample size NaN. `moved` is NaN only
    if the problem itself has failed."""
    if np.isnan(info.ess) and not np.isnan(info.moved):
        raise SolverError(
            'A proposal of method "independent" had a weight above its bound, or far too few were '
            "accepted: rounding has spoilt this problem's tilt. Use float64, or "
            'method="gibbs".'
        )


def _check_mixing(plan: Plan, info: SampleInfo, dtype: np.dtype) -> None:
    r_hat, moved, thin = float(info.r_hat), float(info.moved), int(info.thin)
    num_draws, moves_per_draw = plan.num_draws, moved * thin
    greatest_square = WORST_R_HAT_SQUARED + CHANCE_EXCESS / num_draws
    disagree = num_draws >= FEWEST_TO_JUDGE and r_hat**2 > greatest_square
    are_stuck = num_draws * plan.num_chains >= 4 * FEWEST_TO_JUDGE and moves_per_draw < FEWEST_MOVES
    if not (disagree or are_stuck):
        if gave_up_warming(info):
            _warn_at_caller(
                "The chains still disagreed when their warm-up was given up, so the draws may "
                "misrepresent the distribution. Pass a far longer `warmup`, and raise `thin`."
            )
        return

    # Two estimates of the autocorrelation time in draws: from R-hat, and from the wait for a move.
    from_r_hat = (r_hat**2 - 1) * num_draws / 2 + 1 if disagree else 1
    from_moves = 1 / max(moves_per_draw, 1 / num_draws)
    enough = float(f"{min(thin * max(from_r_hat, from_moves), 1e9):.2g}")
    use_auto = "" if plan.method == "auto" else 'use method="auto", or '
    is_coarse = dtype == np.float32 and moved < 0.5
    use_float64 = " float32 may be too coarse: try float64." if is_coarse else ""
    _warn_at_caller(
        f'The chains of method "{info.method}" have not mixed (split R-hat {r_hat:.2f}, '
        f"{moved:.0%} of steps moved), so the draws may misrepresent the distribution. To mend "
        f'this, {use_auto}raise `thin` to about {enough:.0f} or more, or pass thin="auto".'
        f"{use_float64}"
    )


def deliver(
    plan: Plan, value: Value, info: SampleInfo, dtype: np.dtype
) -> Value | tuple[Value, SampleInfo]:
    """Return `value`, with `info` if the user asked for it.

    If `info` is known, chains that have not mixed give a warning, and missing independent draws an
    error. Under `jit` those draws are NaN.
    """
    if is_known(info) and info.method == "independent":
        _check_rejection(info)
    elif is_known(info):
        _check_mixing(plan, info, dtype)
    return (value, to_jax(info, dtype)) if plan.measures_ess else value
