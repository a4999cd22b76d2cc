"""A total never brings a value for each case back from the parts, which may lie on other machines."""

import pickle

import pytest

from hevfast.data._parts import MemoryParts
from support.inside import with_parts
from support.policy_cases import SIMPLE, applied, in_parts, long_data, models, trips

N_CASES = 6000


class WatchedParts(MemoryParts):
    def map(self, function, *args):
        for answer in super().map(function, *args):
            assert len(pickle.dumps(answer)) < N_CASES, f"{function} gathers its cases"
            yield answer

    def derive(self, function, *args):
        return WatchedParts(MemoryParts.map(self, function, *args))


@pytest.mark.parametrize("name", ["covnl", "classes", "mixed"])
def test_totals_are_summed_where_the_parts_are(name):
    whole = long_data(trips(N_CASES))
    model = applied(models(SIMPLE)[name], whole)
    data = with_parts(
        whole, WatchedParts(in_parts(whole, [N_CASES // 2])._sample.parts.map(lambda part: part))
    )
    model.shares(data, by="region")
    model.elasticities("cost", data, by="region")
    model.marginal_effects("income", data, "mean")
    model.forecast(data.add_alternative("fast", like="train"), data, pivot="observed")
    model.demand("cost", data)
    with pytest.raises(AssertionError, match="gathers its cases"):
        model.predict(data)
