"""The choice kernels on plain arrays, for other libraries. Importing this loads NumPy and nothing heavier.

In every function:

- `V` holds utilities, cases down and alternatives across.
- `available`, of the same shape, marks the alternatives that a case can choose. The utility of any other
  may be anything, NaN included; a utility of minus infinity also means unavailable.
- `chosen` holds each case's choice as a column number of `V`.
- `out` is a C-contiguous float64 array of the result's shape to write into. For derivatives it is a
  `Derivatives` of such arrays.
- `threads` defaults to what the machine allows. The GIL is released, and the result does not depend on it.

Bad input raises `hevfast.DataError` or `hevfast.SpecificationError`.
"""

from hevfast._native._core import C_API as _C_API  # noqa: F401  (hevfast.h looks for it here)
from hevfast.kernels._arrays import Derivatives
from hevfast.kernels._cross_nested import (
    cross_nested_derivatives,
    cross_nested_log_probabilities,
    cross_nested_logsums,
)
from hevfast.kernels._hev import Laguerre, hev_derivatives, hev_log_probabilities, hev_logsums
from hevfast.kernels._logit import class_posteriors, mnl_derivatives, mnl_log_probabilities, mnl_logsums
from hevfast.kernels._nested import nested_derivatives, nested_log_probabilities, nested_logsums

__all__ = [
    "Derivatives",
    "Laguerre",
    "class_posteriors",
    "cross_nested_derivatives",
    "cross_nested_log_probabilities",
    "cross_nested_logsums",
    "hev_derivatives",
    "hev_log_probabilities",
    "hev_logsums",
    "mnl_derivatives",
    "mnl_log_probabilities",
    "mnl_logsums",
    "nested_derivatives",
    "nested_log_probabilities",
    "nested_logsums",
]
