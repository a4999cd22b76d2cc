from functools import cache

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, roots_laguerre

import hevfast as hf
from hevfast import kernels
from hevfast._errors import OutOfRange
from hevfast._limits import MAX_SCALE_RATIO
from hevfast._native._types import Kernel, Kind
from hevfast.kernels._arrays import Cases
from hevfast.kernels._hev import laguerre_logs
from support import hev_twin as twin
from support.differences import jacobian
from support.logit_twin import random_cases

pytestmark = pytest.mark.usefixtures("instruction_set")
both_rules = pytest.mark.parametrize("rule", [None, hf.Laguerre(40)], ids=["default", "laguerre"])
PROMISE = {"atol": 1e-9, "rtol": 1e-12}


@cache
def exact_log_probability(V, theta):
    """Of the first alternative, by adaptive quadrature with a break wherever a hazard changes fast."""

    def log_density(t):
        return (V[0] - t) / theta[0] - sum(mpmath.exp((v - t) / s) for v, s in zip(V, theta, strict=True))

    start = max(v - s * np.log(90 + 2 * s / theta[0]) for v, s in zip(V, theta, strict=True))
    end = max(V) + 45 * max(theta)
    marks = {
        v - s * np.log(s / theta[0]) + s * k
        for v, s in zip(V, theta, strict=True)
        for k in (-2, -1, 0, 1, 4, 12, 40)
    }
    edges = [start, *sorted(t for t in marks if start < t < end), end]
    with mpmath.workdps(18):
        peak = max(log_density(mpmath.mpf(t)) for t in edges)
        area = mpmath.quad(lambda t: mpmath.exp(log_density(t) - peak), edges, method="gauss-legendre")
        return float(peak + mpmath.log(area / theta[0]))


@pytest.mark.parametrize(
    ("V", "theta"),
    [
        ((0.0, 1.0, -2.0), (1.0, 1.37, 0.7)),
        ((-300.0, 0.0), (1.0, 30.0)),  # a narrow peak, far in the rival's left tail
        ((-900.0, 0.0), (30.0, 1.0)),  # a cliff, then a long tail
        ((-400.0, 0.0, -101.0), (1.0, 30.0, 1.0)),  # a cliff in the middle of the peak
        ((-1e4, 1e4, 9990.0), (0.2, 6.0, 1.0)),
        ((-1e5, 0.0), (1.0, 1e4)),
    ],
)
def test_agrees_with_mpmath(V, theta):
    found = kernels.hev_log_probabilities([V], theta)[0, 0], kernels.hev_derivatives([V], [0], theta).value[0]
    assert_allclose(found, exact_log_probability(V, theta), **PROMISE)


@cache
def twin_answers(n_alternatives, ratio):
    V, theta, chosen, available = twin.hard_cases(np.random.default_rng(1), 19, n_alternatives, ratio)
    value = twin.log_probability(V, theta, chosen, available)
    return V, theta, chosen, available, value, *twin.derivatives(V, theta, chosen, available)


@pytest.mark.parametrize(
    ("n_alternatives", "ratio"),
    [
        *[(2, 1.4), (3, 2.3), (4, 3.5), (5, 5.3), (6, 8), (7, 15), (12, 32), (13, 30), (60, 2)],
        *[(3, 100), (2, 300), (14, 1000), (3, 3000), (4, MAX_SCALE_RATIO)],
    ],
)
def test_hard_cases_agree_with_the_twin(n_alternatives, ratio):
    V, theta, chosen, available, value, gradient, hessian = twin_answers(n_alternatives, ratio)
    V = np.where(available, V, np.nan)
    for with_hessian in False, True:
        found = kernels.hev_derivatives(V, chosen, theta, available, hessian=with_hessian)
        assert_allclose(found.value, value, **PROMISE)
        assert_allclose(found.gradient, gradient, atol=1e-8, rtol=1e-8)
    assert_allclose(found.hessian, hessian, atol=2e-7, rtol=2e-7)
    every = kernels.hev_log_probabilities(V, theta, available)
    assert_allclose(every[np.arange(len(V)), chosen], value, **PROMISE)
    assert_allclose(logsumexp(every, axis=1), 0, atol=1e-11)
    assert_array_equal(every == -np.inf, ~available)


