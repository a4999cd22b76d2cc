import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import entr, softmax

import hevfast as hf
from support.class_twin import TWO_CLASSES, class_values, log_joint, panel_frame
from support.differences import jacobian
from support.samples import from_long

WITHIN = hf.MNL("cost + time | 0")
MODEL = hf.LatentClass(WITHIN, 2, "age", starts=4)
FRAME = MODEL.simulate(from_long(panel_frame(900, people=150), panel="person"), TWO_CLASSES).to_frame()
FRAME = FRAME.astype({"person": str, "alt": str})


@pytest.fixture(scope="module", params=["person", "case"])
def fitted(request):
    """A weighted fit; and its people, with their priors and posteriors from the twin."""
    unit = request.param
    fit = MODEL.fit(from_long(FRAME, weights="weight", panel=unit if unit == "person" else None))
    joint, prior = log_joint(WITHIN, 2, fit.params, FRAME, unit)
    posterior = pd.DataFrame(softmax(joint, axis=1), joint.index)
    return fit, FRAME.groupby(unit, sort=False).first(), {False: np.exp(prior), True: posterior}


@pytest.mark.parametrize("conditional", [False, True])
def test_membership_and_profiles(fitted, conditional):
    fit, people, probabilities = fitted
    found = fit.membership(conditional=conditional)
    assert found.index.tolist() == people.index.tolist()
    assert found.index.name == people.index.name
    assert_allclose(found, probabilities[conditional], atol=1e-12)
    weights = probabilities[conditional].assign(all=1).mul(people.weight, axis=0)
    assert_allclose(
        fit.class_profiles(conditional=conditional).loc["age"], people.age @ weights / weights.sum()
    )


def test_a_category_has_a_profile_row_for_each_level(fitted):
    profiles = fitted[0].class_profiles(["region", "income"])
    assert profiles.index.tolist() == ["region[east]", "region[north]", "region[west]", "income"]
    assert_allclose(profiles.iloc[:3].sum(), 1)


@pytest.mark.parametrize("conditional", [False, True])
def test_predictions_and_shares_by_class(fitted, conditional):
    fit, people, probabilities = fitted
    cases = FRAME.groupby("case", sort=False).first().assign(case=lambda f: f.index)
    belongs = probabilities[conditional].loc[cases[people.index.name]].to_numpy()
    within = np.array([WITHIN.at(class_values(fit.params, c)).predict(from_long(FRAME)) for c in (1, 2)])
    assert_allclose(
        fit.predict(conditional=conditional), np.einsum("ns,snj->nj", belongs, within), atol=1e-12
    )
    totals = np.einsum("n,ns,snj->sj", cases.weight, belongs, within)
    assert_allclose(fit.class_shares(conditional=conditional), totals / totals.sum(axis=1, keepdims=True))


def test_sizes_their_errors_and_entropy(fitted):
    fit, people, probabilities = fitted
    sizes = fit.class_sizes()
    assert_allclose(sizes["size"], people.weight @ probabilities[False] / people.weight.sum())
    assert_allclose(fit.class_sizes(FRAME), sizes)

    def at(x):
        return fit.with_params(dict(zip(fit.params.index, x, strict=True))).class_sizes()["size"].to_numpy()

    slopes = jacobian(at, fit.params.to_numpy())
    assert_allclose(sizes.std_error, np.sqrt(np.diag(slopes @ fit.cov_params() @ slopes.T)), rtol=1e-7)
    unknown = np.average(entr(probabilities[True]).sum(axis=1), weights=people.weight)
    assert fit.entropy == pytest.approx(1 - unknown / np.log(2))


def test_a_saved_fit_reports_and_predicts_alike(fitted, tmp_path):
    fit = fitted[0]
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    assert loaded.class_sizes().equals(fit.class_sizes())
    assert loaded.starts.equals(fit.starts)
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.membership(FRAME, conditional=True).equals(fit.membership(conditional=True))


def test_someone_without_choices_keeps_their_prior():
    data = from_long(FRAME.assign(times=(FRAME.person != "p3") * 1), panel="person", frequency="times")
    applied = MODEL.at(TWO_CLASSES)
    gap = (applied.membership(data, conditional=True) - applied.membership(data)).class1.abs()
    assert gap["p3"] == 0
    assert gap.drop("p3").min() > 0


def test_posteriors_need_choices(fitted):
    with pytest.raises(hf.DataError, match="needs each person's choices"):
        fitted[0].membership(FRAME.drop(columns="choice"), conditional=True)


@pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")
def test_select_classes():
    data = from_long(FRAME, panel="person")
    table = hf.select_classes(WITHIN, data, [1, 2, 3], membership="age", starts=4)
    assert table.bic.idxmin() == 2
    assert table.parameters.tolist() == [2, 6, 10]
    assert_allclose(table.half_bic, -table.llf + table.parameters / 2 * np.log(FRAME.person.nunique()))
    assert table.llf[1] == pytest.approx(WITHIN.fit(data).llf)
    assert table.smallest_class[2] == table.fit[2].class_sizes()["size"]["class2"]
    assert hf.select_classes(MODEL, data, [2]).llf[2] == table.llf[2]
    with pytest.raises(hf.SpecificationError, match="classes must list"):
        hf.select_classes(WITHIN, data, 3)
