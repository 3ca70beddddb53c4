"""Numbers that are written in words, or with a language's separators, as plain digits."""

import re
import unicodedata
from contextlib import suppress
from fractions import Fraction

from text_to_num import text2num

from alft.answers.language.rewriting import either, rewriter

_SCALES = {
    12: "dozens?",
    100: "hundreds?",
    10**3: "thousands?|tausend|mil|mille|тысяч[аи]?|тыс|천",
    10**4: "만",
    10**5: "la(?:kh|c)s?",
    10**6: "million(?:s|en)?|mio|mill[oó]n(?:es)?|milh(?:ão|ões)|milion[ei]|миллион(?:а|ов)?|млн",
    10**7: "crores?",
    10**9: "billions?|bn|milliard(?:s|en?)?|miliard[oi]|миллиард(?:а|ов)?|млрд",
    10**12: "trillions?",
}
_PARTS = {
    2: "half|halves", 3: "thirds?", 4: "fourths?|quarters?", 5: "fifths?", 6: "sixths?",
    7: "sevenths?", 8: "eighths?", 9: "ninths?", 10: "tenths?", 11: "elevenths?", 12: "twelfths?",
    16: "sixteenths?", 20: "twentieths?", 100: "hundredths?", 10**3: "thousandths?",
}  # fmt: skip
SCALE, PART = either(*_SCALES.values()), either(*_PARTS.values())
HAN_DIGITS = "零〇一二两兩三四五六七八九"
HAN_SCALES = "十|百(?!分)|千(?![克米瓦卡焦])|[万萬亿億]"  # 千克 is a kilogram.

_LANGUAGES = ("en", "fr", "es", "de", "pt", "it")
_NO_NUMBER = re.compile(rf"(?:once|due|cents?|elf|miles|null|sept|otto|um|un|o)$|{SCALE}\b")
"""Numbers in one of those languages that are more likely English; and a scale, which multiplies."""
# Not in "6 (six)", which would become a product.
_WORDS = re.compile(r"(?<![\\\w])(?<!\d\()(?<!\d \()[^\W\d_]{3,}(?:[ -][^\W\d_]+){0,11}")
_HAN_NUMBER = re.compile(rf"(?:\d+(?:\.\d+)?|[{HAN_DIGITS}]|{HAN_SCALES})++")
_NUMBER = r"(?<![\w.^/])(\d+(?:\.\d+)?)"

_with_signs = rewriter(
    (r"^(?:negative |minus |moins |menos |минус |[负負]|マイナス)(?=[\d\\])", "-"),
    (r"^positive (?=\d)|^百分之", ""),
    (r"^([\d.]+)(?: degrees?)? +(?:(below)|above) 0$", lambda m: "-" * bool(m[2]) + m[1]),
    (r"(?<=\d)(?: point |[点點])(?=\d+$)", "."),
    # Fractions. Six quarters are coins, but three quarters are a fraction.
    (r"(\d+)分[之の](\d+)", r"\2/\1"),
    (rf"(?:^an? |(\band )an? |^(?=half$))(?=(?:{SCALE}|{PART})\b)", r"\g<1>1 "),
    *(
        (rf"{_NUMBER}[ -](?!(?<![13][ -])quarter)(?:{name})\b", rf"\1/{size}")
        for size, name in _PARTS.items()
    ),
    (r"(?<![\w./])(\d+)(?: [a-z]+)? and (\d+/\d+)", r"\1 \2"),
    (rf"^{_NUMBER} (?:out of (?=\d)|(?:over|in|divided by) (?=[\d.]+$))", r"\1/"),
    (r"^(\d+)(?:,? (?:with )?(?:a )?remainder(?: of)?| ?r) ?(?=\d+$)", r"\1 R "),
    # Operations.
    *((rf"(?<=[\d}}]) ?(?:{name})\b", rf" \\cdot {size}") for size, name in _SCALES.items()),
    (r"(?<=\d) times (?=\d)", r" \\cdot "),
    (r"(?<=\d) plus (?=\d)", " + "),
    (r"(?<=\d) minus (?=\d)", " - "),
    (r"(?<=\d) to the power(?: of)? (-?\d+)", r"^{\1}"),
    (r"(?<=\d) squared\b", "^2"),
    (r"(?<=\d) cubed\b", "^3"),
    (r"(?<=\d) factorial\b", "!"),
    (r"(?:\bthe )?\bsquare root of (\d+)", r"\\sqrt{\1}"),
    flags=re.IGNORECASE,
)


