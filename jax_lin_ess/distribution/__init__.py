"""`ConstrainedNormal`, and the routes from the arguments to a prepared problem."""
