import numpy as np
import pytest

from hevfast._native import _core


@pytest.fixture(params=_core.instruction_sets())
def instruction_set(request):
    """Runs a test on each build that this processor supports."""
    usual = _core.instruction_set()
    _core.use_instruction_set(request.param)
    yield request.param
    _core.use_instruction_set(usual)


@pytest.fixture
def rng():
    return np.random.default_rng(20260101)
