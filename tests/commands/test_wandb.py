"""The real client, offline."""

import json
import re
import struct
from pathlib import Path

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from alft.reporting.wandb_workspace import GROUPED_BY
from alft.runs.folder import RunFolder


@pytest.fixture(autouse=True)
def no_account(monkeypatch, tmp_path):
    for variable in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "NETRC"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    wandb.teardown()
    yield
    wandb.teardown()


def records(run):
    """A .wandb file is a LevelDB log: records that are cut to fit blocks of 32 KiB."""
    (path,) = Path(run).glob("wandb/offline-run-*/*.wandb")
    data, position, pending = path.read_bytes(), 7, b""
    while position + 7 <= len(data):
        if (room := -position % 32768) in range(1, 7):
            position += room
        length, kind = struct.unpack_from("<HB", data, position + 4)
        pending += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # A whole record, or the last piece of one.
            yield Record.FromString(pending)
            pending = b""


def history(run):
    return [
        {
            item.key or item.nested_key[0]: json.loads(item.value_json)
            for item in record.history.item
        }
        for record in records(run)
        if record.HasField("history")
    ]


def test_with_no_login_it_logs_offline_what_the_workspace_shows(alft, train, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    assert "not logged in, so it logs offline" in train("logger=wandb").err
    run = next(record.run for record in records("run") if record.HasField("run"))
    config = {item.key: json.loads(item.value_json) for item in run.config.update}
    assert (run.display_name, run.run_group, run.project) == ("aqp-K4-seed0", "aqp-K4", "alft")
    assert [config[key] for key in GROUPED_BY] == ["aqp", 4, "coherence", "unbiased"]

    rows = history("run")
    for split, log in (("train", "metrics.jsonl"), ("eval", "eval.jsonl")):
        sent = [(row["step"], row[f"{split}/kl"]) for row in rows if f"{split}/kl" in row]
        assert sent == [(row["step"], row["kl"]) for row in RunFolder(Path("run")).rows(log)]
    tables = {
        p.name.split("_")[0]: json.loads(p.read_text())
        for p in Path("run/wandb").glob("offline-*/files/media/table/*")
    }
    assert [count for count, _ in tables["reward"]["data"]] == [1, 2, 3, 4]
    assert len(tables["samples"]["data"]) == 4 and "advantage" in tables["samples"]["columns"]

    alft("workspace", "--out", "workspace.json")
    shown = set(re.findall(r"\w+/\w+", Path("workspace.json").read_text()))
    assert len(shown) > 10 and shown <= set().union(*rows)
    assert "wandb login" in alft("workspace", code=2).err


def test_no_key_or_token_reaches_the_run_folder(train, monkeypatch):
    secret = "0123456789abcdef" * 2 + "01234567"
    monkeypatch.setenv("WANDB_API_KEY", secret)
    monkeypatch.setenv("HF_TOKEN", f"hf_{secret}")
    train("logger=wandb")
    assert history("run")
    assert not [
        p for p in Path("run").rglob("*") if p.is_file() and secret.encode() in p.read_bytes()
    ]


def test_a_failing_logger_does_not_end_training(train, monkeypatch):
    def fail(*_, **__):
        raise ConnectionError("the server went away")

    monkeypatch.setattr(wandb.Run, "log", fail)
    assert train("logger=wandb").err.count("the server went away") == 1
    assert RunFolder(Path("run")).is_finished(4)
