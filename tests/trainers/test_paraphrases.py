"""Each trace draws its own wording, and its group is counted as one."""

from collections import Counter
from itertools import product
from math import prod

import pytest
import torch
from datasets import Dataset
from scipy.stats import binom, chisquare

from alft.errors import InputError
from alft.estimators import curves, get_estimator
from alft.trainers import rollouts
from tests import tiny

WORDINGS = {"ab": [1, 2], "bba": [2, 2, 1]}


def data(rows=1, **more):
    return Dataset.from_list([{"prompt": "ab", "paraphrases": ["bba"], **more}] * rows)


@pytest.mark.filterwarnings("ignore:100% of the first")
def test_summed_over_wordings_and_traces_the_gradient_is_that_of_the_mixture(tmp_path, monkeypatch):
    size, traces = 3, [(0,), (1,), (2,)]
    # The trainer sorts a group's wordings, so a group is known by how many took the second.
    groups = list(product(range(size + 1), product(range(3), repeat=size)))
    draws = iter(torch.tensor([0.9] * n + [0.1] * (size - n)) for n, _ in groups)
    network = tiny.model(letters="ab")
    trainer = tiny.trainer(
        tmp_path,
        network,
        data(len(groups)),
        letters="ab",
        kind=tiny.Scripted,
        paraphrases=True,
        no_answer_reward=-2.0,
        allow_unsafe=True,
        num_generations=size,
        per_device_train_batch_size=size,
        max_completion_length=1,
    )
    monkeypatch.setattr(torch, "rand", lambda *_, **__: next(draws))
    found = tiny.gradients(trainer, [[traces[n] for n in group] for _, group in groups])

    policies = [tiny.log_probs(network, ids, traces).exp() for ids in WORDINGS.values()]
    mixture = sum(policies) / 2
    link = curves.expectation(get_estimator().table(size - 1), mixture[1:].detach().numpy())
    value = torch.tensor([-2.0, *link]).float() @ mixture
    exact = torch.cat([g.flatten() for g in torch.autograd.grad(value, list(network.parameters()))])
    chances = [
        binom.pmf(n, size, 0.5)
        * prod(policies[place >= size - n][trace].item() for place, trace in enumerate(group))
        for n, group in groups
    ]
    assert sum(chances) == pytest.approx(1)
    assert (-torch.tensor(chances).float() @ found - exact).norm() < 1e-4 * exact.norm()


def test_wordings_are_drawn_independently_and_not_dealt_out(tmp_path):
    trainer = tiny.trainer(tmp_path, prompts=data(2), paraphrases=True)
    rows = data(4 * 500).to_list()
    wordings = rollouts.draw_wordings(rows, trainer.referee, 4)
    worded = rollouts.with_wordings(rows, wordings, trainer.referee)
    assert [row["prompt"] for row in worded] == [list(WORDINGS)[n] for n in wordings]
    assert {row["prompt"] for row in rollouts.group_rows(rows, 4)} == {"ab"}
    seconds = Counter(torch.tensor(wordings).view(-1, 4).sum(dim=1).tolist())
    expected = 500 * binom.pmf(range(5), 4, 0.5)
    assert chisquare([seconds[n] for n in range(5)], expected).pvalue > 1e-3


def test_traces_of_one_wording_share_its_pass(tmp_path):
    rows = Dataset.from_list([{"prompt": "a" * 20, "paraphrases": ["b" * 30]}])
    sizes = {"num_generations": 16, "per_device_train_batch_size": 16, "max_completion_length": 1}
    trainer, seen = tiny.trainer(tmp_path, prompts=rows, paraphrases=True, max_steps=1, **sizes), []
    trainer.model.get_input_embeddings().register_forward_hook(
        lambda _, ids, __: seen.append(ids[0].numel())
    )
    trainer.train()
    assert sum(seen) == 2 * (20 + 30)


def test_evaluation_marks_every_wording(tmp_path, monkeypatch):
    row = {"prompt": "a", "paraphrases": ["ab", "ac", "b"], "answer": "a"}
    rows = Dataset.from_list([row, row | {"answer": None}])
    trainer = tiny.trainer(tmp_path, prompts=rows, parts={"eval_dataset": rows}, paraphrases=True)
    echo = {"a": [1], "b": [2]}
    monkeypatch.setattr(trainer, "greedy_completions", lambda texts: [echo[t[0]] for t in texts])
    metrics = trainer.evaluate()
    assert (metrics["eval_greedy_accuracy"], metrics["eval_wording_agreement"]) == (0.75, 0.5)


def test_they_are_off_by_default_which_is_said_and_cannot_be_on_without_any(tmp_path, caplog):
    trainer = tiny.trainer(tmp_path, prompts=data(2))
    trainer.train()
    assert not any(trace.wording for group in trainer.groups for trace in group.traces)
    assert "paraphrases are not used" in caplog.text
    with pytest.raises(InputError, match="no prompt has any"):
        tiny.trainer(tmp_path, paraphrases=True)


def test_a_paraphrase_that_is_too_long_is_refused(tmp_path):
    with pytest.raises(InputError, match="has 70 tokens"):
        tiny.trainer(tmp_path, prompts=data(2, paraphrases=["a" * 70]), paraphrases=True)
