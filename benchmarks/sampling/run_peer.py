"""One peer at one setting, in a process without JAX: `run_peer problem.npz peer settings`."""

import json
import sys
import time

import numpy as np

from benchmarks.sampling import peers

WARMUP, BUDGET, MOST_NUMBERS = 1.0, 3.0, 10**7


def run_for(run, budget):
    """Draw in growing batches for about `budget` seconds."""
    parts, spent, size = [], 0.0, 1
    while spent < budget and sum(part.size for part in parts) < MOST_NUMBERS:
        start = time.perf_counter()
        parts.append(run(size))
        took = time.perf_counter() - start
        spent += took
        size = max(1, min(4 * size, int(size * min(budget - spent, budget / 3) / took)))
    return np.concatenate(parts, 1), spent


def main(path, peer, settings):
    data, start = np.load(path), time.perf_counter()
    problem = peers.Standardised(data["G"], data["k"], data["start"])
    run = peers.PEERS[peer](problem, **json.loads(settings))
    set_up = time.perf_counter() - start
    run_for(run, WARMUP)
    z, spent = run_for(run, BUDGET)

    from benchmarks.ess import judge  # ArviZ is slow to import, and no part of the set-up

    size, mixed = judge(data["g"] + z @ data["W"].T)
    print(json.dumps({"rate": size / spent, "mixed": mixed, "set_up": set_up}))


if __name__ == "__main__":
    main(*sys.argv[1:])
