"""A user's reward function gives a number or None for each completion, or the run stops."""

import sys
from functools import partial

import numpy as np
import pytest
import torch

from alft.errors import TrainingFailed
from alft.plugins import calls
from alft.plugins.results import checked
from tests import tiny


def gives(result, completions, **_):
    return result() if callable(result) else result


class Later:
    def __init__(self, result):
        self.result = result

    async def __call__(self, **columns):
        return gives(self.result, **columns)


def called(function):
    return calls.awaited([checked(function)(completions=["a", "b"])])[0]


@pytest.mark.parametrize("kind", [lambda result: partial(gives, result), Later])
@pytest.mark.parametrize(
    ("result", "message"),
    [
        ([0, float("nan")], "returned nan for a completion"),
        (torch.tensor([0, -torch.inf]), "returned -inf"),
        (["1", "0"], "returned '1'"),
        ([[1, 2], [3, 4]], r"returned \[1, 2\]"),
        (1.0, "returned 1.0 for 2 completions"),
        (None, "returned None for 2 completions"),
        ([1], "returned 1 rewards for 2"),
        (sys.exit, "called sys.exit"),
    ],
)
def test_what_is_no_reward_is_refused_by_name(kind, result, message):
    with pytest.raises(TrainingFailed, match=f"The reward (gives|Later) {message}"):
        called(kind(result))


def test_numbers_of_any_type_and_none_pass():
    assert called(Later((np.float32(2), None))) == [2, None]
    assert called(partial(gives, [True, torch.tensor(3)])) == [1, 3]


def test_nan_stops_training(tmp_path):
    trainer = tiny.trainer(tmp_path, parts={"reward_funcs": Later([float("nan")] * 8)})
    with pytest.raises(TrainingFailed, match="The reward Later returned nan"):
        trainer.train()
