"""The games as plain reward functions."""

import inspect
import multiprocessing
import pickle
import re
import subprocess
import sys
import tomllib
from itertools import product

import pytest
import torch
from datasets import Dataset
from trl import AsyncGRPOConfig, AsyncGRPOTrainer, GRPOConfig, RLOOConfig, RLOOTrainer

from alft.answers import AnswerReader
from alft.errors import AlftWarning, InputError
from alft.estimators import get_estimator
from alft.referee.parts import Game
from alft.rewards import check_config, game_reward
from tests import stock, tiny
from tests.launching import ROOT
from tests.test_advantages import GAMES, TABLES, link_of, softmax_gradient

TEXTS, CHANCES = ["a", "b", "d", ""], torch.tensor([0.4, 0.15, 0.3, 0.15], dtype=torch.float64)
SHARES = CHANCES[:3].tolist()
EXACT = AnswerReader("exact")


def gradient(size, game, estimator, label=None, **settings):
    """Summed over every group, as a trainer that subtracts the mean has it, over (K−1)/K."""
    groups = torch.tensor(list(product(range(4), repeat=size)))
    texts = [TEXTS[n] for n in groups.flatten()]
    reward = game_reward(game, estimator, extract_answer=EXACT, num_generations=size, **settings)
    paid = reward(prompts=["?"] * len(texts), completions=texts, answer=[label] * len(texts))
    rewards = CHANCES.new_tensor(paid).view(-1, size)
    advantages, scores = rewards - rewards.mean(1, keepdim=True), torch.eye(4)[groups] - CHANCES
    return torch.einsum("g,gk,gkz->z", CHANCES[groups].prod(1), advantages, scores) / (size - 1)


def assert_gradient_of(found, rewards):
    exact = softmax_gradient(CHANCES, CHANCES.new_tensor(rewards))
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-10)


@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize(
    ("name", "size"), [*((name, 4) for name in TABLES), ("aqp", 3), ("aqp", 5)]
)
def test_subtracting_the_groups_mean_gives_the_exact_gradient(name, game, size):
    table = GAMES[game] * TABLES[name].table(size - 2)
    rewards = [*(link_of(table, p) for p in SHARES), table.min() - 1]
    assert_gradient_of(gradient(size, game, TABLES[name]), rewards)


def test_a_target_is_a_resting_point():
    table, wanted = TABLES["aqp"].table(2), {"a": 0.2, "b": 0.5, "d": 0.3}
    rewards = [
        link_of(table, q) - link_of(table, p) for q, p in zip(wanted.values(), SHARES, strict=True)
    ]
    found = gradient(4, "target", "aqp", distribution=wanted, no_answer_reward=-9)
    assert_gradient_of(found, [*rewards, -9])


@pytest.mark.parametrize("similarity", [None, tiny.alike])
@pytest.mark.parametrize("among", ["right", "wrong"])
def test_it_is_exact_among_right_answers_and_with_a_similarity(among, similarity):
    table = TABLES["aqp"].table(2)
    matrix = CHANCES.new_tensor(similarity("abd")) if similarity else torch.eye(3).double()
    a, b, d = (table.max() - link_of(table, p) for p in (matrix @ CHANCES[:3]).tolist())
    span = table.max() - table.min()
    rewards = [span / 4 + a, span / 4 + b, 0] if among == "right" else [5 * span] * 2 + [d]
    found = gradient(4, "diversity", "aqp", ["a", "b"], among=among, similarity=similarity)
    assert_gradient_of(found, [*rewards, -1])


def test_it_is_exact_for_a_reward_from_labels_and_for_a_users_game():
    class HasTwin(Game):
        def rewards(self, round):
            return round.each(lambda group, trace: group.counts[trace.key] > 1)

    found = gradient(4, "coherence", get_estimator("pass_at_k", k=2), "a", no_answer_reward=0)
    assert_gradient_of(found, [2 * (1 - 0.4), 0, 0, 0])
    assert_gradient_of(gradient(4, HasTwin, "aqp"), [*(1 - (1 - p) ** 2 for p in SHARES), 0])


