"""The public data sets, which the project does not ship."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("HEVFAST_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))


def data_file(name):
    """The file's path. A user who lacks it skips the test; CI fails."""
    path = FOLDER / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not in {FOLDER}")
    return path
