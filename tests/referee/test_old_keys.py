"""States of version 1 hold the first release's keys. Those here are as its reader gave them."""

import json

import pytest
import torch

from alft.answers import AnswerReader
from alft.referee.referee import Referee
from alft.referee.rounds import digest

GROUPS = {
    "text": {"Answer: Bogotá": "bogotá", "Answer: Lima": "lima"},
    "math": {
        r"\boxed{\text{No solutions}}": "'nosolutions",
        r"\boxed{16:45}": "16:45",
        r"\boxed{\large 9}": r"'\large9",
        r"\boxed{B}": "'b",
        "#### 7": "7",
    },
    "choice": {"Answer: b": "B", "Answer: C": "C"},
}


def play(referee, texts):
    if referee.voters and referee.voters.votes(["p"]) is None:
        referee.voters.record(["p"], list(map(referee.reader.trace, texts)))
    return referee.judge([referee.group({"prompt": "p"}, texts)])


def resumed(tmp_path, kind, old_keys, **options):
    """A referee that has played one round, and one that resumes from it in the old format."""
    whole, other = (Referee(reader=AnswerReader(kind), kl_weight=0, **options) for _ in range(2))
    play(whole, list(old_keys) * 2)
    if "commonness" in whole.terms:  # Older releases did not keep each prompt's part.
        whole.terms["commonness"][1].by_prompt.clear()
    whole.save(tmp_path)
    state = json.loads((tmp_path / "game_state.json").read_text())
    del state["guard"]["firm_answers"], state["guard"]["drift"]
    text = json.dumps(state | {"format_version": 1}).replace(', "has_old_keys": false', "")
    for completion, old in old_keys.items():
        new = whole.reader.trace(completion).key
        text = text.replace(json.dumps(new), json.dumps(old)).replace(digest(new), digest(old))
    (tmp_path / "game_state.json").write_text(text)
    other.load(tmp_path)
    return whole, other


@pytest.mark.parametrize("kind", GROUPS)
def test_votes_commonness_and_the_guard_know_their_answers(tmp_path, kind):
    terms = {"commonness": {"weight": 1, "decay": 0.5}}
    whole, other = resumed(tmp_path, kind, GROUPS[kind], voters="reference", terms=terms)
    assert other.guard.recent == whole.guard.recent
    texts = list(GROUPS[kind]) * 2
    torch.testing.assert_close(play(other, texts).rewards, play(whole, texts).rewards)


def test_old_votes_are_taken_again_even_after_another_save(tmp_path):
    texts = {"#### 2 hours 15 minutes": "2", "#### 3": "3"}
    whole, other = resumed(tmp_path, "math", texts, voters="reference")
    assert whole.voters.lacking([["p"]]) == []
    other.save(tmp_path)
    whole.load(tmp_path)
    assert whole.voters.lacking([["p"]]) == [["p"]]
    whole.voters.record(["p"], list(map(whole.reader.trace, texts)))
    assert whole.voters.lacking([["p"]]) == []


@pytest.mark.parametrize(
    ("kind", "keys", "later", "goes_on"),
    [
        ("math", {"#### 7": "7", "#### 8": "8"}, ["#### 7"] * 3 + ["#### 9"], True),
        ("text", {"Lima": "lima", "Oslo": "oslo"}, ["Lima"] * 3 + ["Oslo"], True),
        ("text", GROUPS["text"], ["Bogotá"] * 3 + ["Lima"], False),
    ],
)
def test_a_running_target_goes_on_or_starts_afresh(tmp_path, kind, keys, later, goes_on):
    options = {"game": "diversity", "average_rate": 0.3}
    whole, other = resumed(tmp_path, kind, keys, **options)
    expected = whole if goes_on else Referee(reader=whole.reader, **options)
    torch.testing.assert_close(play(other, later).advantages, play(expected, later).advantages)


@pytest.mark.parametrize(("pattern", "is_asked_again"), [(None, True), (".+", False)])
def test_votes_that_were_found_by_older_rules_are_taken_again(tmp_path, pattern, is_asked_again):
    kind = "choice"
    referee = Referee(reader=AnswerReader(kind, pattern=pattern), voters="reference")
    play(referee, list(GROUPS[kind]) * 2)
    referee.save(tmp_path)
    state = json.loads((path := tmp_path / "game_state.json").read_text())
    path.write_text(json.dumps(state | {"format_version": 3}))
    referee.load(tmp_path)
    assert referee.voters.lacking([["p"]]) == [["p"]] * is_asked_again
