"""A model with values for its parameters, whether given or estimated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing
from hevfast.analysis._predictor import Evaluator, Predictor
from hevfast.analysis._simulate import simulate
from hevfast.data._choice_data import ChoiceData
from hevfast.data._edit import select_alternatives
from hevfast.data._layout import Layout
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import as_mapping, check_range, check_seed, finite_number, vector_from
from hevfast.spec._coding import Coding

if TYPE_CHECKING:
    from hevfast.models._model import Model


class AppliedModel:
    """A model with given coefficients, which `model.at(params)` returns. A fit is one too.

    Methods take `data` as `ChoiceData`. After a fit they also take a frame or file laid out like the
    fitted one, and default to the fitted data.
    """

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
        values = self._values | as_mapping(params, "params")
        return self._model._applied_type(self._model, values, self._coding_of_fit, self._layout, self._data)

    def predict(self, data: Any = None, *, conditional: bool = False) -> pd.DataFrame:
        """Choice probabilities: cases down, alternatives across, 0 where unavailable.

        With `conditional`, a mixture weighs its classes or draws by each person's observed choices.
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
        return simulate(self._on(data), check_seed(seed))

    def _read(self, data: Any) -> ChoiceData:
        if isinstance(data, ChoiceData):
            return data
        if data is None:
            if self._data is None:
                raise DataError(
                    "There is no data to fall back on: this model was not fitted here. Pass data."
                )
            return self._data
        if self._layout is None:
            raise DataError("This model was not fitted, so it cannot read a bare frame. Pass ChoiceData.")
        return self._layout.read(data)

    def _on(self, data: Any, conditional: bool = False) -> Predictor:
        data = self._read(data)
        structure = self._structure_for(data)
        if data.alternatives != structure.alternatives:
            data = data._derive(
                select_alternatives, structure.alternatives, alternatives=structure.alternatives
            )
        return Predictor(Evaluator(structure, self._vector(structure), conditional), data)

    def _structure_for(self, data: ChoiceData) -> Structure:
        """The fitted alternatives keep their places, and new ones follow."""
        coding = self._coding_of_fit
        if coding is None:
            return self._model._resolve(Coding.learning_from(data))
        fitted = set(coding.alternatives)
        added = tuple(label for label in data.alternatives if label not in fitted)
        return self._model._resolve(replace(coding, alternatives=coding.alternatives + added))

    def _vector(self, structure: Structure) -> np.ndarray:
        if self._coding_of_fit is not None and (
            lacking := [n for n in structure.names if n not in self._values]
        ):
            raise SpecificationError(
                f"The data has an alternative that the fit lacks, and that needs {listing(lacking)}. "
                "Give their values with with_params()."
            )
        x = vector_from(self._values, structure.parameters, "params")
        check_range(x, structure, "params")
        return x

    def __repr__(self) -> str:
        return f"{self._model!r}\nat\n{self.params.to_string()}"
