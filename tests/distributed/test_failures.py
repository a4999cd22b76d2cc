import errno
import gc
import tempfile

import numpy as np
import pandas as pd
import pytest

import hevfast as hf
from hevfast.likelihood._structure import KernelStructure
from support.in_parts import ROLES, UTILITY, cut, sample, shuffled, write
from support.samples import from_long


@pytest.fixture
def open_files(monkeypatch, tmp_path):
    """Counts the temporary files that are open. None may ever have a name."""
    made, make, folder = [], tempfile.TemporaryFile, tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **options: made.append(make(dir=folder, **options)) or made[-1]
    )

    def count():
        assert made
        assert not list(folder.iterdir())
        return sum(not file.closed for file in made)

    gc.disable()  # a file must not wait for the collector
    yield count
    gc.enable()


@pytest.mark.parametrize("order", [pd.DataFrame, shuffled])
def test_temporary_files_go_with_the_fit_and_with_the_data(streamed, open_files, order):
    data = streamed(order(sample()), **ROLES)
    of_data = open_files()
    fit = hf.MNL(UTILITY).fit(data)
    fit.cov_params("bhhh"), fit.fit_measures()
    assert 0 < open_files() == of_data <= 2
    del data, fit
    assert open_files() == 0


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("stage", ["pack", "sums"])
def test_temporary_files_go_after_a_failure(streamed, open_files, monkeypatch, stage, failure):
    data, usual, during = streamed(sample()), getattr(KernelStructure, stage), []
    of_data = open_files()

    def fail_later(*args):
        during.append(open_files())
        if len(during) == 3:
            raise failure
        return usual(*args)

    monkeypatch.setattr(KernelStructure, stage, fail_later)
    with pytest.raises(failure) as caught:  # which holds the traceback, as a notebook does
        hf.MNL(UTILITY).fit(data)
    assert caught.tb is not None
    assert open_files() == of_data == during[-1] - 1


@pytest.mark.parametrize("order", [pd.DataFrame, shuffled])
def test_temporary_files_go_when_the_data_is_refused(streamed, open_files, order):
    frame = sample().assign(choice=lambda rows: rows["choice"] * (rows["case"] != 14003))
    with pytest.raises(hf.DataError, match="Case 14003 has no chosen alternative") as caught:
        streamed(order(frame), **ROLES)
    assert caught.tb is not None
    assert open_files() == 0


def test_a_full_disk_names_the_remedy(streamed, monkeypatch):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(hf.DataError, match="No space left.*TMPDIR"):
        streamed(sample())


def test_a_row_that_is_repeated_in_another_file_is_seen(streamed):
    with pytest.raises(hf.DataError, match="Case 3 has a duplicate row"):
        streamed(pd.concat([sample(), sample()[:1]]))


def test_a_missing_value_in_a_late_part_names_its_case(streamed):
    frame = sample().assign(cost=lambda rows: rows["cost"].where(rows["case"] != 14003))
    with pytest.raises(hf.DataError, match="'cost'.*14003"):
        hf.MNL(UTILITY).fit(streamed(frame))


def test_people_and_clusters_that_cross_are_refused(streamed):
    frame = sample().assign(town=lambda rows: rows["case"] % 11)
    with pytest.raises(hf.DataError, match="cross each other.*Leave out panel="):
        streamed(frame, **ROLES)


def test_a_file_that_changes_is_not_read(small_parts, tmp_path):
    data = from_long(write(cut(sample()), tmp_path), stream=True)
    sample()[:50].to_parquet(tmp_path / "part.3.parquet")
    with pytest.raises(hf.DataError, match="part.3.parquet.*changed or gone"):
        hf.MNL(UTILITY).fit(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows, path: rows.drop(columns="cost").to_parquet(path), "'cost' is in.*not in.*part.4"),
        (lambda rows, path: rows.astype({"cost": str}).to_parquet(path), "'cost' holds.*part.4.*one type"),
        (lambda rows, path: path.write_bytes(path.read_bytes()[:-9]), "part.4.*not a whole Parquet file"),
    ],
)
def test_files_must_agree(small_parts, tmp_path, spoil, message):
    pieces = cut(sample())
    spoil(pieces[4], write(pieces, tmp_path) / "part.4.parquet")
    with pytest.raises(hf.DataError, match=message):
        hf.MNL(UTILITY).fit(from_long(tmp_path, stream=True))


def test_what_cannot_be_streamed_is_refused(small_parts, tmp_path):
    folder = write(cut(sample()), tmp_path / "files")
    sample().to_csv(tmp_path / "trips.csv")
    for frame, options, message in [
        (sample(), {}, "needs Parquet files or a Dask frame"),
        (tmp_path / "trips.csv", {}, "not a whole Parquet file"),
        (tmp_path / "*.pq", {}, "No file matches"),
        ([folder, folder], {}, "named twice"),
        ([1, 2], {}, "paths of Parquet files"),
        (folder, {"read": {"na": "?"}}, "read= does not apply"),
        (folder, {"where": "cost > 99"}, "No case passes"),
        (folder, {"stream": "yes"}, "True, False or None"),
    ]:
        with pytest.raises(hf.DataError, match=message):
            from_long(frame, **{"stream": True} | options)


def test_several_choices_in_a_case_are_warned_of_once(streamed):
    frame = sample().assign(choice=lambda rows: np.maximum(rows["choice"], rows["case"] % 1000 == 3))
    with pytest.warns(hf.HevfastWarning, match="more than one chosen") as caught:
        streamed(frame)
    assert len(caught) == 1
    assert caught[0].filename.endswith("samples.py")
