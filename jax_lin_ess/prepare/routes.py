"""Choose where a problem is prepared and refitted.

* Known values are prepared on the host (`host.py`). An eager `grad` knows its values too.
* Traced input goes through the same code in one callback (`callback.py`), padded to static shapes.
* Traced input with a `start` stays on the device (`padded.py`). If only the mean is traced, the
  rest is prepared on the host while tracing, and the device moves it to that mean.
"""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_lin_ess._numerics.arrays import (
    HUGE,
    MANY_ROUNDINGS,
    Array,
    epsilon,
    jit,
    on_host,
    select,
    shared,
)
from jax_lin_ess._numerics.linalg import norm
from jax_lin_ess._numerics.loops import max_over_batch, switch
from jax_lin_ess._numerics.tracing import (
    cast,
    fetched,
    is_concrete,
    possibly,
    surely,
    without_tangents,
)
from jax_lin_ess.approximation.autocorrelation import SMALL
from jax_lin_ess.approximation.fit import refit
from jax_lin_ess.approximation.minimax import fit_tilt
from jax_lin_ess.approximation.region import Mixing, Region
from jax_lin_ess.errors import Status
from jax_lin_ess.prepare.arguments import check_entries
from jax_lin_ess.prepare.callback import prepare_by_callback
from jax_lin_ess.prepare.covariance import whitened
from jax_lin_ess.prepare.host import prepare_on_host
from jax_lin_ess.prepare.new_mean import move_mean
from jax_lin_ess.prepare.padded import prepare_on_device
from jax_lin_ess.prepare.prepared import Dense, Geometry, Prepared, is_sound, per_problem
from jax_lin_ess.prepare.problem import Problem, rounding_of
from jax_lin_ess.prepare.rounding import Rounding

LONGEST_MOVE = 1e4
"""A known mean that moves this many standard deviations is prepared afresh: the old region would
have lost its digits on the way."""

LONGEST_UNFITTED = 30
"""Past so many standard deviations, the longest warm-up may not do in the old coordinates."""

MODERATE = 30
"""A box is, if it lies within this many standard deviations of the mean, and is no thinner than one
over this."""

WELL_CONDITIONED = 1e-4
"""The relative error that rounding may put into a squared distance."""


@np.errstate(all="ignore")
def is_plain_box(problem: Problem, dtype: np.dtype) -> bool:
    """Whether preparing it is sure to succeed, and to find nothing that an integral must know."""
    if problem.b.size or problem.d.size or not is_concrete(problem):
        return False
    coarse, problem = max(float(np.finfo(dtype).eps), rounding_of(problem).cov), on_host(problem)
    (lower, upper), matrix = problem.bounds(), problem.cov.array
    if problem.cov.name != "cov_factor" and not np.allclose(
        matrix, matrix.T, epsilon(matrix) * MANY_ROUNDINGS, 0
    ):
        return False
    root, whitener, error = whitened(problem.cov)
    sd, distance = norm(root), norm(whitener @ (problem.mean.clip(lower, upper) - problem.mean))
    sizes = np.concatenate([sd, 1 / sd, abs(problem.mean) / sd]) * coarse**0.5 < 1
    return bool(
        error * coarse / epsilon(root) < WELL_CONDITIONED
        and distance < MODERATE
        and ((upper - lower) * MODERATE > sd).all()
        and sizes.all()
    )


def _no_displacement(dtype: np.dtype) -> jax.Array:
    with jax.core.eval_context(), jax.enable_x64(dtype == np.float64):
        return jax.device_put(0.0)


def _assembled(
    problem: Problem, rounding: Rounding, dtype: np.dtype, geometry: Geometry, full_rank: bool
) -> Dense:
    others = jax.tree.map(np.asarray, (rounding, False))
    problem, (status, support, region), (rounding, fresh) = cast((problem, geometry, others), dtype)
    return Dense(
        status=status,
        start=region.reference,
        problem=problem,
        support=support,
        region=region,
        rounding=rounding,
        needs_refit=fresh,
        displacement=_no_displacement(dtype),
        full_rank=full_rank,
    )


def _on_host(problem: Problem, values: Problem, rounding: Rounding, dtype: np.dtype) -> Dense:
    geometry = prepare_on_host(values, rounding, dtype)
    return _assembled(problem, rounding, dtype, geometry, not geometry.support.singular)


def _moved_from_host(
    problem: Problem, values: Problem, rounding: Rounding, dtype: np.dtype
) -> Dense | None:
    """Prepare `values`, whose mean stands in for the traced one."""
    dist = _on_host(dataclasses.replace(problem, mean=values.mean), values, rounding, dtype)
    if not dist.full_rank:
        return None
    region = dist.region
    if dist.num_variables <= SMALL:  # as on the other traced routes, compile one kernel
        region = region._replace(mixing=region.mixing._replace(guided_time=None))
    return move_mean(dataclasses.replace(dist, region=region), problem.mean.astype(dtype))


@np.errstate(all="ignore")
def _is_flat(problem: Problem, rounding: Rounding) -> bool:
    """Whether the precision is known to leave flat directions, which only the host can prepare."""
    if not problem.cov.can_be_improper or not is_concrete(problem.cov):
        return False
    C = problem.C if is_concrete(problem.C) else shared(np.zeros((0, len(problem.mean))))
    return bool(on_host(problem.cov).factorise(on_host(C), rounding).flat)


