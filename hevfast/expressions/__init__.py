"""The expression language of utilities, filters and derived columns. It is parsed, and runs no Python."""

from hevfast.expressions._expression import Expression, parse
from hevfast.expressions._values import Labels, Value

__all__ = ["Expression", "Labels", "Value", "parse"]
