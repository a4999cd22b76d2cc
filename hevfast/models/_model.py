"""What every model can do: fit, simulate, apply and bind."""

from __future__ import annotations

import contextlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from hevfast._errors import DataError, SpecificationError, listing, suggest, warn
from hevfast._native._memory import WithinMemory
from hevfast._native._threads import count_threads
from hevfast._native._types import Kind
from hevfast.data._choice_data import ChoiceData
from hevfast.data._shares import chosen_totals
from hevfast.estimation._estimate import (
    Estimate,
    conclude,
    covariance,
    covariance_doubts,
    covariance_kind,
    sample_figures,
)
from hevfast.estimation._identification import checked_information
from hevfast.estimation._monitor import Monitor
from hevfast.estimation._search import MAXITER, STEP_LIMITS, Search, climb_by_subsamples
from hevfast.estimation._space import Space, build_space
from hevfast.likelihood._likelihood import Likelihood
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import as_mapping, check_seed, listed, whole_number
from hevfast.results._applied import AppliedModel
from hevfast.results._results import Record, Results
from hevfast.spec._coding import Coding
from hevfast.spec._doubts import data_doubts
from hevfast.spec._faults import without_missing

Values: TypeAlias = Mapping[str, float] | pd.Series

# Within a study, the doubts that its fits have issued.
_issued: ContextVar[list[str] | None] = ContextVar("issued", default=None)


