"""From the user's arrays to a prepared problem: Problem -> Structure -> Standard -> Fit.

`routes.py` is the way in. Known values are prepared on the host, in float64 (`host.py`). Traced
values go there through a callback (`callback.py`), or stay on the device (`traced.py`). Only the
host can run the linear programs that find hidden equalities and conflicts.
"""
