"""Large and sparse problems."""
