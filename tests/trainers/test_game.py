import numpy as np
import pytest
import torch
from datasets import Dataset

from alft import group_advantages
from alft.errors import AlftWarning, InputError
from alft.estimators import get_estimator
from tests import tiny

GROUP = [(1, 0), (1, 2, 0), (2, 0), (0,)]
IDS = torch.tensor([[0, 0, 1, -1]])
AQP = get_estimator("aqp")


def advantages(folder, prompts=("ab",), **settings):
    trainer = tiny.trainer(
        folder, prompts=prompts, kind=tiny.Scripted, per_device_train_batch_size=4, **settings
    )
    tiny.gradients(trainer, [GROUP])
    return [trace.advantage for trace in trainer.groups[0].traces]


def labelled(prompts, labels):
    return Dataset.from_dict({"prompt": list(prompts), "answer": list(labels)})


@pytest.mark.parametrize("game", ["coherence", "diversity"])
@pytest.mark.parametrize("mode", ["unbiased", "paper"])
def test_the_loss_gets_group_advantages_and_no_answer_comes_last(tmp_path, game, mode):
    found = advantages(tmp_path, game=game, mode=mode)
    assert found == pytest.approx(group_advantages(IDS, AQP, game, mode)[0].tolist())
    assert np.argmin(found) == 3


def test_gold_and_own_rewards_mix_into_the_game(tmp_path):
    def length(completions, **_):
        return [len(text) or None for text in completions]

    found = advantages(
        tmp_path,
        labelled(["ab"], "b"),
        parts={"reward_funcs": length},
        reward_weights=[0.5],
        gold_weight=3.0,
    )
    extra = 0.5 * torch.tensor([[1, 2, 1, 0]]) + 3 * torch.tensor([[0, 0, 1, 0]])
    assert found == pytest.approx(group_advantages(IDS, AQP, extra_rewards=extra)[0].tolist())


def test_any_object_with_a_table_is_an_estimator(tmp_path):
    class Share:
        def table(self, samples):
            return np.arange(samples + 1) / samples

    expected = group_advantages(IDS, get_estimator("euclidean"))[0].tolist()
    assert advantages(tmp_path, parts={"estimator": Share()}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("estimator", "uses_labels"), [("aqp", False), ("majority", False), ("gold", True)]
)
def test_scrambled_labels_change_the_weights_only_for_gold(tmp_path, estimator, uses_labels):
    def train(labels):
        data = labelled(["ab", "c", "bca", "aa"], labels)
        parts = {"estimator": get_estimator(estimator), "eval_dataset": data}
        trainer = tiny.trainer(
            tmp_path,
            prompts=data,
            parts=parts,
            beta=0.1,
            max_steps=4,
            eval_strategy="steps",
            eval_steps=2,
        )
        trainer.train()
        return tiny.weights(trainer.model), tiny.logged(trainer, "accuracy")

    (first, accuracy), (second, scrambled_accuracy) = train("abca"), train("caab")
    assert torch.equal(first, second) != uses_labels
    assert accuracy != scrambled_accuracy


def test_gold_without_labels_is_refused(tmp_path):
    with pytest.raises(InputError, match="needs labels in a column 'answer'"):
        tiny.trainer(tmp_path, gold_weight=1.0)


def test_too_small_a_group_for_the_estimator_is_refused(tmp_path):
    with pytest.raises(InputError, match="K=2 with mode=unbiased"):
        tiny.trainer(tmp_path, parts={"estimator": get_estimator("quadratic")}, num_generations=2)


def test_a_noisy_table_trains_after_a_warning(tmp_path):
    with pytest.warns(AlftWarning, match=r"noise 5.34e\+03.*estimator=aqp"):
        trainer = tiny.trainer(
            tmp_path,
            parts={"estimator": get_estimator("minimax")},
            num_generations=16,
            per_device_train_batch_size=16,
        )
    assert trainer.train().global_step == 2


@pytest.mark.parametrize(
    ("game", "weight", "told"),
    [("coherence", 1.0, True), ("coherence", 1.5, False), ("diversity", 0.5, False)],
)
def test_users_are_told_when_the_optimum_is_one_answer(tmp_path, caplog, game, weight, told):
    tiny.trainer(tmp_path, game=game, beta=weight, max_steps=1).train()
    assert ("optimum is one answer" in caplog.text) == told


@pytest.mark.parametrize("samples", [1, 6])
def test_evaluation_has_its_own_group_size_and_leaves_training_as_it_was(tmp_path, samples):
    held_out = labelled(["a", "bb", "cab"], "abc")
    watched = tiny.trainer(
        tmp_path,
        parts={"eval_dataset": held_out},
        num_generations_eval=samples,
        eval_strategy="steps",
        eval_steps=1,
        beta=0.1,
    )
    unwatched = tiny.trainer(tmp_path, beta=0.1)
    for trainer in (watched, unwatched):
        torch.manual_seed(0)
        trainer.train()
    assert torch.equal(tiny.weights(watched.model), tiny.weights(unwatched.model))
    groups = watched.held_out_groups
    assert [len(group.traces) for group in groups] == [samples] * 3
    right = [trace.answer == group.label for group in groups for trace in group.traces]
    assert tiny.logged(watched, "eval_accuracy")[-1] == pytest.approx(np.mean(right))


def test_a_start_with_hardly_any_answers_is_warned_of_once(tmp_path):
    trainer = tiny.trainer(tmp_path, kind=tiny.Scripted, answer=lambda _: None)
    with pytest.warns(AlftWarning, match="100% .* no answer.* 50% were cut off") as caught:
        tiny.gradients(trainer, [[(1, 0), (1, 1, 1, 1)] * 4] * 2)
    assert len(caught) == 1
