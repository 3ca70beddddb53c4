import subprocess
import sys

import pytest

from alft.errors import InputError
from alft.estimators import ESTIMATORS
from alft.runs.config.arguments import trainer_arguments
from alft.runs.config.building import build_estimator
from alft.runs.config.compose import CONFIGS, compose, group_options, repeated
from alft.runs.config.overrides import key_of
from alft.trainers.config import GameGRPOConfig

NEEDS = {
    "estimator=polynomial": "estimator.degree=3",
    "estimator=custom": "estimator.name=alft.estimators.closed_form.Harmonic",
    "game=custom": "game.name=alft.referee.built_in.Coherence",
    "model=pretrained": "model.name=some/model",
}


@pytest.mark.filterwarnings("error::alft.errors.AlftWarning")
@pytest.mark.parametrize(
    "choice", sorted(f"{p.parent.name}={p.stem}" for p in CONFIGS.glob("*/*.yaml"))
)
def test_every_shipped_config_composes_into_trainer_arguments(choice, tmp_path):
    settings = compose([choice, f"output_dir={tmp_path}", *filter(None, [NEEDS.get(choice)])])
    build_estimator(settings.estimator)
    args = GameGRPOConfig(**trainer_arguments(settings, processes=1))
    assert args.generation_batch_size == settings.K * settings.prompts_per_step


def test_every_estimator_has_a_config():
    assert group_options("estimator", None) == {*ESTIMATORS, "custom", "plug_in"}


@pytest.mark.parametrize("recipe", ["gsm8k", "math"])
def test_the_gpu_recipes_are_strict_and_keep_a_kl_term_for_diversity(recipe):
    settings = compose([f"experiment={recipe}"])
    assert settings.answers.strict and settings.game.kl_weight == 0
    assert compose([f"experiment={recipe}", "game=diversity"]).game.kl_weight == 1
    assert compose([f"experiment={recipe}", "game.kl_weight=0.5"]).game.kl_weight == 0.5
    for processes in (1, 8, 16):
        assert trainer_arguments(settings, processes)["per_device_train_batch_size"] == min(
            settings.micro_batch, settings.K * settings.prompts_per_step // processes
        )


def test_a_name_or_a_path_brings_in_the_group_that_suits_it():
    settings = compose(["model.name=my model (v2)", "data.path=données, 007.csv"])
    assert (settings.model.name, settings.model.lora) == ("my model (v2)", True)
    assert (settings.data.name, settings.data.path) == ("file", "données, 007.csv")
    assert settings.trainer["learning_rate"] == 1e-5
    assert compose(["experiment=gsm8k_cpu", "data.path=x"]).data.name == "gsm8k"


def test_a_trainer_field_with_a_key_of_its_own_sets_that_key():
    settings = compose(["trainer.beta=0.7", "+trainer.num_generations=4", "trainer.max_steps=3"])
    assert (settings.game.kl_weight, settings.K, settings.steps) == (0.7, 4, 3)


def test_a_users_folder_adds_an_experiment(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /game: diversity\nK: 5\n"
    )
    settings = compose(["experiment=mine", "seed=2"], tmp_path)
    assert (settings.K, settings.game.name, settings.seed) == (5, "diversity", 2)
    (tmp_path / "experiment" / "mine.yaml").write_text("# @package _global_\nstep: 5\n")
    with pytest.raises(InputError, match="Did you mean 'steps'"):
        compose(["experiment=mine"], tmp_path)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("stepz=3", "Did you mean 'steps'"),
        ("game.kl_wieght=3", "Did you mean 'game.kl_weight'"),
        ("game.terms.gld=3", "Did you mean 'gold'"),
        ("k=3", "Did you mean 'K'"),
        ("data.pth=x", "Did you mean 'data.path'"),
        ("trainer.learnig_rate=1", "Did you mean 'trainer.learning_rate'"),
        ("estimator=apq", "Unknown estimator 'apq'"),
        ("estimator.bias_rato=2", "Did you mean 'bias_ratio'"),
        (
            "trainer.learning_rate=fast",
            "trainer.learning_rate=fast: Input should be a valid number",
        ),
        ("steps=0", "steps=0"),
        ("K=257", "less than or equal to 256"),
        ("K=4,8", "alft sweep"),
        ("steps", "KEY=VALUE"),
        ("estimator=quadratic K=2", "K=2 with mode=unbiased"),
        ("estimator.bias_ratio=0.5", "The least that it can meet"),
        ("trainer.per_device_train_batch_size=3", "does not divide"),
        ("prompts_per_step=602", "Too few prompts"),
        ("trainer.max_completion_length=2045", "too long"),
        ("trainer.hub_token=secret", "hf auth login"),
        ("resume=true output_dir=null", "needs output_dir"),
        ("answers.function=nowhere.read", "cannot be imported"),
        ("answers.pattern=(", "is not valid"),
        ("data.path=missing.csv", "missing.csv: No such file"),
        ("model.name=./missing/model", "Cannot load model.name"),
        ("model.load_in_4bit=true", "needs lora=true"),
    ],
)
def test_a_bad_setting_gets_one_message_and_leaves_nothing(train, tmp_path, overrides, message):
    error = train(*overrides.split(), code=2).err
    assert message in error and error.count("Error: ") == 1
    assert not list(tmp_path.iterdir())


def test_help_tables_and_answers_need_no_torch():
    modules = "alft.train, alft.cli.train, alft.cli.table, alft.answers"
    code = f"import sys, {modules}; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("override", "hint"),
    [
        ("beta=0.1", "Did you mean 'game.kl_weight'"),
        ("learning_rate=1e-4", "trainer.NAME"),
        ("model=some/model", "set model.name"),
        ("data=my.csv", "set data.path"),
        ("experiment=mine", "pass --config-dir"),
        ("estimator=aqp:bias_ratio=4", "estimator.OPTION=VALUE"),
    ],
)
def test_a_near_miss_gets_the_right_spelling(override, hint):
    with pytest.raises(InputError, match=hint):
        compose([override])


@pytest.mark.parametrize(
    ("name", "content", "hint"),
    [
        ("mine", "K: 4", "must begin with the line"),
        ("mine", "# @package _global_\nestimator: kl_log", "override /estimator: kl_log"),
        ("gsm8k", "# @package _global_\nK: 4", "name of a built-in config"),
    ],
)
def test_an_experiment_file_that_would_not_take_effect_is_refused(tmp_path, name, content, hint):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / f"{name}.yaml").write_text(content)
    with pytest.raises(InputError, match=hint):
        compose([f"experiment={name}"], tmp_path)


def test_a_games_name_brings_its_kl_weight():
    assert compose(["game.name=diversity"]) == compose(["game=diversity"])


def test_a_reward_that_trl_cannot_call_is_refused_before_training(train):
    assert "**kwargs" in train("rewards=[{function: statistics.mean}]", code=2).err


@pytest.mark.parametrize(
    ("earlier", "now"),
    [
        (["game=target", "game.distribution={a:1,b:1}", "game.distribution.b=3"], []),
        (["steps=20", "trainer.save_steps=${steps}"], ["steps=40"]),
        (["trainer={top_p:0.9,save_steps:5}"], ["trainer={save_steps:5}"]),
    ],
)
def test_a_repeated_command_means_what_it_would_mean_afresh(earlier, now):
    command = [*(line for line in earlier if key_of(line) not in map(key_of, now)), *now]
    for now in (command, earlier):
        found = repeated(compose(earlier).model_dump(), earlier, now)
        assert found.model_dump() == compose(now).model_dump()
