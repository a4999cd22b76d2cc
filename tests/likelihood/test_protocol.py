"""What every structure offers, whether or not it has classes."""

import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast.analysis._membership import membership, shares_by_class, sizes_and_slopes
from support.samples import from_long, long_frame


@pytest.mark.parametrize("panel", [None, "person"])
def test_a_model_without_classes_is_one_class(panel):
    fit = hf.MNL("cost + time").fit(from_long(long_frame(), panel=panel))
    predictor = fit._fit.predictor(None)
    for conditional in (False, True):
        assert_allclose(membership(predictor, conditional), 1)
    assert sizes_and_slopes(predictor)[0].tolist() == [1]
    assert_allclose(shares_by_class(predictor), [fit.shares()])
