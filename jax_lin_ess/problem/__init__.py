"""Read and check the arguments; statuses and errors."""
