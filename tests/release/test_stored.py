"""What the first release (commit e9b5a87) and the second (a9ce441) stored still opens.

store_1.sh and store_2.sh wrote the archives.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file

from alft import GameGRPOConfig, Referee
from alft.estimators import get_estimator

RUNS = [(1, "full"), (1, "lora"), (2, "voters"), (2, "target"), (2, "own")]
pytestmark = pytest.mark.usefixtures("stored")


@pytest.mark.parametrize("release", [1, 2])
def test_the_fixtures_stay_small(tmp_path):
    assert sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) < 2e6


def overrides(run):
    return yaml.safe_load(Path(run, "config.yaml").read_text())["record"]["overrides"]


def rows(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def weights(run):
    (path,) = Path(run, "final").glob("*.safetensors")
    return load_file(path)


def assert_holds(found, stored):
    """Later releases may log more."""
    assert {name: found.get(name) for name in stored} == pytest.approx(stored, abs=1e-4)


@pytest.mark.parametrize(("release", "run"), RUNS)
def test_a_run_resumes_to_where_the_release_took_it(alft, run):
    shutil.copytree(run, "whole")
    for later in ("final", "checkpoint-4"):
        shutil.rmtree(Path(run, later))
    Path(run, "summary.json").unlink()
    assert "Resuming from" in alft("train", *overrides(run), "resume=true").err
    torch.testing.assert_close(weights(run), weights("whole"), atol=1e-4, rtol=0)
    for log in ("metrics.jsonl", "eval.jsonl"):
        for found, stored in zip(rows(f"{run}/{log}"), rows(f"whole/{log}"), strict=True):
            assert_holds(found, stored)


def with_a_passage():
    """The first release read past such a column, so to it this is the file that it trained on."""
    longer = [json.dumps(row | {"context": "9+9?"}) + "\n" for row in rows("sums.jsonl")]
    Path("sums.jsonl").write_text("".join(longer))


def test_a_run_keeps_the_prompts_that_it_began_with_though_more_is_read_now(alft):
    with_a_passage()
    assert "context: 'context'" in alft("data", "data.path=sums.jsonl").out
    before = weights("lora")
    for _ in range(2):  # The second time, from what the first has stored.
        shutil.rmtree("lora/checkpoint-4")
        Path("lora/summary.json").unlink()
        assert "left unused: 'context'" in alft("train", *overrides("lora"), "resume=true").err
        torch.testing.assert_close(weights("lora"), before, atol=1e-4, rtol=0)
    refusal = alft("train", *overrides("lora"), "resume=true", "data.reading=2", code=2)
    assert "the data has changed" in refusal.err
    assert "left unused: 'context'" in alft("eval", "lora").err
    assert "context: 'context'" in alft("eval", "lora", "data.path=sums.jsonl").err
    assert "data.reading=2" in alft("eval", "lora", "data.ignore_columns=[context]", code=2).err


@pytest.mark.parametrize(("release", "run"), RUNS)
def test_a_run_evaluates_as_it_did(alft, run):
    alft("eval", run, "--out", "now.json")
    stored = json.loads(Path(run, "summary.json").read_text())["after"]
    answers = {n: v for n, v in stored.items() if not n.rpartition("/")[2].startswith("kl")}
    assert_holds(json.loads(Path("now.json").read_text())["metrics"], answers)


@pytest.mark.parametrize(("release", "folder"), [*RUNS, (1, "sweep"), (2, "sweep")])
def test_it_is_reported(alft, folder):
    runs = 2 if folder == "sweep" else 1
    assert "Left out" not in alft("report", folder).err
    assert f"{runs} of {runs} runs finished" in Path(folder, "report.html").read_text("utf-8")


@pytest.mark.parametrize(("release", "estimator"), [(1, "kl_log"), (2, "pass_at_k")])
@pytest.mark.slow
def test_a_sweep_knows_its_jobs_and_takes_up_one_that_was_cut_short(alft, release, estimator):
    if release == 1:
        with_a_passage()
    job = Path(f"sweep/estimator-{estimator}")
    own = ("estimator", "output_dir", "resume")
    grid = [line for line in overrides(job) if not line.startswith(own)]
    before = weights(job)
    shutil.rmtree(job / "checkpoint-4")
    (job / "summary.json").unlink()
    printed = alft("sweep", *grid, f"estimator={estimator},majority", "output_dir=sweep").out
    assert "2 jobs in sweep, of which 1 have finished" in printed
    torch.testing.assert_close(weights(job), before, atol=1e-4, rtol=0)
    alft("eval", job)


@pytest.mark.parametrize("release", [2])
def test_a_referee_goes_on_from_its_state():
    referee = Referee(terms={"commonness": {"weight": 0.5, "decay": 0.9}}, target_rate=0.5)
    referee.load("referee")
    then = json.loads(Path("referee/next.json").read_text())
    groups = [referee.group({"prompt": str(n)}, own) for n, own in enumerate(then["texts"])]
    assert referee.judge(groups).advantages.tolist() == [*map(pytest.approx, then["advantages"])]


@pytest.mark.parametrize(
    ("release", "reading"),
    [(1, [r"answers.pattern=\d"]), (2, ["answers.function=mine.digits", "answers.kind=math"])],
)
def test_saved_samples_score_as_they_did(alft, reading):
    alft("eval", "samples.jsonl", *reading, "--out", "now.json")
    now, then = (json.loads(Path(n).read_text())["metrics"] for n in ("now.json", "eval.json"))
    for name in ("accuracy", "answer_entropy", "no_answer_rate"):
        assert now[name] == pytest.approx(then[name])


def test_an_exported_table_is_what_is_exported_now(alft):
    alft("table", "aqp", "-K", "8", "--out", "now.json")
    (now,), (then,) = (
        json.loads(Path(n).read_text())["tables"] for n in ("now.json", "table.json")
    )
    assert now.keys() >= then.keys()
    assert then["entries"] == pytest.approx(now["entries"], abs=1e-3)
    assert then["entries"] == pytest.approx(get_estimator("aqp").table(7), abs=1e-3)


@pytest.mark.parametrize(("release", "run"), [(1, "full"), (2, "own")])
def test_the_pickled_arguments_load(run):
    args = torch.load(f"{run}/checkpoint-2/training_args.bin", weights_only=False)
    assert isinstance(args, GameGRPOConfig) and "diversity" in repr(args)
