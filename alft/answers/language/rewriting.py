"""Patterns in the form of lists, so that each line can be read, and given an example, alone."""

import re
from collections.abc import Callable

Replacement = str | Callable[[re.Match[str]], str]


def either(*patterns: str) -> str:
    return f"(?:{'|'.join(patterns)})"


def rewriter(*rules: tuple[str, Replacement], flags: int = 0) -> Callable[[str], str]:
    """A function that makes each (pattern, replacement) substitution in turn."""
    compiled = [(re.compile(pattern, flags), replacement) for pattern, replacement in rules]

    def rewrite(text: str) -> str:
        for pattern, replacement in compiled:
            text = pattern.sub(replacement, text)
        return text.strip()

    return rewrite
