"""Limits on input, set well above real use, so that a mistake is refused at once."""

MAX_EXPRESSION_LENGTH = 100_000
MAX_EXPRESSION_DEPTH = 100
MAX_COLUMN_DEPTH = 150
MAX_TREE_DEPTH = 50
MAX_PARAMETERS = 5_000
MAX_DRAWS = 1_000_000
MAX_UNPACKED_BYTES = 64 * 2**30
