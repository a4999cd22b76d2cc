"""A model with values for its parameters, whether given or estimated, and its forecasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast.analysis import _aggregation, _forecast
from hevfast.analysis._calibrate import calibrate
from hevfast.analysis._follow import model_columns, warn_if_left_behind
from hevfast.analysis._population import lost_in_scenario, other_cases
from hevfast.analysis._predictor import Caveats, Predictor, warn_caller
from hevfast.analysis._surplus import consumer_surplus
from hevfast.data._choice_data import ChoiceData
from hevfast.results._sensitivity import Sensitivity


class AppliedModel(Sensitivity):
    """A model with given coefficients, which `model.at(params)` returns. A fit is one too.

    Methods take `data` as `ChoiceData`. After a fit they also take a frame or file laid out like the
    fitted one, and default to the fitted data. The fitted data's `assign`, `drop_alternatives` and
    `add_alternative` are repeated for a frame or file. Other `ChoiceData` gets the changes that it surely lacks,
    and a warning for any that it may lack. Sums over data that lacks the fit's weights warn too.

    An alternative from `ChoiceData.add_alternative` takes the utility, constant, scale and nests of the one
    that it is like. `with_params` overrides them, under names such as `asc[fast]` and `theta[fast]`.
    """

    def forecast(
        self,
        scenario: Any,
        data: Any = None,
        *,
        by: Any = None,
        pivot: str | Mapping[Any, float] | pd.Series | pd.DataFrame | None = None,
        errors: str | None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A scenario's shares beside the base's, by sample enumeration.

        Parameters
        ----------
        scenario
            The changed data. It may have other cases, weights and alternatives than the base.
        data
            The base.
        by
            A case-level column or expression, or a list of them, for a forecast in each group.
        pivot
            Shares to start from in place of the model's: `{alternative: share}`, a frame with a row for each
            group, or "observed" for the base's weighted choices. Each grows by the model's ratio of scenario
            to base, and the results are rescaled to add up to 1.
        errors, alpha, draws, seed
            As in `elasticities`. The four figures on shares then become the last level of the rows.

        Returns
        -------
        pandas.DataFrame
            For each alternative the shares `base` and `scenario`, their `change` and `relative_change`, and
            the weighted numbers of choices, `base_count` and `scenario_count`.
        """
        before, after = self._on_both(data, scenario)
        uncertainty = self._uncertainty(before.evaluator, errors, alpha, draws, seed)
        return _forecast.forecast(before, after, by, pivot, uncertainty)

    def diversion(self, scenario: Any, data: Any = None) -> pd.DataFrame:
        """The weighted number of choices that go from each alternative (down) to each (across) in a scenario.

        Rows add up to the base's counts, and columns to the scenario's under the base's weights. Within a case,
        what the losers lose goes to the gainers in proportion to their gains. That is exact when one alternative
        changes, comes or goes, and is an assumption otherwise. The scenario must have the base's cases.
        """
        before, after = self._on_both(data, scenario)
        return _forecast.diversion(before, after.muted())

    def consumer_surplus(
        self,
        scenario: Any,
        cost: str,
        data: Any = None,
        at: str | None = None,
        *,
        by: Any = None,
        errors: str | None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.Series | pd.DataFrame:
        """The change in consumer surplus from the base to a scenario, in money. A gain is positive.

        It is the change in the logsum over the marginal utility of money, for each case and each of its classes
        or tastes. That marginal utility must be the same for a case's alternatives, and in the scenario.

        Parameters
        ----------
        scenario, data
            The changed data and the base, with the same cases.
        cost
            The column that holds the cost, or its coefficient, as in `wtp`.
        at
            "cases" for each case's gain.
        by, errors, alpha, draws, seed
            As in `elasticities`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The weighted `mean` for a choice and the `total`; with `by`, a row of them for each group.
        """
        before, after = self._on_both(data, scenario)
        uncertainty = self._uncertainty(before.evaluator, errors, alpha, draws, seed)
        if at == "cases":
            before, after = before.muted(), after.muted()
        return consumer_surplus(before, after, cost, at, by, uncertainty, self._precision(before.evaluator))

    def calibrate(self, shares: Mapping[Any, float] | pd.Series, data: Any = None) -> AppliedModel:
        """The model with its constants shifted so that it predicts these shares on this data.

        Parameters
        ----------
        shares
            `{alternative: share}`. If some alternatives are left out, they divide the rest as the model has it.
            A latent class model's constants shift alike in every class.
        data
            The data to calibrate on. It becomes the returned model's default.
        """
        data = self._read(data)
        applied: AppliedModel = self
        # A new alternative may share a random constant that moves; the next round makes up for that.
        for _ in range(3):
            predictor = applied._on_each([data])[0]
            x = calibrate(predictor, shares)
            applied = self._with_values(dict(zip(predictor.structure.names, x.tolist(), strict=True)), data)
            if not data._layout.copies or np.allclose(x, predictor.evaluator.x, rtol=0, atol=1e-9):
                break
        return applied

    def market_shares(self, by: Any, sizes: Mapping[Any, float] | pd.Series, data: Any = None) -> pd.Series:
        """Shares in a population whose segments have other sizes than the sample's (McFadden 1977, equation 1).

        Parameters
        ----------
        by
            The case-level column or expression that defines the segments, or a list of them.
        sizes
            Each segment's count or proportion. With a list in `by`, the keys are tuples.
        """
        return _aggregation.market_shares(self._on(data), by, sizes)

    def demand(
        self, trips: Any, data: Any = None, *, by: Any = None, population: float | None = None
    ) -> float | pd.Series:
        """The expected demand for a class of trips, summed over the weighted cases (McFadden 1977).

        Parameters
        ----------
        trips
            What a choice contributes: a list of alternatives, each of which counts 1; an expression; or
            `{alternative: number or expression}`. So `{"train": "cost"}` gives the railway's revenue.
        by
            A case-level column or expression, or a list of them, for the demand of each group.
        population
            The number of choices to expand the whole sample to. The default is its total weight.
        """
        return _aggregation.demand(self._on(data), trips, by, population)

    def aggregation_bias(self, data: Any = None, *, by: Any = None) -> pd.DataFrame:
        """The error in shares from letting the average case stand for everyone.

        With `by`, each segment has its own average case, and counts by its weight.

        Returns
        -------
        pandas.DataFrame
            For each alternative its share by `enumeration` and for the `average`, the `bias` and the
            `relative_bias`.
        """
        return _aggregation.aggregation_bias(self._on(data), by)

    def _on_both(self, data: Any, scenario: Any) -> list[Predictor]:
        base, changed = self._read(data), self._read(scenario)
        predictors = self._on_each([base, changed])
        steps, earlier = changed._layout.steps, base._layout.steps
        if steps[: len(earlier)] == earlier:
            warn_if_left_behind(steps, model_columns(predictors[0].structure), since=len(earlier))
        warn_caller(other_cases(base, changed, from_frame=not isinstance(scenario, ChoiceData)))

        def doubts() -> list[str]:
            new = [doubt for doubt in changed._sum_doubts if doubt not in base._sum_doubts]
            return [*lost_in_scenario(base, changed), *self._unsaid(new)]

        return [predictors[0], replace(predictors[1], caveats=Caveats(doubts))]
