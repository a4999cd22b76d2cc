"""Chooses the number of latent classes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from hevfast._errors import SpecificationError
from hevfast.data._choice_data import ChoiceData
from hevfast.likelihood._values import listed
from hevfast.models._latent_class import LatentClass
from hevfast.models._model import Model, each_doubt_once
from hevfast.studies._subfit import fit_part


def select_classes(
    model: Model,
    data: ChoiceData,
    classes: Iterable[int] = range(1, 5),
    *,
    membership: str | None = None,
    shared: Iterable[str] | None = None,
    starts: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit a latent class model with each of several numbers of classes, and tabulate the criteria.

    Parameters
    ----------
    model
        The model within each class; or a `LatentClass`, whose own number of classes is ignored.
    data
        The cases and their choices.
    classes
        The numbers of classes to try.
    membership, shared, starts
        As for `LatentClass`.
    **options
        Passed to each `fit`. Parameters that they name must exist with every number of classes.

    Returns
    -------
    pandas.DataFrame
        A row for each number of classes, with `llf`, `parameters`, `aic`, `bic`, `half_bic` (the BIC of
        Bhat 1997b), `entropy`, the size of the `smallest_class`, `converged`, how many starts `reached` the
        best optimum, and the `fit` itself. So `table.fit[table.bic.idxmin()]` is the one that BIC prefers.
    """
    counts = list(classes) if isinstance(classes, Iterable) and not isinstance(classes, str) else []
    if not counts:
        raise SpecificationError(
            f"classes must list the numbers to try, as range(1, 5) does, not be {classes!r}."
        )
    if options.get("checkpoint") is not None:
        raise SpecificationError(
            "A checkpoint serves one fit. Fit each number of classes with a file of its own."
        )
    arguments = model._arguments() if isinstance(model, LatentClass) else {"model": model}
    given = {"membership": membership, "shared": shared, "starts": starts}
    arguments |= {name: value for name, value in given.items() if value is not None}
    arguments = LatentClass(**arguments)._arguments()  # reads an iterator of names once
    models = {
        mixture._classes: mixture for mixture in (LatentClass(**arguments | {"classes": n}) for n in counts)
    }
    options["equal"], rows = listed(options.get("equal", ())), []
    with each_doubt_once():
        fits: list[Any] = [
            fit_part(mixture, data, options, f"the fit with classes={count}")
            for count, mixture in models.items()
        ]
    for fit in fits:
        rows.append(
            {
                "llf": fit.llf,
                "parameters": fit.df_model,
                "aic": fit.aic,
                "bic": fit.bic,
                "half_bic": fit.bic / 2,
                "entropy": fit.entropy,
                "smallest_class": fit.class_sizes()["size"].min(),
                "converged": fit.converged,
                "reached": fit.starts["reached"],
                "fit": fit,
            }
        )
    return pd.DataFrame(rows, pd.Index(list(models), name="classes"))
