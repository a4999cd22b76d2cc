"""What becomes of data on a cluster that loses it."""

import threading

import numpy as np
import pytest

import hevfast as hf
from support.in_parts import BARE, cut, dask_frame, sample
from support.samples import from_long

pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture
def client():
    """One worker, within this process, so that a new one comes at once."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=1, memory_limit=0, **options) as cluster,
        distributed.Client(cluster) as own,
    ):
        yield own


def lose_workers(client, replace=True):
    cluster = client.cluster
    for worker in list(cluster.workers.values()):
        cluster.sync(worker.close)
    if replace:
        cluster.scale(len(cluster.workers) + 1)
        client.wait_for_workers(1)


def spread(change=None):
    frame = dask_frame(cut(sample(n=200), 2))
    return from_long(frame if change is None else frame.map_partitions(change, meta=frame._meta))


def noisy(name):
    return lambda rows: rows.assign(**{name: np.random.default_rng().random(len(rows))})


@pytest.mark.parametrize(
    ("change", "message"),
    [(noisy("cost"), "'cost' came back different"), (lambda rows: rows.sample(frac=1), "rows came back")],
)
def test_a_frame_that_comes_back_different_is_noticed(client, change, message):
    likelihood = hf.MNL(BARE).bind(spread(change))
    likelihood.value(likelihood.start)
    lose_workers(client)
    with pytest.raises(hf.DataError, match=f"{message}.*Write the frame to Parquet"):
        likelihood.value(likelihood.start)


def test_a_column_that_is_not_used_may_come_back_different(client):
    data = spread(noisy("income"))
    likelihood = hf.MNL(BARE).bind(data)
    before = likelihood.value([-1, -1])
    lose_workers(client)
    assert likelihood.value([-1, -1]) == before
    with pytest.raises(hf.DataError, match="'income' came back different"):
        hf.MNL("cost | income").bind(data)


def test_a_source_that_has_gone_is_named(client, tmp_path):
    (path := tmp_path / "source").touch()
    data = spread(lambda rows: path.stat() and rows)
    path.unlink()
    lose_workers(client)
    with pytest.raises(hf.DataError, match="Dask could not compute.*FileNotFoundError"):
        hf.MNL(BARE).fit(data)


def test_scattered_rows_cannot_be_computed_again(client):
    import dask.dataframe as dd

    rows = sample(n=200)
    data = from_long(dd.from_delayed(client.scatter([rows]), meta=rows.iloc[:0]))
    lose_workers(client)
    with pytest.raises(hf.DataError, match="has lost this data"):
        hf.MNL(BARE).fit(data)


@pytest.mark.parametrize("how", ["restart", "cancel"])
def test_data_that_the_client_dropped_must_be_built_again(client, how):
    data = spread()
    client.restart(wait_for_workers=False) if how == "restart" else client.cancel(data._sample.parts._futures)
    for use in (hf.MNL(BARE).fit, len, hf.ChoiceData.to_frame):
        with pytest.raises(hf.DataError, match="has lost this data.*Build the data again"):
            use(data)


def test_a_cluster_without_workers_is_not_waited_for_for_ever(client, monkeypatch):
    monkeypatch.setattr("hevfast.data.distributed._dask._PATIENCE", 0.5)
    data = spread()
    lose_workers(client, replace=False)
    with pytest.raises(hf.DataError, match="has had no worker"):
        hf.MNL(BARE).fit(data)


@pytest.mark.parametrize("what", ["client", "cluster"])
def test_closing_in_mid_pass_ends_the_wait(client, what):
    data = spread()
    lose_workers(client, replace=False)
    closing = threading.Timer(0.3, (client if what == "client" else client.cluster).close)
    closing.start()
    with pytest.raises(hf.DataError, match="uild the data again"):
        hf.MNL(BARE).fit(data)
    closing.join()
