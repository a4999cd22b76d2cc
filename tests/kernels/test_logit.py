import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from hevfast import kernels
from support import logit_twin as twin
from support.differences import jacobian

pytestmark = pytest.mark.usefixtures("instruction_set")


@pytest.mark.parametrize("shape", [(1, 1), (7, 2), (61, 5), (9, 300)])
@pytest.mark.parametrize("deviation", [2.5, 1e4])
def test_agrees_with_the_twin(rng, shape, deviation):
    V, available, _ = twin.random_cases(rng, *shape, deviation)
    V[~available] = np.nan
    tolerance = {"rtol": 1e-14, "atol": 1e-14}
    assert_allclose(
        kernels.mnl_log_probabilities(V, available), twin.mnl_log_probabilities(V, available), **tolerance
    )
    assert_allclose(kernels.mnl_logsums(V, available), twin.mnl_logsums(V, available), **tolerance)


def test_derivatives_agree_with_finite_differences(rng):
    V, available, chosen = twin.random_cases(rng, 21, 4)
    found = kernels.mnl_derivatives(V, chosen, available, hessian=True)
    assert_allclose(found.value, twin.mnl_log_probabilities(V, available)[np.arange(21), chosen], atol=1e-14)
    for exact, lower in [(found.gradient, 0), (found.hessian, 1)]:
        differences = jacobian(lambda v, lower=lower: kernels.mnl_derivatives(v, chosen, available)[lower], V)
        assert_allclose(exact, differences, atol=1e-9)


def test_threads_change_no_bit(rng):
    V, available, _ = twin.random_cases(rng, 20_001, 4)
    one, three = (kernels.mnl_log_probabilities(V, available, threads=n) for n in (1, 3))
    assert_array_equal(one, three)


def test_posteriors_survive_tiny_likelihoods(rng):
    prior, likelihood = np.log([0.2, 0.3, 0.5]), rng.normal(-3000, 2, (11, 3))
    out = np.empty((11, 3))
    assert kernels.class_posteriors(prior, likelihood, out=out) is out
    assert_allclose(out, softmax(prior + likelihood, axis=1), rtol=1e-13)
