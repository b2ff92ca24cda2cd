"""How a change of the arguments moves the distribution."""
