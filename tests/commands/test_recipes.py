import json
from pathlib import Path

import pytest
import yaml
from huggingface_hub import constants

from alft.runs.config.compose import compose
from alft.runs.records.folder import RunFolder
from alft.runs.sweeps import plan
from tests import tiny
from tests.launching import QUICK


def test_a_run_and_a_sweep_keep_their_settings_when_a_default_changes(alft):
    run, record = RunFolder(Path("grid/run")), {"overrides": ["experiment=math"]}
    run.write_config(compose(["experiment=math", "steps=233", "prompts_per_step=32"]), record)
    run.append("metrics.jsonl", {"step": 1})

    def shown(*more):
        settings = yaml.safe_load(alft("train", "experiment=math", "--show", *more).out)
        return settings["steps"], settings["prompts_per_step"]

    assert shown("output_dir=grid/run", "resume=true") == (233, 32)
    assert shown("output_dir=grid/run", "resume=true", "steps=300") == (300, 32)
    assert shown("output_dir=new", "resume=true") == (600, 8)
    (job,) = plan.plan(["experiment=math"], Path("grid"), None, None)
    assert (job.folder, job.settings.steps) == (run, 233)


def test_a_run_records_its_models_commit_and_resumes_only_from_that(alft, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(Path("hub").resolve()))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    repository, first, second = Path("hub/models--some--model"), "a" * 40, "b" * 40
    for commit in (first, second):
        for part in (tiny.model(), tiny.tokenizer()):
            part.save_pretrained(repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(first)
    command = ["train", "model.name=some/model", "data.prompt=ab", "eval.prompts=0", "steps=1"]
    command += ["K=4", "trainer.max_completion_length=2", "output_dir=run", "resume=true"]
    alft(*command)
    assert RunFolder(Path("run")).read_config()[1]["model"] == first

    (repository / "refs/main").write_text(second)
    assert f"set model.revision={first}" in alft(*command, code=2).err
    assert "already finished" in alft(*command, f"model.revision={first}").err

    config = Path("run/config.yaml")  # As older releases wrote it.
    config.write_text(config.read_text().replace(first, "some/model"))
    assert "already finished" in alft(*command).err
    assert "the model has changed" in alft(*command, f"model.revision={first}", code=2).err


@pytest.mark.parametrize("experiment", ["gsm8k", "math", "word_problems"])
def test_a_recipe_trains_once_it_is_cut_down_to_the_demos_model(alft, experiment):
    rows = [{"question": f"{n}+1+1", "answer": str(n + 2)} for n in range(6)]
    Path("sums.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    data = ["data=file", "data.path=sums.jsonl", "data.system=null", "data.worked_examples=[]"]
    small = [*QUICK, "steps=1", "model.name=demo", "trainer.max_completion_length=12"]
    alft("train", f"experiment={experiment}", *data, *small, "output_dir=run")
    assert RunFolder(Path("run")).is_finished(1)
