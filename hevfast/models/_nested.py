"""Nested logit, and its extension with covariance heterogeneity."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, show, suggest
from hevfast._limits import MAX_TREE_DEPTH
from hevfast._native._types import Kernel
from hevfast.analysis._predictor import Evaluator, case_weights
from hevfast.data._choice_data import Label, Sample
from hevfast.data._table import Table
from hevfast.kernels._nested import ROOT, Link, nested_kernel
from hevfast.likelihood._membership import class_name
from hevfast.likelihood._nests import LogsumSummary, Nesting
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure
from hevfast.models._kernel_model import KernelModel, KernelSpecification
from hevfast.models._model import AppliedModel, Data, Model, Results, specification_of
from hevfast.models._nests import (
    INCONSISTENT,
    LAMBDA_GUARD,
    LAMBDA_HEADER,
    Nests,
    lambda_cells,
    lambda_columns,
    offered_sets,
    read_nests,
    refuse_idle,
)
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._search import Search
from hevfast.optimize._space import Space
from hevfast.results._report import TextTable, number
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._design import DesignBuilder, Parameter
from hevfast.spec._formula import parse_terms
from hevfast.spec._scales import GroupScale, Scale
from hevfast.spec._utility import Declared, Utility

_LINKS = {"logistic": Link.LOGISTIC, "normal": Link.NORMAL}
_FORMS = ("product", "additive")
# An index starts where its link is about 3/4: near MNL, yet far from the flat top.
_INDEX_STARTS = {Link.LOGISTIC: 1.0, Link.NORMAL: 0.6}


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
    base, scale, parameters, wtp_space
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
        scale: GroupScale | Scale | None = None,
        parameters: Declared | None = None,
        wtp_space: str | None = None,
    ) -> None:
        tree = NestTree(nests)
        covariates = _read_covariates(covariates, tree)
        for argument, value, known in (("link", link, _LINKS), ("form", form, _FORMS)):
            if not isinstance(value, str) or value not in known:
                raise SpecificationError(f"There is no {argument} {value!r}. {suggest(value, known)}")
        if link != "logistic" and not covariates:
            raise SpecificationError(
                f"link={link!r} acts on covariates, and there are none. Give some, or leave it out."
            )
        partners = tree.partners(covariates) if form == "additive" else [-1] * len(tree.names)
        super().__init__(
            _Nested(
                utility,
                base,
                scale,
                tree,
                covariates,
                link,
                form,
                partners,
                parameters=parameters,
                wtp_space=wtp_space,
            )
        )


def tree_of(model: Model) -> NestTree:
    specification = specification_of(model)
    assert isinstance(specification, _Nested)
    return specification.tree


class NestTree:
    """Named nests, each of which holds alternatives and other nests. Nests are numbered as listed.

    Attributes
    ----------
    holder
        The number of the nest that lists each member.
    parents
        Each nest's holder, or `ROOT`.
    """

    def __init__(self, nests: Nests) -> None:
        self.members = read_nests(nests)
        self.names = tuple(self.members)
        self.holder: dict[Any, int] = {}
        for nest, members in enumerate(self.members.values()):
            for member in members:
                self._hold(member, nest)
        self.parents = [self.holder.get(name, ROOT) for name in self.names]
        for nest in range(len(self.names)):
            self._check_ancestors(nest)

    def outline(self) -> str:
        """The tree in brackets, like `(car, (bus, train)) (bike, walk)`."""

        def show_member(member: Any) -> str:
            return (
                f"({', '.join(map(show_member, self.members[member]))})"
                if member in self.members
                else str(member)
            )

        return " ".join(show_member(name) for name in self.names if name not in self.holder)

    def homes(self, coding: Coding, likes: Mapping[Any, Any]) -> list[int]:
        """The nest that lists each alternative, or `ROOT`. One that was dropped from the data is passed over.

        Each of `likes` that no nest lists joins the alternative that it is like.
        """
        if clashes := [name for name in self.names if name in coding.alternatives and name not in likes]:
            raise SpecificationError(
                f"{listing(clashes)} names both a nest and an alternative. Rename the nest."
            )
        homes = [ROOT] * len(coding.alternatives)
        for member, nest in self.holder.items():
            if member in self.members:
                continue
            position = find_label(member, coding.alternatives)
            if position is None and find_label(member, coding.dropped) is None:
                raise SpecificationError(
                    f"Nest {self.names[nest]!r} lists {show(member)}, which is neither an alternative nor a "
                    f"nest. {suggest(member, [*coding.alternatives, *self.names])}"
                )
            if position is not None:
                if homes[position] != ROOT:
                    raise SpecificationError(
                        f"nests lists {member} twice, as a number and as text. Remove one."
                    )
                homes[position] = nest
        for label, like in likes.items():
            if homes[position := coding.alternatives.index(label)] == ROOT:
                homes[position] = homes[coding.alternatives.index(like)]
        return homes

    def partners(self, linked: Collection[str]) -> list[int]:
        """For each nest, the one inside it with which it shares equation 7 of Bhat (1997a), or -1."""
        pairs = [
            (outer, inner)
            for inner, outer in enumerate(self.parents)
            if outer != ROOT and self.names[outer] in linked and self.names[inner] in linked
        ]
        if not pairs:
            raise SpecificationError(
                'form="additive" needs one nest directly inside another, and covariates for both. '
                'Give a nest "1" if its index is a constant.'
            )
        nest, count = Counter(chain(*pairs)).most_common(1)[0]
        if count > 1:
            raise SpecificationError(
                f'form="additive" pairs one nest with one inside it, but {self.names[nest]!r} would be in '
                f'{count} pairs. Use form="product", which suits any tree.'
            )
        inside = dict(pairs)
        return [inside.get(outer, -1) for outer in range(len(self.names))]

    def _hold(self, member: Any, nest: int) -> None:
        if member == self.names[nest]:
            raise SpecificationError(
                f"Nest {member!r} holds itself, which makes a cycle. If {member!r} is also an alternative, "
                "rename the nest."
            )
        first = self.holder.setdefault(member, nest)
        if first != nest:
            places = f"{show(member)} is in both {self.names[first]!r} and {self.names[nest]!r}"
            if member in self.members:
                raise SpecificationError(f"Nest {places}. A nest has one parent: remove it from one.")
            raise SpecificationError(
                f"Alternative {places}. List it in its innermost nest only, or use CrossNestedLogit for "
                "nests that overlap."
            )

    def _check_ancestors(self, nest: int) -> None:
        path: list[int] = []
        while nest != ROOT:
            if nest in path:
                cycle = " in ".join(repr(self.names[m]) for m in (*path[path.index(nest) :], nest))
                raise SpecificationError(f"The nests form a cycle: {cycle}. They must form a tree.")
            if len(path) == MAX_TREE_DEPTH:
                raise SpecificationError(
                    f"Nest {self.names[path[0]]!r} is more than {MAX_TREE_DEPTH} levels deep. Flatten the tree."
                )
            path.append(nest)
            nest = self.parents[nest]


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
        links = [_LINKS[self.link] if name in self.covariates else Link.DIRECT for name in tree.names]
        for name, link, partner in zip(tree.names, links, self.partners, strict=True):
            if link == Link.DIRECT:
                builder.constant_index(
                    Parameter(f"lambda[{name}]", "lambda", start=1, null=1, guard=LAMBDA_GUARD, nest=name)
                )
            else:
                start = _INDEX_STARTS[link] if partner < 0 else -0.5
                builder.covariate_index(
                    Parameter(f"lambda[{name}]", "index", start, nest=name), self.covariates[name]
                )
        return nested_kernel([*homes, *tree.parents], links, self.partners)

    def check_free(self, space: Space, data: Sample) -> None:
        _check_nests(space, data, self.tree.names)

    def maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        estimate, extras = super().maximize(search)
        logsums = Nesting(search.objective.structure.kernel).summary(search.objective, estimate.x)
        return estimate, extras | {"nests": logsums.to_plain()}

    def review(self, estimate: Estimate, objective: Objective, data: Sample) -> Estimate:
        return _review_nests(estimate, objective, self.tree.names)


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


def _lambdas(table: Table, evaluator: Evaluator) -> np.ndarray:
    return Nesting(evaluator.structure.kernel).by_case(table, evaluator.x)


def _weighted_squares(table: Table, evaluator: Evaluator) -> np.ndarray:
    """The weighted sum of each lambda's square, and last the sum of the weights."""
    weight = case_weights(table)
    return np.append(weight @ _lambdas(table, evaluator) ** 2, weight.sum())


