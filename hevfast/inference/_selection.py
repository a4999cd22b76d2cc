"""Fits a family of models and ranks them: numbers of latent classes, or nestings of one utility."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from hevfast._errors import HevfastWarning, SpecificationError, each_warning_once, suggest, warn_once
from hevfast.data._choice_data import ChoiceData, sample_of
from hevfast.inference._subfit import FitOptions, StudyOptions, fit_part
from hevfast.likelihood._values import listed
from hevfast.models._latent_class import LatentClassResults, with_classes
from hevfast.models._mnl import MNL
from hevfast.models._model import Model, Results, fit_of, specification_of
from hevfast.models._nested import NestedLogit, NestedResults, tree_of
from hevfast.models._nests import IdleNest, Nests
from hevfast.spec._checks import data_doubts

# Seven alternatives have 875 two-level nestings, and eight have 4,138.
_MOST_ALTERNATIVES = 7
_CRITERIA = ("bic", "aic", "llf")
_OPTIONS = tuple(StudyOptions.__annotations__)


def select_classes(
    model: Model,
    data: ChoiceData,
    classes: Iterable[int] = range(1, 5),
    *,
    membership: str | None = None,
    shared: Iterable[str] | None = None,
    starts: int | None = None,
    **options: Unpack[FitOptions],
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
        `(numbers of classes, 10)`: `llf`, `parameters`, `aic`, `bic`, `half_bic` (the BIC of Bhat 1997b),
        `entropy`, the size of the `smallest_class`, `converged`, how many starts `reached` the best optimum, and
        the `fit` itself. So `table.fit[table.bic.idxmin()]` is the one that BIC prefers.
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
    given = {"membership": membership, "shared": shared, "starts": starts}
    mixture = with_classes(model, **{name: value for name, value in given.items() if value is not None})
    mixtures = [with_classes(mixture, classes=count) for count in counts]  # each checks its count
    models = dict(zip(map(int, counts), mixtures, strict=True))
    sample, settings = sample_of(data), {**options, "equal": listed(options.get("equal", ()))}
    with each_warning_once():
        fits = [
            fit_part(each, sample, settings, f"the fit with classes={count}")
            for count, each in models.items()
        ]
    return pd.DataFrame(map(_classes_row, fits), pd.Index(list(models), name="classes"))


def search_nestings(
    model: MNL,
    data: ChoiceData,
    nestings: Iterable[Nests] | None = None,
    *,
    covariates: str | None = None,
    link: str = "logistic",
    criterion: str = "bic",
    **options: Unpack[StudyOptions],
) -> pd.DataFrame:
    """Fit an MNL's utility under several nestings, and rank them.

    Parameters
    ----------
    model
        The `MNL` that gives the utility, base and scale. It has a row too.
    data
        The cases and their choices.
    nestings
        A list of `nests`, each as for `NestedLogit`. The default is every two-level nesting that the choice
        sets identify, for up to 7 alternatives.
    covariates, link
        With a formula of case-level terms, each nesting is also fitted as COVNL, with these in every nest.
    criterion
        "bic", "aic" or "llf".
    **options
        `fixed`, `bounds`, `equal`, `cov`, `maxiter`, `threads` or `progress`, for every fit. They can name
        only the parameters of `model`.

    Returns
    -------
    pandas.DataFrame
        `(fits, 11)`, with rows labelled like `(car, (bus, train))`. Those that are `admissible` come first, best
        first: they `converged`, and no lambda is `above_one` or `above_parent`. The other columns are `llf`,
        `df_model`, `aic`, `bic`, the `lowest` and `highest` lambda, and the `fit` itself, which holds its own
        warnings.
    """
    _check_arguments(model, criterion, options)
    sample = sample_of(data)
    trees = _two_level_nestings(data.alternatives) if nestings is None else _listed(nestings)
    candidates = _candidates(model, trees, covariates, link)
    fits = {"MNL": model.fit(data, **options)}
    start = fits["MNL"].params if fits["MNL"].converged else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HevfastWarning)
        for label, candidate in candidates.items():
            try:
                fits[label] = candidate.fit(data, start=start, **options)
            except IdleNest:
                if nestings is not None:
                    raise
    if covariates is not None:  # a guess about these concerns the whole table
        doubts = data_doubts(sample, fit_of(list(fits.values())[-1]).structure.designs)
        warn_once(*(doubt for doubt in doubts if doubt not in fits["MNL"].warnings))
    table = pd.DataFrame(map(_nesting_row, fits.values()), pd.Index(list(fits), name="nesting"))
    return table.sort_values(["admissible", criterion], ascending=[False, criterion != "llf"])


def _classes_row(fit: Results) -> dict[str, Any]:
    assert isinstance(fit, LatentClassResults)
    return {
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


def _check_arguments(model: MNL, criterion: str, options: Mapping[str, Any]) -> None:
    if not isinstance(model, MNL):
        raise SpecificationError(
            f"search_nestings takes the MNL whose utility is to be nested, not {type(model).__name__}."
        )
    if not isinstance(criterion, str) or criterion not in _CRITERIA:
        raise SpecificationError(f"There is no criterion {criterion!r}. {suggest(criterion, _CRITERIA)}")
    for name in options:
        if name not in _OPTIONS:
            raise SpecificationError(f"search_nestings has no option {name!r}. {suggest(name, _OPTIONS)}")


def _listed(nestings: Iterable[Nests]) -> list[Nests]:
    if (
        isinstance(nestings, Mapping | str)
        or not isinstance(nestings, Iterable)
        or not (trees := list(nestings))
    ):
        raise SpecificationError(
            "nestings must be a list of nests, as in [{'ground': ['car', 'train']}, ...]."
        )
    return trees


def _two_level_nestings(alternatives: Sequence[Any]) -> list[Nests]:
    if not 3 <= len(alternatives) <= _MOST_ALTERNATIVES:
        remedy = (
            "There is nothing to nest" if len(alternatives) < 3 else "List the ones to try with nestings="
        )
        raise SpecificationError(
            f"A search of all nestings takes 3 to {_MOST_ALTERNATIVES} alternatives, and the data has "
            f"{len(alternatives):,}. {remedy}."
        )
    splits = (split for split in _partitions(alternatives) if 1 < len(split) < len(alternatives))
    return [_named([group for group in split if len(group) > 1], alternatives) for split in splits]


def _partitions(items: Sequence[Any]) -> Iterator[list[list[Any]]]:
    """Every way to split the items into groups."""
    if not items:
        yield []
        return
    for groups in _partitions(items[:-1]):
        for position, group in enumerate(groups):
            yield [*groups[:position], [*group, items[-1]], *groups[position + 1 :]]
        yield [*groups, [items[-1]]]


def _named(groups: list[list[Any]], alternatives: Sequence[Any]) -> Nests:
    """Nests named like `car+train`, with a mark where an alternative or another nest has that name."""
    nests: dict[str, list[Any]] = {}
    for group in groups:
        name = "+".join(map(str, group))
        while name in alternatives or name in nests:
            name += "'"
        nests[name] = group
    return nests


def _candidates(model: MNL, trees: list[Nests], covariates: str | None, link: str) -> dict[str, NestedLogit]:
    candidates, arguments = {}, specification_of(model).arguments()
    for nests in trees:
        nested = NestedLogit(nests=nests, link="logistic" if covariates else link, **arguments)
        label = tree_of(nested).outline()
        if label in candidates:
            raise SpecificationError(f"nestings lists {label} twice. Remove one.")
        candidates[label] = nested
        if covariates is not None:
            in_each = dict.fromkeys(nests, covariates)
            candidates[f"{label} COVNL"] = NestedLogit(
                nests=nests, covariates=in_each, link=link, **arguments
            )
    return candidates


def _nesting_row(fit: Results) -> dict[str, Any]:
    lowest, highest, above_one, above_parent = 1.0, 1.0, False, False
    if isinstance(fit, NestedResults):
        nests = fit.nest_table()
        lowest, highest = nests.lowest.min(), nests.highest.max()
        above_one, above_parent = nests.above_one.any(), nests.above_parent.any()
    return {
        **{measure: getattr(fit, measure) for measure in ("llf", "df_model", "aic", "bic")},
        "lowest": lowest,
        "highest": highest,
        "converged": fit.converged,
        "above_one": above_one,
        "above_parent": above_parent,
        "admissible": fit.converged and not (above_one or above_parent),
        "fit": fit,
    }
