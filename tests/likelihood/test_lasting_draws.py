"""Saved fits rest on draws and on hashes of labels. The values here are those of hevfast 0.1.0, and never change."""

import hashlib
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import hevfast as hf
from hevfast.data._fingerprint import fingerprint, label_hashes, same_cases
from hevfast.likelihood._draws import quasi_random
from support.labels import LABELS, TIMES, panel

HASHES = {
    "integers": [0x63CBE1E459320DD7, 0xF75F04CBB5A1A1DD],
    "unsigned": [0x63CBE1E459320DD7, 0x54A64D19D7534F30],
    "huge": [0x4747692A13E15EF2, 0x8D3BC72798B6C3AF],
    "booleans": [0x910A2DEC89025CC1, 0xE220A8397B1DCDAF],
    "floats": [0x63CBE1E459320DD7, 0x9A5E084511670ACC],
    "small floats": [0xB18626A87F7FC60F, 0x5D84C499962D53E4],
    "text": [0x9E501A780BDF3461, 0x2CA5665859F7FAE5],
    "mixed": [0x08DFD5EC0F17AF40, 0xC1999A454057BFD0],
    "categories": [0xB0150AF736D11EDF, 0xC1999A454057BFD0],
    "dates": [0x69357F26B9070692, 0xE963AA5F77596425],
    "times of day": [0x14C4A8E184D4D52C, 0x3F7E6A7D20815FF7],
    "months": [0xD16CEDB8457E397F, 0x05D3AF65AC900376],
    "microseconds": [0x8D6D0125EC76C580, 0x7A4E2651797FBC94],
    "finer": [0x9B53DE46A7867766, 0x2F1C2FCC96F1632C],
    "zoned": [0x0AF6BB1E3F8EFABA, 0x39474DDB28F09450],
    "zoned and finer": [0xD4748E62E9E9B8F5, 0xDE4346D4D5FD49EA],
    "spans": [0xDB6B2AD177F28D31, 0xECB2B23453463D34],
    "fractions": [0x9A5E084511670ACC, 0xF7991E29128C1856],
    "seconds": [0xD13DF819924D501C, 0x2F2C745915708581],
    "milliseconds": [0x6CD979FE46A2A1A3, 0xD274418CADA24295],
    "nanoseconds": [0x7D3E105A3954CADB, 0xD6D5BCC8AC393D2E],
    "datetimes": [0xF7C37732ED17918F, 0x046F640BCE151F65],
    "spans in nanoseconds": [0x347574160ACA8E99, 0xBE4B0A7C2F0D216E],
    "decimals": [0xB8FE4DA7CC50C3FC, 0x688684D7539853A3],
}
POINTS = {
    ("halton", 1, 1, 0): "5953b8cabc7d8d3a",
    ("halton", 1000, 3, 0): "88848d01ff4aa7a6",
    ("halton", 257, 40, 9223372036854775807): "55100558388dc348",
    ("sobol", 1, 1, 0): "685d84c3cfde190a",
    ("sobol", 1000, 3, 0): "df5884db64ce3983",
    ("sobol", 257, 40, 9223372036854775807): "8f05ead418f9ad65",
}
LIKELIHOODS = {"halton": -104.38507182118789, "sobol": -104.715677333217, "random": -105.82819380870464}
FINGERPRINTS = {"us": "f05657b8330d963f", "ns": "30bf992d40d0dd94"}
FIRST_PREDICTION = 0.1069326572541884
EQUAL_TO = dict.fromkeys(["seconds", "milliseconds", "nanoseconds", "datetimes"], "microseconds")
EQUAL_TO |= {"spans in nanoseconds": "spans", "decimals": "floats"}


@pytest.mark.parametrize("kind", LABELS)
def test_hashes_of_labels(kind):
    assert label_hashes(LABELS[kind], by_value=False).tolist() == HASHES[kind]
    assert label_hashes(LABELS[kind]).tolist() == HASHES[EQUAL_TO.get(kind, kind)]


@pytest.mark.parametrize(
    ("labels", "kind"),
    [
        (pd.Index([7, -3], dtype="Int8"), "integers"),
        (pd.Index([7, -3], dtype=object), "integers"),
        (pd.CategoricalIndex([7.0, -3.0]), "integers"),
        (pd.Index([Decimal(2**70), Decimal(-(2**71))]), "huge"),
        (pd.Index([2.0**70, -(2.0**71)]), "huge"),
        (pd.Index([0.1, 1e-5], dtype=np.float32), "small floats"),
        (pd.Index([Decimal("0.100"), Decimal("0.00001")]), "small floats"),
        (pd.Index([Decimal("1.500"), Decimal("0.123456789012345678901200")]), "fractions"),
        (pd.Index(list(LABELS["finer"]), dtype=object), "finer"),
        (pd.Index(list(LABELS["spans"].to_pytimedelta()), dtype=object), "spans"),
        (LABELS["zoned"].as_unit("s"), "zoned"),
        (pd.Index(list(LABELS["zoned"].to_pydatetime()), dtype=object), "zoned"),
    ],
)
def test_equal_labels_hash_alike_whatever_holds_them(labels, kind):
    assert label_hashes(labels).tolist() == HASHES[kind]


def test_a_time_hashes_alike_beside_finer_ones():
    both = TIMES.as_unit("ns").append(LABELS["finer"])
    assert label_hashes(both).tolist() == HASHES["microseconds"] + HASHES["finer"]


@pytest.mark.parametrize("arguments", POINTS, ids=str)
def test_points(arguments):
    points = np.ascontiguousarray(quasi_random(*arguments), "<f8")
    assert hashlib.sha256(points).hexdigest()[:16] == POINTS[arguments]


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize("sequence", LIKELIHOODS)
def test_simulated_likelihoods(sequence, unit):
    model = hf.MixedLogit(hf.MNL("x | 0"), {"x": "normal"}, 16, sequence=sequence, seed=3)
    assert model.bind(panel(unit)).value([1, 2]) == pytest.approx(LIKELIHOODS[sequence], rel=1e-12)


def test_fingerprints_match_saved_ones_and_do_not_depend_on_the_unit():
    assert fingerprint(panel("us")._sample.parts) == FINGERPRINTS["us"]
    assert all(same_cases(fingerprint(panel("ns")._sample.parts), saved) for saved in FINGERPRINTS.values())
    assert not same_cases(
        fingerprint(panel("ns")._sample.parts), fingerprint(panel("ns").where("x != 0")._sample.parts)
    )


def test_a_saved_fit_keeps_the_draws_with_which_it_was_made(tmp_path):
    data, path = panel("ns"), tmp_path / "fit.json"
    old = hf.load(Path(__file__).with_name("people_in_nanoseconds.json"))
    old.save(path)
    for fit in old, hf.load(path):
        assert fit.predict(data, conditional=True).iloc[0, 0] == pytest.approx(FIRST_PREDICTION, rel=1e-12)
    assert hf.lr_test(hf.MNL("x | 0").fit(data), old).statistic > 0

    new = hf.MixedLogit(hf.MNL("x | 0"), {"x": "normal"}, 16).fit(data)
    new.save(path)
    assert_array_equal(hf.load(path).predict(panel("s"), conditional=True), new.predict(conditional=True))
