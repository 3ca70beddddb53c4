"""alft-rewards in other trainers' environments, which install_hosts.sh has made."""

import os
import subprocess

import pytest

from tests.launching import ROOT


def run(host, *arguments, folder):
    """From another folder and with no PYTHONPATH, so that it is the installed package that runs."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [ROOT / ".venv-hosts" / host / "bin" / "python", "-P", *arguments]
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout.splitlines()


@pytest.mark.parametrize("host", ["old-trl", "verl"])
def test_installing_it_changes_none_of_the_hosts_versions(host, tmp_path):
    before = set((ROOT / ".venv-hosts" / host / "before.txt").read_text().splitlines())
    assert before < set(run(host, "-m", "pip", "freeze", folder=tmp_path))


def test_trl_0_24_reaches_the_dice(tmp_path):
    *_, last = run("old-trl", ROOT / "tests/stock.py", tmp_path, folder=tmp_path)
    start, end = map(float, last.split())
    assert start > 0.25 and end < 0.05


def test_verl_finds_the_plug_in_and_gets_alfts_advantages(tmp_path):
    *_, last = run("verl", ROOT / "tests/engines/in_verl.py", folder=tmp_path)
    assert last == "All passed."
