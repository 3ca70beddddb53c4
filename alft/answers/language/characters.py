"""One form for each of the digits, signs and spaces that Unicode has many of."""

import re
import unicodedata

RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ"
LOWERED = "₀-₉"
FRACTIONS = "¼-¾⅐-⅞"
UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
"""Thai, Lao, Burmese, Khmer, Japanese and Chinese, which put no space between words."""

_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−‐‑‒–➖", "-"),
        **dict.fromkeys("，、،", ", "),
        **dict.fromkeys("。।", ". "),
        **dict.fromkeys("\ufe0e\ufe0f\u20e3", ""),  # These only choose how an emoji is drawn.
        "٫": ".", "٬": ",", "٪": "%", "º": "°", "˚": "°", "⁄": "/", "∕": "/", "∶": ":", "∗": "*",
        "’": "'", "′": "'", "″": '"',
    }
)  # fmt: skip
# NFKC would turn 5² into 52, and 2½ into 21⁄2.
_SAFE_TO_FOLD = re.compile(f"[^{RAISED}{LOWERED}{FRACTIONS}]+")


def plain_characters(text: str) -> str:
    """ASCII for the digits and signs of every script, and nothing that cannot be seen."""
    if text.isascii():
        return text
    text = re.sub(r"(?<!\w)—(?=\d)", "-", text.translate(_SIGNS))
    text = re.sub("[⁰¹²³⁴-⁹]+/[₀-₉]+", lambda f: " " + unicodedata.normalize("NFKC", f[0]), text)
    text = _SAFE_TO_FOLD.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text)
    return "".join(
        str(unicodedata.decimal(character, character))
        for character in text
        if unicodedata.category(character) != "Cf"
    )
