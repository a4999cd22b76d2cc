"""Threads beside OpenMP's settings, other libraries that use it, forks and limits."""

import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import hevfast as hf
from hevfast._native._machine import _own_quota, at_most_threads, count_threads
from support.processes import printed

pytestmark = pytest.mark.skipif(
    sys.platform != "linux"
    or not hf.build_info()["openmp"]
    or min(len(os.sched_getaffinity(0)), _own_quota()) < 2,
    reason="needs Linux, OpenMP and two processors",
)
BINDINGS = [
    {"OMP_PROC_BIND": "true"},
    {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads"},
    {"OMP_PROC_BIND": "master"},
    {"OMP_PLACES": "cores"},
]
COUNT = "import hevfast; print(hevfast.build_info()['threads'])"
# `work` gives a digest of a pass's result, and whether other threads did a fair part of it.
WORK = """
    import hashlib, os, signal, time
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, and would count as work
    import numpy as np

    def work(threads=None):
        from hevfast import kernels

        V = np.sin(np.arange(400_000.0)).reshape(-1, 4)
        for _ in range(1 if threads == 1 else 15):  # a busy machine can keep a new thread waiting
            own, total = time.thread_time(), time.process_time()
            while time.process_time() - total < 0.2:
                log_p = kernels.hev_log_probabilities(V, [1, 2, 0.5, 1], threads=threads)
            if is_shared := time.thread_time() - own < 0.9 * (time.process_time() - total):
                break
        return hashlib.sha256(log_p).hexdigest(), is_shared

    def in_child(function):
        if not (child := os.fork()):
            signal.alarm(100)
            os._exit(0 if function() else 1)
        return os.waitpid(child, 0)[1] == 0
"""


@pytest.fixture(scope="module")
def other_library(tmp_path_factory):
    """Code that loads another user of OpenMP, and starts its threads."""
    folder = tmp_path_factory.mktemp("other")
    (folder / "other.c").write_text(
        "volatile int seen;\nvoid start(void) {\n#pragma omp parallel num_threads(2)\nseen = 1;\n}\n"
    )
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    subprocess.run(
        [*compiler, "-fopenmp", "-shared", "-fPIC", "other.c", "-o", "other.so"], cwd=folder, check=True
    )
    return f"import ctypes; ctypes.CDLL({str(folder / 'other.so')!r}).start()"


@pytest.mark.parametrize("binding", BINDINGS, ids=str)
def test_bound_threads_are_used_and_no_caller_is_pinned(binding):
    code = """
        from concurrent.futures import ThreadPoolExecutor

        mask = os.sched_getaffinity(0)
        def check():
            return [work(), work()][1] == (work(1)[0], True) and os.sched_getaffinity(0) == mask
        print(check(), ThreadPoolExecutor().submit(check).result(), in_child(lambda: work(2)[1]))
    """
    assert printed(WORK, code, COUNT, OMP_NUM_THREADS="2", **binding) == "True True True\n2"


@pytest.mark.parametrize("binding", BINDINGS[:2], ids=str)
def test_threads_are_used_when_another_library_pinned_the_caller(other_library, binding):
    code = "print(work()[1], work()[1])"
    assert printed(WORK, other_library, code, COUNT, OMP_NUM_THREADS="2", **binding) == "True True\n2"


def test_threads_are_used_when_another_copy_of_openmp_pinned_the_caller(tmp_path):
    """Wheels bring their own copy, under another name."""
    found = subprocess.run(
        ["gcc", "-print-file-name=libgomp.so.1"], capture_output=True, text=True, check=True
    )
    copy = tmp_path / "libgomp-own.so.1"
    copy.write_bytes(Path(found.stdout.strip()).read_bytes().replace(b"libgomp.so.1\0", b"libgomp-own1\0"))
    load = f"import ctypes; ctypes.CDLL({str(copy)!r}); assert len(os.sched_getaffinity(0)) == 1"
    code = "print(work()[1], work()[1], len(os.sched_getaffinity(0)))"
    assert printed(WORK, load, code, COUNT, OMP_PROC_BIND="true") == f"True True 1\n{printed(COUNT)}"


def test_a_narrow_mask_or_list_of_places_holds_under_binding():
    first = min(os.sched_getaffinity(0))
    narrow = f"import os; os.sched_setaffinity(0, [{first}])"
    assert printed(narrow, COUNT, OMP_PROC_BIND="true") == "1"
    assert printed("import hevfast.kernels", narrow, COUNT, OMP_PROC_BIND="true") == "1"
    assert printed(COUNT, OMP_PLACES=f"{{{first}}}") == "1"


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({"OMP_NUM_THREADS": "2,1"}, 2),
        ({"OMP_NUM_THREADS": "1,2"}, 1),
        ({"OMP_THREAD_LIMIT": "1"}, 1),
        ({"OMP_NUM_THREADS": "2", "OMP_DYNAMIC": "true"}, 2),
    ],
    ids=str,
)
def test_settings_of_openmp(settings, count):
    assert printed(WORK, "assert work()[0] == work(1)[0]", COUNT, **settings) == str(count)


def test_the_limit_on_threads_outranks_the_argument():
    assert printed(WORK, "print(work(2)[1])", OMP_THREAD_LIMIT="1") == "False"


def test_a_local_dask_cluster_does_not_limit_its_client():
    cluster = "import os, hevfast; os.environ.update(OMP_NUM_THREADS='1', MALLOC_TRIM_THRESHOLD_='65536')"
    assert printed(cluster, COUNT, "print(os.environ['OMP_NUM_THREADS'])") == f"{printed(COUNT)}\n1"
    assert printed("import os, hevfast; os.environ['OMP_NUM_THREADS'] = '1'", COUNT) == "1"


def test_offered_threads_are_taken_whatever_openmp_says():
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        with at_most_threads(2, offered=True):
            assert (count_threads(None), count_threads(1), count_threads(8)) == (2, 1, 2)
        with at_most_threads(2):
            assert count_threads(None) == 1


@pytest.mark.parametrize("parent", ["", "import hevfast.kernels", "work(2), work(2)"])
def test_children_and_grandchildren_use_threads_after_another_library_did(other_library, parent):
    code = """
        def agrees():
            return work(2) == work(2) == (work(1)[0], True)
        print(in_child(lambda: agrees() and in_child(agrees)), in_child(lambda: in_child(agrees)))
    """
    assert printed(WORK, parent, other_library, code) == "True True"


def test_the_child_of_a_parallel_parent_takes_one_thread_by_default():
    assert printed(WORK, "work(2); print(in_child(lambda: not work()[1]))") == "True"


@pytest.mark.parametrize(
    "limit",
    [
        "setrlimit(RLIMIT_AS, (int(open('/proc/self/statm').read().split()[0]) * getpagesize() + 2**24, -1))",
        "setrlimit(RLIMIT_NPROC, (1, 1)); os.getuid() or os.setuid(65534)  # root has no limit",
    ],
    ids=["addresses", "processes"],
)
def test_a_pass_goes_on_without_threads_that_cannot_start(limit):
    before = """
        import os
        from resource import *
        import numpy as np
        from hevfast.kernels import hev_log_probabilities

        V, out = np.sin(np.arange(40_000.0)).reshape(-1, 4), np.empty((10_000, 4))
        expected = hev_log_probabilities(V, [1, 2, 0.5, 1], threads=1)
    """
    after = """
        for _ in range(2):
            out.fill(0)
            print((hev_log_probabilities(V, [1, 2, 0.5, 1], out=out, threads=200) == expected).all())
    """
    assert printed(before, limit, after) == "True\nTrue"
