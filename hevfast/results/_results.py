"""A fitted model."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hevfast._errors import DataError, SpecificationError
from hevfast.analysis._measures import (
    adjusted_measures,
    benchmark_figures,
    log_likelihood,
    observed,
    plain_measures,
    square_figures,
)
from hevfast.analysis._success import success_counts
from hevfast.analysis._uncertainty import normal_reach
from hevfast.data._choice_data import ChoiceData
from hevfast.data._fingerprint import fingerprint
from hevfast.data._layout import Layout
from hevfast.estimation._estimate import Estimate, covariance, covariance_kind
from hevfast.estimation._monitor import history_frame
from hevfast.estimation._space import build_space
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure
from hevfast.results._applied import AppliedModel
from hevfast.results._report import Grid, Report
from hevfast.results._success_table import SuccessTable
from hevfast.results._summary import COVARIANCE_NAMES, measures_series, summarize
from hevfast.spec._coding import Coding

if TYPE_CHECKING:
    from hevfast.models._model import Model


@dataclass(frozen=True, eq=False)
class Record:
    """All that a fit holds besides its model and its data. It is what a saved file stores.

    Attributes
    ----------
    covariances
        By kind, as `covariance` gives them. Other kinds join as they are asked for.
    options
        The fit's `fixed`, `bounds`, `equal`, `method` and `seed`, for fitting the same model again.
    extras
        Plain JSON values: what a model's own results class needs, and figures that take the data to compute.
    """

    coding: Coding
    layout: Layout
    estimate: Estimate
    cov_type: str
    covariances: dict[str, np.ndarray]
    notes: tuple[str, ...]
    options: dict[str, Any]
    extras: dict[str, Any] = field(default_factory=dict)


class Results(AppliedModel):
    """Estimates with their errors, which `model.fit(data)` returns."""

    def __init__(self, model: Model, structure: Structure, record: Record, data: ChoiceData | None) -> None:
        values = dict(zip(structure.names, record.estimate.x.tolist(), strict=True))
        super().__init__(model, values, record.coding, record.layout, data)
        self._structure, self._record = structure, record
        self._coding, self._estimate, self._notes = record.coding, record.estimate, record.notes

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that is fixed, on a bound or not identified."""
        return self._series(np.sqrt(np.abs(self._shown(self._covariance()).diagonal())), "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """Distances from 0 in standard errors; for scales and logsum parameters, from 1."""
        nulls = [parameter.null for parameter in self._structure.parameters]
        return ((self.params - nulls) / self.bse).rename("t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, from the normal law."""
        return self._series(2 * ndtr(-np.abs(self.tvalues.to_numpy())), "p")

    @property
    def status(self) -> pd.Series:
        """For each parameter: "free", "fixed", "bound" if it ended on one, or "unidentified"."""
        return self._series(self._estimate.status, "status")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The `lower` and `upper` ends of intervals that cover with probability 1 - alpha."""
        reach = normal_reach(alpha) * self.bse
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates: the fit's own, or "hessian", "bhhh", "robust" or "cluster"."""
        names = list(self._structure.names)
        return pd.DataFrame(self._shown(self._covariance(kind)), names, names)

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind `bse`."""
        return self._record.cov_type

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate."""
        return self._estimate.llf

    @property
    def nobs(self) -> int | float:
        """The number of choices, with frequencies and counts; in a panel mixture, the number of people."""
        count = self._estimate.n_observations
        return int(count) if float(count).is_integer() else count

    @property
    def df_model(self) -> int:
        """The number of estimated parameters. Equal ones count once, and fixed ones not at all."""
        return self._estimate.n_free

    @property
    def aic(self) -> float:
        """-2 llf + 2 df_model."""
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """-2 llf + df_model ln(nobs)."""
        return -2 * self.llf + self.df_model * math.log(self.nobs)

    @property
    def converged(self) -> bool:
        """Whether the gradient and Hessian at the estimate show a proper maximum."""
        return self._estimate.converged

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt the fit, with its remedy."""
        return list(self._estimate.warnings)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration.

        `phase` names the method. `effort` is the share of a full pass that it used: below 1, `llf` is an
        estimate from a subsample or fewer draws. `passes` and `seconds` add up from the start.
        """
        return history_frame(self._estimate.history)

    def fit_measures(self, data: Any = None) -> pd.Series:
        """Log-likelihoods, likelihood ratio indices and information criteria.

        Parameters
        ----------
        data
            Other cases with their choices, on which to judge the estimates. The benchmarks are then those of
            that data, and the measures that count parameters are left out.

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
        """
        if data is not None:
            predictor = observed(self._on(data))
            self._warn_if_people_unknown(predictor.data, self._structure)
            llf, nobs = log_likelihood(predictor)
            figures = benchmark_figures(predictor.data)
            figures |= square_figures(predictor, figures["odds"])
            return measures_series({"nobs": nobs, **plain_measures(llf, figures)})
        return measures_series(
            {name: getattr(self, name) for name in ("nobs", "df_model", "aic", "bic")}
            | plain_measures(self.llf, self._figures)
            | adjusted_measures(self.llf, self._figures, self.df_model, self._n_constants)
        )

    def success_table(
        self, data: Any = None, *, rule: str = "expected", conditional: bool = False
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
        """
        return SuccessTable(success_counts(self._on(data, conditional), rule), rule)

    def summary(self, alpha: float = 0.05) -> Report:
        """The estimates as a table, with intervals of coverage 1 - alpha, and any notes and warnings."""
        return summarize(self, alpha)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, for `hevfast.load`. The file holds no rows of the data."""
        from hevfast.results._saving import write_fit

        write_fit(self, path)

    def export_coefficients(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates as the CSV file of coefficients that ActivitySim reads."""
        from hevfast.results._saving import write_coefficients

        write_coefficients(self, path)

    def _complete_record(self) -> None:
        """Work out all that takes the data, so that the record alone can answer for it later."""
        if self._data is None:
            return
        self._record.extras.update(
            fingerprint=self._fingerprint, benchmarks=self._benchmarks, squares=self._squares
        )
        if self._estimator is not None:
            return
        known = self._record.covariances
        self._covariance("hessian")
        kinds = ["bhhh", "robust", *(["cluster"] if self._record.layout.cluster else [])]
        # Whoever asked for no errors may have done so because the scores are slow.
        if self.cov_type != "none" and (lacking := [kind for kind in kinds if kind not in known]):
            with Objective.on(self._structure, self._data, None) as objective:
                known.update({kind: covariance(self._estimate, kind, objective) for kind in lacking})

    @property
    def _benchmarks(self) -> dict[str, Any]:
        extras = self._record.extras
        if "benchmarks" not in extras:
            extras["benchmarks"] = benchmark_figures(self._read(None))
        return extras["benchmarks"]

    @property
    def _squares(self) -> dict[str, float]:
        extras = self._record.extras
        if "squares" not in extras:
            extras["squares"] = square_figures(self._on(None), self._benchmarks["odds"])
        return extras["squares"]

    @property
    def _figures(self) -> dict[str, Any]:
        return self._benchmarks | self._squares

    @property
    def _n_constants(self) -> int:
        """How many of the estimated parameters the constants-only model has too."""
        options = self._record.options
        space = build_space(self._structure, None, options["fixed"], options["bounds"], options["equal"])
        others = np.array([parameter.role != "constant" for parameter in self._structure.parameters], bool)
        return min(int((others @ space.members == 0).sum()), len(self._coding.alternatives) - 1)

    @property
    def _estimator(self) -> str | None:
        """The method's name, unless it is maximum likelihood."""
        return self._record.extras.get("estimator")

    @property
    def _errors_name(self) -> str:
        return self._record.extras.get("errors") or COVARIANCE_NAMES[self.cov_type]

    @property
    def _title(self) -> str:
        return self._model._title + (f", by {self._estimator}" if self._estimator else "")

    @property
    def _counts_people(self) -> bool:
        return self._structure is not self._structure.kernel and self._record.layout.panel is not None

    def _extra_grids(self) -> list[Grid]:
        """Tables that a model adds to the summary."""
        return []

    @cached_property
    def _fingerprint(self) -> str:
        return self._record.extras.get("fingerprint") or fingerprint(self._read(None))

    def _covariance(self, kind: str | None = None) -> np.ndarray:
        """For the delta method: 0 for what is fixed or on a bound, and NaN for what is not identified."""
        kind = self.cov_type if kind is None else covariance_kind(kind, self._record.layout)
        known = self._record.covariances
        if kind not in known:
            if self._estimator is not None:
                raise SpecificationError(
                    f"A fit by {self._estimator} has only its own covariance. Call cov_params() without a kind."
                )
            if kind in ("hessian", "none"):
                known[kind] = covariance(self._estimate, kind, None)
            elif self._data is None:
                raise DataError(
                    f"The {kind!r} covariance needs the data, which this fit does not hold. Fit again."
                )
            else:
                with Objective.on(self._structure, self._data, None) as objective:
                    known[kind] = covariance(self._estimate, kind, objective)
        return known[kind]

    def _shown(self, matrix: np.ndarray) -> np.ndarray:
        free = np.array([status == "free" for status in self._estimate.status], bool)
        return np.where(free & free[:, None], matrix, np.nan)

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._index.copy(), name=name)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._structure.names)

    def _structure_for(self, data: ChoiceData) -> Structure:
        if set(data.alternatives) <= set(self._coding.alternatives):
            return self._structure
        return super()._structure_for(data)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<{self._title}: log-likelihood {self.llf:.3f}, {self.df_model} parameters, {state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
