"""A question with its label, and a file's worth of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

from alft.data.chats import Prompt, last_question

Label = str | tuple[tuple[str, ...], ...] | None
"""One answer, or the spellings of each of several answers that are right."""
Readers = Mapping[str, Callable[[Any], Any]]
"""Further columns, each with a function that checks a cell and gives what to keep of it."""
CHECKSUM_DIGITS = 16


def checksum(identity: str) -> str:
    """A short name for a question, in hexadecimal digits."""
    return sha256(identity.encode(errors="backslashreplace")).hexdigest()[:CHECKSUM_DIGITS]


@dataclass
class Example:
    question: Prompt
    answer: Label = None
    solution: str | None = None
    """The worked solution, where the data has one. Only few-shot prompts use it."""
    others: dict[str, Any] = field(default_factory=dict)
    paraphrases: list[Prompt] | None = None
    """None unless they were asked for."""
    system: str | None = None
    """From a column of its own."""
    cell: str | None = None
    """The text that data.question has framed, where that names one column."""

    @property
    def first_answer(self) -> str | None:
        return self.answer[0][0] if isinstance(self.answer, tuple) else self.answer

    @property
    def identity(self) -> str:
        """Equal for questions that differ only in their spacing."""
        return self._identity(self.question)

    @property
    def identities(self) -> set[str]:
        """Of all its wordings."""
        return set(map(self._identity, [self.question, *(self.paraphrases or ())]))

    @property
    def checksums(self) -> set[str]:
        """By which it is known again, even under another system prompt or data.question."""
        bare = Example(self.cell or last_question(self.question)).identity
        is_single = isinstance(self.question, str) or len(self.question) <= 2
        return set(map(checksum, self.identities | ({bare} if is_single else set())))

    def _identity(self, question: Prompt) -> str:
        texts = [question] if isinstance(question, str) else [m["content"] for m in question]
        return " ".join(" ".join([self.system or "", *texts]).split())


@dataclass
class Sheet:
    """The examples of one file, or of one set of shards, and where they were taken from."""

    name: str
    examples: list[Example]
    taken: dict[str, list[str]] = field(default_factory=dict)
    """The columns that were read, by their role."""
    left: list[str] = field(default_factory=list)
    target: str | None = None
    """That of its first row, in words, where each row has its own."""
