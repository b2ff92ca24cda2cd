"""Compile each program for an A100 in both float types, and fail if a count passes its budget.

`make gpu-check`, or `make gpu-check PROGRAMS="gibbs log_cdf"` for those whose names begin so.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks import common
from benchmarks.gpu import compiler
from benchmarks.gpu.compiler import Counts
from benchmarks.gpu.programs import PROGRAMS

BUDGETS = {  # kernels, innermost, conditionals, inner conditionals, open loops, turns
    "lin_ess": Counts(100, 18, 0, 0, 0, 32),
    "gibbs": Counts(95, 9, 0, 0, 0, 32),
    "guided": Counts(135, 9, 0, 0, 0, 32),
    "hmc": Counts(110, 13, 0, 0, 1, 32),
    "independent": Counts(75, 7, 0, 0, 1, 32),
    "auto": Counts(95, 9, 0, 0, 0, 32),
    "lin_ess, argument": Counts(105, 18, 0, 0, 1, 32),
    "gibbs, argument": Counts(100, 9, 0, 0, 1, 32),
    "guided, argument": Counts(195, 9, 1, 0, 2, 32),
    "hmc, argument": Counts(115, 13, 0, 0, 2, 32),
    "independent, argument": Counts(230, 25, 0, 0, 2, 32),
    "auto, argument": Counts(100, 9, 0, 0, 1, 32),
    "auto, 100 dimensions": Counts(135, 9, 0, 0, 0, 32),
    "auto, 100 dimensions, argument": Counts(160, 9, 1, 0, 2, 128),
    "sparse sweep": Counts(80, 7, 0, 0, 0, 128),
    "log_cdf": Counts(170, 35, 1, 0, 1, 128),
    "log_likelihood": Counts(250, 35, 2, 0, 1, 128),
    "log_mass, gradient": Counts(800, 48, 7, 1, 6, 32),
    "start under vmap": Counts(290, 24, 0, 0, 3, 32),
}
MOST_MEMORY = 1024
"""MB, of any program."""

MOST_RATIO, FITS_A_TILT = 1.5, "independent"
"""Of the kernels with `dist` as an argument, to those with it closed over. Independent draws cannot
keep to it, since for an argument their tilt is fitted on the device."""

TYPES = {"float32": "0", "float64": "1"}
COLUMNS = (
    "Kernels", "In an innermost loop", "Conditionals", "In such a loop", "Loops of unknown length",
    "Longest loop", "Peak memory (MB)", "Compiling (s)",
)  # fmt: skip


def measure(names):
    return [compiler.inspect(*PROGRAMS[name]()) for name in names]


def excesses(name, counts, memory, closed_over):
    """`closed_over` holds the counts of the programs that came before."""
    for what, count, budget in zip(Counts._fields, counts, BUDGETS[name], strict=True):
        if count > budget:
            yield f"{what} is {count}, and the budget {budget}"
    if memory > MOST_MEMORY:
        yield f"memory is {memory:.0f} MB, and the budget {MOST_MEMORY}"
    method = name.removesuffix(", argument")
    other = closed_over.get(method) if method not in (name, FITS_A_TILT) else None
    if other and counts.kernels > MOST_RATIO * other.kernels:
        yield f"it has {counts.kernels} kernels, and {other.kernels} when closed over"


def main(beginnings):
    names = [name for name in PROGRAMS if name.startswith(tuple(beginnings) or "")]
    if not names:
        sys.exit(f"No program begins so. There are: {'; '.join(PROGRAMS)}.")
    with ThreadPoolExecutor() as pool:
        runs = pool.map(
            lambda wide: common.fresh(measure, names, JAX_PLATFORMS="cpu", JAX_ENABLE_X64=wide),
            TYPES.values(),
        )
    common.print_header("Program", "Type", *COLUMNS)
    faults = []
    for dtype, results in zip(TYPES, runs, strict=True):
        seen = {}
        for name, (counts, memory, took) in zip(names, results, strict=True):
            seen[name] = Counts(*counts)
            common.print_row(name, dtype, *counts, round(memory), round(took))
            faults += [f"{name}, {dtype}: {x}" for x in excesses(name, seen[name], memory, seen)]
    if faults:
        sys.exit("\nFAILED:\n" + "\n".join(faults))
    print("\nEvery count is within its budget. Nothing was run on a GPU.")


if __name__ == "__main__":
    main(sys.argv[1:])
