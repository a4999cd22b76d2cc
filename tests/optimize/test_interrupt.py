"""Real signals, sent to a fit in a process of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

import hevfast as hf
from support.every_model import fit_named, fitted
from support.inside import fitted_data

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

# After some real passes, the next one runs the kernel for many minutes. So a signal that is answered at all
# was answered inside a pass, and no clock need judge.
SCRIPT = """
import json, signal, sys
import numpy as np
import hevfast as hf
from hevfast.likelihood._objective import Objective
from support.every_model import fit_named, long_data, panel_frame

signal.signal(signal.SIGINT, signal.default_int_handler)
name, before, checkpoint = sys.argv[1], int(sys.argv[2]), sys.argv[3] or None
slow = hf.MixedLogit(hf.HEV("cost + ivt"), {"cost": "normal"}, 1_000_000, sequence="random")
data, _, structure = slow._specification.prepare(long_data(panel_frame(20_000))._sample)
endless, compute = Objective.on(structure, data, 2), Objective.__call__

def counted(objective, *arguments):
    global before
    before -= 1
    if before < 0:
        print("inside", flush=True)
        compute(endless, np.array([parameter.start for parameter in structure.parameters]), 2)
    return compute(objective, *arguments)

Objective.__call__ = counted
try:
    fit_named(name, checkpoint=checkpoint)
except KeyboardInterrupt as interrupt:
    last = interrupt.__traceback__
    while last.tb_next:
        last = last.tb_next
    where = last.tb_frame.f_code.co_filename
    print(json.dumps([where, interrupt.history["llf"].tolist(), interrupt.params.to_dict()]))
"""


@contextmanager
def inside_a_long_pass(name, passes_before, checkpoint):
    folders = [Path(hf.__file__).parents[1], Path(__file__).parents[1]]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, "-c", SCRIPT, name, str(passes_before), str(checkpoint)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as child:
        try:
            assert child.stdout.readline() == "inside\n"
            time.sleep(0.3)
            yield child
        finally:
            child.kill()


def recorded_passes(path):
    """How many passes a checkpoint has, by the layout in docs/formats.md."""
    content, count = path.read_bytes().partition(b"\n")[2], 0
    while content:
        count += content[:16].strip() != b"best"
        content = content[28 + int.from_bytes(content[16:24], "little") :]
    return count


@pytest.mark.parametrize("with_checkpoint", [False, True])
def test_ctrl_c_is_answered_inside_a_pass_and_loses_no_iteration(with_checkpoint, tmp_path):
    path, whole = tmp_path / "checkpoint", fitted("hev")
    with inside_a_long_pass("hev", 7, path if with_checkpoint else "") as child:
        child.send_signal(signal.SIGINT)
        where, history, params = json.loads(child.communicate(timeout=30)[0])
    assert where.endswith(".pyx")
    assert history == whole.history["llf"][whole.history["passes"] <= 7].tolist()
    assert whole.model.bind(fitted_data(whole)).value(list(params.values())) == pytest.approx(
        history[-1], rel=1e-12
    )
    if with_checkpoint:
        assert recorded_passes(path) == 7
        assert fit_named("hev", checkpoint=path).params.equals(whole.params)


def test_a_killed_fit_resumes(tmp_path):
    path = tmp_path / "checkpoint"
    with inside_a_long_pass("latent_class", 40, path) as child:
        child.kill()
        assert child.wait() == -signal.SIGKILL
    assert recorded_passes(path) == 40
    assert fit_named("latent_class", checkpoint=path).params.equals(fitted("latent_class").params)
    fit_named("latent_class", checkpoint=tmp_path / "whole")
    assert path.read_bytes() == (tmp_path / "whole").read_bytes()
