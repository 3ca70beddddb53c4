"""The files in tests/versions are the two ends of the ranges that pyproject.toml admits."""

import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from alft import __version__
from tests.launching import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
RANGES = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}


def pins(file):
    lines = (line.partition("==") for line in (ROOT / file).read_text().splitlines())
    return {canonicalize_name(name): Version(pin) for name, _, pin in lines if pin}


@pytest.mark.parametrize("name", RANGES)
def test_the_oldest_tested_version_is_the_least_that_is_admitted(name):
    (least,) = (Version(bound.version) for bound in RANGES[name] if bound.operator == ">=")
    assert pins("tests/versions/oldest.txt")[name] == least, "Run `make versions`."


def test_the_default_trl_is_the_newest_and_no_later_minor_version_is_admitted():
    newest = pins("tests/versions/newest.txt")["trl"]
    assert pins("constraints.txt")["trl"] == pins("tests/engines/constraints.txt")["trl"] == newest
    assert newest in RANGES["trl"] and f"{newest.major}.{newest.minor + 1}" not in RANGES["trl"]


def test_the_command_needs_no_installed_package(alft, monkeypatch, capsys):
    monkeypatch.setattr("importlib.metadata.Distribution.discover", lambda **_: iter(()))
    with pytest.raises(SystemExit, match="0"):
        alft("--version")
    assert capsys.readouterr().out == f"alft {__version__}\n"
