import random

import pytest

from hevfast import HevfastError, SpecificationError
from hevfast.expressions import parse
from hevfast.spec._formula import parse_formula, parse_terms


def names(terms):
    return [term.name for term in terms]


def test_three_parts():
    formula = parse_formula("cost + I(ovt / log(dist)) | `hh income` | log( time )")
    assert names(formula.generic) == ["cost", "I(ovt/log(dist))"]
    assert names(formula.by_case) == ["hh income"]
    assert names(formula.by_alternative) == ["log(time)"]
    assert formula.by_case[0].factors[0].expression.column == "hh income"


@pytest.mark.parametrize("text", ["a", "1", "0 | z", "1 | z", "a | 1", "a | 1 + z | 0", "a | 1 | t", "~ a"])
def test_constants_stay(text):
    assert parse_formula(text).constants


@pytest.mark.parametrize(
    "text",
    [
        "a | 0",
        "a | -1",
        "a | z - 1",
        "a | 0 + z",
        "a | -1 + z | t",
        "a - 1",
        "a - 1 | z",
        "a + 0",
        "0 | 0 | t",
    ],
)
def test_constants_go(text):
    assert not parse_formula(text).constants


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a * b", ["a", "b", "a:b"]),
        ("a * b * c", ["a", "b", "a:b", "c", "a:c", "b:c", "a:b:c"]),
        ("a * b:c", ["a", "b:c", "a:b:c"]),
        ("(a + b):c", ["a:c", "b:c"]),
        ("(a + b):(a + log(c))", ["a", "a:log(c)", "b:a", "b:log(c)"]),
        ("a + `a` + a:b + b:a + log(c) + log( c )", ["a", "a:b", "log(c)"]),
        ("C + offset + C(C)", ["C", "offset", "C(C)"]),
        ("I(r == 'a|b + c')", ["I(r=='a|b + c')"]),
    ],
)
def test_expansion(text, expected):
    assert names(parse_formula(text).generic) == expected


def test_categorical_and_offset():
    region, band, offset = parse_formula(
        'C(region, base = "north") + C(age // 10, base=-1) + offset(log(n))'
    ).generic
    assert (region.name, region.factors[0].categorical, region.factors[0].base) == (
        "C(region)",
        True,
        "north",
    )
    assert (band.name, band.factors[0].expression, band.factors[0].base) == (
        "C(age//10)",
        parse("age//10"),
        -1,
    )
    assert (offset.name, offset.factors[0].expression) == ("offset(log(n))", parse("log(n)"))
    assert [term.offset for term in (region, band, offset)] == [False, False, True]


@pytest.mark.parametrize(
    ("text", "expected", "constant"),
    [("a + log(d)", ["a", "log(d)"], True), ("a - 1", ["a"], False), ("1", [], True), ("0", [], False)],
)
def test_one_part(text, expected, constant):
    terms, has_constant = parse_terms(text)
    assert (names(terms), has_constant) == (expected, constant)


def test_one_part_refuses_a_second():
    with pytest.raises(SpecificationError, match="one part"):
        parse_terms("a | b")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("choice ~ a", "no left-hand side"),
        *(
            (text, r"I\(\.\.\.\)")
            for text in ["a / b", "a - b", "(a - b)", "a^2", "2 * a", "a:(b > 1)", "-a", "a - 10"]
        ),
        ("a | b | c | d", "three parts"),
        ("a || b", "part is empty"),
        ("a |", "part is empty"),
        ("", "part is empty"),
        ("a +", "term is missing"),
        ("a b", "backticks"),
        ("a | 0 + 1", "both kept"),
        ("a | z | t - 1", "part two"),
        ("a | offset(z)", "part one"),
        ("a:offset(z)", "cannot interact"),
        ("C(a, 'north')", "base="),
        ("log(C(a))", "term of a formula"),
        ("C(a) + C(a, base=2)", "both be named"),
        ("`a:b` + a:b", "both be named"),
        ("*".join(f"x{k}" for k in range(40)), "more than 2,000 terms"),
        ("(" * 200 + "a" + ")" * 200, "nesting"),
        (None, "must be a string"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_give_a_remedy(text, message):
    with pytest.raises(SpecificationError, match=message):
        parse_formula(text)


def test_a_long_formula():
    assert len(parse_formula("+".join(f"x{k}" for k in range(2000))).generic) == 2000


@pytest.mark.parametrize("parser", [parse_formula, parse_terms])
def test_any_text_gives_a_result_or_our_error(parser):
    rng = random.Random(0)
    terms = ["a", "`b c`", "0", "1", "log(a)", "C(a)", "C(a,base='x')", "offset(a)", "(a+b)", "I(a-1)"]
    noise = [*"()|~-+*:,='`^ é\0", "C(", "offset(", "base", " not ", " in "]
    parsed = 0
    for _ in range(3000):
        pieces = [
            piece for _ in range(rng.randint(1, 4)) for piece in (rng.choice(terms), rng.choice("+++*:|-"))
        ]
        text = "".join(pieces[:-1])
        for _ in range(rng.randrange(3)):
            cut = rng.randrange(len(text))
            text = text[:cut] + rng.choice(noise) + text[cut + rng.randrange(2) :]
        try:
            parser(text)
        except HevfastError:
            continue
        parsed += 1
    assert 200 < parsed < 2500
