import sys
import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def release():
    """Tests of another release parametrise this."""
    return 1


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    """Works in a folder that holds what the release stored."""
    with tarfile.open(Path(__file__).with_name(f"stored_{release}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)
