import os
import time
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hevfast as hf
from hevfast._native._machine import at_most_threads, count_threads
from hevfast.likelihood._objective import Objective
from support.in_parts import (
    MODELS,
    ROLES,
    UTILITY,
    assert_same_answers,
    assert_same_forecasts,
    assert_same_values,
    cut,
    dask_frame,
    fitted,
    sample,
    shuffled,
)
from support.samples import from_long

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes on loopback. Their nannies replace one that dies."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2, "memory_limit": 0}
    # Else Dask may copy a block to an idle worker, at a moment that no test can foresee.
    with dask.config.set({"distributed.scheduler.work-stealing": False}):
        own = distributed.LocalCluster(n_workers=2, **options)
    with own:
        yield own


@pytest.fixture
def client(cluster):
    # A client that is closed within its `with` stays Dask's scheduler, and later tests would ask for it.
    with dask.config.set(scheduler=None), distributed.Client(cluster) as own:
        own.wait_for_workers(2)
        yield own


def spread(frame, **options):
    return from_long(dask_frame(cut(frame)), **options)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


@pytest.mark.parametrize(
    ("scheduler", "name", "order"), [("threads", "hev", pd.DataFrame), ("sync", "mixed", shuffled)]
)
def test_without_a_client(scheduler, name, order):
    with dask.config.set(scheduler=scheduler):
        fit = MODELS[name][0].fit(spread(order(sample(name)), **ROLES))
    assert_same_answers(fit, fitted(name))
    assert_same_forecasts(fit, fitted(name))


def test_a_partition_may_know_only_its_own_categories():
    pieces = [piece.astype({"alt": "category", "region": "category"}) for piece in cut(sample())]
    assert_same_answers(hf.MNL(UTILITY).fit(from_long(dask_frame(pieces), **ROLES)), fitted())


def test_wide_partitions_may_each_number_their_rows_from_zero():
    long = sample().query("alt in ('bus', 'car')")
    wide = long.pivot(index="case", columns="alt", values=["cost", "choice"]).dropna()
    wide = wide[wide["choice"].sum(axis=1) == 1]
    wide = wide["cost"].assign(went=wide["choice"].idxmax(axis=1)).rename_axis(columns=None)
    frame = dask_frame([piece.reset_index(drop=True) for piece in cut(wide)])
    layout = {"choice": "went", "alternatives": ["bus", "car"], "attributes": {"cost": "{alt}"}}
    fit, whole = (hf.MNL("cost").fit(hf.ChoiceData.from_wide(x, **layout)) for x in (frame, frame.compute()))
    assert_same_answers(fit, whole)
    assert fit.predict().index.equals(whole.predict().index)


def test_choosers_may_be_a_dask_frame_or_several_files(tmp_path):
    people = pd.DataFrame({"went": np.arange(60) % 7 % 3})
    people.to_parquet(tmp_path / "a.parquet")
    values = [
        hf.MNL("jobs | 0").fit(hf.ChoiceData.from_tables(one, {"jobs": [3, 1, 2]}, choice="went")).llf
        for one in (people, dask_frame(cut(people)), tmp_path)
    ]
    assert len(set(values)) == 1


def test_every_model_on_a_cluster(client):
    """Each pass costs a round of tasks, so the models share one sample and are compared at one point."""
    data, whole = spread(sample(), **ROLES), from_long(sample(), **ROLES)
    for model, _ in MODELS.values():
        likelihood, expected = model.bind(data), model.bind(whole)
        assert likelihood.names == expected.names
        x = expected.start + np.linspace(-0.1, -0.05, len(expected.names))
        assert_allclose(likelihood.hessian(x), expected.hessian(x), rtol=1e-10, atol=1e-9)


def test_a_non_linear_model_on_a_cluster(client):
    options = {"wtp_space": "cost", "scale": hf.Scale("income"), "parameters": ["k"]}
    model = hf.MNL("I(time * exp(k * income)) | 0", **options)
    fit, whole = model.fit(spread(sample(), **ROLES)), model.fit(from_long(sample(), **ROLES))
    assert_same_answers(fit, whole)
    assert_same_values(fit.elasticities("income"), whole.elasticities("income"))


def test_latent_classes_on_a_cluster(client):
    whole = fitted("classes")
    fit = MODELS["classes"][0].fit(spread(sample("classes"), **ROLES), start=whole.params.round(1))
    assert_same_answers(fit, whole)
    assert_same_values(fit.membership(conditional=True), whole.membership(conditional=True))


def test_workers_regroup_rows_that_come_in_any_order(client):
    fit = MODELS["mixed"][0].fit(from_long(dask_frame(cut(shuffled(sample("mixed")), 2)), **ROLES))
    assert_same_answers(fit, fitted("mixed"))
    assert_same_forecasts(fit, fitted("mixed"))


def test_a_fit_is_applied_on_a_cluster(client):
    assert_same_values(fitted().shares(dask_frame(cut(sample(), 2))), fitted().shares())