@pytest.mark.parametrize("ratio", [2, 30, 1000])
def test_logsums_agree_with_the_twin(rng, ratio):
    V, theta, _, available = twin.hard_cases(rng, 9, 3, ratio)
    expected = twin.logsums(V, theta, available)
    assert_allclose(kernels.hev_logsums(V, theta, available), expected, rtol=0, atol=3e-9 * ratio)


@both_rules
@pytest.mark.parametrize("n", [2, 5, 13])
def test_derivatives_agree_with_finite_differences(rng, rule, n):
    V, available, chosen = random_cases(rng, 11, n, deviation=1.5)
    theta = rng.uniform(0.7, 1.4, n)

    def at(step):
        return kernels.hev_derivatives(
            V + step[:n], chosen, theta + step[n:], available, quadrature=rule, hessian=True
        )

    found = at(np.zeros(2 * n))
    for exact, lower in (found.gradient, 0), (found.hessian, 1):
        differences = jacobian(lambda step, lower=lower: at(step)[lower], np.zeros(2 * n), 1e-3)
        assert_allclose(exact, differences, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("scale", [1, 1e-30, 7.0])
@pytest.mark.parametrize(("n", "deviation"), [(3, 2.5), (5, 1e4), (40, 2.5)])
def test_equal_scales_give_the_logit(rng, n, deviation, scale):
    V, available, chosen = random_cases(rng, 30, n, deviation)
    theta = np.full(n, scale)
    logit = kernels.mnl_derivatives(V, chosen, available, hessian=True)
    found = kernels.hev_derivatives(V * scale, chosen, theta, available, hessian=True)
    assert_allclose(found.value, logit.value, **PROMISE)
    assert_allclose(found.gradient[:, :n] * scale, logit.gradient, atol=1e-9)
    assert_allclose(found.hessian[:, :n, :n] * scale**2, logit.hessian, atol=1e-7)
    every = kernels.hev_log_probabilities(V * scale, theta, available)
    assert_allclose(every, kernels.mnl_log_probabilities(V, available), atol=1e-11, rtol=1e-14)
    logsums = (kernels.hev_logsums(V * scale, theta, available) + np.euler_gamma) / scale - np.euler_gamma
    if scale >= 1:
        assert_allclose(logsums, kernels.mnl_logsums(V, available), **PROMISE)


def test_thousands_of_alternatives(rng):
    V, theta = rng.normal(0, 2, (2, 3000)), rng.uniform(0.5, 2, 3000)
    found = kernels.hev_log_probabilities(V, theta)[:, 7]
    assert_allclose(found, twin.log_probability(V, theta, np.array([7, 7])), **PROMISE)


@both_rules
@pytest.mark.parametrize("n", [1, 3, 20])
def test_a_lone_alternative_gives_exactly_zero(rng, rule, n):
    V, theta, available = rng.normal(0, 50, (n, n)), rng.uniform(0.2, 3, n), np.eye(n, dtype=bool)
    for part in kernels.hev_derivatives(V, np.arange(n), theta, available, quadrature=rule, hessian=True):
        assert_array_equal(part, 0)
    assert_array_equal(kernels.hev_log_probabilities(V, theta, available, quadrature=rule).diagonal(), 0)


@both_rules
@pytest.mark.parametrize("n", [4, 15])
@pytest.mark.parametrize("deviation", [1e4, 1e12])
def test_extreme_utilities_stay_finite(rng, rule, n, deviation):
    V, available, chosen = random_cases(rng, 200, n, deviation)
    found = kernels.hev_derivatives(
        V, chosen, np.geomspace(0.1, 3, n), available, quadrature=rule, hessian=True
    )
    assert all(np.isfinite(part).all() for part in found)
    assert (found.value <= 0).all()


@both_rules
def test_threads_and_neighbours_change_no_bit(rng, rule):
    V, theta, chosen, available = twin.hard_cases(rng, 3001, 4, 20)
    one = kernels.hev_derivatives(V, chosen, theta, available, quadrature=rule, hessian=True, threads=1)
    order = rng.permutation(len(V))
    three = kernels.hev_derivatives(
        V[order], chosen[order], theta, available[order], quadrature=rule, hessian=True, threads=3
    )
    for first, second in zip(one, three, strict=True):
        assert_array_equal(first[order], second)


@pytest.mark.parametrize("order", [1, 2, 40, 150, 300])
def test_the_laguerre_rule_is_the_papers(rng, order):
    V, available, chosen = random_cases(rng, 21, 4)
    theta, rule = [1, 1.4, 0.7, 2], hf.Laguerre(order)
    expected = twin.laguerre_log_probabilities(V, theta, order, available)
    found = kernels.hev_log_probabilities(V, theta, available, quadrature=rule)
    assert_allclose(found, expected, atol=1e-12, rtol=1e-11)
    value = kernels.hev_derivatives(V, chosen, theta, available, quadrature=rule).value
    assert_array_equal(value, found[np.arange(21), chosen])


def test_laguerre_nodes_at_high_orders():
    log_nodes, _ = np.split(laguerre_logs(200), 2)
    assert_allclose(np.exp(log_nodes), roots_laguerre(200)[0][: len(log_nodes)], rtol=1e-12)
    log_nodes, log_weights = np.split(laguerre_logs(1000), 2)
    assert_allclose(
        [np.exp(log_weights + k * log_nodes).sum() for k in range(5)], [1, 1, 2, 6, 24], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        ([1, 2], "one scale for each of the 3"),
        ([[1, 2, 3]], "one scale for each"),
        *[([1, bad, 1], "positive and finite") for bad in (0, -1, np.nan, np.inf)],
        ([1e-300] * 3, "positive and finite"),
        ([1, 1, 10_001], "factor of 10,000"),
    ],
)
def test_bad_scales_are_refused(theta, message):
    with pytest.raises(hf.SpecificationError, match=message):
        kernels.hev_log_probabilities(np.zeros((2, 3)), theta)


