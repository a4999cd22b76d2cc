"""Writes a fit to a file: all of it as JSON, or its coefficients for ActivitySim."""

from __future__ import annotations

import csv
import io
import keyword
import os
import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hevfast._errors import HevfastWarning
from hevfast._native._types import Kind
from hevfast._output import as_path, spreadsheet_text, write_text
from hevfast.analysis._random_tastes import SHIFTING, random_coefficients
from hevfast.estimation._space import build_space
from hevfast.kernels._nested import ROOT
from hevfast.likelihood._classes import ClassStructure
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
    structure, options = fit._structure, fit._record.options
    names, x = structure.names, fit._estimate.x
    values, constrained = x.copy(), np.array(fit._estimate.status) == "fixed"
    slot = build_space(structure, None, options["fixed"], options["bounds"], options["equal"]).slot
    for nest, parent in _parent_logsums(fit).items():
        # ActivitySim multiplies the coefficients of nests down the tree.
        values[nest] = x[nest] / x[parent]
        constrained[nest] = slot[nest] == slot[parent]  # both fixed, or tied to each other
    text = io.StringIO()
    text.write("coefficient_name,value,constrain,parameter\n")
    # ActivitySim takes a bare # for the start of a comment.
    rows = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for identifier, name, value, fixed in zip(
        identifiers(names), names, values.tolist(), constrained, strict=True
    ):
        text.write(f"{identifier},{value!r},{'T' if fixed else 'F'},")
        rows.writerow([spreadsheet_text(name)])
    write_text(path, text.getvalue())
    if lacking := _beyond_activitysim(fit):
        warnings.warn(
            f"ActivitySim cannot apply this model as written: it has no {', and no '.join(lacking)}. The file "
            "holds the estimates, but ActivitySim would not give this model's probabilities from them. For "
            "ActivitySim, fit a plain MNL or NestedLogit.",
            HevfastWarning,
            stacklevel=3,
        )


def _parent_logsums(fit: Results) -> dict[int, int]:
    """The position of each logsum parameter whose nest lies in another, and that of the other's."""
    model = fit.model._arguments().get("model", fit.model)
    tree = getattr(model, "_tree", None)
    if tree is None:
        return {}
    own = {p.nest: k for k, p in enumerate(fit._structure.kernel.parameters) if p.role == "lambda"}
    pairs = [
        (own[name], own[tree.names[parent]])
        for name, parent in zip(tree.names, tree.parents, strict=True)
        if parent != ROOT and name in own and tree.names[parent] in own
    ]
    return {copies[nest]: copies[parent] for copies in fit._structure.copies for nest, parent in pairs}


def _beyond_activitysim(fit: Results) -> list[str]:
    """What the model has that a multinomial or nested logit lacks."""
    structure = fit._structure
    roles, kind = {p.role for p in structure.kernel.parameters}, structure.kernel.spec.kind
    laws = sorted(set(random_coefficients(structure).values()))
    logs = " (a lognormal one's value is the mean of its logarithm)" * any(
        law not in SHIFTING for law in laws
    )
    features = {
        "HEV model, with an error scale for each alternative": kind == Kind.HEV,
        "cross-nested logit": kind == Kind.CROSS_NESTED,
        "covariates on nests": "index" in roles,
        "group scales": "scale" in roles,
        "latent classes": isinstance(structure, ClassStructure),
        f"random coefficients{logs}": bool(laws),
    }
    return [feature for feature, present in features.items() if present]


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
