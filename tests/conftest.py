import gc
import os
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from alft import cli

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
# The suite runs one worker on each core.
os.environ["OMP_NUM_THREADS"] = "1"

gc.set_threshold(100_000)  # The default collects too often while large libraries load.
_frozen = {"modules": 0}

settings.register_profile("alft", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("alft")


def pytest_addoption(parser):
    devices = "cuda", "cpu", "strict"
    parser.addoption("--device", choices=devices, default="cuda", help="where tests/gpu run")


@pytest.fixture(scope="session", autouse=True)
def cache_of_this_test_run(tmp_path_factory):
    root = tmp_path_factory.getbasetemp()
    shared_by_workers = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    os.environ["ALFT_CACHE"] = str(shared_by_workers / "cache")


@pytest.fixture(autouse=True)
def imports_are_no_garbage():
    """Accelerate collects garbage whenever training starts, and would look through every module."""
    yield
    if len(sys.modules) != _frozen["modules"]:
        _frozen["modules"] = len(sys.modules)
        gc.collect()
        gc.freeze()


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the public data sets in ../shared, which are not part of the project")
    return folder


@dataclass
class Result:
    code: int
    out: str
    err: str


@pytest.fixture
def alft(capsys, caplog, tmp_path, monkeypatch):
    """Runs a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        caplog.clear()
        with warnings.catch_warnings(action="default"):
            returned = cli.main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert returned == code, err
        return Result(returned, out, err + "\n".join(caplog.messages))

    return run


@pytest.fixture
def own_precision():
    """Accelerate keeps the first precision that a process asks for."""
    from accelerate.state import AcceleratorState

    AcceleratorState._reset_state(True)
    yield
    AcceleratorState._reset_state(True)
