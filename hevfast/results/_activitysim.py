"""A fit's coefficients as the file that ActivitySim reads."""

from __future__ import annotations

import csv
import io
import keyword
import os
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from hevfast._errors import warn
from hevfast._native._types import Kind
from hevfast._output import spreadsheet_text, write_text
from hevfast.kernels._nested import Link
from hevfast.likelihood._nests import Nesting
from hevfast.results._fit import Fit

# pandas, and so ActivitySim, would read these names as missing values.
_READ_AS_MISSING = frozenset({"NA", "NULL", "NaN", "nan", "null", "None"})
# The kernels that ActivitySim has, and words for others. A kernel that is in neither goes by its title.
_APPLICABLE = (Kind.MNL, Kind.NESTED)
_LACKING = {
    Kind.HEV: "HEV model, with an error scale for each alternative",
    Kind.CROSS_NESTED: "cross-nested logit",
}


def write_coefficients(fit: Fit, path: str | os.PathLike[str]) -> None:
    names, x, slot = fit.structure.names, fit.estimate.x, fit.space().slot
    values, constrained = x.copy(), np.array(fit.estimate.status) == "fixed"
    for nest, parent in _parent_logsums(fit).items():
        # ActivitySim multiplies the coefficients of nests down the tree.
        values[nest] = x[nest] / x[parent]
        constrained[nest] = slot[nest] == slot[parent]  # both fixed, or tied to each other
    text = io.StringIO()
    text.write("coefficient_name,value,constrain,parameter\n")
    # ActivitySim takes a bare # for the start of a comment.
    rows = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for identifier, name, value, fixed in zip(
        _identifiers(names), names, values.tolist(), constrained, strict=True
    ):
        text.write(f"{identifier},{value!r},{'T' if fixed else 'F'},")
        rows.writerow([spreadsheet_text(name)])
    write_text(path, text.getvalue())
    if lacking := _beyond_activitysim(fit):
        warn(
            f"ActivitySim cannot apply this model as written: it has no {', and no '.join(lacking)}. The file "
            "holds the estimates, but ActivitySim would not give this model's probabilities from them. For "
            "ActivitySim, fit a plain MNL or NestedLogit."
        )


def _parent_logsums(fit: Fit) -> dict[int, int]:
    """The position of each logsum parameter whose nest lies in another, and that of the other's."""
    if fit.structure.kernel.spec.kind != Kind.NESTED:
        return {}
    nesting = Nesting(fit.structure.kernel)
    own = {
        nest: nesting.parameters(nest)[0] for nest, link in enumerate(nesting.links) if link == Link.DIRECT
    }
    pairs = [
        (own[nest], own[parent])
        for nest, parent in enumerate(nesting.parents)
        if {nest, parent} <= own.keys()
    ]
    return {copies[nest]: copies[parent] for copies in fit.structure.copies for nest, parent in pairs}


def _beyond_activitysim(fit: Fit) -> list[str]:
    """What the model has that a multinomial or nested logit lacks."""
    structure = fit.structure
    roles, kind = {p.role for p in structure.kernel.parameters}, structure.kernel.spec.kind
    distributions = sorted(set(structure.random_coefficients.values()))
    logs = "".join(
        f" (a {kind} one's value is the mean {meaning})"
        for kind, meaning in (
            ("lognormal", "of its logarithm"),
            ("censored", "before censoring and any change of sign"),
        )
        if {kind, f"-{kind}"} & set(distributions)
    )
    features = {
        _LACKING.get(kind, fit.specification.innermost.title): kind not in _APPLICABLE,
        "covariates on nests": any(p.role == "index" and p.nest for p in structure.kernel.parameters),
        "group scales": "scale" in roles,
        "non-linear terms": bool(structure.kernel.design.nonlinear),
        "coefficients in money (multiply them by wtp_scale)": "wtp_scale" in roles,
        "latent classes": structure.class_labels is not None,
        f"random coefficients{logs}": bool(distributions),
    }
    return [feature for feature, present in features.items() if present]


def _identifiers(names: Sequence[str]) -> list[str]:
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
