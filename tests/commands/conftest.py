import warnings
from dataclasses import dataclass

import pytest

from alft import cli
from tests.launching import QUICK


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
def train(alft):
    return lambda *overrides, code=0: alft("train", *QUICK, "output_dir=run", *overrides, code=code)


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A finished run, for tests that only read it."""
    folder = tmp_path_factory.mktemp("finished") / "run"
    assert cli.main(["train", *QUICK, f"output_dir={folder}"]) == 0
    return folder
