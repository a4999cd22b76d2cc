import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import UTILITY, from_long, long_frame

DATA = from_long(long_frame(1500), weights="weight")


@pytest.mark.parametrize(
    "model", [hf.MNL(UTILITY), hf.HEV(UTILITY), hf.NestedLogit(UTILITY, {"road": ["bus", "car"]})]
)
@pytest.mark.parametrize("bounds", [None, {"cost": (-0.5, 0), "time": (-9, 9)}])
@pytest.mark.filterwarnings("ignore:.*above 1")
def test_bfgs_agrees_with_newton(model, bounds):
    newton, bfgs = (model.fit(DATA, bounds=bounds, method=method) for method in ("newton", "bfgs"))
    assert bfgs.converged
    assert bfgs.history.phase.iloc[-1] == "bfgs"
    assert bfgs.status.equals(newton.status)
    assert_allclose(bfgs.llf, newton.llf, atol=1e-6)
    assert_allclose(bfgs.params, newton.params, atol=1e-4)
    assert_allclose(bfgs.bse, newton.bse, rtol=1e-3)


def test_a_short_bfgs_search_is_not_converged():
    with pytest.warns(hf.HevfastWarning, match="iteration limit"):
        assert not hf.MNL(UTILITY).fit(DATA, method="bfgs", maxiter=2).converged
