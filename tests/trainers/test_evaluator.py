"""Held-out prompts are sampled as one stream, which can be stopped and taken up again."""

from statistics import fmean

import pytest
import torch
from datasets import Dataset

from alft.trainers.journal import Journal
from tests import tiny

ROWS = Dataset.from_list(
    [
        {"prompt": prompt, "paraphrases": [prompt + "c", "bb"], "answer": "a"}
        for prompt in ("a", "ab", "cab", "b", "ca", "cc", "abc")
    ]
)


def build(folder, **settings):
    parts = {"eval_dataset": ROWS}
    settings = {"paraphrases": True, "max_completion_length": 6} | settings
    trainer = tiny.trainer(folder, prompts=ROWS, parts=parts, **settings)
    trainer.journal_folder = folder
    return trainer


def seen(groups):
    return [
        [(t.wording, t.text) for t in (*group.traces, group.greedy, *group.greedy_paraphrased)]
        for group in groups
    ]


def test_the_traces_are_the_same_with_any_batch_and_with_or_without_the_loss(tmp_path):
    plain = seen(build(tmp_path).sample_held_out())
    assert seen(build(tmp_path, max_sampling_batch=3).sample_held_out()) == plain
    with_loss = build(tmp_path, per_device_eval_batch_size=12)
    assert "eval_loss" in with_loss.evaluate() and seen(with_loss.held_out_groups) == plain
    assert seen(build(tmp_path, seed=1).sample_held_out()) != plain


def test_each_trace_answers_its_own_wording(tmp_path):
    trainer = build(tmp_path, temperature=1e-4)
    groups = trainer.sample_held_out()
    assert [group.prompt for group in groups] == list(ROWS["prompt"])
    for group in groups:
        tokens = trainer.greedy_completions(group.wordings)
        expected = trainer.processing_class.batch_decode(tokens, skip_special_tokens=True)
        assert [t.text for t in (group.greedy, *group.greedy_paraphrased)] == expected
        assert all(trace.text == expected[trace.wording] for trace in group.traces)
    assert len({trace.text for group in groups for trace in group.traces}) > 2


def test_the_kl_is_of_the_traces_that_were_drawn(tmp_path):
    trainer = build(tmp_path, beta=0.1)
    tiny.nudge(trainer.model)
    encode = trainer.processing_class.encode
    for group in trainer.sample_held_out():
        for trace in group.traces:
            prompt = encode(group.wordings[trace.wording])
            tokens = [encode(trace.text) + [tiny.END] * (not trace.cut_off)]
            policy, reference = (tiny.log_probs(n, prompt, tokens) for n in trainer.networks)
            assert trace.log_ratio == pytest.approx((policy - reference).item(), abs=1e-4)


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """A folder where an evaluation was killed in the middle of writing its fourth prompt."""
    add, added = Journal.add, []

    def dying(journal, *arguments):
        add(journal, *arguments)
        added.append(arguments)
        if len(added) == 4:
            journal.path.write_bytes(journal.path.read_bytes()[:-9])
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "add", dying)
        build(tmp_path, max_sampling_batch=7).sample_held_out()
    return tmp_path


def test_a_stopped_evaluation_goes_on_to_the_same_result(stopped, caplog):
    trainer, asked = build(stopped), []
    plain = trainer.sampler.local.stream
    trainer.sampler.local.stream = lambda ids, *a, **k: asked.extend(ids) or plain(ids, *a, **k)
    groups = trainer.sample_held_out()
    assert "finished 3 of these 7 prompts" in caplog.text and len(asked) == 4 * (4 + 3)
    assert not list(stopped.glob(".evaluation*"))
    assert seen(groups) == seen(build(stopped).sample_held_out())


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"seed": 5},
        {"temperature": 0.5},
        {"max_completion_length": 5},
        {"stop_strings": ["b"]},
        {"paraphrases": False},
    ],
)
def test_other_weights_or_settings_do_not_take_up_its_prompts(stopped, caplog, change):
    trainer = build(stopped, **change)
    if not change:
        with torch.no_grad():
            trainer.model.lm_head.weight[1, 2] += 1e-6
    trainer.sample_held_out()
    assert "An earlier evaluation" not in caplog.text
    assert list(stopped.glob(".evaluation*"))


def test_trls_logs_have_the_rewards_of_each_prompt_once(tmp_path):
    def letters(completions, **_):
        return [float(len(text)) for text in completions]

    parts = {"eval_dataset": ROWS, "reward_funcs": letters}
    settings = {"per_device_eval_batch_size": 12, "reward_weights": [0.5]}  # The last is not full.
    trainer = tiny.trainer(tmp_path, prompts=ROWS, parts=parts, **settings)
    metrics, groups = trainer.evaluate(), trainer.held_out_groups
    game = float(trainer.referee.judge(groups, training=False).rewards.mean())
    length = fmean(len(trace.text) for group in groups for trace in group.traces)
    assert metrics["eval_rewards/game/mean"] == pytest.approx(game, abs=1e-5)
    assert metrics["eval_reward_letters"] == pytest.approx(length)
    assert metrics["eval_reward"] == pytest.approx(game + 0.5 * length, abs=1e-5)


def test_a_stream_of_held_out_rows_is_evaluated_as_a_table_is(tmp_path):
    trainer = build(tmp_path, per_device_eval_batch_size=12)
    table = seen(trainer.sample_held_out())
    trainer.evaluate(ROWS.to_iterable_dataset())
    assert seen(trainer.held_out_groups) == table


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_a_users_rollouts_are_what_is_evaluated(tmp_path):
    def always_a(prompts, trainer):
        prompt_ids = trainer.processing_class(prompts)["input_ids"]
        ends = [[1, tiny.END]] * len(prompts)
        return {"prompt_ids": prompt_ids, "completion_ids": ends, "logprobs": None}

    parts = {"eval_dataset": ROWS, "rollout_func": always_a}
    trainer = tiny.trainer(tmp_path, prompts=ROWS, parts=parts)
    trainer.train()
    assert trainer.evaluate()["eval_accuracy"] == 1 and len(trainer.held_out_groups) == len(ROWS)
