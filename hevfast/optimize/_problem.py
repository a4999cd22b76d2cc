"""From a model and its data to a maximum likelihood estimate."""

from __future__ import annotations

import copy
import pickle
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from hevfast._errors import NotFinite, SpecificationError, listing, suggest, warn, warn_once
from hevfast._native._types import Kind
from hevfast.data._choice_data import Sample
from hevfast.data._edit import chosen_totals
from hevfast.data._layout import Layout
from hevfast.data._table import Table
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import as_mapping, check_seed, listed, whole_number
from hevfast.optimize._covariance import census_figures, covariance_doubts, covariances
from hevfast.optimize._estimate import Estimate, conclude, with_warnings
from hevfast.optimize._identification import checked_information
from hevfast.optimize._monitor import Monitor
from hevfast.optimize._nonlinear import kernel_start, with_fitted_start
from hevfast.optimize._penalty import read_penalty, ridge_of
from hevfast.optimize._search import MAXITER, STEP_LIMITS, Search, maximize_by_subsamples
from hevfast.optimize._space import Space, build_space
from hevfast.spec._checks import data_doubts, undefined_term, without_missing
from hevfast.spec._coding import Coding
from hevfast.spec._design import Design


class Specification(ABC):
    """What stands behind a `Model`: its checked arguments, and the steps of a fit that are its own.

    It holds no data and never changes. A mixture calls its kernel's `check_free` and `review` with its own
    structure, so these find the kernel's parameters through `structure.copies`.
    """

    # The values of `method`; the first is the default.
    methods: ClassVar[tuple[str, ...]] = ("newton",)
    # The public class's name, and its name in files. A user's subclass has no kind, and cannot be saved.
    name: str
    kind: str | None

    @property
    @abstractmethod
    def title(self) -> str:
        """The model's name in a summary."""

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Those of the public constructor. A mixture has its kernel's specification under "model"."""

    @abstractmethod
    def resolve(self, coding: Coding) -> Structure:
        """The model as numbers, for these alternatives and levels."""

    @abstractmethod
    def extended(self, rows: Mapping[Any, Any], likes: Mapping[Any, Any]) -> Self:
        """A copy for new alternatives: a mapping gains `rows`, and each of `likes` joins its original's nests."""

    @property
    def innermost(self) -> Specification:
        """The choice model inside any mixtures."""
        inner = self.arguments().get("model")
        return self if inner is None else inner.innermost

    def changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def seeded(self, seed: int) -> Self:
        """The model that a fit with this seed estimates. Only draws make a difference."""
        return self

    def as_named(self, names: Iterable[Any]) -> Self:
        """Where the arguments can be read in two ways, the reading whose parameters have these names."""
        return self

    def as_meant(self, data: Sample, options: Iterable[Any], checkpoint: Any) -> Self:
        """The reading whose parameters a fit's options or checkpoint name."""
        return self

    def as_plain(self) -> Self:
        """With plain draws, unless adaptive ones were asked for by name."""
        return self

    def as_fitted(self, extras: Mapping[str, Any]) -> Self:
        """With the number of draws that a fit picked."""
        return self

    def saved_entries(self) -> dict[str, Any]:
        """What a saved fit keeps beside the arguments."""
        return {}

    def as_saved(self, entries: Mapping[str, Any]) -> Self:
        return self

    def doubts(self, structure: Structure | None, data: Sample | None) -> list[str]:
        """The ways in which the arguments may have been misread."""
        return []

    def check_free(self, space: Space, data: Sample) -> None:  # noqa: B027
        """Refuse free parameters that the model's own structure cannot identify."""

    def maximize(self, search: Search) -> tuple[Estimate, dict[str, Any]]:
        """The estimate, and any `Record.extras`."""
        return conclude(search, maximize_by_subsamples(search)), {}

    def review(self, estimate: Estimate, objective: Objective, data: Sample) -> Estimate:
        """The estimate with the model's own warnings."""
        return estimate

    def prepare(self, data: Sample) -> tuple[Sample, Coding, Structure]:
        """The cases to use, and the coding and structure that they give."""
        coding = Coding.learning_from(data)
        structure = self.resolve(coding)
        if data.layout.sampled and (structure.is_mixture or structure.kernel.spec.kind != Kind.MNL):
            raise SpecificationError(
                "The correction for sampled alternatives holds for MNL only, and would bias this model. "
                "Build the data without sampling, or fit MNL."
            )
        if data.layout.missing == "drop":
            data = data.derive(without_missing, structure.designs).not_empty(None)
            coding = Coding.learning_from(data)  # a level may have gone with the cases
            structure = self.resolve(coding)
        return data, coding.settled(), structure

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.arguments().items() if value is not None)
        return f"{self.name}({', '.join(given)})"


