"""What a mixed logit tells of its random coefficients, alone or within latent classes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from hevfast._limits import MAX_DRAWS
from hevfast.analysis._predictor import Evaluator, product_index
from hevfast.analysis._random_tastes import share_below
from hevfast.data._table import Table
from hevfast.likelihood._draws import LATTICE, AdaptiveDraws, GeneratedDraws
from hevfast.likelihood._lattices import LARGEST_LATTICE
from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._mixing import taste_moments, taste_values
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._people import people_of
from hevfast.likelihood._structure import Structure
from hevfast.likelihood._values import check_seed, whole_number
from hevfast.models._model import AppliedModel, Data
from hevfast.models._starts import MultistartResults
from hevfast.optimize._integration import Simulated
from hevfast.optimize._penalty import ridge_of
from hevfast.results._report import TextTable, number

# An imaginary step this small gives a derivative exactly.
_IMAGINARY_STEP = 1e-100
_SEQUENCE_NAMES = {
    "halton": "scrambled Halton",
    "sobol": "scrambled Sobol",
    "random": "pseudo-random",
    LATTICE: "lattice",
}
# A figure of each random coefficient, along its first axis, from one class's structure and parameters.
_Figure = Callable[[Structure, np.ndarray], np.ndarray]


class AppliedMixedLogit(AppliedModel):
    """A mixed logit with given parameters. A fit is one too."""

    _applied_type: type[AppliedMixedLogit]

    def posterior_means(self, data: Data | None = None) -> pd.DataFrame:
        """Each person's expected coefficients, given their choices.

        Parameters
        ----------
        data
            Cases with their choices. The default is the fitted data.

        Returns
        -------
        pandas.DataFrame
            `(people, random coefficients)`. Without a panel each case is a person.
        """
        return self._posterior(data, 1)

    def posterior_deviations(self, data: Data | None = None) -> pd.DataFrame:
        """The standard deviations that go with `posterior_means`.

        Parameters
        ----------
        data
            As in `posterior_means`.

        Returns
        -------
        pandas.DataFrame
            `(people, random coefficients)`.
        """
        return self._posterior(data, 2)

    def _posterior(self, data: Data | None, moment: int) -> pd.DataFrame:
        predictor = self._application.predictor(data, conditional=True)
        frame = pd.concat(predictor.map(_posterior_frame, moment))
        return frame.rename_axis(predictor.data.layout.panel or predictor.data.layout.case)


class MixedLogitResults(AppliedMixedLogit, MultistartResults):
    """The fit of a `MixedLogit`. Errors of derived figures come from the delta method.

    Within latent classes, each table has its rows for each class.
    """

    def distributions(self) -> pd.DataFrame:
        """A row for each random coefficient, in the coefficient's own units whatever its distribution.

        Returns
        -------
        pandas.DataFrame
            `(random coefficients, 7)`: `distribution`; `mean` and `sd` among people, with `mean_error` and
            `sd_error`; `median`; and `share_positive`, the share of people whose coefficient is above 0.
        """
        structure, (moments, errors) = self._simulated, self._with_errors(_moments)
        median, share = self._by_class(_median_and_share_positive, self._fit.estimate.x).T
        columns = {
            "distribution": [taste.distribution for taste in structure.mixing.tastes] * len(structure.copies),
            "mean": moments[:, 0],
            "mean_error": errors[:, 0],
            "sd": moments[:, 1],
            "sd_error": errors[:, 1],
            "median": median,
            "share_positive": share,
        }
        return pd.DataFrame(columns, self._rows)

    def random_covariance(self) -> pd.DataFrame:
        """The covariance of the random coefficients among people; a lognormal one enters by its logarithm, and a
        censored one before censoring.

        Returns
        -------
        pandas.DataFrame
            Two matrices side by side, each `(random coefficients, random coefficients)`: `["estimate"]`, and its
            errors, `["std_error"]`.
        """
        return self._matrices(_covariance)

    def random_correlation(self) -> pd.DataFrame:
        """The correlation of the random coefficients among people.

        Returns
        -------
        pandas.DataFrame
            Laid out as in `random_covariance`.
        """
        matrices = self._matrices(_correlation)
        for name in self._taste_names:
            matrices.loc[self._rows.get_level_values(-1) == name, ("std_error", name)] = np.nan
        return matrices

    def simulation_error(self, draws: int | None = None, seed: int | None = None) -> pd.DataFrame:
        """Evaluate the fit again with more draws, and report how far simulation has moved it.

        Parameters
        ----------
        draws
            How many; by default ten times the fit's, and at least 1,000. They are adaptive if the fit's were.
        seed
            Fixes the new draws. By default they are independent of the fit's.

        Returns
        -------
        pandas.DataFrame
            `(1 + parameters, 4)`, with a row for the log-likelihood and each parameter: `estimate`; `refined`, the
            value after a Newton step under the new draws; `error`, their difference; and `in_std_errors`, that over
            the standard error.
        """
        structure, estimate = self._simulated, self._fit.estimate
        own = structure.plan
        sequence, own_seed = (own.sequence, own.seed) if isinstance(own, GeneratedDraws) else ("halton", 0)
        most = LARGEST_LATTICE if sequence == LATTICE else MAX_DRAWS
        n_draws = (
            min(max(10 * own.n_draws, 1000), most) if draws is None else whole_number(draws, "draws", 1, most)
        )
        arguments = (
            sequence,
            n_draws,
            len(structure.mixing.tastes),
            own_seed + 1 if seed is None else check_seed(seed),
        )
        plan = AdaptiveDraws(*arguments).resized(n_draws) if own.is_adaptive else GeneratedDraws(*arguments)
        with Objective.on(structure.with_plan(plan), self._fit.read(None), None) as objective:
            value, gradient, _ = objective(estimate.x, 1)
            if penalty := self._fit.record.options.get("penalty"):
                objective.reference = structure.mean_coefficients(estimate.x)[0]
                gradient = gradient - ridge_of(objective, penalty) @ estimate.x
        step = gradient @ estimate.axes
        refined = np.append(value + step @ step / 2, estimate.x + estimate.axes @ step)
        table = pd.DataFrame(
            {"estimate": np.append(self.llf, estimate.x), "refined": refined},
            ["log-likelihood", *structure.names],
        )
        table["error"] = table["estimate"] - table["refined"]
        table["in_std_errors"] = table["error"] / np.append(np.nan, self.bse)
        return table

    @property
    def _simulated(self) -> Simulated:
        assert isinstance(self._fit.structure, Simulated)
        return self._fit.structure

    @property
    def _taste_names(self) -> list[str]:
        return [taste.name for taste in self._simulated.mixing.tastes]

    @property
    def _rows(self) -> pd.Index:
        return product_index(self._simulated.class_labels, pd.Index(self._taste_names))

    def _by_class(self, figure: _Figure, x: np.ndarray) -> np.ndarray:
        return np.concatenate([figure(within, x[own]) for within, own in self._simulated.members])

    def _with_errors(self, figure: _Figure) -> tuple[np.ndarray, np.ndarray]:
        """An analytic function of the parameters, and its errors: NaN where it rests on nothing estimated."""
        x, covariance = self._fit.estimate.x, self._fit.covariance()
        with np.errstate(all="ignore"):
            value = self._by_class(figure, x)
            steps = [self._by_class(figure, x + 1j * _IMAGINARY_STEP * unit).imag for unit in np.eye(len(x))]
            slopes = np.stack(steps, axis=-1) / _IMAGINARY_STEP
            variance = (slopes @ np.nan_to_num(covariance) * slopes).sum(axis=-1)
            known = ~(slopes[..., np.isnan(covariance.diagonal())] != 0).any(axis=-1) & (variance > 0)
            return value, np.where(known, np.sqrt(variance), np.nan)

    def _matrices(self, figure: _Figure) -> pd.DataFrame:
        frames = [pd.DataFrame(matrix, self._rows, self._taste_names) for matrix in self._with_errors(figure)]
        return pd.concat(frames, axis=1, keys=["estimate", "std_error"])

    def _extra_tables(self) -> list[TextTable]:
        plan, mixing, names = self._simulated.plan, self._simulated.mixing, self._taste_names
        kind = "given draws"
        if isinstance(plan, GeneratedDraws):
            kind = (
                f"{'adaptive ' * plan.is_adaptive}{_SEQUENCE_NAMES[plan.sequence]} draws (seed {plan.seed})"
            )
        labels = [row if isinstance(row, str) else ".".join(row) for row in self._rows]
        rows = [
            [label, distribution, *map(number, figures[:-1]), f"{figures[-1]:.1%}"]
            for label, (_, distribution, *figures) in zip(
                labels, self.distributions().itertuples(), strict=True
            )
        ]
        header = ["", "distribution", "mean", "std. error", "deviation", "std. error", "median", "above 0"]
        tables = [TextTable(rows, header, f"Random coefficients among people, by {plan.n_draws:,} {kind}")]
        if mixing.is_correlated:
            table = self.random_correlation()
            value, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
            pairs = [
                [f"{labels[row]}, {names[column]}", number(value[row, column]), number(error[row, column])]
                for first in range(0, len(labels), len(names))
                for row, column in np.add(mixing.loadings, (first, 0)).tolist()
                if row != first + column
            ]
            tables.append(TextTable(pairs, ["", "correlation", "std. error"]))
        if (reached := self._fit.record.extras.get("simulation")) is not None:
            facts = [
                ("Simulation error of the log-likelihood", f"{reached['llf']:.2g}"),
                ("Largest of an estimate, in standard errors", f"{reached['estimates']:.2g}"),
            ]
            tables.append(TextTable(facts))
        return [*tables, *super()._extra_tables()]


def _posterior_frame(table: Table, evaluator: Evaluator, moment: int) -> pd.DataFrame:
    structure, x = evaluator.structure, evaluator.x
    people, sums = people_of(table, for_likelihood=False), np.zeros(())
    shares = structure.predict_membership(table, x, None, True)[people.case_of(people.first_task[:-1])]
    for share, (within, own) in zip(shares.T, structure.members, strict=True):
        assert isinstance(within, MixedStructure)
        labels, moments = within.posterior_moments(table, x[own])
        sums = sums + moments * np.bincount(people.unit, share, len(labels))[:, None, None]
    mean = sums[..., 0]
    values = mean if moment == 1 else np.sqrt(np.maximum(sums[..., 1] - mean**2, 0))
    return pd.DataFrame(values, labels, [taste.name for taste in structure.mixing.tastes])


def _covariance(within: Structure, x: np.ndarray) -> np.ndarray:
    return within.mixing.covariance(within.spreads_in(x))


def _correlation(within: Structure, x: np.ndarray) -> np.ndarray:
    covariance = _covariance(within, x)
    deviation = np.sqrt(covariance.diagonal())
    return covariance / np.outer(deviation, deviation)


def _latent(within: Structure, x: np.ndarray) -> list[np.ndarray]:
    """The centres and deviations of the tastes' latent variables, and the `sign` and `censor` of each."""
    mixing = within.mixing
    by_parameter = (
        within.coefficients(x)[0],
        mixing.deviations(within.spreads_in(x)),
        mixing.sign,
        mixing.censor,
    )
    return [values[mixing.coefficients] for values in by_parameter]


def _moments(within: Structure, x: np.ndarray) -> np.ndarray:
    return np.column_stack(taste_moments(*_latent(within, x)))


def _median_and_share_positive(within: Structure, x: np.ndarray) -> np.ndarray:
    centre, deviation, sign, censor = _latent(within, x)
    with np.errstate(all="ignore"):
        z = np.where(deviation > 0, centre / deviation, np.where(centre > 0, np.inf, -np.inf))
    above = np.array(
        [share_below(base, one) for base, one in zip(within.mixing.distribution, z, strict=True)]
    )
    return np.column_stack(
        [taste_values(centre, sign, censor), np.where(sign != 0, sign > 0, above * (censor >= 0))]
    )
