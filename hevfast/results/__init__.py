"""Fitted models: estimates, summaries and the saved format."""
