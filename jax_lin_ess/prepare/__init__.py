"""From the arguments to a standardised problem with a point inside, or to the reason for none."""
