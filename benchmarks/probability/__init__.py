"""Probabilities, likelihoods and their gradients."""
