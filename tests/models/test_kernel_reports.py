"""A kernel's own tables and warnings follow the fit's clusters, and ignore the weights' units."""

import pytest

import hevfast as hf
from support.every_model import GROUND, UTILITY, long_data, panel_frame

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")


@pytest.mark.parametrize("kind", [hf.NestedLogit, hf.CrossNestedLogit])
def test_a_nest_has_the_p_value_of_its_lambda(kind):
    frame = panel_frame(600)
    fit = kind(UTILITY, GROUND).fit(long_data(frame.assign(town=frame.person % 6), cluster="town"))
    assert fit.nest_table().p["ground"] == pytest.approx(fit.pvalues["lambda[ground]"])


@pytest.mark.parametrize(("order", "is_off"), [(4, True), (100, False)])
def test_the_verdict_on_a_laguerre_rule_ignores_the_units_of_weights(order, is_off):
    model = hf.HEV(UTILITY, quadrature=hf.Laguerre(order))
    for unit in (1e-6, 1, 1e6):
        data = long_data(panel_frame(300).assign(w=unit), weights="w")
        fit = model.fit(data, fixed={"theta[car]": 1.05, "theta[train]": 1})
        assert any("visibly off" in warning for warning in fit.warnings) == is_off
