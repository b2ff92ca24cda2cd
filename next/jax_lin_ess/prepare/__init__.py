"""From the user's arrays to a prepared problem: Problem -> Structure -> Standard -> Fit.

`routes.py` is the way in. Known values are prepared on the host, in float64 (`host.py`). Traced
values go there through a callback (`callback.py`), or stay on the device (`as_written.py`). Only
the host can run the linear programs that find hidden equalities and conflicts.

Three verdicts recur. A problem is *valid* if its arguments make sense. A result is *sound* if it
passes the checks of `formulas/check.py`. A point is *clear* if it is inside by more than rounding.

Many tests of whether rows are constant or parallel use `probes(like)`. That is a fixed random
matrix of a few columns, with `norm(row @ probes)` about `norm(row)`; `like` gives only its size.
"""
