"""Counts from a similarity, held against exact sums."""

from itertools import product

import pytest
import torch
from scipy.stats import binom

from alft import group_advantages
from alft.errors import InputError
from alft.estimators import get_estimator
from alft.referee import counts
from tests.test_advantages import GAMES, TABLES, expected_gradient, link_of, softmax_gradient

CHANCES = torch.tensor([0.3, 0.15, 0.35, 0.05, 0.15], dtype=torch.float64)
IDS = [0, 1, 2, 3, -1]
# Neither transitive nor symmetric. The last trace has no answer, whatever its entries say.
Z = torch.tensor(
    [
        [1.0, 0.8, 0.0, 0.3, 1.0],
        [0.6, 1.0, 0.9, 0.0, 1.0],
        [0.0, 0.9, 0.7, 0.1, torch.nan],
        [0.2, 0.0, 0.1, 1.0, 1.0],
        [1.0, 1.0, 1.0, 1.0, 1.0],
    ],
    dtype=torch.float64,
)
SHARES = (Z[:4, :4] @ CHANCES[:4]).tolist()


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("name", TABLES)
def test_each_answer_is_paid_the_tables_expectation_at_its_similar_share(name, game, size):
    table = GAMES[game] * TABLES[name].table(size - 1)
    rewards = CHANCES.new_tensor([*(link_of(table, p) for p in SHARES), table.min() - 1])
    found = expected_gradient(CHANCES, IDS, size, estimator=TABLES[name], game=game, agreement=Z)
    torch.testing.assert_close(found, softmax_gradient(CHANCES, rewards), rtol=0, atol=1e-11)


@pytest.mark.parametrize("among", ["right", "wrong"])
def test_it_is_so_among_right_answers_or_wrong_ones(among):
    table = TABLES["aqp"].table(3)
    rarity, span = [table.max() - link_of(table, p) for p in SHARES], table.max() - table.min()
    right = [span / 4 + u for u in rarity[:2]] if among == "right" else [5 * span] * 2
    rewards = CHANCES.new_tensor([*right, *([0, 0] if among == "right" else rarity[2:]), -1])
    options = {"game": "diversity", "among": among, "correct": torch.arange(5) < 2}
    found = expected_gradient(CHANCES, IDS, 4, estimator=TABLES["aqp"], agreement=Z, **options)
    torch.testing.assert_close(found, softmax_gradient(CHANCES, rewards), rtol=0, atol=1e-11)


@pytest.mark.parametrize("mode", ["unbiased", "paper"])
@pytest.mark.parametrize("size", [2, 5, 256])
def test_zeros_and_ones_give_plain_counts_to_the_bit(size, mode):
    ids = torch.randint(-1, 4, (2, size), generator=torch.Generator().manual_seed(0))
    ids[1], estimator = 3, get_estimator("kl_log")
    found = group_advantages(ids, estimator, mode=mode, agreement=ids[:, None] == ids[:, :, None])
    assert torch.equal(found, group_advantages(ids, estimator, mode=mode))
    assert not found[1].any()


def test_a_count_without_each_trace_is_that_of_the_smaller_group(monkeypatch):
    monkeypatch.setattr(counts, "MOST_ENTRIES", 1)
    chance = torch.Generator().manual_seed(0)
    table, chances = (torch.rand(shape, generator=chance).double() for shape in ((4,), (2, 5, 5)))
    chances *= 1 - torch.eye(5)
    found = counts.expected_without_each(table, chances)
    for group, i, j in product(range(2), range(5), range(5)):
        if i != j:
            p = chances[group, j, [n for n in range(5) if n not in (i, j)]]
            hits = torch.tensor(list(product((0, 1), repeat=3)))
            exact = torch.where(hits == 1, p, 1 - p).prod(dim=1) @ table[hits.sum(dim=1)]
            assert found[group, i, j] == pytest.approx(float(exact), abs=1e-14)


@pytest.mark.parametrize("p", [1e-9, 0.5, 1 - 1e-9])
def test_it_is_stable_at_the_largest_group(p):
    table = 1e3 * (-1.0) ** torch.arange(255).double() + torch.arange(255)
    chances = p * (1 - torch.eye(256, dtype=torch.float64))[None]
    exact = binom.pmf(range(255), 254, p) @ table.numpy()
    assert counts.expected_without_each(table, chances)[0, 7, 200] == pytest.approx(exact)


def test_it_stays_on_the_device_of_the_ids():
    ids = torch.zeros(3, 4, dtype=int, device="meta")
    assert group_advantages(ids, TABLES["aqp"], agreement=torch.ones(3, 4, 4)).is_meta


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"agreement": torch.ones(1, 3)}, r"must have shape \[1, 3, 3\]"),
        ({"agreement": torch.full((1, 3, 3), 1.5)}, "from 0 to 1; it has 1.5"),
        ({"agreement": torch.full((1, 3, 3), torch.nan)}, "from 0 to 1; it has nan"),
        ({"game": "target", "shares": torch.ones(1, 3)}, "does not work with game=target"),
        ({"votes": torch.ones(1, 3, dtype=int)}, "does not work with reference voters"),
        ({"estimator": get_estimator("majority")}, "does not work with estimator=majority"),
    ],
)
def test_what_cannot_be_counted_is_refused(options, message):
    usual = {"estimator": TABLES["aqp"], "agreement": torch.ones(1, 3, 3)}
    with pytest.raises(InputError, match=message):
        group_advantages(torch.tensor([[0, 1, 2]]), **usual | options)
