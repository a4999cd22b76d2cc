"""Programs run in a process of their own, for what cannot be undone in this one."""

import os
import subprocess
import sys
import textwrap


def printed(*code, cwd=None, **environment):
    """What these pieces of a program print, under no setting of OpenMP's but those given."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_"))}
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(map(textwrap.dedent, code))],
        env=kept | {"OMP_WAIT_POLICY": "passive"} | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
