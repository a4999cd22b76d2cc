"""What a nested logit adds to its results: lambdas and the correlations that they imply."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError
from hevfast.analysis._nesting import Nesting, Survey
from hevfast.analysis._predictor import Evaluator, case_weights
from hevfast.data._table import Table
from hevfast.kernels._nested import ROOT
from hevfast.results._applied import AppliedModel
from hevfast.results._report import Grid, number
from hevfast.results._results import Results

if TYPE_CHECKING:
    from hevfast.models._nested import NestedLogit

LAMBDA_HEADER = ("lambda", "std. error", "t against 1", "1/lambda", "std. error")


class AppliedNestedLogit(AppliedModel):
    """A nested logit with given coefficients."""

    _model: NestedLogit

    def lambdas(self, data: Any = None) -> pd.DataFrame:
        """Each case's logsum parameters: cases down, nests across."""
        predictor = self._on(data)
        return pd.DataFrame(
            np.concatenate(list(predictor.map(_lambdas))), predictor.data.cases, self._nests()
        )

    def nest_correlations(self, data: Any = None) -> pd.DataFrame:
        """Each case's correlation, 1 - lambda^2, between the errors of two members of each nest."""
        return 1 - self.lambdas(data) ** 2

    def error_correlations(self, data: Any = None) -> pd.DataFrame:
        """The correlations between the alternatives' errors.

        Two alternatives have 1 - lambda^2 of the innermost nest that holds both, and 0 if none does.
        With covariates it is the weighted mean over the cases.
        """
        predictor = self._on(data)
        totals = np.sum(list(predictor.map_counted(_weighted_squares)), axis=0)
        if not totals[-1] > 0:
            raise DataError("Every case has a weight or frequency of 0, so there is no mean correlation.")
        matrix = Nesting(predictor.evaluator.structure.kernel).correlations(totals[:-1] / totals[-1])
        return pd.DataFrame(matrix, predictor.alternatives, predictor.alternatives)

    def _nests(self) -> pd.Index:
        return pd.Index(self._model._tree.names, name="nest")


class NestedResults(AppliedNestedLogit, Results):
    """A fitted nested logit."""

    def nest_table(self) -> pd.DataFrame:
        """A row for each nest. With covariates, `lambda` and `correlation` are weighted means over the cases.

        Returns
        -------
        pandas.DataFrame
            `parent`; `lambda` with its `std_error`, and `t` and `p` against 1; its `reciprocal`, Biogeme's
            mu, with `reciprocal_std_error`; `correlation`; the `lowest` and `highest` lambda of any case; and
            whether any is `above_one` or `above_parent`, which is inconsistent with utility maximisation.
        """
        survey, names = self._survey(), self._model._tree.names
        error = np.array([error_along(self, slopes) for slopes in survey.slopes])
        columns = {
            "parent": [None if parent == ROOT else names[parent] for parent in self._model._tree.parents],
            **lambda_columns(self, survey.mean, error),
            "correlation": 1 - survey.mean_square,
            "lowest": survey.lowest,
            "highest": survey.highest,
            "above_one": survey.above_one > 0,
            "above_parent": survey.above_parent > 0,
        }
        return pd.DataFrame(columns, self._nests())

    def error_correlations(self, data: Any = None) -> pd.DataFrame:
        """As `AppliedNestedLogit.error_correlations`. Without `data` it is for the fitted cases, even once loaded."""
        if data is not None:
            return super().error_correlations(data)
        labels = pd.Index(self._coding.alternatives, name=self._record.layout.alt, tupleize_cols=False)
        return pd.DataFrame(
            Nesting(self._structure.kernel).correlations(self._survey().mean_square), labels, labels
        )

    def _survey(self) -> Survey:
        return Survey.from_plain(self._record.extras["nests"])

    def _extra_grids(self) -> list[Grid]:
        table = self.nest_table()
        varies = bool((table.lowest < table.highest).any())
        header = ["", *LAMBDA_HEADER, "correlation"]
        header += ["lowest", "highest"] * varies
        rows = []
        for name, nest in table.iterrows():
            flag = "above 1" if nest.above_one else "above parent" if nest.above_parent else ""
            rest = [nest.correlation] + [nest.lowest, nest.highest] * varies
            rows.append([str(name), *lambda_cells(nest), *map(number, rest), flag])
        return [Grid(rows, [*header, ""], "Nests, as means over the cases" if varies else "Nests")]


def lambda_columns(fit: Results, values: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
    """The columns that every nest table has."""
    t = (values - 1) / errors
    return {
        "lambda": values,
        "std_error": errors,
        "t": t,
        "p": fit._clusters().pvalues(t),
        "reciprocal": 1 / values,
        "reciprocal_std_error": errors / values**2,
    }


def lambda_cells(nest: pd.Series) -> list[str]:
    """A row of a nest table, under `LAMBDA_HEADER`."""
    t = "" if np.isnan(nest.t) else f"{nest.t:.2f}"
    reciprocal = number(nest.reciprocal), number(nest.reciprocal_std_error)
    return [number(nest["lambda"]), number(nest.std_error), t, *reciprocal]


def error_along(fit: Results, slopes: np.ndarray) -> float:
    """By the delta method; NaN if nothing that it depends on was estimated."""
    used = np.flatnonzero(slopes)
    variance = slopes[used] @ fit._covariance()[np.ix_(used, used)] @ slopes[used]
    return float(np.sqrt(variance)) if variance > 0 else np.nan


def _lambdas(table: Table, evaluator: Evaluator) -> np.ndarray:
    return Nesting(evaluator.structure.kernel).by_case(table, evaluator.x)


def _weighted_squares(table: Table, evaluator: Evaluator) -> np.ndarray:
    """The weighted sum of each lambda's square, and last the sum of the weights."""
    weight = case_weights(table)
    return np.append(weight @ _lambdas(table, evaluator) ** 2, weight.sum())
