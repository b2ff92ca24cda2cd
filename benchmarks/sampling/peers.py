"""Adapters that run other packages' samplers on z ~ N(0, I) with G z + k >= 0.

Calling an adapter does the peer's set-up and returns `run`. Each call of `run(num_draws)`
continues the same chains and returns an array of shape (chains, num_draws, r). A peer is
imported inside its adapter, so that a cold start pays for that peer alone.
"""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

Run = Callable[[int], np.ndarray]


class Standardised(NamedTuple):
    G: np.ndarray  # (m, r), unit rows
    k: np.ndarray  # (m,)
    start: np.ndarray  # (r,), strictly inside


def botorch_sampler(
    problem: Standardised, chains: int, thin: int, dtype: str, device: str = "cpu", seed: int = 0
):
    import torch
    from botorch.utils.probability.lin_ess import LinearEllipticalSliceSampler

    torch.manual_seed(seed)
    # BoTorch 0.18.1 wraps angles with 2 pi in torch's default dtype. Left at float32, the
    # rounding error lets float64 chains leave the polytope. This setting is process-wide.
    torch.set_default_dtype(getattr(torch, dtype))
    G, k, start = (
        torch.tensor(array, dtype=getattr(torch, dtype), device=device) for array in problem
    )
    return LinearEllipticalSliceSampler(
        inequality_constraints=(-G, k[:, None]),
        interior_point=start[:, None],
        thinning=thin - 1,  # BoTorch counts the steps it skips.
        num_chains=chains,
    )


def botorch_draw(sampler):
    """The next draw of each chain, as a tensor of shape (chains, r)."""
    while True:
        # Rounding makes a rare step raise; that draw is made again.
        with contextlib.suppress(IndexError):
            return sampler.draw(1)


def botorch(
    problem: Standardised, *, chains: int, thin: int, dtype: str = "float64", seed: int = 0
) -> Run:
    """Linear elliptical slice sampling, with the chains as one batch."""
    import torch

    sampler = botorch_sampler(problem, chains, thin, dtype, seed=seed)

    def run(num_draws: int) -> np.ndarray:
        with torch.inference_mode():
            draws = [botorch_draw(sampler) for _ in range(num_draws)]
        return torch.stack(draws, 1).numpy()

    return run


def hopsy(
    problem: Standardised,
    *,
    chains: int,
    thin: int,
    proposal: str,
    stepsize: float | None = None,
    uniform: bool = False,
    seed: int = 0,
) -> Run:
    """One process per chain. `proposal` names a hopsy class without its "Proposal" suffix.

    Only the hit-and-run proposals are rounded. "TruncatedGaussian" and "BilliardMALA" take
    their metric from the target's covariance, which undoes any rounding.

    Far in a tail, "TruncatedGaussian" falls back on uniform steps and raises ValueError if
    the chord is unbounded. A bounding box would silence the error but give wrong draws.
    """
    import hopsy as hp
    from threadpoolctl import threadpool_limits

    G, k, start = problem
    eye = np.eye(len(start))
    A, b, T, shift = -G, k, eye, np.zeros_like(start)  # A y <= b with z = T y + shift
    if "HitAndRun" in proposal:
        # Rounding and uniform chords need a bounded polytope. No coordinate has a standard
        # deviation above one, so a box six beyond both the start and the origin cuts off a
        # negligible mass as long as the start is central.
        if uniform:
            lengths = np.linalg.norm(A, axis=1)
            A, b = A / lengths[:, None], b / lengths
        else:
            A = np.vstack([A, eye, -eye])
            b = np.r_[b, 6 + np.maximum(start, 0), 6 - np.minimum(start, 0)]
        with threadpool_limits(1):  # Threaded BLAS slows PolyRound's small solves down.
            rounded = hp.round(hp.Problem(A, b), simplify=False)
        A, b, T, shift = rounded.A, rounded.b, rounded.transformation, rounded.shift
    inverse = np.linalg.inv(T)
    density = () if uniform else (hp.Gaussian(-inverse @ shift, inverse @ inverse.T),)
    target = hp.Problem(A, b, *density)

    def make_chain(index: int) -> Run:
        kind = getattr(hp, f"{proposal}Proposal")
        chain = hp.MarkovChain(target, kind, starting_point=inverse @ (start - shift))
        if stepsize is not None:
            chain.proposal.stepsize = stepsize
        rng = hp.RandomNumberGenerator(seed, index)

        def run(num_draws: int) -> np.ndarray:
            _, y = hp.sample(chain, rng, num_draws, thinning=thin)
            # einsum wakes no BLAS threads, which would compete with the other chains.
            return y if T is eye else np.einsum("cnj,ij->cni", y, T) + shift

        return run

    return _in_processes(make_chain, chains)


