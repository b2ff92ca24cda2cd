"""Check the arguments that `sample`, `expectation` and `moments` share."""

import contextlib
import math
import os
from typing import Literal, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from jax_lin_ess._numerics.arrays import Array, shared
from jax_lin_ess._numerics.devices import device_of
from jax_lin_ess._numerics.platforms import ACCELERATOR, CPU, Platform
from jax_lin_ess._numerics.tracing import (
    NEVER,
    fetched,
    is_concrete,
    on_device,
    possibly,
    runs_now,
    surely,
    without_tangents,
)
from jax_lin_ess.distribution import (
    ConstrainedNormal,
    constrained_normal,
    in_order_of,
    kept_with,
    unwrap_any,
    unwrap_for,
)
from jax_lin_ess.errors import Status
from jax_lin_ess.mcmc.batch_means import batch_shape
from jax_lin_ess.mcmc.choice import (
    LONGEST_WARMUP,
    METHODS,
    TRUSTED,
    Method,
    best_kernel,
    candidates,
    contenders,
)
from jax_lin_ess.mcmc.diagnostics import SampleInfo, warn_of_mixing, warn_unless_mixed
from jax_lin_ess.mcmc.gibbs import GIBBS
from jax_lin_ess.mcmc.guided import GUIDED
from jax_lin_ess.mcmc.kernel import Kernel
from jax_lin_ess.mcmc.pilot import measured
from jax_lin_ess.mcmc.plan import Contenders, Plan
from jax_lin_ess.mcmc.rejection import HOPELESS, REJECTION
from jax_lin_ess.mcmc.run import Inputs
from jax_lin_ess.mcmc.unconstrained import UNCONSTRAINED
from jax_lin_ess.prepare.arguments import Numbers, as_array, as_count, as_point, check_key
from jax_lin_ess.prepare.membership import checked_points
from jax_lin_ess.prepare.prepared import Dense, Prepared
from jax_lin_ess.prepare.routes import fitted, fitted_for_chains, tilted
from jax_lin_ess.sparse.prepare import as_dense
from jax_lin_ess.sparse.problem import Sparse
from jax_lin_ess.sparse.start import near_the_mode
from jax_lin_ess.sparse.warm_up import checked_warm_up, with_warm_up

T = TypeVar("T")

MOST_STEPS = 2**31 - 2 * LONGEST_WARMUP
"""Steps of one chain are counted in 32 bits."""

WORTH_TILTING = 128
"""In more dimensions a tilt is slow to fit, and seldom accepted often enough."""

SURELY_FITS = 2**24
"""Bytes."""

COPIES = 4


class Options(TypedDict, total=False):
    """The options of `sample`, but for `return_info`."""

    num_chains: int
    method: Method
    warmup: int | None
    thin: int | Literal["auto"]
    init: Numbers | None
    progress: bool
    mesh: Mesh | None


def deliver(plan: Plan, value: T, info: SampleInfo | None) -> T | tuple[T, SampleInfo]:
    """Warn if `info` is known and bad, and return it too if it was asked for."""
    if info is None:
        return value
    if is_concrete(info):
        warn_unless_mixed(info, plan.num_draws, plan.kernel is None)
    return (value, on_device(info)) if plan.diagnose else value


def _memory_limit(mesh: Mesh | None, like: jax.Array) -> float:
    """Traced code may be run anywhere, so it has the host's memory at the least."""
    device = device_of(mesh, like)
    limit = (device.memory_stats() or {}).get("bytes_limit", 0) * (mesh.size if mesh else 1)
    return limit if limit and (mesh or runs_now(like)) else max(limit, _host_memory())


def _host_memory() -> float:
    if not hasattr(os, "sysconf"):
        return 2.0**40
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()


def check_covariances(dist: Prepared, plan: Plan) -> None:
    """`moments` sums a matrix for each batch of draws, and works on a few copies of those."""
    n = dist.num_variables
    needed = COPIES * math.prod(batch_shape(plan.num_chains)) * n**2 * dist.dtype.itemsize
    if needed > SURELY_FITS and needed > (limit := _memory_limit(None, dist.start)):
        raise ValueError(
            f"The covariance of `moments` and its standard error need {needed / 2**30:,.1f} GiB "
            f"for {n:,} variables, and the memory is {limit / 2**30:,.1f} GiB. For means and "
            "variances, use `expectation` of `x` and `x**2`; or take the covariance of draws."
        )


def check_memory(dist: Prepared, plan: Plan) -> None:
    n, m = dist.num_variables, dist.region.num_constraints
    stored = plan.num_draws * n if plan.keep_draws else 0
    needed = plan.num_chains * (stored + 8 * (n + m)) * dist.dtype.itemsize
    if needed > SURELY_FITS and needed > (limit := _memory_limit(plan.mesh, dist.start)):
        raise ValueError(
            f"`num_chains`={plan.num_chains:,} with `num_draws`={plan.num_draws:,} of {n:,} "
            f"variables needs {needed / 2**30:,.1f} GiB, and the memory is {limit / 2**30:,.1f} "
            "GiB. Ask for fewer, with a larger `thin`, or use `moments` or `expectation`, which "
            "do not keep the draws unless they are differentiated."
        )


