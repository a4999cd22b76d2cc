"""Tables from files as people really save them."""

from hevfast.data.files._read import read_table

__all__ = ["read_table"]
