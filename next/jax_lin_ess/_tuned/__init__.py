"""What makes the inner loops quick under XLA.

Every function here computes something ordinary, such as a minimum, a logarithm or a random number.
Its docstring names the plain JAX call that it stands for, and what that call would cost.
"""
