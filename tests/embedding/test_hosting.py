"""hevfast as a guest in someone else's process."""

import os
import pickle
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

import hevfast as hf
from support.samples import UTILITY, from_long, long_frame

NESTS = {"public": ["bus", "train"]}
MODELS = [
    hf.MNL(UTILITY, scale=hf.GroupScale("region")),
    hf.HEV(UTILITY),
    hf.NestedLogit(UTILITY, NESTS),
    hf.CrossNestedLogit(UTILITY, NESTS),
    hf.LatentClass(hf.MNL("cost + time | 0"), classes=2, shared=["time"]),
    hf.MixedLogit(hf.MNL(UTILITY), random={"cost": "normal"}, draws=40),
]
pytestmark = pytest.mark.filterwarnings("ignore::hevfast.HevfastWarning")


def python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=300)


def output(code, **environment):
    done = python(code, **environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_kernels_load_neither_pandas_nor_scipy():
    code = """
        import sys, hevfast.kernels
        hevfast.kernels.hev_log_probabilities([[0, 1]], [1, 2], quadrature=hevfast.kernels.Laguerre(20))
        print({"pandas", "scipy"} & set(sys.modules))
    """
    assert output(code) == "set()"


def test_importing_and_fitting_change_no_global_state():
    code = """
        import logging, os, signal, sys, warnings
        import numpy as np, pandas as pd, scipy.optimize, scipy.stats

        def state():
            tiny = float.fromhex("0x1p-1022")
            return (dict(os.environ), np.geterr(), np.get_printoptions(), list(warnings.filters), tiny / 2 > 0,
                    np.random.get_state()[1].tolist(), signal.getsignal(signal.SIGINT), sys.getrecursionlimit(),
                    list(logging.root.handlers), list(sys.path), pd.describe_option("", _print_desc=False))

        before = state()
        import hevfast as hf
        for name in hf.__all__:
            getattr(hf, name)
        data = hf.ChoiceData.from_long(hf.datasets.corridor(), case="case", alt="alt", choice="choice")
        hf.HEV("cost + ivt").fit(data)
        print(state() == before)
    """
    assert output(code) == "True"


def test_the_package_says_that_it_is_typed():
    assert files("hevfast").joinpath("py.typed").is_file()


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_models_data_likelihoods_and_results_pickle(model):
    data = from_long(long_frame(), panel="person")
    fit, likelihood = model.fit(data), model.bind(data)
    model_copy, data_copy, fit_copy, likelihood_copy = pickle.loads(
        pickle.dumps((model, data, fit, likelihood))
    )
    assert model_copy.fit(data_copy).llf == fit.llf
    assert likelihood_copy.value(fit.params) == likelihood.value(fit.params)
    assert_array_equal(fit_copy.predict(), fit.predict())
    assert str(fit_copy.summary()) == str(fit.summary())


def test_fits_run_at_once_from_several_threads():
    data = from_long(long_frame(3000), panel="person")
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda model: model.fit(data, threads=2), MODELS * 2))
    for model, fit in zip(MODELS * 2, together, strict=True):
        assert_array_equal(fit.params, model.fit(data).params)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_after_a_parallel_fit_does_not_hang():
    code = """
        import multiprocessing, hevfast as hf
        data = hf.ChoiceData.from_long(hf.datasets.corridor(50_000), case="case", alt="alt", choice="choice")

        def llf():
            return hf.HEV("cost + ivt").fit(data, threads=2).llf

        in_parent = llf()
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply_async(llf).get(timeout=120) == in_parent)
    """
    assert output(code) == "True"


def test_thread_limits_hold():
    show = "import hevfast; print(hevfast.build_info()['threads'])"
    assert output(show, OMP_NUM_THREADS="1") == "1"
    if hasattr(os, "sched_setaffinity"):
        assert (
            output(
                f"import os, hevfast.kernels; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); {show}"
            )
            == "1"
        )
    usual = hf.build_info()["threads"]
    with threadpool_limits(1):
        assert hf.build_info()["threads"] == 1
    assert hf.build_info()["threads"] == usual


def test_the_environment_can_pick_the_instruction_set():
    show = "import hevfast; print(hevfast.build_info()['instruction_set'])"
    assert output(show, HEVFAST_ISA="baseline") == "baseline"
    assert "this machine runs only baseline" in python(show, HEVFAST_ISA="avx1024").stderr
