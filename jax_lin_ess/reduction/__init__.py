"""Factor the covariance, condition on the equalities, and standardise the inequalities."""
