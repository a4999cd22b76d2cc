import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtri

from hevfast._native._core import elementwise

pytestmark = pytest.mark.usefixtures("instruction_set")


def worst_ulp(name, x):
    found = elementwise(name, x)
    with mpmath.workdps(40):
        errors = [
            float(getattr(mpmath, name)(float(a)) / float(b) - 1) for a, b in zip(x, found, strict=True)
        ]
    return np.max(np.abs(errors * (found / np.spacing(found))))


def test_exp_is_within_its_bound(rng):
    assert worst_ulp("exp", np.r_[rng.uniform(-708, 709.4, 3000), rng.uniform(-2, 2, 3000)]) < 1.5


def test_log_is_within_its_bound(rng):
    x = np.r_[np.exp(rng.uniform(-708, 709, 2000)), rng.uniform(0.5, 2, 3000), 1 + rng.normal(0, 1e-6, 500)]
    assert worst_ulp("log", x) < 1.5


def test_special_values():
    inf, nan = np.inf, np.nan
    assert_array_equal(elementwise("exp", np.array([0, -inf, -1e4, 710, inf, nan])), [1, 0, 0, inf, inf, nan])
    assert_array_equal(elementwise("log", np.array([1, 0, inf, -1, nan])), [0, -inf, inf, nan, nan])


def test_normal_quantile(rng):
    tail = 2.0 ** -rng.uniform(1, 53, 3000)
    u = np.r_[rng.random(3000), tail, 1 - tail, 2.0**-53, 0.5]
    assert_allclose(elementwise("normal_quantile", u), ndtri(u), atol=1e-12, rtol=0)
