"""Probabilities as smooth functions of the arguments, with no prepared geometry."""
