import shutil
from pathlib import Path

import pytest

from hevfast.cli import main
from hevfast.optimize import _checkpoint

FOLDER = Path(__file__).parents[1] / "results" / "version_1"


@pytest.mark.parametrize("name", ["hev", "nested", "latent_class", "mixed"])
def test_the_digests_of_a_stored_checkpoint_still_match(name, tmp_path, monkeypatch, capsys):
    """They are compared only under the number of the version that wrote them."""
    monkeypatch.setattr(_checkpoint, "__version__", "0.1.0")
    checkpoint = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    assert main(["fit", str(FOLDER / f"{name}.toml"), "--checkpoint", checkpoint]) == 0
    assert "checkpoint" not in capsys.readouterr().err
