from itertools import product
from math import log

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

from alft import Referee, group_advantages
from alft.errors import InputError
from alft.estimators import ESTIMATORS, get_estimator

OPTIONS = {"polynomial": {"coefficients": [1, -0.25]}}
TABLES = {
    name: get_estimator(name, **OPTIONS.get(name, {}))
    for name in ESTIMATORS
    if name not in ("majority", "gold", "pass_at_k", "maxrl")
}
SQUARES = ("quadratic", "polynomial")
GAMES = {"coherence": 1, "diversity": -1}


def expected_gradient(chances, ids_of, group_size, **options):
    """E[mean_i A_i ∇log π(y_i)] for a softmax policy over traces, summed over every group."""
    groups = torch.tensor(list(product(range(len(chances)), repeat=group_size)))
    if "trace_rewards" in options:
        options["extra_rewards"] = options.pop("trace_rewards")[groups]
    for name in options.keys() & {"shares", "correct"}:
        options[name] = options[name][groups]
    if "agreement" in options:
        options["agreement"] = options["agreement"][groups[:, :, None], groups[:, None]]
    advantages = group_advantages(torch.tensor(ids_of)[groups], **options)
    scores = torch.eye(len(chances), dtype=torch.float64)[groups] - chances
    weights = chances[groups].prod(dim=1)
    return torch.einsum("g,gk,gkz->z", weights, advantages, scores) / group_size


def softmax_gradient(chances, rewards):
    return chances * (rewards - chances @ rewards)


def link_of(table, p):
    return float(binom.pmf(np.arange(len(table)), len(table) - 1, p) @ table)


@pytest.mark.parametrize("group_size", [2, 3, 4, 6])
@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("name", TABLES)
def test_expected_gradient_is_exactly_that_of_the_tables_expectation(name, game, group_size):
    if group_size == 2 and name in SQUARES:
        with pytest.raises(InputError, match=r"K=2 .* 2 to 256 samples"):
            group_advantages(torch.zeros(1, 2, dtype=int), TABLES[name])
        return
    # Two traces share answer 0, and the last has none.
    chances = torch.tensor([0.3, 0.15, 0.35, 0.05, 0.15], dtype=torch.float64)
    table = TABLES[name].table(group_size - 1)
    links = [GAMES[game] * 0.7 * link_of(table, p) for p in (0.45, 0.45, 0.35, 0.05)]
    unanswered = (GAMES[game] * 0.7 * table).min() - 0.7
    own = torch.tensor([0.2, -1.0, 0.0, 3.0, 0.5], dtype=torch.float64)

    found = expected_gradient(
        chances, [0, 0, 1, 2, -1], group_size,
        estimator=TABLES[name], game=game, reward_scale=0.7, trace_rewards=own,
    )  # fmt: skip

    rewards = torch.tensor([*links, unanswered], dtype=torch.float64) + own
    torch.testing.assert_close(found, softmax_gradient(chances, rewards), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", TABLES)
def test_expected_gradient_at_the_default_group_size(name):
    chances = torch.tensor([0.8, 0.2], dtype=torch.float64)
    links = torch.tensor([link_of(TABLES[name].table(15), p) for p in (0.8, 0.2)], dtype=float)
    # The 65,536 groups come to 17, by how many traces give the second answer.
    groups = (torch.arange(16) < torch.arange(17)[:, None]).long()
    weights = torch.tensor(binom.pmf(range(17), 16, 0.2))
    scores = torch.eye(2, dtype=torch.float64)[groups] - chances
    found = (
        torch.einsum("g,gk,gkz->z", weights, group_advantages(groups, TABLES[name]), scores) / 16
    )
    torch.testing.assert_close(found, softmax_gradient(chances, links), rtol=0, atol=1e-9)


def test_majority_gradient_is_that_of_the_chance_to_win_the_vote():
    # With two answers and K=4, a trace wins if 2 or 3 siblings agree, and ties if 1 does.
    chances = torch.tensor([0.7, 0.3], dtype=torch.float64)
    wins = torch.tensor([link_of(np.array([0, 0.5, 1, 1]), p) for p in (0.7, 0.3)], dtype=float)
    found = expected_gradient(chances, [0, 1], 4, estimator=get_estimator("majority"))
    torch.testing.assert_close(found, softmax_gradient(chances, wins), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "rewards"),
    [
        ("quadratic", [6 / 20, 6 / 20, 6 / 20, 0, 0]),  # X(X−1) / K(K−1)
        ("kl_log", [log(3 / 5)] * 3 + [log(1 / 5)] * 2),  # log(X/K)
        ("majority", [1, 1, 1, 0, 0]),
    ],
)
@pytest.mark.parametrize("game", GAMES)
def test_paper_mode_is_algorithm_1(name, rewards, game):
    signed = GAMES[game] * 0.01 * np.array(rewards)
    found = group_advantages(
        torch.tensor([[7, 7, 7, 2, 4]]), get_estimator(name), game, "paper", reward_scale=0.01
    )
    np.testing.assert_allclose(found[0], (signed - signed.mean()) / (signed.std(ddof=1) + 1e-4))


