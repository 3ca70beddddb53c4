"""The real client, offline."""

import json
import re
import shutil
import signal
import socket
import struct
import time
from pathlib import Path

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from alft.reporting.wandb_workspace import GROUPED_BY, PASS_AT_K
from alft.runs.records.folder import RunFolder
from alft.runs.records.recording import Recorder
from alft.runs.records.wandb_logger import SWEPT


@pytest.fixture(autouse=True)
def no_account(monkeypatch, tmp_path):
    for variable in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "NETRC"):
        monkeypatch.setenv(variable, str(tmp_path / variable))
    monkeypatch.delenv("WANDB_API_KEY", raising=False)
    wandb.teardown()
    yield
    wandb.teardown()


def records(run):
    wandb.teardown()  # Its own process writes the file, and may not have finished.
    for path in sorted(Path(run).glob("wandb/offline-run-*/*.wandb")):
        yield from records_of(path)


def records_of(path):
    """A .wandb file is a LevelDB log: records that are cut to fit blocks of 32 KiB."""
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


@pytest.mark.slow
def test_with_no_login_it_logs_offline_what_the_workspace_shows(alft, train, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    assert "not logged in, so it logs offline" in train("logger=wandb").err
    run = next(record.run for record in records("run") if record.HasField("run"))
    config = {item.key: json.loads(item.value_json) for item in run.config.update}
    assert (run.display_name, run.run_group, run.project) == ("aqp-K4-seed0", "aqp-K4", "alft")
    assert [config[key] for key in GROUPED_BY] == ["coherence", "unbiased", "aqp-K4"]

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

    train("logger=wandb", "game=target", "game.distribution=[3, 4]", "output_dir=target")
    train("logger=wandb", "game.checker=tests.tiny.is_short", "output_dir=open")
    rows += history("target") + history("open")
    alft("workspace", "--out", "workspace.json")
    shown = set(re.findall(r"\w+/\w+", Path("workspace.json").read_text()))
    never = {"eval/pass_at_", "train/answer_drift"}  # A prefix, and a metric of longer runs.
    assert len(shown) > 10 and shown - set().union(*rows) == never
    passes = {name for row in rows for name in row if re.search(PASS_AT_K, name)}
    assert passes == {f"eval/pass_at_{k}" for k in (1, 2, 4)}
    assert "wandb login" in alft("workspace", code=2).err


@pytest.mark.long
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


@pytest.mark.slow
def test_a_stopped_run_is_preempted_and_its_resume_repeats_no_step(train, monkeypatch):
    def stop_at_3(self, args, state, control, **_):
        if state.global_step == 2:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "on_step_begin", stop_at_3)
        train("logger=wandb", code=128 + signal.SIGTERM)
    assert sum(record.HasField("preempting") for record in records("run")) == 1
    shutil.rmtree("run/checkpoint-3")  # As after a kill, step 3 is then taken again.
    time.sleep(1)  # wandb names a folder by the second.
    train("logger=wandb", "resume=true")

    assert [row["step"] for row in history("run") if "train/loss" in row] == [1, 2, 3, 4]
    assert [row["step"] for row in history("run") if "eval/accuracy" in row] == [0, 2, 4]
    runs = [record.run for record in records("run") if record.HasField("run")]
    assert len({run.run_id for run in runs}) == 1 and runs[-1].resume
    assert [r.exit.exit_code for r in records("run") if r.HasField("exit")] == [1, 0]
    assert sum(record.HasField("preempting") for record in records("run")) == 1


@pytest.mark.slow
def test_a_server_that_does_not_answer_leaves_an_offline_run(train, monkeypatch):
    timeouts, finish = [], wandb.Run.finish

    def timed(run, **options):
        timeouts.append(run.settings.finish_timeout)
        finish(run, **options)

    monkeypatch.setattr(wandb.Run, "finish", timed)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        monkeypatch.setenv("WANDB_INIT_TIMEOUT", "1")
        monkeypatch.delenv("WANDB_MODE")
        assert "cannot be reached" in train("logger=wandb").err
    assert [row["step"] for row in history("run") if "train/loss" in row] == [1, 2, 3, 4]
    assert timeouts == [120]


def test_wandbs_own_variables_name_the_run_and_its_group(train, monkeypatch):
    monkeypatch.setenv("WANDB_NAME", "mine")
    monkeypatch.setenv("WANDB_RUN_GROUP", "ablation")
    train("logger=wandb", "steps=1", "eval.prompts=0")
    run = next(record.run for record in records("run") if record.HasField("run"))
    assert (run.display_name, run.run_group) == ("mine", "ablation")


def test_jobs_that_differ_in_any_swept_setting_have_their_own_names_and_groups(train, monkeypatch):
    monkeypatch.setenv(SWEPT, "game.kl_weight=3 seed=0")
    train("logger=wandb", "game.kl_weight=3")
    run = next(record.run for record in records("run") if record.HasField("run"))
    assert run.run_group == "aqp-K4-game.kl_weight=3"
    assert run.display_name == f"{run.run_group}-seed0"
    defined = (record.metric for record in records("run") if record.HasField("metric"))
    ends = {name for row in history("run") for name in row if name.endswith(("_low", "_high"))}
    assert ends and ends == {metric.name for metric in defined if metric.options.hidden}
