"""Where the search starts, if a model is not linear in its parameters.

The usual start says little of such a model, since an exponent has no effect while its coefficient is 0. So units and
identification are judged at an arbitrary point near it, and a plain logit then finds better values.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hevfast._errors import NotFinite
from hevfast.likelihood._mixing import taste_values
from hevfast.likelihood._objective import Objective
from hevfast.likelihood._structure import KernelStructure, LogitStructure, Packed, Sums
from hevfast.optimize._search import BY_CASES, RETREATS, Search
from hevfast.optimize._space import Space, build_space

# How often the parameters that have no effect yet wait for the others to move.
_ROUNDS = 4


def point_near_start(objective: Objective, space: Space, subsampling: int) -> np.ndarray:
    """The kernel's parameters, with each open one moved by enough to give the others an effect."""
    kernel, (x, _, is_free) = space.structure.kernel, kernel_start(space)
    roles = np.array([parameter.role for parameter in kernel.parameters], str)
    is_factor = np.isin(roles, ("coefficient", "constant", "wtp_scale"))
    waiting = is_free & (is_factor | np.isin(roles, ("nonlinear", "index")))
    pattern, view = 0.7 + 0.3 * np.sin(2.0 + np.arange(len(x)) ** 2), objective.viewed_by(kernel)

    def spread_at(point: np.ndarray) -> np.ndarray:
        view.reference = point
        return view.information(subsampling).diagonal() / view.total_weight

    if not np.isfinite(spread := spread_at(x)).all():
        raise NotFinite()
    for _ in range(_ROUNDS):
        ready = waiting & (spread > 0) if (waiting & (spread > 0)).any() else waiting
        unit = 1 / np.sqrt(np.where(spread > 0, spread, 1))
        size = np.where(is_factor & (x == 0), unit, np.minimum(0.3 * unit, 0.1 * np.maximum(np.abs(x), 1)))
        step, waiting = ready * pattern * size, waiting & ~ready
        for share in (1, -1, 0.01, -0.01) if ready.any() else ():
            moved = x + np.where(is_factor, step, share * step)
            if np.isfinite(spread := spread_at(moved)).all():
                x = moved
                break
        if not np.isfinite(spread).all():
            raise NotFinite()
    return x


