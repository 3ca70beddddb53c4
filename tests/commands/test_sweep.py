from collections import Counter
from pathlib import Path

import pytest
import torch

from alft.errors import InputError
from alft.runs.records.folder import RunFolder
from alft.runs.sweeps import launchers, plan
from tests.launching import QUICK, ROOT

BASE = [line for line in QUICK if not line.startswith(("K=", "prompts_per_step="))]


def test_hydras_sweep_syntax_and_equal_samples_for_each_step(tmp_path):
    jobs = plan.plan(
        ["estimator=glob(m*,exclude=ma*)", "K=4,16", "seed=range(2)"], tmp_path, 64, None
    )
    found = [
        (j.settings.estimator_name, j.settings.K, j.settings.prompts_per_step, j.settings.seed)
        for j in jobs
    ]
    assert found == [
        (name, k, 64 // k, s) for name in ("minimax", "monotone") for k in (4, 16) for s in (0, 1)
    ]
    assert jobs[0].folder.path.name == "estimator-minimax_K-4_seed-0"


def test_a_run_is_found_by_its_settings_and_not_by_its_name(finished):
    same, other = plan.plan([*QUICK, "seed=0,1"], finished.parent, None, None)
    assert same.folder.path == finished and same.is_finished and not other.is_finished


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["estimator=aqp,quadratic", "K=2,4"], "1 of 4 jobs cannot run"),
        (["estimator=aqp,apq"], "estimator=apq: Unknown estimator"),
        (["K=4,6", "--samples-per-step", "16"], "not a multiple of K=6"),
        (
            ["K=3,4", "prompts_per_step=1", "--launch-config", ROOT / "launch/cpu.yaml"],
            "among 2 processes",
        ),
        (["micro_batch=4,8"], "would be one job"),
        (["--launch-config", "missing.yaml"], "no such file"),
        (["trainer.max_completion_length=8,4000"], "too long"),
    ],
)
def test_every_combination_is_checked_before_any_starts(alft, arguments, message):
    assert message in alft("sweep", *BASE, "output_dir=grid", *arguments, code=2).err
    assert not Path("grid").exists()


@pytest.mark.slow
def test_a_failed_job_is_named_and_is_all_that_a_second_start_runs(alft):
    Path("flaky.py").write_text(
        "from pathlib import Path\n"
        "def reward(completions, **_):\n"
        "    assert len(completions) != 4 or Path('mended').exists(), 'broken for K=2'\n"
        "    return [0.0] * len(completions)\n"
    )
    sweep = [
        "sweep",
        *BASE,
        "K=2,4",
        "prompts_per_step=2",
        "eval.prompts=0",
        "output_dir=grid",
        "rewards=[{function: flaky.reward}]",
    ]
    assert "Failed: K=2. See grid/logs/K-2.log" in alft(*sweep, code=1).err
    assert "broken for K=2" in Path("grid/logs/K-2.log").read_text()
    untouched = Path("grid/logs/K-4.log").read_text()

    Path("mended").touch()
    result = alft(*sweep, "--cluster", "local", "--cluster-option", "timeout_min=5")
    assert "of which 1 have finished" in result.out and "2 of 2 jobs finished" in result.out
    assert list(Path("grid/logs/submitit").glob("*_result.pkl"))
    assert Path("grid/logs/K-4.log").read_text() == untouched


@pytest.mark.slow
def test_a_launch_config_starts_jobs_through_accelerate(alft):
    alft("sweep", *QUICK, "output_dir=grid", "--launch-config", ROOT / "launch/cpu.yaml")
    (run,) = RunFolder.under(Path("grid"))
    assert run.summary()["processes"] == 2


def test_a_comma_in_prose_makes_no_axis_unless_the_values_are_quoted(tmp_path):
    def instructions(text):
        jobs = plan.plan([f"data.instruction={text}"], tmp_path, None, None)
        return [job.settings.data.instruction for job in jobs]

    assert instructions("Think, then answer.") == ["Think, then answer."]
    assert instructions("'Think, please.','Answer.'") == ["Think, please.", "Answer."]


