import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hevfast as hf
from support.class_twin import TWO_CLASSES, contributions, log_joint, panel_frame
from support.differences import jacobian
from support.samples import UTILITY, assert_derivatives, from_long

FRAME = panel_frame(150, people=27)
SCALE = hf.GroupScale("region", base="east")
KERNELS = {
    "mnl": hf.MNL(UTILITY),
    "scaled": hf.MNL(UTILITY, scale=SCALE),
    "hev": hf.HEV("cost + time"),
    "nested": hf.NestedLogit("cost + time", {"public": ["bus", "train"]}, scale=SCALE),
    "covnl": hf.NestedLogit("cost + time", {"public": ["bus", "train"]}, covariates={"public": "income"}),
    "cross": hf.CrossNestedLogit("cost + time", {"public": ["bus", "train"], "road": ["bus", "car"]}),
}


def somewhere(likelihood, rng):
    x = likelihood.start + rng.uniform(-0.3, 0.3, len(likelihood.names))
    return x, dict(zip(likelihood.names, x, strict=True))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("person", ["person", "case"])
def test_the_pass_equals_its_twin(kernel, person, rng, instruction_set):
    model = hf.LatentClass(KERNELS[kernel], 3, "age", shared=["time"])
    panel = {"panel": "person"} if person == "person" else {}
    likelihood = model.bind(from_long(FRAME, weights="weight", **panel))
    x, params = somewhere(likelihood, rng)
    weight = FRAME.groupby(person, sort=False).weight.first()
    expected = contributions(KERNELS[kernel], 3, params, FRAME, person) * weight
    assert_allclose(likelihood.contributions(x), expected, rtol=1e-9, atol=1e-9)
    assert_allclose(likelihood.value(x), expected.sum(), rtol=1e-10)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("shared", [(), ("time", "asc[car]")])
def test_derivatives(kernel, shared, rng):
    data = from_long(FRAME, panel="person", weights="weight", frequency="copies")
    likelihood = hf.LatentClass(KERNELS[kernel], 3, "age", shared).bind(data)
    assert_derivatives(likelihood, somewhere(likelihood, rng)[0], 1e-6)


@pytest.mark.parametrize(
    "utility", ["cost | 0", "cost + time | 0", "cost + time", UTILITY, "cost | income | time"]
)
@pytest.mark.parametrize("ragged", [False, True])
def test_logit_derivatives_on_every_build(utility, ragged, rng, instruction_set):
    frame = FRAME if ragged else FRAME[FRAME.groupby("case").alt.transform("size") == 4]
    data = from_long(frame, panel="person", frequency="copies")
    likelihood = hf.LatentClass(hf.MNL(utility), 2, "age").bind(data)
    x, params = somewhere(likelihood, rng)
    assert_allclose(
        likelihood.value(x), contributions(hf.MNL(utility), 2, params, frame, repeats="copies").sum()
    )
    assert_derivatives(likelihood, x)


def test_the_m_step_has_the_hessian_of_weighted_logits():
    within = hf.MNL("cost + time | 0")
    likelihood = hf.LatentClass(within, 2, "age").bind(from_long(FRAME, panel="person"))
    objective, x = likelihood._objective, pd.Series(TWO_CLASSES)[likelihood.names].to_numpy()
    hessian = objective.viewed_by(objective.structure.for_m_step())(x, 2).hessian
    joint, _ = log_joint(within, 2, TWO_CLASSES, FRAME)
    posterior = np.exp(joint).div(np.exp(joint).sum(axis=1), axis=0)
    for c in range(2):
        weighted = from_long(FRAME.assign(w=FRAME.person.map(posterior[c])), weights="w")
        own = slice(2 * c, 2 * c + 2)
        assert_allclose(hessian[own, own], within.bind(weighted).hessian(x[own]), rtol=1e-10)
    assert not hessian[:2, 2:].any()


def test_a_frequency_without_a_panel_copies_the_person(rng):
    model = hf.LatentClass(hf.MNL(UTILITY), 2, "age")
    counted = model.bind(from_long(FRAME, frequency="copies"))
    rows = FRAME.loc[FRAME.index.repeat(FRAME.copies)]
    repeated = model.bind(from_long(rows.assign(case=rows.case * 10 + rows.groupby(level=0).cumcount())))
    x, _ = somewhere(counted, rng)
    assert_allclose(counted.value(x), repeated.value(x), rtol=1e-12)
    assert_allclose(counted.hessian(x), repeated.hessian(x), atol=1e-10)


def test_two_thousand_tasks_a_person_do_not_underflow():
    frame = panel_frame(6000, people=3)
    within = hf.MNL("cost + time | 0")
    likelihood = hf.LatentClass(within, 2, "age").bind(from_long(frame, panel="person"))
    expected = contributions(within, 2, TWO_CLASSES, frame)
    assert expected.max() < -1500
    assert_allclose(likelihood.contributions(TWO_CLASSES), expected, rtol=1e-12)
    assert_derivatives(likelihood, pd.Series(TWO_CLASSES)[likelihood.names].to_numpy())


def test_threads_change_no_bit(rng):
    data = from_long(panel_frame(20_000, people=4000), panel="person")
    one, three = (hf.LatentClass(hf.MNL(UTILITY), 3, "age").bind(data, threads=n) for n in (1, 3))
    x, _ = somewhere(one, rng)
    assert_array_equal(one.hessian(x), three.hessian(x))
    assert_allclose(one.scores(x).sum(axis=0), one.gradient(x), rtol=1e-9)


@pytest.mark.parametrize(("column", "alternative"), [("age", None), ("cost", 1), ("cost", None)])
def test_responses_follow_utilities_and_membership(column, alternative):
    model = hf.LatentClass(hf.MNL("cost + time + cost:age | 0"), 2, "age")
    applied = model.at(TWO_CLASSES | {"class1.cost:age": 0.3, "class2.cost:age": -0.2})
    frame = FRAME.sort_values(["case", "alt"])
    moved = 1 if alternative is None else frame.alt == "bus"

    def probabilities(step):
        changed = frame.assign(**{column: frame[column] * (1 + step[0] * moved)})
        return applied.predict(from_long(changed, panel="person")).to_numpy()

    data = from_long(frame, panel="person")
    found = applied.elasticities(column, data, "cases", alt=None if alternative is None else "bus")
    found = found.groupby(level=0).sum() * applied.predict(data)
    assert_allclose(found, jacobian(probabilities, [0.0])[..., 0], atol=1e-9)
