"""Mixed logit, over any kernel."""

from __future__ import annotations

import copy
import numbers
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hevfast._errors import DataError, HevfastError, HevfastWarning, SpecificationError, listing, suggest
from hevfast._limits import MAX_DRAWS
from hevfast._native._types import Distribution
from hevfast.data._choice_data import ChoiceData
from hevfast.data._layout import Assign
from hevfast.data._table import Table
from hevfast.estimation._checkpoint import has_parameters
from hevfast.estimation._estimate import Estimate
from hevfast.estimation._search import Search
from hevfast.estimation._simulated import maximize_simulated
from hevfast.estimation._space import Space
from hevfast.expressions import Labels, parse
from hevfast.expressions._values import OperandError, as_float
from hevfast.likelihood._draws import SEQUENCES, DrawPlan, Generated, Given, read_draws
from hevfast.likelihood._likelihood import Likelihood
from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._mixing import LAWS, Mixing, Taste
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._single import KernelStructure
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import as_mapping, check_seed, find_parameter, names_in, whole_number
from hevfast.models._kernel_model import KernelModel
from hevfast.models._model import Model, Values
from hevfast.results._mixed import AppliedMixedLogit, MixedLogitResults
from hevfast.spec._coding import Coding
from hevfast.spec._design import EVERY, Parameter, check_parameter_count
from hevfast.spec._utility import columns_by_term, terms_spelt
from hevfast.spec._variable import Variable, parse_column


