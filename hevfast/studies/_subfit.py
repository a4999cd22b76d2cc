"""What the functions that fit a model for the user have in common."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

from hevfast._errors import DataError, SpecificationError, suggest
from hevfast.data._choice_data import ChoiceData
from hevfast.likelihood._values import as_mapping, listed
from hevfast.models._model import Model, _check_data
from hevfast.results._results import Results


def check_model(model: Any, data: Any) -> None:
    if not isinstance(model, Model):
        hint = " Pass fit.model." if isinstance(model, Results) else ""
        raise SpecificationError(f"This takes a model, such as MNL(...), not {type(model).__name__}.{hint}")
    _check_data(data)


def check_study(model: Any, data: Any, options: dict[str, Any]) -> None:
    """Check the arguments, and make `options` fit to be used more than once."""
    check_model(model, data)
    known = [name for name in inspect.signature(model.fit).parameters if name not in ("data", "checkpoint")]
    for name in options:
        if name == "checkpoint":
            raise SpecificationError("A checkpoint follows one fit, and this makes several. Leave it out.")
        if name not in known:
            raise SpecificationError(f"There is no option {name!r}. {suggest(name, known)}")
    if "equal" in options:
        options["equal"] = listed(options["equal"])


def fit_part(model: Model, data: ChoiceData, options: Mapping[str, Any], name: str) -> Results:
    """A fit whose errors say which part of the data they concern."""
    try:
        return model.fit(data, **options)
    except (DataError, SpecificationError) as error:
        raise type(error)(f"In {name}: {error}") from None


def restrictions(model: Model, fixed: Any, bounds: Any, equal: Any, seed: int) -> dict[str, Any]:
    """`Record.options`, from arguments that have been checked."""
    return {
        "fixed": {name: float(value) for name, value in as_mapping(fixed, "fixed").items()},
        "bounds": {name: list(pair) for name, pair in as_mapping(bounds, "bounds").items()},
        "equal": [list(group) for group in equal or ()],
        "method": model._check_method(None),
        "seed": seed,
    }
