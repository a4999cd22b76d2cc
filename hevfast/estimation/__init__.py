"""The likelihood, its maximisation, covariances and diagnostics."""