def with_digits(text: str) -> str:
    """Digits and signs for "twenty-four", "negative 4", "3 out of 8", "2 billion" and "3万"."""
    return _with_signs(_WORDS.sub(_from_words, _HAN_NUMBER.sub(_from_han, text)))


def without_separators(text: str) -> str:
    """1,234 is one number, except directly between brackets, as in the point (1,234)."""
    if re.search(r"[(\[]|\\\{", text) and ", " not in text:
        return text
    thousands = r"[1-9]\d{0,2}(?:(?:,\d{3})+|(?: \d{3})+|(?:'\d{3})+)|[1-9]\d?(?:,\d\d)+,\d{3}"
    text = re.sub(
        rf"(?<![\d.])(?<!\d,)(?:{thousands})(?!\d|,\d|/)", lambda m: re.sub(r"\D", "", m[0]), text
    )
    # Both separators at once, or two points, can only be the continent's.
    return re.sub(
        r"(?<![\d.,])[1-9]\d{0,2}(?:(?:[. ]\d{3})+,\d\d?|(?:\.\d{3}){2,})(?![\d,]|\.\d)",
        lambda number: with_decimal_point(number[0]),
        text,
    )


def with_decimal_point(text: str) -> str:
    """From a language that writes 1.234,5 for 1234.5."""
    return re.sub(
        r"(?<![\d.,(\[{])([1-9]\d{0,2}(?:[. ]\d{3})+|\d+)(?:,(\d+))?(?![.,]?\d)",
        lambda number: re.sub(r"\D", "", number[1]) + (f".{number[2]}" if number[2] else ""),
        text,
    )


def _from_words(run: re.Match[str]) -> str:
    """A run of words, with each longest stretch that names a number in digits."""
    if run[0].lower().startswith("one of "):
        return run[0]
    pieces = re.split("([ -])", run[0])  # Words, and between them what joins them.
    for start in range(0, len(pieces), 2):
        for end in range(len(pieces), start, -2):
            # A word within an answer is English, or "12 miles" would be 12 Spanish thousands.
            languages = _LANGUAGES if run.start() + start == 0 else _LANGUAGES[:1]
            if (number := _named_number("".join(pieces[start:end]).lower(), languages)) is not None:
                pieces[start:end] = [str(number)]
                break
    return "".join(pieces)


def _named_number(words: str, languages: tuple[str, ...]) -> int | None:
    if not _NO_NUMBER.match(words):
        for language in languages:
            with suppress(ValueError):
                return int(text2num(words, language))
    return None


def _from_han(number: re.Match[str]) -> str:
    parts = re.findall(r"[\d.]+|.", re.sub("[两兩]", "二", number[0]))
    if number[0].isascii() or len(parts) > 20 or any(part.count(".") > 1 for part in parts):
        return number[0]
    values = [Fraction(part if part.isascii() else unicodedata.numeric(part)) for part in parts]
    if not re.search(HAN_SCALES, number[0]):  # 二〇二四 is read digit by digit.
        return "".join(map(str, values))
    if re.search("[百千万萬亿億][一二三四五六七八九]$", number[0]):
        values[-1] *= values[-2] / 10  # 三万五 is short for 三万五千.
    terms: list[Fraction] = []
    for part, value in zip(parts, values, strict=True):
        if re.fullmatch(HAN_SCALES, part):  # A scale multiplies all that is smaller before it.
            smaller = [terms.pop()] if terms and (terms[-1] < value or len(terms) == 1) else []
            while terms and terms[-1] < value:
                smaller.append(terms.pop())
            value *= sum(smaller) or 1
        terms.append(value)
    return str(sum(terms))
