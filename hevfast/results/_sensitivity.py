"""How choices respond to a variable, and what one variable is worth in another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hevfast.analysis._elasticities import responses
from hevfast.analysis._predictor import Evaluator
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.analysis._wtp import Ratio, ratio_of
from hevfast.likelihood._values import whole_number
from hevfast.results._predicting import Predicting


class Sensitivity(Predicting):
    """The elasticities and willingness to pay of `AppliedModel`."""

    def elasticities(
        self,
        variable: str,
        data: Any = None,
        at: str | None = None,
        *,
        by: Any = None,
        alt: Any = None,
        classes: str | None = None,
        errors: str | None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The percentage change in each share for a change of one per cent in a variable.

        It is analytic, and follows the variable through every expression and index that it enters, and
        through columns that `ChoiceData.assign` made from it. Comparisons and categories count as flat.

        Parameters
        ----------
        variable
            A numeric column.
        at
            None for the aggregate, in which each case counts by its weight and probability; "mean" for
            the representative case; "cases" for each case, with NaN where an alternative is unavailable.
        by
            A case-level column or expression, or a list of them, for a result in each group.
        alt
            An alternative, or a list of them, to which the rows are confined.
        classes
            For a latent class model: "within" for the elasticities of each class's own shares, or
            "contribution" for each class's part of the market's, as in Bhat (1997b). The parts add up to it.
        errors
            "delta" or "krinsky-robb", for the uncertainty that comes from the estimates.
        alpha
            Intervals cover with probability 1 - alpha.
        draws, seed
            The number and seed of Krinsky-Robb draws.

        Returns
        -------
        pandas.DataFrame
            A row for each alternative whose `variable` changes, and a column for each share that responds.
            A case-level variable has one row, "all". Groups, cases and classes are outer levels of the rows.
            With `errors`, the share is the rows' last level, and the columns are `estimate`, `std_error`,
            `lower` and `upper`.
        """
        predictor = self._on(data)
        uncertainty = self._uncertainty(predictor.evaluator, errors, alpha, draws, seed)
        return responses(predictor, variable, True, at, by, alt, classes, uncertainty)

    def marginal_effects(
        self,
        variable: str,
        data: Any = None,
        at: str | None = None,
        *,
        by: Any = None,
        alt: Any = None,
        classes: str | None = None,
        errors: str | None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The change in each share for one more unit of a variable, as a derivative.

        The arguments and the table are those of `elasticities`. By default it is the weighted average of the
        cases' effects. For the whole step of a dummy from 0 to 1, use `forecast`.
        """
        predictor = self._on(data)
        uncertainty = self._uncertainty(predictor.evaluator, errors, alpha, draws, seed)
        return responses(predictor, variable, False, at, by, alt, classes, uncertainty)

    def wtp(
        self,
        numerator: str,
        denominator: str,
        data: Any = None,
        at: str | Mapping[str, Any] | None = None,
        *,
        by: Any = None,
        alt: Any = None,
        times: float = 1.0,
        errors: str | None = "delta",
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.Series | pd.DataFrame:
        """Willingness to pay: the ratio of two marginal utilities, with its error and interval.

        With a cost below, it is what a unit less of the numerator is worth, so it is negative for a good thing.

        Parameters
        ----------
        numerator, denominator
            Each is a column, whose marginal utility counts every term that it enters, or a coefficient.
            A name that is both means the column, unless the coefficient multiplies something else.
        at
            Where a marginal utility depends on the data: the mean case by default, `{column: value}` for
            the mean case with those values, or "cases" for each case.
        by
            A case-level column or expression, or a list of them, for the mean case of each group.
        alt
            An alternative or a list of them. The default is those whose utility has both names.
        times
            Multiplies the ratio: 60 turns money a minute into money an hour.
        errors
            "delta", "krinsky-robb" or None. Without a fit's covariance the errors are NaN.
        alpha, draws, seed
            As in `elasticities`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `estimate`, `std_error`, `lower` and `upper`. If there are several ratios, they are the columns of
            a frame with a row for each group or case, alternative and latent class. Random coefficients give
            rows for the `mean`, `sd` and percentiles among people; a moment that is infinite or does not
            exist, as where the denominator can reach 0, is NaN, and a warning says why.
        """
        ratio, evaluator = self._ratio((numerator, denominator), data, at, by, alt, times)
        errors = None if errors == "delta" and not self._has_errors else errors
        uncertainty = self._uncertainty(evaluator, errors, alpha, draws, seed)
        return ratio.table(evaluator.x, uncertainty, self._precision(evaluator))

    def wtp_draws(
        self,
        numerator: str,
        denominator: str,
        data: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        by: Any = None,
        alt: Any = None,
        times: float = 1.0,
        draws: int = 10_000,
    ) -> pd.Series | pd.DataFrame:
        """Willingness to pay for people drawn from a mixed logit's distribution of tastes.

        The arguments are those of `wtp`. There is a row for each draw, and a column for each group or
        alternative if those differ.
        """
        ratio, evaluator = self._ratio((numerator, denominator), data, at, by, alt, times)
        return ratio.draws(evaluator.x, whole_number(draws, "draws", 1, 10**7))

    def _precision(self, evaluator: Evaluator) -> Uncertainty | None:
        """What tells whether a denominator differs from 0, if there is a covariance."""
        return self._uncertainty(evaluator, "delta" if self._has_errors else None, 0.05, 2, 0)

    def _ratio(
        self, names: tuple[str, str], data: Any, at: Any, by: Any, alt: Any, times: float
    ) -> tuple[Ratio, Evaluator]:
        evaluator, predictor = self._on_data_if_any(data)
        layout = self._layout if predictor is None else predictor.data._layout
        return ratio_of(names, evaluator.structure, predictor, layout, at, by, alt, times), evaluator
