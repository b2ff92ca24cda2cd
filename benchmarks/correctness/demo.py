"""Sample the paper's three problems, and print the answers beside accept-reject."""

import jax
import numpy as np

import jax_lin_ess as le
from benchmarks import problems
from benchmarks.correctness.exact import accept_reject

PROPOSALS = {"paper_inequalities": 4 * 10**7, "paper_equalities": 10**6, "paper_both": 8 * 10**6}


def main():
    np.set_printoptions(precision=3, suppress=True, floatmode="fixed", sign=" ")
    for name, proposals in PROPOSALS.items():
        problem = getattr(problems, name)()
        dist = le.constrained_normal(**problem)
        draws = le.sample(jax.random.key(0), dist, 1000, num_chains=1000)
        draws, exact = np.asarray(draws, float).reshape(-1, 4), accept_reject(problem, proposals)
        print(f"{name}: accept-reject kept {len(exact):,} draws ({len(exact) / proposals:.4%})")
        for label, x in (("jax_lin_ess", draws), ("accept-reject", exact)):
            print(f"  {label:14} mean {x.mean(0)}  sd {x.std(0)}")


if __name__ == "__main__":
    main()
