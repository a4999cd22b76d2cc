"""Samples that are streamed from disk or spread over a cluster."""
