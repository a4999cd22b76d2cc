"""Cross-nested logit."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import SpecificationError, show, suggest
from hevfast._native._types import Kernel
from hevfast.data._choice_data import Label, Sample
from hevfast.data._table import Table
from hevfast.kernels._cross_nested import cross_nested_kernel
from hevfast.likelihood._nests import ABOVE, Links, exact_correlations, papola_correlations
from hevfast.likelihood._objective import Objective
from hevfast.models._kernel_model import KernelModel, KernelSpecification
from hevfast.models._model import AppliedModel, Data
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
from hevfast.models._starts import MultistartResults, read_starts
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._nest_search import maximize_cross_nested
from hevfast.optimize._search import Search
from hevfast.optimize._space import Space
from hevfast.results._report import TextTable, number
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._design import OFFSET, DesignBuilder, Parameter
from hevfast.spec._scales import GroupScale, Scale
from hevfast.spec._utility import Declared, Utility
from hevfast.spec._variable import constant

# At 1 the allocations have no effect, so a search from there would have no slope to follow.
_LAMBDA_START = 0.7
_METHODS = {"exact": exact_correlations, "papola": papola_correlations}


class AppliedCrossNestedLogit(AppliedModel):
    """A cross-nested logit with given coefficients. Unless it was fitted, `data` must name its alternatives."""

    _applied_type: type[AppliedCrossNestedLogit]

    def allocations(self, data: Data | None = None) -> pd.DataFrame:
        """Each alternative's share in each nest.

        Parameters
        ----------
        data
            Data that names the alternatives. A fit needs none.

        Returns
        -------
        pandas.DataFrame
            `(alternatives, nests)`. A row sums to 1, or to 0 if the alternative stands alone.
        """
        links, x, labels = self._links(data)
        return pd.DataFrame(links.matrix(x), labels, pd.Index(links.nests, name="nest"))

    def error_correlations(self, data: Data | None = None, *, method: str = "exact") -> pd.DataFrame:
        """The correlations between the alternatives' errors.

        Parameters
        ----------
        data
            As in `allocations`.
        method
            "exact" integrates each pair's joint distribution. "papola" is the approximation of Papola (2004):
            the sum over nests of ``sqrt(alpha_im alpha_jm) (1 - lambda_m^2)``.

        Returns
        -------
        pandas.DataFrame
            `(alternatives, alternatives)`.
        """
        if not isinstance(method, str) or method not in _METHODS:
            raise SpecificationError(f"There is no method {method!r}. {suggest(method, _METHODS)}")
        links, x, labels = self._links(data)
        return pd.DataFrame(_METHODS[method](x[links.lambdas], links.matrix(x)), labels, labels)

    def _links(self, data: Data | None) -> tuple[Links, np.ndarray, pd.Index]:
        inner = self._application
        if data is None and inner.coding is not None and inner.layout is not None:
            structure, layout = inner.specification.resolve(inner.coding), inner.layout
            x = inner.vector(structure)
        else:
            predictor = self._application.predictor(data)
            structure, layout, x = predictor.structure, predictor.data.layout, predictor.evaluator.x
        labels = pd.Index(structure.alternatives, name=layout.alt, tupleize_cols=False)
        return Links(structure), x, labels


class CrossNestedResults(AppliedCrossNestedLogit, MultistartResults):
    """A fitted cross-nested logit."""

    def nest_table(self) -> pd.DataFrame:
        """A row for each nest.

        Returns
        -------
        pandas.DataFrame
            `(nests, 7)`: `lambda` with its `std_error`, and `t` and `p` against 1; its `reciprocal`, Biogeme's mu,
            with `reciprocal_std_error`; and whether it is `above_one`, which is inconsistent with utility
            maximisation.
        """
        links = Links(self._fit.structure)
        values, errors = self._fit.estimate.x[links.lambdas], self.bse.to_numpy()[links.lambdas]
        columns = lambda_columns(self._fit, values, errors) | {"above_one": values > 1 + ABOVE}
        return pd.DataFrame(columns, pd.Index(links.nests, name="nest"))

    def _extra_tables(self) -> list[TextTable]:
        nests = [
            [str(name), *lambda_cells(nest), "above 1" if nest.above_one else ""]
            for name, nest in self.nest_table().iterrows()
        ]
        links = Links(self._fit.structure)
        shares = links.shares(self._fit.estimate.x)
        allocations = [
            [
                f"{links.alternatives[links.alternative[link]]} in {links.nests[links.nest[link]]}",
                number(shares[link]),
                self._error_cell(links.slopes[link], shares[link]),
            ]
            for link in np.argsort(links.alternative, kind="stable")
            if links.slopes[link].any()
        ]
        return [
            TextTable(nests, ["", *LAMBDA_HEADER, ""], "Nests"),
            TextTable(allocations, ["", "allocation", "std. error"], "Shared alternatives"),
            *super()._extra_tables(),
        ]

    def _error_cell(self, slopes: np.ndarray, share: float) -> str:
        if (self.status[slopes != 0] == "fixed").all():
            return "fixed"
        return "at bound" if share in (0, 1) else number(self._fit.error_along(slopes))


class CrossNestedLogit(KernelModel, kind="cross_nested"):
    """Cross-nested logit: nests that overlap, with each alternative shared out among its nests.

    The generating function is ``sum_m (sum_j (alpha_jm exp(V_j)) ** (1 / lambda_m)) ** lambda_m``.
    Each nest has a logsum parameter, `lambda[nest]`. It is free to pass 1, and the fit warns if it does.
    An alternative in several nests has an allocation, `alpha[alternative,nest]`, for each but its last,
    which takes the rest. Allocations start equal; hold them with `fixed` in `fit`.

    Parameters
    ----------
    utility
        A formula or a mapping, as for `MNL`.
    nests
        `{name: alternatives}`. Alternatives that no nest lists stand alone.
    base, scale, parameters, wtp_space
        As for `MNL`.
    starts
        How many starts a fit tries, from its `seed`. The default is 16, or fewer where they agree. If `start=` gives
        every parameter, it is the only start.
    """

    _applied_type = AppliedCrossNestedLogit
    _results_type = CrossNestedResults

    def __init__(
        self,
        utility: Utility,
        nests: Nests,
        *,
        base: Label | None = None,
        scale: GroupScale | Scale | None = None,
        parameters: Declared | None = None,
        wtp_space: str | None = None,
        starts: int | None = None,
    ) -> None:
        super().__init__(
            _CrossNested(
                utility,
                base,
                scale,
                read_nests(nests),
                read_starts(starts),
                parameters=parameters,
                wtp_space=wtp_space,
            )
        )


@dataclass(eq=False, repr=False)
class _CrossNested(KernelSpecification):
    methods = ("newton",)  # the gradient alone cannot judge an allocation of 0

    nests: dict[str, list[Any]]
    starts: int | None

    @property
    def title(self) -> str:
        return "Cross-nested logit"

    def arguments(self) -> dict[str, Any]:
        starts = {} if self.starts is None else {"starts": self.starts}
        return {"utility": self.utility, "nests": self.nests} | super().arguments() | starts

    def add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        nests = {name: members for name in self.nests if (members := self._members(name, builder.coding))}
        for label, like in self.likes.items():
            new, original = builder.alternatives.index(label), builder.alternatives.index(like)
            if not any(new in members for members in nests.values()):
                nests |= {name: [*members, new] for name, members in nests.items() if original in members}
        kernel, allocated = cross_nested_kernel(len(builder.alternatives), list(nests.values()))
        names = list(nests)
        for name in names:
            builder.constant_index(
                Parameter(f"lambda[{name}]", "lambda", _LAMBDA_START, null=1, guard=LAMBDA_GUARD, nest=name)
            )
        counts = Counter(allocated[:, 0].tolist())
        earlier: dict[int, list[int]] = {j: [] for j in counts}
        for j, nest in allocated.tolist():
            index = builder.index()
            if len(earlier[j]) + 1 < counts[j]:
                label, name = builder.alternatives[j], names[nest]
                alpha = Parameter(f"alpha[{label},{name}]", "alpha", 1 / counts[j], lower=0, upper=1)
                earlier[j].append(builder.parameter(replace(alpha, alternative=label, nest=name)))
                builder.add(earlier[j][-1], index)
                continue
            builder.add(OFFSET, index)
            for coefficient in earlier[j]:
                builder.add(coefficient, index, constant(-1))
            if counts[j] > 2:
                builder.simplex(tuple(earlier[j]))
        return kernel

    def check_free(self, space: Space, data: Sample) -> None:
        causes = {}
        start = space.to_parameters(space.to_search(space.start))
        for copy in range(len(space.structure.copies)):
            links = Links(space.structure, copy)
            # Every link that `fixed` does not hold at 0.
            is_open = (links.slopes @ space.members).any(axis=1) | (links.shares(start) > 0)
            inside = np.zeros((len(links.alternatives), len(links.nests)), bool)
            inside[links.alternative, links.nest] = is_open
            has_rivals = np.logical_or.reduce(list(data.parts.map(_has_rivals, inside)))
            for nest, (name, position) in enumerate(zip(links.nests, links.lambdas.tolist(), strict=True)):
                if inside[:, nest].sum() < 2:
                    causes[position] = (
                        f"Nest {name!r} has fewer than two members, so its lambda changes no probability"
                    )
                elif not has_rivals[nest]:
                    causes[position] = f"No case has two members of nest {name!r} available"
                elif inside[:, nest].sum() == len(inside) == inside.sum():
                    causes[position] = (
                        f"Nest {name!r} holds all of every alternative, so it only rescales the utilities"
                    )
        refuse_idle(space, causes)

    def maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        return maximize_cross_nested(search, self.starts)[1:]

    def review(self, estimate: Estimate, objective: Objective, data: Sample) -> Estimate:
        flags = [
            f"{parameter.name} = {value:.4g} is above 1, {INCONSISTENT} bound it at 1."
            for parameter, value in zip(objective.structure.parameters, estimate.x, strict=True)
            if parameter.role == "lambda" and value > 1 + ABOVE
        ]
        return replace(estimate, warnings=(*estimate.warnings, *flags))

    def _members(self, nest: str, coding: Coding) -> list[int]:
        """The positions of a nest's alternatives, without those that were dropped from the data."""
        for member in self.nests[nest]:
            if member in self.nests and find_label(member, coding.alternatives + coding.dropped) is None:
                raise SpecificationError(
                    f"Nest {nest!r} lists the nest {show(member)}, but a cross-nested logit has one level. "
                    "List the alternatives themselves, or use NestedLogit for a tree."
                )
        found = [coding.position(member, f"Nest {nest!r}") for member in self.nests[nest]]
        positions = [position for position in found if position is not None]
        if len(set(positions)) < len(positions):
            raise SpecificationError(f"Nest {nest!r} lists an alternative twice, as a number and as text.")
        return positions


def _has_rivals(table: Table, inside: np.ndarray) -> np.ndarray:
    """By nest: whether some case can choose between two of its members."""
    found = np.zeros(inside.shape[1], bool)
    for offered in offered_sets(table):
        found |= (offered @ inside.astype(float) > 1).any(axis=0)
        if found.all():
            break
    return found
