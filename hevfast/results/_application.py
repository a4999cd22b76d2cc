"""A model with values for its parameters, and how it meets data."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, warn
from hevfast.analysis._follow import warn_if_left_behind
from hevfast.analysis._forecast import calibrate
from hevfast.analysis._predictor import Caveats, Evaluator, Predictor
from hevfast.analysis._preparation import (
    holds_changes,
    lost_in_scenario,
    lost_since_fit,
    other_cases,
    prepared,
)
from hevfast.analysis._simulation import simulate
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.analysis._wtp import Ratio, ratio_of
from hevfast.data._choice_data import ChoiceData, Sample, sample_of
from hevfast.data._edit import disguise
from hevfast.data._layout import Layout
from hevfast.data._meaning import tells_of_counts
from hevfast.likelihood._evidence import Evidence, people_in
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import as_mapping, check_range, check_seed, finite_number, vector_from
from hevfast.optimize._problem import Specification
from hevfast.results._completion import completed
from hevfast.results._new_alternatives import Extension, likes_in
from hevfast.spec._checks import data_doubts
from hevfast.spec._coding import Coding


class Application:
    """What stands behind `AppliedModel`.

    Attributes
    ----------
    values
        By the name of each parameter.
    coding, layout
        Those of the fit that the values come from, if they do.
    data
        The sample to use where a call gives none.
    """

    def __init__(
        self,
        specification: Specification,
        params: Any,
        coding: Coding | None = None,
        layout: Layout | None = None,
        data: Sample | None = None,
    ) -> None:
        self.specification, self.coding, self.layout, self.data = specification, coding, layout, data
        values = as_mapping(params, "params")
        self.values: dict[str, float] = {name: finite_number(x, name, "params") for name, x in values.items()}
        self._first_names = tuple(self.values)
        # The notes and warnings of the fit that these values come from.
        self.said: tuple[str, ...] = ()

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.values, name="estimate", dtype=float)

    def with_values(self, values: Mapping[str, float], data: Sample | None) -> Application:
        layout = self.layout if data is None else self.layout or data.layout
        other = Application(self.specification, values, self.coding, layout, data)
        other._first_names, other.said = self._first_names, self.said
        return other

    def read(self, data: Any) -> Sample:
        """The data as the fit would have had it, from whichever form it comes in."""
        if isinstance(data, ChoiceData | Sample):
            return self._prepared(data if isinstance(data, Sample) else sample_of(data))
        if data is None:
            if self.data is None:
                raise DataError(
                    "There is no data to fall back on: this model was not fitted here. Pass data."
                )
            return self.data
        if self.layout is None:
            raise DataError("This model was not fitted, so it cannot read a bare frame. Pass ChoiceData.")
        return Sample.read_like(data, self.layout)

    def predictor(self, data: Any, conditional: Any = False) -> Predictor:
        if not isinstance(conditional, ChoiceData) and not hasattr(conditional, "columns"):
            return self.predictors([self.read(data)], bool(conditional))[0]
        predictor, earlier = self.predictors([self.read(data), self.read(conditional)], True)
        if not predictor.structure.is_mixture:
            return predictor
        evidence = _evidence(earlier.data, predictor.data)
        return replace(predictor, evaluator=replace(predictor.evaluator, conditional=evidence))

    def predictors(self, datasets: Sequence[Sample], conditional: bool = False) -> list[Predictor]:
        """Predictors that share one structure, over the alternatives of all the data."""
        given, datasets = datasets, [data.unsampled() for data in datasets]
        labels = tuple(dict.fromkeys(chain.from_iterable(data.alternatives for data in datasets)))
        known = () if self.coding is None else self.coding.alternatives
        likes = likes_in(datasets, known)
        first = datasets[0].over(labels)
        extension = Extension(likes, dict(self.values), self._first_names)
        if likes:
            structure = extension.resolve(self.specification, self._coding_for(first, likes), first)
        else:
            structure = self._structure_for(first)
        x = self.vector(structure, extension.values)
        evaluator = Evaluator(structure, x, conditional, extension.sources)
        for data in datasets if conditional else ():
            self.warn_if_people_unknown(data, structure)
        caveats = [self._caveats(data, structure, conditional) for data in given]
        datasets = [data.over(structure.alternatives) for data in datasets]
        if disguised := extension.disguised():
            datasets = [data.derive(disguise, disguised) for data in datasets]
        return [Predictor(evaluator, *pair) for pair in zip(datasets, caveats, strict=True)]

    def evaluator(self, data: Any) -> tuple[Evaluator, Predictor | None]:
        """For what a loaded fit can tell without data."""
        if data is None and self.data is None and self.coding is not None:
            structure = self.specification.resolve(self.coding)
            return Evaluator(structure, self.vector(structure)), None
        predictor = self.predictor(data)
        return predictor.evaluator, predictor

    def base_and_scenario(self, data: Any, scenario: Any) -> list[Predictor]:
        base, changed = self.read(data), self.read(scenario)
        predictors = self.predictors([base, changed])
        steps, earlier = changed.layout.steps, base.layout.steps
        if steps[: len(earlier)] == earlier:
            warn_if_left_behind(steps, predictors[0].structure.columns, since=len(earlier))
        warn(*other_cases(base, changed, from_frame=not isinstance(scenario, ChoiceData)))

        def doubts() -> list[str]:
            new = [doubt for doubt in changed.sum_doubts if doubt not in base.sum_doubts]
            return [*lost_in_scenario(base, changed), *self.unsaid(new)]

        return [predictors[0], replace(predictors[1], caveats=Caveats(doubts))]

    def simulated(self, data: Any, seed: int) -> Sample:
        sample = self.read(data)
        warn(*self.unsaid(sample.sum_doubts))  # counts say how many choices to draw
        drawn = simulate(self.predictors([sample])[0], check_seed(seed))
        return drawn.over(sample.alternatives) if self.coding is None else drawn

    def calibrated(self, shares: Any, data: Any) -> Application:
        sample, applied = self.read(data), self
        # A new alternative may share a random constant that moves; the next round makes up for that.
        for _ in range(3):
            predictor = applied.predictors([sample])[0]
            x = calibrate(predictor, shares)
            applied = self.with_values(dict(zip(predictor.structure.names, x.tolist(), strict=True)), sample)
            if not sample.layout.copies or np.allclose(x, predictor.evaluator.x, rtol=0, atol=1e-9):
                break
        return applied

    def ratio(
        self, names: tuple[str, str], data: Any, at: Any, by: Any, alt: Any, times: float
    ) -> tuple[Ratio, Evaluator]:
        evaluator, predictor = self.evaluator(data)
        layout = self.layout if predictor is None else predictor.data.layout
        return ratio_of(names, evaluator.structure, predictor, layout, at, by, alt, times), evaluator

    @property
    def has_errors(self) -> bool:
        return False

    def uncertainty(
        self, evaluator: Evaluator, errors: str | None, alpha: float, draws: int, seed: int
    ) -> Uncertainty | None:
        if errors is None:
            return None
        raise SpecificationError(
            'Errors need the covariance of a fit. Given values have none, nor has a fit with cov="none".'
        )

    def precision(self, evaluator: Evaluator) -> Uncertainty | None:
        """What tells whether a denominator differs from 0, if there is a covariance."""
        return self.uncertainty(evaluator, "delta" if self.has_errors else None, 0.05, 2, 0)

    def unsaid(self, doubts: Iterable[str]) -> list[str]:
        return [doubt for doubt in doubts if doubt not in self.said]

    def warn_if_people_unknown(self, data: Sample, structure: Structure) -> None:
        """For results that join a person's choices."""
        panel = None if self.layout is None else self.layout.panel
        if panel is not None and data.layout.panel is None and structure.is_mixture:
            warn(
                f"The fit joins each person's choices by column {panel!r}. This data has no panel, so each case "
                "counts as another person. Add that column, or build the data with panel=."
            )

    def vector(self, structure: Structure, values: Mapping[str, float] | None = None) -> np.ndarray:
        values = self.values if values is None else values
        if self.coding is not None and (lacking := [n for n in structure.names if n not in values]):
            raise SpecificationError(
                f"The data has an alternative that the fit lacks, and that needs {listing(lacking)}. "
                "Give their values with with_params(), or make it with data.add_alternative()."
            )
        x = vector_from(values, structure.parameters, "params")
        check_range(x, structure, "params")
        return x

    def _prepared(self, data: Sample) -> Sample:
        layout, coding = self.layout, self.coding
        if layout is None or coding is None or data is self.data or holds_changes(data, layout):
            return data
        structure = self.specification.resolve(coding)

        def can_value(other: Sample) -> bool | None:
            try:
                names = set(self._structure_for(other).names) - set(structure.names)
            except SpecificationError:
                return False
            return None if names & self.values.keys() else not names

        data, doubts = prepared(data, layout, structure.columns, can_value)
        warn(*doubts)
        return data

    def _caveats(self, data: Sample, structure: Structure, conditional: bool) -> Caveats:
        """Issue the guesses about the model's columns, and return the doubts that touch only sums."""
        if data is self.data:
            return Caveats()
        guesses = data_doubts(data, structure.designs, self.coding is not None, self.data)
        warn(*self.unsaid(x for x in guesses if conditional or x not in data.sum_doubts))
        caveats = Caveats(partial(self._doubts_of_sums, data, conditional))
        if conditional and self.layout is not None and self.layout.frequency and not data.layout.frequency:
            caveats.issue()  # A repeated choice says more about a person's tastes.
        return caveats

    def _doubts_of_sums(self, data: Sample, conditional: bool) -> list[str]:
        lost = [] if self.layout is None else lost_since_fit(self.layout, tells_of_counts(self.said), data)
        return [*lost, *self.unsaid(() if conditional else data.sum_doubts)]

    def _coding_for(self, data: Sample, likes: Mapping[Any, Any] | None = None) -> Coding:
        """The fitted alternatives keep their places, and new ones follow."""
        coding = self.coding
        if coding is None:
            mismatch = partial(self._mismatch, data, likes or {})
            return completed(
                self.specification.arguments(), Coding.learning_from(data), self.values, mismatch
            )
        fitted = set(coding.alternatives)
        added = tuple(label for label in data.alternatives if label not in fitted)
        return replace(coding, alternatives=coding.alternatives + added)

    def _mismatch(
        self, data: Sample, likes: Mapping[Any, Any], coding: Coding
    ) -> tuple[list[str], list[str]]:
        """Under a coding, the values that have no parameter, and the parameters that have no value."""
        extension = Extension(likes, dict(self.values), self._first_names)
        structure = (
            extension.resolve(self.specification, coding, data)
            if likes
            else self.specification.resolve(coding)
        )
        names = set(structure.names)
        given = {name if name in names else str(name).replace(" ", ""): name for name in extension.values}
        spare = [name for spelling, name in given.items() if spelling not in names]
        return spare, [name for name in structure.names if name not in given]

    def _structure_for(self, data: Sample) -> Structure:
        return self.specification.resolve(self._coding_for(data))


def _evidence(earlier: Sample, data: Sample) -> Evidence:
    if earlier.layout.panel is None or data.layout.panel is None:
        raise DataError(
            "To condition on earlier choices, both sets of data must say whose each case is. Build them with panel=."
        )
    tables = tuple(earlier.parts.map(copy.copy))
    if tables[0].choices is None:
        raise DataError("The data given as conditional= has no choices. Name their column with choice=.")
    known, people = (
        first.append(rest) for first, *rest in (map(people_in, tables), data.parts.map(people_in))
    )
    if len(strangers := people[known.get_indexer(people) < 0]):
        warn(
            f"{len(strangers):,} of the {len(people):,} people have no earlier choices, and are predicted as the "
            f"population is: {listing(strangers)}. If they should have some, check the labels of both panels."
        )
    return Evidence(tables)