@pytest.mark.parametrize("prompts", ["pqp", "ppq"])
@pytest.mark.parametrize("as_chat", [False, True])
def test_with_no_trainer_it_finds_the_groups_of_a_prompt_that_comes_twice(prompts, as_chat):
    texts, t = [f"The answer is {n}." for n in "111211112345"], -TABLES["aqp"].table(2)
    prompts = [prompt for prompt in prompts for _ in range(4)]
    if as_chat:
        prompts = [[{"role": "user", "content": prompt}] for prompt in prompts]
        texts = [[{"role": "assistant", "content": text}] for text in texts]
    found = game_reward("diversity")(prompts=prompts, completions=texts)
    assert found == pytest.approx(t[[2, 2, 2, 0, 2, 2, 2, 2, 0, 0, 0, 0]])


@pytest.mark.parametrize(
    ("settings", "prompts", "message"),
    [
        ({}, "ppqq", "groups of 3 to 256 completions"),
        ({"num_generations": 3}, "ppqqqq", r"3 times in a row, .* runs of \[2, 4\]"),
        ({"estimator": "quadratic"}, "ppp", "2 to 256 samples"),
        ({"game": "diversity", "among": "right"}, "ppp", "needs labels in a column 'answer'"),
        ({"game": "target"}, "ppp", "There is no target"),
        ({"kl_weight": 1}, "ppp", "no option 'kl_weight'"),
    ],
)
def test_what_cannot_work_is_refused(settings, prompts, message):
    with pytest.raises(InputError, match=message):
        game_reward(**settings)(prompts=list(prompts), completions=["1"] * len(prompts))


def test_the_check_names_what_would_bias_the_gradient(tmp_path):
    def named(**settings):
        faults = check_config(GRPOConfig(tmp_path, use_cpu=True, bf16=False, **settings))
        return [fault.partition("=")[0] for fault in faults]

    assert named() == ["scale_rewards", "loss_type"]
    assert named(**stock.UNBIASED) == []
    others = {"top_p": 0.9, "num_generations": 2, "beta": 0.1}
    assert named(**stock.UNBIASED, **others) == list(others)


def test_the_check_knows_rloos_settings_and_that_its_kl_is_exact(tmp_path):
    def named(**settings):
        faults = check_config(RLOOConfig(tmp_path, use_cpu=True, bf16=False, **settings))
        return [fault.partition("=")[0] for fault in faults]

    assert named(num_generations=4, beta=0.1) == []
    others = {"normalize_advantages": True, "reward_clip_range": (-1, 1), "use_vllm": True}
    assert named(num_generations=4, **others) == list(others)


def test_rloos_advantages_are_those_of_the_exact_gradient(tmp_path):
    sizes = {"num_generations": 4, "per_device_train_batch_size": 16, "max_completion_length": 3}
    args = RLOOConfig(tmp_path, use_cpu=True, bf16=False, beta=0, max_steps=1, **sizes)
    data, reward = Dataset.from_dict({"prompt": ["a"] * 4}), game_reward(extract_answer=len)
    trainer = RLOOTrainer(tiny.model(), reward, args, data, processing_class=tiny.tokenizer())
    assert check_config(trainer) == []
    trainer.train()
    rewards = torch.tensor(trainer._logs["rewards"]["coherence"]).view(4, 4)
    expected = (rewards - rewards.mean(dim=1, keepdim=True)).flatten() * 4 / 3
    assert expected.any() and reward.referee.guard.groups_seen == 4
    assert list(trainer._logs["advantages"]) == pytest.approx(expected.tolist(), abs=1e-5)


def test_the_asynchronous_trainer_is_refused_unless_its_bias_is_allowed(tmp_path, monkeypatch):
    (fault,) = check_config(AsyncGRPOConfig(tmp_path, use_cpu=True, bf16=False))
    assert "divides each group's advantages by their deviation" in fault

    # It pickles its rewards, and calls them in a process that has this name.
    source = inspect.getsource(inspect.getmodule(AsyncGRPOTrainer))
    (name,) = re.findall(r'name="(.*-child)"', source)
    monkeypatch.setattr(multiprocessing.current_process(), "name", name)
    refusing, allowing = pickle.loads(pickle.dumps([game_reward(), game_reward(allow_bias=True)]))
    group = {"prompts": ["p"] * 3, "completions": ["1", "1", "2"]}
    with pytest.raises(InputError, match=r"AsyncGRPOTrainer divides.*allow_bias=true"):
        refusing(**group)
    assert allowing(**group) == pytest.approx(TABLES["aqp"].table(1)[[1, 1, 0]])


