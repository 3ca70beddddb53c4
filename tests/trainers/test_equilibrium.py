"""Whole runs of the real trainer end at the exact equilibrium."""

import numpy as np
import pytest
import torch
from datasets import Dataset

from alft.estimators import get_estimator
from alft.games import FiniteGame, total_variation
from alft.games.simulation import zipf
from tests import tiny

pytestmark = pytest.mark.slow

ANSWERS = "abcdefghijklmnop"
LETTERS = ANSWERS + "?~"
PROMPT, THINK = [17], 18
TRACES = tiny.all_traces(len(LETTERS) + 1, 3)


def answer(text):
    """Every trace has an answer, so that the closed form holds with no remainder."""
    return next((letter for letter in text if letter in ANSWERS), "a")


def answer_distribution(network):
    with torch.no_grad():
        policy = tiny.log_probs(network, PROMPT, TRACES).double().exp().numpy()
    texts = ("".join(LETTERS[token - 1] for token in trace if token) for trace in TRACES)
    masses = np.bincount([ANSWERS.index(answer(text)) for text in texts], policy)
    return masses / masses.sum()


def zipf_model():
    """Thinks for no, one or two tokens, and then gives one of 16 answers."""
    network = tiny.model(
        letters=LETTERS, hidden_size=32, num_hidden_layers=1, initializer_range=0.02
    )
    traces = [(*[THINK] * steps, n + 1, tiny.END)[:3] for steps in range(3) for n in range(16)]
    target = torch.tensor(np.outer([0.5, 0.3, 0.2], zipf(16)).flatten()).float()
    optimiser = torch.optim.Adam(network.parameters(), 1e-2)
    for _ in range(150):
        optimiser.zero_grad()
        (-target @ tiny.log_probs(network, PROMPT, traces)).backward()
        optimiser.step()
    return network


def play(folder, estimator, game, scale, weight, target=None, size=16, batch=128, **settings):
    """The distances from equilibrium before and after training."""
    network, estimator = zipf_model(), get_estimator(estimator)
    start = answer_distribution(network)
    if target is not None:
        settings["game_options"] = {"distribution": dict(zip(ANSWERS, target, strict=True))}
    trainer = tiny.trainer(
        folder,
        network,
        ["?"] * (batch // 2),
        letters=LETTERS,
        answer=answer,
        parts={"estimator": estimator},
        game=game,
        reward_scale=scale,
        beta=weight,
        num_generations=size,
        per_device_train_batch_size=batch,
        max_completion_length=3,
        max_steps=150,
        learning_rate=1.5e-3,
        lr_scheduler_type="linear",
        **settings,
    )
    trainer.train()
    rules = FiniteGame(
        start,
        game=game,
        link=estimator.link,
        reward_scale=scale,
        kl_weight=weight,
        distribution=target,
    )
    optimum = rules.equilibrium()
    return total_variation(start, optimum), total_variation(answer_distribution(network), optimum)


CASES = {
    "entropy, diversity": ("aqp", "diversity", 1.0, 1.0),
    "Euclidean, diversity": ("euclidean", "diversity", 8.0, 1.0),
    "entropy, coherence": ("aqp", "coherence", 1.0, 3.0),
}


@pytest.mark.parametrize("case", CASES)
def test_training_lands_on_the_equilibrium(tmp_path, case):
    before, after = play(tmp_path, *CASES[case])
    print(f"{case}: {before:.3f} -> {after:.3f}")
    assert before > 0.12
    assert after < 0.03


def test_the_running_target_lands_there_too(tmp_path):
    before, after = play(tmp_path, *CASES["entropy, diversity"], average_rate=0.05)
    print(f"running target: {before:.3f} -> {after:.3f}")
    assert after < 0.03


SKEWED = zipf(16)[::-1]
# Groups of 4 seldom hold a match, so their gradient is noisy and needs a larger batch.
SMALL_GROUPS = [{"size": 4, "batch": 512}, {"size": 8, "average_rate": 0.2}]


@pytest.mark.parametrize("settings", SMALL_GROUPS, ids=str)
def test_small_groups_land_on_a_skewed_target(tmp_path, settings):
    before, after = play(tmp_path, "aqp", "target", 1.0, 0.0, SKEWED, **settings)
    print(f"target: {before:.3f} -> {after:.3f}")
    assert before > 0.5
    assert after < 0.05


def test_a_kl_weight_settles_between_the_start_and_the_target(tmp_path):
    before, after = play(tmp_path, "aqp", "target", 1.0, 1.0, SKEWED)
    print(f"target with KL: {before:.3f} -> {after:.3f}")
    assert before > 0.3
    assert after < 0.05


def test_calibration_ends_at_the_shares_of_a_prompts_labels_where_gold_ends_on_one(tmp_path):
    labels = "ccccccccbbbbbddd"
    shares = np.array([labels.count(letter) / len(labels) for letter in ANSWERS])
    ends = {}
    for game, estimator in (("calibration", None), ("coherence", get_estimator("gold"))):
        tiny.trainer(
            tmp_path,
            network := zipf_model(),
            Dataset.from_dict({"prompt": ["?"] * len(labels), "answer": list(labels)}),
            letters=LETTERS,
            answer=answer,
            parts={"estimator": estimator},
            game=game,
            num_generations=8,
            per_device_train_batch_size=128,
            max_completion_length=3,
            max_steps=150,
            learning_rate=3e-3,
            lr_scheduler_type="linear",
        ).train()
        ends[game] = answer_distribution(network)
    print({game: end.round(3) for game, end in ends.items()})
    assert total_variation(ends["calibration"], shares) < 0.05
    assert ends["coherence"].max() > 0.95
