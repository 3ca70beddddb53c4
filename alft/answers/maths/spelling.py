"""Remove what is known to be decoration: fonts, colours, spacing, quotes and the like."""

import re
import unicodedata

from alft.answers.language.characters import FRACTIONS, LOWERED, RAISED, plain_characters
from alft.answers.language.rewriting import either, rewriter
from alft.answers.language.words import CURRENCY, HEDGE, UPRIGHT
from alft.answers.maths.notation import END, with_one_name_each

_SYMBOLS = str.maketrans(
    {
        **dict.fromkeys("×·⋅∙", r"\cdot "),
        **dict.fromkeys("€£¥₹₩₽", "$"),
        **dict.fromkeys(UPRIGHT, ""),
        "÷": "/", "π": r"\pi ", "∞": r"\infty ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ",
        "±": r"\pm ", "∪": r"\cup ", "∈": r"\in ", "∅": r"\emptyset ", "√": r"\sqrt ",
        "∛": r"\sqrt[3]", "≈": r"\approx ", "θ": r"\theta ", "α": r"\alpha ", "β": r"\beta ",
        "ω": r"\omega ", "λ": r"\lambda ", "ħ": r"\hbar ", "⟨": "(", "⟩": ")", "—": "-", "~": " ",
    }
)  # fmt: skip
_TICKS = "✓✔✅☑∎■□🎉"
_MONEY_SCALES = {"K": "thousand", "M": "million", "B": "billion"}
_BRACED = r"\{((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*+)\}"
_FONT = re.compile(
    r"\\(?:(text(?:rm|normal|sf|tt|up|sc)?|[mh]box|mathrm|operatorname|si|unit)"  # Upright.
    r"|text(?:bf|it|sl)|math(?:bf|it|sf|tt|normal|ord)|math(?:bb|cal|frak|scr)(?=\{[\d.]+\})|emph"
    r"|bold(?:symbol)?|bm|pmb|vec|boxed|fbox|framebox|underline|underbrace|ensuremath|num|smash)"
    rf" ?{_BRACED}"
)
_SWITCH = either(
    "[lL]arge|LARGE|[hH]uge|small|tiny|(?:normal|footnote|script)size",
    "bf|it|rm|sf|tt|boldmath",
    "checkmark|(?:black)?square|qed|(?:math)?strut|relax",
)
_SPACE = either(
    r"(?<!\\)\\[,;:> ]|\\(?:q?quad|enspace|(?:thin|med|thick)?space|hfill|newline)\b",
    r"\\[hvm]space\*?\{[^{}]*\}|\\m?kern ?-?[\d.]+ ?[a-z]{2}",
)
# The place before a word of one or two letters, unless that word only links others.
_SHORT_WORD = re.compile(
    rf"(?<![^\W\d]|[\\{UPRIGHT}&.'])(?!(?:or|to|by|of|at|an?|is)\b|in \d)"
    r"(?=[^\W\d_]{1,2}(?![^\W\d]|[-&']\w\w))"
)

