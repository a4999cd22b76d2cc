import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import hevfast as hf
from support.policy_cases import SIMPLE, applied, long_data, trips

FRAME = trips()
DATA = long_data(FRAME)
MODEL = applied(hf.HEV(SIMPLE), DATA)
ROWS = FRAME.join(MODEL.predict(DATA).stack().rename("p"), on=["case", "alt"]).eval("n = p * w * f")


def test_segments_are_weighted_by_their_sizes():
    sizes = {"west": 500, "east": 300, "north": 0}
    reweighted = FRAME.w * FRAME.region.map(sizes) / ROWS.groupby("region").n.transform("sum")
    assert_allclose(
        MODEL.market_shares("region", sizes, DATA), MODEL.shares(long_data(FRAME.assign(w=reweighted)))
    )
    own = ROWS.groupby(["region", "large_city"]).n.sum()
    assert_allclose(MODEL.market_shares(["region", "large_city"], own, DATA), MODEL.shares(DATA))


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"west": 1, "east": 1}, "nothing of 'north'"),
        ({"west": 1, "east": 1, "north": 1, "south": 1}, "no case in segment 'south'"),
        ({"west": 1, "east": -1, "north": 1}, "negative"),
        ({"west": 0, "east": 0, "north": 0}, "size of 0"),
    ],
)
def test_bad_sizes_are_explained(sizes, message):
    with pytest.raises(hf.HevfastError, match=message):
        MODEL.market_shares("region", sizes, DATA)


def test_demand_for_a_class_of_trips():
    public, train = ROWS[ROWS.alt != "car"], ROWS[ROWS.alt == "train"]
    assert MODEL.demand(["air", "train"], DATA) == pytest.approx(public.n.sum())
    assert MODEL.demand("dist * (alt != 'car')", DATA) == pytest.approx(public.n @ public.dist)
    assert MODEL.demand({"train": "cost", "air": 0}, DATA) == pytest.approx(train.n @ train.cost)
    expected = 2 * train.groupby("region").n.sum() * 1e6 / ROWS.n.sum()
    assert_allclose(MODEL.demand({"train": 2}, DATA, by="region", population=1e6), expected)
    with pytest.raises(hf.DataError, match="trips is -inf for case 1, alternative 'car'"):
        MODEL.demand("log(freq)", DATA)


def test_demand_tells_a_new_alternative_from_its_original():
    data = DATA.add_alternative("fast", like="train")
    assert MODEL.demand("alt == 'fast'", data) == pytest.approx(MODEL.demand(["fast"], data))


def test_the_bias_of_the_average_traveller():
    frame = trips(ragged=False)
    data, model = long_data(frame), hf.MNL("cost | 0").at({"cost": -6})
    mean_cost = np.average(frame.cost.to_numpy().reshape(-1, 3), axis=0, weights=(frame.w * frame.f)[::3])
    table = model.aggregation_bias(data)
    assert_allclose(table["average"], softmax(-6 * mean_cost))
    assert_allclose(table["relative_bias"], softmax(-6 * mean_cost) / model.shares(data) - 1)
    # Segments of one case are homogeneous, so their averages lose nothing.
    assert_allclose(MODEL.aggregation_bias(DATA, by="case")["bias"], 0, atol=1e-14)