def test_the_check_of_a_trainer_looks_at_its_model(tmp_path):
    network = tiny.family("qwen3_moe", attention_dropout=0.5)
    network.generation_config.update(do_sample=True, suppress_tokens=[1], min_p=0.2, top_p=0.5)
    faults = check_config(stock.trainer(tmp_path, game_reward(), network, "abc", "a"))
    assert [fault.split()[2].rpartition(".")[2] for fault in faults] == [
        *("attention_dropout", "min_p", "suppress_tokens", "router_aux_loss_coef")
    ]


def test_a_first_batch_with_no_answers_draws_a_warning_and_images_do_not_part_a_group():
    prompts = [[{"role": "user", "content": [{"type": "image", "image": object()}]}] for _ in "abc"]
    with pytest.warns(AlftWarning, match="100% of the first step's traces gave no answer"):
        game_reward()(prompts=prompts, completions=["A dog.", "A cat.", "A dog."])


def awaited(reward):
    async def wrapper(**columns):
        return reward(**columns)

    return wrapper


def without_log_metric(reward):
    return lambda log_metric, **columns: reward(**columns)


@pytest.mark.parametrize("wrap", [lambda reward: reward, awaited, without_log_metric])
def test_a_stock_trainer_gives_it_k_its_config_and_which_completions_were_cut_off(tmp_path, wrap):
    def build(**allowed):
        reader = AnswerReader("exact", pattern="[abc]+")
        reward = game_reward("diversity", extract_answer=reader, **allowed)
        options = {"scale_rewards": "group", "num_generations_eval": 2, "max_steps": 1}
        network = tiny.model("gpt2")
        return reward, stock.trainer(tmp_path, wrap(reward), network, "abc", "a", **options)

    with pytest.raises(InputError, match=r"scale_rewards=group.*disable_dropout=False.*beta=1"):
        build()[1].train()
    with pytest.raises(InputError, match="With no KL term"):
        build(allow_bias=True)[1].train()
    reward, trainer = build(allow_bias=True, allow_unsafe=True)
    trainer.train()
    (logged, *_) = trainer.state.log_history
    if wrap is without_log_metric:  # Then the reward cannot log, and only keeps its metrics.
        logged = logged | {f"diversity/{name}": value for name, value in reward.metrics.items()}
    assert logged["diversity/distinct_answers"] <= 4 and reward.referee.guard.groups_seen == 8
    assert logged["diversity/cut_off_rate"] == pytest.approx(logged["completions/clipped_ratio"])
    assert logged["diversity/no_answer_rate"] >= logged["diversity/cut_off_rate"] > 0
    trainer.evaluate(trainer.train_dataset)
    assert reward.referee.guard.groups_seen == 8


def test_the_config_that_the_docs_give_for_diversity_is_accepted(tmp_path):
    tiny.model().save_pretrained(tmp_path / "model")  # TRL loads the reference by name.
    reward = game_reward("diversity", extract_answer=tiny.first_letter)
    trainer = stock.trainer(
        tmp_path, reward, str(tmp_path / "model"), "abc", "a", beta=1.0, max_steps=1
    )
    assert trainer.train().global_step == 1


@pytest.mark.slow
def test_stock_trl_reaches_the_dice_as_alfts_trainer_does(tmp_path):
    start, by_stock = stock.roll_dice(tmp_path)
    ours = tiny.trainer(
        tmp_path,
        stock.dice_model(),
        ["?"] * 64,
        letters=stock.LETTERS,
        answer=stock.face,
        game="target",
        game_options={"distribution": stock.DICE},
        **stock.DICE_SETTINGS,
    )
    ours.train()
    print(f"From {start:.3f}: stock {by_stock:.3f}, alft {stock.distance(ours.model):.3f}")
    assert start > 0.25 and by_stock < 0.05 and stock.distance(ours.model) < 0.05


@pytest.mark.slow
def test_it_imports_no_trainer():
    call = "game_reward('diversity')(prompts=['p'] * 3, completions=['1', '1/2', 'x+1'])"
    code = f"import sys; from alft.rewards import game_reward; {call}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    heavy = {"trl", "hydra", "omegaconf", "wandb", "peft", "datasets", "transformers", "accelerate"}
    assert "alft.rewards" in loaded and not heavy.intersection(loaded)


def test_the_small_distribution_has_the_plug_in_and_reads_answers_alike():
    whole, small = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
        for folder in (".", "packages/rewards")
    )
    assert small["entry-points"] == whole["entry-points"]
    pinned = {line for line in small["dependencies"] if "<" in line}
    assert len(pinned) == 3 and pinned <= set(whole["dependencies"])
