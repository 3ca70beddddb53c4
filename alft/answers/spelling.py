"""Remove the differences of spelling that do not change an answer."""

import re
import unicodedata
from fractions import Fraction

_SYMBOLS = str.maketrans(
    {
        **dict.fromkeys("−–—‐‑", "-"),
        **dict.fromkeys("×·⋅∙", r"\cdot "),
        **dict.fromkeys("€£¥₹°", ""),
        "÷": "/", "⁄": "/", "π": r"\pi ", "∞": r"\infty ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ",
        "±": r"\pm ", "∪": r"\cup ", "∈": r"\in ", "∅": r"\emptyset ", "√": r"\sqrt ",
        "≈": r"\approx ", "θ": r"\theta ", "~": " ",
    }
)  # fmt: skip
_TEXT = (
    r"\\(?:text(?:bf|it|rm|normal|sf|tt)?|mbox|math(?:rm|bf|it|sf)"
    r"|operatorname|boldsymbol|bm|boxed|fbox|underline)\s*"
)
_FUNCTIONS = "sqrt|pi|arcsin|arccos|arctan|sin|cos|tan|sec|csc|cot|ln|log|exp"
_SCALES = {
    "dozen": 12,
    "hundred": 100,
    "thousand": 10**3,
    "million": 10**6,
    "billion": 10**9,
    "trillion": 10**12,
}
_NUMBER_WORDS = (
    "zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen "
    "fifteen sixteen seventeen eighteen nineteen twenty"
)
_SHORT_UNITS = "[kcm]m|[km]g|m[lL]|ft|in|yd|mi|lbs?|oz|hrs?|mins?|secs?|mph|kph|sq|USD|st|nd|rd|th"
# Words that change the value that they follow, and so are no unit.
_NOT_UNITS = re.compile(
    rf"\b(?:or|and|not|less|more|plus|minus|over|squared|cubed|factorial|root|half|halves|thirds?|"
    rf"fourths?|fifths?|tenths?|[ap]\.?m|infinity|{_FUNCTIONS})\b|^[ie]$",
    re.IGNORECASE,
)

_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\\(?:left|right|[bB]igg?[lr]?)(?![a-zA-Z])\.?|\\(?:display|text)style|\\!", ""),
        (r"\\phantom\{[^{}]*\}|\\?\$|(?<!\\)\\[()\[\]]|\\(?:euro|pounds)\b|\\?%", ""),
        (r"\^\s*(?:\{\s*\\circ\s*\}|\\circ)|\\degree\b", ""),
        (r"\^\{(?:\\[a-z]+ ?\{)?(st|nd|rd|th)\}+", r"\1"),
        (r"(?<=\d)(?:\\,|\\ )(?=\d{3}(?!\d))|(?<=\d)\{,\}(?=\d{3}(?!\d))", ""),
        (r"(?<!\\)\\[,;: ]|\\q?quad\b", " "),
        (r"\\[dtc]frac", r"\\frac"),
        (r"\\[dt]binom", r"\\binom"),
        (r"\\times(?![a-z])|(?<=\d) x (?=\d)", r"\\cdot "),
        (r"\*\*", "^"),
        (r"\\([lg]e)q(?:slant)?(?![a-z])", r"\\\1"),
        (r"<=", r"\\le "),
        (r">=", r"\\ge "),
        (r"\\neq(?![a-z])", r"\\ne"),
        (r"\\lt(?![a-z])", "<"),
        (r"\\gt(?![a-z])", ">"),
        (r"\\varnothing|\\\{\s*\\\}", r"\\emptyset"),
        (r"\\langle", "("),
        (r"\\rangle", ")"),
        (r"\\[lr]?vert(?![a-z])", "|"),
        (r"(\\(?:begin|end))\{[bB]?matrix\}", r"\1{pmatrix}"),
        (r"\s+", " "),
    ]
]

_LATEX_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r"\s*,?\s*\b(?:and|or)\b\s*", ", "),
        (r"(?<![\\a-zA-Z])(?:infinity|inf)\b", r"\\infty"),
        (rf"(?<![\\a-zA-Z])({_FUNCTIONS})(?![a-zA-Z])", r"\\\1"),
        (r"\\(sin|cos|tan|sec|csc|cot|ln|log)([a-gi-z])\b", r"\\\1 \2"),
        (r"\\sqrt ?\(([^()]*)\)", r"\\sqrt{\1}"),
        (r"\\sqrt (\d+)|\\sqrt ?(\d|[a-zA-Z]|\\pi)", r"\\sqrt{\1\2}"),
        (r"\\frac ?(\w|\\pi)", r"\\frac{\1}"),
        (r"(\\frac ?\{(?:[^{}]|\{[^{}]*\})*\}) ?(\w|\\pi)", r"\1{\2}"),
        (r"\^ ?(-\d+)|\^ ?\(([^()]*)\)", r"^{\1\2}"),
        (r"\\(sin|cos|tan|sec|csc|cot) ?\^\{-1\}", r"\\arc\1"),
        # A whole number before a proper fraction is a mixed number, not a product.
        (
            r"(?<![\w.^_}])(\d+) ?\\frac\{(\d+)\}\{(\d+)\}|(?<![\w.^_}])(\d+) (\d+)/(\d+)",
            lambda m: _mixed(m),
        ),
        (r"(?<![\d.])\.(?=\d|\\overline|\\bar)", "0."),
        (r"(\d+)\.(\d*)\\(?:overline|bar) ?\{?(\d+)\}?", lambda m: _repeating(m)),
        (r"\\log_(\d+) ", r"\\log_{\1}"),
    ]
]


