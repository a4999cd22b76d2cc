"""Fast, exact estimation of discrete choice models.

The public interface is the names in `__all__`. They load on first use, so that
`import hevfast.kernels` needs NumPy alone.
"""

import os as _os
from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
# The variables that are set by now. Another library may set more before the kernels load.
_ENVIRONMENT = frozenset(_os.environ)

if TYPE_CHECKING:
    from hevfast._errors import DataError as DataError
    from hevfast._errors import HevfastError as HevfastError
    from hevfast._errors import HevfastWarning as HevfastWarning
    from hevfast._errors import SpecificationError as SpecificationError
    from hevfast._native._info import build_info as build_info
    from hevfast._native._info import get_include as get_include
    from hevfast.data._choice_data import ChoiceData as ChoiceData
    from hevfast.data.files import read_table as read_table
    from hevfast.kernels._hev import Laguerre as Laguerre
    from hevfast.likelihood._likelihood import Likelihood as Likelihood
    from hevfast.models._cross_nested import CrossNestedLogit as CrossNestedLogit
    from hevfast.models._hev import HEV as HEV
    from hevfast.models._latent_class import LatentClass as LatentClass
    from hevfast.models._loading import load as load
    from hevfast.models._mixed import MixedLogit as MixedLogit
    from hevfast.models._mnl import MNL as MNL
    from hevfast.models._model import Model as Model
    from hevfast.models._nested import NestedLogit as NestedLogit
    from hevfast.results._applied import AppliedModel as AppliedModel
    from hevfast.results._classes import AppliedLatentClass as AppliedLatentClass
    from hevfast.results._classes import LatentClassResults as LatentClassResults
    from hevfast.results._cross_nested import AppliedCrossNestedLogit as AppliedCrossNestedLogit
    from hevfast.results._cross_nested import CrossNestedResults as CrossNestedResults
    from hevfast.results._mixed import AppliedMixedLogit as AppliedMixedLogit
    from hevfast.results._mixed import MixedLogitResults as MixedLogitResults
    from hevfast.results._nested import AppliedNestedLogit as AppliedNestedLogit
    from hevfast.results._nested import NestedResults as NestedResults
    from hevfast.results._report import Report as Report
    from hevfast.results._results import Results as Results
    from hevfast.results._success_table import SuccessTable as SuccessTable
    from hevfast.spec._group_scale import GroupScale as GroupScale
    from hevfast.studies._berkson_theil import berkson_theil as berkson_theil
    from hevfast.studies._classes import select_classes as select_classes
    from hevfast.studies._compare import Comparison as Comparison
    from hevfast.studies._compare import compare as compare
    from hevfast.studies._forecasting_structure import ForecastingStructure as ForecastingStructure
    from hevfast.studies._forecasting_structure import forecasting_structure as forecasting_structure
    from hevfast.studies._hausman import HausmanTest as HausmanTest
    from hevfast.studies._hausman import hausman_mcfadden as hausman_mcfadden
    from hevfast.studies._hypothesis import HypothesisTest as HypothesisTest
    from hevfast.studies._least_squares import least_squares as least_squares
    from hevfast.studies._likelihood_ratio import lr_test as lr_test
    from hevfast.studies._nestings import search_nestings as search_nestings
    from hevfast.studies._nonnested import NonnestedTest as NonnestedTest
    from hevfast.studies._nonnested import nonnested_test as nonnested_test
    from hevfast.studies._segmentation import Segmentation as Segmentation
    from hevfast.studies._segmentation import fit_segments as fit_segments
    from hevfast.studies._validation import Validation as Validation
    from hevfast.studies._validation import validate as validate
    from hevfast.studies._wald import wald_test as wald_test

_HOMES = {
    "AppliedCrossNestedLogit": "results._cross_nested",
    "AppliedLatentClass": "results._classes",
    "AppliedMixedLogit": "results._mixed",
    "AppliedModel": "results._applied",
    "AppliedNestedLogit": "results._nested",
    "ChoiceData": "data._choice_data",
    "Comparison": "studies._compare",
    "CrossNestedLogit": "models._cross_nested",
    "CrossNestedResults": "results._cross_nested",
    "DataError": "_errors",
    "ForecastingStructure": "studies._forecasting_structure",
    "GroupScale": "spec._group_scale",
    "HEV": "models._hev",
    "HausmanTest": "studies._hausman",
    "HevfastError": "_errors",
    "HevfastWarning": "_errors",
    "HypothesisTest": "studies._hypothesis",
    "Laguerre": "kernels._hev",
    "LatentClass": "models._latent_class",
    "LatentClassResults": "results._classes",
    "Likelihood": "likelihood._likelihood",
    "MNL": "models._mnl",
    "MixedLogit": "models._mixed",
    "MixedLogitResults": "results._mixed",
    "Model": "models._model",
    "NestedLogit": "models._nested",
    "NestedResults": "results._nested",
    "NonnestedTest": "studies._nonnested",
    "Report": "results._report",
    "Results": "results._results",
    "Segmentation": "studies._segmentation",
    "SpecificationError": "_errors",
    "SuccessTable": "results._success_table",
    "Validation": "studies._validation",
    "berkson_theil": "studies._berkson_theil",
    "build_info": "_native._info",
    "compare": "studies._compare",
    "fit_segments": "studies._segmentation",
    "forecasting_structure": "studies._forecasting_structure",
    "get_include": "_native._info",
    "hausman_mcfadden": "studies._hausman",
    "least_squares": "studies._least_squares",
    "load": "models._loading",
    "lr_test": "studies._likelihood_ratio",
    "nonnested_test": "studies._nonnested",
    "read_table": "data.files",
    "search_nestings": "studies._nestings",
    "select_classes": "studies._classes",
    "validate": "studies._validation",
    "wald_test": "studies._wald",
}
_MODULES = ("datasets", "kernels", "plot")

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
