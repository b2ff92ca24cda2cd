"""Race `sample` against BoTorch's sampler on one device, in effective samples per second.

Both run the same number of chains from the same central point, under the rules of `timed`. BoTorch
gets the problem as a standard normal under inequalities, and its draws are mapped back untimed.
"""

import importlib.util
import subprocess
import time

import jax
import jax.numpy as jnp
import numpy as np

import jax_lin_ess as le
from benchmarks import common, problems
from benchmarks.gpu.draws import effective_draws_per_chain, worst_error
from benchmarks.sampling import peers

PROBLEMS = {"paper_both": 1, "orthant": 10}
"""Each with the steps that BoTorch takes for a draw. That is less than its autocorrelation time, so
little is lost."""

CHAINS = 4096
TORCH_DEVICES = {"cpu": "cpu", "gpu": "cuda"}

SECONDS, MOST_DRAWS = 2, 200
"""The warm-up and the timed run each last so long. The timed run also ends once each chain has so
many draws, which bounds its memory."""

DRAWS_PER_CALL = 50
"""Of `sample`, for each chain."""

PEER_TIMEOUT = 50
"""Seconds for each of BoTorch's processes, with its imports."""

LEAST_PER_CHAIN = 3
"""With fewer effective draws a chain still recalls its start, and the rate is an upper bound."""


def obstacle():
    """Why the race cannot be run here, or None."""
    if missing := [name for name in ("torch", "botorch") if not importlib.util.find_spec(name)]:
        return f"it needs {' and '.join(missing)}"
    if jax.default_backend() not in TORCH_DEVICES:
        return f"PyTorch does not run on the {jax.default_backend()} backend"
    return None


def timed(advance):
    """Warm up, and then return the seconds and the draws of a timed run.

    `advance()` continues the chains. It returns their new draws when the device has finished them.
    """
    advance()  # compiles, or loads the device's libraries
    began = time.perf_counter()
    while time.perf_counter() - began < SECONDS:
        advance()
    began = time.perf_counter()
    blocks = [advance()]
    while time.perf_counter() - began < SECONDS and sum(b.shape[1] for b in blocks) < MOST_DRAWS:
        blocks.append(advance())
    return time.perf_counter() - began, blocks


def score(name, seconds, draws):
    """The effective samples per second, those per chain, and the worst error."""
    per_chain = effective_draws_per_chain(draws, name)
    return len(draws) * per_chain / seconds, per_chain, worst_error(draws, name)


def run_ours(name, dist):
    @jax.jit
    def draw(key, position):
        key, subkey = jax.random.split(key)
        draws = le.sample(subkey, dist, DRAWS_PER_CALL, num_chains=CHAINS, init=position)
        return (key, draws[:, -1]), draws

    state = jax.random.key(0), jnp.tile(dist.start, (CHAINS, 1))

    def advance():
        nonlocal state
        state, draws = jax.block_until_ready(draw(*state))
        return draws

    seconds, blocks = timed(advance)
    return score(name, seconds, np.concatenate(blocks, axis=1))


def run_botorch(name, dtype, device):
    """It runs in a process of its own, since a failure on CUDA spoils all later calls there."""
    import torch

    with jax.enable_x64(True):
        problem, g, W = common.standardised(le.constrained_normal(**problems.SUITE[name]()))
    sampler = peers.botorch_sampler(problem, CHAINS, PROBLEMS[name], dtype, device)

    def advance():
        with torch.inference_mode():
            draws = peers.botorch_draw(sampler)[:, None]
        if device == "cuda":
            torch.cuda.synchronize()
        return draws

    seconds, blocks = timed(advance)
    return score(name, seconds, g + torch.cat(blocks, 1).cpu().numpy() @ W.T)


def print_score(label, dtype, sampler, rate, per_chain, error):
    shown = ("at most " if per_chain < LEAST_PER_CHAIN else "") + common.figure(rate)
    common.print_row(label, dtype, sampler, shown, per_chain, error)


def race(name):
    """Print a row for each sampler, in JAX's present float type. Return our worst error."""
    dist = le.constrained_normal(**problems.SUITE[name]())
    dtype, device = str(dist.start.dtype), TORCH_DEVICES[jax.default_backend()]
    rate, per_chain, error = run_ours(name, dist)
    print_score(name, dtype, "jax_lin_ess", rate, per_chain, error)
    peer = name, dtype, f"BoTorch ({device})"
    try:
        options = {"timeout": PEER_TIMEOUT, "JAX_PLATFORMS": "cpu"}
        print_score(*peer, *common.fresh(run_botorch, name, dtype, device, **options))
    except subprocess.TimeoutExpired:
        common.print_row(*peer, f"stopped after {PEER_TIMEOUT} s", "", "")
    except RuntimeError as failure:
        lines = str(failure).strip().splitlines() or ["no message"]
        reason = next((line for line in reversed(lines) if "Error" in line), lines[-1])
        common.print_row(*peer, f"failed: {reason}", "", "")
    return error
