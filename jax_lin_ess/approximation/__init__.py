"""A normal that is close to the constrained one, the proposals made from it, and the mode."""
