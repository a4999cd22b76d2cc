import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hevfast import SpecificationError, kernels
from hevfast._native._types import Kernel, Kind
from hevfast.kernels._arrays import Cases
from hevfast.kernels._nested import nested_kernel
from support import nested_twin as twin
from support.differences import jacobian
from support.logit_twin import random_cases

pytestmark = pytest.mark.usefixtures("instruction_set")

# Seven alternatives. Nest 2 holds nest 0, which holds nest 3; nest 1 stands beside them.
DEEP = [-1, 2, 0, 3, 3, 1, 1, 2, -1, -1, 0]
NONE = [-1] * 4
LINKED = {
    "logistic": ([1, 1, 1, 1], NONE),
    "normal": ([2, 2, 2, 2], NONE),
    "under a direct nest": ([1, 0, 0, 2], NONE),
    "around a direct nest": ([0, 2, 1, 1], NONE),
    "equation 7 at the top": ([1, 0, 1, 1], [-1, -1, 0, -1]),
    "equation 7 further down": ([2, 1, 1, 2], [3, -1, -1, -1]),
}


def derivatives(kernel, inputs, chosen, available, hessian=False):
    V, z = np.split(inputs, [kernel.n_alternatives], axis=1)
    return Cases(V, available).derivatives(kernel, np.ascontiguousarray(z), chosen, hessian, None, None)


def check_derivatives(kernel, inputs, chosen, available):
    found = derivatives(kernel, inputs, chosen, available, hessian=True)
    for exact, lower in [(found.gradient, 0), (found.hessian, 1)]:
        differences = jacobian(lambda u, k=lower: derivatives(kernel, u, chosen, available)[k], inputs)
        assert_allclose(exact, differences, rtol=1e-8, atol=1e-8)
    assert not found.gradient[:, : available.shape[1]][~available].any()
    return found


@pytest.mark.parametrize("shape", [(1, 0), (1, 1), (3, 1), (6, 4), (12, 9), (300, 20)])
@pytest.mark.parametrize("by_case", [False, True])
def test_agrees_with_the_twin_on_random_trees(rng, shape, by_case):
    for _ in range(5):
        parents = twin.random_tree(rng, *shape)
        V, available, chosen = random_cases(rng, 37, shape[0])
        V[~available] = np.nan
        tree = parents, rng.uniform(0.1, 1.8, (37, shape[1]) if by_case else shape[1])
        expected = twin.nested_log_probabilities(V, *tree, available)
        tolerance = {"rtol": 1e-13, "atol": 1e-13}
        assert_allclose(kernels.nested_log_probabilities(V, *tree, available), expected, **tolerance)
        value = kernels.nested_derivatives(V, chosen, *tree, available).value
        assert_allclose(value, expected[np.arange(37), chosen], **tolerance)
        logsums = kernels.nested_logsums(V, *tree, available)
        assert_allclose(logsums, twin.nested_logsums(V, *tree, available), **tolerance)


@pytest.mark.parametrize("shape", [(2, 1), (5, 2), (7, 5)])
def test_derivatives_agree_with_finite_differences(rng, shape):
    for _ in range(4):
        kernel = nested_kernel(twin.random_tree(rng, *shape), [0] * shape[1], [-1] * shape[1])
        V, available, chosen = random_cases(rng, 21, shape[0])
        check_derivatives(kernel, np.hstack([V, rng.uniform(0.3, 1.6, (21, shape[1]))]), chosen, available)


@pytest.mark.parametrize("parents", [[2, -1, 0, 2, 0, -1, 0, -1, -1, -1], [1, 0, 0, 1, -1, -1], [-1, -1]])
def test_derivatives_of_two_levels_agree_with_finite_differences(rng, parents):
    n_nests = max(parents) + 1
    V, available, chosen = random_cases(rng, 21, len(parents) - n_nests)
    kernel = nested_kernel(parents, [0] * n_nests, [-1] * n_nests)
    check_derivatives(kernel, np.hstack([V, rng.uniform(0.3, 1.6, (21, n_nests))]), chosen, available)


