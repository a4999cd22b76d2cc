"""What a latent class model says of its classes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hevfast.analysis._membership import class_index, membership, profiles, shares_by_class, sizes_and_slopes
from hevfast.likelihood._classes import ClassStructure
from hevfast.results._applied import AppliedModel
from hevfast.results._report import Grid, number
from hevfast.results._results import Results


class AppliedLatentClass(AppliedModel):
    """A latent class model with given coefficients, which `LatentClass.at(params)` returns."""

    def membership(self, data: Any = None, *, conditional: bool = False) -> pd.DataFrame:
        """Each person's probability of each class; each case's, if the data has no panel column.

        These are the priors, from the covariates. With `conditional` they are the posteriors, given the
        person's choices too.
        """
        return membership(self._on(data, conditional), conditional)

    def class_sizes(self, data: Any = None) -> pd.DataFrame:
        """Each class's `size`, the weighted mean over people of its prior. Without a fit, `std_error` is NaN."""
        sizes, _ = sizes_and_slopes(self._on(data))
        return pd.DataFrame({"size": sizes, "std_error": np.nan}, class_index(len(sizes)))

    def class_profiles(
        self, variables: str | Sequence[str] | None = None, data: Any = None, *, conditional: bool = False
    ) -> pd.DataFrame:
        """The mean of each variable among the people of each class, and among `all`.

        `variables` is a formula, or a list of case-level columns or terms, and defaults to the membership
        covariates. A category gives the share of each level. With `conditional`, people count by their
        posterior membership.
        """
        return profiles(self._on(data, conditional), variables, conditional)

    def class_shares(self, data: Any = None, *, conditional: bool = False) -> pd.DataFrame:
        """The alternatives' shares of the choices made within each class."""
        return shares_by_class(self._on(data, conditional))


class LatentClassResults(AppliedLatentClass, Results):
    """A fitted `LatentClass`."""

    _structure: ClassStructure

    def class_sizes(self, data: Any = None) -> pd.DataFrame:
        """Each class's `size`, the weighted mean over people of its prior, and its `std_error`.

        The errors come from those of the membership coefficients, and take the covariates as given.
        """
        if data is None:
            sizes, slopes = (
                np.array(self._record.extras[key]) for key in ("class_sizes", "class_size_slopes")
            )
        else:
            sizes, slopes = sizes_and_slopes(self._on(data))
        gammas = self._structure.in_membership
        variances = ((slopes @ self._covariance()[np.ix_(gammas, gammas)]) * slopes).sum(axis=1)
        errors = np.sqrt(np.where(variances > 0, variances, np.nan))
        return pd.DataFrame({"size": sizes, "std_error": errors}, class_index(len(sizes)))

    def class_params(self) -> pd.DataFrame:
        """The estimates with a column for each class. Shared ones repeat, and the base's membership is 0."""
        structure, x = self._structure, self._estimate.x
        covariates = [parameter.name for parameter in structure.membership.covariates.parameters]
        gammas = np.append(x[structure.in_membership], np.zeros(len(covariates)))
        values = np.hstack((x[structure.by_class], gammas.reshape(structure.n_classes, len(covariates))))
        return pd.DataFrame(
            values.T, [*structure.kernel.names, *covariates], class_index(structure.n_classes)
        )

    @property
    def entropy(self) -> float:
        """How well the choices tell the classes apart: 1 less the posteriors' mean entropy over log(classes).

        It is 1 if everyone's class is certain, and NaN with one class.
        """
        entropy = self._record.extras["entropy"]
        return math.nan if entropy is None else entropy

    @property
    def starts(self) -> pd.Series:
        """How many starts were `tried`, were `finished` and not dropped early, and `reached` the best optimum."""
        return pd.Series(self._record.extras["starts"], name="starts")[["tried", "finished", "reached"]]

    def _extra_grids(self) -> list[Grid]:
        sizes = [[str(name), *map(number, row)] for name, *row in self.class_sizes().itertuples()]
        facts = [("Entropy", f"{self.entropy:.3f}")] if len(sizes) > 1 else []
        tried, finished, reached = self.starts
        facts += [("Starts tried", f"{tried:,}"), ("Starts finished", f"{finished:,}")]
        facts += [("Starts that reached the best", f"{reached:,}")]
        return [Grid(sizes, ["", "size", "std. error"]), Grid(facts)]
