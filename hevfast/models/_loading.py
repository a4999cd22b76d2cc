"""Opens a saved fit."""

from __future__ import annotations

from typing import Any

from hevfast._errors import HevfastError
from hevfast._output import as_path
from hevfast.data._choice_data import FilePath
from hevfast.likelihood._values import check_range
from hevfast.models._model import MODELS, Model, Results, results_of, specification_of
from hevfast.results._saved import (
    OPTIONS,
    Malformed,
    Unknown,
    damaged,
    decode,
    entry,
    from_document,
    newer,
    unseal,
)


def load(path: FilePath) -> Results:
    """Open a fit that `Results.save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path
        The saved fit.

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
    saved = entry(document, "model", dict)
    model = decode(saved, MODELS | OPTIONS)
    if not isinstance(model, Model):
        raise Malformed("it holds no model")
    record, names = from_document(document)
    specification = specification_of(model).as_saved(saved).as_named(names).as_fitted(record.extras)
    structure = specification.resolve(record.coding)
    if structure.names != names:
        raise Malformed("its parameters are not those of its model")
    check_range(record.estimate.x, structure, "it")
    results = results_of(model, specification, structure, record, None)
    results.summary()  # reads the model's extras, so that a fault in them shows now
    return results