@pytest.mark.parametrize(("links", "partners"), LINKED.values(), ids=LINKED)
def test_links_agree_with_the_twin_and_finite_differences(rng, links, partners):
    V, available, chosen = random_cases(rng, 29, 7, deviation=1)
    z = np.where(np.equal(links, 0), rng.uniform(0.4, 1.3, (29, 4)), rng.normal(0.5, 0.8, (29, 4)))
    found = check_derivatives(nested_kernel(DEEP, links, partners), np.hstack([V, z]), chosen, available)
    expected = twin.nested_log_probabilities(
        V, DEEP, twin.linked_lambdas(z, DEEP, links, partners), available
    )
    assert_allclose(found.value, expected[np.arange(29), chosen], rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("link", [1, 2])
def test_links_are_accurate_in_both_tails(link):
    z = np.linspace(-11, 11, 2001)[:, None]
    logsums = Cases(np.zeros((2001, 2)), None).logsums(nested_kernel([0, 0, -1], [link], [-1]), z, None, None)
    assert_allclose(logsums / np.log(2), twin.LINKS[link](z[:, 0]), rtol=5e-14)


@pytest.mark.parametrize(("links", "partners"), LINKED.values(), ids=LINKED)
def test_is_finite_for_any_index(rng, links, partners):
    V, available, chosen = random_cases(rng, 4000, 7)
    V[::2] *= 1e4
    sizes = rng.choice([0, 5, 11.4, 38, 68, 99, 720, 1e6, 1e300], (4000, 4))
    z = np.where(np.equal(links, 0), 0.5, sizes * rng.choice([-1, 1], (4000, 4)))
    kernel = nested_kernel(DEEP, links, partners)
    assert all(np.isfinite(x).all() for x in derivatives(kernel, np.hstack([V, z]), chosen, available, True))
    log_p = Cases(V, available).log_probabilities(kernel, z, None, None)
    assert_allclose(np.exp(log_p).sum(axis=1), 1, rtol=1e-14)


@pytest.mark.parametrize("offset", [0, 1e4, -1e4])
@pytest.mark.parametrize("deviation", [0.01, 1e4])
def test_is_exact_at_small_lambdas_and_large_utilities(rng, offset, deviation):
    def log_p(a, b, c, d, outer, inner):
        lower = inner * mpmath.log(mpmath.exp(c / inner) + mpmath.exp(d / inner))
        upper = outer * mpmath.log(mpmath.exp(b / outer) + mpmath.exp(lower / outer))
        root = mpmath.log(mpmath.exp(a) + mpmath.exp(upper))
        return (d - lower) / inner + (lower - upper) / outer + upper - root

    V, lambdas = offset + deviation * rng.standard_normal((3, 4)), [0.01, 0.005]
    found = kernels.nested_derivatives(V, [3, 3, 3], [-1, 0, 1, 1, -1, 0], lambdas, hessian=True)
    unit = np.eye(6, dtype=int)
    with mpmath.workdps(40):
        for row, value, gradient, hessian in zip(V, *found, strict=True):
            at = [mpmath.mpf(x) for x in (*row, *lambdas)]
            assert_allclose(value, float(log_p(*at)), rtol=1e-13)
            for exact, orders in [(gradient, unit), (hessian[5], unit + unit[5])]:
                expected = np.array([float(mpmath.diff(log_p, at, order.tolist())) for order in orders])
                assert_allclose(exact, expected, rtol=1e-12, atol=1e-13 * max(1, np.abs(expected).max()))


def test_unit_lambdas_give_multinomial_logit(rng):
    V, available, chosen = random_cases(rng, 33, 7)
    nested = kernels.nested_derivatives(V, chosen, DEEP, np.ones(4), available, hessian=True)
    logit = kernels.mnl_derivatives(V, chosen, available, hessian=True)
    assert_allclose(nested.value, logit.value, atol=1e-14)
    assert_allclose(nested.gradient[:, :7], logit.gradient, atol=1e-14)
    assert_allclose(nested.hessian[:, :7, :7], logit.hessian, atol=1e-14)


def test_a_nest_of_one_or_none_has_no_effect(rng):
    V, available = rng.normal(size=(2, 4)), [[1, 1, 1, 0], [1, 1, 0, 0]]
    found = kernels.nested_derivatives(V, [2, 0], [-1, -1, 0, 0, -1], [0.005], available, hessian=True)
    assert_allclose(found.value, kernels.mnl_derivatives(V, [2, 0], available).value, rtol=1e-14)
    assert not found.gradient[:, 4].any()
    assert not found.hessian[:, 4].any()


def test_neither_threads_nor_neighbours_change_a_bit(rng):
    V, available, _ = random_cases(rng, 20_001, 7)
    lambdas = rng.uniform(0.1, 1, (20_001, 4))
    one = kernels.nested_log_probabilities(V, DEEP, lambdas, available, threads=1)
    three = kernels.nested_log_probabilities(V[1:], DEEP, lambdas[1:], available[1:], threads=3)
    assert_array_equal(one[1:], three)


@pytest.mark.parametrize(
    ("lambdas", "parents", "message"),
    [
        (0.5, [0, 0, -1], "a value for each nest"),
        (np.ones((4, 1)), [0, 0, -1], "each of the 3 cases"),
        ([0.0], [0, 0, -1], r"lambdas\[0\] is 0"),
        ([[1], [np.nan], [1]], [0, 0, -1], r"lambdas\[1, 0\] is nan"),
        ([0.5], [0, 0], "must hold 3 numbers"),
        ([0.5], [0, 1, -1], r"parents\[1\] is 1"),
        ([0.5], [0, 0.5, -1], r"parents\[1\] is 0.5"),
        ([0.5], [0, 0, 0], "Nest 0 lies inside itself"),
        ([0.5] * 3, [0, 0, 1, 0, 1], "Nest [01] lies inside itself"),
    ],
)
def test_bad_trees_are_refused(lambdas, parents, message):
    with pytest.raises(SpecificationError, match=message):
        kernels.nested_logsums(np.zeros((3, 2)), parents, lambdas)


@pytest.mark.parametrize(
    "structure",
    [
        pytest.param([0, 1, -1, 0, 0, 0, -1], id="too short"),
        pytest.param([0, 2, -1, 0, 0, 0, -1, -1], id="unknown parent"),
        pytest.param([0, -2, -1, 0, 0, 0, -1, -1], id="negative parent"),
        pytest.param([0, 1, 1, 0, 0, 0, -1, -1], id="cycle"),
        pytest.param([0, 1, -1, 0, 0, 3, -1, -1], id="unknown link"),
        pytest.param([0, 1, -1, 0, 1, 1, 2, -1], id="unknown partner"),
        pytest.param([0, 1, -1, 0, 1, 1, -1, 0], id="partner outside"),
        pytest.param([0, 1, -1, 0, 0, 0, 1, -1], id="partners without a link"),
        pytest.param([0, 1, -1, 0, 1, 2, 1, -1], id="partners with different links"),
    ],
)
def test_the_kernel_checks_its_own_structure(structure):
    kernel = Kernel(Kind.NESTED, 2, 2, np.array(structure, dtype=np.int32))
    with pytest.raises(SpecificationError, match="outside the range"):
        Cases(np.zeros((1, 2)), None).logsums(kernel, np.ones(2), None, None)


@pytest.mark.parametrize("value", [0, -0.5, np.nan])
def test_the_kernel_gives_nan_for_an_impossible_lambda(value):
    kernel = nested_kernel([-1, 0, 0, -1], [0], [-1])
    assert np.isnan(derivatives(kernel, np.array([[0, 1, 2, value]]), [0], None).value).all()