def plain_spelling(answer: str) -> str:
    """The answer without decoration, currency, thousands separators, percent sign or unit."""
    text = re.sub(r"[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: f"^{{{m[0]}}}", answer)
    text = re.sub(r"(?=[¼-¾⅐-⅞])", " ", text)
    text = unicodedata.normalize("NFKC", text).translate(_SYMBOLS)
    text = "".join(c for c in text if unicodedata.category(c) != "Cf")  # Zero-width characters.
    text = re.sub(r"^\s*\*\*(.+)\*\*\W*$", r"\1", text)
    text = re.sub(r"(?<=\d),\\!\s*(?=\d{3}(?!\d))", "", text)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    text = _without_marked_unit(text.strip().rstrip(".,; "))
    for _ in range(3):
        text = re.sub(_TEXT + r"\{((?:[^{}]|\{[^{}]*\})*)\}", r" \1 ", text)
    text = " ".join(text.split()).rstrip(".,; ")
    text = re.sub(r"^(?:\\approx|about|approximately|=) ?", "", text)
    text = re.sub(r"^([a-zA-Z]) ?\\approx", r"\1 =", text).partition(r"\approx")[0].strip()
    text = _without_thousands(_without_plain_unit(text))
    words = _NUMBER_WORDS.split()
    return str(words.index(text.lower())) if text.lower() in words else text


def parsable_spelling(text: str) -> str:
    """A plain spelling, with what people type loosely written out as the LaTeX grammar wants."""
    for pattern, replacement in _LATEX_REWRITES:
        text = pattern.sub(replacement, text)  # type: ignore[call-overload]
    return text


def _without_marked_unit(text: str) -> str:
    unit = re.search(rf"(?:{_TEXT}\{{([A-Za-z ./^23-]+)\}}(?:\^\{{?[23]\}}?)?[ /]*)+$", text)
    if not unit or not re.search(r"(?:\d|[})]|\\pi) ?$", text[: unit.start()]):
        return text
    if not re.search(r"\d|\\pi", text[: unit.start()]):
        return text
    words = " ".join(re.findall(r"\{([A-Za-z ./^23-]+)\}", unit[0]))
    return _apply_unit(text, text[: unit.start()], words.strip())


def _without_plain_unit(text: str) -> str:
    word = rf"(?:(?=[a-z]*[aeiouy])[A-Za-z][a-z]{{2,}}|{_SHORT_UNITS})\b\.?"
    first = (
        rf" ?(?:{_SHORT_UNITS}|percent|degrees?)\b\.?| {word}|(?<=^\d) [mgL]\b|(?<=\d\d) [mgL]\b"
    )
    unit = re.search(
        rf"(?:(?<=[\d}}])|(?<=\\pi))(?:{first})(?:[ /-][A-Za-z]+\.?)*(?:\^\{{?[23]\}}?)?$", text
    )
    if not unit or not re.search(r"\d|\\pi", text[: unit.start()]):
        return text
    return _apply_unit(text, text[: unit.start()], unit[0].strip())


def _apply_unit(text: str, value: str, unit: str) -> str:
    if _NOT_UNITS.search(unit):
        return text
    scale = _SCALES.get(unit.lower().split(" ")[0])
    return f"{value.strip()} \\cdot {scale}" if scale else value.strip()


def _without_thousands(text: str) -> str:
    """1,234 is one number, except directly between brackets, as in the point (1,234)."""
    if re.search(r"[(\[]|\\\{", text) and ", " not in text:
        return text
    grouped = r"(?<![\d.])(?<!\d,)[1-9]\d{0,2}(?:(?:,\d{3})+|(?: \d{3})+)(?!\d|,\d|/)"
    return re.sub(grouped, lambda m: re.sub("[, ]", "", m[0]), text)


def _mixed(match: re.Match[str]) -> str:
    whole, top, bottom = (int(part) for part in match.groups() if part)
    return rf"\frac{{{whole * bottom + top}}}{{{bottom}}}" if top < bottom else match[0]


def _repeating(match: re.Match[str]) -> str:
    whole, fixed, repeated = match.groups()
    value = (int(whole + fixed) + Fraction(int(repeated), 10 ** len(repeated) - 1)) / 10 ** len(
        fixed
    )
    return rf"\frac{{{value.numerator}}}{{{value.denominator}}}"