@dataclass(frozen=True, eq=False)
class Record:
    """All that a fit holds besides its model and its data. It is what a saved file stores.

    Attributes
    ----------
    covariances
        By kind, as `covariance` gives them. Other kinds join as they are asked for.
    options
        The fit's `fixed`, `bounds`, `equal`, `method`, `seed` and any `penalty`, for fitting the same model again.
    extras
        Plain JSON values: what a model's own results class needs, and figures that take the data to compute.
    census
        The fit's `census_figures`. They join the extras when it is saved.
    """

    coding: Coding
    layout: Layout
    estimate: Estimate
    cov_type: str
    covariances: dict[str, np.ndarray]
    notes: tuple[str, ...]
    options: dict[str, Any]
    extras: dict[str, Any] = field(default_factory=dict)
    census: dict[str, Any] | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """A model on its data, with the user's restrictions: where every estimator starts.

    `doubts` are the guesses about the data, which have been issued. `options` is as in `Record`.
    """

    specification: Specification
    data: Sample
    coding: Coding
    structure: Structure
    space: Space
    doubts: tuple[str, ...]
    options: dict[str, Any]
    maxiter: int

    @classmethod
    def pose(
        cls,
        specification: Specification,
        data: Sample,
        *,
        start: Any = None,
        fixed: Any = None,
        bounds: Any = None,
        equal: Any = (),
        method: str | None = None,
        maxiter: int | None = None,
        seed: int = 0,
        checkpoint: Any = None,
        penalty: float | None = None,
    ) -> Problem:
        methods, seed, equal = specification.methods, check_seed(seed), listed(equal)
        if method is not None and method not in methods:
            raise SpecificationError(
                f"{specification.name} has no method {method!r}. {suggest(method, methods)}"
            )
        method = method or methods[0]
        limit = STEP_LIMITS.get(method, MAXITER) if maxiter is None else whole_number(maxiter, "maxiter", 0)
        specification = specification.seeded(seed).as_meant(data, (start, fixed, bounds, equal), checkpoint)
        prepared = _Prepared.of(specification, data)
        data, coding, structure, doubts = (
            data if prepared.data is None else prepared.data,
            prepared.coding,
            prepared.structure,
            prepared.doubts,
        )
        # Before the search, since a wrong guess is often why a fit fails.
        warn_once(*doubts)
        is_open = start is None and fixed is None and bounds is None and equal == []
        space = prepared.open_space if is_open else build_space(structure, start, fixed, bounds, equal)
        specification.check_free(space, data)
        options = {
            "fixed": {name: float(value) for name, value in as_mapping(fixed, "fixed").items()},
            "bounds": {name: list(pair) for name, pair in as_mapping(bounds, "bounds").items()},
            "equal": [list(group) for group in equal or ()],
            "method": method,
            "seed": seed,
        } | ({"penalty": penalty} if (penalty := read_penalty(penalty)) else {})
        return cls(specification, data, coding, structure, space, doubts, options, limit)

    def search(self, objective: Objective, monitor: Monitor, checkpoint: Any = None) -> Search:
        method, seed = self.options["method"], self.options["seed"]
        space = monitor.resume(checkpoint, self.specification, self.space, seed, objective)
        information = checked_information(objective, space)
        search = Search(objective, space, information, monitor, self.maxiter, method, seed)
        search = with_fitted_start(search) if self.structure.kernel.is_nonlinear else search
        if "penalty" in self.options:
            objective.ridge = ridge_of(objective, self.options["penalty"])
        return search

    def as_fitted(self, extras: Mapping[str, Any]) -> Problem:
        if (specification := self.specification.as_fitted(extras)) is self.specification:
            return self
        return replace(self, specification=specification, structure=specification.resolve(self.coding))

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Names the term and the case, if a non-linear model is not finite at its start."""
        try:
            yield
        except NotFinite as error:
            design = self.structure.kernel.design
            if not design.nonlinear:
                raise
            x = kernel_start(self.space)[0]
            faults = self.data.parts.map(_undefined_start, design, x)
            if fault := next(filter(None, faults), None):
                raise NotFinite(
                    f"{fault} Give other starting values, mark the alternative unavailable, or guard the term, as in "
                    "where(x > 0, boxcox(x, power), 0)."
                ) from None
            if any(
                k in self.structure.random_coefficients for term in design.nonlinear for k in term.parameters
            ):
                raise NotFinite(
                    f"{error} A random parameter may also reach values at which its term is undefined: give it a "
                    "distribution that keeps clear of those."
                ) from None
            raise

    def record(
        self,
        estimate: Estimate,
        kind: str,
        matrix: np.ndarray,
        extras: dict[str, Any],
        census: dict[str, Any],
        error_doubts: Sequence[str],
    ) -> Record:
        """It issues the estimate's warnings, and the doubts about its errors."""
        warn(*estimate.warnings)
        warn_once(*error_doubts)
        estimate = with_warnings(estimate, [*self.doubts, *error_doubts])
        layout, notes = self.data.layout, self.data.notes
        return Record(
            self.coding, layout, estimate, kind, {kind: matrix}, notes, self.options, extras, census
        )


