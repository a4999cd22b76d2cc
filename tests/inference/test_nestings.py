import numpy as np
import pytest

import hevfast as hf
from support.nested_samples import LAMBDAS, TASTES, TREE, UTILITY, long_data, sample, trips

pytestmark = pytest.mark.filterwarnings("error::hevfast.HevfastWarning")

LOGIT = hf.MNL(UTILITY)
TWO_NESTS = {"slow": ["bike", "walk"], "transit": ["bus", "rail"]}


@pytest.fixture(scope="module")
def data():
    return sample(3000, {"lambda[slow]": 0.5, "lambda[transit]": 0.4}, TWO_NESTS)


def test_finds_the_true_nesting_among_all_with_two_levels(data):
    table = hf.search_nestings(LOGIT, data)
    assert len(table) == 51  # the partitions of five, less the single nest of all
    assert table.index[0] == "(bike, walk) (bus, rail)"
    assert table.llf.iloc[0] == pytest.approx(hf.NestedLogit(UTILITY, TWO_NESTS).fit(data).llf, abs=1e-8)
    assert table.fit.iloc[0].params["lambda[bus+rail]"] == table.lowest.iloc[0]
    assert table.llf["MNL"] == table.llf.min() == LOGIT.fit(data).llf
    assert table.converged.all()
    assert table.above_one.any()
    assert table.above_one.equals(table.highest > 1)
    assert table.admissible.is_monotonic_decreasing
    assert table[table.admissible].bic.is_monotonic_increasing


def test_an_inconsistent_nesting_ranks_last_however_well_it_fits():
    data = sample(3000, LAMBDAS | {"lambda[motor]": 0.4, "lambda[transit]": 0.9})
    table = hf.search_nestings(LOGIT, data, [TREE, {"slow": TREE["slow"]}], criterion="llf")
    assert table.index.tolist() == ["(bike, walk)", "MNL", "(car, (bus, rail)) (bike, walk)"]
    assert table.above_parent.tolist() == [False, False, True]
    assert table.llf.argmax() == 2
    assert "above its parent's" in table.fit.iloc[2].warnings[0]


def test_covariates_add_a_covnl_for_each_nesting():
    slow, indices = {"slow": TREE["slow"]}, {"lambda[slow].const": 0, "lambda[slow].age": 1}
    data = sample(3000, indices, slow, covariates={"slow": "age"}, link="normal")
    table = hf.search_nestings(LOGIT, data, [slow], covariates="age", link="normal")
    assert table.index.tolist() == ["(bike, walk) COVNL", "(bike, walk)", "MNL"]
    assert table.llf.iloc[0] == pytest.approx(
        hf.NestedLogit(UTILITY, slow, covariates={"slow": "age"}, link="normal").fit(data).llf, abs=1e-8
    )


def test_the_base_scale_and_options_reach_every_fit(data):
    model = hf.MNL(UTILITY, base="car", scale=hf.GroupScale("group"))
    for fit in hf.search_nestings(model, data, [TWO_NESTS], fixed={"time": -0.5}, cov="robust").fit:
        assert (fit.params["time"], fit.cov_type) == (-0.5, "robust")
        assert {"asc[bike]", "scale[1]"} <= set(fit.params.index)


def test_nests_whose_members_never_meet_are_passed_over_unless_asked_for():
    frame = trips(600).query("alt != 'walk'")
    apart = long_data(frame[frame.alt != np.where(frame.group, "bus", "rail")])
    logit = hf.MNL("cost + time | 0")
    data = logit.simulate(apart, {name: TASTES[name] for name in ("cost", "time")})
    labels = hf.search_nestings(logit, data).index
    assert len(labels) == 12
    assert not labels.str.contains("(bus, rail)", regex=False).any()
    with pytest.raises(hf.SpecificationError, match="No case has two members"):
        hf.search_nestings(logit, data, [{"transit": ["bus", "rail"]}])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": UTILITY}, "takes the MNL"),
        ({"data": trips(3)}, "needs ChoiceData"),
        ({"nestings": TWO_NESTS}, "must be a list"),
        ({"nestings": []}, "must be a list"),
        ({"nestings": [TWO_NESTS, TWO_NESTS]}, "twice"),
        ({"nestings": [{"a": ["bus", "tram"]}]}, "'tram', which is neither"),
        ({"criterion": "r2"}, "no criterion"),
        ({"thread": 1}, "Did you mean 'threads'"),
        ({"link": "normal"}, "acts on covariates"),
    ],
)
def test_bad_arguments_are_refused(data, arguments, message):
    with pytest.raises(hf.HevfastError, match=message):
        hf.search_nestings(**{"model": LOGIT, "data": data} | arguments)


@pytest.mark.parametrize("n", [2, 8])
def test_a_full_search_needs_a_few_alternatives(n):
    data = long_data({"case": [0] * n, "alt": list(range(n)), "choice": [1] + [0] * (n - 1)}, choice="choice")
    with pytest.raises(hf.SpecificationError, match=f"3 to 7 alternatives, and the data has {n}"):
        hf.search_nestings(LOGIT, data)
