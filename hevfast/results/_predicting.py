"""A model with values for its parameters: how it meets data, and what it predicts there."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, HevfastWarning, SpecificationError, listing
from hevfast._native._memory import WithinMemory
from hevfast.analysis._follow import model_columns
from hevfast.analysis._population import lost_since_fit
from hevfast.analysis._predictor import Caveats, Evaluator, Predictor, warn_caller
from hevfast.analysis._preparation import holds_changes, prepared
from hevfast.analysis._simulate import simulate
from hevfast.analysis._uncertainty import Uncertainty
from hevfast.data._choice_data import ChoiceData
from hevfast.data._counts import tells_of_counts
from hevfast.data._edit import disguise, select_alternatives
from hevfast.data._layout import Layout
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import as_mapping, check_range, check_seed, finite_number, vector_from
from hevfast.results._completion import completed
from hevfast.results._new_alternatives import Extension, likes_in
from hevfast.spec._coding import Coding
from hevfast.spec._doubts import data_doubts

if TYPE_CHECKING:
    from hevfast.models._model import Model
    from hevfast.results._applied import AppliedModel


class Predicting(WithinMemory):
    """The part of `AppliedModel` on which its analyses rest."""

    def __init__(
        self,
        model: Model,
        params: Mapping[str, float] | pd.Series,
        coding: Coding | None = None,
        layout: Layout | None = None,
        data: ChoiceData | None = None,
    ) -> None:
        self._model, self._coding_of_fit, self._layout, self._data = model, coding, layout, data
        values = as_mapping(params, "params")
        self._values = {name: finite_number(value, name, "params") for name, value in values.items()}
        self._first_names = tuple(self._values)
        self._inherited: tuple[str, ...] = ()

    @property
    def model(self) -> Model:
        """The specification."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The value of each parameter, by name."""
        return pd.Series(self._values, name="estimate", dtype=float)

    def with_params(self, params: Mapping[str, float] | pd.Series) -> AppliedModel:
        """The same model and data with some values changed or added, such as a new alternative's constant."""
        return self._with_values(self._values | as_mapping(params, "params"), self._data)

    def predict(self, data: Any = None, *, conditional: bool = False) -> pd.DataFrame:
        """Choice probabilities: cases down, alternatives across, 0 where unavailable.

        With `conditional`, a mixture weighs its classes or draws by each person's observed choices.
        A case of frequency 0 with a missing value or an unknown level gets NaN.
        """
        return self._on(data, conditional).probabilities()

    def shares(
        self, data: Any = None, by: Any = None, *, conditional: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Market shares by sample enumeration, with weights and frequencies.

        With `by`, a case-level column or expression or a list of them, there is a row for each group.
        """
        return self._on(data, conditional).shares(by)

    def logsums(self, data: Any = None, *, conditional: bool = False) -> pd.Series:
        """Each case's expected maximum utility, less Euler's constant.

        Under a group scale it is in the base group's units, as the coefficients are.
        """
        return self._on(data, conditional).logsums()

    def simulate(self, data: Any = None, seed: int = 0) -> ChoiceData:
        """The data with choices drawn from the model."""
        data = self._read(data)
        warn_caller(self._unsaid(data._sum_doubts))  # counts say how many choices to draw
        drawn = simulate(self._on_each([data])[0], check_seed(seed))
        return _over(drawn, data.alternatives) if self._coding_of_fit is None else drawn

    def _read(self, data: Any) -> ChoiceData:
        """The data as the fit would have had it, from whichever form it comes in."""
        if isinstance(data, ChoiceData):
            return self._prepared(data)
        if data is None:
            if self._data is None:
                raise DataError(
                    "There is no data to fall back on: this model was not fitted here. Pass data."
                )
            return self._data
        if self._layout is None:
            raise DataError("This model was not fitted, so it cannot read a bare frame. Pass ChoiceData.")
        return self._layout.read(data)

    def _prepared(self, data: ChoiceData) -> ChoiceData:
        layout, coding = self._layout, self._coding_of_fit
        if layout is None or coding is None or data is self._data or holds_changes(data, layout):
            return data
        structure = self._model._resolve(coding)

        def can_value(other: ChoiceData) -> bool | None:
            try:
                names = set(self._structure_for(other).names) - set(structure.names)
            except SpecificationError:
                return False
            return None if names & self._values.keys() else not names

        data, doubts = prepared(data, layout, model_columns(structure), can_value)
        warn_caller(doubts)
        return data

    @property
    def _said(self) -> tuple[str, ...]:
        """The notes and warnings of the fit that these values come from."""
        return (*self._inherited, *getattr(self, "_notes", ()), *getattr(self, "warnings", ()))

    def _unsaid(self, doubts: Iterable[str]) -> list[str]:
        said = self._said
        return [doubt for doubt in doubts if doubt not in said]

    def _caveats(self, data: ChoiceData, structure: Structure, conditional: bool) -> Caveats:
        """Issue the guesses about the model's columns, and return the doubts that touch only sums."""
        if data is self._data:
            return Caveats()
        guesses = data_doubts(data, structure.designs, self._coding_of_fit is not None, self._data)
        warn_caller(self._unsaid(x for x in guesses if conditional or x not in data._sum_doubts))
        caveats = Caveats(partial(self._doubts_of_sums, data, conditional))
        if conditional and self._layout is not None and self._layout.frequency and not data._layout.frequency:
            caveats.issue()  # A repeated choice says more about a person's tastes.
        return caveats

    def _doubts_of_sums(self, data: ChoiceData, conditional: bool) -> list[str]:
        lost = [] if self._layout is None else lost_since_fit(self._layout, tells_of_counts(self._said), data)
        return [*lost, *self._unsaid(() if conditional else data._sum_doubts)]

    def _on(self, data: Any, conditional: bool = False) -> Predictor:
        return self._on_each([self._read(data)], conditional)[0]

    def _on_fitted_sets(self) -> Predictor:
        """On the fitted data as the likelihood saw it, for measures that must match that."""
        return replace(self._on(None), data=self._read(None))

    def _warn_if_people_unknown(self, data: ChoiceData, structure: Structure) -> None:
        """For results that join a person's choices."""
        panel = None if self._layout is None else self._layout.panel
        if panel is not None and data._layout.panel is None and structure is not structure.kernel:
            warnings.warn(
                f"The fit joins each person's choices by column {panel!r}. This data has no panel, so each case "
                "counts as another person. Add that column, or build the data with panel=.",
                HevfastWarning,
                stacklevel=4,
            )

    def _on_data_if_any(self, data: Any) -> tuple[Evaluator, Predictor | None]:
        """For what a loaded fit can tell without data."""
        if data is None and self._data is None and self._coding_of_fit is not None:
            structure = self._model._resolve(self._coding_of_fit)
            return Evaluator(structure, self._vector(structure)), None
        predictor = self._on(data)
        return predictor.evaluator, predictor

    def _on_each(self, datasets: Sequence[ChoiceData], conditional: bool = False) -> list[Predictor]:
        """Predictors that share one structure, over the alternatives of all the data."""
        given, datasets = datasets, [data._unsampled() for data in datasets]
        labels = tuple(dict.fromkeys(label for data in datasets for label in data.alternatives))
        known = () if self._coding_of_fit is None else self._coding_of_fit.alternatives
        likes = likes_in(datasets, known)
        first = _over(datasets[0], labels)
        extension = Extension(likes, dict(self._values), self._first_names)
        if likes:
            structure = extension.resolve(self._model, self._coding_for(first, likes), first)
        else:
            structure = self._structure_for(first)
        x = self._vector(structure, extension.values)
        evaluator = Evaluator(structure, x, conditional, extension.sources)
        for data in datasets if conditional else ():
            self._warn_if_people_unknown(data, structure)
        caveats = [self._caveats(data, structure, conditional) for data in given]
        datasets = [_over(data, structure.alternatives) for data in datasets]
        if disguised := extension.disguised():
            datasets = [data._derive(disguise, disguised) for data in datasets]
        return [Predictor(evaluator, *pair) for pair in zip(datasets, caveats, strict=True)]

    def _coding_for(self, data: ChoiceData, likes: Mapping[Any, Any] | None = None) -> Coding:
        """The fitted alternatives keep their places, and new ones follow."""
        coding = self._coding_of_fit
        if coding is None:
            mismatch = partial(self._mismatch, data, likes or {})
            return completed(self._model._arguments(), Coding.learning_from(data), self._values, mismatch)
        fitted = set(coding.alternatives)
        added = tuple(label for label in data.alternatives if label not in fitted)
        return replace(coding, alternatives=coding.alternatives + added)

    def _mismatch(
        self, data: ChoiceData, likes: Mapping[Any, Any], coding: Coding
    ) -> tuple[list[str], list[str]]:
        """Under a coding, the values that have no parameter, and the parameters that have no value."""
        extension = Extension(likes, dict(self._values), self._first_names)
        structure = extension.resolve(self._model, coding, data) if likes else self._model._resolve(coding)
        names = set(structure.names)
        given = {name if name in names else str(name).replace(" ", ""): name for name in extension.values}
        spare = [name for spelling, name in given.items() if spelling not in names]
        return spare, [name for name in structure.names if name not in given]

    def _structure_for(self, data: ChoiceData) -> Structure:
        return self._model._resolve(self._coding_for(data))

    def _vector(self, structure: Structure, values: Mapping[str, float] | None = None) -> np.ndarray:
        values = self._values if values is None else values
        if self._coding_of_fit is not None and (lacking := [n for n in structure.names if n not in values]):
            raise SpecificationError(
                f"The data has an alternative that the fit lacks, and that needs {listing(lacking)}. "
                "Give their values with with_params(), or make it with data.add_alternative()."
            )
        x = vector_from(values, structure.parameters, "params")
        check_range(x, structure, "params")
        return x

    def _with_values(self, values: Mapping[str, float], data: ChoiceData | None) -> Any:
        layout = self._layout if data is None else self._layout or data._layout
        applied = self._model._applied_type(self._model, values, self._coding_of_fit, layout, data)
        applied._first_names, applied._inherited = self._first_names, self._said
        return applied

    def _uncertainty(
        self, evaluator: Evaluator, errors: str | None, alpha: float, draws: int, seed: int
    ) -> Uncertainty | None:
        """A new alternative's copied parameters vary with their sources, and its others are held."""
        if errors is None:
            return None
        if not self._has_errors:
            raise SpecificationError(
                'Errors need the covariance of a fit. Given values have none, nor has a fit with cov="none".'
            )
        position = {name: k for k, name in enumerate(self._values)}
        rows = [position.get(evaluator.sources.get(name, name), -1) for name in evaluator.structure.names]
        covariance = np.pad(self._covariance(), (0, 1))[np.ix_(rows, rows)]  # type: ignore[attr-defined]
        return Uncertainty(evaluator.structure, evaluator.x, covariance, errors, alpha, draws, seed)

    @property
    def _has_errors(self) -> bool:
        return getattr(self, "cov_type", "none") != "none"

    def __repr__(self) -> str:
        return f"{self._model!r}\nat\n{self.params.to_string()}"


def _over(data: ChoiceData, alternatives: tuple[Any, ...]) -> ChoiceData:
    """The data with these alternatives, in order. Those that it lacked are never available."""
    if data.alternatives == alternatives:
        return data
    return data._derive(select_alternatives, alternatives, alternatives=alternatives)
