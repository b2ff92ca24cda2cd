"""The mathematics, as functions that run on NumPy arrays and on JAX arrays alike.

Each takes its array module `xp` from its arguments, as SciPy's array API code does. None asks
whether a value is traced, and none raises because of a value. In NumPy, the steps from a `Problem`
to its `Geometry` also take a batch of problems on leading axes, which is why they index with `...`
and transpose with `.mT`. Shapes in comments leave those axes out. In JAX, a batch is a `vmap`.
"""
