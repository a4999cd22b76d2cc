"""Who is in which latent class, and what each class is like (Bhat 1997b, equations 4 to 6 and 11)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError
from hevfast.analysis._duals import ratio
from hevfast.analysis._predictor import Evaluator, Predictor, case_weights
from hevfast.data._table import Table
from hevfast.likelihood._membership import class_name, priors, size_sums
from hevfast.spec._coding import Coding
from hevfast.spec._design import expand_terms
from hevfast.spec._formula import parse_terms
from hevfast.spec._variable import Reader, Variable, parse_column


def membership(predictor: Predictor, conditional: bool) -> pd.DataFrame:
    labels, values = zip(*_by_people(predictor).map(_probabilities, conditional), strict=True)
    index = labels[0].append(list(labels[1:]))
    layout = predictor.data.layout
    name = predictor.data.cases.name if layout.panel is None else layout.panel
    return pd.DataFrame(
        np.concatenate(values), index.rename(name), predictor.structure.class_labels, copy=False
    )


def sizes_and_slopes(predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
    """The classes' sizes, and their derivatives in the membership coefficients."""
    sums = _class_sums(_by_people(predictor), _size_sums)
    sums = sums / sums[:, 0].sum()
    return sums[:, 0], sums[:, 1:]


def profiles(predictor: Predictor, variables: Any, conditional: bool) -> pd.DataFrame:
    terms = read_variables(predictor, variables)
    sums = profile_sums(predictor, terms, conditional)
    sums = np.vstack((sums, sums.sum(axis=0)))
    columns = pd.Index([*map(class_name, range(len(sums) - 1)), "all"], name="class")
    return pd.DataFrame(_means(sums).T, pd.Index([term.name for term in terms], name="variable"), columns)


def profile_sums(predictor: Predictor, terms: Sequence[Variable], conditional: bool) -> np.ndarray:
    """For each class, its weight and then the weighted sum of each term."""
    return _class_sums(_by_people(predictor), _profile_sums, terms, conditional)


def shares_by_class(predictor: Predictor) -> pd.DataFrame:
    sums = _with_members(predictor.choices(predictor.evaluator.x[None])[1][0, 0, :, 0, :, 0])
    return pd.DataFrame(_means(sums), predictor.structure.class_labels, predictor.alternatives)


def read_variables(predictor: Predictor, variables: Any) -> list[Variable]:
    if variables is None:
        entries = predictor.structure.membership.covariates.entries
        return [entry.variable for entry in entries if entry.variable.columns]
    texts = [variables] if isinstance(variables, str) else variables
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise SpecificationError(
            f"variables takes a formula, or a list of columns or terms, not {variables!r}."
        )
    data, coding = predictor.data, Coding.learning_from(predictor.data)
    formulas = [parse_column(text).text if text in data.columns else text for text in texts]
    terms = [term for formula in formulas for term in parse_terms(formula)[0]]
    # Expanded alone, a category keeps all its levels.
    return [variable for term in terms for variable, _ in expand_terms((term,), coding, False)]


def _by_people(predictor: Predictor) -> Predictor:
    """A predictor whose pieces keep their people whole, as those of a conditional evaluator do."""
    return replace(predictor, evaluator=replace(predictor.evaluator, conditional=True))


def _class_sums(predictor: Predictor, function: Callable[..., np.ndarray], *args: Any) -> np.ndarray:
    """The sum of arrays that have a row for each class, and their weight in the first column."""
    return _with_members(predictor.sum(function, *args))


def _with_members(sums: np.ndarray) -> np.ndarray:
    if not sums[:, 0].any():
        raise DataError("Every case has a weight or frequency of 0, so the classes have no members.")
    return sums


def _means(sums: np.ndarray) -> np.ndarray:
    return ratio(sums[:, 1:], sums[:, :1])


def _person_weights(table: Table) -> np.ndarray:
    """How many in the population each person stands for: in a panel, their cases' mean sampling weight."""
    weight = case_weights(table)
    if table.panel is None:
        return weight
    repeats = case_weights(replace(table, weights=None))
    total, count = (np.bincount(table.panel.codes, values) for values in (weight, repeats))
    return total / np.where(count > 0, count, 1)


def _probabilities(table: Table, evaluator: Evaluator, conditional: bool) -> tuple[pd.Index, np.ndarray]:
    """The people's labels, and their prior or posterior probabilities."""
    structure = evaluator.structure
    people, block = structure.membership.people_block(table, _person_weights(table))
    if conditional:
        by_case = structure.predict_membership(table, evaluator.x, None, True)
        return people.labels, by_case[people.case_of(people.first_task[:-1])]
    return people.labels, priors(block, evaluator.x[structure.in_membership], None)[: people.n_people]


def _size_sums(table: Table, evaluator: Evaluator) -> np.ndarray:
    structure = evaluator.structure
    _, block = structure.membership.people_block(table, _person_weights(table))
    return size_sums(block, evaluator.x[structure.in_membership], None)


def _profile_sums(
    table: Table, evaluator: Evaluator, variables: Sequence[Variable], conditional: bool
) -> np.ndarray:
    _, probabilities = _probabilities(table, evaluator, conditional)
    weight = case_weights(table)
    if table.panel is not None:
        # A person's cases share that person's weight.
        owner = table.panel.codes
        total = np.bincount(owner, weight)
        weight = weight * (_person_weights(table) / np.where(total > 0, total, 1))[owner]
        probabilities = probabilities[owner]
    read = Reader(table.grid(slice(0, table.n_cases), compact=True).case_values)
    values = np.ones((table.n_cases, 1 + len(variables)))
    for column, variable in enumerate(variables, 1):
        values[:, column, None] = np.where(weight[:, None] > 0, read(variable), 0)
        if not np.isfinite(values[:, column]).all():
            case = table.case_name(int(np.isfinite(values[:, column]).argmin()))
            raise DataError(f"{variable.name!r} is missing or infinite for case {case}, so it has no mean.")
    return (probabilities.T * weight) @ values
