import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hevfast.expressions import parse
from hevfast.expressions._values import FUNCTIONS

COLUMNS = dict(zip(("x", "y z"), np.random.default_rng(1).uniform(0.2, 3.0, (2, 200)), strict=True))
TEXTS = [
    *(f"x * {name}(x * y - 0.01)" for name, function in FUNCTIONS.items() if function.fewest == 1),
    "x",
    "3 - (y - x) - -x",
    "y / x / (1 + x)",
    "x * x * y * x",
    "(x * x) % y + 7 % x + x // 0.7",
    "abs(x - y)",
    "x ** 2 + x ** -1.5 + x ** 0 + (-x) ** 3",
    "y ** x + x ** y + x ** x + (x ** 2) ** y",
    "min(x, y, 2 - x) + max(1, x * x)",
    "clip(x * y, x / 2, 4 - x)",
    "where(1 < x <= y or not y in (1, -2), log(x), y * x) * (x > 0.5 and y > 1)",
    "boxcox(x, 0) + boxcox(x, 0.5) + boxcox(y, x) + boxcox(x, x - y)",
    "I(y / log(x + 1))",
]


@pytest.mark.parametrize("text", TEXTS)
def test_against_finite_differences(text):
    expression = parse(text.replace("y", "`y z`"))
    step = 1e-6
    above, below = (
        expression.evaluate({**COLUMNS, "x": COLUMNS["x"] + h}.__getitem__) for h in (step, -step)
    )
    derivative = expression.derivative("x")
    slope = derivative.evaluate(COLUMNS.__getitem__)
    assert np.isfinite(slope).all()
    assert_allclose(np.broadcast_to(slope, above.shape), (above - below) / (2 * step), rtol=1e-6, atol=1e-7)
    for copy in (parse(derivative.text), pickle.loads(pickle.dumps(derivative))):
        assert_array_equal(copy.evaluate(COLUMNS.__getitem__), slope)


@pytest.mark.parametrize(
    "text", ["y", "3", "x > 1", "y * (x in (1, 2))", "floor(x)", "where(x, y, 1)", "x ** 0"]
)
def test_flat_expressions_have_no_derivative(text):
    assert parse(text).derivative("x") is None


@pytest.mark.parametrize(
    "text",
    ["sqrt(x * pays)", "(x * pays) ** 0.5", "boxcox(x * pays, 0.5)", "sqrt(max(x - 5, 0))", "pays ** x"],
)
def test_a_switched_off_term_has_slope_zero(text):
    lookup = {"x": np.array([2.0]), "pays": np.array([0])}.__getitem__
    assert parse(text).derivative("x").evaluate(lookup) == 0


def test_second_derivative():
    lookup = {"x": np.array([2.0]), "y": np.array([5.0])}.__getitem__
    assert parse("x ** 3 * y ** 2").derivative("x").derivative("y").evaluate(lookup) == 120
