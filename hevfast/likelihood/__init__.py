"""Models tied to their alternatives and codings: the numbers that a likelihood or a prediction needs."""
