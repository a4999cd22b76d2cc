"""Builds a real extension against the hevfast that is installed."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hevfast as hf

SETUP = """
import pathlib
import hevfast
from Cython.Build import cythonize
from setuptools import Extension, setup

extension = Extension("consumer", ["consumer.pyx"], include_dirs=[hevfast.get_include()], extra_compile_args=["-O0"])
setup(ext_modules=cythonize([extension], include_path=[str(pathlib.Path(hevfast.__file__).parents[1])]))
"""
V = np.array([[0.3, -1.0, 2.0, 0.1], [1.5, -np.inf, 0.2, -0.7]])
CHOSEN = np.array([1, 2], np.int32)
THETA_BY_CASE = np.geomspace(0.3, 4, V.size).reshape(V.shape[::-1]).T


@pytest.fixture(scope="module")
def consumer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("consumer")
    shutil.copy(Path(__file__).with_name("consumer.pyx"), folder)
    (folder / "setup.py").write_text(SETUP)
    built = subprocess.run(
        [sys.executable, "setup.py", "build_ext", "-i"], cwd=folder, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr
    (library,) = [path for path in folder.glob("consumer.*") if path.suffix in (".so", ".pyd")]
    spec = importlib.util.spec_from_file_location("consumer", library)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_header_and_library_have_the_same_version(consumer):
    assert consumer.VERSIONS == (1, 1)


@pytest.mark.parametrize(
    ("kind", "structure", "structural", "arguments"),
    [
        ("mnl", [], [], ()),
        ("hev", [], [1, 1.4, 0.7, 2], ([1, 1.4, 0.7, 2],)),
        ("hev", [], THETA_BY_CASE, (THETA_BY_CASE,)),
        ("nested", [-1, 0, 1, 1, -1, 0], [0.8, 0.4], ([-1, 0, 1, 1, -1, 0], [0.8, 0.4])),
        (
            "cross_nested",
            [0, 0, 1, 0, 1, 1, 2, 1],
            [0.5, 0.8, 0.3, 0.7],
            ([[0, 1], [1, 2]], [0.5, 0.8], [0.3, 0.7]),
        ),
    ],
)
def test_equals_the_python_interface(consumer, kind, structure, structural, arguments):
    status, log_p, gradient = consumer.evaluate(kind, V, CHOSEN, structure, structural)
    assert status == "ok"
    assert_array_equal(log_p, getattr(hf.kernels, f"{kind}_log_probabilities")(V, *arguments))
    assert_array_equal(gradient, getattr(hf.kernels, f"{kind}_derivatives")(V, CHOSEN, *arguments).gradient)


@pytest.mark.parametrize(
    ("kind", "structure", "structural"),
    [
        ("mnl", [], [1]),
        ("hev", [], [1, 1]),
        ("hev", [], [1, 1, 0, 1]),
        ("hev", [], THETA_BY_CASE ** [[20], *[[1]] * (len(V) - 1)]),
        ("nested", [0, 0, 1, 1, 1, 0], [0.5, 0.5]),
        ("nested", [0, 0, 7, 1, -1, -1], [0.5, 0.5]),
        ("nested", [0, 0], [0.5]),
        ("cross_nested", [0, 0, 9, 0], [0.5]),
        ("cross_nested", [0, 0, 1], [0.5]),
        ("cross_nested", [0, 0, 1, 0], [np.nan]),
    ],
)
def test_a_bad_model_gets_a_status(consumer, kind, structure, structural):
    assert consumer.evaluate(kind, V, CHOSEN, structure, structural)[0] == "bad model"


@pytest.mark.parametrize(("utilities", "chosen"), [(V, [1, 1]), (V, [4, 0]), (V * [1, 1, np.nan, 1], CHOSEN)])
def test_a_bad_case_gets_a_status(consumer, utilities, chosen):
    assert consumer.evaluate("mnl", utilities, np.array(chosen, np.int32), [], [])[0] == "bad case"
