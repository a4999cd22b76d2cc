import pickle
import random

import numpy as np
import pytest

from hevfast import HevfastError, SpecificationError
from hevfast._limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH
from hevfast.expressions import Labels, parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3", 7),
        ("10 - 4 - 3", 3),
        ("24 / 4 / 2", 3),
        ("2 ** 3 ** 2", 512),
        ("2 * 3 ^ 2", 18),
        ("-2 ** 2", -4),
        ("(-2) ** 2", 4),
        ("2 ** -1 * 4", 2),
        ("-7 // 2", -4),
        ("-7 % 3", 2),
        ("1 - -1", 2),
        ("3 > 2 > 1", 1),
        ("(3 > 2) > 1", 0),
        ("1 < 1 + 1 <= 2 != 3", 1),
        ("not 1 == 2", 1),
        ("not 0 and 0", 0),
        ("1 or 1 and 0", 1),
        ("1 and not 2 in (1, 3)", 1),
        ("1 + 1 not in [2, -3,]", 0),
        ("1 in ()", 0),
        ("True + True", 2),
        (".5e1 + 007 + 1.", 13),
        ("1 +\n\t2", 3),
        (2.5, 2.5),
        (np.int64(-3), -3),
    ],
)
def test_precedence_and_literals(text, value):
    result = parse(text).evaluate({}.__getitem__)
    assert isinstance(result, np.ndarray)
    assert result.shape == ()
    assert result == value


@pytest.mark.parametrize(
    ("typed", "text", "columns"),
    [
        (" I( ovt / log( dist ) ) ", "I(ovt/log(dist))", ("ovt", "dist")),
        ("`car time` * price.1 + `car time`", "`car time`*price.1+`car time`", ("car time", "price.1")),
        ("(a > 1)and( not b  in ( 'x y', 2 ))", "(a>1) and (not b in ('x y',2))", ("a", "b")),
        ("coût + किराया + 費用", "coût+किराया+費用", ("coût", "किराया", "費用")),
        ("`a``b` + `in` + log", "`a``b`+`in`+log", ("a`b", "in", "log")),
    ],
)
def test_text_and_columns(typed, text, columns):
    expression = parse(typed)
    assert (expression.text, expression.columns, expression.column) == (text, columns, None)
    assert parse(text) == expression == pickle.loads(pickle.dumps(expression))
    assert hash(parse(text)) == hash(expression)


def test_a_single_column_is_recognised():
    assert [parse(text).column for text in ("x", "`a b`", "(x)", "I(x)", "1")] == [
        "x",
        "a b",
        "x",
        None,
        None,
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = 1", "position 3.*Write =="),
        ("a & b", "Write 'and'"),
        ("a || b", "Write 'or'"),
        ("a AND b", "Write 'and'"),
        ("!a", "Write 'not'"),
        ("a %in% b", "Write 'in'"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("np.log(x)", "Did you mean 'log'"),
        ("ifelse(a, b, c)", "Did you mean 'where'"),
        ("log(x, 2)", r"Write log\(x\)"),
        ("car time", "backticks"),
        ("2x", r"2\*x"),
        ("(a + b", r"closing \) is missing"),
        ("a +", "stops too soon"),
        ("a == 'car", "never closed"),
        ("a in (car, bus)", "in quotes"),
        ("a in b", "list of numbers"),
        ("a in (1, 2) * b", "parentheses"),
        ("a \N{MINUS SIGN} b", "ASCII"),
        ("1e999", "too large"),
        ("9" * 5000, "too large"),
        ("  ", "empty"),
        (None, "string or a number"),
        (float("nan"), "finite"),
        ("open('notes.txt')", "no function 'open'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_give_a_remedy(text, message):
    with pytest.raises(SpecificationError, match=message):
        parse(text)


def test_a_long_sum_needs_no_recursion():
    expression = pickle.loads(pickle.dumps(parse("+".join(f"{k}*x" for k in range(2000)))))
    lookup = {"x": np.array([2.0])}.__getitem__
    assert expression.evaluate(lookup) == 1999 * 2000
    assert expression.derivative("x").evaluate(lookup) == 1999 * 1000


@pytest.mark.parametrize(
    ("opening", "closing"),
    [("(", ")"), ("sqrt(", ")"), ("-", ""), ("not ", ""), ("x**", ""), ("x or x<x+x*(", ")")],
)
def test_nesting_is_limited(opening, closing):
    deepest = parse(opening * MAX_EXPRESSION_DEPTH + "x" + closing * MAX_EXPRESSION_DEPTH)
    assert deepest.evaluate({"x": np.ones(1)}.__getitem__) == 1
    hash(deepest.derivative("x"))
    with pytest.raises(SpecificationError, match="nesting"):
        parse(opening * (MAX_EXPRESSION_DEPTH + 1) + "x" + closing * (MAX_EXPRESSION_DEPTH + 1))


def test_length_is_limited():
    with pytest.raises(SpecificationError, match="limit"):
        parse("x+" * (MAX_EXPRESSION_LENGTH // 2) + "x")


LEAVES = ["x", "n", "b", "text", "ids", "0", "2", "-1.5", "1e308", "9007199254740993", "'a'", "'7'", "True"]
FORMS = [
    *(
        f"{{}} {sign} {{}}"
        for sign in ["+", "-", "*", "/", "//", "%", "^", "==", "!=", "<", ">=", "and", "or"]
    ),
    *(f"{name}({{}})" for name in ["", "-", "not ", "I", "log", "sqrt", "isna", "round", "abs"]),
    *(f"{name}({{}}, {{}})" for name in ["min", "boxcox", "round"]),
    *(f"{name}({{}}, {{}}, {{}})" for name in ["where", "clip", "max"]),
    "({} in (7, 'a'))",
    "({} not in [2])",
]
NOISE = "()[],'\"`\\.=&|~!:e1 \n\0é\ud800²٣"


def random_text(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(LEAVES)
    return rng.choice(FORMS).format(*(random_text(rng, depth - 1) for _ in range(3)))


def test_any_text_gives_a_result_or_our_error():
    rng = random.Random(0)
    lookup = {
        "x": np.array([[0.5, np.nan], [-np.inf, 0.0]], dtype=np.float32),
        "n": np.array([[2**63 + 1], [0]], dtype=np.uint64),
        "b": np.array([[True, False]]),
        "text": Labels(np.array([[0], [-1]], dtype=np.int8), ("a", "007")),
        "ids": Labels(np.array([[1, 0]]), (7, 2**60)),
    }
    evaluated = 0
    for _ in range(3000):
        text = random_text(rng, 3)
        if rng.random() < 0.4:
            cut = rng.randrange(len(text))
            text = text[:cut] + rng.choice(NOISE) + text[cut + rng.randrange(2) :]
        try:
            expression = parse(text)
            for each in filter(None, (expression, expression.derivative("x"))):
                assert isinstance(
                    each.evaluate(lambda name: lookup.get(name, np.ones(1))), np.ndarray | Labels
                )
        except HevfastError:
            continue
        assert parse(expression.text) == expression
        evaluated += 1
    assert 500 < evaluated < 2500
