"""Functions that compare or fit several models."""