def maximize_likelihood(
    problem: Problem, kind: str, threads: int | None, progress: bool | None, checkpoint: Any
) -> tuple[Problem, Record]:
    """The problem as it was solved, which may have another number of draws, and its solution."""
    specification, structure, data = problem.specification, problem.structure, problem.data
    with (
        Monitor(progress, structure.names) as monitor,
        Objective.on(structure, data, threads) as objective,
        problem.explaining(),
    ):
        estimate, extras = specification.maximize(problem.search(objective, monitor, checkpoint))
        problem = problem.as_fitted(extras)
        solved = objective.with_structure(problem.structure)
        estimate = specification.review(estimate, solved, data)
        matrices, census = covariances(estimate, kind, solved), census_figures(objective)
    estimate = with_warnings(estimate, [*_unchosen(estimate, data), *_rising_with_price(estimate, structure)])
    doubts = covariance_doubts(estimate, structure.names, kind, matrices[kind], census)
    record = problem.record(estimate, kind, matrices[kind], extras, census, doubts)
    record.covariances.update(matrices)
    return problem, record


@dataclass(frozen=True, eq=False)
class _Prepared:
    """What `Specification.prepare` gives, and the doubts about the data. An equal model on the same data reuses it.

    `data` is None for the sample that was given, which would never be freed if it kept itself.
    """

    data: Sample | None
    coding: Coding
    structure: Structure
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, specification: Specification, data: Sample) -> _Prepared:
        def prepare() -> _Prepared:
            used, coding, structure = specification.prepare(data)
            return cls(
                None if used is data else used, coding, structure, data_doubts(used, structure.designs)
            )

        try:
            key = pickle.dumps((type(specification), vars(specification)))
        except (pickle.PicklingError, AttributeError, TypeError):  # as for labels of a local class
            return prepare()
        return data.kept.get(key, data.parts, prepare, lambda made: (made.structure.columns, len(key)))

    @cached_property
    def open_space(self) -> Space:
        return build_space(self.structure)


def _unchosen(estimate: Estimate, data: Sample) -> list[str]:
    found = []
    if not estimate.converged:
        totals = np.sum(list(data.parts.map(chosen_totals)), axis=0)
        if unchosen := [label for label, total in zip(data.alternatives, totals, strict=True) if total == 0]:
            found.append(
                f"No case chose {listing(unchosen)}, so no constant, scale or case-level term of its own can be "
                "estimated. Remove it with data.drop_alternatives()."
            )
    return found


def _undefined_start(table: Table, design: Design, x: np.ndarray) -> str | None:
    counted = table if table.frequency is None else table.take(np.flatnonzero(table.frequency))
    return undefined_term(counted, design, x, with_slopes=True)


def _rising_with_price(estimate: Estimate, structure: Structure) -> list[str]:
    if (scale := structure.kernel.money_scale) is None or structure.random_coefficients.get(scale) in (
        "lognormal",
        "censored",
    ):
        return []
    names = dict.fromkeys(
        structure.names[own[scale]] for own in structure.copies if estimate.x[own[scale]] <= 0
    )
    sentence = (
        f"{listing(names)} is not positive: utility rises with the price, so the coefficients are no willingness to "
        "pay. Check the sign of the price, and whether it stands in for quality."
    )
    return [sentence] if names and structure.random_coefficients.get(scale) != "-lognormal" else []
