"""Default fits of mixtures: their simulation error, the wider family, and predictions from earlier choices."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hevfast as hf
from support.mixed_twin import long_data, random_panel

PLAIN = hf.MNL("a + b + c | 0")
RANDOM = {"a": "normal", "b": "-lognormal"}
TRUTH = {"a": 1.0, "b": -0.5, "c": 0.3, "sd[a]": 0.8, "sd[b]": 0.7}
MODEL = hf.MixedLogit(PLAIN, RANDOM)
TWO_CLASSES = {"class1.a": 1.5, "class1.b": -1, "class2.a": -1, "class2.b": 0.5, "c": 0.3}
TWO_CLASSES |= {"class1.membership.const": 0.6}
SPREADS = {"class1.sd[b]": 0.8, "class2.sd[b]": 0.5}
MIXTURES = {
    "mixed": (MODEL, TRUTH),
    "plain draws": (hf.MixedLogit(PLAIN, RANDOM, 200), TRUTH),
    "classes": (hf.LatentClass(PLAIN, 2, shared=["c"]), TWO_CLASSES),
    "both": (hf.LatentClass(hf.MixedLogit(PLAIN, {"b": "normal"}), 2, shared=["c"]), TWO_CLASSES | SPREADS),
}


def simulated(model, truth, n_people=300, n_tasks=8):
    return model.simulate(random_panel(np.random.default_rng(1), n_people, n_tasks).data(), truth, seed=2)


def recovered(model, truth, largest_error=0.2, **sample):
    fit = model.fit(simulated(model, truth, **sample))
    assert (fit.converged, fit.warnings, set(fit.params.index)) == (True, [], set(truth))
    assert ((fit.params - fit.params.index.map(truth)).abs() < 4 * fit.bse).all()
    assert (fit.bse < largest_error).all()
    return fit


@pytest.fixture(scope="module")
def data():
    return simulated(MODEL, TRUTH)


def stated_errors(fit):
    lines = [
        line for line in str(fit.summary()).splitlines() if line.startswith(("Simulation e", "Largest of"))
    ]
    return [float(line.split()[-1]) for line in lines]


def test_the_default_meets_its_goal_from_any_seed(data):
    exact = hf.MixedLogit(PLAIN, RANDOM, 8192, integration="adaptive").fit(data)
    for seed in range(5):
        fit = MODEL.fit(data, seed=seed)
        assert abs(fit.llf - exact.llf) < 0.2
        assert ((fit.params - exact.params).abs() < 0.05 * exact.bse).all()
        assert_allclose(fit.bse, exact.bse, rtol=0.03)
        assert np.less(stated_errors(fit), [0.2, 0.05]).all()


def test_the_stated_error_is_the_spread_among_seeds(data):
    fits = [
        hf.MixedLogit(PLAIN, RANDOM, 16, integration="adaptive").fit(data, seed=seed) for seed in range(25)
    ]
    stated = np.mean([stated_errors(fit) for fit in fits], axis=0)
    moved = pd.DataFrame([fit.params for fit in fits]).std() / fits[0].bse
    assert_allclose(stated, [np.std([fit.llf for fit in fits]), moved.max()], rtol=0.5)


def test_too_few_draws_are_warned_of(data):
    with pytest.warns(hf.HevfastWarning, match="With 8 plain draws the fit is off the exact integral"):
        fit = hf.MixedLogit(PLAIN, RANDOM, 8).fit(data)
    assert stated_errors(fit)[0] == pytest.approx(MODEL.fit(data).llf - fit.llf, rel=0.15)
    with pytest.warns(hf.HevfastWarning, match="With 2 adaptive draws the simulation error is"):
        hf.MixedLogit(PLAIN, RANDOM, 2, sequence="random", integration="adaptive").fit(data)


@pytest.mark.parametrize(
    ("arguments", "described"),
    [
        ({"draws": 500}, "500 scrambled Halton"),
        ({"sequence": "sobol"}, "1,000 scrambled Sobol"),
        ({"integration": "plain"}, "1,000 scrambled Halton"),
        ({"integration": "adaptive", "draws": 64}, "64 adaptive lattice"),
        ({"integration": "adaptive", "draws": 50, "sequence": "halton"}, "50 adaptive scrambled Halton"),
    ],
)
def test_which_draws_a_call_gets(data, arguments, described):
    assert f"by {described} draws" in str(hf.MixedLogit(PLAIN, RANDOM, **arguments).fit(data).summary())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"integration": "adaptve"}, "Did you mean 'adaptive'"),
        ({"integration": "adaptive", "draws": np.zeros((5, 2))}, "used as given"),
        ({"starts": 0}, "starts"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(hf.SpecificationError, match=message):
        hf.MixedLogit(PLAIN, RANDOM, **arguments)


def test_censored_coefficients_are_recovered_and_described():
    fit = recovered(
        hf.MixedLogit(PLAIN, {"a": "censored", "b": "-censored"}),
        {"a": 0.6, "b": 0.8, "c": 0.3, "sd[a]": 1.0, "sd[b]": 0.7},
        n_people=1000,
    )
    table, z = fit.distributions(), stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    for name, sign in ("a", 1), ("b", -1):
        tastes = sign * np.maximum(fit.params[name] + fit.params[f"sd[{name}]"] * z, 0)
        expected = [tastes.mean(), tastes.std(), np.median(tastes), (tastes > 0).mean()]
        assert_allclose(
            table.loc[name, ["mean", "sd", "median", "share_positive"]].astype(float), expected, atol=1e-4
        )
    assert fit.wtp("a", "c").loc["mean", "estimate"] == pytest.approx(
        table.loc["a", "mean"] / fit.params["c"]
    )


def test_random_coefficients_within_classes_are_recovered():
    fit = recovered(*MIXTURES["both"], n_people=600)
    assert_allclose(fit.distributions()["sd"], fit.params[list(SPREADS)])
    assert fit.class_params().loc["sd[b]"].tolist() == fit.params[list(SPREADS)].tolist()
    assert fit.posterior_means().shape == (600, 1)
    without = MIXTURES["classes"][0].fit(simulated(*MIXTURES["both"], n_people=600))
    with pytest.warns(hf.HevfastWarning, match="boundary"):
        test = hf.lr_test(without, fit)
    assert test.pvalue < 1e-6
    assert not any("not nested" in sentence or "could not" in sentence for sentence in test.warnings)


def test_one_class_is_the_mixed_logit(data):
    one, mixed = hf.LatentClass(MODEL, 1).fit(data), MODEL.fit(data)
    assert one.llf == pytest.approx(mixed.llf, abs=0.1)
    assert_allclose(one.params, mixed.params, atol=2e-3)


def test_generalised_multinomial_logit_is_recovered():
    """The second type of Fiebig, Keane, Louviere and Wasi (2010): one lognormal scale on all random tastes."""
    utility = hf.MNL({"*": "exp(s) * (u * a + v * b)"}, parameters={"s": 0, "u": 0.5, "v": -0.5})
    model, truth = hf.MixedLogit(utility, {"s": "normal", "u": "normal"}), {"s": 0, "u": 1, "v": -1}
    truth |= {"sd[s]": 0.6, "sd[u]": 0.7}
    fit = model.fit(simulated(model, truth, 800), fixed={"s": 0})
    assert fit.converged
    assert ((fit.params - fit.params.index.map(truth)).abs() < 4 * fit.bse).drop("s").all()


@pytest.mark.parametrize("name", MIXTURES)
def test_a_persons_own_choices_as_evidence_are_plain_conditioning(name):
    model, truth = MIXTURES[name]
    data, applied = simulated(model, truth, 40), model.at(truth)
    for method in applied.predict, applied.shares, applied.logsums:
        assert_allclose(method(data, conditional=data), method(data, conditional=True), atol=1e-12)


@pytest.mark.parametrize("name", MIXTURES)
def test_earlier_choices_improve_held_out_predictions(name):
    model, truth = MIXTURES[name]
    frame, applied = simulated(model, truth).to_frame(), model.at(truth)
    last = frame[frame.case % 8 == 7]
    earlier = long_data(frame[frame.case % 8 < 7], panel="person")
    new = hf.ChoiceData.from_long(last.drop(columns="choice"), case="case", alt="alt", panel="person")
    chosen = last.choice.to_numpy(bool).reshape(-1, 4)
    informed, blind = (
        applied.predict(new, conditional=known).to_numpy()[chosen] for known in (earlier, False)
    )
    assert np.log(informed).sum() > np.log(blind).sum() + 10


@pytest.mark.parametrize("name", MIXTURES)
def test_strangers_are_predicted_as_the_population_is(name):
    model, truth = MIXTURES[name]
    data, applied = simulated(model, truth, 20), model.at(truth)
    with pytest.warns(hf.HevfastWarning, match="5 of the 20 people have no earlier choices"):
        found = applied.predict(
            data, conditional=long_data(data.to_frame().query("person < 15"), panel="person")
        )
    assert_allclose(found[120:], applied.predict(data)[120:], atol=1e-12)
    assert_allclose(found[:120], applied.predict(data, conditional=True)[:120], atol=1e-12)


def test_evidence_needs_people_and_choices(data):
    applied, frame = MODEL.at(TRUTH), data.to_frame()
    with pytest.raises(hf.DataError, match="panel="):
        applied.predict(data, conditional=long_data(frame))
    with pytest.raises(hf.DataError, match="no choices"):
        applied.predict(
            data, conditional=hf.ChoiceData.from_long(frame, case="case", alt="alt", panel="person")
        )


@pytest.mark.parametrize("name", ["mixed", "both"])
def test_files_in_parts_and_saved_fits_give_the_same(name, tmp_path):
    model, truth = MIXTURES[name]
    data = simulated(model, truth)
    frame, fit = data.to_frame(), model.fit(data)
    for part, rows in frame.groupby(frame.person // 100):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    streamed = long_data(sorted(tmp_path.glob("*.parquet")), panel="person")
    with warnings.catch_warnings(action="error"):
        assert_allclose(model.fit(streamed).params, fit.params, atol=1e-3)
    assert_allclose(fit.predict(data, conditional=streamed), fit.predict(conditional=True), atol=1e-10)
    fit.save(tmp_path / "fit.json")
    loaded = hf.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.posterior_means(data).equals(fit.posterior_means())


@pytest.mark.parametrize("name", ["mixed", "both"])
def test_a_stopped_fit_resumes_to_the_same_bits(name, tmp_path):
    model, truth = MIXTURES[name]
    data = simulated(model, truth)
    fit = model.fit(data, checkpoint=(path := tmp_path / "checkpoint"))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 9 // 10])
    assert model.fit(data, checkpoint=path).params.equals(fit.params)


def test_a_checkpoint_of_plain_draws_keeps_them(data, tmp_path):
    """The first release took these by default."""
    plain = hf.MixedLogit(PLAIN, RANDOM, 1000).fit(data, checkpoint=tmp_path / "checkpoint")
    assert MODEL.fit(data, checkpoint=tmp_path / "checkpoint").params.equals(plain.params)


def test_values_and_surplus_of_classes_are_those_of_their_mixed_logits():
    within = hf.MixedLogit(PLAIN, {"b": "-lognormal"})
    own = [{"a": 1.0, "b": -0.5, "c": 0.3, "sd[b]": 0.7}, {"a": -0.5, "b": 0.2, "c": 0.1, "sd[b]": 0.3}]
    values = {f"class{c + 1}.{name}": value for c in range(2) for name, value in own[c].items()}
    classes = hf.LatentClass(within, 2).at(values | {"class1.membership.const": np.log(3)})
    base = random_panel(np.random.default_rng(1), 20, 2).data()
    better = base.assign("a", "a + 1", alt=0)
    surplus = [
        applied.consumer_surplus(better, "b", base)["mean"] for applied in (classes, *map(within.at, own))
    ]
    assert surplus[0] == pytest.approx(0.75 * surplus[1] + 0.25 * surplus[2], rel=1e-9)
    assert_allclose(
        classes.wtp("a", "b", base).loc["class2", "estimate"],
        within.at(own[1]).wtp("a", "b", base)["estimate"],
    )
