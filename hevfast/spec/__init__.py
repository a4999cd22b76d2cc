"""Utility specifications, and the numeric design that the kernels read."""
