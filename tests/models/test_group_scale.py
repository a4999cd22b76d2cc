import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support import stated_choice
from support.samples import TRUTH, UTILITY, assert_derivatives, assert_same_fit, from_long, long_frame

# For each kernel: a constructor, and values for its own parameters.
KERNELS = {
    "mnl": (hf.MNL, {}),
    "hev": (hf.HEV, {"theta[bus]": 1.3, "theta[car]": 0.7, "theta[train]": 1.1}),
    "nested": (lambda *a, **k: hf.NestedLogit(*a, {"n": ["bus", "train"]}, **k), {"lambda[n]": 0.6}),
    "covnl": (
        lambda *a, **k: hf.NestedLogit(*a, {"n": ["bus", "train"]}, covariates={"n": "income"}, **k),
        {"lambda[n].const": 0.3, "lambda[n].income": 0.5},
    ),
    "cross_nested": (
        lambda *a, **k: hf.CrossNestedLogit(*a, {"a": ["air", "train"], "b": ["bus", "car", "train"]}, **k),
        {"lambda[a]": 0.4, "lambda[b]": 0.6, "alpha[train,a]": 0.45},
    ),
}
REGION = hf.GroupScale("region", base="north")
SCALES = {"scale[east]": 0.6, "scale[west]": 1.8}
ONES = dict.fromkeys(SCALES, 1.0)


@pytest.fixture(params=KERNELS)
def kernel(request):
    return KERNELS[request.param]


def vector(likelihood, params):
    return np.array([params[name] for name in likelihood.names])


def test_equal_scales_change_nothing(kernel):
    build, own = kernel
    plain, scaled, params = build(UTILITY), build(UTILITY, scale=REGION), TRUTH | own
    data = plain.simulate(from_long(long_frame(3000)), params)
    assert_allclose(scaled.at(params | ONES).predict(data), plain.at(params).predict(data), atol=1e-10)
    assert_allclose(scaled.at(params | ONES).logsums(data), plain.at(params).logsums(data), atol=1e-10)
    one, other = plain.fit(data), scaled.fit(data, fixed=ONES)
    assert one.converged
    assert other.converged
    assert_allclose(other.llf, one.llf, rtol=0, atol=1e-10)
    assert_allclose(other.params.drop(list(ONES)), one.params, rtol=1e-10, atol=1e-10)
    assert_allclose(other.bse.drop(list(ONES)), one.bse, rtol=1e-6)


def test_a_scale_multiplies_the_groups_utilities_and_nothing_else(kernel):
    build, own = kernel
    west = from_long(long_frame(90)).where("region == 'west'").cases
    data = from_long(long_frame(90))
    scaled = build(UTILITY, scale=REGION).at(TRUTH | own | SCALES)
    plain = build(UTILITY).at({name: 1.8 * value for name, value in TRUTH.items()} | own)
    assert_allclose(scaled.predict(data).loc[west], plain.predict(data).loc[west], atol=1e-12)
    assert_allclose(scaled.logsums(data)[west], plain.logsums(data)[west] / 1.8, atol=1e-12)


def test_derivatives_agree_with_finite_differences(kernel, instruction_set):
    build, own = kernel
    likelihood = build(UTILITY, scale=REGION).bind(from_long(long_frame(70), weights="weight"))
    assert_derivatives(likelihood, vector(likelihood, TRUTH | own | SCALES))


def test_recovers_scales_on_every_kernel(kernel):
    build, own = kernel
    model, truth = build(UTILITY, scale=REGION), TRUTH | own | SCALES
    fit = model.fit(model.simulate(from_long(long_frame(15_000)), truth))
    assert fit.converged
    assert ((fit.params - fit.params.index.map(truth)).abs() < 4 * fit.bse).all()


def test_counts_weights_clusters_and_restrictions_work_on_every_kernel(kernel):
    build, own = kernel
    model, frame = build(UTILITY, scale=REGION), long_frame(3000)
    first, second = (
        frame.assign(
            choice=model.simulate(from_long(frame), TRUTH | own | SCALES, seed).to_frame()["choice"] * 1
        )
        for seed in (1, 2)
    )
    roles = {"weights": "weight", "cluster": "person"}
    counted = from_long(frame.assign(choice=first.choice + second.choice), outcome="counts", **roles)
    listed = from_long(pd.concat([first, second.assign(case=frame.case + 3000)]), **roles)
    options = {"bounds": {"scale[west]": (None, 1.2)}, "equal": [("asc[bus]", "asc[car]")]}
    fit = model.fit(counted, **options)
    assert fit.cov_type == "cluster"
    assert fit.status["scale[west]"] == "bound"
    assert_same_fit(fit, model.fit(listed, **options))
    assert_same_fit(fit, model.fit(counted, fixed={"scale[west]": 1.2}, equal=options["equal"]))


