"""From raw arguments to a standardised, fitted region."""
