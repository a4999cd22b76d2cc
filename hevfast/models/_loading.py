"""Opens a saved fit."""

from __future__ import annotations

import os
from typing import Any

from hevfast._errors import HevfastError
from hevfast._output import as_path
from hevfast.likelihood._values import check_range
from hevfast.models._mixed import MixedLogit
from hevfast.models._model import Model
from hevfast.results._codec import Malformed, Unknown, decode, entry
from hevfast.results._document import from_document
from hevfast.results._envelope import damaged, newer, unseal
from hevfast.results._results import Results


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `Results.save` wrote. Nothing in the file is run as code.

    Returns
    -------
    Results
        It reports and predicts as the saved fit did, bit for bit. It holds no data, so pass some to
        `predict`, `shares` and the like.

    Raises
    ------
    DataError
        If the file is missing or damaged, is not a saved fit, or needs a newer hevfast.
    """
    path = as_path(path)
    document = unseal(path)
    try:
        return _rebuild(document)
    except Unknown as error:
        raise newer(path, str(error)) from None
    except (Malformed, HevfastError) as error:
        raise damaged(path, str(error).rstrip(".")) from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        # The checksum was right, so another program wrote this. Each model's constructor meets its own part.
        raise damaged(path, f"its entries do not fit together ({error!r:.200})") from error


def _rebuild(document: dict[str, Any]) -> Results:
    model = decode(entry(document, "model", dict))
    if not isinstance(model, Model):
        raise Malformed("it holds no model")
    record, names = from_document(document)
    if isinstance(model, MixedLogit):
        model = model._with_columns(model._components_among(names))
    structure = model._resolve(record.coding)
    if structure.names != names:
        raise Malformed("its parameters are not those of its model")
    check_range(record.estimate.x, structure, "it")
    fit = model._results_type(model, structure, record, None)
    fit.summary()  # reads the model's extras, so that a fault in them shows now
    return fit