def test_only_parameters_and_sums_travel(client, monkeypatch):
    import cloudpickle

    likelihood, sent = hf.HEV(UTILITY).bind(spread(sample("hev"), **ROLES)), []
    smallest = min(likelihood._objective.parts.map(lambda packed: packed.tasks.x.nbytes))
    monkeypatch.setattr(
        "hevfast.data.distributed._dask._dumps",
        lambda steps: sent.append(cloudpickle.dumps(steps)) or sent[-1],
    )
    client.run(lambda dask_worker: dask_worker.transfer_outgoing_log.clear())
    for _ in range(5):
        likelihood.hessian(likelihood.start)
    logs = client.run(lambda dask_worker: [entry["keys"] for entry in dask_worker.transfer_outgoing_log])
    moved = {key: size for log in logs.values() for sizes in log for key, size in sizes.items()}
    assert {key[0].split("-")[1] for key in moved} == {"sums"}, moved
    assert len(sent) == 5
    assert max(*map(len, sent), *moved.values()) < smallest / 4


def test_blocks_leave_the_workers_with_the_fit_and_tables_with_the_data(client):
    def held():
        return [str(key) for keys in client.has_what().values() for key in keys]

    fit = hf.MNL(UTILITY).fit(spread(sample()))
    assert held()
    assert eventually(lambda: not any("pack" in key for key in held()))
    del fit
    assert eventually(lambda: not held())


def test_the_tasks_of_a_worker_share_its_threads(client):
    parts = spread(sample())._sample.parts
    shares = list(parts.map(lambda table: (os.getpid(), count_threads(16))))
    tasks = Counter(worker for worker, _ in shares)
    assert max(tasks.values()) > 1
    assert [threads for _, threads in shares] == [2 if tasks[worker] == 1 else 1 for worker, _ in shares]
    assert list(parts.select([0]).map(lambda table: count_threads(16))) == [2]


def test_a_worker_gives_its_threads_unless_the_user_limits_them(client, monkeypatch):
    with at_most_threads(2, offered=True):
        possible = count_threads(None)
    if possible < 2 or set(client.run(os.getenv, "OMP_NUM_THREADS").values()) != {"1"}:
        pytest.skip("needs two cores, and workers with Dask's own setting")
    part = spread(sample())._sample.parts.select([0])
    for users_own, expected in [(False, (2, 1)), (True, (1, 1))]:
        monkeypatch.setattr("hevfast.data.distributed._dask._USER_LIMITS", users_own)
        assert part.first(lambda table: (count_threads(None), count_threads(1))) == expected


def test_a_mistake_on_a_worker_is_raised_here(client):
    frame = sample().assign(cost=lambda rows: rows["cost"].where(rows["case"] != 14003))
    with pytest.raises(hf.DataError, match="'cost'.*14003"):
        hf.MNL(UTILITY).fit(spread(frame))


def test_a_fit_outlives_its_client_and_says_what_does_not(client):
    fit = hf.MNL(UTILITY).fit(spread(sample(), **ROLES))
    client.close()
    assert "cost" in str(fit.summary())
    assert_same_values(fit.shares(sample()), fitted().shares())
    with pytest.raises(hf.DataError, match="client that holds this data is closed"):
        fit.shares()


def test_a_worker_that_is_killed_in_mid_fit_changes_nothing(client, monkeypatch):
    import psutil

    data, model = spread(sample("hev"), **ROLES), MODELS["hev"][0]
    undisturbed, usual, passes, killed = model.fit(data), Objective.__call__, [], []

    def kill_at_the_third_pass(objective, *args):
        passes.append(args)
        if len(passes) == 3:
            (holder, *_), *_ = client.who_has(objective.parts._futures).values()
            killed.append(psutil.Process(client.run(os.getpid)[holder]))
            assert killed[0] in psutil.Process().children(recursive=True)
            killed[0].kill()
        return usual(objective, *args)

    monkeypatch.setattr(Objective, "__call__", kill_at_the_third_pass)
    fit = model.fit(data)
    assert len(passes) > 4
    assert eventually(lambda: not killed[0].is_running())
    assert fit.params.equals(undisturbed.params)
    assert fit.bse.equals(undisturbed.bse)
    assert_same_answers(fit, fitted("hev"))


def test_adaptive_draws_and_earlier_choices_on_a_cluster(client):
    frame, model = sample("mixed"), hf.MixedLogit(hf.MNL(UTILITY), {"cost": "normal"})
    here, there = from_long(frame, **ROLES), spread(frame, **ROLES)
    fit = model.fit(here)
    assert_allclose(model.fit(there).params, fit.params, atol=1e-5)
    assert_same_values(fit.shares(there, conditional=here), fit.shares(conditional=True))
    assert_same_values(fit.shares(here, conditional=there), fit.shares(conditional=True))
