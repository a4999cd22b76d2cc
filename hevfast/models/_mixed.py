"""Mixed logit, over any kernel."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from hevfast._errors import SpecificationError, listing, suggest
from hevfast._limits import MAX_DRAWS
from hevfast._native._types import Distribution
from hevfast.data._choice_data import ChoiceData
from hevfast.estimation._estimate import Estimate
from hevfast.estimation._search import Search
from hevfast.estimation._simulated import maximize_simulated
from hevfast.estimation._space import Space
from hevfast.likelihood._draws import SEQUENCES, DrawPlan, Generated, Given, read_draws
from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._mixing import LAWS, Mixing, Taste
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._single import KernelStructure
from hevfast.likelihood._values import check_seed, whole_number
from hevfast.models._kernel_model import KernelModel
from hevfast.models._model import Model
from hevfast.results._mixed import AppliedMixedLogit, MixedLogitResults
from hevfast.spec._coding import Coding
from hevfast.spec._design import EVERY, Parameter, check_parameter_count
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
        logarithm, or half the width of the other two. A key that is not a coefficient must be a column,
        which becomes an error component with mean 0.
    draws
        How many draws each person gets. Or your own standard draws, with a row for each draw and a column for
        each key of `random`: one array for everyone, or a mapping from each person to theirs.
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
            else read_draws(draws, len(self._random))
        )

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

    def _resolve(self, coding: Coding) -> MixedStructure:
        kernel = self._model._resolve(coding)
        found = {key: _coefficient_named(key, kernel) for key in self._random}
        if components := [key for key, name in found.items() if name is None]:
            kernel = self._with_components(coding, components, kernel)
        tastes = tuple(
            Taste(name or key, kernel.names.index(name or key), self._random[key], name is None)
            for key, name in found.items()
        )
        if len({taste.coefficient for taste in tastes}) < len(tastes):
            raise SpecificationError("random names a coefficient twice, with and without spaces.")
        spreads = self._spreads(tastes, kernel)
        check_parameter_count(len(kernel.parameters) + len(spreads))
        if taken := [spread.name for spread in spreads.values() if spread.name in kernel.names]:
            raise SpecificationError(f"Two parameters would be named {listing(taken)}. Rename the utility's.")
        mixing = Mixing(tastes, tuple(spreads), len(kernel.parameters))
        return MixedStructure(kernel, mixing, tuple(spreads.values()), self._plan())

    def _with_components(self, coding: Coding, columns: list[str], plain: KernelStructure) -> KernelStructure:
        """The kernel with a coefficient for each of these columns."""
        builder, base = self._model._begin(coding)
        for column in columns:
            if coding.data is not None and column not in coding.data.columns:
                known = [*(p.name for p in plain.parameters if p.in_utility), *coding.data.columns]
                raise SpecificationError(
                    f"random names {column!r}, which is neither a coefficient nor a column. {suggest(column, known)}"
                )
            if LAWS[self._random[column]].sign:
                raise SpecificationError(
                    f"{column!r} is a column, so it becomes an error component with mean 0, which cannot be "
                    "lognormal. Add it to the utility, or make it normal."
                )
            builder.add(
                builder.parameter(Parameter(column, term=column)),
                EVERY,
                Variable(column, (parse_column(column),)),
            )
        return self._model._finish(builder, base)

    def _spreads(
        self, tastes: tuple[Taste, ...], kernel: KernelStructure
    ) -> dict[tuple[int, int], Parameter]:
        """The parameter of each loading, (taste, dimension)."""
        keys = _normal_keys(self._random) if self._correlated is True else self._correlated or ()
        joint = [position for position, key in enumerate(self._random) if key in keys and len(keys) > 1]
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

    def _plan(self) -> DrawPlan:
        if isinstance(self._draws, int):
            return Generated(self._sequence, self._draws, len(self._random), self._seed)
        return Given(self._draws)

    def _check_free(self, space: Space, data: ChoiceData) -> None:
        self._model._check_free(space, data)

    def _maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        structure = search.objective.structure
        assert isinstance(structure, MixedStructure)
        return maximize_simulated(search, structure), {}

    def _review(self, estimate: Estimate, objective: Objective, data: ChoiceData) -> Estimate:
        return self._model._review(estimate, objective, data)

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


def _coefficient_named(key: str, kernel: KernelStructure) -> str | None:
    """The name of the coefficient that a key of `random` means, if any. Spaces in it are forgiven."""
    name = next((name for name in (key, key.replace(" ", "")) if name in kernel.names), None)
    if name is not None and not kernel.parameters[kernel.names.index(name)].in_utility:
        raise SpecificationError(
            f"random names {key!r}, which belongs to the errors' structure. Only a utility's coefficients can vary."
        )
    return name
