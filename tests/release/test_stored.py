"""What each release stored still opens: 1 is commit e9b5a87, 2 is a9ce441, and 3 is c05d56d.

store_N.sh wrote each archive.
"""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file

from alft import GameGRPOConfig, Referee
from alft.answers import AnswerReader
from alft.configs.run_settings import defining
from alft.data.targets import read_target
from alft.errors import InputError
from alft.estimators import get_estimator
from alft.runs.config.compose import repeated
from alft.runs.records.folder import RunFolder

RUNS = [(1, "full"), (1, "lora"), (2, "voters"), (2, "target"), (2, "own")]
RUNS += [(3, "voters"), (3, "target"), (3, "right"), (3, "own")]
pytestmark = pytest.mark.usefixtures("stored")


def overrides(run):
    return yaml.safe_load(Path(run, "config.yaml").read_text())["record"]["overrides"]


def rows(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def weights(run):
    (path,) = Path(run, "final").glob("*.safetensors")
    return load_file(path)


def assert_holds(found, stored):
    """Later releases may log more, and have wider intervals where there are few prompts."""
    stored = {name: v for name, v in stored.items() if not name.endswith(("_low", "_high"))}
    assert {name: found.get(name) for name in stored} == pytest.approx(stored, abs=1e-4)


def cut_short(run):
    """As if it had been killed after its first checkpoint."""
    for later in ("final", "checkpoint-4"):
        shutil.rmtree(Path(run, later))
    Path(run, "summary.json").unlink()


def settings(run):
    stored = RunFolder(Path(run)).read_config()[0]
    return defining(stored)


@pytest.mark.parametrize(("release", "run"), RUNS)
@pytest.mark.long
def test_a_run_evaluates_samples_merges_and_resumes(alft, release, run):
    """The first two releases drew other random numbers, so only the third's figures repeat."""
    alft("eval", run, "--out", "now.json")
    now = json.loads(Path("now.json").read_text())
    summary = json.loads(Path(run, "summary.json").read_text())
    assert now["protocol"]["data"]["fingerprint"] == summary["data"]["fingerprint"]
    assert "Untrained" in alft("sample", run, "1+1?", "-n", "2").out
    if Path(run, "final/adapter_config.json").exists():
        alft("merge", run)

    shutil.copytree(run, "whole")
    cut_short(run)
    assert "Resuming from" in alft("train", *overrides(run), "resume=true").err
    assert settings(run) == settings("whole") and Path(run, "prompts/train.arrow").exists()
    assert [row["step"] for row in rows(f"{run}/metrics.jsonl")] == [1, 2, 3, 4]
    assert rows(f"{run}/metrics.jsonl")[:2] == rows("whole/metrics.jsonl")[:2]
    if release < 3:
        return
    answers = {n: v for n, v in summary["after"].items() if not n.split("/")[-1].startswith("kl")}
    assert_holds(now["metrics"], answers)
    torch.testing.assert_close(weights(run), weights("whole"), atol=1e-4, rtol=0)
    for log in ("metrics.jsonl", "eval.jsonl"):
        for found, stored in zip(rows(f"{run}/{log}"), rows(f"whole/{log}"), strict=True):
            assert_holds(found, stored)


@pytest.mark.parametrize("release", [3])
def test_a_run_keeps_the_defaults_of_its_release_even_where_it_is_composed_afresh():
    stored, record = RunFolder(Path("right")).read_config()
    Path("configs").mkdir(exist_ok=True)
    again = repeated(stored, record["overrides"], record["overrides"], Path("configs"))
    assert again.model_dump() == stored and again.allow_bias and again.data.split_by == "draw"
    assert (again.trainer["max_grad_norm"], again.stops_on_collapse) == (1, False)


@pytest.mark.parametrize("release", [1])
def test_a_run_with_no_copy_of_its_rows_is_not_evaluated_on_them(alft):
    summary = RunFolder(Path("lora")).summary()["data"]
    alft("eval", "lora", "data.path=sums.jsonl", "eval.prompts=null", "--out=same.json")
    assert json.loads(Path("same.json").read_text())["prompts"] == summary["held_out_prompts"]
    with Path("sums.jsonl").open("a") as file:  # Now any row may have been trained on.
        print(json.dumps(rows("sums.jsonl")[0] | {"question": "9+9+9?"}), file=file)
    assert "trained on all" in alft("eval", "lora", "data.path=sums.jsonl", code=2).err


def test_where_a_file_now_reads_differently_only_what_needs_it_is_refused(alft):
    longer = [json.dumps(row | {"context": "9+9?"}) + "\n" for row in rows("sums.jsonl")]
    Path("sums.jsonl").write_text("".join(longer))  # The first release read past that column.
    assert "is read by other rules" in alft("eval", "lora", code=2).err
    alft("report", "lora")
    alft("sample", "lora", "1+1?", "-n", "2")
    alft("merge", "lora")
    cut_short("lora")
    resume = "train", *overrides("lora"), "resume=true"
    assert "is read by other rules" in alft(*resume, code=2).err
    assert "Resuming from" in alft(*resume, "data.ignore_columns=[context]").err


@pytest.mark.parametrize("release", [3])
def test_a_run_whose_encoding_was_guessed_resumes_once_that_is_named(alft):
    before = weights("western")
    cut_short("western")
    resume = "train", *overrides("western"), "resume=true"
    assert "data.encoding" in alft(*resume, code=2).err
    alft(*resume, "data.encoding=cp1252")
    torch.testing.assert_close(weights("western"), before, atol=1e-4, rtol=0)


@pytest.mark.parametrize("release", [2])
@pytest.mark.parametrize(
    ("written", "shares"),
    [
        ({"1": "30%", "2": "30%"}, {"1": 0.5, "2": 0.5}),
        ({"1": "1.250", "2": "5"}, {"1": 0.2, "2": 0.8}),
        ({"1 day": "1", "1 week": "1", "2": "2"}, {"1": 0.5, "2": 0.5}),
    ],
)
def test_a_target_that_would_be_refused_now_keeps_its_meaning(written, shares):
    stored = yaml.safe_load((path := Path("target/config.yaml")).read_text())
    stored["game"]["distribution"] = written
    path.write_text(yaml.safe_dump(stored))
    target = RunFolder(path.parent).read_config()[0]["game"]["distribution"]
    assert read_target(target, AnswerReader()).shares == pytest.approx(shares)


@pytest.mark.parametrize(("release", "run"), [(1, "lora"), (2, "own"), (3, "own")])
def test_a_run_keeps_the_correction_for_vllm_that_it_began_with(release, run):
    stored = yaml.safe_load((path := Path(run, "config.yaml")).read_text())
    stored["trainer"]["use_vllm"] = True
    path.write_text(yaml.safe_dump(stored))
    correction = settings(run).get("trainer.vllm_importance_sampling_mode")
    assert correction == ("sequence_mask" if release == 1 else None)


@pytest.mark.parametrize(("release", "runs"), [(1, 4), (2, 5), (3, 7)])
@pytest.mark.slow
def test_every_run_is_reported(alft, runs):
    assert "Left out" not in alft("report", ".").err
    assert f"{runs} of {runs} runs finished" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize(("release", "estimator"), [(1, "kl_log"), (2, "pass_at_k"), (3, "maxrl")])
@pytest.mark.slow
def test_a_sweep_knows_its_jobs_and_takes_up_one_that_was_cut_short(alft, release, estimator):
    job = Path(f"sweep/estimator-{estimator}")
    own = ("estimator", "output_dir", "resume")
    grid = [line for line in overrides(job) if not line.startswith(own)]
    before = weights(job)
    shutil.rmtree(job / "checkpoint-4")
    (job / "summary.json").unlink()
    printed = alft("sweep", *grid, f"estimator={estimator},majority", "output_dir=sweep").out
    assert "2 jobs in sweep, of which 1 have finished" in printed
    if release == 3:
        torch.testing.assert_close(weights(job), before, atol=1e-4, rtol=0)
    assert (job / "summary.json").exists()
    alft("eval", job)


@pytest.mark.parametrize("release", [2, 3])
def test_a_referee_goes_on_from_its_state():
    referee = Referee(
        terms={"commonness": {"weight": 0.5, "decay": 0.9}}, average_rate=0.5, kl_weight=0
    )
    referee.load("referee")
    then = json.loads(Path("referee/next.json").read_text())
    groups = [referee.group({"prompt": str(n)}, own) for n, own in enumerate(then["texts"])]
    assert referee.judge(groups).advantages.tolist() == [*map(pytest.approx, then["advantages"])]


@pytest.mark.parametrize(
    ("release", "reading"),
    [
        (1, [r"answers.pattern=\d"]),
        (2, ["answers.function=mine.digits", "answers.kind=math"]),
        (3, []),
    ],
)
def test_saved_samples_score_as_they_did(alft, reading):
    alft("eval", "samples.jsonl", *reading, "--out", "now.json")
    now, then = (json.loads(Path(n).read_text())["metrics"] for n in ("now.json", "eval.json"))
    for name in ("accuracy", "answer_entropy", "no_answer_rate"):
        assert now[name] == pytest.approx(then[name])


@pytest.mark.parametrize("release", [1, 3])
def test_an_exported_table_is_what_is_exported_now(alft):
    alft("table", "aqp", "-K", "8", "--out", "now.json")
    (now,), (then,) = (
        json.loads(Path(n).read_text())["tables"] for n in ("now.json", "table.json")
    )
    assert now.keys() >= then.keys()
    assert then["entries"] == pytest.approx(now["entries"], abs=1e-3)
    assert then["entries"] == pytest.approx(get_estimator("aqp").table(7), abs=1e-3)


@pytest.mark.parametrize(("release", "run"), [(1, "full"), (2, "own"), (3, "right")])
def test_the_pickled_arguments_load(run):
    args = torch.load(f"{run}/checkpoint-2/training_args.bin", weights_only=False)
    assert isinstance(args, GameGRPOConfig) and "diversity" in repr(args)


@pytest.mark.parametrize("release", [2])
def test_a_state_is_refused_by_a_reader_that_gives_other_keys():
    with pytest.raises(InputError, match="Pass AnswerReader\\('math'"):
        Referee(reader=str.strip).load("referee")
    Referee(reader=AnswerReader("math", function=str.strip)).load("referee")
