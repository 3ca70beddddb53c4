"""The default KL weight and clipping, and the trainer's own reasons to stop."""

import pytest
import torch

from alft import GameGRPOConfig, Referee
from alft.errors import InputError, TrainingFailed
from alft.estimators import get_estimator
from alft.runs.config.compose import compose
from alft.trainers import checkpoints, drift, game, gradients
from tests import tiny


@pytest.mark.parametrize(
    ("name", "estimator", "scale", "weight"),
    [
        ("coherence", "aqp", 1, 2),
        ("coherence", "euclidean", 3, 6),
        ("coherence", "majority", 1, 0),
        ("diversity", "aqp", 0.5, 0.5),
        ("diversity", "majority", 1, 1),
        *(("diversity", name, 1, 0) for name in ("gold", "maxrl", "pass_at_k")),
        ("target", "aqp", 1, 0),
        ("examples.published_rewards.GAPO", "aqp", 1, 0),
    ],
)
def test_every_entry_point_has_the_same_kl_weight(tmp_path, name, estimator, scale, weight):
    overrides = [f"game={name}", f"estimator={estimator}", f"game.reward_scale={scale}"]
    source = get_estimator(estimator)
    args = GameGRPOConfig(str(tmp_path), game=name, reward_scale=scale)
    assert compose(overrides).game.kl_weight == weight
    assert args.for_estimator(source).beta == weight
    assert Referee(source, name, reward_scale=scale).kl_weight == weight


def test_a_trainer_takes_its_estimators_default_and_any_weight_that_is_given(tmp_path):
    majority = {"parts": {"estimator": get_estimator("majority")}}
    cases = {"beta": None}, {"beta": None, **majority}, {"beta": 2.0, **majority}
    trainers = [tiny.trainer(tmp_path, **settings) for settings in cases]
    assert [(t.beta, t.referee.kl_weight) for t in trainers] == [(2, 2), (0, 0), (2, 2)]


def test_a_loop_that_gives_no_log_ratios_is_refused_after_its_first_step():
    referee = Referee(game="diversity")
    groups = [referee.group({"prompt": "p"}, ["#### 1", "#### 1", "#### 2"])]
    referee.judge(groups)
    with pytest.raises(InputError, match="kl_weight=1 needs each trace's log_ratio"):
        referee.judge(groups)


def clipped_norms(folder, scales, checkpoint=None, **settings):
    """The norm of each step's gradient after clipping, where its rewards are scaled so."""
    trainer = tiny.trainer(
        folder,
        prompts=["ab"] * 2,
        kind=tiny.Scripted,
        parts={
            "reward_funcs": lambda completions, trainer_state, **_: [
                scales[trainer_state.global_step] * text.count("a") for text in completions
            ]
        },
        reward_scale=0.0,
        learning_rate=0.0,
        max_steps=len(scales),
        **settings,
    )
    trainer.script, recorder = iter([[(1, 0), (2, 0)] * 4] * len(scales)), tiny.Gradients()
    trainer.add_callback(recorder)
    trainer.train(checkpoint)
    return torch.stack(recorder.steps).norm(dim=1)


def test_only_an_outlier_is_clipped_by_the_earlier_steps_norms_also_after_a_resume(tmp_path):
    scales = [100, 0, 200, 200, 300, 1e5, 1e5]
    norms = clipped_norms(tmp_path, scales, save_strategy="steps", save_steps=4)
    assert norms[0] > 1
    first = 5 * ((1 + 4 + 4 + 9) / 4) ** 0.5
    second = 5 * ((1 + 4 + 4 + 9 + first**2) / 5) ** 0.5
    assert (norms / norms[0]).tolist() == pytest.approx([1, 0, 2, 2, 3, first, second], rel=1e-4)
    assert torch.equal(clipped_norms(tmp_path, scales, tmp_path / "checkpoint-4"), norms[4:])
    assert clipped_norms(tmp_path, scales[:1], max_grad_norm=0.5) == pytest.approx(0.5)
    assert clipped_norms(tmp_path, scales, max_grad_norm=0)[-1] / norms[0] == pytest.approx(1000)


