"""Averages over draws, and the derivatives of averages and of draws."""
