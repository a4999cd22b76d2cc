"""Whatever is in a file, `load` gives a fit or a clear error."""

import json
import random

import pytest

import hevfast as hf
from hevfast.results._saved import _checksum
from support.every_model import MODELS, fitted, panel_frame
from support.mutations import EFFORT, garbled, mutated

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")


@pytest.fixture
def path(tmp_path):
    fitted("hev").save(tmp_path / "fit.json")
    return tmp_path / "fit.json"


def forge(path, document):
    path.write_text(json.dumps(document | {"checksum": _checksum(document)}))


def test_one_changed_digit_is_caught(path):
    value = repr(float(fitted("hev").params["cost"]))
    path.write_text(path.read_text().replace(value, value[:5] + str(9 - int(value[5])) + value[6:]))
    with pytest.raises(hf.DataError, match="damaged: its checksum"):
        hf.load(path)


def test_a_file_cut_short_is_caught(path):
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(hf.DataError, match="damaged: it is cut short"):
        hf.load(path)


@pytest.mark.parametrize(
    "content", [b"", b"case,alt\n1,2\n", b"[1]", b'{"a": 1}', b"\x80\x04K.", b'{"a":' * 10**5]
)
def test_other_files_are_not_fits(content, path):
    path.write_bytes(content)
    with pytest.raises(hf.DataError, match="not a saved fit"):
        hf.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_reformatted_file_is_not_damaged(encoding, path):
    text = json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True)
    path.write_text(text, encoding, newline="\r\n")
    assert str(hf.load(path).summary()) == str(fitted("hev").summary())


def test_a_newer_file_asks_for_an_upgrade(path):
    document = json.loads(path.read_text())
    path.write_text(json.dumps({"format": "hevfast.fit", "version": 2}))
    with pytest.raises(hf.DataError, match="newer hevfast.*format version 2.*Upgrade"):
        hf.load(path)
    document["model"]["arguments"]["future"] = 1
    forge(path, document)
    with pytest.raises(hf.DataError, match="newer hevfast.*argument 'future' of HEV"):
        hf.load(path)


@pytest.mark.parametrize("name", ["os.system", "load", "read_table", "HEV"])
def test_a_file_can_name_only_the_listed_classes(name, path):
    document = json.loads(path.read_text())
    document["model"]["type"] = name
    forge(path, document)
    with pytest.raises(hf.DataError, match=f"the type '{name}'"):
        hf.load(path)


def test_estimates_must_belong_to_the_model(path):
    document = json.loads(path.read_text())
    document["parameters"][-1]["value"] = -1.0
    forge(path, document)
    with pytest.raises(hf.DataError, match="damaged.*must be positive"):
        hf.load(path)
    document["parameters"].reverse()
    forge(path, document)
    with pytest.raises(hf.DataError, match="not those of its model"):
        hf.load(path)


def test_whatever_loads_can_be_saved_again(path):
    document = json.loads(path.read_text())
    document["estimation"]["history"][0] |= {"effort": "nan", "passes": "inf", "seconds": "nan"}
    forge(path, document)
    hf.load(path).save(path)
    assert json.loads(path.read_text())["estimation"] == document["estimation"]


def test_garbled_bytes_never_give_another_fit(path):
    content, seeded, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(400 * EFFORT):
        path.write_bytes(garbled(content, seeded))
        try:
            hf.load(path).save(path)
        except hf.HevfastError:
            refused += 1
        else:
            assert path.read_bytes() == content
    assert refused > 300 * EFFORT


@pytest.mark.parametrize("name", MODELS)
def test_forged_documents_give_a_fit_or_an_error(name, path):
    fitted(name).save(path)
    document, seeded, frame = json.loads(path.read_text()), random.Random(name), panel_frame(8)
    outcomes = set()
    for _ in range(40 * EFFORT):
        forge(path, mutated(document, seeded, (None, 10**400, {"type": "float", "value": "nan"})))
        try:
            fit = hf.load(path)
            fit.summary().as_html(), fit.fit_measures(), fit.history, fit.predict(frame), fit.save(path)
            outcomes.add("fit")
        except hf.HevfastError:
            outcomes.add("error")
    assert outcomes == {"fit", "error"}
