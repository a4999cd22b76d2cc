import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from support.choice_frames import table_of
from support.in_parts import ROLES, UTILITY, assert_same_answers, fitted, sample
from support.samples import from_long

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_numbers_are_read_in_place_and_no_column_passes_through_pandas(make, monkeypatch):
    frame, lengths = make(sample().to_dict("list")), []

    def noting_its_length(usual):
        def construct(self, *args, **options):
            usual(self, *args, **options)
            lengths.append(len(self))

        return construct

    with monkeypatch.context() as patch:
        for kind in (pd.DataFrame, pd.Series):
            patch.setattr(kind, "__init__", noting_its_length(kind.__init__))
        patch.setattr("hevfast.data._source.PandasSource", None)
        data = from_long(frame, **ROLES)
        fit = hf.MNL(UTILITY).fit(data)
        assert len(fit.params) in lengths
    assert max(lengths) < len(data)
    assert np.shares_memory(table_of(data).store["cost"].fetch(), frame["cost"].to_numpy())
    assert_same_answers(fit, fitted())