_without_layout = rewriter(
    # Separators of digits come first, since they are made of spaces and braces.
    (r"(?<![\d.])0\{,\}", "0."),
    (r"(?<=\d)(?:,\\!\s*|\\[, ]|\{,\})(?=\d{3}(?!\d))", ""),
    (r"(?<=\d)\{[,.]\}(?=\d)", "."),
    (_SPACE, " "),
    (rf"\\(?:left|right|[bB]igg?[lr]?){END}\.?|\\!|\\(?:display|text|script)style", ""),
    (rf"\\{_SWITCH}{END}", ""),
    (r"\\(?:[hv]?phantom|tag|label|color)\{[^{}]*\}|\\(?:over|under)set\{\}", ""),
    (
        r"\\(?:textcolor|colorbox|fcolorbox\{\w*\}|scalebox|raisebox)\{[^{}]*\}|\\bbox(?:\[[^\]]*\])?",
        r"\\boxed",
    ),
    (r"\\(?:begin|end)\{(?:aligned|gathered|(?:equation|align)\*?)\}|&(?==)", ""),
    (r"^\\begin\{array\}\{\w\}([^&\\]*)\\end\{array\}$|^\\?#(?=\d)|(?<=\d)\{\}", r"\1"),
    # A hat is decoration on the unit vectors alone.
    (r"\\([ij])math", r" \1"),
    (r"\\(?:wide)?hat *(?:\{ *([ijk]|\\\w+\{ *[ijk]\}) *\}|([ijk])\b)", r" \1\2"),
    # $5M is five million, where 5M may be algebra.
    (r"(\$ ?[\d.,]+) ?\\\w+\{ ?([kKMB])\}", r"\1\2"),
    (r"\\?\$ ?([\d.,]+) ?([kKMB])\b", lambda m: f"{m[1]} {_MONEY_SCALES[m[2].upper()]}"),
    (r"(?<!\\)\\[()\[\]]|\\?[$%]|\\(?:euro|pounds|yen)\b", ""),
    (r"\^\s*(?:\{\s*\\circ\s*\}|\\circ)|\\(?:text)?degree\b", "°"),
    (r"\^\{(?:\\[a-z]+ ?\{(st|nd|rd|th)\}|(st|nd|rd|th))\}", r"\1\2"),
    (r"\s+", " "),
)
_without_frame = rewriter(
    (r"(?:[.,; ]|\\\\)+$", ""),
    (r"^(\*\*?|__?|`)(.+)\1$", r"\2"),
    (r"^(?:\{[\d.]+\}|[\d.])+$", lambda digits: re.sub("[{}]", "", digits[0])),
    (r"^[\"“”«'‘`]+([^\"“”«»']+)[\"“”»']+$", r"\1"),
    (rf"^{_BRACED}$|^\[([^\[\],;]+)\]$|^<([^<>,]+)>$|^\\[lc]?dots$", r"\1\2\3"),
    (r"(?i)^(?:the |my )?(?:final |correct )?(?:answer|result)(?: is:?| ?[:=]) *(?=\S)", ""),
    (rf"^\\(?:approx|sim|therefore|Rightarrow|implies){END}|^=", ""),
    (rf"(?i)^(?:{HEDGE}|{UPRIGHT}?(?:{CURRENCY})\.?)(?= ?[-\d\\])", ""),
    (r'^([\d.]+)"$', r"\1"),  # Inches.
    (r"^(\d+)_(?:\{10\}|10)$", r"\1"),
)


def plain_spelling(answer: str) -> str:
    """The answer as bare LaTeX. Each short word that was set as text has `UPRIGHT` before it."""
    text = _without_layout(_as_latex(plain_characters(answer)))
    for _ in range(8):  # Each pass takes off one layer.
        text, before = _without_frame(" ".join(_FONT.sub(_unwrapped, text).split())), text
        if text == before:
            break
    return with_one_name_each(text)


def _as_latex(text: str) -> str:
    if not text.isascii():
        text = re.sub(f"[{RAISED}]+", lambda run: f"^{{{run[0]}}}", text)
        text = re.sub(f"[{LOWERED}]+", lambda run: f"_{{{run[0]}}}", text)
        text = unicodedata.normalize("NFKC", re.sub(rf"(?<=\d)(?=[{FRACTIONS}])", " ", text))
    if re.search(r"[^\W_]", text):  # With no letter or digit beside them, ticks are the answer.
        text = re.sub(f"[{_TICKS}]", "", text)
    return plain_characters(text).translate(_SYMBOLS)


def _unwrapped(font: re.Match[str]) -> str:
    is_upright, content, before = font[1], font[2], font.string[: font.start()]
    if is_upright:
        content = _SHORT_WORD.sub(UPRIGHT, content)
    if before.endswith(("^", "_")):
        return f"{{{content}}}"
    # \mathbf{4}\mathbf{2} reads as 42, but a word must not run into its neighbour.
    return content if re.fullmatch(r"[\d.,]*", content) else f" {content} "
