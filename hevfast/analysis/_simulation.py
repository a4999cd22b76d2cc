"""Choices drawn from a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hevfast.analysis._predictor import Evaluator, Predictor, slot_rows
from hevfast.data._choice_data import Sample
from hevfast.data._fingerprint import label_hashes
from hevfast.data._meaning import has_counts
from hevfast.data._table import Table, pack_choices


def simulate(predictor: Predictor, seed: int) -> Sample:
    """The data with drawn choices. A case that stands for several choices gets a count of each."""
    data = predictor.data
    drawn = data.derive(_with_drawn_choices, predictor.evaluator, seed)
    if data.layout.frequency is None and not any(data.parts.map(has_counts)):
        return drawn
    return Sample(drawn.parts, replace(drawn.layout, outcome="counts"))


def _with_drawn_choices(table: Table, evaluator: Evaluator, seed: int) -> Table:
    if not table.n_cases:
        return table.with_choices(np.zeros((0, 1), np.int32))
    # The first label sets each part's stream apart from the others', and from the user's own with this seed.
    rng = np.random.default_rng([seed, int(label_hashes(table.cases[:1])[0])])
    probability = slot_rows(table, evaluator, _drawn_probabilities, rng)[:, 0]
    grid = table.grid(slice(0, table.n_cases), compact=True)
    if table.frequency is not None and (idle := np.flatnonzero(np.isnan(probability[:, 0]))).size:
        offered = grid.mask()[idle]  # These cases count for nothing, but each needs some choice.
        probability[idle] = offered / offered.sum(axis=1, keepdims=True)
    repeats = np.ones(table.n_cases) if table.choices is None else table.choices.tally().sum(axis=1)
    if table.frequency is not None:
        repeats = repeats * np.maximum(table.frequency, 1)
        table = replace(table, frequency=np.minimum(table.frequency, 1))
    if (repeats == 1).all():
        cumulative = probability.cumsum(axis=1)
        slots = (cumulative > rng.random((table.n_cases, 1)) * cumulative[:, -1:]).argmax(axis=1)
        return table.with_choices(np.take_along_axis(grid.alternatives(), slots[:, None], 1))
    # The likeliest goes last, where the multinomial puts what rounding leaves over.
    order = probability.argsort(axis=1)
    ranked = np.take_along_axis(probability, order, axis=1)
    counts = rng.multinomial(np.rint(repeats).astype(np.int64), ranked / ranked.sum(axis=1, keepdims=True))
    cases, _ = drawn = np.nonzero(counts)
    choices = pack_choices(table.n_cases, cases, grid.alternatives()[cases, order[drawn]], counts[drawn])
    return table.with_choices(choices.chosen, choices.counts)


def _drawn_probabilities(table: Table, evaluator: Evaluator, rng: np.random.Generator) -> np.ndarray:
    return evaluator.defined(table, evaluator.structure.drawn_probabilities(table, evaluator.x, rng))[:, None]
