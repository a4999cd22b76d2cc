"""Each limit refuses at once and says what it is. The parser's and the reader's are tested with them."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import hevfast as hf
from hevfast import _limits
from hevfast.spec import _pack
from support.samples import from_long, long_frame

LOGIT = hf.MNL("cost")


@pytest.fixture(scope="module")
def large():
    return from_long(
        long_frame(20_000, ragged=False).assign(id=lambda f: f.case, zone=lambda f: f.case % 1900)
    )


def refusal_and_peak(call):
    tracemalloc.start()
    try:
        with pytest.raises(hf.HevfastError) as caught:
            call()
        return str(caught.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (hf.MNL("cost | C(id)"), "more than 2,000 levels"),
        (hf.MNL("cost | C(zone)"), "more than 2,000 parameters"),
        (hf.MNL("cost:C(zone):region"), "more than 2,000 parameters"),
        (hf.LatentClass(hf.MNL("cost | C(zone % 10)"), 100), "2,000"),
    ],
)
def test_too_many_parameters_are_refused_before_the_design_is_built(model, message, large):
    said, peak = refusal_and_peak(lambda: model.fit(large))
    assert message in said
    assert peak < 30e6


def test_a_design_larger_than_memory_is_refused_before_it_is_built(large, monkeypatch):
    monkeypatch.setattr(_pack, "_machine_memory", lambda: 2**28)
    waves = " + ".join(f"sin({k} * cost)" for k in range(1, 1001))
    said, peak = refusal_and_peak(lambda: hf.MNL(f"{waves} | 0").fit(large))
    assert "The design needs" in said
    assert peak < 30e6


def chain(depth):
    nests = {f"n{level}": [level, f"n{level + 1}"] for level in range(depth)}
    nests[f"n{depth - 1}"] = [depth - 1, depth]
    return nests


def test_the_depth_of_a_tree():
    labels = np.arange(60)
    data = hf.ChoiceData.from_long(
        {"case": 0 * labels, "alt": labels, "x": labels / 60}, case="case", alt="alt"
    )

    def predict(depth):
        params = {"x": 1} | {f"lambda[{name}]": 1 for name in chain(depth)}
        return hf.NestedLogit("x | 0", chain(depth)).at(params).predict(data).to_numpy()[0]

    assert predict(_limits.MAX_TREE_DEPTH) == pytest.approx(np.exp(labels / 60) / np.exp(labels / 60).sum())
    with pytest.raises(hf.SpecificationError, match="more than 50 levels deep"):
        predict(_limits.MAX_TREE_DEPTH + 1)


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda n: hf.MixedLogit(LOGIT, {"cost": "normal"}, n), _limits.MAX_DRAWS),
        (lambda n: hf.LatentClass(LOGIT, n), _limits.MAX_CLASSES),
        (lambda n: hf.LatentClass(LOGIT, 2, starts=n), _limits.MAX_STARTS),
        (hf.Laguerre, _limits.MAX_LAGUERRE_ORDER),
    ],
)
def test_counts(build, most):
    build(most)
    with pytest.raises(hf.SpecificationError, match=f"1 to ({most:,}|{most}), not {most + 1}"):
        build(most + 1)


@pytest.mark.parametrize("way", ["start", "fixed", "at", "bind", "with_params"])
@pytest.mark.parametrize("mixture", [None, "classes", "mixed"])
def test_scales_too_far_apart_are_named(way, mixture):
    data, model, name = from_long(long_frame(100)), hf.HEV("cost"), "theta[car]"
    if mixture == "classes":
        model, name = hf.LatentClass(model, 2), "class2.theta[car]"
    elif mixture == "mixed":
        model = hf.MixedLogit(model, {"cost": "normal"}, 5)
    bound, far = model.bind(data), {name: 1e5}
    usual = dict(zip(bound.names, bound.start, strict=True))
    calls = {
        "start": lambda: model.fit(data, start=far, bounds={name: (1, 1e6)}),
        "fixed": lambda: model.fit(data, fixed=far),
        "at": lambda: model.at(usual | far).predict(data),
        "bind": lambda: bound.value(usual | far),
        "with_params": lambda: model.at(usual).with_params(far).predict(data),
    }
    with pytest.raises(hf.SpecificationError, match=f"factor of 10,000.*{re.escape(name)} = 100000"):
        calls[way]()


def test_the_manual_states_each_limit():
    table = (
        (Path(__file__).parents[1] / "docs" / "diagnostics.md").read_text("utf-8").partition("## Limits")[2]
    )
    for name, most in vars(_limits).items():
        if name.startswith("MAX_"):
            assert f"| {f'{most >> 30} GiB' if name.endswith('BYTES') else f'{most:,}'} |" in table, name