def _read_mesh(mesh: object, chains: int) -> Mesh | None:
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"`mesh` must be a `jax.sharding.Mesh`; got {type(mesh).__name__}.")
    if chains % mesh.size:
        raise ValueError(
            f"`num_chains`={chains} does not divide over the {mesh.size} devices of `mesh`. Use a "
            f"multiple of {mesh.size}, such as {chains + -chains % mesh.size}."
        )
    return Mesh(mesh.devices, mesh.axis_names)  # with automatic axes, whatever the caller's are


def _read_thin(thin: object) -> int | None:
    if not isinstance(thin, str):
        return as_count("thin", thin, 1)
    if thin != "auto":
        raise ValueError(f'`thin` must be a positive integer or "auto"; got {thin!r}.')
    return None


def _check_acceptance(dist: Dense) -> None:
    assert dist.region.tilt
    rate = fetched(dist.region.tilt.acceptance)
    if surely(rate < HOPELESS) and surely(dist.ok):
        raise ValueError(
            f'`method`="independent" would accept about {rate:.1g} of its proposals, and needs '
            f'{HOPELESS:g}: too many constraints are active. Use method="auto" with '
            'thin="auto", whose draws are nearly independent.'
        )


def _read_init(init: Numbers, chains: int, n: int) -> jax.Array:
    init = as_array("init", init)
    if init.shape == (chains, n) or (n == 1 and init.shape == (chains,) and chains > 1):
        return init.reshape(chains, n)
    if init.size != n:
        raise ValueError(
            f"`init` has shape {init.shape}. Pass shape ({n},) for all chains, or ({chains}, {n}) "
            f"for each of `num_chains`={chains}."
        )
    return as_point("init", init, n)


def _ready_for(
    wrapped: ConstrainedNormal, dist: Dense, kernel: Kernel | None, goes_on: bool, plan: Plan
) -> tuple[Dense, Kernel | None]:
    """`dist` with as much fitted as the kernel needs, and that kernel if it is settled.

    `goes_on` says that the chains have a start and a warm-up of the user's own. Independent draws
    only beat a chain that must warm up for a single draw.
    """
    if not dist.region.num_constraints:
        return dist, UNCONSTRAINED
    if kernel is REJECTION:
        dist = unwrap_for(tilted, wrapped)
        _check_acceptance(dist)
        return dist, kernel
    if goes_on and kernel is not GUIDED and (kernel or surely(dist.needs_refit)):
        return dist, kernel or GIBBS  # exact along the old axes, so nothing needs fitting
    if goes_on or not is_concrete(without_tangents(dist)):
        return fitted_for_chains(dist), kernel
    tilts = plan.single and dist.region.width <= WORTH_TILTING and not possibly(dist.needs_refit)
    dist = unwrap_for(tilted, wrapped) if tilts else fitted(dist)
    platform = Platform.named(jax.default_backend())
    best = best_kernel(dist.region, plan.num_chains, platform, plan.single)
    if plan.warmup is None and fetched(dist.region.mixing.gibbs_time) > TRUSTED and best is GIBBS:
        dist = unwrap_for(measured, wrapped)
    return dist, kernel


def _prepared_again(wrapped: ConstrainedNormal) -> ConstrainedNormal | None:
    """Under sparse rows or totals, `with_mean` leaves the start where the old mean put it. Known
    values are prepared again, which finds a start in the bulk. Where they are traced, or that
    fails, the pilot run lengthens the warm-up instead."""
    dist = unwrap_any(wrapped)
    assert isinstance(dist, Sparse)
    values = without_tangents(dist)
    if is_concrete(values) and values.ok and values.graph and fetched(values.graph.has_moved):
        with contextlib.suppress(ValueError):
            return constrained_normal(**dist.arguments())
    return None


def _warmed_up(dist: Sparse, init: jax.Array | None = None) -> tuple[Sparse, Array]:
    """`dist` with its start and its default warm-up, and whether that is too short."""
    dist = near_the_mode(dist)
    if dist.is_slow:
        return with_warm_up(dist, shared(np.array(LONGEST_WARMUP, np.int32))), ~NEVER
    if is_concrete(values := without_tangents((dist, init))):
        with jax.core.eval_context(), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
            sweeps, is_too_short = checked_warm_up(np, *values)
    else:
        sweeps, is_too_short = checked_warm_up(jnp, *values)
    return with_warm_up(dist, sweeps), is_too_short