def _check_nests(space: Space, data: Sample, names: Sequence[str]) -> None:
    """Refuse a free parameter on a nest of one or of all, unless `equal` ties it to one that is identified."""
    structure, nesting = space.structure, Nesting(space.structure.kernel)
    seen = np.zeros((2, len(names)), bool)
    for found in data.parts.map(_rivalries, nesting):
        if (seen := seen | found).all():
            return
    causes: dict[int, str] = {}
    for nest, name in enumerate(names):
        own = nesting.parameters(nest)
        if not seen[1, nest]:
            # Covariates still make the scale differ between cases, so only its level is lost.
            level = [k for k in own if structure.kernel.parameters[k].term is None]
            causes |= dict.fromkeys(
                level, f"Nest {name!r} holds every available alternative, so it only rescales the utilities"
            )
        if not seen[0, nest]:
            why = (
                "No case has two members of nest {!r} available"
                if nesting.forks[nest]
                else "Nest {!r} has fewer than two members"
            )
            causes |= dict.fromkeys(own, f"{why.format(name)}, so its lambda changes no probability")
    idle = {int(copy[k]): cause for copy in structure.copies for k, cause in causes.items() if copy[k] >= 0}
    refuse_idle(space, idle)


def _rivalries(table: Table, nesting: Nesting) -> np.ndarray:
    """By nest: whether some case can choose between two members, and whether some can choose outside it."""
    found = np.zeros((2, len(nesting.parents)), bool)
    for offered in offered_sets(table):
        found[0] |= (nesting.count_members(offered) > 1).any(axis=1)
        found[1] |= (offered.any(axis=0) & ~nesting.inside).any(axis=1)
        if found.all():
            break
    return found


