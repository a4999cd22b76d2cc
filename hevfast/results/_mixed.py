"""What a mixed logit adds to its results: the coefficients' distributions, and each person's place in them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hevfast._limits import MAX_DRAWS
from hevfast.analysis._predictor import Evaluator
from hevfast.analysis._random_tastes import share_below
from hevfast.data._table import Table
from hevfast.likelihood._draws import Generated
from hevfast.likelihood._mixed import MixedStructure
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._values import check_seed, whole_number
from hevfast.results._applied import AppliedModel
from hevfast.results._report import Grid, number
from hevfast.results._results import Results

# An imaginary step this small gives a derivative exactly.
IMAGINARY_STEP = 1e-100


class AppliedMixedLogit(AppliedModel):
    """A mixed logit with given parameters. A fit is one too."""

    def posterior_means(self, data: Any = None) -> pd.DataFrame:
        """Each person's expected coefficients, given their choices: people down, random coefficients across."""
        return self._posterior(data, 1)

    def posterior_deviations(self, data: Any = None) -> pd.DataFrame:
        """The standard deviations that go with `posterior_means`."""
        return self._posterior(data, 2)

    def _posterior(self, data: Any, moment: int) -> pd.DataFrame:
        predictor = self._on(data, conditional=True)
        frame = pd.concat(predictor.map(_posterior_frame, moment))
        return frame.rename_axis(predictor.data._layout.panel or predictor.data._layout.case)


def _posterior_frame(table: Table, evaluator: Evaluator, moment: int) -> pd.DataFrame:
    structure = evaluator.structure
    assert isinstance(structure, MixedStructure)
    moments = structure.posterior_moments(table, evaluator.x)
    return pd.DataFrame(moments[moment], moments[0], [taste.name for taste in structure.mixing.tastes])


