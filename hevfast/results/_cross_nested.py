"""What a cross-nested logit adds to its results: allocations, and the correlations that they imply."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, suggest
from hevfast.analysis._nesting import ROUNDING
from hevfast.likelihood._links import Links
from hevfast.results._applied import AppliedModel
from hevfast.results._cross_correlations import exact_correlations, papola_correlations
from hevfast.results._nested import LAMBDA_HEADER, error_along, lambda_cells, lambda_columns
from hevfast.results._report import Grid, number
from hevfast.results._results import Results

_METHODS = {"exact": exact_correlations, "papola": papola_correlations}


class AppliedCrossNestedLogit(AppliedModel):
    """A cross-nested logit with given coefficients. Unless it was fitted, `data` must name its alternatives."""

    def allocations(self, data: Any = None) -> pd.DataFrame:
        """Each alternative's share in each nest. A row sums to 1, or to 0 if the alternative stands alone."""
        links, x, labels = self._links(data)
        return pd.DataFrame(links.matrix(x), labels, pd.Index(links.nests, name="nest"))

    def error_correlations(self, data: Any = None, *, method: str = "exact") -> pd.DataFrame:
        """The correlations between the alternatives' errors.

        Parameters
        ----------
        method
            "exact" integrates each pair's joint distribution. "papola" is the approximation of Papola (2004):
            the sum over nests of ``sqrt(alpha_im alpha_jm) (1 - lambda_m^2)``.
        """
        if not isinstance(method, str) or method not in _METHODS:
            raise SpecificationError(f"There is no method {method!r}. {suggest(method, _METHODS)}")
        links, x, labels = self._links(data)
        return pd.DataFrame(_METHODS[method](x[links.lambdas], links.matrix(x)), labels, labels)

    def _links(self, data: Any) -> tuple[Links, np.ndarray, pd.Index]:
        if data is None and self._coding_of_fit is not None and self._layout is not None:
            structure, layout = self._model._resolve(self._coding_of_fit), self._layout
            x = self._vector(structure)
        else:
            predictor = self._on(data)
            structure, layout, x = predictor.structure, predictor.data._layout, predictor.evaluator.x
        labels = pd.Index(structure.alternatives, name=layout.alt, tupleize_cols=False)
        return Links(structure), x, labels


class CrossNestedResults(AppliedCrossNestedLogit, Results):
    """A fitted cross-nested logit."""

    def nest_table(self) -> pd.DataFrame:
        """A row for each nest.

        Returns
        -------
        pandas.DataFrame
            `lambda` with its `std_error`, and `t` and `p` against 1; its `reciprocal`, Biogeme's mu, with
            `reciprocal_std_error`; and whether it is `above_one`, which is inconsistent with utility maximisation.
        """
        links = Links(self._structure)
        values, errors = self._estimate.x[links.lambdas], self.bse.to_numpy()[links.lambdas]
        columns = lambda_columns(self, values, errors) | {"above_one": values > 1 + ROUNDING}
        return pd.DataFrame(columns, pd.Index(links.nests, name="nest"))

    def _extra_grids(self) -> list[Grid]:
        nests = [
            [str(name), *lambda_cells(nest), "above 1" if nest.above_one else ""]
            for name, nest in self.nest_table().iterrows()
        ]
        links = Links(self._structure)
        shares = links.shares(self._estimate.x)
        allocations = [
            [
                f"{links.alternatives[links.alternative[link]]} in {links.nests[links.nest[link]]}",
                number(shares[link]),
                self._error_cell(links.slopes[link], shares[link]),
            ]
            for link in np.argsort(links.alternative, kind="stable")
            if links.slopes[link].any()
        ]
        return [
            Grid(nests, ["", *LAMBDA_HEADER, ""], "Nests"),
            Grid(allocations, ["", "allocation", "std. error"], "Shared alternatives"),
        ]

    def _error_cell(self, slopes: np.ndarray, share: float) -> str:
        if (self.status[slopes != 0] == "fixed").all():
            return "fixed"
        return "at bound" if share in (0, 1) else number(error_along(self, slopes))