def tmg_hmc(
    problem: Standardised, *, chains: int, travel_time: float = np.pi / 2, seed: int = 0
) -> Run:
    """Exact Hamiltonian Monte Carlo, one process per chain."""
    from tmg_hmc import TMGSampler

    sampler = TMGSampler(Sigma=np.eye(len(problem.start)), T=travel_time)
    for row, offset in zip(problem.G, problem.k, strict=True):
        sampler.add_constraint(f=row, c=offset, sparse=False)
    sampler.sample(problem.start, n_samples=0, burn_in=0)

    def make_chain(index: int) -> Run:
        np.random.seed([seed, index])  # tmg_hmc draws from NumPy's global generator.
        return lambda num_draws: sampler.sample(n_samples=num_draws, cont=True)[None]

    return _in_processes(make_chain, chains)


def _in_processes(make_chain: Callable[[int], Run], chains: int) -> Run:
    """Run chain 0 here and each other chain in a forked worker that lives as long as `run`.

    tmg_hmc has no parallel mode, and hopsy's spawns a pool on every call, which takes seconds.
    """

    def serve(index: int, pipe: Connection, callers_end: Connection) -> None:
        callers_end.close()
        # Stop even in the middle of a request if the caller is killed by a timeout.
        caller = multiprocessing.parent_process()
        threading.Thread(target=lambda: (caller.join(), os._exit(0)), daemon=True).start()
        chain = make_chain(index)
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                pipe.send(chain(pipe.recv()))

    context, pipes = multiprocessing.get_context("fork"), []
    for index in range(1, chains):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(index, theirs, ours), daemon=True).start()
        theirs.close()  # A worker that fails then raises EOFError here instead of hanging.
        pipes.append(ours)
    first = make_chain(0)

    def run(num_draws: int) -> np.ndarray:
        for pipe in pipes:
            pipe.send(num_draws)
        return np.concatenate([first(num_draws), *(pipe.recv() for pipe in pipes)])

    return run


PEERS = {"BoTorch": botorch, "hopsy": hopsy, "tmg_hmc": tmg_hmc}


def settings(peer: str, problem: Standardised) -> list[dict]:
    """Up to two keyword sets to try, tuned for two cores and a few seconds of sampling."""
    G, k, start = problem
    m, r = G.shape
    if peer == "BoTorch":
        # A wide batch has the best throughput, a narrow one has time to forget its start.
        if r < 10:
            return [{"chains": 4096, "thin": 1}, {"chains": 512, "thin": 10}]
        return [{"chains": chains, "thin": 10} for chains in ((256, 32) if m < 200 else (64, 8))]
    if peer == "hopsy":
        gibbs = {"chains": 2, "thin": 3 if r < 10 else 1, "proposal": "TruncatedGaussian"}
        if r > 64:  # Rounding takes several seconds here and gained nothing on the suite.
            return [gibbs, {"chains": 2, "thin": 1, "proposal": "BilliardMALA", "stepsize": 0.5}]
        return [gibbs, {"chains": 2, "thin": 5 * r, "proposal": "UniformCoordinateHitAndRun"}]
    if peer == "tmg_hmc":
        # A narrow polytope is crossed long before pi / 2, and further bounces are wasted.
        # Its width is estimated by the longest axis of the Dikin ellipsoid at the start.
        scaled = G / (G @ start + k)[:, None]
        width = np.linalg.eigvalsh(np.eye(r) + scaled.T @ scaled)[0] ** -0.5
        return [{"chains": 2, "travel_time": time} for time in (np.pi / 2, float(width))]
    raise ValueError(f"unknown peer {peer!r}; choose from {list(PEERS)}")
