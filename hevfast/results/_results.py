"""A fitted model."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import entr

from hevfast._errors import DataError, SpecificationError, warn
from hevfast.analysis._measures import (
    adjusted_measures,
    benchmark_figures,
    log_likelihood,
    observed,
    plain_measures,
    square_figures,
)
from hevfast.analysis._predictor import Evaluator
from hevfast.analysis._success import success_counts
from hevfast.analysis._uncertainty import Uncertainty, normal_reach
from hevfast.data._choice_data import ChoiceData
from hevfast.data._fingerprint import fingerprint
from hevfast.data._layout import Layout
from hevfast.estimation._clusters import Clusters
from hevfast.estimation._estimate import Estimate, clusters_of, covariance, covariance_doubts, covariance_kind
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
    sample
        The fit's `sample_figures`. They join the extras when it is saved.
    """

    coding: Coding
    layout: Layout
    estimate: Estimate
    cov_type: str
    covariances: dict[str, np.ndarray]
    notes: tuple[str, ...]
    options: dict[str, Any]
    extras: dict[str, Any] = field(default_factory=dict)
    sample: dict[str, Any] | None = None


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
        """Two-sided p-values of `tvalues`, from the normal law, or Student's if the errors go by cluster or person."""
        return self._series(self._clusters().pvalues(self.tvalues.to_numpy()), "p")

    @property
    def status(self) -> pd.Series:
        """For each parameter: "free", "fixed", "bound" if it ended on one, or "unidentified"."""
        return self._series(self._estimate.status, "status")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The `lower` and `upper` ends of intervals that cover with probability 1 - alpha."""
        reach = normal_reach(alpha) * self._clusters().widening(alpha) * self.bse
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def cov_params(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the estimates: the fit's own, or "hessian", "bhhh", "robust" or "cluster".

        In a panel "robust" goes by person, and so does "cluster" if the data has no clusters.
        """
        names = list(self._structure.names)
        if kind is not None:
            for doubt in self._covariance_doubts(kind):
                if doubt not in self.warnings:
                    warn(doubt)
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
        """-2 llf + 2 df_model, with any sampling weights scaled to a mean of 1."""
        return -2 * self.llf / self._mean_weight + 2 * self.df_model

    @property
    def bic(self) -> float:
        """-2 llf + df_model ln(nobs), with any sampling weights scaled to a mean of 1.

        Observations whose weight is 0 do not count.
        """
        return -2 * self.llf / self._mean_weight + self.df_model * math.log(self._n_weighed)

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
            | self._adjusted_measures(self.llf, self.df_model)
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
        """Write the estimates as the CSV file of coefficients that ActivitySim reads.

        A nest's value is its logsum parameter over its parent's, since ActivitySim multiplies them down the
        tree. A model that ActivitySim cannot apply is written with a warning.
        """
        from hevfast.results._saving import write_coefficients

        write_coefficients(self, path)

    def _complete_record(self) -> None:
        """Work out all that takes the data, so that the record alone can answer for it later."""
        if self._data is None:
            return
        self._record.extras.update(
            fingerprint=self._fingerprint,
            benchmarks=self._benchmarks,
            squares=self._squares,
            sample=self._sample,
        )
        if self._estimator is not None:
            return
        known = self._record.covariances
        self._covariance("hessian")
        kinds = ["bhhh", self._stored_kind("robust"), *(["cluster"] if self._record.layout.cluster else [])]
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
            extras["squares"] = square_figures(self._on_fitted_sets(), self._benchmarks["odds"])
        return extras["squares"]

    @property
    def _figures(self) -> dict[str, Any]:
        return self._benchmarks | self._squares

    def _adjusted_measures(self, llf: float, n_parameters: int) -> dict[str, float]:
        """Of a model with this fit's data and constants."""
        mean = self._mean_weight
        logs = {name: self._benchmarks[name] / mean for name in ("ll_zero", "ll_constants")}
        return adjusted_measures(llf / mean, logs, n_parameters, self._n_constants)

    @property
    def _sample(self) -> dict[str, Any] | None:
        """See `sample_figures`. The first files of version 1 lack them."""
        return self._record.sample or self._record.extras.get("sample")

    @property
    def _mean_weight(self) -> float:
        """The mean over choices, in a panel mixture too, so that all models of one sample have the same."""
        return 1.0 if self._sample is None else self._sample["mean_weight"]

    @property
    def _lacks_mean_weight(self) -> bool:
        return self._sample is None and self._record.layout.weighted

    def _recovered_mean_weight(self) -> float | None:
        """The mean weight of a file that lacks it, if what the file holds gives it away."""
        if self._counts_people:  # then the number of choices is not known
            return None
        if "nests" in self._record.extras:
            return self._record.extras["nests"]["weight"] / self.nobs
        known = self._benchmarks
        shares = np.array(known["odds"]) / sum(known["odds"])
        # Both give the total weight if every case has every alternative, and otherwise they disagree.
        total, entropy = -known["ll_zero"] / math.log(len(shares)), entr(shares).sum()
        agree = entropy > 0 and math.isclose(-known["ll_constants"], total * entropy, rel_tol=1e-9)
        return total / self.nobs if agree and np.ptp(shares) > 1e-6 else None

    @property
    def _n_weighed(self) -> float:
        """The observations that carry weight."""
        if self._sample is None or not self._record.layout.weighted:
            return self.nobs
        people = self._sample.get("people") if self._counts_people else None
        return self._sample["choices"] if people is None else people["number"]

    def _clusters(self, kind: str | None = None) -> Clusters:
        """The groups behind the errors, which give the law of tests and intervals."""
        if "errors" in self._record.extras:
            return Clusters()
        return clusters_of(kind or self.cov_type, self._sample)

    def _uncertainty(
        self, evaluator: Evaluator, errors: str | None, alpha: float, draws: int, seed: int
    ) -> Uncertainty | None:
        found = super()._uncertainty(evaluator, errors, alpha, draws, seed)
        return found and replace(found, widening=self._clusters().widening(alpha))

    def _covariance_doubts(self, kind: str | None) -> list[str]:
        matrix, kind = self._covariance(kind), kind or self.cov_type
        if self._estimator is not None:
            return self._clusters(kind).doubts()
        if self._sample is None and kind != self.cov_type and self._robust_by_choice(kind):
            return [self._assumption(kind) or ""]
        return covariance_doubts(self._estimate, self._structure.names, kind, matrix, self._sample)

    @property
    def _repeats_people(self) -> bool:
        """Whether some person made several choices, which the likelihood takes as independent."""
        if self._record.layout.panel is None or self._counts_people:
            return False
        people = None if self._sample is None else self._sample.get("people")
        return self._sample is None or people is None or people["number"] < self._sample["choices"]

    def _robust_by_choice(self, kind: str) -> bool:
        """Whether these are robust errors from a file whose writer did not sum them by person."""
        return kind == "robust" and self._repeats_people and not self._clusters(kind).noun

    def _assumption(self, kind: str | None = None) -> str | None:
        """What errors of this kind take as independent, where the data suggests that it is not."""
        kind, layout = kind or self.cov_type, self._record.layout
        if self._robust_by_choice(kind):
            remedy = "" if "errors" in self._record.extras else " Fit again for errors by person."
            return f"The errors take each person's choices as independent, and may be too small.{remedy}"
        if kind not in ("hessian", "bhhh"):
            return None
        if self._repeats_people:
            return (
                "The errors assume that each person's choices are independent, and are too small if they are "
                'not. In a panel, cov="robust" gives errors by person.'
            )
        if layout.cluster not in (None, layout.panel):
            return 'The errors assume that the cases of a cluster are independent. cov="cluster" does not.'
        return None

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
        name = self._record.extras.get("errors") or COVARIANCE_NAMES[self.cov_type]
        return name + (", by person" if self._clusters().noun == "people" else "")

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
        kind = (
            self.cov_type if kind is None else self._stored_kind(covariance_kind(kind, self._record.layout))
        )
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

    def _stored_kind(self, kind: str) -> str:
        """In a panel without clusters "robust" and "cluster" are one matrix, which is kept once."""
        by_person = self._record.layout.cluster is None and self._record.layout.panel is not None
        if not by_person or kind not in ("robust", "cluster") or self._robust_by_choice("robust"):
            return kind
        return "cluster" if self.cov_type == "cluster" else "robust"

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
