"""A stranger's text stays text, and a fault in the input is a message."""

import json
import os
import shutil
from pathlib import Path

import pytest
import yaml

from alft.runs.config.compose import changed, compose
from tests.launching import QUICK

DEEP = "[" * 2000 + "]" * 2000
CONTROLS = "\x1b]0;title\x07\x9b2J\u202e"


@pytest.mark.parametrize(
    "text", ["${oc.env:HOME}", r"\${oc.env:HOME} \\${K} \n", "${x^2}$ ${", "???"]
)
def test_a_stored_setting_is_never_resolved(text):
    stored = compose([]).model_dump()
    stored["data"]["instruction"], stored["trainer"]["stop_strings"] = text, [text]
    found = changed(stored, ["eval.samples=${K}"], None)
    assert (found.data.instruction, found.trainer["stop_strings"]) == (text, [text])
    assert found.eval.samples == found.K


def test_control_characters_reach_neither_the_terminal_nor_the_report(alft, finished):
    shutil.copytree(finished, "run")
    group = json.loads(Path("run/samples.jsonl").read_text().splitlines()[0])
    for name in ("completions", "answers"):
        group[name][0] = f"a{CONTROLS}b"
    Path("run/samples.jsonl").write_text(json.dumps(group) + "\n")
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    shutil.copytree("run", "other")
    config["data"]["instruction"] = CONTROLS
    Path("other/config.yaml").write_text(yaml.safe_dump(config))
    shown = [alft("answers", "run").out, alft("report", ".").out, Path("report.html").read_text()]
    for text in (*shown, alft("train", f"game={CONTROLS[:3]}.x", code=2).err):
        assert "\\x1b" in text and not set(text) & {"\x1b", "\x07", "\x9b", "\u202e"}


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("run/config.yaml", ["eval", "run"]),
        ("run/summary.json", ["train", *QUICK, "output_dir=run", "resume=true"]),
        ("mine/experiment/deep.yaml", ["train", "experiment=deep", "--config-dir=mine"]),
        ("launch.yaml", ["sweep", "K=4,8", "--launch-config=launch.yaml"]),
        ("unused", ["train", f"trainer.stop_strings={DEEP}"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else value,
)
@pytest.mark.slow
def test_deep_nesting_is_a_message(alft, finished, file, command):
    shutil.copytree(finished, "run")
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text(f'{{"format_version": 1, "a": {DEEP}}}')
    printed = alft(*command, code=2).err
    assert "nested too deeply" in printed or "Cannot read" in printed


def test_a_failing_sbatch_is_a_message(alft, tmp_path, monkeypatch):
    for name in ("sbatch", "srun", "sinfo"):
        Path(name).write_text("#!/bin/sh\necho 'invalid partition specified' >&2; exit 1\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    printed = alft("sweep", "K=4", "model.warmup_steps=60", "--cluster=slurm", code=1).err
    assert "The cluster refused the job: invalid partition specified." in printed
