import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import UTILITY, from_long, long_frame


def troubled(model, data, message, **options):
    with pytest.warns(hf.HevfastWarning) as caught:
        fit = model.fit(data, **options)
    assert not fit.converged
    assert [str(warning.message) for warning in caught] == fit.warnings
    assert any(message in warning for warning in fit.warnings), fit.warnings
    assert "Warning:" in str(fit.summary())
    return fit


def test_perfect_separation():
    frame = long_frame().assign(leak=lambda f: f.choice + 0.1 * f.time)
    fit = troubled(hf.MNL("leak | 0"), from_long(frame), "Perfect separation: 'leak'")
    assert fit.bse.isna().all()


@pytest.mark.parametrize(("n", "affected"), [(600, 40), (60_000, 1)])
def test_quasi_separation_spares_the_other_errors(n, affected):
    frame = long_frame(n).assign(flag=lambda f: f.choice * (f.case < affected))
    fit = troubled(
        hf.MNL("cost + time + flag"), from_long(frame), "certainty, so the estimates of 'flag' diverge"
    )
    rest = hf.MNL("cost + time").fit(from_long(frame[frame.case >= affected]))
    assert fit.status["flag"] == "unidentified"
    assert_allclose(fit.params.drop("flag"), rest.params, atol=1e-6)
    assert_allclose(fit.bse.drop("flag"), rest.bse, rtol=1e-5)


def test_an_alternative_never_chosen():
    frame = long_frame()
    frame = frame[~frame.case.isin(frame.case[(frame.alt == "bus") & (frame.choice == 1)])]
    fit = troubled(hf.MNL(UTILITY), from_long(frame), "No case chose 'bus'")
    assert fit.bse.index[fit.bse.isna()].tolist() == ["asc[bus]", "income[bus]"]
    assert hf.MNL(UTILITY).fit(from_long(frame).drop_alternatives(["bus"])).converged


def test_the_iteration_limit():
    fit = troubled(
        hf.MNL(UTILITY), from_long(long_frame()), "iteration limit was reached while 'cost'", maxiter=1
    )
    assert len(fit.history) == 2


def test_a_runaway_scale():
    frame = long_frame()
    frame.loc[frame.region == "west", ["cost", "time"]] *= -1
    model = hf.MNL("cost + time | 0", scale=hf.GroupScale("region"))
    fit = troubled(model, from_long(frame), "'scale[west]' ran away towards 0")
    assert np.isnan(fit.bse["scale[west]"])


def test_near_collinearity_is_no_fault():
    frame = long_frame().assign(year=lambda f: 2000 + 5 * f.income)
    raw, centred = (hf.MNL(f"cost | {x} + I({x}**2)").fit(from_long(frame)) for x in ("year", "income"))
    assert raw.converged
    assert_allclose(raw.llf, centred.llf, rtol=1e-10)
    assert_allclose(raw.bse["cost"], centred.bse["cost"], rtol=1e-4)


def test_a_dummy_too_rare_for_the_subsample():
    frame = long_frame(20_000).assign(rare=lambda f: f.case.between(8, 23) * f.time)
    fit = hf.MNL("cost + time + rare").fit(from_long(frame))
    assert fit.converged
    assert fit.history.effort.min() < 1


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "quiet_seconds", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 1e9, False),
        (io.StringIO, None, 0, False),
        (Terminal, False, 0, False),
        (io.StringIO, True, 1e9, True),
    ],
)
def test_progress_shows_on_long_fits_that_someone_watches(
    monkeypatch, stream, progress, quiet_seconds, shown
):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr("hevfast.estimation._monitor.QUIET_SECONDS", quiet_seconds)
    hf.MNL(UTILITY).fit(from_long(long_frame()), progress=progress)
    assert ("steps" in sys.stderr.getvalue()) == shown
