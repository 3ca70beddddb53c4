import math
from itertools import product

import pytest
import torch

from alft import Referee, group_advantages
from alft.answers import AnswerReader
from alft.errors import InputError
from alft.estimators import get_estimator
from tests.test_advantages import link_of, softmax_gradient

EXACT = AnswerReader("exact")


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("name", ["aqp", "kl_log", "minimax", "euclidean"])
def test_summed_over_traces_and_votes_the_reward_is_the_link_at_the_references_share(name, size):
    policy = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64)  # The last gives no answer.
    reference = torch.tensor([0.1, 0.6, 0.3], dtype=torch.float64)
    both = torch.tensor(list(product(range(3), repeat=2 * size)))
    own, voters = both[:, :size], both[:, size:]
    votes = (own[:, :, None] == voters[:, None]).sum(dim=2)
    estimator = get_estimator(name)
    advantages = group_advantages(
        own.masked_fill(own == 2, -1), estimator, votes=votes, no_answer_reward=-9.0
    )
    chances = policy[own].prod(dim=1) * reference[voters].prod(dim=1)
    scores = torch.eye(3, dtype=torch.float64)[own] - policy
    found = torch.einsum("g,gk,gkz->z", chances, advantages, scores) / size

    links = [link_of(estimator.table(size), share) for share in (0.1, 0.6)]
    expected = softmax_gradient(policy, torch.tensor([*links, -9.0], dtype=torch.float64))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)


def voted(referee, prompt, votes, answers):
    referee.voters.record([prompt], [EXACT.trace(text) for text in votes])
    return referee.group({"prompt": prompt}, list(answers))


def test_an_answer_with_no_vote_gets_the_first_entry_and_no_answer_less():
    referee, table = Referee(reader=EXACT, voters="reference"), get_estimator().table(4)
    (rewards,) = referee.judge([voted(referee, "p", "aa b", "abc ")]).rewards.tolist()
    assert rewards == pytest.approx([table[2], table[1], table[0], table.min() - 1])


def test_commonness_remembers_the_voters_answers_less_at_each_step():
    terms = {"commonness": {"weight": 1, "decay": 0.5}}
    referee = Referee(reader=EXACT, voters="reference", terms=terms, reward_scale=0)
    for prompt, votes in (("p", "aa"), ("q", "ab")):
        referee.judge([voted(referee, prompt, votes, "cc")])
    referee.judge([referee.group({"prompt": "held out"}, list("aa"))], training=False)
    (rewards,) = referee.judge([voted(referee, "r", "cc", "ac")]).rewards.tolist()
    traces, of_a = 2 / 4 + 2 / 2, 2 / 4 + 1 / 2
    assert rewards == pytest.approx([math.log((traces + 1) / (of_a + 1)), math.log(traces + 1)])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"voters": "others"}, "voters"),
        ({"refresh_voters": 5}, "needs voters=reference"),
        ({"voters": "reference", "refresh_voters": 0}, "1 or more"),
        ({"voters": "reference", "game": "diversity"}, "need game=coherence"),
        ({"voters": "reference", "estimator": get_estimator("majority")}, "with a table"),
        ({"voters": "reference", "average_rate": 0.5}, "own counts"),
        ({"terms": {"commonness": {"weight": 1, "decay": 2}}}, "from 0 to 1"),
    ],
)
def test_what_means_nothing_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Referee(**settings)


def test_a_group_that_nobody_voted_on_is_refused():
    referee = Referee(voters="reference")
    with pytest.raises(InputError, match="votes of K=2 voters"):
        referee.judge([referee.group({"prompt": "p"}, ["1", "2"])])


def test_commonness_holds_nothing_of_a_prompts_own_against_it(tmp_path):
    def referee():
        return Referee(
            reader=EXACT, terms={"commonness": {"weight": 1, "decay": 0.5}}, reward_scale=0
        )

    def paid(own, **texts):
        groups = [own.group({"prompt": name[0]}, list(text)) for name, text in texts.items()]
        return own.judge(groups).rewards.tolist()

    first, second = referee(), referee()
    assert paid(first, p="aa") == paid(first, p="aa") == [[0, 0]]
    assert paid(first, p1="aa", p2="ab") == [[0, 0], [0, 0]]
    paid(first, q="ac")
    first.save(tmp_path)
    second.load(tmp_path)
    due = [pytest.approx([math.log(2 / 1.5), math.log(2)])]  # Half of q's two traces remain.
    assert paid(first, p="ab") == due and paid(second, p="ab") == due
