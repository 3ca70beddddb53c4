"""A row's own target. Where the row has options, its answers are their letters."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from alft.answers import AnswerReader
from alft.answers.groups import Target
from alft.configs.data_settings import Source
from alft.data import weights
from alft.data.columns import options
from alft.data.columns.options import LETTERS, Labelled, Option
from alft.data.targets import numbers_in, pairs_in, parsed, read_target
from alft.errors import InputError

COLUMN = "distribution"


@dataclass(frozen=True)
class TargetColumn:
    """Checks a cell, and gives its target as JSON. `common` is one target for all rows."""

    reader: AnswerReader
    common: Target | None

    def __call__(self, cell: Any) -> str | None:
        """Arrow would give each row of a mapping the keys of all the others."""
        if self.common is None:
            return json.dumps(read_target(cell, self.reader).as_written(), ensure_ascii=False)
        if cell is not None:
            raise InputError("It has a target of its own, and game.distribution is set. Keep one.")
        return None

    def beside(self, listed: Sequence[Option], cell: Any, source: Source) -> str | None:
        """For a row with these options, or with none."""
        if self.common is not None:
            _require_same_letters(listed, self.common)
            return self(cell)
        value = parsed(cell)
        if listed and _are_weights(value, listed, source.target_list):
            return self(list(zip(LETTERS, value, strict=False)))
        if listed:
            return self(self._lettered(_weighed(value, source), listed, source.option_labels))
        if source.target_list and numbers_in(value):
            if source.target_list == "weights":
                raise InputError("data.target_list=weights, but the row has no options to weigh.")
            return self(Counter(map(str, value)))
        return self(_weighed(value, source) if source.decimal and not numbers_in(value) else cell)

    def _lettered(
        self, pairs: weights.Pairs, listed: Sequence[Option], form: str | None
    ) -> weights.Pairs:
        """A target that gives the options' texts stays so, unless the answers are letters."""
        rows = [Labelled("", str(answer).strip(), list(listed)) for answer, _ in pairs]
        forms = [form] if form in ("index0", "index1") else ["key", "text"]
        fits = {f: tuple(options.letter_of(row, f) for row in rows) for f in forms}
        fits = {f: letters for f, letters in fits.items() if all(letters)}
        if self.reader.kind != "choice" and (not fits or "text" in fits):
            return pairs
        if len(set(fits.values())) > 1 and form not in fits:
            raise InputError(
                "The target could name its options in two ways. Set data.option_labels=key or "
                "data.option_labels=text."
            )
        if fits:
            letters = fits.get(form or "") or next(iter(fits.values()))
            return [(letter, weight) for letter, (_, weight) in zip(letters, pairs, strict=True)]
        is_numbered = not any(option.key.isalpha() for option in listed)
        if is_numbered and all(answer in [*LETTERS[: len(listed)]] for answer, _ in pairs):
            return pairs  # It names them as the prompt does.
        stray = min(rows, key=lambda row: any(options.letter_of(row, f) for f in forms)).label
        raise InputError(
            f"The target's answer {stray!r:.60} is none of the {len(listed)} options. If it counts "
            "them, set data.option_labels=index0 or index1."
        )


def _weighed(value: Any, source: Source) -> weights.Pairs:
    """The answers that have a weight above 0, each with that as a number."""
    pairs = pairs_in(value, source.decimal)
    amounts = weights.read_weights(pairs, source.decimal)
    weights.require_all_and_no_more(pairs, amounts)
    if not any(amounts):
        raise InputError("The target's weights sum to 0.")
    return [(answer, w) for (answer, _), w in zip(pairs, amounts, strict=True) if w]


def _are_weights(value: Any, listed: Sequence[Option], setting: str | None) -> bool:
    """Whether a list of numbers has a weight for each option, and is not the answers observed."""
    if setting == "answers" or not (found := numbers_in(value)):
        return False
    if len(found) != len(listed):
        are_shares = weights.is_whole(found, 1) and not all(map(float.is_integer, found))
        if setting == "weights" or are_shares:
            raise InputError(f"It has {len(found)} weights for {len(listed)} options.")
        return False
    texts = {weights.number(option.text) for option in listed}
    are_indices = all(n.is_integer() and n <= len(listed) for n in found)
    if setting is None and (are_indices or set(found) <= texts):
        raise InputError(
            f"{value!r:.60} may be a count or share for each option, or the answers that were "
            "observed. Set data.target_list=weights or data.target_list=answers."
        )
    return True


def _require_same_letters(listed: Sequence[Option], common: Target) -> None:
    named = {answer.upper() for answer in common.spellings.values()}
    for letter, option in zip(LETTERS, listed, strict=False):
        if option.key.upper() in named - {letter, option.text.upper()}:
            raise InputError(
                f"game.distribution names the option {option.key}, which this prompt lists as "
                f"{letter}. Give each row a distribution of its own, which follows its options."
            )
