"""Fast, exact estimation of discrete choice models.

The public interface is the names in `__all__`. They load on first use, so that
`import hevfast.kernels` needs NumPy alone.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hevfast._errors import DataError as DataError
    from hevfast._errors import HevfastError as HevfastError
    from hevfast._errors import HevfastWarning as HevfastWarning
    from hevfast._errors import SpecificationError as SpecificationError
    from hevfast._native._info import build_info as build_info
    from hevfast.data._choice_data import ChoiceData as ChoiceData
    from hevfast.data.files import read_table as read_table
    from hevfast.kernels._hev import Laguerre as Laguerre

_HOMES = {
    "ChoiceData": "data._choice_data",
    "DataError": "_errors",
    "HevfastError": "_errors",
    "HevfastWarning": "_errors",
    "Laguerre": "kernels._hev",
    "SpecificationError": "_errors",
    "read_table": "data.files",
    "build_info": "_native._info",
}
_MODULES = ("kernels",)

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"hevfast.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'hevfast' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"hevfast.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
