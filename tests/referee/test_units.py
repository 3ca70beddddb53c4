"""One number in several units, within a group."""

from itertools import product

import pytest
import torch

from alft import Referee
from tests.test_advantages import TABLES, link_of, softmax_gradient

TEXTS = ["#### 5 km", "#### 5", "#### 5 m", "#### 6 m"]


@pytest.mark.parametrize(
    ("options", "sizes"),
    [({}, [2, 3, 2, 1]), ({"game": "diversity", "among": "right"}, [3, 3, 3, 1])],
)
def test_units_are_counted_apart_and_each_matches_the_label(options, sizes):
    group = Referee(**options).group({"prompt": "p", "answer": "5"}, TEXTS)
    assert group.sizes == sizes
    assert [group.right_key(trace) for trace in group.traces] == ["5", "5", "5", None]


def test_the_gradient_stays_exact():
    referee, chances = Referee(), torch.tensor([0.4, 0.3, 0.2, 0.1], dtype=torch.float64)
    draws = torch.tensor(list(product(range(4), repeat=3)))
    groups = [referee.group({}, [TEXTS[n] for n in draw]) for draw in draws]
    advantages, scores = referee.judge(groups).advantages, torch.eye(4)[draws] - chances
    found = torch.einsum("g,gk,gkz->z", chances[draws].prod(dim=1), advantages, scores) / 3
    rewards = chances.new_tensor([link_of(TABLES["aqp"].table(2), p) for p in (0.7, 0.9, 0.5, 0.1)])
    torch.testing.assert_close(found, softmax_gradient(chances, rewards), rtol=0, atol=1e-10)
