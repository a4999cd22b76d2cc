"""The check of nesting admits what it does not know."""

import pytest

import hevfast as hf
from hevfast.inference._containment import nesting_doubts
from support.new_kernel import with_unknown_kernel
from support.samples import from_long, long_frame


@pytest.mark.parametrize("unknown", [[0], [1], [0, 1]])
def test_a_kernel_of_a_new_kind_is_not_taken_for_a_logit(unknown):
    data = from_long(long_frame())
    fits = [hf.MNL(utility).fit(data) for utility in ("cost", "cost + time")]
    assert nesting_doubts(*(fit._fit for fit in fits)) == []
    for position in unknown:
        with_unknown_kernel(fits[position])
    (doubt,) = nesting_doubts(*(fit._fit for fit in fits))
    assert "could not be checked" in doubt