def _review_nests(estimate: Estimate, objective: Objective, names: Sequence[str]) -> Estimate:
    """The estimate with warnings on each collapsed index, and each lambda that no random utility model has."""
    structure, nesting = objective.structure, Nesting(objective.structure.kernel)
    if estimate.converged and Link.DIRECT not in nesting.links:
        return estimate
    if any(finding.cause == "perfect separation" for finding in estimate.findings):
        # Every lambda is then only where the search stopped.
        return estimate
    collapses: list[str] = []
    flags: list[str] = []
    explained: set[str] = set()
    moving = {name for f in estimate.findings if f.cause == "unfinished" for name in f.parameters}
    suspects = moving | {
        n for n, status in zip(structure.names, estimate.status, strict=True) if status == "unidentified"
    }
    for copy in structure.copies:
        logsums = nesting.summary(objective, np.where(copy >= 0, estimate.x[copy], 0.0))
        labels = [_label(structure, copy, nesting.parameters(nest), name) for nest, name in enumerate(names)]
        flags += _inconsistencies(nesting, logsums, labels)
        for nest, label in enumerate(labels):
            own = [position for position in copy[nesting.parameters(nest)] if position >= 0]
            lost = [structure.names[position] for position in own if structure.names[position] in suspects]
            if lost and (collapse := _collapse(nesting, logsums, nest, label, lost)):
                collapses.append(collapse)
                explained.update(lost)
    said = {f.sentence for f in estimate.findings if f.parameters and explained.issuperset(f.parameters)}
    others = [warning for warning in estimate.warnings if warning not in said]
    status = tuple(
        "unidentified" if name in explained else old
        for name, old in zip(structure.names, estimate.status, strict=True)
    )
    return replace(estimate, status=status, warnings=tuple(dict.fromkeys([*collapses, *others, *flags])))


def _label(structure: Structure, copy: np.ndarray, own: list[int], name: str) -> str:
    """`lambda[name]`, with the prefix that a mixture gives its parameters."""
    classes = {structure.parameters[copy[k]].latent_class for k in own if copy[k] >= 0}
    return "".join(f"{class_name(c)}." for c in classes if c is not None) + f"lambda[{name}]"


def _inconsistencies(nesting: Nesting, logsums: LogsumSummary, labels: list[str]) -> Iterator[str]:
    def value(nest: int) -> str:
        low, high = logsums.lowest[nest], logsums.highest[nest]
        return f"{labels[nest]} = {low:.4g}" if low == high else f"{labels[nest]} ({low:.4g} to {high:.4g})"

    for nest in range(len(labels)):
        if share := logsums.above_one[nest]:
            remedy = "bound its parent's at 1" if nesting.links[nest] else "bound it at 1"
            yield f"{value(nest)} is above 1{_among(share)}, {INCONSISTENT} {remedy}."
        if share := logsums.above_parent[nest]:
            yield (
                f"{value(nest)} is above its parent's, {value(nesting.ceiling(nest))}{_among(share)}, {INCONSISTENT} "
                'keep it below by giving it the covariates "1".'
            )


def _among(share: float) -> str:
    return "" if share > 1 - 1e-9 else f" for {100 * share:.3g}% of the cases"


def _collapse(nesting: Nesting, logsums: LogsumSummary, nest: int, label: str, lost: list[str]) -> str | None:
    parent = nesting.parents[nest]
    if nest in nesting.partners:
        parent = nesting.parents[parent]
    events = []
    if share := logsums.at_top[nest]:
        outcome = (
            "1, and the nest collapses to MNL"
            if parent == ROOT
            else "its parent's, and the nest collapses into that"
        )
        events.append(f"runs off to infinity{_among(share)}: there lambda reaches {outcome}")
    if share := logsums.at_zero[nest]:
        events.append(
            f"runs off to minus infinity{_among(share)}: there lambda reaches 0, and the nest's best member always wins"
        )
    if share := logsums.merged[nest]:
        events.append(
            f"runs off to minus infinity{_among(share)}: there the nest and the one inside it collapse into one"
        )
    if not events:
        return None
    return (
        f"The index of {label} {'. It also '.join(events)}. So {listing(lost, 20)} cannot be estimated. Fit the "
        "nest with fewer covariates or none, or try another nesting."
    )
