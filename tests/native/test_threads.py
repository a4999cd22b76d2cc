import math

import pytest

from hevfast._native._machine import cgroup_quota


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/jobs/mine", {"jobs/cpu.max": "300000 100000", "jobs/mine/cpu.max": "800000 100000"}, 3),
        (
            "3:cpu,cpuacct:/mine",
            {"cpu/mine/cpu.cfs_quota_us": "50000", "cpu/mine/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("", {}, math.inf),
    ],
)
def test_cgroup_quota(tmp_path, membership, files, cores):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_quota(tmp_path / "membership", tmp_path) == cores
