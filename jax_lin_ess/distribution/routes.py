"""Choose where a problem is prepared and refitted.

* Concrete input is prepared on the host (`host.py`).
* Traced input goes through the same code in one callback (`callback.py`), padded to static shapes.
* Traced input with a `start` stays on the device (`padded.py`).
"""

import dataclasses

import jax
import numpy as np

from jax_lin_ess.distribution.callback import prepare_by_callback
from jax_lin_ess.distribution.host import prepare_on_host
from jax_lin_ess.distribution.new_mean import move_mean
from jax_lin_ess.distribution.padded import prepare_on_device
from jax_lin_ess.distribution.prepared import Prepared
from jax_lin_ess.fitting.fit import refit
from jax_lin_ess.numerics.arrays import Array, full_precision, on_host
from jax_lin_ess.numerics.tracing import cast, fetched, is_concrete
from jax_lin_ess.problem.arguments import Problem, Rounding

_refit_on_device = jax.jit(full_precision(refit))


def prepare(
    problem: Problem, rounding: Rounding, dtype: np.dtype, start: Array | None = None
) -> Prepared:
    arrays, full_rank = cast(problem, dtype), problem.form == "precision"
    if is_concrete(problem):
        geometry = prepare_on_host(problem, rounding, dtype)
        full_rank = not geometry.support.singular
        geometry = cast(geometry, dtype)
    elif start is None:
        geometry = prepare_by_callback(problem, rounding, dtype)
    else:
        rounding = rounding.after_cast(dtype)
        fixed, point = jax.lax.stop_gradient((arrays, cast(start, dtype)))
        geometry = prepare_on_device(fixed, rounding, point)
    geometry.region.assert_shapes()
    return Prepared(
        status=geometry.status,
        start=geometry.region.anchor,
        problem=arrays,
        support=geometry.support,
        region=geometry.region,
        rounding=rounding,
        full_rank=full_rank,
        needs_refit=False,
    )


def around(dist: Prepared, mean: Array) -> Prepared:
    """`dist` with another mean."""
    problem = dataclasses.replace(dist.problem, mean=cast(mean, dist.dtype))
    if not dist.full_rank and is_concrete(dist, mean):
        # A singular support moves with the mean, and the host can follow it anywhere.
        return prepare(fetched(problem), dist.rounding.after_cast(dist.dtype), dist.dtype)
    return dataclasses.replace(move_mean(dist, problem.mean), problem=problem)


def fitted(dist: Prepared) -> Prepared:
    """`dist` with an approximation that suits its current mean."""
    if not dist.needs_refit or not dist.region.num_faces:
        return dist
    if is_concrete(dist.region):
        with np.errstate(all="ignore"):
            region = cast(refit(on_host(dist.region)), dist.dtype)
    else:
        region = _refit_on_device(jax.lax.stop_gradient(dist.region))
    return dataclasses.replace(dist, region=region, needs_refit=False)
