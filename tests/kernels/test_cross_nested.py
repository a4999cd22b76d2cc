import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hevfast import SpecificationError, kernels
from hevfast._native import _core
from hevfast._native._types import Kernel, Kind
from support import cross_nested_twin as twin
from support.differences import jacobian
from support.logit_twin import random_cases

pytestmark = pytest.mark.usefixtures("instruction_set")

# Alternative 1 is in three nests, 2 in two, and 5 in none.
# The inputs are 6 utilities, 3 lambdas, 5 allocations.
NESTS = [[0, 1, 2], [3, 1], [2, 4, 1]]
ALLOCATIONS = [0.2, 0.6, 0.5, 0.4, 0.3]
ON_EDGES = [0.5, 1.0, 0.0, 0.0, 0.5]
ZEROS = [11, 12]


def derivatives(inputs, chosen, available, **options):
    V, lambdas, allocations = np.split(inputs, [6, 9], axis=1)
    return kernels.cross_nested_derivatives(V, chosen, NESTS, lambdas, allocations, available, **options)


def random_inputs(rng, lambdas, allocations, n_cases=45, deviation=1.5):
    V, available, chosen = random_cases(rng, n_cases, 6, deviation)
    return np.hstack([V, np.tile([*lambdas, *allocations], (n_cases, 1))]), chosen, available


def precise_log_probability(inputs, chosen, available):
    """Straight from the generating function, in as many digits as mpmath is set to."""
    shares, numerator, total = iter(inputs[9:]), 0, 0
    for nest, lam in zip([*NESTS, [5]], [*inputs[6:9], 1], strict=True):
        alpha = {j: next(shares) if j in (1, 2) else 1 for j in nest}
        terms = {j: (alpha[j] * mpmath.exp(inputs[j])) ** (1 / lam) for j in nest if available[j]}
        if inside := sum(terms.values()):
            total += inside**lam
            numerator += terms.get(chosen, 0) * inside ** (lam - 1)
    return mpmath.log(numerator / total)


def precise_slopes(inputs, chosen, available, column):
    """Forward differences so short that they are one-sided derivatives to every digit of a double."""
    slopes = []
    with mpmath.workdps(130):
        step = mpmath.mpf(10) ** -90
        for row, *case in zip(inputs, chosen, available, strict=True):
            here = [mpmath.mpf(x) for x in row]
            there = [x + step * (i == column) for i, x in enumerate(here)]
            rise = precise_log_probability(there, *case) - precise_log_probability(here, *case)
            slopes.append(float(rise / step))
    return np.array(slopes)


@pytest.mark.parametrize("lambdas", [[0.4, 0.7, 1.0], [0.005, 0.02, 1.6]])
@pytest.mark.parametrize("allocations", [ALLOCATIONS, ON_EDGES])
@pytest.mark.parametrize("deviation", [0.01, 2.5, 1e4])
def test_agrees_with_the_twin(rng, lambdas, allocations, deviation):
    V, available, chosen = random_cases(rng, 203, 6, deviation)
    V[~available] = np.nan
    model, plain = (NESTS, lambdas, allocations, available), twin.as_matrix(6, NESTS, lambdas, allocations)
    expected, tolerance = twin.log_probabilities(V, *plain, available), {"rtol": 1e-13, "atol": 1e-13}
    assert_allclose(kernels.cross_nested_log_probabilities(V, *model), expected, **tolerance)
    assert_allclose(kernels.cross_nested_logsums(V, *model), twin.logsums(V, *plain, available), **tolerance)
    found = kernels.cross_nested_derivatives(V, chosen, *model, hessian=True)
    assert_allclose(found.value, expected[np.arange(203), chosen], **tolerance)
    assert np.isfinite(found.gradient).all()
    assert np.isfinite(found.hessian).all()
    assert not found.gradient[:, :6][~available].any()
    assert not found.hessian[:, :6][~available].any()


@pytest.mark.parametrize(("lambdas", "step"), [([0.4, 0.7, 1.0], 1e-4), ([0.05, 1.8, 0.2], 2e-5)])
def test_derivatives_agree_with_finite_differences(rng, lambdas, step):
    inputs, *cases = random_inputs(rng, lambdas, ALLOCATIONS)
    inputs[:, 6:] *= rng.uniform(0.9, 1.1, (len(inputs), 8))
    found = derivatives(inputs, *cases, hessian=True)
    for exact, lower in [(found.gradient, 0), (found.hessian, 1)]:
        differences = jacobian(lambda x, lower=lower: derivatives(x, *cases)[lower], inputs, step)
        assert_allclose(exact, differences, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("deviation", "level"), [(0.01, 1e4), (1e4, 0)])