def test_an_earlier_releases_checkpoint_does_not_take_todays_defaults(tmp_path):
    clipped_norms(tmp_path, [100], save_strategy="steps", save_steps=1)
    (tmp_path / "checkpoint-1" / gradients.FILE).unlink()
    (tmp_path / "checkpoint-1" / checkpoints.MANIFEST).unlink()
    checkpoints.publish(tmp_path / "checkpoint-1", old := tmp_path / "old")
    saving = {"save_strategy": "steps", "save_steps": 1}
    assert clipped_norms(tmp_path, [100] * 2, old, **saving) == pytest.approx(1)
    assert clipped_norms(tmp_path, [100] * 3, tmp_path / "checkpoint-2") == pytest.approx(1)
    with pytest.raises(InputError, match="when beta was 0 by default"):
        tiny.trainer(tmp_path, beta=None).train(old)


def test_a_run_in_which_nothing_is_ever_answered_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(game, "MOST_SILENT", 16)
    trainer = tiny.trainer(tmp_path, answer=lambda _: None, max_steps=3)
    with pytest.warns(match="no answer"), pytest.raises(TrainingFailed, match="last 16 comp"):
        trainer.train()


def drifting(folder, monkeypatch, changed, checkpoint=None, **settings):
    """A run whose model, after each step, has changed its answer to so many of 20 prompts."""
    monkeypatch.setattr(drift, "CANDIDATES", 20)
    monkeypatch.setattr(drift, "COST", 100)
    monkeypatch.setattr(drift, "FEWEST_STEPS_APART", 1)
    saving = {"save_strategy": "steps", "save_steps": 100, "save_total_limit": 1}
    prompts = ["a" * n for n in range(1, 21)]
    trainer = tiny.trainer(folder, None, prompts, max_steps=len(changed) - 1, **saving | settings)

    def answers(asked):
        step = trainer.state.global_step
        return [[2 if len(prompt) <= changed[step] else 1, 0] for prompt in asked]

    trainer.sampler.greedy = trainer.sampler.sampled = answers
    trainer.train(checkpoint)
    return trainer


def test_drift_stops_a_run_and_the_last_healthy_weights_are_kept(tmp_path, monkeypatch):
    changed = [0, 1, 3, 8, 14, 20, 20]
    with pytest.warns(match="step 4: 70% of 20 answers .* checkpoint-2, is kept"):
        trainer = drifting(tmp_path, monkeypatch, changed)
    assert tiny.logged(trainer, "answer_drift") == [0.05, 0.15, 0.4, 0.7]
    assert list(map(checkpoints.step_of, checkpoints.in_order(tmp_path))) == [2, 4]
    with pytest.warns(match="step 4: 70%"):
        drifting(tmp_path, monkeypatch, changed, tmp_path / "checkpoint-2")


def test_a_checkpoint_that_has_drifted_is_not_called_healthy(tmp_path, monkeypatch):
    with pytest.warns(match="No checkpoint is healthy"):
        drifting(tmp_path, monkeypatch, [0, 8, 14], save_steps=1)


def test_a_game_that_may_change_its_answers_is_not_watched(tmp_path, monkeypatch):
    trainer = drifting(tmp_path, monkeypatch, [0, 20, 20], game="diversity")
    assert trainer.state.global_step == 2 and not tiny.logged(trainer, "answer_drift")


def test_watching_changes_no_weight(tmp_path, monkeypatch):
    monkeypatch.setattr(drift, "COST", 100)
    monkeypatch.setattr(drift, "FEWEST_STEPS_APART", 1)
    prompts = [start + "abc"[:n] + end for start in "abc" for n in range(4) for end in "abc"]
    trainers = [
        tiny.trainer(
            tmp_path,
            None,
            prompts,
            on_collapse=way,
            temperature=0.05,
            answer=lambda text: text[:1] or "-",
            learning_rate=1e-4,
        )
        for way in ("warn", "ignore")
    ]
    for trainer in trainers:
        trainer.train()
    assert [len(tiny.logged(trainer, "answer_drift")) for trainer in trainers] == [2, 0]
    assert torch.equal(*(tiny.weights(trainer.model) for trainer in trainers))
