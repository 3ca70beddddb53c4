from pathlib import Path

import pytest
import yaml

from alft.runs.config.compose import compose
from alft.runs.records.folder import RunFolder
from alft.sweeps import plan


@pytest.mark.parametrize(
    ("experiment", "rate", "traces", "updates"),
    [("gsm8k", 1e-6, 64 * 8, 17_398 // 64), ("math", 5e-7, 1 * 32, 10 * (500 // 32) * 32)],
)
def test_a_recipe_takes_the_updates_of_its_source(experiment, rate, traces, updates):
    settings = compose([f"experiment={experiment}"])
    assert settings.trainer["learning_rate"] == rate
    assert (settings.K * settings.prompts_per_step, settings.steps) == (traces, updates)


def test_a_run_and_a_sweep_of_the_first_releases_recipe_go_on_as_they_began(alft):
    run = RunFolder(Path("grid/run"))
    run.write_config(compose(["experiment=math", "steps=233", "prompts_per_step=32"]), {})

    def shown(*more):
        settings = yaml.safe_load(alft("train", "experiment=math", "--show", *more).out)
        return settings["steps"], settings["prompts_per_step"]

    assert shown("output_dir=grid/run", "resume=true") == (233, 32)
    assert shown("output_dir=grid/run", "resume=true", "steps=300") == (300, 32)
    assert shown("output_dir=new", "resume=true") == (4800, 1)
    (job,) = plan.plan(["experiment=math"], Path("grid"), None, None)
    assert (job.folder, job.settings.steps) == (run, 233)