def _ready_to_sweep(wrapped: ConstrainedNormal, dist: Sparse, init: jax.Array | None) -> Sparse:
    """A default warm-up that is too short gives a warning. If that is traced, the draws are NaN."""
    if init is None:
        dist, is_too_short = kept_with(wrapped, _warmed_up, dist)
    else:
        dist, is_too_short = _warmed_up(dist, init)
    if not surely(is_too_short):
        return dist.unless(~is_too_short, Status.FAILED)
    warn_of_mixing(
        f"The chains need more than {LONGEST_WARMUP:,} sweeps to forget their start, and the "
        "default warm-up stops there, so the draws may misrepresent the distribution. Check that "
        "the density is proper. Then pass a longer `warmup`, or a shorter one if tight bounds "
        "allow it."
    )
    return dist


def _settles_soon(kernel: Kernel, dist: Prepared) -> bool:
    if kernel is not GIBBS or not isinstance(dist, Dense):
        return False
    return surely(fetched(dist.region.mixing.gibbs_time) <= TRUSTED)


def _contenders(
    dist: Prepared, named: Kernel | None, plan: Plan, platform: Platform
) -> tuple[Kernel, ...]:
    """The kernels that may run, or one to warm up the kernel that is `named`. Where that is in
    doubt it is Gibbs, so that no others are compiled just for the warm-up."""
    kernels = contenders(dist.region, plan.num_chains, platform, plan.single)
    return (GIBBS,) if named and (len(kernels) > 1 or _settles_soon(named, dist)) else kernels


def read_request(
    key: jax.Array,
    wrapped: ConstrainedNormal,
    num_draws: int,
    *,
    num_chains: int = 4,
    method: Method = "auto",
    warmup: int | None = None,
    thin: int | Literal["auto"] = 1,
    init: Numbers | None = None,
    return_info: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> tuple[Plan, Inputs]:
    dist = unwrap_any(wrapped)
    if isinstance(dist, Sparse) and dist.graph and init is None:
        wrapped = kept_with(wrapped, _prepared_again, wrapped) or wrapped
        dist = unwrap_any(wrapped)
    check_key(key)
    num_draws, chains = as_count("num_draws", num_draws, 1), as_count("num_chains", num_chains, 1)
    every = _read_thin(thin)
    warmup = None if warmup is None else as_count("warmup", warmup, 0)
    if not isinstance(method, str) or method not in ("auto", *METHODS):
        raise ValueError(f"`method` must be one of {['auto', *METHODS]}; got {method!r}.")
    at_hand = "auto", "gibbs", *(kernel.method for kernel in candidates(dist.region))
    if method not in at_hand and dist.region.num_constraints:
        dist = as_dense(dist, f'method="{method}"')
    plan = Plan(
        num_chains=chains,
        num_draws=num_draws,
        thin=every,
        warmup=warmup,
        kernel=None,
        contenders=Contenders(),
        mesh=_read_mesh(mesh, chains),
        progress=bool(progress),
        diagnose=bool(return_info),
        measure=bool(return_info),
        single=num_draws == 1 and warmup is None,
    )
    check_memory(dist, plan)
    if (steps := num_draws * (every or 1) + (warmup or 0)) > MOST_STEPS:
        raise ValueError(
            f"`num_draws` * `thin` + `warmup` is {steps:,} steps; the "
            f"limit for one chain is {MOST_STEPS:,}. Use more chains, or go on with `init`."
        )

    inside, kernel, points = None, None, None
    if init is not None:
        init = in_order_of(wrapped, "init", init)
        points, inside = checked_points(dist, "init", _read_init(init, chains, dist.num_variables))
        warmup = 0 if warmup is None and points.ndim == 2 else warmup
    stale = False
    if isinstance(dist, Dense):
        goes_on = init is not None and warmup is not None
        dist, kernel = _ready_for(wrapped, dist, METHODS.get(method), goes_on, plan)
        stale = possibly(dist.needs_refit)
        plan = plan._replace(piloted=is_concrete(dist.region.mixing))
    elif candidates(dist.region)[0].is_exact:
        (kernel,) = candidates(dist.region)
    elif isinstance(dist, Sparse) and warmup is None:
        dist = _ready_to_sweep(wrapped, dist, points)
    elif isinstance(dist, Sparse) and init is None:
        dist = near_the_mode(dist)
    if kernel and kernel.is_exact:
        warmup, every = 0, 1
    good = dist.ok if inside is None else dist.ok & fetched(inside)
    if kernel is None or warmup is None:
        each = (_contenders(dist, kernel, plan, on) for on in (CPU, ACCELERATOR))
        plan = plan._replace(contenders=Contenders(*each))

    plan = plan._replace(kernel=kernel, warmup=warmup, thin=every, fitted=not stale)
    return plan, Inputs(dist=dist, key=key, init=points, good=good, constants=[])