class MixedLogitResults(AppliedMixedLogit, Results):
    """The fit of a `MixedLogit`. Errors of derived figures come from the delta method."""

    _structure: MixedStructure

    def distributions(self) -> pd.DataFrame:
        """A row for each random coefficient, in the coefficient's own units whatever its distribution.

        Returns
        -------
        pandas.DataFrame
            `distribution`; `mean` and `sd` among people, with `mean_error` and `sd_error`; `median`; and
            `share_positive`, the share of people whose coefficient is above 0.
        """
        mixing = self._structure.mixing
        (mean, deviation), (mean_error, deviation_error) = self._with_errors(self._moments)
        centre, spread = self._centres_and_deviations(self._estimate.x)
        sign = mixing.sign[mixing.coefficients]
        columns = {
            "distribution": [taste.law for taste in mixing.tastes],
            "mean": mean,
            "mean_error": mean_error,
            "sd": deviation,
            "sd_error": deviation_error,
            "median": np.where(sign != 0, sign * np.exp(centre * np.abs(sign)), centre),
            "share_positive": np.where(
                sign != 0, sign > 0, _share_positive(mixing.distribution, centre, spread)
            ),
        }
        return pd.DataFrame(columns, self._taste_names)

    def random_covariance(self) -> pd.DataFrame:
        """The covariance of the random coefficients among people; a lognormal one enters by its logarithm.

        `["estimate"]` of the result is the matrix, and `["std_error"]` its errors.
        """
        return self._matrices(self._taste_covariance)

    def random_correlation(self) -> pd.DataFrame:
        """Their correlation, laid out like `random_covariance`."""
        matrices = self._matrices(self._taste_correlation)
        for name in self._taste_names:
            matrices.loc[name, ("std_error", name)] = np.nan
        return matrices

    def simulation_error(self, draws: int | None = None, seed: int | None = None) -> pd.DataFrame:
        """Evaluate the fit again with more draws, and report how far simulation has moved it.

        Parameters
        ----------
        draws
            How many; by default ten times the fit's, and at least 1,000.
        seed
            Fixes the new draws. By default they are independent of the fit's.

        Returns
        -------
        pandas.DataFrame
            A row for the log-likelihood and each parameter: `estimate`; `refined`, the value after a Newton step
            under the new draws; `error`, their difference; and `in_std_errors`, that over the standard error.
        """
        structure, estimate = self._structure, self._estimate
        own = structure.plan
        n_draws = min(max(10 * own.n_draws, 1000), MAX_DRAWS) if draws is None else draws
        sequence, own_seed = (own.sequence, own.seed) if isinstance(own, Generated) else ("halton", 0)
        plan = Generated(
            sequence,
            whole_number(n_draws, "draws", 1, MAX_DRAWS),
            len(structure.mixing.tastes),
            own_seed + 1 if seed is None else check_seed(seed),
        )
        with Objective.on(structure.with_plan(plan), self._read(None), None) as objective:
            value, gradient, _ = objective(estimate.x, 1)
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
    def _taste_names(self) -> list[str]:
        return [taste.name for taste in self._structure.mixing.tastes]

    def _taste_covariance(self, x: np.ndarray) -> np.ndarray:
        return self._structure.mixing.covariance(self._structure.split(x)[1])

    def _taste_correlation(self, x: np.ndarray) -> np.ndarray:
        covariance = self._taste_covariance(x)
        deviation = np.sqrt(covariance.diagonal())
        return covariance / np.outer(deviation, deviation)

    def _centres_and_deviations(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the tastes, or of a lognormal one's logarithm."""
        centres = self._structure.split(x)[0][self._structure.mixing.coefficients]
        return centres, np.sqrt(self._taste_covariance(x).diagonal())

    def _moments(self, x: np.ndarray) -> np.ndarray:
        mixing = self._structure.mixing
        centre, spread = self._centres_and_deviations(x)
        sign = mixing.sign[mixing.coefficients]
        size = np.exp(centre + spread**2 / 2)
        return np.where(sign != 0, [sign * size, size * np.sqrt(np.expm1(spread**2))], [centre, spread])

    def _with_errors(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """An analytic function of the parameters, and its errors: NaN where it rests on nothing estimated."""
        x, covariance = self._estimate.x, self._covariance()
        with np.errstate(all="ignore"):
            value = function(x)
            steps = [function(x + 1j * IMAGINARY_STEP * unit).imag for unit in np.eye(len(x))]
            slopes = np.stack(steps, axis=-1) / IMAGINARY_STEP
            variance = (slopes @ np.nan_to_num(covariance) * slopes).sum(axis=-1)
            known = ~(slopes[..., np.isnan(covariance.diagonal())] != 0).any(axis=-1) & (variance > 0)
            return value, np.where(known, np.sqrt(variance), np.nan)

    def _matrices(self, function: Callable[[np.ndarray], np.ndarray]) -> pd.DataFrame:
        names = self._taste_names
        frames = [pd.DataFrame(matrix, names, names) for matrix in self._with_errors(function)]
        return pd.concat(frames, axis=1, keys=["estimate", "std_error"])

    def _extra_grids(self) -> list[Grid]:
        plan = self._structure.plan
        kinds = {"halton": "scrambled Halton", "sobol": "scrambled Sobol", "random": "pseudo-random"}
        kind = (
            f"{kinds[plan.sequence]} draws (seed {plan.seed})"
            if isinstance(plan, Generated)
            else "given draws"
        )
        rows = [
            [name, law, *map(number, figures[:-1]), f"{figures[-1]:.1%}"]
            for name, law, *figures in self.distributions().itertuples()
        ]
        header = ["", "distribution", "mean", "std. error", "deviation", "std. error", "median", "above 0"]
        grids = [Grid(rows, header, f"Random coefficients among people, by {plan.n_draws:,} {kind}")]
        if self._structure.mixing.is_correlated:
            table, names = self.random_correlation(), self._taste_names
            value, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
            pairs = [
                [f"{names[row]}, {names[column]}", number(value[row, column]), number(error[row, column])]
                for row, column in self._structure.mixing.loadings
                if row != column
            ]
            grids.append(Grid(pairs, ["", "correlation", "std. error"]))
        return grids


def _share_positive(distribution: np.ndarray, centre: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        z = np.where(deviation > 0, centre / deviation, np.where(centre > 0, np.inf, -np.inf))
    return np.array([share_below(base, one) for base, one in zip(distribution, z, strict=True)])
