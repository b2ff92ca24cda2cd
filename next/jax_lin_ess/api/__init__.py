"""The public functions. Each reads its arguments, decides, calls down, and checks the result."""
