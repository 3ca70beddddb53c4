import json
import subprocess
import sys

import numpy as np
import pytest

from alft.estimators import cache


@pytest.fixture
def lookup(tmp_path, monkeypatch):
    """Looks a table up as a new process would, and counts the solves."""
    monkeypatch.setenv("ALFT_CACHE", str(tmp_path / "cache"))

    def solve():
        look.solves += 1
        return np.array([0.1, 1 / 3])

    def look():
        monkeypatch.setattr(cache, "_in_memory", {})
        assert cache.cached_table("key", solve).tolist() == [0.1, 1 / 3]
        return look.solves

    look.solves = 0
    return look


def test_a_table_is_solved_once_for_each_version(lookup, monkeypatch):
    assert (lookup(), lookup()) == (1, 1)
    monkeypatch.setattr(cache, "VERSION", cache.VERSION + 1)
    assert lookup() == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[:30],
        lambda b: b"",
        lambda b: b"[]",
        lambda b: b"\xff",
        lambda b: b.replace(b"0.1", b"0.2"),
    ],
)
def test_a_damaged_entry_is_solved_again_and_mended(lookup, tmp_path, damage):
    lookup()
    (path,) = tmp_path.rglob("*.json")
    path.write_bytes(damage(path.read_bytes()))
    assert (lookup(), lookup()) == (2, 2)


def test_a_cache_that_cannot_be_written_only_costs_solves(lookup, tmp_path):
    (tmp_path / "cache").write_text("a file where the folder should be")
    assert (lookup(), lookup()) == (1, 2)


def test_a_caller_cannot_spoil_the_cached_table():
    cache.cached_table("spoil", lambda: np.ones(2))[:] = 0
    assert cache.cached_table("spoil", lambda: np.zeros(2)).all()


@pytest.mark.slow
def test_racing_processes_agree_and_leave_only_whole_files(tmp_path, monkeypatch):
    monkeypatch.setenv("ALFT_CACHE", str(tmp_path))
    code = "from alft.estimators import get_estimator as g; print(g().table(9).tolist())"
    racers = [subprocess.Popen([sys.executable, "-c", code], stdout=-1) for _ in range(3)]
    (printed,) = {racer.communicate()[0] for racer in racers}
    aqp, _monotone = sorted(tmp_path.glob("*/*"))
    assert json.loads(aqp.read_text())["entries"] == json.loads(printed)
