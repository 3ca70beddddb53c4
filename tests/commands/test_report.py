import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import yaml

from alft.reporting.comparison import conditions, read_runs

MARKUP = "</pre><script>alert(1)</script><img src=x onerror=alert(1)> $\\frac{$"


def variant(finished, name, accuracy=None, **changes):
    """A copy of a run with other settings. With no accuracy it is unfinished."""
    folder = Path("grid", name)
    shutil.copytree(finished, folder, ignore=shutil.ignore_patterns("checkpoint-*", "final"))
    config = yaml.safe_load((folder / "config.yaml").read_text())
    (folder / "config.yaml").write_text(yaml.safe_dump(config | changes))
    summary = json.loads((folder / "summary.json").read_text())
    summary["after"]["accuracy"] = accuracy
    (folder / "summary.json").write_text(json.dumps(summary))
    if accuracy is None:
        (folder / "summary.json").unlink()
    return folder


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_only_finished_seeds_of_the_same_settings_are_averaged(alft, finished):
    variant(finished, "a", 0.2, seed=0)
    variant(finished, "b", 0.4, seed=1)
    variant(finished, "c", seed=2)
    variant(finished, "d", 0.9, estimator={"name": "aqp", "bias_ratio": 4})
    variant(finished, "e", 0.7, steps=9)
    short, long = conditions(read_runs(Path("grid"))[0])
    assert short.table("accuracy") == [
        ["aqp", "0.300 ± 0.141 (2 of 3)"],
        ["aqp:bias_ratio=4", "0.900 (1)"],
    ]
    assert (long.title, long.table("accuracy")) == (
        "Coherence, unbiased mode, steps=9",
        [["aqp", "0.700 (1)"]],
    )


def test_the_page_copes_with_unfinished_and_damaged_runs(alft, finished):
    variant(finished, "done", 0.5)
    with (variant(finished, "running", K=8) / "metrics.jsonl").open("a") as log:
        log.write('{"step": 5, "lo')
    for log in variant(finished, "starting", K=2).glob("*.jsonl"):
        log.unlink()
    (variant(finished, "damaged") / "config.yaml").write_text("{")
    alft("report", "grid")
    text = Page("grid/report.html").text
    assert (
        "1 of 3 runs finished" in text and "unfinished: step 4 of 4" in text and "Left out" in text
    )


def test_the_page_stands_alone_and_model_text_stays_text(alft, finished):
    folder = variant(finished, "<b>run", 0.5, estimator={"name": MARKUP})
    group = {
        "step": 1,
        "prompt": MARKUP,
        "gold": MARKUP,
        "completions": [MARKUP + "\ud800"],
        "answers": [MARKUP],
        "counts": [1],
        "advantages": [0.0],
    }
    (folder / "samples.jsonl").write_text(json.dumps(group) + "\n")
    alft("report", "grid")
    page = Page("grid/report.html")
    assert not page.tags & {"script", "b", "link"}
    assert page.addresses and all(
        address.startswith("data:image/svg") for address in page.addresses
    )
    assert page.text.count(MARKUP) >= 4


def test_a_folder_with_no_runs_is_refused(alft):
    assert "holds no run" in alft("report", ".", code=2).err


def test_other_data_and_copies_are_not_taken_for_seeds(alft, finished):
    record = yaml.safe_load((finished / "config.yaml").read_text())["record"]
    variant(finished, "a", 0.2)
    variant(finished, "backup", 0.2)
    variant(finished, "edited", 0.9, seed=1, record=record | {"data": "other"})
    runs, faults = read_runs(Path("grid"))
    assert faults == ["backup is a copy of a."]
    assert sorted(c.table("accuracy")[0][1] for c in conditions(runs)) == ["0.200 (1)", "0.900 (1)"]


def test_seeds_are_averaged_only_under_one_correction_for_vllm(alft, finished):
    record = yaml.safe_load((finished / "config.yaml").read_text())["record"]
    today, vllm = record | {"vllm_correction": "token_truncate"}, {"use_vllm": True}
    named = vllm | {"vllm_importance_sampling_mode": "token_truncate"}
    first = {name: record[name] for name in ("id", "overrides", "processes", "model", "data")}
    variant(finished, "first release", 0.2, seed=0, trainer=vllm, record=first)
    variant(finished, "default", 0.6, seed=1, trainer=vllm, record=today)
    variant(finished, "named", 0.8, seed=2, trainer=named)
    found = conditions(read_runs(Path("grid"))[0])
    assert {c.title.rpartition("=")[2]: c.table("accuracy")[0][1] for c in found} == {
        "sequence_mask": "0.200 (1)",
        "token_truncate": "0.700 ± 0.141 (2)",
    }


def test_a_grid_of_equal_samples_stays_one_table_beside_another_run(alft, finished):
    variant(finished, "a", 0.2, K=4, prompts_per_step=32)
    variant(finished, "b", 0.4, K=16, prompts_per_step=8)
    variant(finished, "c", 0.6, K=4, prompts_per_step=8)
    grid, other = conditions(read_runs(Path("grid"))[0])
    assert grid.table("accuracy") == [["aqp", "0.200 (1)", "0.400 (1)"]]
    assert other.title.endswith("samples_per_step=32")
