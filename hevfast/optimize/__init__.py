"""Maximising a likelihood, and judging the answer: covariances and diagnostics."""
