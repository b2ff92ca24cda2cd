"""The kernels, the choice among them, the driver that runs chains, and its diagnostics."""
