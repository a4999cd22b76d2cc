"""The data that every model is fitted to and predicts from: `ChoiceData`, and the `Sample` behind it."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice
from operator import attrgetter
from typing import Any, Never, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hevfast._errors import DataError, show
from hevfast._native._machine import WithinMemory
from hevfast.data import _edit
from hevfast.data._build import build_table, prediction_layout, prediction_table
from hevfast.data._describe import (
    as_exported,
    describe_table,
    description_frame,
    doubt_sentences,
    has_choices,
    long_frame,
    mark_assigned,
    mark_counts,
    note_sentences,
    numeric_columns,
    overview,
    warn_if_assigned_twice,
)
from hevfast.data._destinations import read_destinations
from hevfast.data._edit import apply_factors, chosen_totals, share_factors
from hevfast.data._kept import Kept
from hevfast.data._layout import Add, Assign, Drop, Layout, new_layout
from hevfast.data._meaning import (
    code_doubt,
    count_looks,
    counts_doubt,
    expression_doubts,
    largest_amounts,
    layout_doubts,
    with_doubts,
)
from hevfast.data._parts import MemoryParts, Parts
from hevfast.data._sampling import check_sampling, with_full_sets
from hevfast.data._source import Source, open_source
from hevfast.data._table import Table, has_weight
from hevfast.data._wide import split_alternatives, wide_layout
from hevfast.data.distributed._assemble import fitting_tables, prediction_tables
from hevfast.data.distributed._open import open_frame
from hevfast.data.distributed._outside import OutsideParts, closing_on_failure
from hevfast.expressions import parse

# The number of cases in `Layout.probes`. Saved fits depend on it.
_PROBED = 64


class _HasColumns(Protocol):
    """A pandas, Polars, Arrow or Dask frame, none of which need be installed."""

    @property
    def columns(self) -> object: ...


FilePath: TypeAlias = str | os.PathLike[str]
Frame: TypeAlias = _HasColumns | Mapping[Any, Any] | np.ndarray | FilePath | Sequence[FilePath]
# What names an alternative, a case or a group: text or a number, as a rule.
Label: TypeAlias = Hashable
Alternatives: TypeAlias = Label | Iterable[Label]


class ChoiceData(WithinMemory):
    """Cases, the alternatives that each could choose, their attributes, and what was chosen.

    Build it with `from_long`, `from_wide` or `from_tables`. It never changes: each method
    returns new data. It reads the frame's columns when they are used, and does not copy them.
    """

    def __init__(self, sample: Sample, *_: Never) -> None:
        if not isinstance(sample, Sample):
            raise DataError("Build data with ChoiceData.from_long(), from_wide() or from_tables().")
        self._sample = sample

    @classmethod
    @closing_on_failure()
    def from_long(
        cls,
        frame: Frame,
        *,
        case: str,
        alt: str,
        choice: str | None = None,
        outcome: str | None = None,
        available: str | None = None,
        where: str | None = None,
        missing: str = "raise",
        read: Mapping[str, Any] | None = None,
        stream: bool | None = None,
        weights: str | None = None,
        frequency: str | None = None,
        panel: str | None = None,
        cluster: str | None = None,
        **unknown: Never,
    ) -> ChoiceData:
        """Data from a row for each case and alternative, in any order.

        Parameters
        ----------
        frame
            A pandas, Polars, Arrow or Dask frame, a dict of arrays, the path of a file, or a
            folder, pattern or list of Parquet files.
        case, alt
            The columns, or levels of a pandas index, that label cases and alternatives.
            An alternative with no row in a case is unavailable there.
        choice
            A column of 0/1, booleans, yes/no, or counts of choices. Without it the data
            serves prediction and simulation.
        outcome
            What `choice` holds: "single" for one chosen row in each case, or "counts". By default
            anything but single choices is taken for counts, and a fit warns of that guess.
        available
            A column of 0/1, booleans or yes/no, or a condition.
        where
            A condition that filters rows before any check. Summaries say how many cases it removed.
        missing
            "raise", or "drop" to leave out cases with missing values and record how many went.
        read
            Options of the file reader, if `frame` is a path.
        stream
            Whether Parquet files or a Dask frame are worked through in parts, or read into memory.
            By default a Dask frame is in parts, and so is Parquet that unpacks to over 256 MB.
        weights, frequency
            Columns with one value for each case: sampling weights, which are never rescaled, and repeat counts.
        panel, cluster
            Columns that name each case's person, and its cluster for standard errors.

        Returns
        -------
        ChoiceData
            A case for each label in `case`.
        """
        layout = new_layout(
            "long",
            unknown,
            read,
            weights=weights,
            frequency=frequency,
            panel=panel,
            cluster=cluster,
            case=case,
            alt=alt,
            choice=choice,
            outcome=outcome,
            available=available,
            where=where,
            missing=missing,
        )
        source, chunks = open_frame(frame, layout.label_columns(), read, stream)
        return cls(Sample.build(source, as_exported(frame, layout), chunks))

    @classmethod
    @closing_on_failure()
    def from_wide(
        cls,
        frame: Frame,
        *,
        choice: str | None = None,
        alternatives: Iterable[Label] | Mapping[Any, Label],
        attributes: Mapping[str, str | Mapping[Any, str]] | None = None,
        available: str | Mapping[Any, str] | None = None,
        case: str | None = None,
        where: str | None = None,
        missing: str = "raise",
        read: Mapping[str, Any] | None = None,
        stream: bool | None = None,
        weights: str | None = None,
        frequency: str | None = None,
        panel: str | None = None,
        cluster: str | None = None,
        **unknown: Never,
    ) -> ChoiceData:
        """Data from a row for each case. Every column of the frame is case-level.

        Parameters
        ----------
        frame, where, missing, read, stream, weights, frequency, panel, cluster
            As in `from_long`.
        choice
            The column that holds the chosen alternative's code.
        alternatives
            A list, or a mapping from the codes in `choice` to names.
        attributes
            Maps a new name to a pattern such as "price.{alt}", or to {alternative: column},
            which is zero for the alternatives left out.
        available
            A pattern, or {alternative: column or condition}. The others are always available.
        case
            A column of distinct labels. The default is the frame's index.

        Returns
        -------
        ChoiceData
            A case for each row.
        """
        layout = new_layout(
            "wide",
            unknown,
            read,
            weights=weights,
            frequency=frequency,
            panel=panel,
            cluster=cluster,
            case=case,
            choice=choice,
            where=where,
            missing=missing,
        )
        source, chunks = open_frame(frame, layout.label_columns(), read, stream)
        layout = wide_layout(source, layout, alternatives, attributes, available)
        return cls(Sample.build(source, layout, chunks))

    @classmethod
    def from_tables(
        cls,
        choosers: Frame,
        alternatives: Frame,
        *,
        alt: str | None = None,
        choice: str | None = None,
        case: str | None = None,
        pairs: Mapping[str, ArrayLike] | None = None,
        origin: str | Mapping[str, str] | None = None,
        available: str | None = None,
        sample: int | None = None,
        importance: str | None = None,
        seed: int = 0,
        where: str | None = None,
        missing: str = "raise",
        read: Mapping[str, Any] | None = None,
        weights: str | None = None,
        frequency: str | None = None,
        panel: str | None = None,
        cluster: str | None = None,
        **unknown: Never,
    ) -> ChoiceData:
        """Destination choice, from a table of choosers and one of alternatives. They are never joined.

        Parameters
        ----------
        choosers, alternatives
            Frames or paths, with a row for each case and for each alternative. Both are read into memory.
        alt, case
            The columns that label alternatives and choosers. The defaults are the indexes.
        choice
            The choosers' column that holds the chosen alternative's label.
        pairs
            Maps a new name to a matrix, `(choosers, alternatives)`. An array goes by position, and a pandas frame
            by its labels.
        origin
            The choosers' column of zones, if the matrices have a row for each zone in place of
            each chooser; or {name in `pairs`: column}, if only some do.
        available
            A condition on any of these columns, such as "jobs > 0 and distance < 80".
        sample
            Keep for each case its chosen alternative and `sample - 1` drawn at random. That serves
            the fit alone: predictions and all that follows from them use every alternative.
        importance
            A positive expression to which the chance of a draw is proportional. Such draws are made
            with replacement, and the fit corrects for them. The default is uniform and without.
        seed
            Fixes the draws.
        where, missing, read, weights, frequency, panel, cluster
            As in `from_long`. The filter and the roles concern the choosers.

        Returns
        -------
        ChoiceData
            A case for each chooser.
        """
        layout = new_layout(
            "tables",
            unknown,
            read,
            weights=weights,
            frequency=frequency,
            panel=panel,
            cluster=cluster,
            case=case,
            alt=alt,
            choice=choice,
            available=available,
            where=where,
            missing=missing,
        )
        check_sampling(sample, importance, seed)
        destinations = read_destinations(
            open_source(alternatives, [layout.alt], read), layout.alt, pairs, origin
        )
        labels = replace(layout, destinations=destinations).label_columns()
        source, _ = open_frame(choosers, labels, read, stream=False)
        layout = replace(
            layout,
            listed=destinations.labels,
            destinations=replace(destinations, chooser_ids=source.keys(layout.case) if layout.case else None),
            sample=None if sample is None else int(sample),
            importance=importance,
            seed=int(seed),
        )
        return cls(Sample.build(source, layout))

    @property
    def alternatives(self) -> tuple[Any, ...]:
        """The labels of the alternatives: as listed, or else sorted."""
        return self._sample.layout.alternatives

    @property
    def cases(self) -> pd.Index:
        """The labels of the cases, in order of first appearance."""
        return self._sample.cases

    @property
    def columns(self) -> tuple[str, ...]:
        """The names that expressions can use."""
        return self._sample.columns

    def __len__(self) -> int:
        """The number of cases, each counted once whatever its frequency."""
        return len(self._sample)

    def __repr__(self) -> str:
        return overview(
            self._sample.layout, len(self), self.columns, self._sample.first(has_choices), self._sample.notes
        )

    def where(self, expression: str) -> ChoiceData:
        """Keep the cases, or the alternatives within them, for which a condition holds.

        Removing a case's chosen alternative but not its others is an error, as is a condition
        that is missing, unless the data was built with `missing="drop"`. An alternative that no
        case keeps is no longer listed.

        Parameters
        ----------
        expression
            The condition, such as "income > 50".

        Returns
        -------
        ChoiceData
            What is kept.
        """
        text = _text(expression)
        data = (
            self._sample.screened(text)
            .derive(_edit.where, text, self._sample.layout.missing == "drop")
            .not_empty(text)
        )
        if self._sample.layout.sampled or (
            self._sample.layout.kind != "long" and self._sample.first(_edit.is_case_level, text)
        ):
            return type(self)(data)
        offered = np.logical_or.reduce(list(data.parts.map(_edit.offered)))
        kept = tuple(self.alternatives[j] for j in np.flatnonzero(offered))
        return type(self)(data.derive(_edit.select_alternatives, kept, alternatives=kept))

    def drop_alternatives(self, alternatives: Alternatives) -> ChoiceData:
        """Remove alternatives, with the cases that chose them. Summaries say how many cases went.

        A case with counts of choices loses only its choices of these alternatives.

        Parameters
        ----------
        alternatives
            An alternative, or a list of them.

        Returns
        -------
        ChoiceData
            What is left.
        """
        dropped = _edit.known_alternatives(alternatives, self.alternatives)
        kept = tuple(label for label in self.alternatives if label not in dropped)
        if not kept:
            raise DataError("That would drop every alternative.")
        steps = (*self._sample.layout.steps, Drop(dropped))
        data = self._sample.derive(_edit.drop_alternatives, dropped, alternatives=kept, steps=steps)
        return type(self)(data.not_empty(None))

    def assign(self, column: str, expression: str | float, alt: Alternatives | None = None) -> ChoiceData:
        """Add or replace a column.

        Parameters
        ----------
        column
            Its name. Ids, choices, availability and roles are fixed when the data is built.
        expression
            An expression or a number. It sees the columns as they are now.
        alt
            An alternative, or a list of them, to which the change is confined. The others keep
            their values, or get zero if the column is new.

        Returns
        -------
        ChoiceData
            The data with that column.
        """
        self._sample.first(_edit.check_assignable, self._sample.layout, [column])
        labels = None if alt is None else _edit.known_alternatives(alt, self.alternatives)
        step = Assign(column, _text(expression), labels)
        data = self._sample.screened(step.expression).derive(
            _edit.assign, *step, steps=(*self._sample.layout.steps, step)
        )
        before = self._sample.probe(column)
        after = None if before is None else data.probe(column)
        if before is None or after is None or before == after:
            return type(self)(data)
        probes = (*self._sample.layout.probes, (len(self._sample.layout.steps), before, after))
        return type(self)(Sample(data.parts, replace(data.layout, probes=probes)))

    def add_alternative(
        self,
        label: Label,
        *,
        like: Label,
        attributes: Mapping[str, str | float] | None = None,
        available: str | None = None,
    ) -> ChoiceData:
        """Add an alternative that nobody has chosen yet, as a changed copy of another.

        Parameters
        ----------
        label
            The new alternative.
        like
            The alternative whose values and availability it starts from.
        attributes
            Maps columns to numbers, or to expressions of the copied values: {"ivt": "ivt * 0.6"}.
        available
            A condition on the new values. The alternative is available where this holds and
            `like` is available.

        Returns
        -------
        ChoiceData
            The data with the new alternative last.
        """
        if self._sample.layout.sampled:
            raise DataError(
                "An alternative cannot join a sample of alternatives; build the data without sample=."
            )
        (label,), _ = split_alternatives([label])
        if label in self.alternatives:
            raise DataError(f"The data already has an alternative {show(label)}; change it with assign().")
        (like,) = _edit.known_alternatives([like], self.alternatives)
        if not isinstance(attributes, Mapping | None):
            raise DataError(f"attributes must map columns to numbers or expressions, but is {attributes!r}.")
        changes = {name: _text(value) for name, value in (attributes or {}).items()}
        self._sample.first(_edit.check_assignable, self._sample.layout, list(changes))
        condition = None if available is None else _text(available)
        data = self._sample.screened(*changes.values(), condition).derive(
            _edit.add_alternative,
            *(label, like, changes, condition),
            alternatives=(*self.alternatives, label),
            steps=(*self._sample.layout.steps, Add(label, like, tuple(changes.items()), condition)),
        )
        return type(self)(data)

    def weight_to_shares(self, shares: Mapping[Any, float] | pd.Series) -> ChoiceData:
        """Weight a choice-based sample so that it has the population's shares (WESML).

        Each choice's weight is multiplied by its alternative's population share over its
        weighted sample share, which leaves the total weight as it was.

        Parameters
        ----------
        shares
            Maps each chosen alternative to its share of the population. They add up to 1.

        Returns
        -------
        ChoiceData
            The data with the new weights.
        """
        factors = share_factors(
            shares, self.alternatives, np.sum(list(self._sample.parts.map(chosen_totals)), axis=0)
        )
        earlier = dict(self._sample.layout.factors)
        combined = tuple((label, factor * earlier.get(label, 1.0)) for label, factor in factors.items())
        return type(self)(self._sample.derive(apply_factors, factors, factors=combined))

    def describe(self, columns: str | Iterable[str] | None = None) -> pd.DataFrame:
        """Shares, and the means and standard deviations of columns, by alternative.

        Parameters
        ----------
        columns
            A column, or a list of them. The default is every numeric one but ids, choices, availability and roles.

        Returns
        -------
        pandas.DataFrame
            A row for each alternative. `available` and `chosen` count choices, with their
            frequencies. `share`, `<column>_mean` and `<column>_std` also use sampling weights,
            and `sample_share` then gives the share without. Means are over the cases that have
            the alternative and a finite value.
        """
        if columns is None:
            names = self._sample.first(numeric_columns, self._sample.layout)
        else:
            names = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns))
        return description_frame(
            self._sample.parts.map(describe_table, names), self.alternatives, self._sample.layout.weighted
        )

    def to_frame(self) -> pd.DataFrame:
        """The data in long form.

        Returns
        -------
        pandas.DataFrame
            A row for each available alternative of each case. The case, the alternative and the 0/1 choice or count
            come first, under their own names or else `case`, `alt` and `choice`. Text becomes categorical.
            `weight_to_shares` adds a column `weight`, and sampling by importance one named `sampling_correction`.
        """
        frame = pd.concat(self._sample.parts.map(long_frame, self._sample.layout), ignore_index=True)
        if self._sample.layout.outcome == "counts" and self._sample.first(has_choices):
            mark_counts(frame, frame.columns[2])
        return mark_assigned(frame, self._sample.layout)


class Sample:
    """What stands behind `ChoiceData`, and what the other layers work on. It never changes."""

    def __init__(self, parts: Parts[Table], layout: Layout) -> None:
        self.parts, self.layout = parts, layout

    @cached_property
    def kept(self) -> Kept:
        return Kept()

    @classmethod
    def build(cls, source: Source, layout: Layout, chunks: OutsideParts | None = None) -> Sample:
        layout = replace(layout, read_options={**layout.read_options, **source.identity})
        if chunks is not None:
            data = cls(*fitting_tables(chunks, layout))
        else:
            table = build_table(source, layout)
            layout = replace(layout, alternatives=table.alternatives, listed=table.alternatives)
            data = cls(MemoryParts([table]), layout)
        doubts = layout_doubts(MemoryParts([source]) if chunks is None else chunks, data.parts, data.layout)
        return data.doubting(doubts).not_empty(layout.where)

    @classmethod
    @closing_on_failure()
    def read_like(cls, frame: Any, fitted: Layout) -> Sample:
        """Data for prediction, from a frame or file laid out like the fitted one.

        No filter is applied and no alternatives are sampled. Assigned columns are made again,
        and the same alternatives are dropped and added. The choice and role columns are used if
        they are there; choices that cannot have been made are set aside with a note.
        """
        warn_if_assigned_twice(frame, fitted)
        # Pair matrices may go by the choosers' positions, which parts would lose.
        stream = False if fitted.kind == "tables" else None
        source, chunks = open_frame(frame, fitted.label_columns(), fitted.read_options, stream, strict=False)
        layout = as_exported(frame, prediction_layout(source, fitted))
        if chunks is not None:
            return cls(*prediction_tables(chunks, layout)).not_empty(None)
        table = prediction_table(source, layout)
        layout = replace(
            layout,
            alternatives=table.alternatives,
            choice=None if table.choices is None else layout.choice,
            factors=() if table.weights is None else layout.factors,
        )
        return cls(MemoryParts([table]), layout).not_empty(None)

    def not_empty(self, where: str | None) -> Sample:
        if not any(self.parts.map(attrgetter("n_cases"))):
            cause = "The data has no cases" if where is None else f"No case passes the filter {where!r}"
            raise DataError(" ".join([f"{cause}.", *self.notes]))
        if not any(self.parts.map(has_weight)):
            raise DataError("Every case has a weight or a frequency of 0.")
        return self

    def with_parts(self, parts: Parts[Table]) -> Sample:
        return Sample(parts, self.layout)

    def doubting(self, doubts: Sequence[str]) -> Sample:
        return self.with_parts(self.parts.derive(with_doubts, doubts)) if doubts else self

    def screened(self, *texts: str | None) -> Sample:
        """The data with the guesses behind some expressions, which are issued too."""
        return self.doubting(expression_doubts(self.parts, self.layout, texts))

    def derive(self, function: Callable[..., Table], *args: Any, **changes: Any) -> Sample:
        """The sample with `function(table, *args)` for each table, and these changes to its layout."""
        data = Sample(self.parts.derive(function, *args), replace(self.layout, **changes))
        data.first(has_choices)  # where parts are made late, a mistake should still show at once
        return data

    def first(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.parts.first(function, *args)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was dropped or assumed, for summaries."""
        return note_sentences(self.parts.map(attrgetter("notes")))

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """The guesses made in building the data, each with the option that settles it."""
        return (*self.sum_doubts, *doubt_sentences(self.parts.map(attrgetter("notes"))))

    @cached_property
    def sum_doubts(self) -> tuple[str, ...]:
        """Those of `doubts` on how much each case counts, which no single case's prediction depends on."""
        layout = self.layout
        doubts: list[str] = []
        if layout.kind == "long" and layout.choice is not None and layout.outcome is None:
            doubts += counts_doubt(layout.choice, self.parts.map(count_looks))
        for role in ("weights", "frequency"):
            if (name := getattr(layout, role)) is not None:
                doubts += code_doubt(role, name, self.parts.map(largest_amounts, role))
        return tuple(doubts)

    def probe(self, column: str) -> int | None:
        """A checksum of a column over the first cases, or None if there is no such column to read."""
        try:
            sums = self.first(_edit.case_checksums, column, _PROBED)
            if len(sums) < _PROBED:
                parts = self.parts.map(_edit.case_checksums, column, _PROBED)
                sums = list(islice(chain.from_iterable(parts), _PROBED))
        except DataError:
            return None
        return sum(sums)

    def unsampled(self) -> Sample:
        """The same cases, each with all of its alternatives."""
        return self.derive(with_full_sets, sample=None, importance=None) if self.layout.sampled else self

    @property
    def alternatives(self) -> tuple[Any, ...]:
        return self.layout.alternatives

    @cached_property
    def cases(self) -> pd.Index:
        first, *rest = self.parts.map(attrgetter("cases"))
        return first.append(rest) if rest else first

    @property
    def columns(self) -> tuple[str, ...]:
        return self.first(attrgetter("columns"))

    def __len__(self) -> int:
        return sum(self.parts.map(attrgetter("n_cases")))

    def over(self, alternatives: tuple[Any, ...]) -> Sample:
        """The sample with these alternatives, in order. Those that it lacked are never available."""
        if self.alternatives == alternatives:
            return self
        return self.derive(_edit.select_alternatives, alternatives, alternatives=alternatives)


def sample_of(data: ChoiceData) -> Sample:
    if not isinstance(data, ChoiceData):
        raise DataError(
            f"A model needs ChoiceData, not {type(data).__name__}. Build it with ChoiceData.from_long() or from_wide()."
        )
    return data._sample


def _text(expression: str | float) -> str:
    """An expression as the user wrote it, once it is known to parse."""
    parsed = parse(expression)
    return expression if isinstance(expression, str) else parsed.text
