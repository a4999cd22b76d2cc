"""Writes a fit to a file: all of it as JSON, or its coefficients for ActivitySim."""

from __future__ import annotations

import csv
import io
import keyword
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hevfast._output import as_path, spreadsheet_text, write_text
from hevfast.results._codec import encode
from hevfast.results._document import to_document
from hevfast.results._envelope import seal

if TYPE_CHECKING:
    from hevfast.results._results import Results

# pandas, and so ActivitySim, would read these names as missing values.
_READ_AS_MISSING = frozenset({"NA", "NULL", "NaN", "nan", "null", "None"})


def write_fit(fit: Results, path: str | os.PathLike[str]) -> None:
    path, model = as_path(path), encode(fit.model)
    fit._complete_record()
    write_text(
        path, seal({"model": model} | to_document(fit._record, fit._structure.names, fit._fingerprint))
    )


def write_coefficients(fit: Results, path: str | os.PathLike[str]) -> None:
    names = fit._structure.names
    text = io.StringIO()
    text.write("coefficient_name,value,constrain,parameter\n")
    # ActivitySim takes a bare # for the start of a comment.
    rows = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for identifier, name, value, status in zip(
        identifiers(names), names, fit.params, fit.status, strict=True
    ):
        text.write(f"{identifier},{value!r},{'T' if status == 'fixed' else 'F'},")
        rows.writerow([spreadsheet_text(name)])
    write_text(path, text.getvalue())


def identifiers(names: Sequence[str]) -> list[str]:
    """Distinct Python names, since ActivitySim evaluates them. One that is valid already stays."""
    wanted = [_identifier(name) for name in names]
    taken = {name for name, identifier in zip(names, wanted, strict=True) if name == identifier}
    found = []
    for name, stem in zip(names, wanted, strict=True):
        identifier, copy = stem, 1
        while name != stem and identifier in taken:
            copy += 1
            identifier = f"{stem}_{copy}"
        taken.add(identifier)
        found.append(identifier)
    return found


def _identifier(name: str) -> str:
    name = unicodedata.normalize("NFKC", name)
    if not name.isidentifier():
        name = re.sub("_+", "_", "".join(x if f"_{x}".isidentifier() else "_" for x in name)).strip("_")
    usable = name.isidentifier() and not keyword.iskeyword(name) and name not in _READ_AS_MISSING
    return name if usable else f"coef_{name}"
