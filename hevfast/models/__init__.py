"""A file per model."""
