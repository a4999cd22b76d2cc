"""A fit that fails names the true cause, whatever the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import from_long, long_frame

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

FRAME = long_frame(400, ragged=False)
NESTS = {"public": ["bus", "train"]}
MODELS = {
    "nested": lambda utility: hf.NestedLogit(utility, NESTS),
    "two levels": lambda utility: hf.NestedLogit(utility, {"land": ["car", "public"], **NESTS}),
    "cross-nested": lambda utility: hf.CrossNestedLogit(utility, NESTS | {"fast": ["air", "car", "train"]}),
    "mixed nested": lambda utility: hf.MixedLogit(hf.NestedLogit(utility, NESTS), {"cost": "normal"}, 8),
    "covnl": lambda utility: hf.NestedLogit(utility, NESTS, covariates={"public": "income"}),
    "hev": hf.HEV,
    "group scale": lambda utility: hf.MNL(utility, scale=hf.GroupScale("region")),
    "classes": lambda utility: hf.LatentClass(hf.MNL(utility), 1),
}


def advice(model, frame, **options):
    fit = model.fit(from_long(frame), **options)
    assert not fit.converged
    return fit, " ".join(fit.warnings)


def without_choices_of(alternative):
    return FRAME[~FRAME.case.isin(FRAME.case[(FRAME.alt == alternative) & (FRAME.choice == 1)])]


def nest_means():
    return FRAME.cost.groupby([FRAME.case, FRAME.alt.replace("train", "bus")]).transform("mean")


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_perfect_separation_is_the_only_advice_and_names_its_term(build):
    frame = FRAME.assign(choice=(FRAME.cost == FRAME.groupby("case").cost.transform("min")) * 1)
    fit, said = advice(build("cost + time"), frame)
    assert len(fit.warnings) == 1
    assert said.startswith("Perfect separation")
    assert "cost'" in said
    assert "time'" not in said
    assert fit.bse.isna().all()


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("unchosen", ["air", "bus"])
def test_quasi_separation_is_no_singular_hessian(build, unchosen):
    _, said = advice(build("cost + time"), without_choices_of(unchosen))
    assert "Quasi-separation" in said
    assert "singular" not in said
    assert "maxiter" not in said


@pytest.mark.parametrize("method", ["newton", "bfgs"])
def test_separation_is_still_seen_from_the_last_fits_values(method):
    model, frame = MODELS["nested"]("cost + flag"), FRAME.assign(flag=FRAME.choice * (FRAME.case < 40))
    fit, _ = advice(model, frame, method=method)
    again, said = advice(model, frame, method=method, start=fit.params)
    assert "the estimates of 'flag' diverge" in said
    assert again.bse.index[again.bse.isna()].tolist() == ["flag"]


@pytest.mark.parametrize("name", ["nested", "two levels", "cross-nested", "mixed nested"])
def test_a_logsum_that_creeps_to_infinity_is_not_told_to_take_more_steps(name):
    """Within the nest, the dearer mode is the likelier."""
    means = nest_means()
    fit, said = advice(MODELS[name]("cost"), FRAME.assign(cost=means - 0.3 * (FRAME.cost - means)))
    assert "'lambda[public]' ran away towards infinity" in said
    assert "maxiter" not in said
    assert np.isnan(fit.bse["lambda[public]"])


def test_an_index_that_creeps_is_said_to_diverge():
    _, said = advice(MODELS["covnl"]("cost"), FRAME.assign(cost=FRAME.cost - 1.3 * nest_means()))
    assert "'lambda[public].const' diverge" in said
    assert "maxiter" not in said


@pytest.mark.parametrize(("method", "maxiter"), [("newton", 2), ("bfgs", 25)])
def test_a_small_logsum_that_needs_more_steps_is_told_so(method, maxiter):
    model = MODELS["nested"]("cost + time")
    truth = dict.fromkeys(["asc[bus]", "asc[car]", "asc[train]"], 0) | {"cost": -1, "time": 0.5}
    data = model.simulate(from_long(FRAME), truth | {"lambda[public]": 0.08})
    assert model.fit(data, method=method).converged
    (warning,) = model.fit(data, method=method, maxiter=maxiter, start={"lambda[public]": 0.002}).warnings
    assert "Raise maxiter" in warning


def test_a_value_of_the_wrong_size_is_named():
    fit, said = advice(hf.MNL("cost + time"), FRAME, start={"cost": 1e40})
    assert "far below that of equal shares" in said
    assert "'cost'" in said
    assert len(fit.warnings) == 1


def labelled(n_cases, n_labels, size=4):
    """Each case offers a few of many labels, or labels of its own."""
    rng = np.random.default_rng(0)
    labels = np.arange(n_cases * size)
    if n_labels:
        labels = rng.random((n_cases, n_labels)).argsort(axis=1)[:, :size].ravel()
    cost = rng.standard_normal((n_cases, size))
    chosen = (rng.gumbel(size=cost.shape) - cost).argmax(axis=1)[:, None] == np.arange(size)
    columns = {"alt": labels, "cost": cost.ravel(), "choice": chosen.ravel() * 1}
    return pd.DataFrame({"case": np.arange(n_cases).repeat(size), **columns})


@pytest.mark.parametrize("frame", [labelled(250, None), labelled(2000, 1000)], ids=["rows", "products"])
@pytest.mark.parametrize("model", [hf.MNL("cost"), hf.MixedLogit(hf.MNL("cost"), {"cost": "normal"}, 8)])
def test_a_thousand_constants_are_refused_before_any_pass(monkeypatch, frame, model):
    data, counts = from_long(frame), frame.groupby("alt").choice.agg(["sum", "size"]).iloc[1:]
    lost = ((counts["sum"] == 0) | (counts["sum"] == counts["size"])).sum()
    monkeypatch.setattr("hevfast.likelihood._objective.Objective.information", None)
    with pytest.raises(hf.SpecificationError, match=rf"and {lost} of those cannot be estimated.*`\| 0`"):
        model.fit(data)


def test_fewer_labels_still_fit_and_hear_of_leaving_constants_out():
    frame = labelled(120, 60)
    fit, said = advice(hf.MNL("cost"), frame)
    assert "`| 0`" in said
    chosen = frame.alt[frame.choice == 1].unique()
    assert_allclose(
        fit.params["cost"],
        hf.MNL("cost").fit(from_long(frame[frame.alt.isin(chosen)])).params["cost"],
        rtol=1e-5,
    )
    with pytest.raises(hf.SpecificationError, match=r"collinear.*`\| 0`"):
        hf.MNL("cost").fit(from_long(labelled(20, None)))


def test_many_constants_that_the_data_supports_are_fitted_after_a_notice(monkeypatch):
    monkeypatch.setattr("hevfast.optimize._identification.MANY_CONSTANTS", 20)
    with pytest.warns(
        hf.HevfastWarning, match=r"each of 29 alternatives, so the fit may take minutes.*`\| 0`"
    ):
        assert hf.MNL("cost").fit(from_long(labelled(900, 30))).converged