def test_paper_mode_looks_the_minimax_table_up_with_the_trace_counted():
    rewards = TABLES["minimax"].table(6)[[3, 2, 3, 1, 2, 3]]
    found = group_advantages(torch.tensor([[0, 1, 0, 2, 1, 0]]), TABLES["minimax"], mode="paper")
    np.testing.assert_allclose(found[0], (rewards - rewards.mean()) / (rewards.std(ddof=1) + 1e-4))


@pytest.mark.parametrize("mode", ["unbiased", "paper"])
@pytest.mark.parametrize("name", [*TABLES, "majority"])
def test_groups_with_nothing_to_tell_apart_are_exactly_zero(name, mode):
    ids = torch.tensor([[3] * 7, [-1] * 7])
    estimator = TABLES.get(name) or get_estimator(name)
    assert not group_advantages(ids, estimator, mode=mode, reward_scale=0.3).any()


@given(
    ids=st.lists(st.integers(-1, 3), min_size=3, max_size=8),
    name=st.sampled_from(["aqp", "kl_log", "quadratic", "majority"]),
    game=st.sampled_from(list(GAMES)),
    mode=st.sampled_from(["unbiased", "paper"]),
)
def test_order_and_names_of_answers_do_not_matter(ids, name, game, mode):
    ids = torch.tensor([ids])
    renamed = torch.where(ids >= 0, 1000 - ids, -1).flip(1)
    found = group_advantages(renamed, get_estimator(name), game, mode).flip(1)
    torch.testing.assert_close(found, group_advantages(ids, get_estimator(name), game, mode))


@pytest.mark.parametrize("mode", ["unbiased", "paper"])
@pytest.mark.parametrize("game", GAMES)
def test_no_answer_neither_agrees_nor_counts_as_rare(game, mode):
    found = group_advantages(torch.tensor([[-1, -1, -1, -1, 0, 1, 1]]), TABLES["aqp"], game, mode)
    assert found[0, :4].max() < found[0, 4:].min()


def target_gradient(chances, target, group_size, **options):
    """Two traces share answer 0, answer 3 is outside the target, and the last has none."""
    shares = torch.tensor([target[0], *target, 0, 0], dtype=torch.float64)
    chances = torch.tensor(chances, dtype=torch.float64)
    ids = [0, 0, 1, 2, 3, -1]
    return expected_gradient(chances, ids, group_size, game="target", shares=shares, **options)


@pytest.mark.parametrize("group_size", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("name", TABLES)
def test_the_target_is_an_exact_resting_point(name, group_size):
    estimator = TABLES["euclidean" if group_size == 2 and name in SQUARES else name]
    found = target_gradient(
        [0.5, 0.2, 0.27, 0.03, 0, 0], [0.7, 0.27, 0.03], group_size, estimator=estimator
    )
    assert found.abs().max() < 1e-12


def test_the_plug_in_drains_the_targets_rare_answer():
    at_target = [0.5, 0.2, 0.27, 0.03, 0, 0], [0.7, 0.27, 0.03]
    assert target_gradient(*at_target, 4, estimator=TABLES["kl_log"], mode="paper")[3] < -0.02


@pytest.mark.parametrize("group_size", [2, 3, 5])
@pytest.mark.parametrize("name", ["aqp", "kl_log", "euclidean"])
def test_away_from_the_target_the_gradient_is_that_of_the_divergence(name, group_size):
    chances, target = [0.1, 0.2, 0.15, 0.3, 0.15, 0.1], [0.7, 0.27, 0.03]
    table, own = TABLES[name].table(group_size - 1), torch.arange(6.0).double()
    gaps = [
        link_of(table, q) - link_of(table, p) for q, p in zip(target, (0.3, 0.15, 0.3), strict=True)
    ]
    outside = table.min() - table.max() - 1
    rewards = 0.7 * torch.tensor([gaps[0], *gaps, outside, outside], dtype=float) + own
    found = target_gradient(
        chances, target, group_size, estimator=TABLES[name], reward_scale=0.7, trace_rewards=own
    )
    exact = softmax_gradient(torch.tensor(chances, dtype=float), rewards)
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-9)


def test_the_target_in_paper_mode_is_the_standardised_log_ratio():
    ids, shares = torch.tensor([[0, 0, 0, 1, 2]]), torch.tensor([[0.5, 0.5, 0.5, 0.4, 0.1]])
    rewards = np.log(shares[0].double().numpy() / [0.6, 0.6, 0.6, 0.2, 0.2])
    found = group_advantages(ids, TABLES["kl_log"], "target", "paper", shares=shares)
    np.testing.assert_allclose(found[0], (rewards - rewards.mean()) / (rewards.std(ddof=1) + 1e-4))


@pytest.mark.parametrize("mode", ["unbiased", "paper"])
@pytest.mark.parametrize("name", ["aqp", "kl_log", "euclidean"])
def test_outside_the_target_is_below_even_its_most_overdrawn_answer(name, mode):
    ids, shares = torch.tensor([[0] * 6 + [1, -1]]), torch.tensor([[1e-9] * 6 + [0, 0]])
    found = group_advantages(ids, TABLES[name], "target", mode, shares=shares)[0]
    assert found[6] == pytest.approx(found[7]) and found[6] < found[0]