class Model(WithinMemory, ABC):
    """A specification. It holds no data and never changes, so it can be fitted to any data, in any thread."""

    _applied_type: ClassVar[type[AppliedModel]] = AppliedModel
    _results_type: ClassVar[type[Results]] = Results
    # The values of `method`; the first is the default.
    _methods: ClassVar[tuple[str, ...]] = ("newton",)

    def fit(
        self,
        data: ChoiceData,
        *,
        start: Values | None = None,
        fixed: Values | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        equal: Iterable[Sequence[str]] = (),
        cov: str | None = None,
        method: str | None = None,
        maxiter: int | None = None,
        threads: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Any:
        """Estimate the model by maximum likelihood.

        Parameters
        ----------
        data
            The cases and their choices.
        start
            Starting values, by name. None are needed.
        fixed
            Values to hold, by name.
        bounds
            `(low, high)` by name, with None for an open end.
        equal
            Groups of names that share one value.
        cov
            "hessian", "bhhh", "robust", "cluster" or "none". The default is "cluster" if the data has
            clusters, "robust" if it has sampling weights, and else "hessian". In a panel "robust" goes by
            person, and so does "cluster" if the data has no clusters.
        method
            The optimiser, where the model offers several: "newton" or "bfgs" for MNL, HEV and nested logit,
            and "hybrid", "em" or "bfgs" for latent classes. The first is the default.
        maxiter
            The most steps that the optimiser may try on the full data.
        threads
            Defaults to what the machine allows. It never changes the result.
        seed
            Fixes random starts and draws.
        progress
            Whether to show a progress bar. By default long fits do, on terminals and in notebooks.
        checkpoint
            A file that records each pass, and from which the same call resumes. Without one, the
            `KeyboardInterrupt` of a stopped fit has its best `params` so far, and its `history`.

        Returns
        -------
        Results
            Check its `converged`. Each of its `warnings` is also issued as a `HevfastWarning`.
        """
        _check_data(data)
        kind = covariance_kind(cov, data._layout)
        method, seed = self._check_method(method), check_seed(seed)
        limit = STEP_LIMITS.get(method, MAXITER) if maxiter is None else whole_number(maxiter, "maxiter", 0)
        equal = listed(equal)
        count_threads(threads)
        model = self._seeded(seed)._as_meant(data, (start, fixed, bounds, equal), checkpoint)
        data, coding, structure = model._prepare(data)
        # Before the search, since a wrong guess is often why a fit fails.
        doubts = data_doubts(data, structure.designs)
        issue_doubts(doubts)
        space = build_space(structure, start, fixed, bounds, equal)
        model._check_free(space, data)
        with (
            Monitor(progress, structure.names) as monitor,
            Objective.on(structure, data, threads) as objective,
        ):
            space = monitor.resume(checkpoint, model, space, seed, objective)
            search = Search(
                objective, space, checked_information(objective, space), monitor, limit, method, seed
            )
            estimate, extras = model._maximize(search)
            estimate = model._review(estimate, objective, data)
            matrix = covariance(estimate, kind, objective)
            sample = sample_figures(objective)
        estimate = with_warnings(estimate, _unchosen(estimate, data))
        rough = covariance_doubts(estimate, structure.names, kind, matrix, sample)
        for warning in estimate.warnings:
            warn(warning)
        issue_doubts(rough)
        estimate = with_warnings(estimate, [*doubts, *rough])
        options = {
            "fixed": {name: float(value) for name, value in as_mapping(fixed, "fixed").items()},
            "bounds": {name: list(pair) for name, pair in as_mapping(bounds, "bounds").items()},
            "equal": [list(group) for group in equal or ()],
            "method": method,
            "seed": seed,
        }
        record = Record(
            coding, data._layout, estimate, kind, {kind: matrix}, data._notes, options, extras, sample
        )
        return model._results_type(model, structure, record, data)

    def simulate(self, data: ChoiceData, params: Values, seed: int = 0) -> ChoiceData:
        """The data with choices drawn from the model at `params`, which has a value for every parameter."""
        return self.at(params).simulate(data, seed)

    def at(self, params: Values) -> Any:
        """The model with given coefficients, to predict with as if it had been fitted."""
        return self._applied_type(self, params)

    def bind(self, data: ChoiceData, *, threads: int | None = None) -> Likelihood:
        """The log-likelihood on this data as functions of a vector, for other optimisers and samplers."""
        _check_data(data)
        data, _, structure = self._prepare(data)
        issue_doubts(data_doubts(data, structure.designs))
        return Likelihood(Objective.on(structure, data, threads))

    @property
    @abstractmethod
    def _title(self) -> str:
        """The model's name in a summary."""

    @abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments: `type(self)(**arguments)` is the same model."""

    @abstractmethod
    def _resolve(self, coding: Coding) -> Structure:
        """The model as numbers, for these alternatives and levels."""

    def _seeded(self, seed: int) -> Model:
        """The model that a fit with this seed estimates. Only draws make a difference."""
        return self

    def _as_meant(self, data: ChoiceData, options: Iterable[Any], checkpoint: Any) -> Model:
        """The model whose parameters a fit's options or checkpoint name, where its arguments allow two."""
        return self

    def _check_free(self, space: Space, data: ChoiceData) -> None:
        """Refuse free parameters that the model's own structure cannot identify."""

    def _maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        """The estimate, and any `Record.extras`."""
        return conclude(search, climb_by_subsamples(search)), {}

    def _review(self, estimate: Estimate, objective: Objective, data: ChoiceData) -> Estimate:
        """The estimate with the model's own warnings."""
        return estimate

    def _check_method(self, method: str | None) -> str:
        if method is not None and method not in self._methods:
            raise SpecificationError(
                f"{type(self).__name__} has no method {method!r}. {suggest(method, self._methods)}"
            )
        return method or self._methods[0]

    def _prepare(self, data: ChoiceData) -> tuple[ChoiceData, Coding, Structure]:
        """The cases to use, and the coding and structure that they give."""
        coding = Coding.learning_from(data)
        structure = self._resolve(coding)
        if data._layout.sampled and (
            structure is not structure.kernel
            or structure.kernel.spec.kind != Kind.MNL
            or structure.kernel.scaled
        ):
            raise SpecificationError(
                "The correction for sampled alternatives holds for plain MNL only, and would bias this model. "
                "Build the data without sampling, or fit MNL."
            )
        if data._layout.missing == "drop":
            data = data._derive(without_missing, structure.designs)._not_empty(None)
            coding = Coding.learning_from(data)  # a level may have gone with the cases
            structure = self._resolve(coding)
        return data, coding.settled(), structure

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self._arguments().items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


def _check_data(data: ChoiceData) -> None:
    if not isinstance(data, ChoiceData):
        raise DataError(
            f"A model needs ChoiceData, not {type(data).__name__}. Build it with ChoiceData.from_long() or from_wide()."
        )


@contextlib.contextmanager
def each_doubt_once() -> Iterator[list[str]]:
    """For a study, whose fits share their data and so their doubts. It yields those that have been issued."""
    outer = _issued.get()
    issued = [] if outer is None else outer
    token = _issued.set(issued)
    try:
        yield issued
    finally:
        _issued.reset(token)


def issue_doubts(doubts: Iterable[str]) -> None:
    """Warn of each, unless the study that is under way has done so."""
    with each_doubt_once() as issued:
        for doubt in doubts:
            if doubt not in issued:
                issued.append(doubt)
                warn(doubt)


def with_warnings(estimate: Estimate, more: Sequence[str]) -> Estimate:
    return replace(estimate, warnings=(*estimate.warnings, *more)) if more else estimate


def _unchosen(estimate: Estimate, data: ChoiceData) -> list[str]:
    found = []
    if not estimate.converged:
        totals = np.sum(list(data._parts.map(chosen_totals)), axis=0)
        if unchosen := [label for label, total in zip(data.alternatives, totals, strict=True) if total == 0]:
            found.append(
                f"No case chose {listing(unchosen)}, so no constant, scale or case-level term of its own can be "
                "estimated. Remove it with data.drop_alternatives()."
            )
    return found
