"""Encodings, delimiters, titles and ragged rows."""

import random
import re

import pandas as pd
import pytest

from hevfast import DataError, HevfastError, HevfastWarning

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "case,alt,choice,cost\n1,train,0,28.25\n1,car,1,1015.5\n2,train,1,30\n2,car,0,0.125\n"
FRAME = pd.DataFrame(
    {
        "case": [1, 1, 2, 2],
        "alt": ["train", "car"] * 2,
        "choice": [0, 1, 1, 0],
        "cost": [28.25, 1015.5, 30, 0.125],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LONG = "a,b,c\n" + "1,2,3\n" * 1000
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.strip(),
    "dos end": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "tabs and spaces": CLEAN.replace(",", "\t", 5).replace(",", " "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "points for thousands": GERMAN.replace("1015", "1.015"),
    "spaces for thousands": GERMAN.replace("1015", "1\N{NARROW NO-BREAK SPACE}015"),
    "commas for thousands": CLEAN.replace("1015.5", '"1,015.5"'),
    "apostrophes for thousands": CLEAN.replace("1015", "1'015"),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Trips, spring 2020\n\n" + CLEAN,
    "padded title": "Trips;;;\nExported;2020-01-01;;\n;;;\n" + GERMAN,
    "comment": "# one, two, three, four, five\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2,t", "\n\n  \n,,,\n2,t") + '"","","",""\n\n',
    "a row of delimiters": CLEAN.replace("\n2,t", "\n,,,\n2,t"),
    "rows of delimiters below": CLEAN + ",,,\n,,,\n",
    "stray spaces": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"([^,\n]+)", r'"\1"', CLEAN),
    "spaces before quotes": re.sub(r"([^,\n]+)", r' "\1"', CLEAN),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in the rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing delimiter in the header": CLEAN.replace("\n", ",\n", 1),
    "padding": CLEAN.replace("car", "car\0\0"),
}


@pytest.mark.parametrize("labels", [[], ["CASE ", "alt", "absent"]])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_frame(read, form, labels):
    pd.testing.assert_frame_equal(read(FORMS[form], labels=labels), FRAME, check_exact=True)


def test_quoted_values_hold_anything(read):
    frame = read('note,"cost, CHF",size\n"a,b\n""c""",1,5" disc\n"",2,7" disc\n')
    assert frame.fillna("-").to_dict("list") == {
        "note": ['a,b\n"c"', "-"],
        "cost, CHF": [1, 2],
        "size": ['5" disc', '7" disc'],
    }


def test_one_column_and_an_unnamed_column(read):
    assert read("cost\n1.5\n\n2\n").to_dict("list") == {"cost": [1.5, 2]}
    assert read(",cost\n0,5\n1,6\n").to_dict("list") == {"column1": [0, 1], "cost": [5, 6]}


def test_columns_are_chosen_and_ordered(read):
    assert read("a,b,B2,b2,b2\n1,2,3,4,5\n", columns=["B2", "A"]).to_dict("list") == {"B2": [3], "a": [1]}


@pytest.mark.parametrize("units", [",,,CHF", "-,-,-,-", "id,,0/1,CHF"])
def test_a_row_of_units_is_named_and_can_be_skipped(read, units):
    content = CLEAN.replace("\n", f"\n{units}\n", 1)
    with pytest.raises(DataError, match=r"text above numbers.*line 2.*skip_rows=\[2\]"):
        read(content)
    pd.testing.assert_frame_equal(read(content + "Total,,2\n", skip_rows=[2, 7]), FRAME)


def test_header_row_settles_names_that_are_numbers(read):
    content = 'Skim "A\nzone,1,2\n1,0,5\n2,5,0\n'
    assert list(read(content, header_row=2)) == ["zone", "1", "2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n,,\n", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "Line 1 should name the columns.*header_row=1"),
        ("a,b,a \n1,2,3\n", "More than one column is named 'a'"),
        ("a,b,c\n1,2,3\n4,5\n", "Line 3 has 2 fields.*has 3"),
        ("a,b,c\n1,2,3\n4,5,6,7\n", "Line 3 has 4 fields"),
        (LONG + "4,5\n6,7,8,9\n", "Line 1002 has 2 fields"),
        (LONG.replace(",", " ") + "4 5 ", "Line 1002 has 2 fields"),
        (LONG + '"4,5",6\n', "Line 1002 has 2 fields"),
        (LONG + '4,5"x,y",6\n', "Line 1002 has 4 fields"),
        (LONG + '4,5,"six\n7,8,9\n', "quote that opens on line 1002"),
        (LONG + "4,5\x006,7\n", "Line 1002 holds a NUL"),
        (bytes(range(256)) * 4, "neither text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as plain .xlsx"),
        ("a,b\nZürich,1\n".encode() + "Genève,2\n".encode("cp1252"), "partly UTF-8, but line 3"),
    ],
    ids=lambda value: ascii(value)[-25:],
)
def test_a_broken_file_is_named_with_its_cause(read, content, message):
    with pytest.raises(DataError, match=f"Cannot read .*trips.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["cots"]}, "Did you mean 'cost'"),
        ({"text": "mode"}, "no column 'mode', which text= names"),
        ({"encoding": "klingon"}, "no text encoding"),
        ({"delimiter": ";;"}, "delimiter must be"),
        ({"decimal": ",", "thousands": ","}, "thousands must be"),
        ({"header_row": 0}, "counted from 1"),
        ({"header_row": 10**12}, "past the end"),
        ({"sheet": "trips"}, "does not apply"),
        ({"member": "trips.csv"}, "zip archives only"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(DataError, match=message):
        read(CLEAN, **options)


def test_a_code_page_that_does_not_matter_is_silent(read):
    assert read("town,€\nZürich,1\nOrléans,2\n".encode("cp1252")).to_dict("list") == {
        "town": ["Zürich", "Orléans"],
        "€": [1, 2],
    }


def test_a_guessed_code_page_warns(read):
    with pytest.warns(HevfastWarning, match="line 2 holds 'Genève'.*encoding='cp1252'"):
        assert read("town,n\nGenève,1\n".encode("cp1252")).town[0] == "Genève"


@pytest.mark.parametrize(
    ("label", "page"),
    [
        ("Plzeň", "cp1250"),
        ("поезд", "cp1251"),
        ("он", "cp1251"),
        ("火车", "gbk"),
        ("電車", "cp932"),
        ("Café", "cp850"),
    ],
)
def test_another_code_page_is_never_misread_in_silence(read, label, page):
    content = f"alt,n\n{label},1\n".encode(page)
    with pytest.raises((DataError, HevfastWarning), match="line 2.*encoding="):
        read(content)
    assert read(content, encoding=page).alt[0] == label


def test_any_bytes_give_a_frame_or_our_error(read):
    rng = random.Random(0)
    forms = [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
    frames = 0
    for _ in range(400):
        content = bytearray(rng.choice(forms))
        for _ in range(rng.randint(1, 4)):
            cut = rng.randrange(len(content) + 1)
            content[cut : cut + rng.choice([0, 0, 1, 9])] = bytes(
                [rng.choice(b'",;\t \n\r\0\x04.-e0\xe9\xff#')]
            )
        try:
            frames += len(read(bytes(content), labels=["case"])) > 0
        except (HevfastError, HevfastWarning):
            continue
    assert 50 < frames < 350