def test_gold_pays_for_right_answers_in_either_game():
    ids, correct = torch.tensor([[0, 0, 1]]), torch.tensor([[False, False, True]])
    for game in GAMES:
        found = group_advantages(ids, get_estimator("gold"), game, correct=correct)
        assert found.tolist() == [[-0.5, -0.5, 1.0]]


def pass_at(k, p):
    return 1 - (1 - p) ** k


@pytest.mark.parametrize("group_size", [2, 3, 4, 6])
@pytest.mark.parametrize("no_answer_reward", [0, -1])
@pytest.mark.parametrize("k", [1, 2, "K", "maxrl"])
def test_a_labelled_baseline_has_the_gradient_of_the_objective_that_it_claims(
    k, group_size, no_answer_reward
):
    # The first two traces are right, and the last has no answer.
    logits = torch.tensor([0.1, 0.15, 0.5, 0.05, 0.2], dtype=float).log().requires_grad_()
    chances = logits.softmax(dim=0)
    if k == "maxrl":
        estimator = get_estimator("maxrl")
        value = sum(pass_at(n, chances[:2].sum()) / n for n in range(1, group_size + 1))
    else:
        estimator = get_estimator("pass_at_k", k=group_size if k == "K" else k)
        value = pass_at(estimator.k, chances[:2].sum())
    (exact,) = torch.autograd.grad(value + no_answer_reward * chances[-1], logits)

    found = expected_gradient(
        chances.detach(), [0, 0, 1, 2, -1], group_size,
        estimator=estimator, correct=torch.arange(5) < 2, no_answer_reward=no_answer_reward,
    )  # fmt: skip
    torch.testing.assert_close(found, exact, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["pass_at_k", "maxrl"])
def test_a_group_that_is_all_right_or_all_wrong_is_exactly_zero(name):
    ids, correct = torch.tensor([[0] * 5, [0, 1, 1, 2, 3]]), torch.tensor([[1] * 5, [0] * 5]) > 0
    assert not group_advantages(ids, get_estimator(name), correct=correct).any()


def test_everything_stays_on_the_device_of_the_ids():
    found = group_advantages(torch.zeros(3, 8, dtype=int, device="meta"), TABLES["aqp"])
    assert (found.device.type, found.shape) == ("meta", (3, 8))


class Own:
    def __init__(self, make):
        self.table = make


def test_any_object_with_a_table_is_an_estimator():
    ids = torch.tensor([[0, 0, 1, 2]])
    own = Own(lambda n: [k / n for k in range(n + 1)])
    torch.testing.assert_close(
        group_advantages(ids, own), group_advantages(ids, TABLES["euclidean"])
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ids": torch.zeros(4, dtype=int)}, r"shape \[groups, K\]"),
        ({"ids": torch.zeros(1, 4)}, "integer tensor"),
        ({"ids": torch.zeros(1, 257, dtype=int)}, "from 2 to 256"),
        ({"game": "coherance"}, "Did you mean 'coherence'"),
        ({"mode": "fast"}, "Choose from: paper, unbiased"),
        ({"reward_scale": -1}, "must be 0 or more"),
        ({"estimator": "aqp"}, "get_estimator"),
        ({"estimator": get_estimator("gold")}, "needs `correct`"),
        ({"estimator": get_estimator("maxrl"), "mode": "paper"}, "leaving estimator=gold"),
        ({"estimator": get_estimator("pass_at_k", k=5), "correct": torch.ones(1, 4)}, "raise K"),
        ({"estimator": Own(np.zeros)}, "must have 4 entries"),
        ({"estimator": Own(lambda n: [-np.inf] * (n + 1))}, "must be finite"),
        ({"extra_rewards": torch.zeros(4)}, "extra_rewards has shape"),
        ({"game": "target"}, "needs `shares`"),
        ({"shares": torch.zeros(1, 4)}, "no other game takes them"),
        ({"game": "target", "shares": torch.full((1, 4), 25)}, "from 0 to 1"),
        ({"game": "target", "estimator": get_estimator("majority")}, "is a baseline"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"ids": torch.zeros(1, 4, dtype=int), "estimator": TABLES["aqp"]} | change
    with pytest.raises(InputError, match=message):
        group_advantages(**arguments)


@pytest.mark.parametrize("scaling", ["group", "batch"])
@pytest.mark.parametrize("answers", ["1234", "1122", "1111"])
def test_equal_rewards_are_not_divided_by_nothing(scaling, answers):
    """Their recounted baseline can differ from them, though their deviation is 0."""
    referee = Referee(game="diversity", scale_rewards=scaling)
    found = referee.judge([referee.group({}, list(answers))]).advantages
    plain = group_advantages(torch.tensor([list(map(int, answers))]), TABLES["aqp"], "diversity")
    torch.testing.assert_close(found, plain.sign(), rtol=0, atol=1e-3)
