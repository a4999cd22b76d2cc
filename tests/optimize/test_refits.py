"""Refits on one `ChoiceData` reuse its preparation, and never a stale one."""

import gc
import pickle
import weakref

import numpy as np
import pytest

import hevfast as hf
from hevfast.data._choice_data import sample_of
from hevfast.spec._pack import Packer
from support.samples import from_long, long_frame


@pytest.fixture
def packings(monkeypatch):
    made, block = [], Packer.block
    monkeypatch.setattr(Packer, "block", lambda *args, **options: made.append(1) or block(*args, **options))
    return made


def columns_of(frame):
    return {name: frame[name].to_numpy().copy() for name in frame}


def test_refits_stop_packing_and_give_the_same_bits(packings):
    data = from_long(long_frame(200))
    fits = [hf.HEV("cost + time").fit(data, cov="robust") for _ in range(6)]
    assert len(packings) == 3
    assert all(fit.params.equals(fits[0].params) and fit.bse.equals(fits[0].bse) for fit in fits)


def test_restrictions_do_not_leak_between_refits():
    frame, model = long_frame(200), hf.MNL("cost + time")
    data = from_long(frame)
    for options in [
        {},
        {},
        {"fixed": {"cost": -1}},
        {},
        {"bounds": {"time": (0, 1)}},
        {"start": {"cost": 1}},
        {},
    ]:
        assert model.fit(data, **options).params.equals(model.fit(from_long(frame), **options).params)


def test_a_column_that_is_changed_in_place_is_seen():
    columns, model = columns_of(long_frame(200)), hf.MNL("cost + time")
    data = from_long(columns)
    before = [model.fit(data).params for _ in range(3)][-1]
    columns["cost"] *= 2
    assert model.fit(data).params["cost"] == pytest.approx(before["cost"] / 2)
    columns["cost"][3] = np.nan
    with pytest.raises(hf.DataError, match="cost"):
        model.fit(data)


def test_what_is_kept_is_neither_pickled_nor_immortal():
    data, model = from_long(long_frame(200)), hf.MNL("cost + time")
    size = len(pickle.dumps(data))
    for _ in range(3):
        model.fit(data)
    assert len(pickle.dumps(data)) < size + 500
    kept = weakref.ref(sample_of(data).kept)
    del data
    gc.collect()
    assert kept() is None
