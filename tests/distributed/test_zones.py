from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf

GRAVITY = "log(jobs) + km | 0"


@cache
def city(n_people=5000, n_zones=300):
    """Simulated trips with utility 0.8 log(jobs) - 0.3 km."""
    rng = np.random.default_rng(0)
    place = rng.random(n_zones) * 20
    km, jobs = abs(place[:, None] - place), rng.lognormal(size=n_zones)
    home = rng.integers(n_zones, size=n_people)
    went = (0.8 * np.log(jobs) - 0.3 * km[home] + rng.gumbel(size=(n_people, n_zones))).argmax(axis=1)
    return {"home": home, "went": went, "wave": home % 2}, {"jobs": jobs}, km


def trips(**options):
    people, zones, km = city()
    return hf.ChoiceData.from_tables(people, zones, choice="went", pairs={"km": km}, origin="home", **options)


@pytest.mark.parametrize("importance", [None, "jobs", "jobs * exp(-0.2 * km)"])
@pytest.mark.parametrize("available", [None, "km < 12 or alt == went"])
def test_a_fit_to_sampled_zones_recovers_the_fit_to_all(importance, available):
    full = hf.MNL(GRAVITY).fit(trips(available=available))
    fit = hf.MNL(GRAVITY).fit(trips(available=available, sample=30, importance=importance))
    # The full fit is efficient, so the variance of the difference is the difference of the variances.
    assert (abs(fit.params - full.params) < 3.5 * np.sqrt(fit.bse**2 - full.bse**2)).all()
    assert (fit.bse < 1.15 * full.bse).all()


def test_the_gravity_model_reproduces_the_mean_length_of_a_trip():
    people, zones, km = city()
    fit = hf.MNL("offset(log(jobs)) + km | 0").fit(trips())
    pull = zones["jobs"] * np.exp(fit.params["km"] * km[people["home"]])
    predicted = fit.predict().to_numpy()
    assert_allclose(predicted, pull / pull.sum(axis=1, keepdims=True), rtol=1e-12)
    assert_allclose((predicted * km[people["home"]]).sum(), km[people["home"], people["went"]].sum())


@pytest.mark.parametrize("importance", [None, "jobs"])
@pytest.mark.parametrize(
    "model",
    [
        hf.HEV(GRAVITY),
        hf.NestedLogit(GRAVITY, {"near": [0, 1, 2]}),
        hf.CrossNestedLogit(GRAVITY, {"a": [0, 1], "b": [1, 2]}),
        hf.LatentClass(hf.MNL(GRAVITY), classes=2),
        hf.MixedLogit(hf.MNL(GRAVITY), random={"km": "normal"}),
    ],
    ids=lambda model: type(model).__name__,
)
def test_sampling_is_refused_where_its_correction_does_not_hold(model, importance):
    data = trips(sample=5, importance=importance).where("home > 3")
    for use in (model.fit, model.bind):
        with pytest.raises(hf.SpecificationError, match="MNL only"):
            use(data)