def prepare(
    problem: Problem, rounding: Rounding, dtype: np.dtype, start: Array | None = None
) -> Dense:
    if is_concrete(problem):
        return _on_host(problem, problem, rounding, dtype)
    values = without_tangents(problem)
    with contextlib.suppress(ValueError):  # traced input gets a status, from a route below
        if is_concrete(values):
            check_entries(fetched(values).arguments())
            return _on_host(problem, fetched(values), rounding, dtype)
        nearby = None if start is None else dataclasses.replace(values, mean=start)
        if (
            nearby
            and is_concrete(nearby)
            and (dist := _moved_from_host(problem, fetched(nearby), rounding, dtype))
        ):
            return dist
    return prepare_in_static_shapes(problem, rounding, dtype, start)


def _assert_padded(problem: Problem, region: Region) -> None:
    import chex  # here, since it would add a twentieth to the wait for a first known problem

    n, m, r = len(problem.mean), len(problem.labels()) - len(problem.d), region.width
    for affine in (region.standard, region.fitted, region.whitened, region.axes):
        chex.assert_shape(affine, [(n, r), (r, n), (m, r), (r, r), ()])


def prepare_in_static_shapes(
    problem: Problem, rounding: Rounding, dtype: np.dtype, start: Array | None
) -> Dense:
    values = without_tangents(problem)
    if start is None or _is_flat(values, rounding):
        geometry = prepare_by_callback(values, rounding, dtype)
    else:
        rounding = rounding.after_cast(dtype)
        geometry = prepare_on_device(
            cast(values, dtype), rounding, cast(without_tangents(start), dtype)
        )
    _assert_padded(problem, geometry.region)
    return _assembled(problem, rounding, dtype, geometry, problem.cov.can_be_improper)


@np.errstate(all="ignore")
def _is_far(dist: Dense, mean: Array) -> bool:
    inverse, old = fetched((dist.region.standard.inverse, dist.problem.mean))
    return bool((abs(inverse @ (mean - old)) > LONGEST_MOVE).any() and dist.ok)


@functools.singledispatch
def around(dist: Prepared, mean: Array) -> Prepared:
    """`dist` with another mean."""
    assert isinstance(dist, Dense)
    if is_concrete(dist, mean) and (not dist.full_rank or _is_far(dist, mean)):
        # A singular support moves with the mean, and the host can follow it anywhere.
        problem = dataclasses.replace(fetched(dist.problem), mean=mean.astype(dist.dtype))
        return prepare(problem, dist.rounding.after_cast(dist.dtype), dist.dtype)
    return move_mean(dist, cast(mean, dist.dtype))


def _refitted(region: Region, dtype: np.dtype) -> tuple[Region, Array]:
    region = refit(region)
    return region, is_sound(region, dtype)


@jit
def _refit_on_device(region: Region) -> tuple[Region, jax.Array]:
    return _refitted(region, region.reference.dtype)


@jit
def _refit_if(wanted: jax.Array, region: Region) -> tuple[Region, jax.Array]:
    kept = region, jnp.ones((), bool)
    index = max_over_batch(wanted.astype(np.int32))
    return switch(index, [lambda: kept, lambda: select(wanted, _refit_on_device(region), kept)])


def fitted(dist: Dense) -> Dense:
    """`dist` with an approximation that suits its current mean."""
    region, wanted = without_tangents((dist.region, dist.needs_refit))
    if not region.num_constraints or not possibly(wanted):
        return dist
    if is_concrete(region, wanted):
        try:
            with np.errstate(all="ignore"):
                region, sound = cast(_refitted(on_host(region), dist.dtype), dist.dtype)
        except np.linalg.LinAlgError:
            sound = shared(np.array(False))
    else:
        region, sound = _refit_on_device(region) if surely(wanted) else _refit_if(wanted, region)
    fresh, zero = cast(shared(np.array(False)), dist.dtype), _no_displacement(dist.dtype)
    dist = dataclasses.replace(dist, region=region, needs_refit=fresh, displacement=zero)
    return dist.unless(sound, Status.FAILED)


def fitted_for_chains(dist: Dense) -> Dense:
    """`fitted`, with no refit to compile for an argument of `jit` whose mean has not been moved.

    A `lax.cond`, or a function that was compiled ahead of time, can give a moved one that type
    too. Its chains then run in the old coordinates: slower, but exact. Guided ones would not be, so
    the driver then runs Gibbs.
    """
    if is_concrete(dist.displacement) or not jax.typeof(dist.displacement).weak_type:
        return fitted(dist)
    mixing, stretch = dist.region.mixing, 1 + without_tangents(dist.displacement)
    mixing = Mixing(
        gibbs_time=mixing.gibbs_time * stretch**2,
        densities=mixing.densities * stretch,
        width=jnp.minimum(mixing.width * stretch, 1),
        guided_time=jax.tree.map(
            lambda t: jnp.where(dist.needs_refit, HUGE, t), mixing.guided_time
        ),
    )
    dist = dataclasses.replace(dist, region=dist.region._replace(mixing=mixing))
    return dist.unless(stretch < LONGEST_UNFITTED, Status.FAILED)


def tilted(dist: Dense) -> Dense:
    """`dist` with a tilt. That accepts nothing if the float type cannot hold it."""
    dist = fitted_for_chains(dist)
    region, limits = without_tangents(dist.region), np.finfo(dist.dtype)
    tilt = fit_tilt(on_host(region) if is_concrete(region) else region, float(limits.eps))
    if not possibly(per_problem(tilt, 0, lambda leaf: abs(leaf) <= limits.max)):
        tilt = jax.tree.map(np.zeros_like, tilt)
    return dataclasses.replace(dist, region=region._replace(tilt=cast(tilt, dist.dtype)))
