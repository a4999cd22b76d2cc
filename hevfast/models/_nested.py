"""Nested logit, and its extension with covariance heterogeneity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hevfast._errors import SpecificationError, show, suggest
from hevfast._native._types import Kernel
from hevfast.analysis._nesting import Nesting
from hevfast.data._choice_data import ChoiceData
from hevfast.estimation._estimate import Estimate
from hevfast.estimation._search import Search
from hevfast.estimation._space import Space
from hevfast.kernels._nested import Link, nested_kernel
from hevfast.likelihood._objective import Objective
from hevfast.models._kernel_model import KernelModel
from hevfast.models._nest_checks import check_nests, review_nests
from hevfast.models._nest_tree import Nests, NestTree
from hevfast.results._nested import AppliedNestedLogit, NestedResults
from hevfast.spec._design import DesignBuilder, Parameter
from hevfast.spec._formula import parse_terms
from hevfast.spec._group_scale import GroupScale
from hevfast.spec._utility import Utility

LINKS = {"logistic": Link.LOGISTIC, "normal": Link.NORMAL}
FORMS = ("product", "additive")
# An index starts where its link is about 3/4: near MNL, yet far from the flat top.
INDEX_STARTS = {Link.LOGISTIC: 1.0, Link.NORMAL: 0.6}
LAMBDA_GUARD = (1e-3, 1e3)


class NestedLogit(KernelModel):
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
        base: Any = None,
        scale: GroupScale | None = None,
    ) -> None:
        super().__init__(utility, base=base, scale=scale)
        self._tree = tree = NestTree(nests)
        self._covariates = _read_covariates(covariates, tree)
        for argument, value, known in (("link", link, LINKS), ("form", form, FORMS)):
            if not isinstance(value, str) or value not in known:
                raise SpecificationError(f"There is no {argument} {value!r}. {suggest(value, known)}")
        if link != "logistic" and not self._covariates:
            raise SpecificationError(
                f"link={link!r} acts on covariates, and there are none. Give some, or leave it out."
            )
        self._link, self._form = link, form
        self._partners = tree.partners(self._covariates) if form == "additive" else [-1] * len(tree.names)

    @property
    def _title(self) -> str:
        return "Nested logit with covariance heterogeneity" if self._covariates else "Nested logit"

    def _arguments(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {"utility": self._utility, "nests": self._tree.members}
        if self._covariates:
            arguments |= {"covariates": self._covariates, "link": self._link, "form": self._form}
        return arguments | super()._arguments()

    def _add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        tree = self._tree
        homes = tree.homes(builder.coding, self._likes)
        links = [LINKS[self._link] if name in self._covariates else Link.DIRECT for name in tree.names]
        for name, link, partner in zip(tree.names, links, self._partners, strict=True):
            if link == Link.DIRECT:
                builder.constant_index(
                    Parameter(f"lambda[{name}]", "lambda", start=1, null=1, guard=LAMBDA_GUARD, nest=name)
                )
            else:
                start = INDEX_STARTS[link] if partner < 0 else -0.5
                builder.covariate_index(
                    Parameter(f"lambda[{name}]", "index", start, nest=name), self._covariates[name]
                )
        return nested_kernel([*homes, *tree.parents], links, self._partners)

    def _check_free(self, space: Space, data: ChoiceData) -> None:
        check_nests(space, data, self._tree.names)

    def _maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        estimate, extras = super()._maximize(search)
        survey = Nesting(search.objective.structure.kernel).survey(search.objective, estimate.x)
        return estimate, extras | {"nests": survey.to_plain()}

    def _review(self, estimate: Estimate, objective: Objective, data: ChoiceData) -> Estimate:
        return review_nests(estimate, objective, self._tree.names)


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
