"""Judge the diagnostics of a run, and warn if its chains have not mixed."""

import os
import traceback
import warnings
from pathlib import Path
from typing import TypeVar

import numpy as np

from jax_lin_ess.errors import MixingWarning, SolverError
from jax_lin_ess.mcmc.info import SampleInfo
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.prepare.tracing import is_known, to_jax

Value = TypeVar("Value")

FEWEST_TO_JUDGE = 20
"""With fewer draws a chain, R-hat is mostly noise."""

WORST_R_HAT_SQUARED = 1.1
CHANCE_EXCESS = 40
"""The square of R-hat exceeds one by the inverse of a half chain's effective size. So the warning is
for under ten effective draws there. `CHANCE_EXCESS / num_draws` is added for a short run's noise."""

FEWEST_MOVES = 0.01
"""Between two draws. Chains that all stand still agree with each other perfectly."""


def _warn_at_caller(message: str) -> None:
    package, frames = str(Path(__file__).parents[1]) + os.sep, reversed(traceback.extract_stack())
    level = next(i for i, frame in enumerate(frames) if not frame.filename.startswith(package))
    warnings.warn(message, MixingWarning, stacklevel=level + 1)


def _judge(plan: Plan, info: SampleInfo, dtype: np.dtype) -> None:
    r_hat, moved, thin, num_draws = (
        float(info.r_hat),
        float(info.moved),
        int(info.thin),
        plan.num_draws,
    )
    if info.method == "independent":
        if moved < 1 - 1e-6:  # a float32 mean of ones may be that far from one
            raise SolverError(
                'A proposal of method "independent" had a weight above its bound, or far too few were '
                'accepted: rounding has spoilt this problem\'s tilt. Use float64, or method="gibbs".'
            )
        return
    disagree = r_hat**2 > WORST_R_HAT_SQUARED + CHANCE_EXCESS / num_draws
    if num_draws < FEWEST_TO_JUDGE or not (disagree or moved * thin < FEWEST_MOVES):
        return

    time = max((r_hat**2 - 1) * num_draws / 2 + 1, 1 / max(moved * thin, 1 / num_draws))
    enough = float(f"{min(thin * time, 1e9):.2g}")
    use_auto = "" if plan.method == "auto" else 'use method="auto", or '
    use_float64 = (
        " float32 may be too coarse: try float64." if dtype == np.float32 and moved < 0.5 else ""
    )
    _warn_at_caller(
        f'The chains of method "{info.method}" have not mixed (split R-hat {r_hat:.2f}, '
        f"{moved:.0%} of steps moved), so the draws may misrepresent the distribution. To mend "
        f'this, {use_auto}raise `thin` to about {enough:.0f} or more, or pass thin="auto".'
        f"{use_float64}"
    )


def deliver(
    plan: Plan, value: Value, info: SampleInfo, dtype: np.dtype
) -> Value | tuple[Value, SampleInfo]:
    """Warn if `info` is known and bad. Return it with `value` if the user asked for it."""
    if is_known(info):
        _judge(plan, info, dtype)
    return (value, to_jax(info, dtype)) if plan.measures_size else value
