"""A search over the nestings of one utility."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from hevfast._errors import HevfastWarning, SpecificationError, suggest
from hevfast.data._choice_data import ChoiceData
from hevfast.models._mnl import MNL
from hevfast.models._model import _check_data, issue_doubts
from hevfast.models._nest_checks import IdleNest
from hevfast.models._nest_tree import Nests
from hevfast.models._nested import NestedLogit
from hevfast.results._nested import NestedResults
from hevfast.results._results import Results
from hevfast.spec._doubts import data_doubts

# Seven alternatives have 875 two-level nestings, and eight have 4,138.
MOST_ALTERNATIVES = 7
CRITERIA = ("bic", "aic", "llf")
OPTIONS = ("fixed", "bounds", "equal", "cov", "maxiter", "threads", "progress")


def search_nestings(
    model: MNL,
    data: ChoiceData,
    nestings: Iterable[Nests] | None = None,
    *,
    covariates: str | None = None,
    link: str = "logistic",
    criterion: str = "bic",
    **options: Any,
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
        A row for each fit, labelled like `(car, (bus, train))`. Those that are `admissible` come first, best
        first: they `converged`, and no lambda is `above_one` or `above_parent`. The other columns are `llf`,
        `df_model`, `aic`, `bic`, the `lowest` and `highest` lambda, and the `fit` itself, which holds its
        own warnings.
    """
    _check_arguments(model, criterion, options)
    _check_data(data)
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
        doubts = data_doubts(data, list(fits.values())[-1]._structure.designs)
        issue_doubts(doubt for doubt in doubts if doubt not in fits["MNL"].warnings)
    table = pd.DataFrame(map(_row, fits.values()), pd.Index(list(fits), name="nesting"))
    return table.sort_values(["admissible", criterion], ascending=[False, criterion != "llf"])


def _check_arguments(model: MNL, criterion: str, options: Mapping[str, Any]) -> None:
    if not isinstance(model, MNL):
        raise SpecificationError(
            f"search_nestings takes the MNL whose utility is to be nested, not {type(model).__name__}."
        )
    if not isinstance(criterion, str) or criterion not in CRITERIA:
        raise SpecificationError(f"There is no criterion {criterion!r}. {suggest(criterion, CRITERIA)}")
    for name in options:
        if name not in OPTIONS:
            raise SpecificationError(f"search_nestings has no option {name!r}. {suggest(name, OPTIONS)}")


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
    if not 3 <= len(alternatives) <= MOST_ALTERNATIVES:
        remedy = (
            "There is nothing to nest" if len(alternatives) < 3 else "List the ones to try with nestings="
        )
        raise SpecificationError(
            f"A search of all nestings takes 3 to {MOST_ALTERNATIVES} alternatives, and the data has "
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
    candidates = {}
    for nests in trees:
        nested = NestedLogit(nests=nests, link="logistic" if covariates else link, **model._arguments())
        label = nested._tree.outline()
        if label in candidates:
            raise SpecificationError(f"nestings lists {label} twice. Remove one.")
        candidates[label] = nested
        if covariates is not None:
            in_each = dict.fromkeys(nests, covariates)
            candidates[f"{label} COVNL"] = NestedLogit(
                nests=nests, covariates=in_each, link=link, **model._arguments()
            )
    return candidates


def _row(fit: Results) -> dict[str, Any]:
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
