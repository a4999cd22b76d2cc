"""The public faces of every model: before a fit, with given values, and fitted.

Each is a front on an inner object, a `Specification`, an `Application` or a `Fit`. They share a file because they
return one another.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Protocol, TypeAlias, TypeVar, cast, overload

import pandas as pd

from hevfast._errors import SpecificationError, warn, warn_once
from hevfast._native._machine import WithinMemory, count_threads
from hevfast.analysis import _aggregation, _forecast
from hevfast.analysis._elasticities import responses
from hevfast.analysis._measures import success_counts
from hevfast.analysis._surplus import consumer_surplus
from hevfast.data._choice_data import Alternatives, ChoiceData, FilePath, Frame, Label, Sample, sample_of
from hevfast.data._layout import Layout
from hevfast.likelihood._objective import Likelihood, Objective
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import as_mapping, whole_number
from hevfast.optimize._covariance import covariance_kind
from hevfast.optimize._monitor import history_frame
from hevfast.optimize._problem import Problem, Record, Specification, maximize_likelihood
from hevfast.results._activitysim import write_coefficients
from hevfast.results._application import Application
from hevfast.results._fit import Fit
from hevfast.results._report import Report, TextTable
from hevfast.results._saved import (
    write_fit,
)
from hevfast.results._success_table import SuccessTable
from hevfast.results._summary import summarize
from hevfast.spec._checks import data_doubts
from hevfast.spec._coding import Coding

Values: TypeAlias = Mapping[str, float] | pd.Series
ByLabel: TypeAlias = Mapping[Any, float] | pd.Series
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]
Data: TypeAlias = ChoiceData | Frame
# Case-level columns or expressions, whose values make groups.
By: TypeAlias = str | Sequence[str]
# What a choice contributes to demand: alternatives that count 1, an expression, or an amount for each alternative.
Trips: TypeAlias = Alternatives | Mapping[Any, str | float]

_R = TypeVar("_R", bound="Results", covariant=True)
_A = TypeVar("_A", bound="AppliedModel", covariant=True)

# Each model's class, by its name in saved fits and model files.
MODELS: dict[str, type[Model]] = {}


class AppliedModel(WithinMemory):
    """A model with given coefficients, which `model.at(params)` returns. A fit is one too.

    Methods take `data` as `ChoiceData`. After a fit they also take a frame or file laid out like the
    fitted one, and default to the fitted data. The fitted data's `assign`, `drop_alternatives` and
    `add_alternative` are repeated for a frame or file. Other `ChoiceData` gets the changes that it surely lacks,
    and a warning for any that it may lack. Sums over data that lacks the fit's weights warn too.

    An alternative from `ChoiceData.add_alternative` takes the utility, constant, scale and nests of the one
    that it is like. `with_params` overrides them, under names such as `asc[fast]` and `theta[fast]`.
    """

    _applied_type: type[AppliedModel]  # for type checkers alone: see `_Applies`

    def __init__(
        self,
        model: Model,
        params: Values | Application,
        coding: Coding | None = None,
        layout: Layout | None = None,
        data: ChoiceData | None = None,
    ) -> None:
        if not isinstance(params, Application):
            sample = None if data is None else sample_of(data)
            params = Application(model._specification, params, coding, layout, sample)
        self._model = model
        self._application: Application = params

    @property
    def model(self) -> Model:
        """The specification."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The value of each parameter, by name."""
        return self._application.params

    def with_params(self: _Applies[_A], params: Values) -> _A:
        """The same model and data with some values changed or added, such as a new alternative's constant.

        Parameters
        ----------
        params
            The values to change or add, by name.

        Returns
        -------
        AppliedModel
            Of the kind that `model.at` returns. It has no standard errors.
        """
        this = cast(AppliedModel, self)
        inner = this._application
        changed = inner.with_values(inner.values | as_mapping(params, "params"), inner.data)
        return cast(_A, applied_as(this._model, changed))

    @overload
    def predict(
        self,
        data: Data | None = None,
        *,
        conditional: bool | ChoiceData = False,
        layout: Literal["wide"] = "wide",
    ) -> pd.DataFrame: ...
    @overload
    def predict(
        self, data: Data | None = None, *, conditional: bool | ChoiceData = False, layout: Literal["long"]
    ) -> pd.Series: ...
    def predict(
        self, data: Data | None = None, *, conditional: bool | ChoiceData = False, layout: str = "wide"
    ) -> pd.DataFrame | pd.Series:
        """Each case's choice probabilities.

        Parameters
        ----------
        data
            The cases. The default is the fitted data.
        conditional
            Whether a mixture weighs its classes or draws by each person's observed choices in `data`. Or other data,
            with earlier choices of the same people: both then need a panel, and `data` needs no choices.
        layout
            "wide" for a column for each alternative, or "long" for a row for each case and available alternative.
            The second stays small where each case has few of many alternatives.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            `(cases, alternatives)`, with 0 where unavailable; or a long series, by case and alternative. A case of
            frequency 0 with a missing value or an unknown level gets NaN.
        """
        return self._application.predictor(data, conditional).probabilities(layout)

    def utilities(self, data: Data | None = None, layout: str = "wide") -> pd.DataFrame | pd.Series:
        """The systematic utilities, as the kernel gets them: with any offsets, and times any group scale.

        Random coefficients stand at their means among people.

        Parameters
        ----------
        data, layout
            As in `predict`.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            Laid out as in `predict`, with NaN where unavailable. Latent classes are the outer level of the columns,
            or in the long layout the columns.
        """
        return self._application.predictor(data).utilities(layout)

    @overload
    def shares(
        self,
        data: Data | None = None,
        by: None = None,
        *,
        conditional: bool | ChoiceData = False,
        errors: None = None,
    ) -> pd.Series: ...
    @overload
    def shares(
        self, data: Data | None, by: By, *, conditional: bool | ChoiceData = False, errors: None = None
    ) -> pd.DataFrame: ...
    @overload
    def shares(
        self, data: Data | None = None, *, by: By, conditional: bool | ChoiceData = False, errors: None = None
    ) -> pd.DataFrame: ...
    @overload
    def shares(
        self,
        data: Data | None = None,
        by: By | None = None,
        *,
        conditional: bool | ChoiceData = False,
        errors: str,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame: ...
    def shares(
        self,
        data: Data | None = None,
        by: By | None = None,
        *,
        conditional: bool | ChoiceData = False,
        errors: str | None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.Series | pd.DataFrame:
        """Market shares by sample enumeration, with weights and frequencies.

        Parameters
        ----------
        data
            The cases. The default is the fitted data.
        by
            A case-level column or expression, or a list of them, for the shares in each group.
        conditional
            As in `predict`.
        errors, alpha, draws, seed
            As in `elasticities`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `(alternatives,)`; with `by`, `(groups, alternatives)`. With `errors` each share has a row, and the columns
            are `estimate`, `std_error`, `lower` and `upper`.
        """
        predictor = self._application.predictor(data, conditional)
        uncertainty = self._application.uncertainty(predictor.evaluator, errors, alpha, draws, seed)
        return predictor.shares(by) if uncertainty is None else predictor.share_errors(by, uncertainty)

    def logsums(self, data: Data | None = None, *, conditional: bool | ChoiceData = False) -> pd.Series:
        """Each case's expected maximum utility, less Euler's constant.

        Under a group scale it is in the base group's units, as the coefficients are.

        Parameters
        ----------
        data, conditional
            As in `predict`.

        Returns
        -------
        pandas.Series
            `(cases,)`.
        """
        return self._application.predictor(data, conditional).logsums()

    def simulate(self, data: Data | None = None, seed: int = 0) -> ChoiceData:
        """Draw choices from the model.

        Parameters
        ----------
        data
            The cases. The default is the fitted data.
        seed
            Fixes the draws.

        Returns
        -------
        ChoiceData
            The same cases, with the drawn choices.
        """
        return ChoiceData(self._application.simulated(data, seed))

    def elasticities(
        self,
        variable: str,
        data: Data | None = None,
        at: str | None = None,
        *,
        by: By | None = None,
        alt: Alternatives | None = None,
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
        data
            The cases. The default is the fitted data.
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
            `(alternatives, alternatives)`: a row for each alternative whose `variable` changes, and a column for
            each share that responds. A case-level variable has one row, "all". Groups, cases and classes are outer
            levels of the rows. With `errors`, the share is the rows' last level, and the columns are `estimate`,
            `std_error`, `lower` and `upper`.
        """
        predictor = self._application.predictor(data)
        uncertainty = self._application.uncertainty(predictor.evaluator, errors, alpha, draws, seed)
        return responses(predictor, variable, True, at, by, alt, classes, uncertainty)

    def marginal_effects(
        self,
        variable: str,
        data: Data | None = None,
        at: str | None = None,
        *,
        by: By | None = None,
        alt: Alternatives | None = None,
        classes: str | None = None,
        errors: str | None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The change in each share for one more unit of a variable, as a derivative.

        By default it is the weighted average of the cases' effects. For the whole step of a dummy from 0 to 1, use
        `forecast`.

        Parameters
        ----------
        variable, data, at, by, alt, classes, errors, alpha, draws, seed
            As in `elasticities`.

        Returns
        -------
        pandas.DataFrame
            Laid out as in `elasticities`.
        """
        predictor = self._application.predictor(data)
        uncertainty = self._application.uncertainty(predictor.evaluator, errors, alpha, draws, seed)
        return responses(predictor, variable, False, at, by, alt, classes, uncertainty)

    def wtp(
        self,
        numerator: str,
        denominator: str,
        data: Data | None = None,
        at: str | Mapping[str, Label] | None = None,
        *,
        by: By | None = None,
        alt: Alternatives | None = None,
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
        data
            The cases. The default is the fitted data.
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
            `(4,)`: `estimate`, `std_error`, `lower` and `upper`. Several ratios make a frame, `(ratios, 4)`, with a
            row for each group or case, alternative and latent class. Random coefficients give rows for the `mean`,
            `sd` and percentiles among people; a moment that is infinite or does not exist, as where the denominator
            can reach 0, is NaN, and a warning says why.
        """
        ratio, evaluator = self._application.ratio((numerator, denominator), data, at, by, alt, times)
        errors = None if errors == "delta" and not self._application.has_errors else errors
        uncertainty = self._application.uncertainty(evaluator, errors, alpha, draws, seed)
        return ratio.table(evaluator.x, uncertainty, self._application.precision(evaluator))

    def wtp_draws(
        self,
        numerator: str,
        denominator: str,
        data: Data | None = None,
        at: Mapping[str, Label] | None = None,
        *,
        by: By | None = None,
        alt: Alternatives | None = None,
        times: float = 1.0,
        draws: int = 10_000,
    ) -> pd.Series | pd.DataFrame:
        """Willingness to pay for people drawn from a mixed logit's distribution of tastes.

        Parameters
        ----------
        numerator, denominator, data, at, by, alt, times
            As in `wtp`.
        draws
            How many people to draw.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            `(draws,)`; or `(draws, ratios)`, with a column for each group or alternative, if those differ.
        """
        ratio, evaluator = self._application.ratio((numerator, denominator), data, at, by, alt, times)
        return ratio.draws(evaluator.x, whole_number(draws, "draws", 1, 10**7))

    def forecast(
        self,
        scenario: Data,
        data: Data | None = None,
        *,
        by: By | None = None,
        pivot: str | ByLabel | pd.DataFrame | None = None,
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
            The base. The default is the fitted data.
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
            `(alternatives, 6)`, with groups as outer levels of the rows: the shares `base` and `scenario`, their
            `change` and `relative_change`, and the weighted numbers of choices, `base_count` and `scenario_count`.
        """
        before, after = self._application.base_and_scenario(data, scenario)
        uncertainty = self._application.uncertainty(before.evaluator, errors, alpha, draws, seed)
        return _forecast.forecast(before, after, by, pivot, uncertainty)

    def diversion(self, scenario: Data, data: Data | None = None) -> pd.DataFrame:
        """The weighted number of choices that go from each alternative to each in a scenario.

        Within a case, what the losers lose goes to the gainers in proportion to their gains. That is exact when one
        alternative changes, comes or goes, and is an assumption otherwise.

        Parameters
        ----------
        scenario, data
            The changed data and the base, with the same cases.

        Returns
        -------
        pandas.DataFrame
            `(alternatives, alternatives)`: from the row's to the column's. Rows add up to the base's counts, and
            columns to the scenario's under the base's weights.
        """
        before, after = self._application.base_and_scenario(data, scenario)
        return _forecast.diversion(before, after.muted())

    @overload
    def consumer_surplus(
        self,
        scenario: Data,
        cost: str,
        data: Data | None = None,
        at: str | None = None,
        *,
        by: None = None,
        errors: None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.Series: ...
    @overload
    def consumer_surplus(
        self,
        scenario: Data,
        cost: str,
        data: Data | None = None,
        at: str | None = None,
        *,
        by: By,
        errors: str | None = None,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame: ...
    @overload
    def consumer_surplus(
        self,
        scenario: Data,
        cost: str,
        data: Data | None = None,
        at: str | None = None,
        *,
        by: None = None,
        errors: str,
        alpha: float = 0.05,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame: ...
    def consumer_surplus(
        self,
        scenario: Data,
        cost: str,
        data: Data | None = None,
        at: str | None = None,
        *,
        by: By | None = None,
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
            `(2,)`: the weighted `mean` for a choice and the `total`. With `by` it is `(groups, 2)`, and with
            at="cases" `(cases,)`. With `errors` each figure has a row, and the columns are `estimate`, `std_error`,
            `lower` and `upper`.
        """
        before, after = self._application.base_and_scenario(data, scenario)
        uncertainty = self._application.uncertainty(before.evaluator, errors, alpha, draws, seed)
        if at == "cases":
            before, after = before.muted(), after.muted()
        return consumer_surplus(
            before, after, cost, at, by, uncertainty, self._application.precision(before.evaluator)
        )

    def calibrate(self: _Applies[_A], shares: ByLabel, data: Data | None = None) -> _A:
        """The model with its constants shifted so that it predicts these shares on this data.

        Parameters
        ----------
        shares
            `{alternative: share}`. If some alternatives are left out, they divide the rest as the model has it.
            A latent class model's constants shift alike in every class.
        data
            The data to calibrate on. It becomes the returned model's default.

        Returns
        -------
        AppliedModel
            Of the kind that `model.at` returns. It has no standard errors.
        """
        this = cast(AppliedModel, self)
        return cast(_A, applied_as(this._model, this._application.calibrated(shares, data)))

    def market_shares(self, by: By, sizes: ByLabel, data: Data | None = None) -> pd.Series:
        """Shares in a population whose segments have other sizes than the sample's (McFadden 1977, equation 1).

        Parameters
        ----------
        by
            The case-level column or expression that defines the segments, or a list of them.
        sizes
            Each segment's count or proportion. With a list in `by`, the keys are tuples.
        data
            The cases. The default is the fitted data.

        Returns
        -------
        pandas.Series
            `(alternatives,)`.
        """
        return _aggregation.market_shares(self._application.predictor(data), by, sizes)

    @overload
    def demand(
        self, trips: Trips, data: Data | None = None, *, by: None = None, population: float | None = None
    ) -> float: ...
    @overload
    def demand(
        self, trips: Trips, data: Data | None = None, *, by: By, population: float | None = None
    ) -> pd.Series: ...
    def demand(
        self, trips: Trips, data: Data | None = None, *, by: By | None = None, population: float | None = None
    ) -> float | pd.Series:
        """The expected demand for a class of trips, summed over the weighted cases (McFadden 1977).

        Parameters
        ----------
        trips
            What a choice contributes: a list of alternatives, each of which counts 1; an expression; or
            `{alternative: number or expression}`. So `{"train": "cost"}` gives the railway's revenue.
        data
            The cases. The default is the fitted data.
        by
            A case-level column or expression, or a list of them, for the demand of each group.
        population
            The number of choices to expand the whole sample to. The default is its total weight.

        Returns
        -------
        float or pandas.Series
            The total; with `by`, `(groups,)`.
        """
        return _aggregation.demand(self._application.predictor(data), trips, by, population)

    def aggregation_bias(self, data: Data | None = None, *, by: By | None = None) -> pd.DataFrame:
        """The error in shares from letting the average case stand for everyone.

        Parameters
        ----------
        data
            The cases. The default is the fitted data.
        by
            A case-level column or expression, or a list of them. Each segment then has its own average case, and
            counts by its weight.

        Returns
        -------
        pandas.DataFrame
            `(alternatives, 4)`: the share by `enumeration` and for the `average`, the `bias` and the
            `relative_bias`.
        """
        return _aggregation.aggregation_bias(self._application.predictor(data), by)

    def __repr__(self) -> str:
        return f"{self._model!r}\nat\n{self.params.to_string()}"


class Results(AppliedModel):
    """Estimates with their errors, which `model.fit(data)` returns."""

    def __init__(self, model: Model, fit: Fit) -> None:
        super().__init__(model, fit)
        self._fit = fit

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is fixed, on a bound or not identified."""
        return self._fit.bse

    @property
    def tvalues(self) -> pd.Series:
        """Distances from 0 in standard errors; for scales and logsum parameters, from 1."""
        return self._fit.tvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the normal, or Student's t if the errors go by cluster or person."""
        return self._fit.pvalues

    @property
    def status(self) -> pd.Series:
        """For each parameter: "free", "fixed", "bound" if it ended on one, or "unidentified"."""
        return self._fit.status

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of the estimates.

        Parameters
        ----------
        alpha
            Intervals cover with probability 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            `(parameters, 2)`: `lower` and `upper`.
        """
        return self._fit.conf_int(alpha)

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates.

        Parameters
        ----------
        kind
            "hessian", "bhhh", "robust" or "cluster". The default is the fit's own. In a panel "robust" goes by
            person, and so does "cluster" if the data has no clusters.

        Returns
        -------
        pandas.DataFrame
            `(parameters, parameters)`.
        """
        return self._fit.cov_params(kind)

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind `bse`."""
        return self._fit.cov_type

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate."""
        return self._fit.llf

    @property
    def nobs(self) -> int | float:
        """The number of choices, with frequencies and counts; in a panel mixture, the number of people."""
        return self._fit.nobs

    @property
    def df_model(self) -> int:
        """The number of estimated parameters. Equal ones count once, and fixed ones not at all."""
        return self._fit.df_model

    @property
    def aic(self) -> float:
        """-2 llf + 2 df_model, with any sampling weights scaled to a mean of 1."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """-2 llf + df_model ln(nobs), with any sampling weights scaled to a mean of 1.

        Observations whose weight is 0 do not count.
        """
        return self._fit.bic

    @property
    def converged(self) -> bool:
        """Whether the gradient and Hessian at the estimate show a proper maximum."""
        return self._fit.converged

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt the fit, with its remedy."""
        return list(self._fit.estimate.warnings)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration: `phase`, `effort`, `llf`, `passes` and `seconds`.

        `phase` names the method. `effort` is the share of a full pass that it used: below 1, `llf` is an
        estimate from a subsample or fewer draws. `passes` and `seconds` add up from the start.
        """
        return history_frame(self._fit.estimate.history)

    def fit_measures(self, data: Data | None = None) -> pd.Series:
        """Log-likelihoods, likelihood ratio indices and information criteria.

        Parameters
        ----------
        data
            Other cases with their choices, on which to judge the estimates. The benchmarks are then those of
            that data, and the measures that count parameters are left out. After sampling of alternatives, the
            fit's own measures are those of the sampled sets, and these use every alternative.

        Returns
        -------
        pandas.Series
            With L for `llf` and K for `df_model`:

            - `nobs`, `df_model`, `llf`, `aic`, `bic`: as the attributes.
            - `ll_zero`: the log-likelihood of equal shares among each case's alternatives.
            - `ll_constants`: that of the best logit with constants only, on each case's own choice set.
            - `rho2_zero`: 1 - L / ll_zero.
            - `rho2_zero_adjusted`: 1 - (L - K) / ll_zero, as in Bhat (1997b).
            - `rho2_constants`: 1 - L / ll_constants, McFadden's (1977) index.
            - `rho2_constants_adjusted`: 1 - (L - K) / ll_constants, with the constants left out of K, as in
              Bhat (1995, 1997a).
            - `sum_of_squares`, `r2`: McFadden's sum of squared residuals, and his R-squared against
              constants only.

            With sampling weights, K is multiplied by their mean, so that no index depends on their units.
        """
        return self._fit.measures(data)

    def success_table(
        self, data: Data | None = None, *, rule: str = "expected", conditional: bool = False
    ) -> SuccessTable:
        """McFadden's (1977) table of observed against predicted choices, with its indices.

        Parameters
        ----------
        data
            Cases with their choices. The default is the fitted data.
        rule
            "expected" spreads each choice over the alternatives by their probabilities. "highest" predicts
            the likeliest alternative, and splits a tie equally.
        conditional
            Whether a mixture may use each person's observed choices, which flatters it.

        Returns
        -------
        SuccessTable
            It prints like a summary, and holds the counts and indices.
        """
        return SuccessTable(success_counts(self._application.predictor(data, conditional), rule), rule)

    def summary(self, alpha: float = 0.05) -> Report:
        """The estimates as a table, with any notes and warnings.

        Parameters
        ----------
        alpha
            Intervals cover with probability 1 - alpha.

        Returns
        -------
        Report
            It prints as text, and exports as Markdown, LaTeX or HTML.
        """
        return summarize(self._fit, alpha, self._extra_tables())

    def save(self, path: FilePath) -> None:
        """Write the fit as versioned JSON, for `hevfast.load`. The file holds no rows of the data.

        Parameters
        ----------
        path
            The file to write or replace.
        """
        write_fit(self._fit, path)

    def export_coefficients(self, path: FilePath) -> None:
        """Write the estimates as the CSV file of coefficients that ActivitySim reads.

        A nest's value is its logsum parameter over its parent's, since ActivitySim multiplies them down the
        tree. A model that ActivitySim cannot apply is written with a warning.

        Parameters
        ----------
        path
            The file to write or replace.
        """
        write_coefficients(self._fit, path)

    def _extra_tables(self) -> list[TextTable]:
        """Tables that a model adds to the summary."""
        return []

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<{self._fit.title}: log-likelihood {self.llf:.3f}, {self.df_model} parameters, {state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Model(WithinMemory):
    """A specification. It holds no data and never changes, so it can be fitted to any data, in any thread."""

    _applied_type: type[AppliedModel] = AppliedModel
    _results_type: type[Results] = Results
    _kind: ClassVar[str | None] = None

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        """`kind` registers the class for saved fits and model files."""
        super().__init_subclass__(**options)
        cls._kind = kind
        if kind is not None:
            MODELS[kind] = cls

    def __init__(self, specification: Specification) -> None:
        self._specification = specification.changed(name=type(self).__name__, kind=self._kind)

    def fit(
        self: _Fits[_R],
        data: ChoiceData,
        *,
        start: Values | None = None,
        fixed: Values | None = None,
        bounds: Bounds | None = None,
        equal: Iterable[Sequence[str]] = (),
        cov: str | None = None,
        method: str | None = None,
        maxiter: int | None = None,
        threads: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: FilePath | None = None,
        penalty: float | None = None,
    ) -> _R:
        """Estimate the model by maximum likelihood.

        Parameters
        ----------
        data
            The cases and their choices.
        start
            Starting values, by name. None are needed.
        fixed
            Values to hold, by name.
        bounds
            `(low, high)` by name, with None for an open end.
        equal
            Groups of names that share one value.
        cov
            "hessian", "bhhh", "robust", "cluster" or "none". The default is "cluster" if the data has
            clusters, "robust" if it has sampling weights, and else "hessian". In a panel "robust" goes by
            person, and so does "cluster" if the data has no clusters.
        method
            The optimiser, where the model offers several: "newton" or "bfgs" for MNL, HEV and nested logit,
            and "hybrid", "em" or "bfgs" for latent classes. The first is the default.
        maxiter
            The most steps that the optimiser may try on the full data.
        threads
            Defaults to what the machine allows. It never changes the result.
        seed
            Fixes random starts and draws.
        progress
            Whether to show a progress bar. By default long fits do, on terminals and in notebooks.
        checkpoint
            A file that records each pass, and from which the same call resumes. Without one, the
            `KeyboardInterrupt` of a stopped fit has its best `params` so far, and its `history`.
        penalty
            A ridge: the fit maximises the log-likelihood less `penalty / 2` times the sum of the squared coefficients,
            in standardised units. `llf` stays the plain log-likelihood.

        Returns
        -------
        Results
            Or the model's own kind of them, such as `NestedResults`. Check its `converged`. Each of its `warnings`
            is also issued as a `HevfastWarning`.
        """
        this, sample = cast(Model, self), sample_of(data)
        kind = covariance_kind(cov, sample.layout)
        count_threads(threads)
        problem = Problem.pose(
            this._specification,
            sample,
            start=start,
            fixed=fixed,
            bounds=bounds,
            equal=equal,
            method=method,
            maxiter=maxiter,
            seed=seed,
            checkpoint=checkpoint,
            penalty=penalty,
        )
        problem, record = maximize_likelihood(problem, kind, threads, progress, checkpoint)
        return cast(_R, results_of(this, problem.specification, problem.structure, record, problem.data))

    def simulate(self, data: ChoiceData, params: Values, seed: int = 0) -> ChoiceData:
        """Draw choices from the model at given values.

        Parameters
        ----------
        data
            The cases. They need no choices.
        params
            A value for every parameter, by name.
        seed
            Fixes the draws.

        Returns
        -------
        ChoiceData
            The same cases, with the drawn choices.
        """
        return self.at(params).simulate(data, seed)

    def at(self: _Applies[_A], params: Values) -> _A:
        """The model with given coefficients, to predict with as if it had been fitted.

        Parameters
        ----------
        params
            A value for every parameter, by name.

        Returns
        -------
        AppliedModel
            Or the model's own kind of it, such as `AppliedNestedLogit`. It holds no data, so pass some to its
            methods.
        """
        this = cast(Model, self)
        specification = this._specification.as_named(as_mapping(params, "params"))
        warn(*specification.doubts(None, None))
        return cast(_A, applied_as(this, Application(specification, params)))

    def bind(self, data: ChoiceData, *, threads: int | None = None) -> Likelihood:
        """The log-likelihood on this data as functions of a vector, for other optimisers and samplers.

        These need derivatives that are exactly those of the value. So a mixed logit takes plain draws here, unless it
        says `integration="adaptive"`; its derivatives then match its value only to within the simulation error.

        Parameters
        ----------
        data
            The cases and their choices.
        threads
            As in `fit`.

        Returns
        -------
        Likelihood
            Its value, gradient, Hessian and scores at any point.
        """
        specification = self._specification.as_plain()
        sample, _, structure = specification.prepare(sample_of(data))
        warn_once(*data_doubts(sample, structure.designs))
        warn(*specification.doubts(structure, sample))
        if specification is not self._specification:
            warn(
                "bind() takes plain draws, and fit() adaptive ones, so their log-likelihoods differ. To choose, give "
                'the model integration="plain" or "adaptive".'
            )
        return Likelihood(Objective.on(structure, sample, threads))

    def __repr__(self) -> str:
        return repr(self._specification)


def specification_of(model: Model) -> Specification:
    if not isinstance(model, Model):
        hint = " Pass fit.model." if isinstance(model, Results) else ""
        raise SpecificationError(f"This takes a model, such as MNL(...), not {type(model).__name__}.{hint}")
    return model._specification


def application_of(applied: AppliedModel) -> Application:
    return applied._application


def fit_of(results: Results, role: str = "fit") -> Fit:
    if not isinstance(results, Results):
        raise SpecificationError(
            f"{role} must be what model.fit(data) returns, not {type(results).__name__}."
        )
    return results._fit


def applied_as(model: Model, application: Application) -> AppliedModel:
    """The front that this kind of model puts on given values."""
    return model._applied_type(_with_specification(model, application.specification), application)


def results_of(
    model: Model, specification: Specification, structure: Structure, record: Record, data: Sample | None
) -> Results:
    """The front that this kind of model puts on a fit."""
    return model._results_type(
        _with_specification(model, specification), Fit(specification, structure, record, data)
    )


# Through these, a type checker learns from a class's attributes what `fit`, `at` and the like return.
class _Fits(Protocol[_R]):
    @property
    def _results_type(self) -> type[_R]: ...


class _Applies(Protocol[_A]):
    @property
    def _applied_type(self) -> type[_A]: ...


def _with_specification(model: Model, specification: Specification) -> Model:
    if specification is model._specification:
        return model
    other = copy.copy(model)
    other._specification = specification
    return other