def test_the_gradient_is_exact_at_extremes(rng, deviation, level):
    inputs, *cases = random_inputs(rng, [0.005, 0.01, 0.005], ALLOCATIONS, 6, deviation)
    inputs[:, :6] += level
    expected = np.transpose([precise_slopes(inputs, *cases, column) for column in range(14)])
    assert_allclose(derivatives(inputs, *cases).gradient, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("lambdas", [[0.4, 0.7, 0.3], [0.5, 1.0, 1.0]])
def test_the_gradient_at_an_allocation_of_zero_is_one_sided(rng, lambdas):
    inputs, *cases = random_inputs(rng, lambdas, ON_EDGES)
    gradient = derivatives(inputs, *cases).gradient
    for column in ZEROS:
        assert gradient[:, column].any()
        assert_allclose(gradient[:, column], precise_slopes(inputs, *cases, column), rtol=1e-12, atol=1e-13)


def test_an_infinite_slope_is_large_and_has_the_right_sign(rng):
    inputs, *cases = random_inputs(rng, [0.5, 1.5, 1.5], ON_EDGES)
    found, expected = derivatives(inputs, *cases).gradient[:, 11], precise_slopes(inputs, *cases, 11)
    infinite = np.abs(expected) > 1e20
    assert 5 < infinite.sum() < 40
    # Over a step of 1e-90, alpha^(2/3) rises with slope 1e30. The kernel's stand-in is 2/3 * 1e6.
    assert_allclose(found[infinite], expected[infinite] * 2 / 3 * 1e-24, rtol=1e-10)
    assert_allclose(found[~infinite], expected[~infinite], atol=1e-13)


@pytest.mark.parametrize("lambdas", [[0.4, 0.2, 0.25], [0.5, 1.0, 1.0]])
def test_curvature_at_an_allocation_of_zero_is_the_limit_where_there_is_one(rng, lambdas):
    inputs, *cases = random_inputs(rng, lambdas, ON_EDGES, deviation=0.5)
    found = derivatives(inputs, *cases, hessian=True).hessian
    assert_allclose(found, found.transpose(0, 2, 1), atol=1e-12)
    inputs[:, ZEROS] = 1e-8
    near = derivatives(inputs, *cases, hessian=True).hessian
    finite = np.ones((14, 14), bool)
    finite[np.ix_(ZEROS, [7, 8])] = finite[np.ix_([7, 8], ZEROS)] = lambdas[1] != 1  # these hold log(alpha)
    assert_allclose(found[:, finite], near[:, finite], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("residue", [-1e-17, 2e-16])
def test_rounding_left_in_an_allocation_counts_as_zero(rng, residue):
    inputs, *cases = random_inputs(rng, [0.4, 3.0, 1.0], ON_EDGES)
    expected = derivatives(inputs, *cases, hessian=True)
    inputs[:, ZEROS] = residue
    for found, exact in zip(derivatives(inputs, *cases, hessian=True), expected, strict=True):
        assert_array_equal(found, exact)


def test_a_case_does_not_depend_on_its_neighbours(rng):
    inputs, chosen, available = random_inputs(rng, [0.4, 1.0, 1.3], ALLOCATIONS, 9)
    inputs[::3, 9:] = ON_EDGES
    together = derivatives(inputs, chosen, available, hessian=True)
    for i in range(9):
        alone = derivatives(inputs[[i]], chosen[[i]], available[[i]], hessian=True)
        for one, many in zip(alone, together, strict=True):
            assert_array_equal(one[0], many[i])


@pytest.mark.parametrize("model", [(NESTS, [1, 1, 1], ALLOCATIONS), (NESTS, [1, 1, 1], None), ([], [], None)])
def test_reduces_to_multinomial_logit(rng, model):
    V, available, _ = random_cases(rng, 30, 6)
    found = kernels.cross_nested_log_probabilities(V, *model, available)
    assert_allclose(found, kernels.mnl_log_probabilities(V, available), atol=1e-13)


def test_many_overlapping_nests(rng):
    nests = [list(rng.choice(120, 15, replace=False)) for _ in range(25)]
    counts = np.bincount(np.ravel(nests))
    lambdas, equal = rng.uniform(0.1, 1, 25), [1 / counts[j] for j in np.ravel(nests) if counts[j] > 1]
    V, available, _ = random_cases(rng, 11, 120)
    found = kernels.cross_nested_log_probabilities(V, nests, lambdas, available=available)
    assert_allclose(found, twin.log_probabilities(V, *twin.as_matrix(120, nests, lambdas, equal), available))
    assert_allclose(np.exp(found).sum(axis=1), 1, rtol=1e-13)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (([0, 1], [1], None), "list of column numbers"),
        (([[0, 3]], [1], None), "holds 3"),
        (([[0, 1.0]], [1], None), "holds 1.0"),
        (([[0, 0]], [1], None), "none twice"),
        (([[]], [1], None), "at least one"),
        (([[0, 1]], [1, 1], None), "for each nest"),
        (([[0, 1]], [0], None), "positive"),
        (([[0, 1]], [np.nan], None), "finite"),
        (([[0, 1], [1, 2]], [1, 1], [1]), "each mention"),
        (([[0, 1], [1, 2]], [1, 1], [1.1, -0.1]), "negative"),
        (([[0, 1], [1, 2]], [1, 1], [0, 0]), "alternative 1 is 0"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(SpecificationError, match=message):
        kernels.cross_nested_logsums(np.zeros((2, 3)), *model)


def raw_logsum(structure, structural):
    kernel, out = Kernel(Kind.CROSS_NESTED, 3, len(structural), np.array(structure, np.int32)), np.empty(1)
    _core.arrays(kernel, np.zeros((1, 3)), None, np.array(structural, float), 1, logsum=out)
    return out[0]


@pytest.mark.parametrize(
    ("structure", "n_structural"),
    [
        ([0, 0, 1], 1),
        ([3, 0], 1),
        ([-1, 0], 1),
        ([0, -1], 0),
        ([0, 1], 2),
        ([0, 0, 1, 1, 2, 0], 2),
        ([0, 0, 0, 0], 3),
        ([0, 0, 0, 1], 3),
        ([0, 0, 1, 0], 2),
    ],
)
def test_the_kernel_checks_its_own_links(structure, n_structural):
    with pytest.raises(ValueError, match="outside the range"):
        raw_logsum(structure, [1] * n_structural)


@pytest.mark.parametrize(
    "structural", [[0, 1, 0.5, 0.5], [-0.5, 1, 0.5, 0.5], [1, 1, 1.1, -0.1], [1, 1, np.nan, 1]]
)
def test_the_kernel_gives_nan_out_of_range(structural):
    assert np.isnan(raw_logsum([0, 0, 1, 0, 1, 1, 2, 1], structural))