def test_new_seeds_do_not_join_runs_whose_data_has_changed(alft):
    settings = [*QUICK, "steps=1", "data.path=own.csv", "trainer.max_completion_length=4"]
    Path("own.csv").write_text("question\n1+1+1?\n2+2+2?\n3+3+3?\n")
    alft("train", *settings, "output_dir=grid/first")
    sweep = ["sweep", *settings, "seed=0,1", "output_dir=grid", "--dry-run"]
    assert "of which 1 have finished" in alft(*sweep).out
    Path("own.csv").write_text("question\n1+1+1?\n2+2+2?\n3+3+4?\n")
    assert "the data has changed" in alft(*sweep, code=2).err


def test_jobs_may_not_share_a_vllm_server_at_one_time():
    served = ["seed=0,1", "trainer.use_vllm=true", "trainer.vllm_mode=server"]
    jobs = plan.plan(served, Path("grid"), None, None)
    plan.require_own_servers(jobs[:1])
    with pytest.raises(InputError, match="--jobs 1"):
        plan.require_own_servers(jobs)


@pytest.fixture
def sweep_on_gpus(alft, monkeypatch):
    """Sweeps five jobs, of which the first outlasts the rest. Gives the GPUs that each could see,
    and the most that ran at one time."""
    together, running, wanted = [], set(), []

    class Process:
        """Runs until as many jobs have started as should run at once."""

        def __init__(self, command, env, **_):
            has_own_gpus = "--config_file" in command and "CUDA_VISIBLE_DEVICES" in env
            assert ("--gpu_ids=all" in command) == has_own_gpus
            self.gpus, self.polls = env.get("CUDA_VISIBLE_DEVICES"), 0
            running.add(self)
            together.append(sorted((job.gpus for job in running.copy()), key=str))

        def poll(self):
            self.polls += 1
            must_wait = len(together) < wanted[0] and self.polls < 10
            return None if must_wait else running.remove(self) or 1

    def sweep(count, variable, at_once, *arguments):
        """The GPUs of the most jobs that ran together, and whether they were told to share."""
        wanted.append(at_once)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        if variable is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", variable)
        result = alft("sweep", *QUICK, "seed=range(5)", "output_dir=grid", *arguments, code=1)
        fullest = max(together, key=len)
        assert len(together) == 5 and all(Counter(jobs) <= Counter(fullest) for jobs in together)
        return fullest, "will share" in result.err

    monkeypatch.setattr(launchers, "Running", Process)
    monkeypatch.setattr(plan, "check", lambda *_: None)
    Path("pairs.yaml").write_text((ROOT / "launch/ddp.yaml").read_text().replace(": 8", ": 2"))
    Path("named.yaml").write_text(Path("pairs.yaml").read_text() + "gpu_ids: 4,5,6,7\n")
    return sweep


@pytest.mark.parametrize(
    ("count", "variable", "arguments", "seen"),
    [
        (2, None, [], ["0", "1"]),
        (3, "5,GPU-ab,2", [], ["2", "5", "GPU-ab"]),
        (8, None, ["--jobs=2"], ["0", "1"]),
        (2, "3,1", ["--jobs=1"], ["3,1"]),
        (5, None, ["--launch-config=pairs.yaml"], ["0,1", "2,3"]),
        (8, None, ["--launch-config=named.yaml"], ["4,5", "6,7"]),
        (2, None, ["trainer.use_vllm=true", "trainer.vllm_mode=server"], ["0,1"]),
        (2, None, ["trainer.use_cpu=true"], [None]),
        (2, None, [f"--launch-config={ROOT}/launch/cpu.yaml"], [None]),
        (0, None, [], [None]),
        (0, "", ["--jobs=2"], ["", ""]),
    ],
)
def test_each_job_gets_gpus_that_no_running_job_has(
    sweep_on_gpus, count, variable, arguments, seen
):
    assert sweep_on_gpus(count, variable, len(seen), *arguments) == (seen, False)


def test_more_jobs_than_gpus_share_them_evenly_and_are_told_so(sweep_on_gpus):
    assert sweep_on_gpus(2, None, 4, "--jobs=4") == (["0", "0", "1", "1"], True)
