"""A fitted model: its errors, its measures of fit, and what those rest on."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from hevfast._errors import DataError, SpecificationError, warn
from hevfast.analysis._benchmarks import benchmark_figures
from hevfast.analysis._measures import (
    adjusted_measures,
    log_likelihood,
    observed,
    plain_measures,
    square_figures,
)
from hevfast.analysis._predictor import Evaluator
from hevfast.analysis._uncertainty import Uncertainty, delta_errors, normal_reach
from hevfast.data._choice_data import Sample
from hevfast.data._fingerprint import fingerprint
from hevfast.data._layout import Layout
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure
from hevfast.optimize._covariance import (
    Clusters,
    clusters_of,
    covariance_doubts,
    covariance_kind,
    covariances,
)
from hevfast.optimize._problem import Record, Specification
from hevfast.optimize._space import Space, build_space
from hevfast.results._application import Application
from hevfast.spec._coding import Coding

_COVARIANCE_NAMES = {
    "hessian": "inverse Hessian",
    "bhhh": "BHHH",
    "robust": "robust (sandwich)",
    "cluster": "clustered",
    "none": "not computed",
}

# The measures of fit, in order.
MEASURE_LABELS = {
    "nobs": "Observations",
    "df_model": "Estimated parameters",
    "llf": "Log-likelihood",
    "ll_zero": "Log-likelihood at zero",
    "ll_constants": "Log-likelihood, constants only",
    "rho2_zero": "Rho-squared against zero",
    "rho2_zero_adjusted": "Adjusted rho-squared against zero",
    "rho2_constants": "Rho-squared against constants",
    "rho2_constants_adjusted": "Adjusted rho-squared against constants",
    "sum_of_squares": "Sum of squared residuals",
    "r2": "R-squared",
    "aic": "AIC",
    "bic": "BIC",
}


class Fit(Application):
    """What stands behind `Results`, whose attributes of the same names say what these mean."""

    coding: Coding
    layout: Layout

    def __init__(
        self, specification: Specification, structure: Structure, record: Record, data: Sample | None
    ) -> None:
        values = dict(zip(structure.names, record.estimate.x.tolist(), strict=True))
        super().__init__(specification, values, record.coding, record.layout, data)
        self.structure, self.record, self.estimate = structure, record, record.estimate
        self.llf, self.df_model = self.estimate.llf, self.estimate.n_free
        self.converged = self.estimate.converged
        self.cov_type, self.said = record.cov_type, (*record.notes, *self.estimate.warnings)

    @property
    def bse(self) -> pd.Series:
        return self._series(np.sqrt(np.abs(self._shown(self.covariance()).diagonal())), "std_error")

    @property
    def tvalues(self) -> pd.Series:
        nulls = [parameter.null for parameter in self.structure.parameters]
        return ((self.params - nulls) / self.bse).rename("t")

    @property
    def pvalues(self) -> pd.Series:
        return self._series(self.clusters().pvalues(self.tvalues.to_numpy()), "p")

    @property
    def status(self) -> pd.Series:
        return self._series(self.estimate.status, "status")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        margin = normal_reach(alpha) * self.clusters().widening(alpha) * self.bse
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    @property
    def nobs(self) -> int | float:
        count = self.estimate.n_observations
        return int(count) if float(count).is_integer() else count

    @property
    def aic(self) -> float:
        return -2 * self.llf / self.mean_weight + 2 * self.df_model

    @property
    def bic(self) -> float:
        return -2 * self.llf / self.mean_weight + self.df_model * math.log(self.n_weighed)

    def cov_params(self, kind: str | None) -> pd.DataFrame:
        if kind is not None:
            warn(*self.unsaid(self.covariance_doubts(kind)))
        return pd.DataFrame(self._shown(self.covariance(kind)), self.index.copy(), self.index.copy())

    def measures(self, data: Any = None) -> pd.Series:
        if data is not None:
            predictor = observed(self.predictor(data))
            self.warn_if_people_unknown(predictor.data, self.structure)
            llf, nobs = log_likelihood(predictor)
            figures = benchmark_figures(predictor.data)
            figures |= square_figures(predictor, figures["odds"])
            return measures_series({"nobs": nobs, **plain_measures(llf, figures)})
        return measures_series(
            {"nobs": self.nobs, "df_model": self.df_model, "aic": self.aic, "bic": self.bic}
            | plain_measures(self.llf, self.figures)
            | self.adjusted_measures(self.llf, self.df_model)
        )

    def space(self) -> Space:
        """The coordinates that the fit was free to move."""
        options = self.record.options
        return build_space(self.structure, None, options["fixed"], options["bounds"], options["equal"])

    @property
    def has_errors(self) -> bool:
        return self.cov_type != "none"

    def uncertainty(
        self, evaluator: Evaluator, errors: str | None, alpha: float, draws: int, seed: int
    ) -> Uncertainty | None:
        """A new alternative's copied parameters vary with their sources, and its others are held."""
        if errors is None or not self.has_errors:
            return super().uncertainty(evaluator, errors, alpha, draws, seed)
        position = {name: k for k, name in enumerate(self.values)}
        rows = [position.get(evaluator.sources.get(name, name), -1) for name in evaluator.structure.names]
        matrix = np.pad(self.covariance(), (0, 1))[np.ix_(rows, rows)]
        found = Uncertainty(evaluator.structure, evaluator.x, matrix, errors, alpha, draws, seed)
        return replace(found, widening=self.clusters().widening(alpha))

    def error_along(self, slopes: np.ndarray) -> float:
        """The error of a figure with this gradient; NaN if nothing that it depends on was estimated."""
        used = np.flatnonzero(slopes)
        return float(delta_errors(slopes[used], self.covariance()[np.ix_(used, used)]))

    def covariance(self, kind: str | None = None) -> np.ndarray:
        """For the delta method: 0 for what is fixed or on a bound, and NaN for what is not identified."""
        kind = self.cov_type if kind is None else self._stored_kind(covariance_kind(kind, self.layout))
        known = self.record.covariances
        if kind not in known:
            if self.estimator is not None:
                raise SpecificationError(
                    f"A fit by {self.estimator} has only its own covariance. Call cov_params() without a kind."
                )
            if kind in ("hessian", "none"):
                known.update(covariances(self.estimate, kind, None))
            elif self.data is None:
                raise DataError(
                    f"The {kind!r} covariance needs the data, which this fit does not hold. Fit again."
                )
            else:
                with Objective.on(self.structure, self.data, None) as objective:
                    known.update(covariances(self.estimate, kind, objective) | known)
        return known[kind]

    def clusters(self, kind: str | None = None) -> Clusters:
        """The groups behind the errors, which give the distribution of tests and intervals."""
        if "errors" in self.record.extras:
            return Clusters()
        return clusters_of(kind or self.cov_type, self.census)

    def covariance_doubts(self, kind: str | None) -> list[str]:
        matrix, kind = self.covariance(kind), kind or self.cov_type
        if self.estimator is not None:
            return self.clusters(kind).doubts()
        if self.census is None and kind != self.cov_type and self._robust_by_choice(kind):
            return [self.assumption(kind) or ""]
        return covariance_doubts(self.estimate, self.structure.names, kind, matrix, self.census)

    def assumption(self, kind: str | None = None) -> str | None:
        """What errors of this kind take as independent, where the data suggests that it is not."""
        kind, layout = kind or self.cov_type, self.layout
        if self._robust_by_choice(kind):
            remedy = "" if "errors" in self.record.extras else " Fit again for errors by person."
            return f"The errors take each person's choices as independent, and may be too small.{remedy}"
        if kind not in ("hessian", "bhhh"):
            return None
        if self.repeats_people:
            return (
                "The errors assume that each person's choices are independent, and are too small if they are "
                'not. In a panel, cov="robust" gives errors by person.'
            )
        if layout.cluster not in (None, layout.panel):
            return 'The errors assume that the cases of a cluster are independent. cov="cluster" does not.'
        return None

    @property
    def errors_name(self) -> str:
        name = self.record.extras.get("errors") or _COVARIANCE_NAMES[self.cov_type]
        return name + (", by person" if self.clusters().noun == "people" else "")

    @property
    def estimator(self) -> str | None:
        """The method's name, unless it is maximum likelihood."""
        return self.record.extras.get("estimator")

    @property
    def title(self) -> str:
        return self.specification.title + (f", by {self.estimator}" if self.estimator else "")

    @property
    def counts_people(self) -> bool:
        return self.structure.is_mixture and self.layout.panel is not None

    @property
    def repeats_people(self) -> bool:
        """Whether some person made several choices, which the likelihood takes as independent."""
        if self.layout.panel is None or self.counts_people:
            return False
        people = None if self.census is None else self.census.get("people")
        return self.census is None or people is None or people["number"] < self.census["choices"]

    @property
    def census(self) -> dict[str, Any] | None:
        """See `census_figures`. The first files of version 1 lack them."""
        return self.record.census or self.record.extras.get("sample")

    @property
    def mean_weight(self) -> float:
        """The mean over choices, in a panel mixture too, so that all models of one sample have the same."""
        return 1.0 if self.census is None else self.census["mean_weight"]

    @property
    def lacks_mean_weight(self) -> bool:
        return self.census is None and self.layout.weighted

    def recovered_mean_weight(self) -> float | None:
        """The mean weight of a file that lacks it, if what the file holds gives it away."""
        if self.counts_people:  # then the number of choices is not known
            return None
        if "nests" in self.record.extras:
            return self.record.extras["nests"]["weight"] / self.nobs
        known = self.benchmarks
        shares = np.array(known["odds"]) / sum(known["odds"])
        # Both give the total weight if every case has every alternative, and otherwise they disagree.
        total, entropy = -known["ll_zero"] / math.log(len(shares)), scipy.special.entr(shares).sum()
        agree = entropy > 0 and math.isclose(-known["ll_constants"], total * entropy, rel_tol=1e-9)
        return total / self.nobs if agree and np.ptp(shares) > 1e-6 else None

    @property
    def n_weighed(self) -> float:
        """The observations that carry weight."""
        if self.census is None or not self.layout.weighted:
            return self.nobs
        people = self.census.get("people") if self.counts_people else None
        return self.census["choices"] if people is None else people["number"]

    @property
    def benchmarks(self) -> dict[str, Any]:
        extras = self.record.extras
        if "benchmarks" not in extras:
            extras["benchmarks"] = benchmark_figures(self.read(None))
        return extras["benchmarks"]

    @property
    def squares(self) -> dict[str, float]:
        extras = self.record.extras
        if "squares" not in extras:
            extras["squares"] = square_figures(
                replace(self.predictor(None), data=self.read(None)), self.benchmarks["odds"]
            )
        return extras["squares"]

    @property
    def figures(self) -> dict[str, Any]:
        return self.benchmarks | self.squares

    def adjusted_measures(self, llf: float, n_parameters: int) -> dict[str, float]:
        """Of a model with this fit's data and constants."""
        mean = self.mean_weight
        logs = {name: self.benchmarks[name] / mean for name in ("ll_zero", "ll_constants")}
        return adjusted_measures(llf / mean, logs, n_parameters, self._n_constants)

    @cached_property
    def fingerprint(self) -> str:
        return self.record.extras.get("fingerprint") or fingerprint(self.read(None).parts)

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(self.structure.names)

    def complete_record(self) -> None:
        """Work out all that takes the data, so that the record alone can answer for it later."""
        if self.data is None:
            return
        self.record.extras.update(
            fingerprint=self.fingerprint,
            benchmarks=self.benchmarks,
            squares=self.squares,
            sample=self.census,
        )
        if self.estimator is not None:
            return
        known = self.record.covariances
        self.covariance("hessian")
        kinds = ["bhhh", self._stored_kind("robust"), *(["cluster"] if self.layout.cluster else [])]
        # Whoever asked for no errors may have done so because the scores are slow.
        if self.cov_type != "none" and (lacking := [kind for kind in kinds if kind not in known]):
            with Objective.on(self.structure, self.data, None) as objective:
                for kind in lacking:
                    if kind not in known:
                        known.update(covariances(self.estimate, kind, objective) | known)

    @property
    def _n_constants(self) -> int:
        """How many of the estimated parameters the constants-only model has too."""
        others = np.array([parameter.role != "constant" for parameter in self.structure.parameters], bool)
        return min(int((others @ self.space().members == 0).sum()), len(self.coding.alternatives) - 1)

    def _robust_by_choice(self, kind: str) -> bool:
        """Whether these are robust errors from a file whose writer did not sum them by person."""
        return kind == "robust" and self.repeats_people and not self.clusters(kind).noun

    def _stored_kind(self, kind: str) -> str:
        """In a panel without clusters "robust" and "cluster" are one matrix, which is kept once."""
        by_person = self.layout.cluster is None and self.layout.panel is not None
        if not by_person or kind not in ("robust", "cluster") or self._robust_by_choice("robust"):
            return kind
        return "cluster" if self.cov_type == "cluster" else "robust"

    def _shown(self, matrix: np.ndarray) -> np.ndarray:
        free = np.array([status == "free" for status in self.estimate.status], bool)
        return np.where(free & free[:, None], matrix, np.nan)

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self.index.copy(), name=name)

    def _structure_for(self, data: Sample) -> Structure:
        if set(data.alternatives) <= set(self.coding.alternatives):
            return self.structure
        return super()._structure_for(data)


def measures_series(values: Mapping[str, float]) -> pd.Series:
    ordered = {name: values[name] for name in MEASURE_LABELS if name in values}
    return pd.Series(ordered, name="measure", dtype=float)
