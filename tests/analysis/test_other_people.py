"""A scenario that by accident stands for other people than its base must not pass in silence."""

import pytest

import hevfast as hf
from support.every_model import long_data, panel_frame

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")

FRAME = panel_frame(200).assign(copies=lambda frame: 1 + frame.case % 3)
MODEL = hf.MNL("cost + ivt")
SHARES = {"air": 0.3, "car": 0.6, "train": 0.1}


def test_dropping_an_alternative_with_its_choosers_is_flagged():
    data = long_data(FRAME)
    fit = MODEL.fit(data)
    with pytest.warns(hf.HevfastWarning, match="those who chose 'air'"):
        fit.forecast(data.drop_alternatives(["air"]))
    unchosen = hf.ChoiceData.from_long(FRAME, case="case", alt="alt")
    for closed in (unchosen.drop_alternatives(["air"]), FRAME[FRAME.alt != "air"]):
        assert fit.forecast(closed).scenario_count.sum() == pytest.approx(200)
    fit.forecast(data.add_alternative("bus", like="car").drop_alternatives(["bus"]))


@pytest.mark.parametrize(
    ("frame", "build", "column", "message"),
    [
        (FRAME, lambda frame: long_data(frame, weights="weight"), "weight", "column 'weight'"),
        (FRAME, lambda frame: long_data(frame, frequency="copies"), "copies", "column 'copies'"),
        (FRAME, lambda frame: long_data(frame).weight_to_shares(SHARES), "choice", "weight_to_shares"),
        (
            FRAME.assign(choice=FRAME.choice * FRAME.copies),
            lambda frame: long_data(frame, outcome="counts"),
            "choice",
            "counts of choices",
        ),
    ],
)
def test_a_frame_that_loses_the_weights_is_flagged(frame, build, column, message):
    fit, lacking = MODEL.fit(build(frame)), frame.drop(columns=column)
    with pytest.warns(hf.HevfastWarning, match=message):
        fit.forecast(lacking)
    assert fit.forecast(frame).change.abs().max() < 1e-12
    with pytest.warns(hf.HevfastWarning, match=f"The fit is weighted by .*{message}"):
        assert fit.forecast(lacking, lacking).change.abs().max() < 1e-12


def test_a_panel_fit_on_a_frame_without_people_is_flagged_where_that_matters():
    model = hf.MixedLogit(MODEL, {"cost": "normal"}, draws=16)
    fit, lacking = model.fit(long_data(FRAME, panel="person")), FRAME.drop(columns="person")
    for use in (fit.fit_measures, fit.posterior_means, lambda frame: fit.predict(frame, conditional=True)):
        use(FRAME)
        with pytest.warns(hf.HevfastWarning, match="by column 'person'"):
            use(lacking)
    assert len(fit.predict(lacking)) == 200


@pytest.mark.parametrize("data", [long_data(FRAME, where="case > 50"), long_data(FRAME).where("case > 50")])
def test_a_frame_without_the_filter_is_flagged(data):
    fit = MODEL.fit(data)
    with pytest.warns(hf.HevfastWarning, match="150 and 200 cases"):
        fit.forecast(FRAME)
    assert fit.forecast(FRAME[FRAME.case > 50]).change.abs().max() < 1e-12
    assert fit.forecast(FRAME, FRAME).change.abs().max() < 1e-12


def test_an_exported_frame_is_not_changed_twice_in_silence():
    data = long_data(FRAME).assign("cost", "cost / 10")
    with pytest.warns(hf.HevfastWarning, match="cost = cost / 10.*second time"):
        MODEL.fit(data).predict(data.to_frame().assign(ivt=1.0))
    MODEL.fit(long_data(FRAME)).predict(data.to_frame())
    data = long_data(FRAME).assign("dear", "cost / 10")
    fit = hf.MNL("dear + ivt").fit(data)
    assert fit.predict(data.to_frame()).equals(fit.predict())
