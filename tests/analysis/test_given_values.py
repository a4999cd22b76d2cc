"""`model.at` on data that lacks some of the alternatives or levels that its values were made for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")

MODES = ["air", "bus", "car", "rail"]
ROW = np.arange(4 * 36)
FRAME = pd.DataFrame(
    {
        "case": ROW // 4,
        "mode": MODES * 36,
        "cost": np.random.default_rng(0).uniform(1, 4, len(ROW)),
        "area": np.array(["east", "north", "west"])[ROW // 4 % 3],
        "size": 1 + ROW // 4 % 4,
        "choice": (ROW % 4 == ROW // 4 % 4) * 1,
    }
)
MAPPING = {mode: {"b": "cost", f"k_{mode}": 1} for mode in MODES} | {"air": {"b": "cost"}}
NESTS = {"public": ["air", "bus", "rail"]}


def long(frame, **options):
    return hf.ChoiceData.from_long(frame, case="case", alt="mode", **options)


def given(model, frame=FRAME):
    names = model.bind(long(frame, choice="choice")).names
    return model.at(dict(zip(names, np.random.default_rng(1).uniform(0.3, 0.9, len(names)), strict=True)))


def check(model, condition, frame=FRAME):
    """The reference keeps every row, so that its coding is whole, and closes or skips the others."""
    applied, kept = given(model, frame), frame.eval(condition)
    part = applied.predict(long(frame[kept]))
    whole = long(frame.assign(on=kept | ~kept.groupby(frame.case).transform("any")), available="on")
    expected = applied.predict(whole).loc[part.index]
    assert_allclose(part.reindex(columns=expected.columns, fill_value=0), expected, atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        hf.MNL("cost | area + C(size)"),
        hf.MNL("0 | 1 | cost"),
        hf.MNL(MAPPING),
        hf.HEV("cost | area"),
        hf.NestedLogit("cost | area", NESTS),
        hf.LatentClass(hf.MNL("cost"), classes=2, membership="area"),
        hf.MixedLogit(hf.MNL("cost + cost:area"), {"cost": "normal", "asc[rail]": "normal"}, draws=8),
        hf.MNL("cost", scale=hf.GroupScale("area")),
    ],
)
@pytest.mark.parametrize(
    "condition",
    [
        "mode != 'rail'",
        "mode != 'bus' and area != 'north'",
        "area != 'east'",
        "area == 'east'",
        "area == 'west' and size > 2",
        "case == 1",
    ],
)
def test_what_is_absent_changes_nothing(model, condition):
    check(model, condition)


@pytest.mark.parametrize(
    "model",
    [hf.MNL("cost | area", base="air"), hf.HEV("cost", base="air"), hf.MNL(MAPPING), hf.HEV(MAPPING)],
)
def test_an_absent_base_that_the_model_names(model):
    check(model, "mode != 'air'")


def test_a_named_base_level_and_numbered_alternatives():
    frame = FRAME.assign(mode=1 + ROW % 4)
    check(hf.MNL("cost | C(size, base=3)"), "mode != 4 and size != 3 and size != 2", frame)


def test_an_absent_base_without_a_name_never_shifts():
    applied, lacking = given(hf.MNL("cost")), FRAME[FRAME["mode"] != "air"]
    with pytest.raises(hf.SpecificationError, match=r"'asc\[bus\]'.*lack the base.*base=") as caught:
        applied.predict(long(lacking))
    assert "Did you mean" not in str(caught.value)
    expected = applied.predict(long(FRAME, available="mode != 'air'"))
    assert_allclose(applied.predict(long(FRAME).drop_alternatives(["air"])), expected)


@pytest.mark.parametrize("label", ["North", "south"])
def test_an_unknown_level_does_not_pass_for_the_base(label):
    frame = FRAME[FRAME.area != "east"].replace({"north": label})
    with pytest.raises(hf.SpecificationError, match="north"):
        given(hf.MNL("cost | area")).predict(long(frame))


def test_slips_are_still_slips():
    with pytest.raises(hf.SpecificationError, match="Did you mean 'rail'"):
        hf.MNL({mode: {"b": "cost"} for mode in (*MODES[:3], "rial")}).at({"b": -1}).predict(long(FRAME))
    with pytest.raises(hf.SpecificationError, match="no value for 'k_car'"):
        hf.MNL(MAPPING).at({"b": -1, "k_bus": 0, "k_rail": 0}).predict(long(FRAME[FRAME["mode"] != "rail"]))
    with pytest.raises(hf.SpecificationError, match=r"Did you mean 'asc\[rail\]'"):
        hf.MNL("cost").at({"cost": -1, "asc[bus]": 0, "asc[car]": 0, "asc[rial]": 1}).predict(long(FRAME))
    with pytest.raises(hf.SpecificationError, match="'rial'.*Did you mean 'rail'"):
        hf.NestedLogit("cost | 0", {"n": ["bus", "rial"]}).at({"cost": -1, "lambda[n]": 0.5}).shares(
            long(FRAME)
        )


def test_simulation_and_new_alternatives_keep_to_the_data():
    applied, data = given(hf.MNL("cost")), long(FRAME[FRAME["mode"] != "car"])
    assert applied.simulate(data).alternatives == ("air", "bus", "rail")
    shares = applied.shares(data.add_alternative("tram", like="bus"))
    assert shares["tram"] == pytest.approx(shares["bus"])