def kernel_start(space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By parameter of the kernel: its start, whether the user set that, and whether it is free in some class."""
    structure, copies = space.structure, np.array(space.structure.copies)
    given = np.append(space.given, True)[copies].all(axis=0)
    by_class = structure.coefficients(space.start)
    x = by_class[np.abs(by_class).argmax(axis=0), np.arange(copies.shape[1])]
    if len(sign := structure.mixing.sign):
        usual = [parameter.start for parameter in structure.kernel.parameters]
        values = taste_values(
            np.where(sign == 0, x, np.minimum(x, 300)), sign, censor := structure.mixing.censor
        )
        x = np.where(given | ((sign == 0) & (censor == 0)), values, usual)
    return x, given, np.append(space.free, False)[copies].any(axis=0)


def with_fitted_start(search: Search) -> Search:
    """The search from a plain logit's estimates on a subsample, in the units that hold there."""
    space, objective = search.space, search.objective
    first, given, _ = kernel_start(space)
    if search.maxiter == 0 or given.all():
        return search
    subsampling = BY_CASES.subsamplings(objective.n_lanes, len(first))[0]
    logit = _logit_search(search, first, given)
    fitted = _fit_logit(logit, subsampling)
    x = _defined_for_all(logit, first, fitted)
    start, mixing, latent = np.append(space.start, 0.0), space.structure.mixing, x
    if mixing.tastes:
        latent = np.select([mixing.sign != 0, mixing.censor != 0], [np.log(np.abs(x) + 1e-300), np.abs(x)], x)
    for copy in space.structure.copies:
        start[copy] = latent
    is_fitted = np.zeros(len(start), bool)
    is_fitted[np.array(space.structure.copies)[:, logit.space.free]] = True
    start = search.allowed(np.where(space.given | ~is_fitted[:-1], space.start, start[:-1]))
    search, near_start = replace(search, space=replace(space, start=start), haven=start), objective.reference
    objective.reference = x
    information = objective.information(subsampling) / objective.total_weight
    if np.isfinite(information).all() and (information.diagonal() @ space.members > 0).all():
        return replace(search, information=information)
    objective.reference = near_start
    return search


def _defined_for_all(logit: Search, first: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """A declared parameter may leave a term defined for the subsample, and not for some other case."""
    if all(parameter.role != "nonlinear" for parameter in logit.objective.structure.kernel.parameters):
        return fitted
    for share in RETREATS:
        if logit.sums(x := first + share * (fitted - first), 0) is not None:
            return x
    raise NotFinite()


def _logit_search(search: Search, x: np.ndarray, given: np.ndarray) -> Search:
    """Over the open parameters of the utilities."""
    structure = search.objective.structure
    kernel, copy = structure.kernel, structure.copies[0]
    in_utilities = {
        k for term in kernel.design.nonlinear if kernel.design.is_utility(term) for k in term.parameters
    }
    is_open = [
        p.in_utility or p.role == "wtp_scale" or k in in_utilities for k, p in enumerate(kernel.parameters)
    ]
    objective = search.objective.viewed_by(LogitStructure(kernel))
    # Only a model's own bounds are in the kernel's terms.
    space = build_space(kernel) if structure.is_mixture else search.space
    spread = np.append(search.information.diagonal(), 0)[copy] * len(structure.copies)
    information = np.diag(spread * search.objective.total_weight / objective.total_weight)
    space = space.holding(given | ~np.array(is_open, bool), x)
    return replace(search, objective=objective, space=space, information=information)


def _fit_logit(logit: Search, subsampling: int) -> np.ndarray:
    """First the parameters in which it is linear, and so concave; then all."""
    kernel, free, x = logit.objective.structure.kernel, logit.space.free, logit.allowed(logit.space.start)
    is_linear, scale = np.array([p.in_utility for p in kernel.parameters], bool), kernel.money_scale
    with suppress(NotFinite):  # all the data will show where
        if scale is None or not free[scale]:
            x = logit.holding(~is_linear, x).warm_start(x, subsampling, None)
        else:
            x = logit.allowed(_fit_preferences(logit, x, is_linear & free, scale, subsampling))
        if (free & ~is_linear).sum() > (scale is not None and free[scale]):
            x = logit.warm_start(x, subsampling, None)
    return x


def _fit_preferences(
    logit: Search, x: np.ndarray, in_money: np.ndarray, scale: int, subsampling: int
) -> np.ndarray:
    """In willingness-to-pay space the likelihood has curved ridges, and no way across a scale of 0."""
    reference, kernel = logit.objective.reference, logit.objective.structure.kernel
    assert reference is not None
    preferences, x = _Preferences(kernel, in_money, scale), x.copy()
    x[scale] = x[scale] or reference[scale]
    factors = np.where(in_money, x[scale], 1.0)
    space = build_space(kernel).holding(~in_money & (np.arange(len(x)) != scale), x * factors)
    objective, information = logit.objective.viewed_by(preferences), logit.information / factors**2
    search = replace(logit, objective=objective, space=space, information=information)
    return preferences.in_money_units(search.warm_start(space.start, subsampling, None))


class _Preferences(LogitStructure):
    """The logit with the parameters `in_money` multiplied by the scale, in which it is linear."""

    def __init__(self, kernel: KernelStructure, in_money: np.ndarray, scale: int) -> None:
        super().__init__(kernel)
        self._in_money, self._scale = in_money, scale

    def in_money_units(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(self._in_money, x / x[self._scale], x)

    def sums(
        self, packed: Packed, x: np.ndarray, order: int, threads: int | None, subsampling: int = 1
    ) -> Sums:
        values, scale = self.in_money_units(x), self._scale
        value, gradient, hessian = super().sums(packed, values, 2, threads, subsampling)
        with np.errstate(all="ignore"):
            inverse = self._in_money / x[scale]
            slopes = np.diag(np.where(self._in_money, inverse, 1.0))
            slopes[:, scale] -= values * inverse
            second = np.zeros_like(hessian)
            second[scale] = -gradient * inverse**2
            second[scale, scale] = (gradient * inverse**2) @ values
            return Sums(value, gradient @ slopes, slopes.T @ hessian @ slopes + second + second.T)
