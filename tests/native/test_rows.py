import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hevfast._native import _rows
from hevfast.data._sets import starts_of


def assert_coded(coded, values):
    codes, levels = pd.factorize(values)
    assert_array_equal(coded[0], codes)
    assert_array_equal(values[coded[1]], levels)


def code_texts(texts, integer=np.int32):
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)]).astype(integer)
    return _rows.code_strings(offsets, np.frombuffer(b"".join(encoded), np.uint8))


@pytest.mark.parametrize("integer", [np.int32, np.int64])
def test_strings_that_share_a_head_or_differ_by_a_zero_byte_stay_apart(rng, integer):
    words = ["", "a", "a\0", "é", "12345678", "123456789", "12345678X", "long label one", "long label two"]
    texts = np.array(words + [f"zone {k}" for k in range(3000)], object)[rng.integers(0, 3009, 20_000)]
    codes, firsts = code_texts(texts, integer)
    numbers = {text: k for k, text in enumerate(dict.fromkeys(texts))}
    assert_array_equal(codes, [numbers[text] for text in texts])
    assert list(texts[firsts]) == list(numbers)


def test_many_labels_are_left_to_a_general_table():
    texts = np.array([str(k) for k in range(5000)], object)
    assert code_texts(texts) is None
    assert _rows.code_objects(texts) is None


def test_objects_and_dense_integers_are_numbered_as_they_appear(rng):
    objects = np.array([f"mode {k}" for k in range(700)], object)[rng.integers(0, 700, 5000)]
    assert_coded(_rows.code_objects(objects), objects)
    for keys in rng.integers(-50, 950, 3000), rng.permutation(1000) - 50:
        assert_coded(_rows.code_dense(keys, -50, 1000), keys)


@pytest.mark.parametrize("row", [3, 4098, 4099, 8999])
def test_one_odd_row_breaks_a_repeat(row):
    cases = np.arange(3000).repeat(3)
    assert _rows.repeats(cases, 3, 1)
    assert not _rows.repeats(cases, 3, 0)
    cases[row] += 1
    assert not _rows.repeats(cases, 3, 1)


@pytest.mark.parametrize("run", [[0, 0, 0], [1, 1, 0], [0, 2, 0], [2, -1, 0], [1, 1, -1]])
def test_tidy_choices_need_exactly_one_mark(rng, run):
    chosen = rng.integers(0, 3, 40)
    marks = np.eye(3, dtype=np.int64)[chosen]
    assert_array_equal(_rows.tidy_choices(marks.ravel(), 3), chosen)
    marks[17] = run
    assert _rows.tidy_choices(marks.ravel(), 3) is None


@pytest.mark.parametrize("width", [1, 5, 300])
@pytest.mark.parametrize("kind", [np.int32, np.int64])
def test_rows_are_listed_by_case_and_alternative(width, kind):
    cells = np.random.default_rng(width).permutation(20 * width)[: 15 * width]
    cases, alternatives = (cells // width).astype(kind), (cells % width).astype(np.int32)
    assert_array_equal(_rows.list_rows(cases, alternatives, starts_of(np.bincount(cases))), np.argsort(cells))
    cases, alternatives = np.append(cases, cases[3]), np.append(alternatives, alternatives[3])
    assert _rows.list_rows(cases, alternatives, starts_of(np.bincount(cases))) is None


def test_logit_totals():
    rng = np.random.default_rng(0)
    factors = rng.random((30, 6)) * ((rng.random((30, 6)) < 0.5) | np.eye(6, dtype=bool)[np.arange(30) % 6])
    weights, odds, (cases, alternatives) = rng.random(30), rng.random(6), np.nonzero(factors)
    found = _rows.logit_totals(
        starts_of(np.bincount(cases)), alternatives.astype(np.int32), factors[factors > 0], weights, odds
    )
    totals = factors @ odds
    assert_allclose(found, [weights @ np.log(totals), *(weights / totals @ factors * odds)], rtol=1e-13)
