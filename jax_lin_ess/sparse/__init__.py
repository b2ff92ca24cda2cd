"""Independent variables and sparse precisions, under bounds and sparse rows."""
