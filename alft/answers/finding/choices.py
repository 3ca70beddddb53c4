"""Answers that are an option's letter. Most capitals in a text are something else: 40 °C, "I"."""

import re

from alft.answers.finding.sentences import REASON, WINDOW, first_sentence, last_line
from alft.answers.language.characters import plain_characters
from alft.answers.language.rewriting import either

_ALONE = r"(?![A-Za-zÀ-ɏа-я\d'+#]|-\w|\.[a-z]|\s*[=^_<>])"
_OPTION = r"(?i:(?:the )?(?:options?|choices?|letters?|alternative|opción|opção|вариант)|选项?)"
# "A" and "I" are words, unless what follows could not follow the word.
_NO_NOUN = "and|or|is|seems|for|in|by|with|from|based|und|oder|et|ou|y"
_NO_WORD = rf"(?![AIai] (?!{REASON}|(?:{_NO_NOUN})\b)[^\W\d_])"
_LETTER = rf"(?:[(\[] ?([A-Za-z]) ?[)\]]|{_NO_WORD}([A-Z]){_ALONE})"
_ENDS = rf"(?=\)|[.:]? *$|[.:] |, | [-—(]| (?:{REASON}|and\b|or\b))"
_OPENING = re.compile(
    rf"(?:(?i:either|both) )?(?:{_OPTION}:? ?)?[(\[]?(?:{_LETTER}|([a-z]){_ENDS})"
)
_ANOTHER = re.compile(
    rf"\)?( ?[,;&/+] ?(?:and |or )?| (?:and|or|und|oder|et|ou|y|o) | ?[和或] ?| )(?:{_OPTION} )?"
    rf"(?:{_LETTER}|([a-j]))(?=\)|\W*$|[.,;&/]| (?:{REASON}|and\b|or\b|are\b|[A-Z]\b))"
)
_RUN = re.compile(r"(?=..)A?B?C?D?E?F?G?H?I?J?")  # With later letters, NO and BEST would be runs.
# Few questions have over ten options, so a bare letter past J is more often a unit or a name.
_LATE = re.compile(r"[K-Zk-z](?!\))")
_LATE_NAME = re.compile(rf"{_LATE.pattern}\.? (?!{REASON}|(?:{_NO_NOUN})\b)[a-z]")  # "T cells"
_CUE = (
    r"\b(?i:pick|choose|select|chose|(?:go|going) with|say|is|be|it's|so|therefore|thus|hence|but"
    r"|probably|clearly|likely|definitely|must be|leaves|matches|answer)[,:]?"
)
_MENTION = re.compile(
    rf"(?:{_OPTION}:? ?(?=[(\[]?[A-Za-j]\b)|(?P<cue>{_CUE}) (?=[(\[]?[A-Z]\b)"
    r"|(?<![\w)])(?=\([A-Z]\))|(?<![\w°])(?=[A-Z] is (?:the )?(?:correct|right|best|answer)))"
)
_NAMED = rf"(?:{_OPTION} )?[(\[]?\b[A-Z]\b[)\]]?"
_RULED_OUT = re.compile(
    either(
        rf"(?i:\b(?:not|nicht|pas|than|instead of)|n't|不是) ?(?:be )?{_NAMED}",
        rf"(?i:\b(?:part|step|figure|equation)) {_NAMED}",
        rf"{_NAMED} is (?:not|wrong|incorrect|false|only a|a trap|a distractor)",
    )
)
_LABEL = re.compile(r"^[* \t(]{0,8}(?:[A-J][.):]|[K-Z][.)])", re.MULTILINE)


def stated(statement: str) -> str:
    """The letter that a statement opens with, or else the first that its sentence names."""
    text = _plain(statement[:WINDOW])
    if _RUN.fullmatch(letters := text.rstrip(". ")):  # "ACD" chooses three.
        return ", ".join(letters)
    if (letters := _opening(text)) and not _LATE_NAME.match(text):
        return letters
    return next(iter(_mentions(first_sentence(text))), letters)


def unmarked(reply: str) -> str | None:
    """The one option that a reply opens with, or else the last that it names at its end."""
    first, last = _plain(reply[:WINDOW].partition("\n")[0]), _plain(last_line(reply)[-WINDOW:])
    lists_options = len(_LABEL.findall(reply[-20 * WINDOW :])) > 1
    for line in (first, last):
        is_alone = len(line) <= 3 and (line == last or not lists_options)
        if (is_alone or (_LABEL.match(line) and not lists_options)) and (letter := _opening(line)):
            return letter
    if lists_options and _LABEL.match(last):
        return None
    named = _mentions(last)
    return named[-1] if named else (first == last and _opening(last)) or None


def choice_key(answer: str) -> str | None:
    return stated(answer) or None


def _plain(text: str) -> str:
    text = re.sub(r"\\[a-zA-Z]+(?=\{)|\\[ ,;()\[\]]|[*_`$\"“”«»{}]", " ", plain_characters(text))
    return " ".join(text.split()).lstrip(":-# ")


def _mentions(text: str) -> list[str]:
    text = _RULED_OUT.sub("…", text)
    found: list[str] = []
    doubtful, position = list[str](), 0
    for cue in _MENTION.finditer(text):
        if cue.end() >= position and (letters := _opening(text[cue.end() :])):
            (doubtful if cue["cue"] and _LATE.match(text, cue.end()) else found).append(letters)
            position = cue.end() + len(letters) + 4 * (len(letters) > 1)
    return found or doubtful


def _opening(text: str) -> str:
    """One letter; or "A, C" for several, and "A or C" for a hedge between them."""
    if not (found := _OPENING.match(text)):
        return ""
    letters, joint = {_letter(found)}, ", "
    is_bracketed = _is_bracketed(found)
    while found := _ANOTHER.match(text, found.end()):
        if found[1] == " " and is_bracketed and not _is_bracketed(found):
            break  # The option's own text has begun, as in "(A) E. coli".
        letters.add(_letter(found))
        joint = " or " if re.search(r"\b(?:or|oder|ou|o)\b|或|/", found[1]) else joint
    return joint.join(sorted(letters))


def _is_bracketed(found: re.Match[str]) -> bool:
    return found.string[found.end(found.lastindex or 0) :].lstrip().startswith((")", "]"))


def _letter(found: re.Match[str]) -> str:
    return found[found.lastindex or 0].upper()
