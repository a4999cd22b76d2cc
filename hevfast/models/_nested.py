"""Nested logit, and its extension with covariance heterogeneity."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, show, suggest
from hevfast._native._types import Kernel
from hevfast.analysis._predictor import Evaluator, case_weights
from hevfast.data._choice_data import Label, Sample
from hevfast.data._table import Table
from hevfast.kernels._nested import ROOT, Link, nested_kernel
from hevfast.likelihood._nests import LogsumSummary, Nesting
from hevfast.likelihood._objective import Objective
from hevfast.models._kernel_model import KernelModel, KernelSpecification
from hevfast.models._model import AppliedModel, Data, Model, Results, specification_of
from hevfast.models._nests import (
    LAMBDA_GUARD,
    LAMBDA_HEADER,
    Nests,
    NestTree,
    check_nests,
    lambda_cells,
    lambda_columns,
    review_nests,
)
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._search import Search
from hevfast.optimize._space import Space
from hevfast.results._report import TextTable, number
from hevfast.spec._design import DesignBuilder, Parameter
from hevfast.spec._formula import parse_terms
from hevfast.spec._group_scale import GroupScale
from hevfast.spec._utility import Utility

LINKS = {"logistic": Link.LOGISTIC, "normal": Link.NORMAL}
FORMS = ("product", "additive")
# An index starts where its link is about 3/4: near MNL, yet far from the flat top.
INDEX_STARTS = {Link.LOGISTIC: 1.0, Link.NORMAL: 0.6}


class AppliedNestedLogit(AppliedModel):
    """A nested logit with given coefficients."""

    _applied_type: type[AppliedNestedLogit]

    def lambdas(self, data: Data | None = None) -> pd.DataFrame:
        """Each case's logsum parameters.

        Parameters
        ----------
        data
            The cases. The default is the fitted data.

        Returns
        -------
        pandas.DataFrame
            `(cases, nests)`.
        """
        predictor = self._application.predictor(data)
        return pd.DataFrame(
            np.concatenate(list(predictor.map(_lambdas))), predictor.data.cases, self._nests()
        )

    def nest_correlations(self, data: Data | None = None) -> pd.DataFrame:
        """Each case's correlation, 1 - lambda^2, between the errors of two members of each nest.

        Parameters
        ----------
        data
            The cases. The default is the fitted data.

        Returns
        -------
        pandas.DataFrame
            `(cases, nests)`.
        """
        return 1 - self.lambdas(data) ** 2

    def error_correlations(self, data: Data | None = None) -> pd.DataFrame:
        """The correlations between the alternatives' errors.

        Two alternatives have 1 - lambda^2 of the innermost nest that holds both, and 0 if none does.
        With covariates it is the weighted mean over the cases.

        Parameters
        ----------
        data
            The cases. The default is the fitted data.

        Returns
        -------
        pandas.DataFrame
            `(alternatives, alternatives)`.
        """
        predictor = self._application.predictor(data)
        totals = np.sum(list(predictor.map_counted(_weighted_squares)), axis=0)
        if not totals[-1] > 0:
            raise DataError("Every case has a weight or frequency of 0, so there is no mean correlation.")
        matrix = Nesting(predictor.evaluator.structure.kernel).correlations(totals[:-1] / totals[-1])
        return pd.DataFrame(matrix, predictor.alternatives, predictor.alternatives)

    def _nests(self) -> pd.Index:
        return pd.Index(tree_of(self.model).names, name="nest")


class NestedResults(AppliedNestedLogit, Results):
    """A fitted nested logit."""

    def nest_table(self) -> pd.DataFrame:
        """A row for each nest. With covariates, `lambda` and `correlation` are weighted means over the cases.

        Returns
        -------
        pandas.DataFrame
            `(nests, 12)`: `parent`; `lambda` with its `std_error`, and `t` and `p` against 1; its `reciprocal`,
            Biogeme's mu, with `reciprocal_std_error`; `correlation`; the `lowest` and `highest` lambda of any case;
            and whether any is `above_one` or `above_parent`, which is inconsistent with utility maximisation.
        """
        logsums, names = self._logsums(), tree_of(self.model).names
        error = np.array([self._fit.error_along(slopes) for slopes in logsums.slopes])
        columns = {
            "parent": [None if parent == ROOT else names[parent] for parent in tree_of(self.model).parents],
            **lambda_columns(self._fit, logsums.mean, error),
            "correlation": 1 - logsums.mean_square,
            "lowest": logsums.lowest,
            "highest": logsums.highest,
            "above_one": logsums.above_one > 0,
            "above_parent": logsums.above_parent > 0,
        }
        return pd.DataFrame(columns, self._nests())

    def error_correlations(self, data: Data | None = None) -> pd.DataFrame:
        """The correlations between the alternatives' errors, as in `AppliedNestedLogit.error_correlations`.

        Parameters
        ----------
        data
            The cases. The default is the fitted ones, even for a fit that was loaded from a file.

        Returns
        -------
        pandas.DataFrame
            `(alternatives, alternatives)`.
        """
        if data is not None:
            return super().error_correlations(data)
        labels = pd.Index(self._fit.coding.alternatives, name=self._fit.layout.alt, tupleize_cols=False)
        return pd.DataFrame(
            Nesting(self._fit.structure.kernel).correlations(self._logsums().mean_square), labels, labels
        )

    def _logsums(self) -> LogsumSummary:
        return LogsumSummary.from_plain(self._fit.record.extras["nests"])

    def _extra_tables(self) -> list[TextTable]:
        table = self.nest_table()
        varies = bool((table.lowest < table.highest).any())
        header = ["", *LAMBDA_HEADER, "correlation"]
        header += ["lowest", "highest"] * varies
        rows = []
        for name, nest in table.iterrows():
            flag = "above 1" if nest.above_one else "above parent" if nest.above_parent else ""
            rest = [nest.correlation] + [nest.lowest, nest.highest] * varies
            rows.append([str(name), *lambda_cells(nest), *map(number, rest), flag])
        return [TextTable(rows, [*header, ""], "Nests, as means over the cases" if varies else "Nests")]


class NestedLogit(KernelModel, kind="nested"):
    """Nested logit of any depth; with `covariates`, the COVNL model of Bhat (1997a).

    Each nest has a logsum parameter, `lambda[nest]`, against the root's 1. It is free to pass 1 or its
    parent's, and the fit warns if it does.

    Parameters
    ----------
    utility
        A formula or a mapping, as for `MNL`.
    nests
        `{name: members}`, where a member is an alternative or the name of another nest. Alternatives that
        no nest lists stand alone.
    covariates
        `{nest: formula}` of case-level terms, such as `"income + log(dist)"`. That nest's lambda is its
        parent's times F(index), with parameters `lambda[nest].const`, `lambda[nest].income` and so on.
    link
        F: "logistic" or "normal".
    form
        "product" is as above. "additive" is Bhat's equation 7, for one nest inside another where both have
        covariates: the inner lambda is F(its index), and the outer F(the inner's index + exp(its own)).
    base, scale
        As for `MNL`.
    """

    _applied_type = AppliedNestedLogit
    _results_type = NestedResults

    def __init__(
        self,
        utility: Utility,
        nests: Nests,
        *,
        covariates: Mapping[str, str] | None = None,
        link: str = "logistic",
        form: str = "product",
        base: Label | None = None,
        scale: GroupScale | None = None,
    ) -> None:
        tree = NestTree(nests)
        covariates = _read_covariates(covariates, tree)
        for argument, value, known in (("link", link, LINKS), ("form", form, FORMS)):
            if not isinstance(value, str) or value not in known:
                raise SpecificationError(f"There is no {argument} {value!r}. {suggest(value, known)}")
        if link != "logistic" and not covariates:
            raise SpecificationError(
                f"link={link!r} acts on covariates, and there are none. Give some, or leave it out."
            )
        partners = tree.partners(covariates) if form == "additive" else [-1] * len(tree.names)
        super().__init__(_Nested(utility, base, scale, tree, covariates, link, form, partners))


@dataclass(eq=False, repr=False)
class _Nested(KernelSpecification):
    tree: NestTree
    covariates: dict[str, str]
    link: str
    form: str
    partners: list[int]

    @property
    def title(self) -> str:
        return "Nested logit with covariance heterogeneity" if self.covariates else "Nested logit"

    def arguments(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {"utility": self.utility, "nests": self.tree.members}
        if self.covariates:
            arguments |= {"covariates": self.covariates, "link": self.link, "form": self.form}
        return arguments | super().arguments()

    def add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        tree = self.tree
        homes = tree.homes(builder.coding, self.likes)
        links = [LINKS[self.link] if name in self.covariates else Link.DIRECT for name in tree.names]
        for name, link, partner in zip(tree.names, links, self.partners, strict=True):
            if link == Link.DIRECT:
                builder.constant_index(
                    Parameter(f"lambda[{name}]", "lambda", start=1, null=1, guard=LAMBDA_GUARD, nest=name)
                )
            else:
                start = INDEX_STARTS[link] if partner < 0 else -0.5
                builder.covariate_index(
                    Parameter(f"lambda[{name}]", "index", start, nest=name), self.covariates[name]
                )
        return nested_kernel([*homes, *tree.parents], links, self.partners)

    def check_free(self, space: Space, data: Sample) -> None:
        check_nests(space, data, self.tree.names)

    def maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        estimate, extras = super().maximize(search)
        logsums = Nesting(search.objective.structure.kernel).summary(search.objective, estimate.x)
        return estimate, extras | {"nests": logsums.to_plain()}

    def review(self, estimate: Estimate, objective: Objective, data: Sample) -> Estimate:
        return review_nests(estimate, objective, self.tree.names)


def _read_covariates(covariates: Mapping[str, str] | None, tree: NestTree) -> dict[str, str]:
    if not isinstance(covariates, Mapping | None):
        raise SpecificationError(
            f"covariates must map nests to formulas, as in {{{tree.names[0]!r}: 'income'}}, not be {covariates!r}."
        )
    for name, formula in (covariates or {}).items():
        if name not in tree.names:
            raise SpecificationError(
                f"covariates names {show(name)}, which is not a nest. {suggest(name, tree.names)}"
            )
        if not any(parse_terms(formula)):
            raise SpecificationError(
                f"The covariates of nest {name!r} are empty. Give terms, or '1' for a constant alone."
            )
    return dict(covariates or {})


def tree_of(model: Model) -> NestTree:
    specification = specification_of(model)
    assert isinstance(specification, _Nested)
    return specification.tree


def _lambdas(table: Table, evaluator: Evaluator) -> np.ndarray:
    return Nesting(evaluator.structure.kernel).by_case(table, evaluator.x)


def _weighted_squares(table: Table, evaluator: Evaluator) -> np.ndarray:
    """The weighted sum of each lambda's square, and last the sum of the weights."""
    weight = case_weights(table)
    return np.append(weight @ _lambdas(table, evaluator) ** 2, weight.sum())
