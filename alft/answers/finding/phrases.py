"""How the larger languages say "the answer is"."""

import re

from alft.answers.language.rewriting import either

_HINT = r" ?\((?=[^()\n]{0,60}[ /]|(?-i:[a-z]{4}))[^()\n]{1,60}\)[*_]{0,3}"
"""The form that is asked for, as in "the answer (yes or no) is". In "(B)" there is an answer."""


def _phrase(noun: str, verb: str, article: str = "") -> str:
    """The noun with its verb or a colon, through Markdown. A name's article has a capital."""
    skipped = rf"(?: ?(?-i:{article})(?=\w))?" if article else ""
    link = rf"(?: (?:{verb})(?![^\W_])[*_]{{0,3}} ?:?| ?[:：=]| [-–—](?= ))"
    return rf"\b_{{0,3}}(?:{noun})[*_]{{0,3}}(?:{_HINT})?{link}{skipped}"


_IS = "is|are|(?:should|would|must|will|has to|seems to) be"
_WITH_DECIMAL_POINT = either(
    _phrase("answers?(?: to (?:the|this|your) (?:question|problem))?(?: here| choice)?", _IS),
    _phrase("(?:correct|right|best|final) (?:option|choice)s?", _IS),
    r"^(?-i:A):|^[#* ]{0,8}(?:final )?answer[* ]{0,3}$",
    r"(?:答案|正确选项|正解|答え|回答|解答)\*{0,2}(?:应该?)?(?:[是为為选は][:：]?|[:：])",
    r"答[:：]|故选[:：]?",
    r"(?:정답|답)(?:은|:)",
    r"उत्तर(?: है)?:|उत्तर है",
    r"উত্তর(?: হল[ো]?:?|:)",
    r"คำตอบ(?:คือ|:)",
    r"(?:الإجابة|الجواب)(?: الصحيحة)?(?: هي| هو|:):?",
)
_WITH_DECIMAL_COMMA = either(
    _phrase("antwort", "ist|lautet", "der |die |das "),
    _phrase("réponse(?: finale| correcte)?", "est", "le |la |les |l['’]"),
    _phrase("respuesta(?: final| correcta)?", "es", "el |la "),
    _phrase("resposta(?: final| correta)?", "é", "o |a "),
    _phrase("risposta(?: finale| corretta)?", "è", "il |la "),
    _phrase("antwoord", "is", "de |het "),
    _phrase("ответ|відповідь", "это|це"),
    _phrase("odpowiedź", "to|brzmi"),
    _phrase("cevap", "şudur"),
    _phrase("jawaban(?:nya)?", "adalah"),
    _phrase("đáp án", "là"),
)
ANNOUNCEMENT = re.compile(
    rf"(?P<hashes>(?<!#)####(?!#))|{_WITH_DECIMAL_POINT}|(?P<comma>{_WITH_DECIMAL_COMMA})",
    re.IGNORECASE | re.MULTILINE,
)