class MixedLogit(Model):
    """Coefficients that vary among people, estimated by maximum simulated likelihood (Train 2009).

    With a `panel` column in the data, a person keeps their coefficients through all their choices.

    Parameters
    ----------
    model
        An `MNL`, `HEV`, `NestedLogit` or `CrossNestedLogit`.
    random
        Maps a coefficient to "normal", "lognormal", "-lognormal" (always negative), "triangular" or
        "uniform". Each gains a parameter `sd[name]`: the deviation of a normal, that of a lognormal's
        logarithm, or half the width of the other two. A category makes each of its dummies random. Any other key
        must be a column, which becomes an error component with mean 0.
    draws
        How many draws each person gets. Or your own standard draws, with a row for each draw and a column for
        each random coefficient: one array for everyone, or a mapping from each person to theirs.
    correlated
        True to correlate all normal and lognormal coefficients, or a list of those to correlate. Their
        parameters are then the entries `chol[row,column]` of their covariance's Cholesky factor.
    sequence
        "halton" or "sobol", both scrambled, or "random" for pseudo-random draws.
    seed
        Fixes the draws. A `seed` other than 0 in `fit` replaces it.
    """

    _applied_type = AppliedMixedLogit
    _results_type = MixedLogitResults

    def __init__(
        self,
        model: Model,
        random: Mapping[str, str],
        draws: int | ArrayLike | Mapping[Any, ArrayLike] = 1000,
        correlated: bool | Iterable[str] = False,
        *,
        sequence: str = "halton",
        seed: int = 0,
    ) -> None:
        if not isinstance(model, KernelModel):
            raise SpecificationError(
                f"MixedLogit wraps an MNL, HEV, NestedLogit or CrossNestedLogit, not {type(model).__name__}."
            )
        if not isinstance(sequence, str) or sequence not in SEQUENCES:
            raise SpecificationError(f"There is no sequence {sequence!r}. {suggest(sequence, SEQUENCES)}")
        self._model, self._random = model, _read_random(random)
        self._correlated = _read_correlated(correlated, self._random)
        self._sequence, self._seed = sequence, check_seed(seed)
        self._draws = (
            whole_number(draws, "draws", 1, MAX_DRAWS)
            if isinstance(draws, numbers.Number | str | None)
            else read_draws(draws, max(_width(draws), len(self._random)))  # a category takes several columns
        )
        # The keys that are error components even if they name a category.
        self._columns: frozenset[str] = frozenset()
        self._labels_by_value = True

    def at(self, params: Values) -> Any:
        """The model with given coefficients, to predict with as if it had been fitted."""
        components = self._components_among(as_mapping(params, "params"))
        for doubt in self._doubts(components):
            warnings.warn(doubt, HevfastWarning, stacklevel=2)
        return self._applied_type(self._with_columns(components), params)

    def bind(self, data: ChoiceData, *, threads: int | None = None) -> Likelihood:
        """The log-likelihood on this data as functions of a vector, for other optimisers and samplers."""
        likelihood = super().bind(data, threads=threads)
        for doubt in self._doubts_on(likelihood._objective.structure, data):
            warnings.warn(doubt, HevfastWarning, stacklevel=2)
        return likelihood

    @property
    def _title(self) -> str:
        inner = self._model._title
        return "Mixed logit" if inner == "Multinomial logit" else f"Mixed {inner[0].lower()}{inner[1:]}"

    def _arguments(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "random": dict(self._random),
            "draws": self._draws,
            "correlated": self._correlated,
            "sequence": self._sequence,
            "seed": self._seed,
        }

    def _seeded(self, seed: int) -> MixedLogit:
        if not seed:
            return self
        model = copy.copy(self)
        model._seed = seed
        return model

    def _extended(self, rows: Mapping[Any, Any], likes: Mapping[Any, Any]) -> MixedLogit:
        model = copy.copy(self)
        model._model = self._model._extended(rows, likes)
        return model

    def _components_among(self, names: Iterable[Any]) -> list[str]:
        """The keys of `random` for which these names of parameters have a spread and no mean."""
        known = {name for name in names if isinstance(name, str)}
        return [x for x in self._random if x not in known and {f"sd[{x}]", f"chol[{x},{x}]"} & known]

    def _with_columns(self, keys: list[str]) -> MixedLogit:
        """The model in which these keys name no category. Files of version 1 can hold such a component."""
        if self._columns.issuperset(keys):
            return self
        model = copy.copy(self)
        model._columns = self._columns.union(keys)
        return model

    def _as_meant(self, data: ChoiceData, options: Iterable[Any], checkpoint: Any) -> MixedLogit:
        keys = [key for key in self._random if terms_spelt(self._model._utility, key) and key in data.columns]
        if keys and checkpoint is not None:
            model = self._with_columns(keys)
            with suppress(HevfastError):  # The fit reports any fault that its own reading shares.
                if has_parameters(checkpoint, model._prepare(data)[2].names):
                    return model
        return self._with_columns([key for key in self._components_among(names_in(options)) if key in keys])

    def _resolve(self, coding: Coding) -> MixedStructure:
        kernel = self._model._resolve(coding)
        found = {key: self._coefficients(key, kernel) for key in self._random}
        components = [key for key, positions in found.items() if not positions]
        if components:
            kernel = self._with_components(coding, components, kernel)
            found |= {key: [kernel.names.index(key)] for key in components}
        keys = [key for key, positions in found.items() for _ in positions]
        tastes = tuple(
            Taste(kernel.names[k], k, self._random[key], key in components)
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

    def _coefficients(self, key: str, kernel: KernelStructure) -> list[int]:
        """The positions of the coefficients that a key of `random` means. An error component has none."""
        position = find_parameter(key, kernel.names) if " " in key or key in kernel.names else None
        if position is None:
            terms = [] if key in self._columns else terms_spelt(self._model._utility, key)
            # A new alternative shares the tastes of the one that it is like.
            return [
                k
                for k, p in enumerate(kernel.parameters)
                if p.in_utility and p.levels and p.term in terms and p.alternative not in self._model._likes
            ]
        if not kernel.parameters[position].in_utility:
            raise SpecificationError(
                f"random names {key!r}, which belongs to the errors' structure. Only a utility's coefficients can vary."
            )
        return [position]

    def _with_components(self, coding: Coding, columns: list[str], plain: KernelStructure) -> KernelStructure:
        """The kernel with a coefficient for each of these columns."""
        builder, base = self._model._begin(coding)
        for column in columns:
            meant = self._meant(column, plain.parameters, coding.data)
            if coding.data is not None and column not in coding.data.columns:
                known = [*(p.name for p in plain.parameters if p.in_utility), *coding.data.columns]
                raise SpecificationError(
                    f"random names {column!r}, which is neither a coefficient nor a column. "
                    + (f"Did you mean {listing(meant)}?" if meant else suggest(column, known))
                )
            if LAWS[self._random[column]].sign:
                raise SpecificationError(
                    f"{column!r} is a column, so it becomes an error component with mean 0, which cannot be "
                    "lognormal. "
                    + (
                        f"Name the coefficient instead: {listing(meant)}."
                        if meant
                        else "Add it to the utility, or make it normal."
                    )
                )
            if coding.data is not None and coding.data._first(_holds_words, column):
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
        return self._model._finish(builder, base)

    def _meant(self, key: str, parameters: Sequence[Parameter], data: ChoiceData | None) -> list[str]:
        """The coefficients, or else the terms, for which a key that names none may have been mistaken."""
        utility, wanted = self._model._utility, _made_from(key, data)
        terms = [term for term, columns in columns_by_term(utility).items() if _reads(columns, wanted)]
        terms += terms_spelt(utility, key)
        own = [p.name for p in parameters if p.in_utility and p.term in terms]
        return own or list(dict.fromkeys(terms))

    def _doubts_on(self, structure: Structure, data: ChoiceData) -> list[str]:
        assert isinstance(structure, MixedStructure)
        components = [taste.name for taste in structure.mixing.tastes if taste.is_component]
        return self._doubts(components, structure.parameters, data)

    def _doubts(
        self, components: list[str], parameters: Sequence[Parameter] = (), data: ChoiceData | None = None
    ) -> list[str]:
        """A sentence on each error component that may have been meant as a random coefficient."""
        doubts = []
        for column in components:
            if meant := self._meant(column, parameters, data):
                cause = f"The utility uses that column too, in {listing(meant)}. To make a coefficient vary, name it."
                if column in self._columns and any(p.levels for p in parameters if p.name in meant):
                    cause += (
                        " A category varies by level, unless a checkpoint or an option names its one spread."
                    )
            elif data is not None and data._first(_holds_codes, column):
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

    def _spreads(
        self, tastes: tuple[Taste, ...], keys: list[str], kernel: KernelStructure
    ) -> dict[tuple[int, int], Parameter]:
        """The parameter of each loading, (taste, dimension). `keys` has each taste's key in `random`."""
        together = _normal_keys(self._random) if self._correlated is True else self._correlated or ()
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
        if isinstance(self._draws, int):
            return Generated(self._sequence, self._draws, len(tastes), self._seed, self._labels_by_value)
        if (width := _width(self._draws)) != len(tastes):
            raise SpecificationError(
                f"draws has {width} column{'s' * (width > 1)}, but needs one for each random coefficient, in this "
                f"order: {listing(taste.name for taste in tastes)}."
            )
        return Given(self._draws)

    def _check_free(self, space: Space, data: ChoiceData) -> None:
        self._model._check_free(space, data)

    def _maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        structure = search.objective.structure
        assert isinstance(structure, MixedStructure)
        return maximize_simulated(search, structure), {}

    def _review(self, estimate: Estimate, objective: Objective, data: ChoiceData) -> Estimate:
        estimate = self._model._review(estimate, objective, data)
        return replace(estimate, warnings=(*self._doubts_on(objective.structure, data), *estimate.warnings))

    def __repr__(self) -> str:
        draws = self._draws if isinstance(self._draws, int) else "<given>"
        return (
            f"MixedLogit({self._model!r}, random={self._random!r}, draws={draws}, "
            f"correlated={self._correlated!r}, sequence={self._sequence!r}, seed={self._seed})"
        )


def _read_random(random: Any) -> dict[str, str]:
    if (
        not isinstance(random, Mapping)
        or not random
        or not all(isinstance(key, str) and key for key in random)
    ):
        raise SpecificationError(
            f"random must map one or more names to distributions, as in {{'cost': 'normal'}}, not be {random!r}."
        )
    for key, law in random.items():
        if not isinstance(law, str) or law not in LAWS:
            raise SpecificationError(
                f"random gives {law!r} for {key!r}, which is not a distribution. Choose from {listing(LAWS)}."
            )
    return {str(key): str(law) for key, law in random.items()}


def _normal_keys(random: dict[str, str]) -> list[str]:
    return [key for key, law in random.items() if LAWS[law].base == Distribution.NORMAL]


def _read_correlated(correlated: Any, random: dict[str, str]) -> bool | list[str]:
    if isinstance(correlated, bool):
        return correlated
    if isinstance(correlated, str | Mapping) or not isinstance(correlated, Iterable):
        raise SpecificationError(f"correlated takes True, False or a list of names, not {correlated!r}.")
    keys, normal = list(correlated), _normal_keys(random)
    for key in keys:
        if key not in normal:
            raise SpecificationError(
                f"correlated names {key!r}, which random does not make normal or lognormal. {suggest(key, normal)}"
            )
    return [key for key in normal if key in keys]


def _width(draws: Any) -> int:
    """The number of columns in the user's draws, or 0 if they are malformed."""
    first: Any = next(iter(draws.values()), None) if isinstance(draws, Mapping) else draws
    with suppress(TypeError, ValueError):
        if len(shape := np.shape(first)) == 2:
            return shape[1]
    return 0


def _made_from(column: str, data: ChoiceData | None) -> set[str]:
    """A column and those assigned from it, in lower case, since a file's headers match in any."""
    found = {column.strip().casefold()}
    for step in () if data is None else data._layout.steps:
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