def test_recovers_a_pooled_binary_stated_choice_design():
    data = stated_choice.pooled_data({"car": 1, "air": 2.01, "train": 3.1}, 50_000)
    fit = hf.MNL(stated_choice.UTILITY, base="car", scale=hf.GroupScale("group", base="car")).fit(data)
    truth = stated_choice.COEFFICIENTS | {"scale[air]": 2.01, "scale[train]": 3.1}
    assert fit.converged
    assert list(fit.params.index) == list(truth)
    assert ((fit.params - list(truth.values())).abs() < 4 * fit.bse).all()
    assert (fit.bse < 0.1).all()
    assert_allclose(fit.tvalues["scale[air]"], (fit.params["scale[air]"] - 1) / fit.bse["scale[air]"])


def test_joint_data_with_shared_and_source_specific_coefficients():
    frame = stated_choice.pooled_frame({"rp": 1, "car": 0.5, "air": 0.5, "train": 0.5}, 20_000)
    data = from_long(frame.assign(sp=(frame["group"] != "rp") * 1))
    utility = "cost + I(time * sp) + I(time * (1 - sp))"
    fit = hf.MNL(utility, base="car", scale=hf.GroupScale("sp", base=0)).fit(data)
    truth = [-0.6, -0.4, -0.4, -0.2, 0.5, -0.3, 0.5]
    assert ((fit.params - truth).abs() < 4 * fit.bse).all()


def test_another_base_only_changes_the_units():
    data = from_long(long_frame())
    north, west = (
        hf.MNL(UTILITY, scale=hf.GroupScale("region", base)).fit(data) for base in ("north", "west")
    )
    ratio = north.params["scale[west]"]
    assert_allclose(west.llf, north.llf, rtol=1e-12)
    assert_allclose(
        west.params[["cost", "scale[north]"]], [north.params["cost"] * ratio, 1 / ratio], rtol=1e-8
    )


def test_refuses_a_group_that_varies_within_a_case(kernel):
    frame = long_frame(60)
    frame.loc[frame.index[frame["case"] == 7][:2], "region"] = ["east", "west"]
    with pytest.raises(hf.DataError, match="'region'.* 7"):
        kernel[0](UTILITY, scale=REGION).fit(from_long(frame))


def test_refuses_a_scale_that_no_shared_coefficient_identifies(kernel):
    model = kernel[0]("cost:region | 0", scale=REGION)
    with pytest.raises(hf.SpecificationError, match="scale.east.*scale.west.*no coefficient is shared"):
        model.fit(from_long(long_frame()))


def test_a_chain_of_shared_coefficients_is_enough():
    utility = "I(cost * (region != 'west')) + I(time * (region != 'north')) | 0"
    assert hf.MNL(utility, scale=REGION).fit(from_long(long_frame(2000))).converged


def test_refuses_unknown_and_missing_groups():
    frame = long_frame(200)
    with pytest.raises(hf.SpecificationError, match="Did you mean 'north'"):
        hf.MNL(UTILITY, scale=hf.GroupScale("region", base="nort")).fit(from_long(frame))
    with pytest.raises(hf.HevfastError, match="'regoin'"):
        hf.MNL(UTILITY, scale=hf.GroupScale("regoin")).fit(from_long(frame))
    with pytest.raises(hf.DataError, match="'region'"):
        hf.MNL(UTILITY, scale=REGION).fit(
            from_long(frame.assign(region=frame["region"].mask(frame["case"] == 3)))
        )
    with pytest.raises(hf.DataError, match="'south'"):
        hf.MNL(UTILITY, scale=REGION).fit(from_long(frame)).predict(frame.assign(region="south"))


def test_refuses_a_scale_that_is_not_positive():
    with pytest.raises(hf.SpecificationError, match="positive"):
        hf.MNL(UTILITY, scale=REGION).fit(from_long(long_frame(60)), fixed={"scale[east]": 0})
