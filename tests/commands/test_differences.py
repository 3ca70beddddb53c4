"""Runs are compared by whichever settings differ, with intervals that are paired by prompt."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from alft.reporting.comparison import read_runs
from alft.reporting.differences import Comparison, paired_margin
from alft.runs.records.folder import EVAL_PROMPTS, RunFolder
from tests.commands.test_report import variant


def test_with_one_seed_a_side_the_margin_is_that_of_the_paired_t_test():
    ours, theirs = np.random.default_rng(0).random((2, 1, 40))
    low, high = stats.ttest_rel(ours[0], theirs[0]).confidence_interval()
    assert paired_margin(ours, theirs) == pytest.approx((high - low) / 2)


def test_with_noise_of_seeds_and_prompts_it_covers_the_truth_95_times_in_100():
    chance, covered = np.random.default_rng(0), []
    for _ in range(2000):
        difficulty = chance.normal(0, 1, 100)
        ours, theirs = (
            difficulty + chance.normal(0, 0.3, 100) + chance.normal(0, 0.05, (3, 1)) for _ in "ab"
        )
        covered.append(abs(ours.mean() - theirs.mean()) < paired_margin(ours, theirs))
    assert 0.935 < np.mean(covered) < 0.975


def scored(finished, name, marks, backwards=False, **changes):
    """A copy of a run, with these accuracies on its five prompts."""
    folder = RunFolder(variant(finished, name, np.mean(marks), **changes))
    *earlier, last = folder.rows(EVAL_PROMPTS)
    order = -1 if backwards else 1
    last |= {"prompts": last["prompts"][::order], "metrics": {"accuracy": marks[::order]}}
    (folder.path / EVAL_PROMPTS).write_text("".join(json.dumps(r) + "\n" for r in [*earlier, last]))
    return folder


def test_runs_of_other_settings_are_paired_by_prompt_with_a_named_baseline(alft, finished):
    scored(finished, "a", [0.0, 0.2, 0.4, 0.6, 0.8])
    plug_in = {"estimator": {"name": "kl_log"}, "mode": "paper"}
    scored(finished, "b", [0.1, 0.3, 0.5, 0.7, 0.9], backwards=True, **plug_in)
    runs = read_runs(Path("grid"))[0]
    for baseline in (["estimator=aqp"], ["a"], ["mode=unbiased", "K=4"]):
        ((name, seeds, accuracy, *_),) = Comparison(runs, baseline).differences
        assert (name, seeds, accuracy) == (
            "plug_in",
            "too few",
            "+0.100 ± 0.000",
        )
    printed = alft("report", "grid", "--baseline", "a", "--plot", "plot.png").out
    assert "pass@4" in printed and "too few to tell" in printed and Path("plot.png").stat().st_size
    assert "+0.100 ± 0.000" in Path("grid/report.html").read_text()
    assert "fits several" in alft("report", "grid", "--baseline", "K=4", code=2).err
    assert "fits no run" in alft("report", "grid", "--baseline", "K=8", code=2).err


def test_three_seeds_are_enough_and_a_run_that_kept_only_means_has_no_margin(alft, finished):
    folders = [scored(finished, str(seed), [seed / 10] * 5, seed=seed) for seed in range(3)]
    assert "too few" not in alft("report", "grid").out
    (folders[0].path / EVAL_PROMPTS).unlink()
    assert "A change has no margin" in alft("report", "grid").out


def test_the_prompts_metrics_add_up_to_the_summary(finished):
    (run,) = read_runs(finished)[0]
    for when in ("before", "after"):
        for metric in ("accuracy", "greedy_accuracy", "length", "top_answer_share"):
            values = list(run.by_prompt(metric, when).values())
            assert np.mean(values) == pytest.approx(run.final(metric, when), abs=1e-4)


def test_a_run_with_no_first_evaluation_borrows_only_the_same_start(train, finished):
    train("trainer.eval_on_start=false", "estimator=kl_log", "output_dir=grid/late")
    assert RunFolder(Path("grid/late")).summary()["before"] == {}
    shutil.copytree(finished, "grid/whole")
    variant("grid/late", "hotter", 0.5, trainer={"temperature": 2.0})
    comparison = Comparison(read_runs(Path("grid"))[0])
    changes = {v.runs[0].name: comparison.difference(v, "accuracy") for v in comparison.variants}
    assert changes["late"].margin is not None and changes["hotter"] is None


def test_each_run_stands_beside_its_own_untrained_model(alft, finished):
    for name, warmup, before in (("weak", 30, 0.2), ("strong", 60, 0.6)):
        model = RunFolder(finished).read_config()[0]["model"] | {"warmup_steps": warmup}
        folder = RunFolder(variant(finished, name, before + 0.1, model=model))
        summary = folder.summary()
        folder.write_summary(summary | {"before": summary["before"] | {"accuracy": before}})
    comparison = Comparison(read_runs(Path("grid"))[0])
    assert [row[2][:6] for row in comparison.differences] == ["+0.100"] * 2
    assert {row[0]: row[2] for row in comparison.values() if "untrained" in row[0]} == {
        "untrained, model.warmup_steps=30": "0.200",
        "untrained, model.warmup_steps=60": "0.600",
    }
