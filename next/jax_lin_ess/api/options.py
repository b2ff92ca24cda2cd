"""Read the options that `sample`, `expectation` and `moments` share."""

from typing import Literal, TypedDict

import jax
import numpy as np
from jax.sharding import Mesh

from jax_lin_ess.api.arrays import Numbers, as_array, as_count, as_point, key_words
from jax_lin_ess.api.distribution import ConstrainedNormal, unwrap, with_checked_labels
from jax_lin_ess.api.points import checked_points
from jax_lin_ess.formulas.arrays import Array
from jax_lin_ess.formulas.fit import Fit
from jax_lin_ess.formulas.tilting import Tilt, find_tilt
from jax_lin_ess.mcmc.choice import KERNELS, Method
from jax_lin_ess.mcmc.plan import Plan
from jax_lin_ess.mcmc.random import MOST_STEPS
from jax_lin_ess.mcmc.rejection import LEAST_ACCEPTANCE
from jax_lin_ess.mcmc.run import Inputs
from jax_lin_ess.mcmc.warm_up import LEAST_THIN
from jax_lin_ess.prepare.prepared import Prepared
from jax_lin_ess.prepare.routes import fitted
from jax_lin_ess.prepare.tracing import (
    is_eager,
    is_known,
    on_host,
    run_formula,
    to_jax,
    without_tangents,
)


class Options(TypedDict, total=False):
    """The options of `sample`, but for `return_info`."""

    num_chains: int
    method: Method
    warmup: int | None
    thin: int | Literal["auto"]
    init: Numbers | None
    progress: bool
    mesh: Mesh | None


def _read_mesh(mesh: object, num_chains: int) -> Mesh | None:
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise ValueError(f"`mesh` must be a `jax.sharding.Mesh`; got {type(mesh).__name__}.")
    if num_chains % mesh.size:
        multiple = num_chains + -num_chains % mesh.size
        raise ValueError(
            f"`num_chains`={num_chains} does not divide over the {mesh.size} devices of `mesh`. "
            f"Use a multiple of {mesh.size}, such as {multiple}."
        )
    return Mesh(mesh.devices, mesh.axis_names)  # with automatic axes, whatever the caller's are


def _read_thin(thin: object) -> int | None:
    if not isinstance(thin, str):
        return as_count("thin", thin, 1)
    if thin != "auto":
        raise ValueError(f'`thin` must be a positive integer or "auto"; got {thin!r}.')
    return None


def _read_init(init: Numbers, num_chains: int, n: int) -> Array:
    """One point of shape `(n,)`, or one for each chain."""
    array = as_array("init", init)
    is_a_number_each = n == 1 and num_chains > 1 and array.shape == (num_chains,)
    if array.shape == (num_chains, n) or is_a_number_each:
        return array.reshape(num_chains, n)
    if array.size != n:
        raise ValueError(
            f"`init` has shape {array.shape}. Pass shape ({n},) for all chains, or "
            f"({num_chains}, {n}) for each of `num_chains`={num_chains}."
        )
    return as_point("init", array, n)


def _checked_tilt(dist: Prepared, fit: Fit) -> Tilt:
    """The proposal for rejection sampling, by minimax tilting. A hopeless one is refused."""
    eps = np.array(np.finfo(dist.dtype).eps)
    tilt = run_formula(find_tilt, dist.dtype, without_tangents(fit), eps)
    if is_known(tilt, dist.status) and dist.ok and not tilt.acceptance >= LEAST_ACCEPTANCE:
        raise ValueError(
            f'`method`="independent" would accept about {tilt.acceptance:.1g} of its proposals, '
            f"and needs {LEAST_ACCEPTANCE:g}: too many constraints are active. Use "
            'method="auto" with thin="auto", whose draws are nearly independent.'
        )
    return to_jax(tilt, dist.dtype)


def read_request(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    return_info: bool,
    num_chains: int = 4,
    method: Method = "auto",
    warmup: int | None = None,
    thin: int | Literal["auto"] = 1,
    init: Numbers | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> tuple[Plan, Inputs]:
    prepared, key = unwrap(dist), key_words(key)
    num_draws = as_count("num_draws", num_draws, 1)
    num_chains = as_count("num_chains", num_chains, 1)
    warmup, every = None if warmup is None else as_count("warmup", warmup, 0), _read_thin(thin)
    mesh = _read_mesh(mesh, num_chains)
    if not isinstance(method, str) or method not in ("auto", *KERNELS):
        raise ValueError(f"`method` must be one of {['auto', *KERNELS]}; got {method!r}.")
    if (steps := num_draws * (every or LEAST_THIN) + (warmup or 0)) > MOST_STEPS:
        raise ValueError(
            f"`num_draws` * `thin` + `warmup` is {steps:,} steps; the "
            f"limit for one chain is {MOST_STEPS:,}. Use more chains, or go on with `init`."
        )

    points = None
    is_inside: Array = np.ones(1, bool)
    if init is not None:
        init = with_checked_labels(dist, "init", init)
        points = _read_init(init, num_chains, prepared.problem.num_variables)
        warmup = 0 if warmup is None and points.ndim == 2 else warmup
        points, is_inside = checked_points(prepared, "init", points)
        points = to_jax(on_host(points).reshape(-1, points.shape[-1]), prepared.dtype)

    # `with_mean` leaves the old fit. Chains that have their start and their warm-up can do
    # with that, unless it is their proposal. "auto" never takes the guided sampler with a stale
    # fit.
    if init is None or warmup is None or method in ("guided", "independent"):
        prepared = fitted(prepared)
    tilt = None
    if method == "independent" and prepared.fit:
        tilt = _checked_tilt(prepared, prepared.fit)
    inputs = Inputs(key, prepared, tilt, points, prepared.ok & is_inside.reshape(-1))
    runs_in_python = mesh is None and is_eager() and is_known(without_tangents(inputs))
    plan = Plan(
        num_chains=num_chains,
        num_draws=num_draws,
        method=method,
        warmup=warmup,
        thin=every,
        mesh=mesh,
        measures_ess=bool(return_info),
        progress=bool(progress) and runs_in_python,
        is_eager=runs_in_python,
    )
    return plan, inputs
