"""Where a trace ends."""

from collections.abc import Collection, Sequence
from functools import cache
from typing import Any


class StopRule:
    """Ends a trace at one of `end_tokens`, or at the token that completes one of `strings`."""

    def __init__(
        self, strings: Sequence[str], tokenizer: Any, end_tokens: Collection[int] = ()
    ) -> None:
        self.strings, self.tokenizer, self.end_tokens = strings, tokenizer, end_tokens
        self.window = max((len(string.encode()) for string in strings), default=0) + 1
        self._may_complete = cache(self._holds_a_last_character)

    def is_finished(self, tokens: Sequence[int]) -> bool:
        return tokens[-1] in self.end_tokens or self.reached(tokens)

    def reached(self, tokens: Sequence[int], length: int | None = None) -> bool:
        """Whether the first `length` tokens, by default all, end in a stop string."""
        length = length or len(tokens)
        if not self.strings or not self._may_complete(tokens[length - 1]):
            return False
        tail = self.tokenizer.decode(tokens[max(0, length - self.window) : length])
        return any(string in tail for string in self.strings)

    def length(self, tokens: Sequence[int], at_end_tokens: bool = False) -> int:
        """How many of the tokens come up to and with the first stop string, or end token."""
        for length in range(1, len(tokens)) if self.strings or at_end_tokens else ():
            is_end = at_end_tokens and tokens[length - 1] in self.end_tokens
            if is_end or self.reached(tokens, length):
                return length
        return len(tokens)

    def _holds_a_last_character(self, token: int) -> bool:
        """A cheap first test. Alone, a token may lose its space or be part of a character."""
        text = self.tokenizer.decode([token]) + " "
        return "\ufffd" in text or any(string[-1] in text for string in self.strings)
