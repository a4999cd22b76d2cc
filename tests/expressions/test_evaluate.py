import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from hevfast import DataError
from hevfast.expressions import Labels, parse

NAN = np.nan
COLUMNS = {
    "x": np.array([1.0, 4.0, NAN]),
    "n": np.array([100, 0, -100], dtype=np.int8),
    "single": np.array([0.1, 0.2, 0.3], dtype=np.float32),
    "big": np.array([2**53, 2**53 + 1, 2**62 + 1]),
    "unsigned": np.array([2**53 + 1, 2**53 + 1, 2**64 - 1], dtype=np.uint64),
    "rounded": np.array([2.0**53, 2.0**53, 2.0**62]),
    "mode": Labels(np.array([0, 1, -1]), ("air", "car")),
    "usual": Labels(np.array([1, 0, 0]), ("bus", "air")),
    "zone": Labels(np.array([1, 0, -1]), (5, 7)),
    "id": Labels(np.array([0, 1, 2]), ("007", "7", "9007199254740993")),
}


def evaluate(text, **columns):
    return parse(text).evaluate((columns or COLUMNS).__getitem__)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x > 2", [0, 1, NAN]),
        ("x != 1", [0, 1, NAN]),
        ("x in (1, 2)", [1, 0, NAN]),
        ("x not in (1, 2)", [0, 1, NAN]),
        ("not x", [0, 0, NAN]),
        ("x and True", [1, 1, NAN]),
        ("x and False", [0, 0, 0]),
        ("x or True", [1, 1, 1]),
        ("x > 2 or False", [0, 1, NAN]),
        ("min(x, 2)", [1, 2, NAN]),
        ("max(2, x, 3)", [3, 4, NAN]),
        ("clip(2, x, 3)", [2, 3, NAN]),
        ("x ** 0", [1, 1, NAN]),
        ("1 ** x", [1, 1, NAN]),
        ("0 * x", [0, 0, NAN]),
        ("where(x > 2, 1, 0)", [0, 1, NAN]),
        ("where(isna(x), 0, x)", [1, 4, 0]),
        ("isna(mode) + isna(n)", [0, 0, 1]),
        ("mode != 'air'", [0, 1, NAN]),
        ("mode not in ('air', 'ship')", [0, 1, NAN]),
    ],
)
def test_missing_stays_missing_unless_it_cannot_matter(text, expected):
    assert_array_equal(evaluate(text), expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n * n", [1e4, 0, 1e4]),
        ("n < 1000", [1, 1, 1]),
        ("big == 9007199254740993", [0, 1, 0]),
        ("big in (9007199254740993, 0.5)", [0, 1, 0]),
        ("big < unsigned", [1, 0, 1]),
        ("big > rounded", [0, 1, 1]),
        ("rounded == 9007199254740993", [0, 0, 0]),
        ("unsigned == 18446744073709551615", [0, 0, 1]),
        ("unsigned > -1", [1, 1, 1]),
        ("single == 0.1", [1, 0, 0]),
        ("single <= 0.2", [1, 1, 0]),
    ],
)
def test_narrow_and_huge_numbers_are_exact(text, expected):
    assert_array_equal(evaluate(text), expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("mode == usual", [1, 0, NAN]),
        ("zone == 7", [1, 0, NAN]),
        ("zone == '7'", [1, 0, NAN]),
        ("6 < zone", [1, 0, NAN]),
        ("zone * 2", [14, 10, NAN]),
        ("id == 7", [1, 1, 0]),
        ("id == '7'", [0, 1, 0]),
        ("id == zone", [1, 0, NAN]),
        ("id > zone", [0, 1, NAN]),
        ("id == 9007199254740992", [0, 0, 0]),
        ("id in (9007199254740993, '007')", [1, 0, 1]),
        ("where(x > 2, 'bus', mode) == usual", [1, 1, NAN]),
    ],
)
def test_labels(text, expected):
    assert_array_equal(evaluate(text), expected)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("x + mode", "mode"),
        ("log(id)", "id"),
        ("x == 'air'", "x"),
        ("'1' == n", "n"),
        ("n in (1, 'air')", "n"),
        ("mode == 1", "mode"),
        ("mode in (1, 2)", "mode"),
        ("zone == 'air'", "zone"),
        ("mode < 'car'", "mode"),
        ("x and mode", "mode"),
        ("where(x, mode, 0)", "mode"),
    ],
)
def test_mixing_text_and_numbers_names_the_column(text, column):
    with pytest.raises(DataError, match=f"with column '{column}'"):
        evaluate(text)


def test_broadcasting_and_dtypes():
    by_case, by_alternative = np.array([[1], [2]]), np.array([[True, False, True]])
    total = evaluate("a + b", a=by_case, b=by_alternative)
    assert_array_equal(total, [[2.0, 1.0, 2.0], [3.0, 2.0, 3.0]], strict=True)
    assert evaluate("a > 1 and b", a=by_case, b=by_alternative).dtype == bool
    assert evaluate("a", a=by_case) is by_case
    assert evaluate("a > 1.5", a=np.empty((0, 1), dtype=int)).shape == (0, 1)


def test_no_warning_escapes():
    assert_array_equal(evaluate("log(n) + 1 / n + exp(n * 100)"), [np.inf, NAN, NAN])


@pytest.mark.parametrize("power", [0, 1e-12, 0.5, -2])
def test_boxcox(power):
    x = np.array([0.0, 0.3, 1.0, 50.0])
    assert_allclose(evaluate(f"boxcox(x, {power})", x=x), special.boxcox(x, power), rtol=1e-14)


@pytest.mark.parametrize(
    "name", ["log", "log1p", "log2", "log10", "exp", "sqrt", "floor", "ceil", "round", "sin"]
)
def test_functions_are_numpys(name):
    x = np.array([0.3, 2.5, 7.9])
    assert_array_equal(evaluate(f"{name}(x)", x=x), getattr(np, name)(x))


def test_round_to_digits():
    assert_array_equal(evaluate("round(1234.567, d)", d=np.array([1, -2, NAN])), [1234.6, 1200, NAN])
