"""Run kernels as chains: start, warm up, scan, record, diagnose, shard."""
