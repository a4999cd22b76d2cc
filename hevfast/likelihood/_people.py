"""Who made which choices: the people to whom a mixture gives one class, or one set of tastes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hevfast._errors import DataError, show
from hevfast.data._sets import starts_of
from hevfast.data._table import Table, counted_choices


@dataclass(frozen=True, eq=False)
class People:
    """People and their tasks, in order of first appearance. Everyone has at least one task.

    With a panel column, a frequency or count repeats a task within its person, and someone whose
    frequencies are all 0 keeps only a label. Without one, each distinct choice of a case is a person.

    Attributes
    ----------
    labels, cluster
        The label of each person in the panel column, or else of each case, and its cluster's number.
    unit
        Each person's position in `labels`.
    first_task
        int64 (people + 1): person i has tasks `first_task[i]` up to `first_task[i + 1]`.
    cases
        Each task's position in the table, or None if the tasks are the table's cases in order.
    chosen, multiplicity
        Each task's choice (int32; None for prediction), and how often its person made it.
    copies, weight
        How many alike each person stands for, and their sampling weight.
    """

    labels: pd.Index
    cluster: np.ndarray | None
    unit: np.ndarray
    first_task: np.ndarray
    cases: np.ndarray | None
    chosen: np.ndarray | None
    multiplicity: np.ndarray
    copies: np.ndarray
    weight: np.ndarray

    @property
    def n_people(self) -> int:
        return len(self.unit)

    @property
    def own_labels(self) -> pd.Index:
        """Each person's."""
        return self.labels.take(self.unit)

    @property
    def n_tasks(self) -> np.ndarray:
        """Each person's number of tasks."""
        return np.diff(self.first_task)

    def case_of(self, tasks: np.ndarray) -> np.ndarray:
        """Where some tasks stand in the table."""
        return tasks if self.cases is None else self.cases[tasks]


def people_of(table: Table, for_likelihood: bool) -> People:
    """The people of a table. Unless `for_likelihood`, each case is one task, and choices and weights go unread."""
    cases, chosen, counts, weights = _distinct_choices(table) if for_likelihood else (None, None, None, None)
    n_tasks = table.n_cases if cases is None else len(cases)
    cluster = table.cluster.codes if for_likelihood and table.cluster is not None else None
    ones = np.ones(n_tasks)
    if table.panel is None:
        unit, first_task = (
            np.arange(n_tasks) if cases is None else cases,
            np.arange(n_tasks + 1, dtype=np.int64),
        )
        copies, weight = (ones if array is None else array for array in (counts, weights))
        return People(table.cases, cluster, unit, first_task, cases, chosen, ones, copies, weight)

    labels = table.panel.labels
    if cluster is not None:
        cluster = _one_per_person(
            cluster, table.panel.codes, labels, "cluster", "Cluster by person, or by wider groups."
        )
    owner = table.panel.codes if cases is None else table.panel.codes[cases]
    sizes = np.bincount(owner, minlength=len(labels))
    unit = np.flatnonzero(sizes)
    weight = np.ones(len(unit))
    if weights is not None:
        remedy = "A mixture weighs a person's choices together, so give each person one weight."
        weight = _one_per_person(weights, owner, labels, "sampling weight", remedy)[unit]
    if (owner[1:] < owner[:-1]).any():
        order = np.argsort(owner, kind="stable")
        cases = order if cases is None else cases[order]
        chosen, counts = (None if array is None else array[order] for array in (chosen, counts))
    first_task = starts_of(sizes[unit]).astype(np.int64, copy=False)
    multiplicity = ones if counts is None else counts
    return People(labels, cluster, unit, first_task, cases, chosen, multiplicity, np.ones(len(unit)), weight)


def _distinct_choices(
    table: Table,
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The case, alternative, count and weight of each distinct choice. None stands for all cases, or for ones."""
    choices = counted_choices(table)
    counts = choices.counts
    if counts is None or (counts.shape[1] == 1 and counts.all()):
        cases, where = None, (slice(None), 0)
    else:
        where = np.nonzero(counts)  # type: ignore[assignment]
        cases = np.asarray(where[0])
    counts, weights = (None if array is None else array[where] for array in (counts, choices.weights))
    return cases, choices.chosen[where], counts, weights


def _one_per_person(
    values: np.ndarray, owner: np.ndarray, labels: pd.Index, noun: str, remedy: str
) -> np.ndarray:
    each = np.zeros(len(labels), values.dtype)
    each[owner] = values
    differs = each[owner] != values
    if differs.any():
        person = show(labels[owner[differs.argmax()]])
        raise DataError(f"The {noun} differs between the choices of person {person}. {remedy}")
    return each
