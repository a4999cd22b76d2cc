"""Memory that runs out, disks that fill, and streams that close."""

import errno
import inspect
import io
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pytest

import hevfast as hf
from hevfast._native._machine import cgroup_memory
from hevfast.likelihood._objective import Objective
from support.processes import printed
from support.samples import UTILITY, from_long, long_frame

resource = pytest.importorskip("resource")
MODEL = hf.HEV(UTILITY)


@pytest.fixture(scope="module")
def data():
    return from_long(long_frame())


@pytest.fixture(scope="module")
def whole(data):
    return MODEL.fit(data)


@pytest.fixture
def on_pass(monkeypatch):
    """Calls a function before the nth pass, and lists the passes."""
    usual = Objective.__call__

    def arrange(n, function):
        passes = []

        def counted(*args, **options):
            passes.append(args)
            if len(passes) == n:
                function()
            return usual(*args, **options)

        monkeypatch.setattr(Objective, "__call__", counted)
        return passes

    return arrange


def raising(error):
    def fail(*args, **options):
        raise error

    return fail


@contextmanager
def files_up_to(size):
    """A write stops short at this size and then fails, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    "error",
    [MemoryError(), OSError(errno.ENOMEM, "Cannot allocate memory"), RuntimeError("can't start new thread")],
    ids=repr,
)
def test_a_fit_out_of_memory_keeps_its_best_estimates(data, whole, on_pass, error):
    on_pass(6, raising(error))
    with pytest.raises(MemoryError, match="not enough memory.*Parquet") as caught:
        MODEL.fit(data)
    shortage = pickle.loads(pickle.dumps(caught.value))  # as it comes back from a worker
    assert isinstance(shortage, hf.HevfastError)
    assert MODEL.bind(data).value(shortage.params) == pytest.approx(shortage.history.llf.max())
    assert MODEL.fit(data, start=shortage.params).llf == pytest.approx(whole.llf)


def test_other_errors_stay_as_they_are(data, on_pass):
    on_pass(2, raising(RuntimeError("something else")))
    with pytest.raises(RuntimeError, match="something else"):
        MODEL.fit(data)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on addresses")
def test_every_stage_says_so_under_a_limit_on_memory():
    code = """
        from resource import *
        import numpy as np, hevfast as hf

        trips = hf.datasets.corridor(300_000)
        build = lambda: hf.ChoiceData.from_long(trips[::-1], case="case", alt="alt", choice="choice")
        data, model = build(), hf.MNL("cost + ivt + ovt")
        fit, bound, V = model.fit(data), model.bind(data), np.zeros((10**6, 4))
        stages = [build, data.to_frame, lambda: model.fit(data), lambda: model.bind(data), fit.predict]
        stages += [lambda: bound.scores(fit.params), lambda: hf.kernels.mnl_log_probabilities(V)]
        for stage in stages:
            size = int(open("/proc/self/statm").read().split()[0]) * getpagesize()
            setrlimit(RLIMIT_AS, (size + 2**20, -1))
            try:
                stage()
            except MemoryError as error:
                print(isinstance(error, hf.HevfastError))
            setrlimit(RLIMIT_AS, (-1, -1))
        assert model.fit(data).llf == fit.llf
    """
    assert printed(code, MALLOC_MMAP_THRESHOLD_="65536", MALLOC_ARENA_MAX="1").split() == ["True"] * 7


def test_a_design_beyond_the_cgroup_is_refused_before_the_process_is_killed(monkeypatch):
    data = hf.ChoiceData.from_long(hf.datasets.corridor(30_000), case="case", alt="alt", choice="choice")
    monkeypatch.setattr("hevfast._native._machine.cgroup_memory", lambda *paths: 2**26)
    with pytest.raises(MemoryError, match="The design needs") as caught:
        hf.MNL(" + ".join(f"sin(cost * {k})" for k in range(1, 200))).fit(data)
    assert isinstance(caught.value, hf.DataError)


@pytest.mark.parametrize(
    ("membership", "files", "limit"),
    [
        ("0::/", {"memory.max": "max\n"}, np.inf),
        ("0::/jobs/mine", {"jobs/memory.max": "1000\n", "jobs/mine/memory.max": "max\n"}, 1000),
        ("4:memory:/mine\n1:cpu:/other", {"memory/mine/memory.limit_in_bytes": "2000\n"}, 2000),
    ],
)
def test_limits_of_cgroups(tmp_path, membership, files, limit):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_memory(tmp_path / "membership", tmp_path) == limit


def test_guarded_functions_keep_their_signatures_and_pickle(data):
    assert "threads" in inspect.signature(MODEL.fit).parameters
    assert "maximum likelihood" in MODEL.fit.__doc__
    for function in hf.kernels.mnl_logsums, hf.ChoiceData.from_long:
        assert pickle.loads(pickle.dumps(function)) == function
    with pytest.warns(hf.HevfastWarning) as caught:
        pickle.loads(pickle.dumps(MODEL.fit))(data, maxiter=0)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("room", [0, 100, 4000])
def test_a_fit_outlasts_the_room_for_its_checkpoint(data, whole, tmp_path, on_pass, room):
    path, first = tmp_path / "checkpoint", on_pass(0, None)
    with pytest.warns(hf.HevfastWarning, match="Cannot write the checkpoint") as caught, files_up_to(room):
        fit = MODEL.fit(data, checkpoint=path)
    assert [warning.filename for warning in caught] == [__file__]
    assert fit.params.equals(whole.params)
    assert list(tmp_path.iterdir()) == [path] * (room == 4000)

    second = on_pass(0, None)
    with warnings.catch_warnings(action="error"):
        assert MODEL.fit(data, checkpoint=path).params.equals(whole.params)
    assert (len(second) < len(first)) == (room == 4000)


def test_a_fit_outlasts_the_folder_of_its_checkpoint(data, whole, tmp_path, on_pass):
    (folder := tmp_path / "scratch").mkdir()
    on_pass(4, lambda: shutil.rmtree(folder))
    with pytest.warns(hf.HevfastWarning, match="must start anew"):
        assert MODEL.fit(data, checkpoint=folder / "checkpoint").params.equals(whole.params)


def test_a_checkpoint_that_turned_read_only_still_resumes(data, whole, tmp_path, monkeypatch, on_pass):
    path, first = tmp_path / "checkpoint", on_pass(0, None)
    MODEL.fit(data, checkpoint=path)
    monkeypatch.setattr(os, "truncate", raising(OSError(errno.EROFS, "Read-only file system")))
    second = on_pass(0, None)
    with pytest.warns(hf.HevfastWarning, match="Read-only"):
        assert MODEL.fit(data, checkpoint=path).params.equals(whole.params)
    assert len(second) < len(first)


@pytest.mark.parametrize("method", ["save", "export_coefficients"])
def test_a_full_disk_leaves_the_old_file_and_the_fit(data, tmp_path, method):
    write, path = getattr(hf.MNL(UTILITY).fit(data), method), tmp_path / "file"
    write(path)
    before = path.read_bytes()
    with pytest.raises(hf.DataError, match="Cannot write"), files_up_to(20):
        write(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


class Full(io.StringIO):
    write = flush = raising(OSError(errno.ENOSPC, "No space left on device"))


@pytest.mark.parametrize("progress", [True, None])
@pytest.mark.parametrize("state", ["closed", "full", "missing"])
def test_a_fit_needs_no_stream_for_its_progress(data, whole, monkeypatch, state, progress):
    stream = {"closed": io.StringIO(), "full": Full(), "missing": None}[state]
    if state == "closed":
        stream.close()
    with monkeypatch.context() as patch:
        patch.setattr("hevfast.optimize._monitor.QUIET_SECONDS", 0)
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        fit = MODEL.fit(data, progress=progress)
    assert fit.params.equals(whole.params)


@pytest.fixture
def command(tmp_path):
    """A command that fits and warns, because it may take only two steps."""
    hf.datasets.corridor(500).to_csv(tmp_path / "trips.csv", index=False)
    (tmp_path / "model.toml").write_text(
        '[data]\nfile = "trips.csv"\nlayout = "long"\ncase = "case"\nalt = "alt"\nchoice = "choice"\n'
        '[model]\nkind = "hev"\nutility = "cost + ivt"\n[fit]\nmaxiter = 2\n'
    )
    return ["fit", str(tmp_path / "model.toml"), "--out", str(tmp_path / "fit.json")]


def test_the_command_line_gives_the_best_estimates_when_memory_runs_out(command, on_pass, capsys):
    from hevfast.cli import main

    on_pass(4, raising(MemoryError()))
    assert main(command) == 2
    message = capsys.readouterr().err
    assert message.startswith("hevfast: error: There is not enough memory.")
    assert '[fit.start]\n"' in message


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
@pytest.mark.parametrize(
    ("redirection", "status"), [(">&-", 1), ("2>&-", 1), ("2>/dev/full", 1), ("--json >/dev/full", 2)]
)
def test_the_command_line_saves_the_fit_whatever_its_streams(command, redirection, status):
    shell = ["sh", "-c", f'"$@" {redirection}', "sh", sys.executable, "-m", "hevfast"]
    done = subprocess.run([*shell, *command], capture_output=True, text=True)
    assert done.returncode == status
    assert all(line.startswith("hevfast: ") for line in done.stderr.splitlines())
    assert np.isfinite(hf.load(command[-1]).llf)
