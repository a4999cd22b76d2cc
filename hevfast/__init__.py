"""Fast, exact estimation of discrete choice models.

The public interface is the names in `__all__`. They load on first use, so that
`import hevfast.kernels` needs NumPy alone.
"""

import os as _os
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"
# The variables that are set by now. Another library may set more before the kernels load.
_ENVIRONMENT = frozenset(_os.environ)

if TYPE_CHECKING:
    from hevfast import datasets as datasets
    from hevfast import kernels as kernels
    from hevfast import plot as plot
    from hevfast._errors import DataError as DataError
    from hevfast._errors import HevfastError as HevfastError
    from hevfast._errors import HevfastWarning as HevfastWarning
    from hevfast._errors import SpecificationError as SpecificationError
    from hevfast._native._machine import build_info as build_info
    from hevfast._native._machine import get_include as get_include
    from hevfast.data._choice_data import ChoiceData as ChoiceData
    from hevfast.data.io import read_table as read_table
    from hevfast.inference._berkson_theil import berkson_theil as berkson_theil
    from hevfast.inference._compare import Comparison as Comparison
    from hevfast.inference._compare import compare as compare
    from hevfast.inference._forecasting_structure import ForecastingStructure as ForecastingStructure
    from hevfast.inference._forecasting_structure import forecasting_structure as forecasting_structure
    from hevfast.inference._hausman import HausmanTest as HausmanTest
    from hevfast.inference._hausman import hausman_mcfadden as hausman_mcfadden
    from hevfast.inference._hypothesis import HypothesisTest as HypothesisTest
    from hevfast.inference._least_squares import least_squares as least_squares
    from hevfast.inference._likelihood_ratio import NonnestedTest as NonnestedTest
    from hevfast.inference._likelihood_ratio import lr_test as lr_test
    from hevfast.inference._likelihood_ratio import nonnested_test as nonnested_test
    from hevfast.inference._segmentation import Segmentation as Segmentation
    from hevfast.inference._segmentation import fit_segments as fit_segments
    from hevfast.inference._selection import search_nestings as search_nestings
    from hevfast.inference._selection import select_classes as select_classes
    from hevfast.inference._validation import Validation as Validation
    from hevfast.inference._validation import validate as validate
    from hevfast.inference._wald import wald_test as wald_test
    from hevfast.kernels._hev import Laguerre as Laguerre
    from hevfast.likelihood._objective import Likelihood as Likelihood
    from hevfast.models._cross_nested import AppliedCrossNestedLogit as AppliedCrossNestedLogit
    from hevfast.models._cross_nested import CrossNestedLogit as CrossNestedLogit
    from hevfast.models._cross_nested import CrossNestedResults as CrossNestedResults
    from hevfast.models._gev_nests import ordered_nests as ordered_nests
    from hevfast.models._gev_nests import paired_nests as paired_nests
    from hevfast.models._hev import HEV as HEV
    from hevfast.models._latent_class import AppliedLatentClass as AppliedLatentClass
    from hevfast.models._latent_class import LatentClass as LatentClass
    from hevfast.models._latent_class import LatentClassResults as LatentClassResults
    from hevfast.models._loading import load as load
    from hevfast.models._mixed import MixedLogit as MixedLogit
    from hevfast.models._mixed_results import AppliedMixedLogit as AppliedMixedLogit
    from hevfast.models._mixed_results import MixedLogitResults as MixedLogitResults
    from hevfast.models._mnl import MNL as MNL
    from hevfast.models._model import AppliedModel as AppliedModel
    from hevfast.models._model import Model as Model
    from hevfast.models._model import Results as Results
    from hevfast.models._nested import AppliedNestedLogit as AppliedNestedLogit
    from hevfast.models._nested import NestedLogit as NestedLogit
    from hevfast.models._nested import NestedResults as NestedResults
    from hevfast.results._report import Report as Report
    from hevfast.results._success_table import SuccessTable as SuccessTable
    from hevfast.spec._scales import GroupScale as GroupScale
    from hevfast.spec._scales import Scale as Scale

_HOMES = {
    "AppliedCrossNestedLogit": "models._cross_nested",
    "AppliedLatentClass": "models._latent_class",
    "AppliedMixedLogit": "models._mixed_results",
    "AppliedModel": "models._model",
    "AppliedNestedLogit": "models._nested",
    "ChoiceData": "data._choice_data",
    "Comparison": "inference._compare",
    "CrossNestedLogit": "models._cross_nested",
    "CrossNestedResults": "models._cross_nested",
    "DataError": "_errors",
    "ForecastingStructure": "inference._forecasting_structure",
    "GroupScale": "spec._scales",
    "Scale": "spec._scales",
    "HEV": "models._hev",
    "HausmanTest": "inference._hausman",
    "HevfastError": "_errors",
    "HevfastWarning": "_errors",
    "HypothesisTest": "inference._hypothesis",
    "Laguerre": "kernels._hev",
    "LatentClass": "models._latent_class",
    "LatentClassResults": "models._latent_class",
    "Likelihood": "likelihood._objective",
    "MNL": "models._mnl",
    "MixedLogit": "models._mixed",
    "MixedLogitResults": "models._mixed_results",
    "Model": "models._model",
    "NestedLogit": "models._nested",
    "NestedResults": "models._nested",
    "NonnestedTest": "inference._likelihood_ratio",
    "Report": "results._report",
    "Results": "models._model",
    "Segmentation": "inference._segmentation",
    "SpecificationError": "_errors",
    "SuccessTable": "results._success_table",
    "Validation": "inference._validation",
    "berkson_theil": "inference._berkson_theil",
    "build_info": "_native._machine",
    "compare": "inference._compare",
    "fit_segments": "inference._segmentation",
    "forecasting_structure": "inference._forecasting_structure",
    "get_include": "_native._machine",
    "hausman_mcfadden": "inference._hausman",
    "least_squares": "inference._least_squares",
    "load": "models._loading",
    "lr_test": "inference._likelihood_ratio",
    "nonnested_test": "inference._likelihood_ratio",
    "ordered_nests": "models._gev_nests",
    "paired_nests": "models._gev_nests",
    "read_table": "data.io",
    "search_nestings": "inference._selection",
    "select_classes": "inference._selection",
    "validate": "inference._validation",
    "wald_test": "inference._wald",
}
_MODULES = ("datasets", "kernels", "plot")

__all__ = [*_HOMES, *_MODULES]


def _load(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"hevfast.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'hevfast' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"hevfast.{_HOMES[name]}"), name)
    return value


if not TYPE_CHECKING:  # or any misspelt name would pass
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
