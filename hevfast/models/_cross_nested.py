"""Cross-nested logit."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from hevfast._errors import SpecificationError, show
from hevfast._native._types import Kernel
from hevfast.analysis._nesting import ROUNDING
from hevfast.data._choice_data import ChoiceData
from hevfast.data._table import Table
from hevfast.estimation._allocations import maximize_allocations
from hevfast.estimation._estimate import Estimate
from hevfast.estimation._search import Search
from hevfast.estimation._space import Space
from hevfast.kernels._cross_nested import cross_nested_kernel
from hevfast.likelihood._links import Links
from hevfast.likelihood._objective import Objective
from hevfast.models._kernel_model import KernelModel
from hevfast.models._nest_checks import INCONSISTENT, offered_sets, refuse_idle
from hevfast.models._nest_tree import Nests, read_nests
from hevfast.models._nested import LAMBDA_GUARD
from hevfast.results._cross_nested import AppliedCrossNestedLogit, CrossNestedResults
from hevfast.spec._coding import Coding, find_label
from hevfast.spec._design import OFFSET, DesignBuilder, Parameter
from hevfast.spec._group_scale import GroupScale
from hevfast.spec._utility import Utility
from hevfast.spec._variable import constant

# At 1 the allocations have no effect, so a search from there would have no slope to follow.
LAMBDA_START = 0.7


class CrossNestedLogit(KernelModel):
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
    base, scale
        As for `MNL`.
    """

    _applied_type = AppliedCrossNestedLogit
    _methods = ("newton",)  # the gradient alone cannot judge an allocation of 0
    _results_type = CrossNestedResults

    def __init__(
        self, utility: Utility, nests: Nests, *, base: Any = None, scale: GroupScale | None = None
    ) -> None:
        super().__init__(utility, base=base, scale=scale)
        self._nests = read_nests(nests)

    @property
    def _title(self) -> str:
        return "Cross-nested logit"

    def _arguments(self) -> dict[str, Any]:
        return {"utility": self._utility, "nests": self._nests} | super()._arguments()

    def _add_kernel(self, builder: DesignBuilder, base: int) -> Kernel:
        nests = {name: members for name in self._nests if (members := self._members(name, builder.coding))}
        for label, like in self._likes.items():
            new, original = builder.alternatives.index(label), builder.alternatives.index(like)
            if not any(new in members for members in nests.values()):
                nests |= {name: [*members, new] for name, members in nests.items() if original in members}
        kernel, allocated = cross_nested_kernel(len(builder.alternatives), list(nests.values()))
        names = list(nests)
        for name in names:
            builder.constant_index(
                Parameter(f"lambda[{name}]", "lambda", LAMBDA_START, null=1, guard=LAMBDA_GUARD, nest=name)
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

    def _members(self, nest: str, coding: Coding) -> list[int]:
        """The positions of a nest's alternatives, without those that were dropped from the data."""
        for member in self._nests[nest]:
            if member in self._nests and find_label(member, coding.alternatives + coding.dropped) is None:
                raise SpecificationError(
                    f"Nest {nest!r} lists the nest {show(member)}, but a cross-nested logit has one level. "
                    "List the alternatives themselves, or use NestedLogit for a tree."
                )
        found = [coding.position(member, f"Nest {nest!r}") for member in self._nests[nest]]
        positions = [position for position in found if position is not None]
        if len(set(positions)) < len(positions):
            raise SpecificationError(f"Nest {nest!r} lists an alternative twice, as a number and as text.")
        return positions

    def _check_free(self, space: Space, data: ChoiceData) -> None:
        causes = {}
        start = space.to_parameters(space.to_search(space.start))
        for copy in range(len(space.structure.copies)):
            links = Links(space.structure, copy)
            # Every link that `fixed` does not hold at 0.
            is_open = (links.slopes @ space.members).any(axis=1) | (links.shares(start) > 0)
            inside = np.zeros((len(links.alternatives), len(links.nests)), bool)
            inside[links.alternative, links.nest] = is_open
            has_rivals = np.logical_or.reduce(list(data._parts.map(_has_rivals, inside)))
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

    def _maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        return maximize_allocations(search), {}

    def _review(self, estimate: Estimate, objective: Objective, data: ChoiceData) -> Estimate:
        flags = [
            f"{parameter.name} = {value:.4g} is above 1, {INCONSISTENT} bound it at 1."
            for parameter, value in zip(objective.structure.parameters, estimate.x, strict=True)
            if parameter.role == "lambda" and value > 1 + ROUNDING
        ]
        return replace(estimate, warnings=(*estimate.warnings, *flags))


def _has_rivals(table: Table, inside: np.ndarray) -> np.ndarray:
    """By nest: whether some case can choose between two of its members."""
    found = np.zeros(inside.shape[1], bool)
    for offered in offered_sets(table):
        found |= (offered @ inside.astype(float) > 1).any(axis=0)
        if found.all():
            break
    return found
