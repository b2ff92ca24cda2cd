"""Averages over draws, and the first derivatives of averages, of draws and of the mode.

A chain is never differentiated: the derivative of its steps says nothing of the distribution's.
Instead `variation.py` says how the distribution changes with its arguments, and the other files
give that change to draws that were made without tangents.
"""
