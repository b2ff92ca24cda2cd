"""Which of NumPyro's methods is asking for a support or a bijector.

Some methods keep the bijector of the model's first trace. Nothing public tells who asks for one, so
they are looked for on the call stack. `is_running` warns if an upgrade has taken one away.
"""

import inspect
import pkgutil
import traceback
import warnings
from types import FrameType

AUTO_GUIDE = "infer.autoguide.AutoGuide._setup_prototype"
INDEPENDENT = "distributions.transforms._biject_to_independent"
GIBBS_BLOCK = "infer.gibbs.Gibbs.init", "infer.util._transforms_from_trace"
WITHOUT_GRADIENTS = "infer.sa.SA.sample", "infer.ensemble.EnsembleSampler.sample"
"""These four keep the first bijector. `INDEPENDENT` makes that of NumPyro's `Independent`."""

INITIALISATION = "infer.util.initialize_model"
"""This decides whether a sampler's draws go through the first bijector, or through a new one."""

STEP_WITH_JITTED_ARGUMENTS = "infer.mcmc._sample_fn_jit_args"
GIBBS_STEP = "infer.gibbs.Gibbs.sample"
FROZEN_STEPS = "infer.barker.BarkerMH.sample", "infer.ensemble.EnsembleSampler.sample"
"""The first is a step under `jit_model_args=True`. Within it, the others ignore the arguments that
they are handed, and use those that they were compiled with."""


def _frame_of(name: str) -> FrameType | None:
    """The innermost call of NumPyro's function `name`. Raises if there is no such function."""
    code = inspect.unwrap(pkgutil.resolve_name(f"numpyro.{name}")).__code__
    if not name.endswith(code.co_qualname):
        raise AttributeError(f"`{name}` is inherited.")
    return next((frame for frame, _ in traceback.walk_stack(None) if frame.f_code is code), None)


def is_running(name: str, warn_if_absent: bool = True) -> bool:
    """Whether NumPyro's function `name` is on the call stack."""
    try:
        return _frame_of(name) is not None
    except (ImportError, AttributeError):
        if warn_if_absent:
            warnings.warn(
                f"This version of NumPyro has no `{name}`, so `ConstrainedNormal` cannot refuse "
                "the methods that would freeze a latent support, and their results would be wrong. "
                "With latent constraints use NUTS alone, or install NumPyro 0.22.",
                RuntimeWarning,
                stacklevel=2,
            )
        return False


def is_running_with_arguments(name: str) -> bool:
    """Whether NumPyro's function `name` is on the call stack, for a model that has arguments.
    If the function no longer has the names that are looked for, the model is taken to have some."""
    if not is_running(name) or not (frame := _frame_of(name)):
        return False
    return any(frame.f_locals.get(part, True) for part in ("model_args", "model_kwargs"))


def may_run_with_other_arguments() -> bool:
    """Whether a sampler is being set up for a model that has arguments.

    The sampler may later run with other arguments and keep what it sets up now: that happens with
    `jit_model_args=True`, after `warmup`, and always in `SA`. Nothing tells whether a constraint
    came from an argument, so any may have. The caller then asks NumPyro to renew the bijector for
    each draw. Auto guides and Gibbs kernels cannot do that, so they are left out.
    """
    return is_running_with_arguments(INITIALISATION) and not any(
        is_running(name, warn_if_absent=False) for name in (AUTO_GUIDE, GIBBS_BLOCK[0])
    )
