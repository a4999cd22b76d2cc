"""A case of frequency 0 is no case, whatever it holds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.policy_cases import applied, in_parts, long_data, models, trips

UTILITY = "cost + ivt | region"
MODELS = models(UTILITY)


def with_and_without(n, **roles):
    """The absent cases hold an unknown level and gaps, and fill the whole of the first part."""
    frame = trips(n)
    frame[["income", "dist"]] = frame.groupby("person")[["income", "dist"]].transform("first")
    absent = (frame.case < 8) | (frame.case % 6 == 0)
    frame.loc[absent, ["f", "region", "income"]] = [0, "nowhere", np.nan]
    frame["w"] = 0.5 + frame.person % 3
    return in_parts(long_data(frame, **roles), [3, 19]), long_data(frame[~absent], **roles)


def totals(model, data):
    dearer = data.assign("cost", "cost * 1.2", alt="car")
    yield model.shares(data)
    yield model.shares(data, by="region", conditional=True)
    yield model.elasticities("cost", data)
    yield model.marginal_effects("cost", data, "mean", by="region")
    yield model.wtp("ivt", "cost", data, by="region")
    yield model.forecast(dearer, data, pivot="observed")
    yield model.diversion(dearer, data)
    yield model.calibrate({"air": 0.3}, data).params
    yield model.demand({"train": "cost * income"}, data)
    yield model.market_shares("region", {"east": 1, "north": 2, "west": 3}, data)
    yield model.aggregation_bias(data)
    if isinstance(model.model, hf.MixedLogit):
        return
    yield model.consumer_surplus(dearer, "cost", data)
    if isinstance(model.model, hf.NestedLogit):
        yield model.error_correlations(data)
    if isinstance(model.model, hf.LatentClass):
        yield model.class_sizes(data)
        yield model.class_shares(data)
        yield model.class_profiles(data=data, conditional=True)


@pytest.mark.parametrize(
    ("name", "panel"), [("covnl", None), ("classes", None), ("classes", "person"), ("mixed", "person")]
)
def test_in_policy(name, panel):
    padded, plain = with_and_without(60, panel=panel)
    model = applied(MODELS[name], plain)
    for one, other in zip(totals(model, padded), totals(model, plain), strict=True):
        assert_allclose(one, other, rtol=1e-7, atol=1e-12)


def evidence(data):
    model = hf.MNL(UTILITY, base="car")
    fit = model.fit(data)
    yield fit.fit_measures()
    yield fit.fit_measures(data)
    yield fit.success_table().counts
    yield hf.hausman_mcfadden(fit, "air", cov="robust").statistic
    yield hf.validate(model, data, folds=2).measures
    yield hf.fit_segments(model, data, "large_city").fit_measures()
    yield hf.least_squares(model, data).bse
    complete = data.where("case % 5 > 0 and case % 7 > 0")
    yield hf.berkson_theil(model, complete, by=["region", "large_city"]).params


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
def test_in_evidence():
    for one, other in zip(*map(evidence, with_and_without(900)), strict=True):
        assert_allclose(one, other, rtol=1e-5)
