"""Mixed logit, over any kernel."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hevfast._errors import DataError, HevfastError, SpecificationError, listing, suggest
from hevfast._limits import MAX_DRAWS
from hevfast._native._types import Distribution
from hevfast.data._choice_data import Sample
from hevfast.data._layout import Assign
from hevfast.data._table import Table
from hevfast.expressions import Labels, parse
from hevfast.expressions._values import OperandError, as_float
from hevfast.likelihood._draws import (
    LATTICE,
    PLAIN_DRAWS,
    SEQUENCES,
    AdaptiveDraws,
    DrawPlan,
    GeneratedDraws,
    GivenDraws,
    read_draws,
)
from hevfast.likelihood._lattices import LARGEST_LATTICE
from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._mixing import DISTRIBUTIONS, LOCATION_FAMILIES, Mixing, Taste
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import KernelStructure, Structure
from hevfast.likelihood._values import check_seed, find_parameter, names_in, whole_number
from hevfast.models._kernel_model import KernelModel, KernelSpecification, kernel_of
from hevfast.models._mixed_results import AppliedMixedLogit, MixedLogitResults
from hevfast.models._model import Model
from hevfast.models._starts import read_starts
from hevfast.optimize._checkpoint import has_parameters, has_plain_draws
from hevfast.optimize._estimate import Estimate
from hevfast.optimize._problem import Specification
from hevfast.optimize._search import Search
from hevfast.optimize._simulated import maximize_simulated
from hevfast.optimize._space import Space
from hevfast.spec._coding import Coding
from hevfast.spec._design import EVERY, Parameter, check_parameter_count
from hevfast.spec._utility import columns_by_term, terms_spelt
from hevfast.spec._variable import Variable, parse_column

_INTEGRATIONS = ("adaptive", "plain")
# By the number of random coefficients, the adaptive draws of a model that no fit has picked a number for.
_UNFITTED_DRAWS = (64, 256, 1024)


class MixedLogit(Model, kind="mixed"):
    """Coefficients that vary among people, estimated by maximum simulated likelihood (Train 2009).

    With a `panel` column in the data, a person keeps their coefficients through all their choices.

    Parameters
    ----------
    model
        An `MNL`, `HEV`, `NestedLogit` or `CrossNestedLogit`.
    random
        Maps a coefficient to "normal", "lognormal", "-lognormal" (always negative), "censored" (a normal, with 0 in
        place of its negative values), "-censored" (minus that), "triangular" or "uniform". Each gains a parameter
        `sd[name]`: the deviation of the normal behind it, or half the width of the last two. A category makes each
        of its dummies random. Any other key must be a column, which becomes an error component with mean 0.
    draws
        How many draws each person gets. By default a fit picks enough adaptive ones. Or your own standard draws,
        `(draws, random coefficients)`: one array for everyone, or a mapping from each person to theirs.
    correlated
        True to correlate all normal, lognormal and censored coefficients, or a list of those to correlate. Their
        parameters are then the entries `chol[row,column]` of their covariance's Cholesky factor.
    sequence
        "halton" or "sobol", both scrambled, or "random" for pseudo-random draws. The default is "halton" for plain
        draws, and a shifted lattice for adaptive ones.
    seed
        Fixes the draws. A `seed` other than 0 in `fit` replaces it.
    integration
        "adaptive" centres each person's draws on their posterior, and "plain" draws from the population. The default
        is "plain" if `draws` or `sequence` is given, and else "adaptive".
    starts
        How many starts a fit tries. The default is one, or up to four with correlated coefficients.
    """

    _applied_type = AppliedMixedLogit
    _results_type = MixedLogitResults

    def __init__(
        self,
        model: Model,
        random: Mapping[str, str],
        draws: int | ArrayLike | Mapping[Any, ArrayLike] | None = None,
        correlated: bool | Iterable[str] = False,
        *,
        sequence: str | None = None,
        seed: int = 0,
        integration: str | None = None,
        starts: int | None = None,
    ) -> None:
        if not isinstance(model, KernelModel):
            raise SpecificationError(
                f"MixedLogit wraps an MNL, HEV, NestedLogit or CrossNestedLogit, not {type(model).__name__}."
            )
        if sequence is not None and (not isinstance(sequence, str) or sequence not in SEQUENCES):
            raise SpecificationError(f"There is no sequence {sequence!r}. {suggest(sequence, SEQUENCES)}")
        random = _read_random(random)
        correlated, seed = _read_correlated(correlated, random), check_seed(seed)
        is_adaptive = _is_adaptive(integration, draws, sequence)
        if isinstance(draws, numbers.Number | str):
            draws = whole_number(
                draws, "draws", 1, LARGEST_LATTICE if is_adaptive and not sequence else MAX_DRAWS
            )
        elif draws is not None:
            draws = read_draws(draws, max(_width(draws), len(random)))  # a category takes several columns
        specification = _Mixed(
            kernel_of(model), random, draws, correlated, sequence, seed, integration, read_starts(starts)
        )
        super().__init__(specification if is_adaptive else specification.with_plain_draws())


@dataclass(eq=False, repr=False)
class _Mixed(Specification):
    """
    Attributes
    ----------
    integration
        None is adaptive, by default.
    columns
        The keys of `random` that are error components even if they name a category.
    picked
        The number of draws that a fit took.
    """

    model: KernelSpecification
    random: dict[str, str]
    draws: Any
    correlated: bool | list[str]
    sequence: str | None
    seed: int
    integration: str | None
    starts: int | None
    columns: frozenset[str] = frozenset()
    labels_by_value: bool = True
    picked: int | None = None

    def with_plain_draws(self) -> Self:
        draws = PLAIN_DRAWS if self.draws is None else self.draws
        return self.changed(draws=draws, sequence=self.sequence or "halton", integration="plain", picked=None)

    def as_plain(self) -> Self:
        return self.with_plain_draws() if self.integration is None else self

    def as_fitted(self, extras: Mapping[str, Any]) -> Self:
        if self.draws is not None or "simulation" not in extras:
            return self
        return self.changed(picked=whole_number(extras["simulation"]["draws"], "draws", 1, LARGEST_LATTICE))

    def seeded(self, seed: int) -> Self:
        return self.changed(seed=seed) if seed else self

    def extended(self, rows: Mapping[Any, Any], likes: Mapping[Any, Any]) -> Self:
        return self.changed(model=self.model.extended(rows, likes))

    def saved_entries(self) -> dict[str, Any]:
        return {"labels_by_value": True} if self.labels_by_value else {}

    def as_saved(self, entries: Mapping[str, Any]) -> Self:
        """A fit keeps the draws with which it was made."""
        return self.changed(labels_by_value=entries.get("labels_by_value") is True)

    def as_named(self, names: Iterable[Any]) -> Self:
        columns = frozenset(self._components_among(names))
        return self if columns == self.columns else self.changed(columns=columns)

    @property
    def title(self) -> str:
        inner = self.model.title
        return "Mixed logit" if inner == "Multinomial logit" else f"Mixed {inner[0].lower()}{inner[1:]}"

    def arguments(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "random": dict(self.random),
            "draws": self.draws,
            "correlated": self.correlated,
            "sequence": self.sequence,
            "seed": self.seed,
        } | self._options()

    def _options(self) -> dict[str, Any]:
        """Those that the other arguments do not imply."""
        given = {"integration": "adaptive" if self.integration == "adaptive" else None, "starts": self.starts}
        return {name: value for name, value in given.items() if value is not None}

    def as_meant(self, data: Sample, options: Iterable[Any], checkpoint: Any) -> Self:
        if self.integration is None and checkpoint is not None and has_plain_draws(checkpoint):
            return self.with_plain_draws().as_meant(data, options, checkpoint)
        keys = [key for key in self.random if terms_spelt(self.model.utility, key) and key in data.columns]
        if keys and checkpoint is not None:
            model = self._with_columns(keys)
            with suppress(HevfastError):  # The fit reports any fault that its own reading shares.
                if has_parameters(checkpoint, model.prepare(data)[2].names):
                    return model
        return self._with_columns([key for key in self._components_among(names_in(options)) if key in keys])

    def resolve(self, coding: Coding) -> MixedStructure:
        kernel = self.model.resolve(coding)
        found = {key: self._coefficients(key, kernel) for key in self.random}
        components = [key for key, positions in found.items() if not positions]
        if components:
            kernel = self._with_components(coding, components, kernel)
            found |= {key: [kernel.names.index(key)] for key in components}
        keys = [key for key, positions in found.items() for _ in positions]
        tastes = tuple(
            Taste(kernel.names[k], k, self.random[key], key in components)
            for key, positions in found.items()
            for k in positions
        )
        if twice := [name for name, count in Counter(taste.name for taste in tastes).items() if count > 1]:
            raise SpecificationError(
                f"random names {listing(twice)} twice: in two spellings, or alone and with its category. Remove one."
            )
        spreads = self._spreads(tastes, keys, kernel)
        check_parameter_count(len(kernel.parameters) + len(spreads))
        if taken := [spread.name for spread in spreads.values() if spread.name in kernel.names]:
            raise SpecificationError(f"Two parameters would be named {listing(taken)}. Rename the utility's.")
        mixing = Mixing(tastes, tuple(spreads), len(kernel.parameters))
        return MixedStructure(kernel, mixing, tuple(spreads.values()), self._plan(tastes))

    def doubts(self, structure: Structure | None, data: Sample | None) -> list[str]:
        """A sentence on each error component that may have been meant as a random coefficient."""
        components, doubts = [key for key in self.random if key in self.columns], []
        if structure is not None:
            components = [taste.name for taste in structure.mixing.tastes if taste.is_component]
        parameters = () if structure is None else structure.parameters
        for column in components:
            if meant := self._meant(column, parameters, data):
                cause = f"The utility uses that column too, in {listing(meant)}. To make a coefficient vary, name it."
                if column in self.columns and any(p.levels for p in parameters if p.name in meant):
                    cause += (
                        " A category varies by level, unless a checkpoint or an option names its one spread."
                    )
            elif data is not None and data.first(_holds_codes, column):
                cause = (
                    "It holds labels, and their codes count as amounts. Use a dummy for each level instead."
                )
            else:
                continue
            doubts.append(
                f"random takes {column!r} for an error component, which adds the column itself to the utilities "
                f"with a coefficient of mean 0. {cause} If you mean the component, give it a column of its own, "
                f"as in data.assign('component', {parse_column(column).text + ' * 1'!r})."
            )
        return doubts

    def check_free(self, space: Space, data: Sample) -> None:
        self.model.check_free(space, data)

    def maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        structure = search.objective.structure
        assert isinstance(structure, MixedStructure)
        return maximize_simulated(search, structure, self.starts)[1:]

    def review(self, estimate: Estimate, objective: Objective, data: Sample) -> Estimate:
        estimate = self.model.review(estimate, objective, data)
        return replace(estimate, warnings=(*self.doubts(objective.structure, data), *estimate.warnings))

    def __repr__(self) -> str:
        draws = self.draws if isinstance(self.draws, int | None) else "<given>"
        options = "".join(f", {name}={value!r}" for name, value in self._options().items())
        return (
            f"MixedLogit({self.model!r}, random={self.random!r}, draws={draws}, "
            f"correlated={self.correlated!r}, sequence={self.sequence!r}, seed={self.seed}{options})"
        )

    def _with_columns(self, keys: list[str]) -> Self:
        """The model in which these keys name no category. Files of version 1 can hold such a component."""
        return self if self.columns.issuperset(keys) else self.changed(columns=self.columns.union(keys))

    def _components_among(self, names: Iterable[Any]) -> list[str]:
        """The keys of `random` for which these names of parameters have a spread and no mean."""
        known = {name for name in names if isinstance(name, str)}
        return [x for x in self.random if x not in known and {f"sd[{x}]", f"chol[{x},{x}]"} & known]

    def _coefficients(self, key: str, kernel: KernelStructure) -> list[int]:
        """The positions of the coefficients that a key of `random` means. An error component has none."""
        position = find_parameter(key, kernel.names) if " " in key or key in kernel.names else None
        if position is None:
            terms = [] if key in self.columns else terms_spelt(self.model.utility, key)
            # A new alternative shares the tastes of the one that it is like.
            return [
                k
                for k, p in enumerate(kernel.parameters)
                if p.in_utility and p.levels and p.term in terms and p.alternative not in self.model.likes
            ]
        if not kernel.parameters[position].is_taste:
            raise SpecificationError(
                f"random names {key!r}, which belongs to the errors' structure. Only a utility's coefficients can vary."
            )
        return [position]

    def _with_components(self, coding: Coding, columns: list[str], plain: KernelStructure) -> KernelStructure:
        """The kernel with a coefficient for each of these columns."""
        builder, base = self.model.begin(coding)
        for column in columns:
            meant = self._meant(column, plain.parameters, coding.data)
            if coding.data is not None and column not in coding.data.columns:
                known = [*(p.name for p in plain.parameters if p.is_taste), *coding.data.columns]
                raise SpecificationError(
                    f"random names {column!r}, which is neither a coefficient nor a column. "
                    + (f"Did you mean {listing(meant)}?" if meant else suggest(column, known))
                )
            if self.random[column] not in LOCATION_FAMILIES:
                raise SpecificationError(
                    f"{column!r} is a column, so it becomes an error component with mean 0, which cannot be "
                    f"{self.random[column].lstrip('-')}. "
                    + (
                        f"Name the coefficient instead: {listing(meant)}."
                        if meant
                        else "Add it to the utility, or make it normal."
                    )
                )
            if coding.data is not None and coding.data.first(_holds_words, column):
                raise DataError(
                    f"random takes {column!r} for an error component, which needs numbers, and it holds text. "
                    + (
                        f"Name the coefficients that vary, {listing(meant)}; each has its own spread."
                        if meant
                        else "Add it to the utility, or assign a dummy for the levels that go together and name that."
                    )
                )
            builder.add(
                builder.parameter(Parameter(column, term=column)),
                EVERY,
                Variable(column, (parse_column(column),)),
            )
        return self.model.finish(builder, base)

    def _meant(self, key: str, parameters: Sequence[Parameter], data: Sample | None) -> list[str]:
        """The coefficients, or else the terms, for which a key that names none may have been mistaken."""
        utility, wanted = self.model.utility, _made_from(key, data)
        terms = [term for term, columns in columns_by_term(utility).items() if _reads(columns, wanted)]
        terms += terms_spelt(utility, key)
        own = [p.name for p in parameters if p.in_utility and p.term in terms]
        return own or list(dict.fromkeys(terms))

    def _spreads(
        self, tastes: tuple[Taste, ...], keys: list[str], kernel: KernelStructure
    ) -> dict[tuple[int, int], Parameter]:
        """The parameter of each loading, (taste, dimension). `keys` has each taste's key in `random`."""
        together = _normal_keys(self.random) if self.correlated is True else self.correlated or ()
        joint = [position for position, key in enumerate(keys) if key in together]
        joint = joint if len(joint) > 1 else []
        check_parameter_count(len(joint) ** 2 // 2)
        spreads = {}
        for row, taste in enumerate(tastes):
            mean = replace(kernel.parameters[taste.coefficient], role="spread")
            for column in [other for other in joint if other < row and row in joint]:
                pair = taste.name, tastes[column].name
                spreads[row, column] = replace(mean, name=f"chol[{','.join(pair)}]", coefficients=pair)
            name = f"chol[{taste.name},{taste.name}]" if row in joint else f"sd[{taste.name}]"
            spreads[row, row] = replace(mean, name=name, start=0.1, lower=0, coefficients=(taste.name,) * 2)
        return spreads

    def _plan(self, tastes: tuple[Taste, ...]) -> DrawPlan:
        if self.integration != "plain":
            n_draws = self.draws or self.picked or _UNFITTED_DRAWS[min(len(tastes), len(_UNFITTED_DRAWS)) - 1]
            plan = AdaptiveDraws(
                self.sequence or LATTICE, 1, len(tastes), self.seed, is_automatic=self.draws is None
            )
            return plan.resized(n_draws)
        if isinstance(self.draws, int):
            return GeneratedDraws(
                self.sequence or "halton", self.draws, len(tastes), self.seed, self.labels_by_value
            )
        if (width := _width(self.draws)) != len(tastes):
            raise SpecificationError(
                f"draws has {width} column{'s' * (width > 1)}, but needs one for each random coefficient, in this "
                f"order: {listing(taste.name for taste in tastes)}."
            )
        return GivenDraws(self.draws)


def _is_adaptive(integration: Any, draws: Any, sequence: Any) -> bool:
    if integration is None:
        return draws is None and sequence is None
    if not isinstance(integration, str) or integration not in _INTEGRATIONS:
        raise SpecificationError(
            f"There is no integration {integration!r}. {suggest(integration, _INTEGRATIONS)}"
        )
    if integration == "adaptive" and not isinstance(draws, numbers.Number | str | None):
        raise SpecificationError(
            "Your own draws are used as given, so they cannot be adaptive. "
            "Give their number, or leave out integration=."
        )
    return integration == "adaptive"


def _read_random(random: Any) -> dict[str, str]:
    if (
        not isinstance(random, Mapping)
        or not random
        or not all(isinstance(key, str) and key for key in random)
    ):
        raise SpecificationError(
            f"random must map one or more names to distributions, as in {{'cost': 'normal'}}, not be {random!r}."
        )
    for key, distribution in random.items():
        if not isinstance(distribution, str) or distribution not in DISTRIBUTIONS:
            raise SpecificationError(
                f"random gives {distribution!r} for {key!r}, which is not a distribution. "
                f"Choose from {listing(DISTRIBUTIONS)}."
            )
    return {str(key): str(distribution) for key, distribution in random.items()}


def _normal_keys(random: dict[str, str]) -> list[str]:
    return [
        key for key, distribution in random.items() if DISTRIBUTIONS[distribution].base == Distribution.NORMAL
    ]


def _read_correlated(correlated: Any, random: dict[str, str]) -> bool | list[str]:
    if isinstance(correlated, bool):
        return correlated
    if isinstance(correlated, str | Mapping) or not isinstance(correlated, Iterable):
        raise SpecificationError(f"correlated takes True, False or a list of names, not {correlated!r}.")
    keys, normal = list(correlated), _normal_keys(random)
    for key in keys:
        if key not in normal:
            raise SpecificationError(
                f"correlated names {key!r}, which random does not make normal, lognormal or censored. "
                + suggest(key, normal)
            )
    return [key for key in normal if key in keys]


def _width(draws: Any) -> int:
    """The number of columns in the user's draws, or 0 if they are malformed."""
    first: Any = next(iter(draws.values()), None) if isinstance(draws, Mapping) else draws
    with suppress(TypeError, ValueError):
        if len(shape := np.shape(first)) == 2:
            return shape[1]
    return 0


def _made_from(column: str, data: Sample | None) -> set[str]:
    """A column and those assigned from it, in lower case, since a file's headers match in any."""
    found = {column.strip().casefold()}
    for step in () if data is None else data.layout.steps:
        if isinstance(step, Assign) and _reads(parse(step.expression).columns, found):
            found.add(step.column.strip().casefold())
    return found


def _holds_words(table: Table, column: str) -> bool:
    try:
        as_float(table.grid(slice(0, 1), compact=True).values(column))
    except OperandError:
        return True
    return False


def _holds_codes(table: Table, column: str) -> bool:
    """Whether a column tells more than two alternatives or levels apart, and so is no dummy."""
    if table.store.find(column) == table.store.alt:
        return len(table.alternatives) > 2
    value = table.grid(slice(0, 1), compact=True).values(column)
    return isinstance(value, Labels) and len(value.levels) > 2


def _reads(columns: Iterable[str], wanted: set[str]) -> bool:
    return any(column.strip().casefold() in wanted for column in columns)
