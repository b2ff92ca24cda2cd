"""What makes the inner loops quick under XLA.

Every function here computes something ordinary, such as a minimum, a logarithm or a random number.
The docstrings say what each trick buys over the plain JAX call. `factorisations.py` alone is not
for speed.
"""
