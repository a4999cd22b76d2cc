import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.likelihood._nests import exact_correlations, papola_correlations
from support.samples import MODES, from_long, long_frame

LAMBDAS = np.array([0.5, 0.2, 0.8])
ALLOCATIONS = np.array([[1, 0, 0], [0.2, 0.5, 0.3], [0, 0.1, 0.9], [0, 0, 0]])


@pytest.mark.parametrize("method", [exact_correlations, papola_correlations])
@pytest.mark.parametrize("lam", [0.001, 0.005, 0.3, 0.99, 1, 1.3])
def test_a_plain_nest_has_the_closed_form(method, lam):
    r = 1 - lam**2
    found = method(np.array([lam, 0.5]), np.array([[1.0, 0], [1, 0], [0, 1]]))
    assert_allclose(found, [[1, r, 0], [r, 1, 0], [0, 0, 1]], atol=1e-11)


def test_exact_correlations_agree_with_hoeffdings_double_integral():
    step = 0.04
    y = np.exp(-np.arange(-4, 26, step))
    found = exact_correlations(LAMBDAS, ALLOCATIONS)
    for i, j in [(0, 1), (1, 2), (0, 2)]:
        first, second = ((ALLOCATIONS[k] * y[:, None]) ** (1 / LAMBDAS) for k in (i, j))
        joint = np.exp(-((first[:, None] + second) ** LAMBDAS).sum(axis=2))
        covariance = (joint - np.exp(-y[:, None] - y)).sum() * step**2
        assert_allclose(found[i, j], covariance * 6 / np.pi**2, atol=1e-8)


def test_exact_correlations_agree_with_drawn_errors(rng):
    """A nest's errors share the log of a positive stable variable; an alternative takes its best nest's."""
    n = 200_000
    angle, wait = rng.uniform(0, np.pi, (n, 1, 3)), rng.exponential(size=(n, 1, 3))
    stable = np.sin(LAMBDAS * angle) / np.sin(angle) ** (1 / LAMBDAS)
    stable *= (np.sin((1 - LAMBDAS) * angle) / wait) ** (1 / LAMBDAS - 1)
    errors = np.log((ALLOCATIONS[:3] * (stable / rng.exponential(size=(n, 3, 3))) ** LAMBDAS).max(axis=2))
    assert_allclose(exact_correlations(LAMBDAS, ALLOCATIONS)[:3, :3], np.corrcoef(errors.T), atol=0.01)


def test_a_model_labels_them_and_offers_papolas():
    model = hf.CrossNestedLogit("cost | 0", {"a": ["air", "train"], "b": ["bus", "train"]})
    applied = model.at({"cost": -1, "lambda[a]": 0.5, "lambda[b]": 0.2, "alpha[train,a]": 0.36})
    data = from_long(long_frame(20))
    found = applied.error_correlations(data, method="papola")
    assert list(found.index) == list(found.columns) == MODES
    assert_allclose(found["train"], [0.6 * 0.75, 0.8 * 0.96, 0, 1])
    with pytest.raises(hf.SpecificationError, match="Did you mean 'papola'"):
        applied.error_correlations(data, method="popola")
