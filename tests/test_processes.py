"""Two real processes on loopback compute what one does."""

import json

import pytest
import torch

from alft.rewards import game_reward
from tests import launching, process_cases, tiny

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    done = launching.run([*launching.torchrun(), "-m", "tests.process_cases", str(folder)])
    assert done.returncode == 0, done.stderr
    return [torch.load(folder / f"rank-{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("case", process_cases.CASES)
def test_the_same_samples_give_the_same_advantages_metrics_and_gradient(two, tmp_path, case):
    one = process_cases.play(tmp_path, case)
    assert one["processes"] == 1
    for found in (results[case] for results in two):
        assert found["processes"] == 2
        torch.testing.assert_close(found["advantages"], one["advantages"], atol=1e-5, rtol=0)
        assert one["gradient"].norm() > 1e-3
        assert (found["gradient"] - one["gradient"]).norm() < 2e-5 * one["gradient"].norm()
        assert found["metrics"] == pytest.approx(one["metrics"], abs=1e-5)
        assert found["target"] == one["target"]


def test_a_plain_reward_counts_whole_groups(two):
    first, second = (results["plain reward"] for results in two)
    options = {"extract_answer": tiny.first_letter, "similarity": tiny.alike, "num_generations": 4}
    texts = first["completions"] + second["completions"]
    due = game_reward("diversity", **options)(prompts=["a"] * 12, completions=texts)
    assert len(set(due[4:8])) > 1 and first["rewards"] + second["rewards"] == due


def test_every_process_hears_that_a_table_is_refused(two):
    assert all("K=2 with mode=unbiased" in results["refused table"] for results in two)


def test_the_case_of_unequal_passes_has_them(two):
    first, second = (results["unequal passes"]["rows"] for results in two)
    assert first != second


def test_evaluation_counts_each_of_an_odd_number_of_prompts_once(two, tmp_path):
    one = process_cases.evaluate(tmp_path)
    assert sorted(one["prompts"]) == sorted(process_cases.HELD_OUT)
    for results in two:
        assert results["evaluation"]["prompts"] == one["prompts"]
        assert results["evaluation"]["metrics"] == pytest.approx(one["metrics"], abs=1e-5)


@pytest.mark.parametrize("weights", ["full", "lora"])
def test_a_resume_in_a_later_epoch_is_the_same_to_the_bit(two, weights):
    for results in two:
        whole, resumed = results[weights]
        assert torch.equal(whole["weights"], resumed["weights"])
        assert whole["kl"] == resumed["kl"]


def test_two_processes_evaluate_as_one_does_and_share_a_checkers_verdicts(two, tmp_path):
    one = process_cases.among_right(tmp_path)
    for found in (results["among"] for results in two):
        assert found["held_out"] == one["held_out"]
        assert found["found"] == found["due"] and any(map(any, found["due"]))


def test_processes_agree_on_wordings_and_votes_and_so_does_a_resume(two):
    first, *others = (run for results in two for run in results["voters"])
    assert all(other == first for other in others)
    assert any(any(group["votes"]) and any(group["wordings"]) for group in first["groups"])


def test_accelerate_launch_makes_one_run_folder(tmp_path):
    command = [
        *launching.accelerate(),
        "-m",
        "alft.train",
        *launching.QUICK,
        "K=16",
        "prompts_per_step=3",
    ]
    done = launching.run(command, cwd=tmp_path, ALFT_CACHE=str(tmp_path / "cache"))
    assert done.returncode == 0, done.stderr
    (run,) = (tmp_path / "runs").iterdir()
    assert json.loads((run / "summary.json").read_text())["processes"] == 2
    assert len((run / "metrics.jsonl").read_text().splitlines()) == 4
    assert done.stdout.count("Run folder") == done.stderr.count("synthetic") == 1


def test_one_failing_process_ends_the_run_with_its_error(tmp_path):
    (tmp_path / "faulty.py").write_text(
        "import os\n"
        "def reward(completions, **_):\n"
        "    if os.environ['RANK'] == '1':\n"
        "        raise RuntimeError('only the second process broke')\n"
        "    return [0.0] * len(completions)\n"
    )
    arguments = [*launching.QUICK, "rewards=[{function: faulty.reward}]"]
    done = launching.run([*launching.torchrun(), "-m", "alft.train", *arguments], cwd=tmp_path)
    assert done.returncode != 0
    assert "only the second process broke" in done.stderr
