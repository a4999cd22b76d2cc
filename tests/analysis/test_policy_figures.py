"""The figures of the papers."""

import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.study_data import CORRIDOR, travellers

MODES = ["train", "air", "car"]


@pytest.fixture(scope="module")
def logit():
    return hf.MNL(CORRIDOR, base="car").fit(travellers())


@pytest.fixture(scope="module")
def hev():
    return hf.HEV(CORRIDOR, base="car").fit(travellers())


def test_elasticities_to_the_trains_cost(logit, hev):
    def row(fit, at):
        return fit.elasticities("cost", at=at).loc["train", MODES]

    assert_allclose(row(logit, "mean"), [-1.9521, 0.4366, 0.4366], atol=5e-5)
    assert_allclose(row(hev, "mean"), [-1.1522, 0.2981, 0.2272], atol=5e-5)
    assert_allclose(row(hev, None), [-0.9469, 0.1878, 0.1938], atol=5e-5)


@pytest.mark.parametrize(
    ("variable", "own", "cross"),
    [("freq", 0.303, -0.068), ("cost", -1.951, 0.436), ("ivt", -1.915, 0.428), ("ovt", -2.501, 0.559)],
)
def test_the_logit_columns_of_table_2_of_bhat_1995(logit, variable, own, cross):
    assert_allclose(
        logit.elasticities(variable, at="mean").loc["train", MODES], [own, cross, cross], rtol=0.01
    )


def test_values_of_in_vehicle_time(logit, hev):
    assert logit.wtp("ivt", "cost", times=60)["estimate"] == pytest.approx(14.62, abs=0.005)
    assert hev.wtp("ivt", "cost", times=60)["estimate"] == pytest.approx(20.25, abs=0.005)
