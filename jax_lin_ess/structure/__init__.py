"""Large problems with bounds and sparse rows, at the cost of their non-zeros."""
