"""Answers that are a short phrase: where one ends in its sentence, and its key."""

import re
import unicodedata

from alft.answers.finding.sentences import REASON, WINDOW, first_sentence, last_line
from alft.answers.language.characters import UNSPACED, plain_characters
from alft.answers.language.numerals import without_separators
from alft.answers.language.rewriting import either

_PAIRS = {"**": "**", "*": "*", "__": "__", "`": "`", '"': '"', "'": "'", "“": "”", "„": "“",
          "«": "»", "「": "」", "『": "』", "《": "》", "$": "$", "(": ")", "[": "]"}  # fmt: skip
# Emphasis or quotes at the start say where the answer ends, unless more is set apart later.
_SET_APART = re.compile(
    r"(\*{1,3}[^*]+\*{1,3}|\"[^\"]+\"|“[^”]+”|«[^»]+»)"
    r"(?:[,;:]| [-—(]| (?!and|or)[a-z]| ?$)(?!.*[*\"“«])"
)
# A comma alone opens no remark, or "Paris, Texas" would be Paris.
_REMARK = re.compile(
    either(
        r",? (?:because|since|denn|weil|parce que|porque|perché|потому что) ",
        rf", ?(?:{REASON})|, (?:who|whose|the|an?|it|not|on|in|at|located|known|also) ",
        r"(?: [-—]|;) (?=[a-z]+ [a-z])| \((?=(?:the|an?|which|also|not) )",
        r"(?:です|である|입니다)\W*$",
    )
)
_FONT = re.compile(r"\\(?:text[a-z]*|math(?:rm|bf|it|sf|tt)|mbox|emph|boxed) ?\{([^{}]*)\}")
# In "A minor", "a b c" and "A and B", the first letter is no article.
_ARTICLE = re.compile(
    r"^(?:the|an?) (?!(?:\w|major|minor|sharp|flat|and|or|positive|negative)\b)(?=\w)"
)
_PUNCTUATION = ".,;:!?¿¡ "


def stated(statement: str) -> str:
    """The phrase that a sentence opens with, without any remark on it."""
    sentence = first_sentence(plain_characters(statement[:WINDOW]))
    if set_apart := _SET_APART.match(sentence):
        return set_apart[1]
    return _REMARK.split(sentence, maxsplit=1)[0].strip()


def unmarked(reply: str) -> str | None:
    return last_line(reply) or None


def text_key(answer: str) -> str:
    """Without case, markup, a leading article, Latin accents, or punctuation that only joins words.

    Symbols stay, since they are all that parts C++ from C, and −5 from 5.
    """
    text = re.sub(r"\\[ ,;]|(?<=\w)~(?=\w)", " ", plain_characters(answer))
    text = _FONT.sub(r" \1 ", _FONT.sub(r" \1 ", text))
    text = _unwrapped(" ".join(text.casefold().split()))
    text = re.sub(r"\*\*|[`\"“”«»]", "", without_separators(text))
    text = re.sub(r"(?<=\b[^\W\d])\. ?(?=[^\W\d]\b)", "", text)  # D.C., and J. S. Bach.
    text = re.sub(r"(?<=[^\W\d])[-_](?=[^\W\d])|(?<=[^\W\d])[.,:;](?= |[^\W\d])|,(?= )", " ", text)
    text = re.sub(rf"(?<=[{UNSPACED}]) +| +(?=[{UNSPACED}])", "", " ".join(text.split()))
    return _without_accents(_ARTICLE.sub("", text))


def _unwrapped(text: str) -> str:
    for _ in range(4):
        text = re.sub(r"^(?!\.\w)[.,;:!?¿¡ ]+", "", text.rstrip(_PUNCTUATION))
        for opening, closing in _PAIRS.items():
            inside = text.removeprefix(opening).removesuffix(closing)
            is_pair = len(inside) == len(text) - len(opening + closing)
            if is_pair and closing not in inside and re.search(r"\w", inside):
                text = inside
    return text.strip()


def _without_accents(text: str) -> str:
    """Marks on other scripts make other letters, and so do those in a word as short as "año"."""
    if len(text) <= 3 or text.isascii():
        return text
    apart = unicodedata.normalize("NFD", text).translate(str.maketrans("łøđ", "lod"))
    return unicodedata.normalize("NFC", re.sub("(?<=[a-z])[\u0300-\u036f]+", "", apart))
