"""A game says only what it pays, and its gradient is exact."""

from itertools import product

import pytest
import torch

from alft import Referee
from alft.errors import InputError
from alft.estimators import get_estimator
from alft.referee.built_in import GAMES, Coherence
from alft.referee.parts import Game, Term

TEXTS = ["#### 1", "#### 2", "#### 3", "No idea."]


class HasTwin(Game):
    def rewards(self, round):
        return round.each(lambda group, trace: 7.0 * (group.counts[trace.key] > 1))


class Odd(Game):
    """It depends on the group's size, on every sibling, and on having no answer."""

    def rewards(self, round):
        return round.each(
            lambda g, t: float(t.key or 5) ** len(g.counts) / round.size - g.counts["2"] ** 2
        )


class Squared(Coherence):
    def rewards(self, round):
        return super().rewards(round) ** 2


def groups_of(referee, rows):
    return [referee.group({"prompt": "p", "answer": "1"}, [TEXTS[n] for n in row]) for row in rows]


@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize("game", [HasTwin, Odd, Squared])
def test_the_expected_gradient_is_that_of_each_traces_expected_reward(game, size):
    referee, rows = Referee(game=game), torch.tensor(list(product(range(4), repeat=size)))
    verdict = referee.judge(groups_of(referee, rows), training=False)
    logits = torch.tensor([0.3, -0.5, 0.1, -1.0], dtype=torch.float64, requires_grad=True)
    log_probs = logits.log_softmax(0)[rows]
    chances = log_probs.sum(1, keepdim=True).exp().detach()
    found, exact = (
        torch.autograd.grad((chances * weights * log_probs).sum(), logits, retain_graph=True)[0]
        for weights in (verdict.advantages, verdict.rewards)
    )
    torch.testing.assert_close(found, exact, atol=1e-12, rtol=0)
    assert exact.abs().max() > 0.01


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize(
    ("game", "estimator", "settings"),
    [
        *product(["coherence", "diversity"], ["aqp", "kl_log", "majority", "gold", "maxrl"], [{}]),
        ("target", "aqp", {"options": {"distribution": {1: 3, 2: 1}}}),
        ("coherence", "aqp", {"voters": "reference"}),
    ],
)
def test_the_built_in_games_fast_path_equals_asking_again(game, estimator, settings, size):
    class Asked(GAMES[game]):
        def rewards(self, round):
            return super().rewards(round)

    rows, found = torch.randint(4, (40, size), generator=torch.Generator().manual_seed(0)), []
    for kind in (game, Asked):
        referee = Referee(get_estimator(estimator), kind, **settings)
        if referee.voters:
            referee.voters.record(["p"], groups_of(Referee(), rows[:1])[0].traces)
        found.append(referee.judge(groups_of(referee, rows)).advantages)
    torch.testing.assert_close(*found, atol=1e-12, rtol=0)
    assert found[0].any()


def test_slow_work_and_state_are_touched_once_and_the_usual_settings_apply():
    calls = []

    class Counting(HasTwin):
        def prepare(self, group):
            calls.append("prepare")

        def rewards(self, round):
            calls.append(round.size)
            return super().rewards(round).tolist()

        def observe(self, round):
            calls.append("observe")

    referee = Referee(game=Counting, reward_scale=2, no_answer_reward=-1)
    verdict = referee.judge(groups_of(referee, [[0, 0, 3]]))
    assert calls == ["prepare", 3, 2, 2, 2, "observe"]
    assert verdict.rewards.tolist() == [[14, 14, -1]]
    assert verdict.advantages.tolist() == [[14.5, 14.5, -15]]


class Remembers(Game):
    calls = 0

    def rewards(self, round):
        self.calls += 1
        return round.each(lambda *_: 0)

    def state(self):
        return self.calls


class Silent(Game):
    def rewards(self, round):
        return round.each(lambda *_: None)


class Forgetful(Remembers):
    state = Game.state


class Counts(Term):
    rewards = HasTwin.rewards


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"game": Forgetful}, "changed self.calls"), ({"terms": {Counts: 1}}, "Write it as a game")],
)
def test_what_would_bias_the_gradient_is_refused_unless_allowed(settings, message):
    refusing, allowing = (
        Referee(reader=lambda text: text[-1], allow_bias=own, **settings) for own in (False, True)
    )
    with pytest.raises(InputError, match=message):
        refusing.judge(groups_of(refusing, [[0, 0, 1]]))
    assert allowing.judge(groups_of(allowing, [[0, 0, 1]])).advantages.shape == (1, 3)


def returning(value, base=Game):
    return type("Mine", (base,), {"rewards": lambda self, round: value})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"game": Remembers}, "Remembers.rewards changed self.calls"),
        ({"game": returning([1, 2])}, r"Mine.rewards must return numbers of shape \[1, 2\]"),
        ({"game": returning(None)}, "it returned None"),
        ({"game": returning([[0, float("nan")]])}, "not finite"),
        ({"terms": {returning([1], Term): 1}}, "Mine.rewards must return"),
        ({"game": type("Typo", (Game,), {"reward": None})}, "must define a method rewards"),
        ({"game": HasTwin()}, "Pass the class, and its settings as options"),
        ({"extract_answer": str}, "Referee has no option 'extract_answer'"),
        ({"game": Silent}, "Silent.rewards must give each trace a number"),
        ({"game": dict}, "must be a subclass of alft.referee.parts.Game"),
        ({"game": HasTwin, "options": {"most": 1}}, "no option 'most'. It takes none"),
        ({"game": HasTwin, "average_rate": 0.5}, "average_rate below 1 needs a table's"),
        ({"game": HasTwin, "estimator": get_estimator("gold")}, "estimator=gold would be unused"),
        ({"game": "nowhere.Mine"}, "cannot be imported"),
    ],
)
def test_a_fault_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        referee = Referee(**settings)
        referee.judge(groups_of(referee, [[0, 1]]))
