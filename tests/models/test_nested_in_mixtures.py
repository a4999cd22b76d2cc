"""The checks and flags on nests hold inside a mixture, under the mixture's names."""

import pytest

import hevfast as hf
from support.nested_samples import MODES, long_data, trips

UTILITY, SLOW = "cost + time | 0", {"slow": ["bike", "walk"]}
NESTED, COVNL = hf.NestedLogit(UTILITY, SLOW), hf.NestedLogit(UTILITY, SLOW, covariates={"slow": "1"})


def classes(model):
    return hf.LatentClass(model, classes=2)


def mixed(model):
    return hf.MixedLogit(model, random={"cost": "normal"}, draws=32)


TRUTHS = {
    classes: {
        "class1.cost": -2,
        "class1.time": -0.3,
        "class1.lambda[slow]": 0.5,
        "class1.membership.const": 0.5,
    }
    | {"class2.cost": -0.2, "class2.time": -1.5, "class2.lambda[slow]": 1.7},
    mixed: {"cost": -1, "time": -1, "sd[cost]": 0.7, "lambda[slow]": 1.7},
}
mixtures = pytest.mark.parametrize(("mixture", "prefix"), [(classes, "class2."), (mixed, "")])


def simulated(mixture):
    panel = long_data(trips(3000).assign(person=lambda f: f.case // 6), panel="person")
    return mixture(NESTED).simulate(panel, TRUTHS[mixture])


@mixtures
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (NESTED, r"^{}lambda\[slow\] = .* is above 1"),
        (COVNL, r"index of {}lambda\[slow\] .* collapses to MNL"),
    ],
)
def test_flags(mixture, prefix, model, message):
    with pytest.warns(hf.HevfastWarning, match=message.format(prefix)):
        fit = mixture(model).fit(simulated(mixture))
    assert not any("class1.lambda" in warning for warning in fit.warnings)


@mixtures
@pytest.mark.parametrize(
    ("members", "message"), [(["bus"], "fewer than two members"), (MODES, "holds every")]
)
def test_refusals(mixture, prefix, members, message):
    fixed = {"class1.lambda[a]": 1} if prefix else {}
    with pytest.raises(hf.SpecificationError, match=rf"{message}.*'{prefix}lambda\[a\]'"):
        mixture(hf.NestedLogit(UTILITY, {"a": members})).fit(simulated(mixture), fixed=fixed)
