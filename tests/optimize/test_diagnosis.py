import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from support.samples import MODES, UTILITY, from_long, long_frame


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


def test_a_misspelt_alternative_is_suspected():
    frame = long_frame(ragged=False)
    frame.loc[1, "alt"] = "buss"
    with pytest.raises(hf.SpecificationError, match="0 in every case that offers 'buss'.*misspelt"):
        hf.MNL("cost | region").fit(from_long(frame))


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


def test_a_runaway_logsum():
    """Within the nest the cheaper mode always wins."""
    frame = long_frame(ragged=False)
    inside = frame[frame.alt.isin(["bus", "train"])].groupby("case")
    frame.loc[inside.cost.idxmin(), "won"] = inside.choice.sum().to_numpy()
    frame["choice"] = frame.won.fillna(frame.choice * frame.alt.isin(["air", "car"]))
    model = hf.NestedLogit("cost | 0", {"public": ["bus", "train"]})
    fit = troubled(model, from_long(frame), "lambda[public]")
    assert fit.params["lambda[public]"] < 0.01
    assert np.isnan(fit.bse["lambda[public]"])


def test_a_singular_hessian_is_not_hidden():
    """Constants alone fit the shares, whatever the logsum."""
    model = hf.NestedLogit(
        {"air": {}, **{mode: {mode: 1} for mode in MODES[1:]}}, {"public": ["bus", "train"]}
    )
    fit = troubled(model, from_long(long_frame(ragged=False)), "The Hessian is singular")
    assert fit.bse.index[fit.bse.isna()].tolist() == ["bus", "train", "lambda[public]"]
    assert all(f"'{name}'" in fit.warnings[0] for name in ("bus", "train", "lambda[public]"))


def test_a_saddle_point():
    """Two classes that both equal the logit have no gradient, though the data has two tastes."""
    frame = long_frame().assign(cost=lambda f: f.cost * np.where(f.person % 2, 1, -0.5))
    data, logit = from_long(frame, panel="person"), hf.MNL("cost | 0")
    start = dict.fromkeys(["class1.cost", "class2.cost"], logit.fit(data).params["cost"])
    start["class1.membership.const"] = 0
    model = hf.LatentClass(logit, 2)
    message = "saddle point, not a maximum: the likelihood rises along 'class1.cost', 'class2.cost'"
    saddle = troubled(model, data, message, start=start, maxiter=0)
    escaped = model.fit(data, start=start)
    assert escaped.converged
    assert escaped.llf > saddle.llf + 10


@pytest.mark.parametrize(
    "model",
    [
        hf.HEV("cost + flag"),
        hf.NestedLogit("cost + flag", {"public": ["bus", "train"]}),
        hf.CrossNestedLogit("cost + flag", {"public": ["bus", "train"], "fast": ["air", "car"]}),
        hf.LatentClass(hf.MNL("cost + flag | 0"), 2, shared=["flag"], starts=2),
        hf.MixedLogit(hf.MNL("cost + flag"), {"cost": "normal"}, 20),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_model_names_a_separating_term(model):
    frame = long_frame().assign(
        flag=lambda f: f.choice * (f.case < 40), cost=lambda f: f.cost * np.where(f.person % 2, 1, 0.2)
    )
    fit = troubled(model, from_long(frame, panel="person"), "'flag'")
    assert np.isnan(fit.bse["flag"])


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
    monkeypatch.setattr("hevfast.optimize._monitor.QUIET_SECONDS", quiet_seconds)
    hf.MNL(UTILITY).fit(from_long(long_frame()), progress=progress)
    assert ("steps" in sys.stderr.getvalue()) == shown
