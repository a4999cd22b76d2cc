import pytest

import hevfast as hf
from hevfast.optimize import _search
from support.samples import UTILITY, assert_same_fit, from_long, long_frame


@pytest.mark.parametrize(
    "model", [hf.MNL(UTILITY), hf.HEV(UTILITY), hf.NestedLogit(UTILITY, {"ground": ["bus", "train"]})]
)
@pytest.mark.parametrize("bounds", [None, {"cost": (-0.7, 0)}])
def test_gradient_steps_change_the_path_and_not_the_answer(monkeypatch, model, bounds):
    data = from_long(long_frame(20_000))
    monkeypatch.setattr(_search, "_DEAR_HESSIAN", float("inf"))
    by_hessians = model.fit(data, bounds=bounds)
    monkeypatch.setattr(_search, "_DEAR_HESSIAN", 0)
    by_gradients = model.fit(data, bounds=bounds)
    assert "bfgs" in set(by_gradients.history["phase"]) - set(by_hessians.history["phase"])
    assert_same_fit(by_gradients, by_hessians)
