import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import yaml

from alft.reporting.comparison import read_runs
from alft.reporting.differences import Comparison
from alft.reporting.trade_off import trade_off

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


def accuracies():
    """For each variant in the report's first table, its seeds and its accuracy."""
    rows = Comparison(read_runs(Path("grid"))[0]).values()
    return {name: (seeds, accuracy) for name, seeds, accuracy, *_ in rows if seeds}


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
    assert accuracies() == {
        "aqp, steps 4": ("2 of 3", "0.300 ± 0.141"),
        "aqp:bias_ratio=4, steps 4": ("1", "0.900"),
        "aqp, steps 9": ("1", "0.700"),
    }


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
    assert read_runs(Path("grid"))[1] == ["backup is a copy of a."]
    assert sorted(accuracies().values()) == [("1", "0.200"), ("1", "0.900")]


def test_seeds_are_averaged_only_under_one_correction_for_vllm(alft, finished):
    record = yaml.safe_load((finished / "config.yaml").read_text())["record"]
    today, vllm = record | {"vllm_correction": "token_truncate"}, {"use_vllm": True}
    named = vllm | {"vllm_importance_sampling_mode": "token_truncate"}
    first = {name: record[name] for name in ("id", "overrides", "processes", "model", "data")}
    variant(finished, "first release", 0.2, seed=0, trainer=vllm, record=first)
    variant(finished, "default", 0.6, seed=1, trainer=vllm, record=today)
    variant(finished, "named", 0.8, seed=2, trainer=named)
    assert {name.rpartition("=")[2]: row for name, row in accuracies().items()} == {
        "sequence_mask": ("1", "0.200"),
        "token_truncate": ("2", "0.700 ± 0.141"),
    }


def test_a_grid_of_equal_samples_is_named_by_its_samples_and_not_its_prompts(alft, finished):
    variant(finished, "a", 0.2, K=4, prompts_per_step=32)
    variant(finished, "b", 0.4, K=16, prompts_per_step=8)
    variant(finished, "c", 0.6, K=4, prompts_per_step=8)
    assert accuracies() == {
        "K=4, samples a step 128": ("1", "0.200"),
        "K=16, samples a step 128": ("1", "0.400"),
        "K=4, samples a step 32": ("1", "0.600"),
    }


def test_cost_best_step_and_prompts_won_come_from_the_runs_logs(alft, finished):
    folder = variant(finished, "a", 0.5)
    marks = {0: [0, 0, 1, 1, 0], 4: [1, 1, 0, 1, 0]}
    logs = {
        "metrics": [{"step": step, "length": 10 + step} for step in (1, 2, 3, 4)],
        "times": [{"step": step, "seconds": 45} for step in (1, 2, 3, 4)],
        "eval": [{"step": s, "accuracy": a} for s, a in ((0, 0.1), (2, 0.7), (4, 0.5))],
        "eval_prompts": [
            {"step": step, "prompts": list("abcde"), "metrics": {"majority_accuracy": own}}
            for step, own in marks.items()
        ],
    }
    for name, rows in logs.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (run,) = read_runs(Path("grid"))[0]
    tokens = f"{(11 + 12 + 13 + 14) * run.settings['K'] * run.settings['prompts_per_step']:,}"
    assert Comparison([run]).costs()[1] == [
        ["trained", tokens, "3.0", "0.500", "0.700", "2", "", "2, 1"]
    ]


def test_tables_fit_100_columns_and_any_swept_setting_can_be_the_axis(alft, finished):
    game = yaml.safe_load((finished / "config.yaml").read_text())["game"]
    for weight in (2, 3):
        for size in (4, 8):
            variant(finished, f"{weight}-{size}", 0.5, K=size, game=game | {"kl_weight": weight})
    printed = alft("report", "grid", "--x", "game.kl_weight", "--plot", "plot.svg").out
    assert max(map(len, printed.splitlines())) <= 100 and "KL weight 3, K=8" in printed
    figure = trade_off(Comparison(read_runs(Path("grid"))[0]).drawn, "game.kl_weight")
    assert [axes.get_xlabel() for axes in figure.axes] == ["pass@4", "KL weight", "KL weight"]
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["K=4", "K=8", "run", "untrained"]
    assert "no setting in which these differ" in alft("report", "grid", "--x", "mode", code=2).err
