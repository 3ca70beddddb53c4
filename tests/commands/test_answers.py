import json
import tarfile
from pathlib import Path

import pytest


def write(*rows):
    Path("samples.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return "samples.jsonl"


ROW = {
    "prompt": [{"role": "user", "content": "Half of 1?"}],
    "gold": "0.5",
    "completions": ["#### 2", r"\boxed{1/2}", "#### .5", "#### .5", r"\boxed{1\dag}", "So 1", ""],
    "cut_off": [False] * 5 + [True, False],
}


def test_groups_are_shown_with_their_counts_and_spellings(alft):
    assert alft("answers", write(ROW)).out.splitlines() == [
        "Prompt 1: Half of 1?",
        "Label: 0.5",
        "    3  .5 (2)  |  1/2 (1)  [label]",
        "    1  2",
        r"    1  1\dag  [as text]",
        "    2  no answer",
        "         trace 6, cut off: So 1",
        "         trace 7: (empty)",
        "",
        "Prompts: 1. Traces: 7. No answer: 2. Compared as text: 1.",
    ]


def test_settings_and_first_apply(alft):
    printed = alft("answers", write(ROW, ROW), "answers.parsed_only=true", "--first", 1).out
    assert r"trace 5, as text: \boxed{1\dag}" in printed
    assert "Prompt 2" not in printed and "Traces: 14. No answer: 6." in printed


def test_text_stays_text(alft):
    hostile = "[red]a\x1b[2J\u202e\ud800\nb"
    row = {"prompt": hostile, "gold": hostile, "answers": [hostile, "x" * 200]}
    printed = alft("answers", write(row), "answers.kind=exact").out
    assert printed.count(r"[red]a\x1b[2J\u202e\ud800\nb") == 3
    assert all(line.isprintable() and len(line) < 100 for line in printed.split("\n"))
    assert "x" * 200 in alft("answers", "samples.jsonl", "--whole").out


def test_a_runs_samples_are_grouped_as_the_run_grouped_them(alft):
    with tarfile.open(Path(__file__).parents[1] / "release/stored_1.tar.xz") as archive:
        archive.extractall(filter="data")
    rows = map(json.loads, Path("full/samples.jsonl").read_text().splitlines())
    silent = sum(row["counts"].count(0) for row in rows)
    assert f"No answer: {silent}." in alft("answers", "full").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.jsonl"], "Cannot read absent.jsonl"),
        (["samples.jsonl", "K=4"], "K has no effect"),
        (["samples.jsonl", "--first", "-1"], "--first must be 0 or more"),
        (["samples.jsonl"], "needs `completions` or `answers`"),
    ],
)
def test_bad_input_is_named(alft, arguments, message):
    write({"prompt": "No samples"})
    assert message in alft("answers", *arguments, code=2).err


def test_labels_are_found_under_other_names(alft):
    Path("other.jsonl").write_text(json.dumps({"completions": ["4", "5"], "ground_truth": "5"}))
    assert "5  [label]" in alft("answers", "other.jsonl").out
