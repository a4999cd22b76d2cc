"""BLAS has one thread during a fit, and its own number again afterwards."""

import subprocess
import sys

import pytest
import threadpoolctl

import hevfast as hf
from hevfast._native._blas import BLAS_LIMIT
from hevfast.optimize._monitor import Monitor
from support.samples import from_long, long_frame


def blas_threads():
    libraries = threadpoolctl.threadpool_info()
    return {
        x["num_threads"] for x in libraries if x["user_api"] == "blas" and x["threading_layer"] != "openmp"
    }


@pytest.fixture(autouse=True)
def two_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads of its own")
        yield


@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, hf.DataError])
def test_the_limit_ends_with_the_fit(monkeypatch, ending):
    seen, record = [], Monitor.record

    def watch(*args):
        seen.append(blas_threads())
        if ending:
            raise ending("stop")
        record(*args)

    monkeypatch.setattr(Monitor, "record", watch)
    try:
        hf.MNL("cost").fit(from_long(long_frame(50)))
    except (KeyboardInterrupt, hf.DataError):
        assert ending
    assert seen[0] == {1}
    assert blas_threads() == {2}


def test_the_last_of_overlapping_fits_restores_it():
    BLAS_LIMIT.enter()
    try:
        hf.MNL("cost").fit(from_long(long_frame(50)))
        assert blas_threads() == {1}
    finally:
        BLAS_LIMIT.leave()
    assert blas_threads() == {2}


def test_a_small_fit_and_its_report_load_no_large_part_of_scipy():
    code = """
import sys, hevfast as hf
data = hf.ChoiceData.from_long(hf.datasets.corridor(500), case="case", alt="alt", choice="choice")
fit = hf.HEV("cost + ivt", base="car").fit(data, cov="robust")
fit.summary(), fit.shares(), fit.elasticities("cost"), fit.wtp("ivt", "cost")
print(*(name for name in ("linalg", "optimize", "sparse", "special", "stats") if f"scipy.{name}" in sys.modules))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
