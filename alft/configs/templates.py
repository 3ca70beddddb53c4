"""data.question: a text with columns' names in braces."""

import re
from collections.abc import Callable

# Braces after a LaTeX command stay, so that \boxed{answer} cannot give the label away.
_PARTS = re.compile(
    r"(?P<newline>\\n(?![a-z]))"
    r"|(?:\\[a-zA-Z]+|\^)(?:\{[^{}]*\})+"
    r"|\{(?P<doubled>\{[^{}]*\})\}"
    r"|\{(?P<name>[^\W\d][\w .-]*)\}"
)


def names_in(template: str) -> list[str]:
    return [part["name"] for part in _PARTS.finditer(template) if part["name"]]


def filled(template: str, text_of: Callable[[str], str]) -> str:
    def replace(part: re.Match[str]) -> str:
        if part["name"]:
            return text_of(part["name"])
        return "\n" if part["newline"] else part["doubled"] or part[0]

    return _PARTS.sub(replace, template)
