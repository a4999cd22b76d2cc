"""Tables from files as people really save them."""

from hevfast.data.io._read import read_table

__all__ = ["read_table"]
