"""`sample`: draws as an array, with a pathwise derivative."""

import functools
from typing import Any

import jax
from jax.sharding import Mesh

from jax_lin_ess.chains.request import check_memory, read_request
from jax_lin_ess.chains.run import Options, run
from jax_lin_ess.derivatives.pathwise import draw_tangents
from jax_lin_ess.derivatives.refusal import first_order_only
from jax_lin_ess.derivatives.variation import no_tangent, read_tangent
from jax_lin_ess.distribution.normal import ConstrainedNormal


def sample(
    key: jax.Array,
    dist: ConstrainedNormal,
    num_draws: int,
    *,
    num_chains: int = 4,
    method: str = "auto",
    warmup: int | None = None,
    thin: int = 1,
    init: Any = None,
    return_info: bool = False,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Any:
    """Draw from `dist`: an array of shape `(num_chains, num_draws, n)`.

    Args:
        method: "auto", "gibbs", "guided", "hmc", or "lin_ess", the paper's transition. A problem
            without inequalities gets independent draws, whatever the method.
        warmup: Steps to discard. By default the kernel that "auto" takes brings the chains to
            equilibrium, unless each chain has its own `init`.
        thin: Keep every `thin`-th step.
        init: A position for each chain, such as `draws[:, -1]`, or one for all.
        return_info: Return `(draws, info)`, with `info.method`, `info.r_hat` and `info.moved`.
        progress: Show a progress bar. It has no effect under `jit` or `vmap`.
        mesh: Spread the chains over these devices, whose number must divide `num_chains`.

    The draws are differentiable with respect to the arguments of `constrained_normal`, for any
    continuous loss. Outside `jit`, chains that have not mixed raise `MixingWarning`.
    """
    request = read_request(
        key,
        dist,
        num_draws,
        num_chains=num_chains,
        method=method,
        warmup=warmup,
        thin=thin,
        init=init,
        return_info=return_info,
        progress=progress,
        mesh=mesh,
    )
    options = request.recording(keep_draws=True)
    check_memory(request.dist, options.plan)
    draws, info = _draw(options, request.dist, key, request.init, request.good)
    return request.deliver(draws, info, return_info)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _draw(options: Options, *arguments: Any) -> Any:
    result = run(options, *arguments)
    return result.draws, result.info


def _draw_jvp(options: Options, primals: Any, tangents: Any) -> Any:
    primals = first_order_only(primals)
    dist, key = primals[:2]
    draws, info = _draw(options, *primals)
    tangent = draw_tangents(dist, read_tangent(dist, tangents[0]), key, draws)
    return (draws, info), (tangent, no_tangent(info))


_draw.defjvp(_draw_jvp, symbolic_zeros=True)
