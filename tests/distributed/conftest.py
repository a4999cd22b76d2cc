import pytest

from support.in_parts import cut, write
from support.samples import from_long


@pytest.fixture
def small_parts(monkeypatch):
    """Makes a streamed part of the usual sample about as long as one of its four files."""
    pytest.importorskip("pyarrow")
    monkeypatch.setattr("hevfast.data.distributed._parquet.PART_CELLS", 25_000)


@pytest.fixture
def streamed(small_parts, tmp_path_factory):
    """Writes a long frame to several files, and builds data that streams from them."""

    def build(frame, n_files=4, **options):
        folder = write(cut(frame, n_files), tmp_path_factory.mktemp("files"))
        return from_long(folder, stream=True, **options)

    return build
