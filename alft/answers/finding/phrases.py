"""How the larger languages say "the answer is"."""

import re

from alft.answers.language.rewriting import either


def _phrase(noun: str, verb: str, article: str = "") -> str:
    """The noun with its verb or a colon, through Markdown. A name's article has a capital."""
    skipped = rf"(?: ?(?-i:{article})(?=\w))?" if article else ""
    return rf"\b(?:{noun})[*_]{{0,2}}(?: (?:{verb})\b[*_]{{0,2}} ?:?| ?[:：=]| [-–—](?= )){skipped}"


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
