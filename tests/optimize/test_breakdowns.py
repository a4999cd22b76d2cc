"""No error of SciPy or LAPACK gets out of a fit or a study."""

import contextlib

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.optimize import _linalg
from hevfast.optimize._linalg import Breakdown, eigh, inverse, null_space, pinv
from hevfast.optimize._newton import trust_region_step
from support.hard import hard_problem
from support.samples import from_long, long_frame

pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")

DATA = from_long(long_frame(300), panel="person")
LOGIT, NESTS = hf.MNL("cost + time"), {"public": ["bus", "train"]}
BOUNDED = {"bounds": {"cost": (-0.5, 0)}}
CLASSES = hf.LatentClass(hf.MNL("cost + time | 0"), 2, starts=2)
COMPONENTS = from_long(
    long_frame(200).assign(one=lambda f: (f.alt == "bus") * 1, two=lambda f: (f.alt == "car") * 1)
)
CALLS = {
    "bounds": lambda: LOGIT.fit(DATA, **BOUNDED).llf,
    "bfgs": lambda: LOGIT.fit(DATA, method="bfgs").llf,
    "bhhh": lambda: LOGIT.fit(DATA, cov="bhhh").bse,
    "hev": lambda: hf.HEV("cost + time").fit(DATA).llf,
    "nested": lambda: hf.NestedLogit("cost + time", NESTS).fit(DATA).llf,
    "cross-nested": lambda: (
        hf.CrossNestedLogit("cost + time", NESTS | {"land": ["car", "bus"]}).fit(DATA).llf
    ),
    "classes": lambda: CLASSES.fit(DATA, bounds={"class1.cost": (-0.5, 0)}).llf,
    "mixed": lambda: hf.MixedLogit(LOGIT, {"one": "normal", "two": "normal"}, 8).fit(COMPONENTS).llf,
    "wald": lambda: hf.wald_test(LOGIT.fit(DATA), "cost = time").statistic,
    "hausman": lambda: hf.hausman_mcfadden(LOGIT.fit(DATA), ["car"]).statistic,
    "least squares": lambda: hf.least_squares(LOGIT, DATA).llf,
    "wtp": lambda: LOGIT.fit(DATA).wtp("time", "cost"),
}
FACTORISATIONS = ["eigh", "eigvalsh", "svd", "cholesky", "inv", "pinv", "solve", "lstsq"]


def fail(*args, **options):
    raise np.linalg.LinAlgError("did not converge")


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_second_driver_takes_over_from_one_that_fails(monkeypatch, call):
    usual = call()
    for name in FACTORISATIONS:
        monkeypatch.setattr(np.linalg, name, fail)
    assert_allclose(call(), usual, rtol=1e-4)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_failure_of_every_driver_at_any_point_is_our_own_error(monkeypatch, call):
    left = [np.inf]
    count = [0]

    def failing_late(function, failure=fail):
        def wrapper(*args, **options):
            count[0] += 1
            return (failure if count[0] > left[0] else function)(*args, **options)

        return wrapper

    for module in np.linalg, scipy.linalg:
        for name in FACTORISATIONS:
            monkeypatch.setattr(module, name, failing_late(getattr(module, name)))
    # Cholesky's driver reports a failure, and raises nothing.
    monkeypatch.setattr(_linalg, "solve_small", failing_late(_linalg.solve_small, lambda *_: None))
    call()
    total, refused = count[0], 0
    for allowed in {0, 1, 2, total // 2, total - 2, total - 1}:
        left[0], count[0] = allowed, 0
        try:
            call()
        except Breakdown:
            refused += 1
    assert refused >= 3


@pytest.mark.parametrize("error", [UnboundLocalError, ValueError, np.linalg.LinAlgError])
def test_a_crash_of_scipys_optimiser_leaves_the_best_point(monkeypatch, error):
    def crash(function, start, **options):
        function(start)
        raise error("inside SciPy")

    monkeypatch.setattr("scipy.optimize.minimize", crash)
    fit = LOGIT.fit(DATA, method="bfgs")
    assert not fit.converged
    assert np.isfinite(fit.llf)


def test_an_error_in_a_pass_is_not_taken_for_scipys(monkeypatch):
    def unreadable(*args):
        raise hf.DataError("The file has gone.")

    monkeypatch.setattr("hevfast.optimize._monitor.Monitor.sums", unreadable)
    with pytest.raises(hf.DataError, match="has gone"):
        LOGIT.fit(DATA, method="bfgs", maxiter=5)


@pytest.mark.parametrize("function", [eigh, inverse, null_space, pinv])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_is_refused(function, value):
    with pytest.raises(hf.SpecificationError, match="not finite"):
        function(np.array([[1.0, value], [value, 1.0]]))


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_hard_problems_end_in_a_fit_or_a_refusal(instruction_set, first):
    fits = []
    for seed in range(first, first + 10):
        model, data, options = hard_problem(seed)
        with contextlib.suppress(hf.SpecificationError):
            fits.append(model.fit(data, threads=1, **options | {"maxiter": 40}))
    assert len(fits) >= 7
    for fit in fits:
        assert np.isfinite(fit.llf)
        assert np.isfinite(fit.params).all()
        assert fit.converged or fit.warnings


def test_the_trust_region_step_is_the_best_in_its_ball(rng):
    for _ in range(300):
        curvatures = rng.choice([-1, 1, 1], 3) * 10.0 ** rng.choice([-11, -3, 0, 0], 3)
        slopes = rng.standard_normal(3) * rng.choice([0, 1e-30, 1e-8, 1, 1, 1e50], 3)
        radius = 10.0 ** rng.uniform(-8, 4)
        step = trust_region_step(slopes, curvatures, radius)
        rivals = rng.standard_normal((500, 3))
        rivals *= (
            radius * rng.choice([1, 0.5, 0.01], (500, 1)) / np.linalg.norm(rivals, axis=1, keepdims=True)
        )
        assert np.linalg.norm(step) <= radius * (1 + 1e-12)
        gain, others = (p @ slopes - p**2 @ curvatures / 2 for p in (step, rivals))
        assert gain >= others.max() - 1e-5 * abs(gain)
