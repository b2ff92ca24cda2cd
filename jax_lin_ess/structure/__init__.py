"""Large problems with bounds alone, at the cost of their non-zeros."""
