"""A setting is declared once, and its key, its default, its record and its page follow."""

import dataclasses
import fnmatch
from dataclasses import fields
from pathlib import Path

import pytest
import yaml
from trl import GRPOConfig

from alft import GameGRPOConfig
from alft.answers import AnswerReader
from alft.configs import objective
from alft.configs.fields import Is
from alft.configs.run_settings import properties
from alft.configs.trainer_settings import TRL_FIELDS
from alft.reporting.comparison import read_runs
from alft.reporting.differences import variants
from alft.runs.config.arguments import trainer_arguments
from alft.runs.config.compose import compose
from alft.runs.records.folder import RunFolder
from alft.runs.sweeps import plan
from docs import make_settings
from tests.launching import QUICK, ROOT

OTHER = {
    "game": "diversity",
    "mode": "paper",
    "scale_rewards": "batch",
    "among": "right",
    "checker": "tests.tiny.is_short",
    "similarity": "tests.tiny.alike",
    "voters": "reference",
    "paraphrases": True,
    "refresh_voters": 3,
    "average_max_prompts": 3,
    "allow_bias": True,
    "allow_unsafe": True,
}
NEEDS = {
    "scale_rewards": ["allow_bias=true"],
    "among": ["game=diversity"],
    "refresh_voters": ["trainer.voters=reference"],
    "commonness_decay": ["trainer.commonness_weight=1"],
}
SET_ELSEWHERE = ("game_options", "reward_terms", "label_column")


@pytest.mark.parametrize(
    "name", [field.name for field in fields(objective.Objective) if field.name not in SET_ELSEWHERE]
)
def test_each_setting_of_the_objective_reaches_the_referee_from_its_key(name):
    value = OTHER.get(name, 0.5)
    settings = compose([f"{objective.keys()[name]}={value}", *NEEDS.get(name, [])])
    referee = GameGRPOConfig(**trainer_arguments(settings, 1)).referee(None, AnswerReader())
    assert getattr(referee.objective, name) == value != getattr(objective.Objective, name)


def test_the_page_of_settings_is_up_to_date():
    assert (ROOT / "docs/settings.md").read_text("utf-8") == make_settings.page()


def test_the_trainers_defaults_are_shown(alft):
    shown = yaml.safe_load(alft("train", "--show", "trainer.top_k=5").out)["trainer"]
    assert (shown["temperature"], shown["voters"], shown["top_k"]) == (1.0, "own", 5)


@pytest.mark.long
def test_a_default_that_is_spelt_out_is_the_same_run(train):
    spelt = ["trainer.temperature=1.0", "trainer.voters=own", "trainer.loss_type=dr_grpo"]
    train("output_dir=grid/a", "steps=2")
    assert RunFolder(Path("grid/a")).read_config()[1]["trainer"]["loss_type"] == "dr_grpo"
    assert "Resuming" in train("output_dir=grid/a", "resume=true", *spelt).err
    assert "already finished" in train("output_dir=grid/a", "resume=true").err
    refusal = train("output_dir=grid/a", "resume=true", "trainer.top_k=4", code=2)
    assert "trainer.top_k was None and is now 4" in refusal.err

    train("output_dir=other/b", "seed=1")
    assert len(variants(read_runs(Path())[0])) == 1
    (job,) = plan.plan([*QUICK, "seed=1", *spelt[:2]], Path("other"), None, None)
    assert job.is_finished


@pytest.mark.parametrize("pattern", TRL_FIELDS)
def test_each_property_of_trls_is_given_to_a_field_that_exists(pattern):
    assert fnmatch.filter([field.name for field in dataclasses.fields(GRPOConfig)], pattern)


def test_a_key_has_the_properties_of_its_field_and_of_its_sections():
    assert properties("logger.project") == Is.INCIDENTAL | Is.TEXT
    assert properties("data.held_out_sets.aime.path") == properties("data.path")
    assert properties("trainer.chat_template_kwargs.enable_thinking") == Is.PROTOCOL
    assert properties("answers.similarity") & Is.CODE
    for key in ("K", "game.among", "game.anything", "trainer.learning_rate", "data.shots"):
        assert not properties(key) & (Is.INCIDENTAL | Is.RESUMABLE | Is.INPUT)
