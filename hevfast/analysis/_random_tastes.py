"""A mixed logit's random coefficients among people: moments and percentiles of their ratios, and integrals."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy

from hevfast._native._types import Distribution
from hevfast.likelihood._draws import quasi_random
from hevfast.likelihood._mixing import VARIANCES, standard_draws, taste_moments, taste_values
from hevfast.likelihood._structure import Structure

# Sums that cancel to this share of their terms are 0, as a mean and a spread that `equal` ties are.
_ROUNDING = 1e-12
# A product rule has at least the first and at most the second number of nodes in each dimension.
_FEWEST_NODES, _MOST_NODES = 32, 4096
# The points for a ratio's moments and percentiles, where those have no closed form.
_MOMENT_POINTS, _PERCENTILE_POINTS = 1 << 15, 1 << 14
# By the number of tastes in a non-linear ratio: the points of two rules, and how nearly their moments must agree.
_NONLINEAR_RULES = ((60, 4096, 0.02), (60**2, 256**2, 0.02), (32**3, 64**3, 0.02), (1 << 13, 1 << 17, 0.005))


class LinearForm(NamedTuple):
    """A marginal utility: a constant, plus a loading times each taste. Both may have a leading axis of rows."""

    constant: np.ndarray
    loadings: np.ndarray

    def row(self, position: int) -> LinearForm:
        return LinearForm(self.constant[position], self.loadings[position])

    def at(self, values: np.ndarray) -> np.ndarray:
        return self.constant + values @ self.loadings


class _Support(NamedTuple):
    """Where a `LinearForm` lies. `sign` is 0 if it has both. E|sum|^-r is finite only for r below `order`."""

    sign: np.ndarray
    order: np.ndarray


@dataclass(frozen=True, eq=False)
class Tastes:
    """The coefficients that vary. Each is a latent variable, or `taste_values` makes it from one.

    `centre` and `covariance` are the latent variables'. Only normal ones are correlated. `fixed` has all the
    kernel's coefficients, with 0 at the `positions` of these.
    """

    fixed: np.ndarray
    positions: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray
    base: np.ndarray
    sign: np.ndarray
    censor: np.ndarray

    @classmethod
    def of(cls, structure: Structure, x: np.ndarray) -> Tastes:
        """Of one class. A coefficient whose spread is 0 counts as fixed. A spread's sign means nothing."""
        mixing, means, spreads = structure.mixing, structure.coefficients(x)[0], structure.spreads_in(x)
        covariance = mixing.covariance(spreads)
        varies = covariance.diagonal() > 0
        positions = mixing.coefficients[varies]
        fixed = taste_values(means, mixing.sign, mixing.censor).copy()
        fixed[positions] = 0
        covariance, base = covariance[np.ix_(varies, varies)], mixing.distribution[varies]
        return cls(
            fixed,
            positions,
            means[positions],
            covariance,
            base,
            mixing.sign[positions],
            mixing.censor[positions],
        )

    @cached_property
    def lognormal(self) -> np.ndarray:
        return self.sign != 0

    @cached_property
    def half_width(self) -> np.ndarray:
        """0 unless a taste is uniform or triangular."""
        width = np.sqrt(self.covariance.diagonal() / [VARIANCES[base] for base in self.base.tolist()])
        return np.where(self.base == Distribution.NORMAL, 0.0, width)

    def values(self, latent: np.ndarray) -> np.ndarray:
        return taste_values(latent, self.sign, self.censor)

    def coefficients(self, latent: np.ndarray) -> np.ndarray:
        """(rows, the kernel's coefficients)."""
        rows = np.tile(self.fixed, (len(latent), 1))
        rows[:, self.positions] = self.values(latent)
        return rows

    def support(self, total: LinearForm) -> _Support:
        loadings = total.loadings
        middle = total.constant + loadings @ (self.centre * ~self.lognormal)
        half_range = np.abs(loadings) @ self.half_width
        slack = _ROUNDING * (np.abs(middle) + half_range)
        normal = (loadings[..., (self.base == Distribution.NORMAL) & ~self.lognormal] != 0).any(axis=-1)
        rises, falls = ((side * loadings * self.sign > 0).any(axis=-1) for side in (1, -1))
        positive = ~normal & ~falls & (middle - half_range >= -slack)
        negative = ~normal & ~rises & (middle + half_range <= slack)
        sign = positive * 1 - negative
        # Near the end of its range, a uniform's distribution function is linear and a triangular's quadratic.
        powers = (self.base == Distribution.UNIFORM) + 2 * (self.base == Distribution.TRIANGULAR)
        touches = (np.abs(middle) - half_range <= slack) & ~rises & ~falls
        return _Support(sign, np.where(sign == 0, 0, np.where(touches, (loadings != 0) @ powers, np.inf)))

    def has_closed_form(self, above: LinearForm, below: LinearForm) -> bool:
        """Whether `TasteRatio` can take this ratio."""
        top, bottom = (np.atleast_2d(total.loadings).any(axis=0) for total in (above, below))
        censored = self.censor != 0
        linked = (self.covariance != 0) & (np.eye(len(censored)) == 0)
        return not (bottom & censored).any() and not linked[np.ix_(top & censored, top)].any()

    def nearest_zero(self, total: LinearForm) -> np.ndarray:
        """The latent variables at which a sum of bounded tastes that keeps one sign is smallest."""
        return self.centre - self.support(total).sign * np.sign(total.loadings) * self.half_width

    def mean_and_variance(self, total: LinearForm, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a sum, if the latent variables had this centre, or each row of it.

        A censored taste in it must be independent of its others.
        """
        latent = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        means, deviations = taste_moments(centre, latent, self.sign, self.censor)
        slopes = total.loadings * np.where(self.lognormal, means, 1.0)
        slopes = np.where(self.censor != 0, slopes * deviations / (latent + (latent == 0)), slopes)
        both = np.outer(self.lognormal, self.lognormal)
        covariance = np.where(both, np.expm1(self.covariance * both), self.covariance)
        return total.at(means), np.maximum((slopes @ covariance * slopes).sum(axis=-1), 0)

    def given(self, known: Sequence[int]) -> tuple[list[int], np.ndarray, Tastes]:
        """Those of the `known` tastes that the earlier ones do not settle, their Cholesky columns, and the rest."""
        rest, kept, columns = self.covariance.copy(), [], []
        for taste in known:
            if rest[taste, taste] > _ROUNDING * self.covariance[taste, taste]:
                kept.append(taste)
                columns.append(rest[taste] / np.sqrt(rest[taste, taste]))
                rest -= np.outer(columns[-1], columns[-1])
        return kept, np.reshape(columns, (len(kept), len(rest))), replace(self, covariance=rest)

    def points(
        self,
        known: Sequence[int],
        count: int,
        tilts: np.ndarray | None = None,
        divisors: Sequence[int] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weighted points for integrals over the `known` tastes: the latent variables' means at each, and weights.

        An integrand that grows like exp(tilt . latent) has its mass far out in a tail, where plain draws
        never go. So each row of `tilts` gets a copy of the points, shifted to there, and the weights undo the
        shifts. Points crowd towards the ends of the bounded tastes among `divisors`.
        """
        kept, columns, _ = self.given(known)
        shifts = np.zeros((1, len(kept)))
        if tilts is not None and kept:
            shifts = np.unique(np.vstack([shifts, tilts @ columns.T]), axis=0)
        bases, crowded = tuple(self.base[kept].tolist()), tuple(taste in divisors for taste in kept)
        standard, weights = _quadrature_rule(bases, crowded, count)
        standard = np.concatenate([standard + shift for shift in shifts])
        exponents = standard @ shifts.T - (shifts**2).sum(axis=1) / 2
        weights = np.tile(weights, len(shifts)) * np.exp(-np.logaddexp.reduce(exponents, axis=1))
        return self.centre + standard @ columns, weights / weights.sum()

    def draws(self, known: Sequence[int], count: int) -> np.ndarray:
        """As `points`, but Sobol's, of equal weight."""
        kept, columns, _ = self.given(known)
        standard = standard_draws(self.base[kept], _sobol_points(count, len(kept)))
        return (
            self.centre + standard / np.sqrt([VARIANCES[base] for base in self.base[kept].tolist()]) @ columns
        )

    def tilts(self, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        """How a ratio can grow: as each lognormal taste `above`, or 1, over each one `below`, or 1."""
        units = np.eye(len(self.centre))
        top, bottom = (np.vstack([0 * self.centre, units[used & self.lognormal]]) for used in (above, below))
        return (top[:, None] - bottom).reshape(len(top) * len(bottom), len(units))


@dataclass(frozen=True, eq=False)
class TasteRatio:
    """The distribution among people of one `LinearForm` over another."""

    tastes: Tastes
    above: LinearForm
    below: LinearForm

    @cached_property
    def constant(self) -> float | None:
        """Its value, if that is the same for everyone. NaN if it has none."""
        top, bottom = np.append(*self.above), np.append(*self.below)
        if not bottom.any() or np.isnan(top + bottom).any():
            return np.nan
        largest = np.abs(bottom).argmax()
        value = top[largest] / bottom[largest]
        return float(value) if (np.abs(top - value * bottom) <= _ROUNDING * np.abs(top)).all() else None

    @cached_property
    def order(self) -> float:
        """The moments below this order exist. It is 0 if the denominator takes both signs."""
        if self.constant is not None:
            return np.inf
        order = float(self.tastes.support(self.below).order)
        if 0 < order < np.inf and not self.above.loadings[self.below.loadings == 0].any():
            terms = np.append(self.above.constant, self.above.loadings * self.tastes.nearest_zero(self.below))
            if abs(terms.sum()) <= _ROUNDING * (np.abs(self.above.loadings) @ self.tastes.half_width):
                return np.inf  # the numerator vanishes with the denominator
        return order

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation; NaN for one that is infinite or does not exist."""
        if self.constant is not None:
            return self.constant, 0 * abs(self.constant)
        if self.order <= 1:
            return np.nan, np.nan
        used = np.flatnonzero(self.below.loadings)
        with np.errstate(all="ignore"):
            if not len(used) or self._is_lognormal(self.below):
                mean, variance = self._over_lognormal()
            elif len(used) == 1 and self.tastes.half_width[used[0]]:
                mean, variance = self._over_bounded(used[0])
            else:
                mean, variance = self._by_quadrature(used.tolist())
        return mean, np.sqrt(max(variance, 0)) if self.order > 2 else np.nan

    def percentiles(self, shares: np.ndarray) -> np.ndarray:
        """Exact if the ratio is lognormal or has one random coefficient."""
        if self.constant is not None:
            return np.full(len(shares), self.constant)
        tastes, sums = self.tastes, (self.above, self.below)
        if all(self._is_lognormal(total) or not total.loadings.any() for total in sums):
            median = self._at(tastes.centre)
            powers = (self.above.loadings != 0) * 1 - (self.below.loadings != 0)
            spread = np.sqrt(max(powers @ tastes.covariance @ powers, 0))
            return median * np.exp(np.sign(median) * spread * scipy.special.ndtri(shares))
        if tastes.censor[self.above.loadings != 0].any():
            used = np.flatnonzero((self.above.loadings != 0) | (self.below.loadings != 0)).tolist()
            return np.quantile(self._at(tastes.draws(used, 1 << 17)), shares)
        return self._by_inversion(shares)

    def _at(self, latent: np.ndarray) -> np.ndarray:
        values = self.tastes.values(latent)
        with np.errstate(all="ignore"):
            return self.above.at(values) / self.below.at(values)

    def _is_lognormal(self, total: LinearForm) -> bool:
        used = total.loadings != 0
        return bool(total.constant == 0 and used.sum() == 1 and self.tastes.lognormal[used].all())

    def _over_lognormal(self) -> tuple[float, float]:
        """Dividing by a lognormal shifts the normal variables by their covariance with it. It may be fixed."""
        tastes, used = self.tastes, self.below.loadings != 0
        shift = tastes.covariance @ used
        log_variance = shift @ used
        factor = np.exp(log_variance / 2) / self.below.at(tastes.values(tastes.centre))
        once, _ = tastes.mean_and_variance(self.above, tastes.centre - shift)
        twice, variance = tastes.mean_and_variance(self.above, tastes.centre - 2 * shift)
        variance = np.exp(log_variance) * variance + np.expm1(log_variance) * twice**2 + (twice**2 - once**2)
        return factor * once, factor**2 * variance

    def _over_bounded(self, taste: int) -> tuple[float, float]:
        """The numerator is a multiple of the denominator, plus a rest that is independent of it."""
        tastes, above, below = self.tastes, self.above, self.below
        multiple = above.loadings[taste] / below.loadings[taste]
        rest = LinearForm(above.constant - multiple * below.constant, above.loadings * (below.loadings == 0))
        mean, variance = tastes.mean_and_variance(rest, tastes.centre)
        middle = below.at(tastes.values(tastes.centre))
        r = abs(below.loadings[taste] * tastes.half_width[taste] / middle)
        # The first two moments of middle / denominator.
        if self.order < np.inf:
            first, second = 2 * np.log(2), np.inf
        elif tastes.base[taste] == Distribution.UNIFORM:
            first, second = np.arctanh(r) / r, 1 / (1 - r**2)
        else:
            second = -np.log1p(-(r**2)) / r**2
            first = 2 * np.arctanh(r) / r - second
        variance = variance * second + mean**2 * (second - first**2)
        return multiple + mean * first / middle, variance / middle**2

    def _by_quadrature(self, used: list[int]) -> tuple[float, float]:
        """Over the denominator's tastes only: given those, the numerator's moments have closed forms."""
        tastes = self.tastes
        tilts = tastes.tilts(self.above.loadings != 0, self.below.loadings != 0)
        count = min(128 ** len(used), _MOMENT_POINTS)
        latent, weights = tastes.points(used, count, np.vstack([tilts, 2 * tilts]), used)
        means, variances = tastes.given(used)[2].mean_and_variance(self.above, latent)
        below = self.below.at(tastes.values(latent))
        mean = weights @ (means / below)
        return mean, weights @ (variances / below**2 + (means / below - mean) ** 2)

    def _by_inversion(self, shares: np.ndarray) -> np.ndarray:
        """Given all tastes but one, the ratio's distribution function has a closed form. Its mean is inverted.

        A percentile of draws would move with a single draw, so the delta method would give it that draw's error.
        """
        from scipy.optimize import brentq  # slow to import

        tastes = self.tastes
        used = np.flatnonzero((self.above.loadings != 0) | (self.below.loadings != 0)).tolist()
        pivot, deviation = self._pivot(used)
        if deviation < 0.02 * np.sqrt(tastes.covariance[pivot, pivot]):
            return self._by_sorting(used, shares, 1 << 16)  # the other tastes all but settle it
        others = [taste for taste in used if taste != pivot]
        count = 512 if len(others) == 1 and not self._often_changes_sign else _PERCENTILE_POINTS
        latent, weights = tastes.points(others, count)
        values = tastes.values(latent) * (np.arange(len(tastes.centre)) != pivot)
        top, bottom = self.above.at(values), self.below.at(values)
        rise, fall = self.above.loadings[pivot], self.below.loadings[pivot]
        sign, base = tastes.sign[pivot], tastes.base[pivot]

        def share_under_root(level: np.ndarray, slope: float) -> np.ndarray:
            """The share of people for whom level + slope * pivot has the sign opposite to the slope's."""
            if not slope:
                return (level < 0) * 1.0
            root = -level / slope
            with np.errstate(divide="ignore"):
                root = np.log(np.maximum(sign * root, 0)) if sign else root
            return share_below(base, (sign or 1) * (root - latent[:, pivot]) / deviation)

        pole = share_under_root(bottom, fall)

        def excess(value: float, share: float) -> float:
            # The ratio is below a value where (above - value * below) * below is negative.
            slope = rise - value * fall
            between = weights @ np.abs(share_under_root(top - value * bottom, slope) - pole)
            return (between if (slope >= 0) == (fall >= 0) else 1 - between) - share

        found = []
        lows, highs = self._by_sorting(used, np.append(shares - 0.03, shares + 0.03), 1024).reshape(2, -1)
        for share, low, high in zip(shares, lows, highs, strict=True):
            width = max(high - low, _ROUNDING * abs(high))
            while excess(low, share) > 0 or excess(high, share) < 0:
                low, high, width = low - width, high + width, 2 * width
            found.append(brentq(excess, low, high, (share,), xtol=1e-14 * width))
        return np.array(found)

    @cached_property
    def _often_changes_sign(self) -> bool:
        if self.order > 0:
            return False
        mean, variance = self.tastes.mean_and_variance(self.below, self.tastes.centre)
        return bool(mean**2 < 16 * variance)

    def _pivot(self, used: list[int]) -> tuple[int, float]:
        """The taste that moves the ratio most when the others are held, and its latent deviation then."""
        tastes = self.tastes
        rests = [tastes.given([other for other in used if other != taste])[2].covariance for taste in used]
        deviations = np.sqrt([max(rest[taste, taste], 0) for rest, taste in zip(rests, used, strict=True)])
        values = tastes.values(tastes.centre)
        steps = deviations * np.where(tastes.lognormal, values, 1.0)[used]
        top, bottom = ((total.loadings[used] * steps) for total in (self.above, self.below))
        # Typical sizes, since either sum may be centred on 0.
        above, below = (
            np.hypot(total.at(values), np.linalg.norm(moves))
            for total, moves in ((self.above, top), (self.below, bottom))
        )
        # The distribution function jumps where the denominator passes 0, unless the pivot moves that.
        moves = np.abs(bottom * above) + np.abs(top * below) * (not self._often_changes_sign)
        best = int(moves.argmax())
        return used[best], deviations[best]

    def _by_sorting(self, used: list[int], shares: np.ndarray, count: int) -> np.ndarray:
        """Percentiles of weighted points, each the mean over a narrow band."""
        latent, weights = self.tastes.points(used, count)
        return _weighted_percentiles(self._at(latent), weights, shares)


class NonlinearRatio:
    """As `TasteRatio`, for marginal utilities that are not linear in the tastes.

    No formula tells whether its moments exist. One counts as finite if a coarse and narrow rule finds nearly what a
    fine and wide one does. `both` gives the two marginal utilities for rows of the kernel's coefficients.
    """

    def __init__(
        self,
        tastes: Tastes,
        used: Collection[int],
        both: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    ) -> None:
        known = [taste for taste, k in enumerate(tastes.positions.tolist()) if k in used]
        *counts, agreement = _NONLINEAR_RULES[min(max(len(known), 1), len(_NONLINEAR_RULES)) - 1]
        self._tastes, self._known, self._both, moments = tastes, known, both, []
        for count in counts:
            latent, self._weights = tastes.points(known, count)
            above, below = both(tastes.coefficients(latent))
            with np.errstate(all="ignore"):
                self._values = above / below
                moments.append([self._weights @ np.abs(self._values) ** power for power in (1, 2)])
        # Both rules come equally near to the end of a bounded taste, where a pole would not show.
        has_pole = tastes.half_width[known].any() and np.abs(below).min() < 1e-9 * np.median(np.abs(below))
        settled = (
            np.isfinite(moments[1])
            & np.isclose(moments[0], moments[1], rtol=agreement, atol=0)
            & (not has_pole)
        )
        self.order = 1.0 if not settled[0] else 2.0 if not settled[1] else np.inf
        # A censored denominator is exactly 0 for some people.
        self.is_censored = bool(tastes.censor[known].any() and (below == 0).any())
        if (below > 0).any() and (below < 0).any():
            self.order = 0

    def moments(self) -> tuple[float, float]:
        mean = self._weights @ self._values if self.order > 1 else np.nan
        return mean, np.sqrt(self._weights @ (self._values - mean) ** 2) if self.order > 2 else np.nan

    def percentiles(self, shares: np.ndarray) -> np.ndarray:
        values, weights = self._values, self._weights
        if len(self._known) > 1:  # the points of a product rule have nearly equal values in whole rows
            with np.errstate(all="ignore"):
                values = np.divide(
                    *self._both(self._tastes.coefficients(self._tastes.draws(self._known, 1 << 17)))
                )
            weights = np.full(len(values), 1 / len(values))
        if np.isnan(values).any():
            return shares * np.nan
        with np.errstate(over="ignore", invalid="ignore"):
            found = _weighted_percentiles(values, weights, shares)
        return np.where(np.abs(found) < 1e300, found, np.nan)


def _weighted_percentiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(values)
    order = values.argsort()
    band = shares[:, None] + np.linspace(-0.001, 0.001, 129)
    return np.interp(band, weights[order].cumsum() - weights[order] / 2, values[order]).mean(axis=1)


def taste_draws(structure: Structure, x: np.ndarray, count: int) -> np.ndarray:
    """(count, the kernel's parameters): quasi-random draws of the population's coefficients, always the same."""
    uniform = _sobol_points(count, len(structure.mixing.tastes))
    return structure.mixing.transform(structure.coefficients(x)[0], structure.spreads_in(x), uniform)


def share_below(base: int, z: np.ndarray) -> np.ndarray:
    """The distribution function, at z standard deviations from the centre."""
    if base == Distribution.NORMAL:
        return scipy.special.ndtr(z)
    inside = np.clip(z * np.sqrt(VARIANCES[Distribution(base)]), -1, 1)
    return (1 + inside) / 2 if base == Distribution.UNIFORM else 0.5 + inside * (1 - np.abs(inside) / 2)


@cache
def _quadrature_rule(
    bases: tuple[int, ...], crowded: tuple[bool, ...], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` points of mean 0 and variance 1, and weights: a product rule if that affords one, or Sobol's."""
    if not bases:
        return np.zeros((1, 0)), np.ones(1)
    deviations = np.sqrt([VARIANCES[Distribution(base)] for base in bases])
    if _FEWEST_NODES ** len(bases) <= count:
        n_nodes = min(round(count ** (1 / len(bases))), _MOST_NODES)
        nodes, weights = zip(*(_nodes(base, n_nodes) for base in bases), strict=True)
        grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, len(bases))
        return grid / deviations, reduce(np.multiply.outer, weights).ravel()
    uniform = _sobol_points(count, len(bases))
    crowd = np.array(crowded) & (np.array(bases) != Distribution.NORMAL)
    weight = (uniform * (1 - uniform))[:, crowd].prod(axis=1)
    uniform[:, crowd] = (uniform**2 * (3 - 2 * uniform))[:, crowd]
    return standard_draws(bases, uniform) / deviations, weight


def _nodes(base: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule for a normal. The others take the tanh-sinh rule, which bears a pole at an end."""
    if base == Distribution.NORMAL:
        nodes = np.linspace(-1, 1, count) * (6.0 if count < 2 * _FEWEST_NODES else 8.0)
        return nodes, np.exp(-(nodes**2) / 2)
    # The outermost nodes stay further from the ends than _ROUNDING.
    steps = np.linspace(-2.75, 2.75, count if base == Distribution.UNIFORM else count // 2)
    inside = scipy.special.expit(np.pi * np.sinh(steps))
    weights = np.cosh(steps) * inside * (1 - inside)
    if base == Distribution.UNIFORM:
        return 2 * inside - 1, weights
    return np.append(inside - 1, 1 - inside), np.tile(weights * inside, 2)


def _sobol_points(count: int, n_dimensions: int) -> np.ndarray:
    """In the open unit cube: half a step off Sobol's lattice, which includes 0."""
    return quasi_random("sobol", count, n_dimensions, 0) + 2.0**-31