@pytest.mark.parametrize("theta", [[1, 0], [1, np.nan], [-1, -1], [1, 10_001], [1]])
def test_the_compiled_kernel_checks_scales_too(theta):
    with pytest.raises(OutOfRange):
        Cases([[0, 1]], None).logsums(Kernel(Kind.HEV, 2, len(theta)), np.array(theta, float), None, 1)


def test_bad_rules_are_refused():
    for order in 0, 1001, 2.5, True, "40":
        with pytest.raises(hf.SpecificationError, match="integer from 1 to 1000"):
            hf.Laguerre(order)
    for function in kernels.hev_log_probabilities, kernels.hev_logsums:
        with pytest.raises(hf.SpecificationError, match=r"Laguerre\(order\)"):
            function([[0, 1]], [1, 1], quadrature=40)


def test_out_and_no_cases():
    out = np.empty((1, 2))
    assert kernels.hev_log_probabilities([[0, 1]], [1, 2], out=out) is out
    assert kernels.hev_derivatives(np.zeros((0, 2)), [], [1, 2], hessian=True).hessian.shape == (0, 4, 4)


@pytest.mark.parametrize("n_alternatives", [2, 5, 14])
@pytest.mark.parametrize("quadrature", [None, hf.Laguerre(20)])
def test_scales_by_case_give_what_each_case_gives_alone(instruction_set, rng, n_alternatives, quadrature):
    V = rng.normal(0, 2, (19, n_alternatives))
    theta = np.exp(rng.uniform(-1, 1, V.shape) * rng.uniform(0, 4, (19, 1)))
    available = (rng.random(V.shape) < 0.8) | (np.arange(n_alternatives) == 1)
    given, chosen, options = np.where(available, theta, np.nan), np.ones(19, int), {"quadrature": quadrature}
    log_p = kernels.hev_log_probabilities(V, given, available, **options)
    logsums = kernels.hev_logsums(V, given, available)
    found = kernels.hev_derivatives(V, chosen, given, available, hessian=True, **options)
    for n in range(19):
        own = V[[n]], theta[n], available[[n]]
        exact = (
            twin.log_probabilities(*own)
            if quadrature is None
            else kernels.hev_log_probabilities(*own, **options)
        )
        assert_allclose(log_p[[n]], exact, atol=1e-9, rtol=1e-12)
        assert_allclose(logsums[[n]], twin.logsums(*own), atol=3e-9 * theta[n].max())
        alone = kernels.hev_derivatives(own[0], [1], *own[1:], hessian=True, **options)
        for whole, one in zip(found, alone, strict=True):
            assert_allclose(whole[[n]], one, atol=1e-6 * (1 + np.abs(one).max()))


@pytest.mark.parametrize("scale", [0, np.nan, 2e4])
def test_a_bad_scale_names_its_case(scale):
    with pytest.raises(hf.SpecificationError, match="scales of case 1 in theta"):
        kernels.hev_log_probabilities(np.zeros((2, 2)), [[1, 1], [1, scale]])
