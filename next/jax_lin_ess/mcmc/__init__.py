"""The samplers, one in each file, and the one driver that runs them.

`kernel.py` says what a sampler provides. `run.py` is the way in: it starts the chains, warms them
up (`warm_up.py`), and passes their draws on in blocks (`driver.py`).
"""
