"""What the words beside a number do to it. A word that is not known to do nothing counts."""

import re
from collections.abc import Sequence

from alft.answers.language.characters import UNSPACED
from alft.answers.language.rewriting import either
from alft.answers.maths import units
from alft.answers.maths.times import FOREIGN_MONTH

UPRIGHT = "\ue000"
r"""Put before a short word that was set as text. It tells 2\text{m}, a length, from 2m."""

JOINED = r"(?<=\b[a-z])-(?=[a-z]{4}|ray)(?!sqrt|arc|a?(?:sin|cos|tan)|exp|abs)"
"""The hyphen of "e-books" and "x-rays", which is no minus as those of x-sin y and a-bcd are."""
WORD = rf"[^\W\d_](?:[^\W\d_]|[\u0900-\u0963]|(?<=[A-Z])[-&](?=[A-Za-z]{{2}})|{JOINED}|'(?=s\b))*+"
HEDGE = (
    r"about|approximately|approx\.?|around|roughly|exactly|precisely|just|only|simply|equal to"
    r"|environ|etwa|ungefähr|aproximadamente|circa|примерно|大约|约"
)
CURRENCY = r"USD|EUR|GBP|INR|JPY|CNY|RMB|CAD|AUD|CHF|Rs"

_QUALIFIER = re.compile(
    either(
        # Directions.
        r"(?:north|south)?(?:east|west)|north|south|right|up|down|above|below|behind|ahead",
        r"(?:up|down|in|out|for|back|to|left|right|\w*(?:th|st))wards?|(?:counter|anti)?clockwise",
        r"nord(?:en)?|s[uü]d(?:en)?|ost(?:en)?|westen|norte|sur|oeste|ouest|\w*[东東西南北左右]\w*",
        # Times.
        rf"ago|earlier|early|late|bce?|ad|ce|[ap]m|noon|midnight|{FOREIGN_MONTH}|[上下]午",
        # Bounds, and the lesser of two opposites.
        r"or|least|most|less|fewer|lower|smaller|shorter|slower|younger|lighter|cheaper|colder",
        r"negative|decreas\w+|reduction|drop|loss(?:es)?|lost|loses|deficit|debt",
        r"moins|menos|weniger|\w*(?:以[上下内]|[减減]少|下降)\w*",
        # Arithmetic.
        r"mod|modulo|base|squared|cubed|factorial|halves|thirds|\w+illions?",
        r"(?:four|fif|six|seven|eigh|nin|ten|eleven|twelf|\w+(?:teen|tie|illion|dred|sand))ths",
    ),
    re.IGNORECASE,
)
_FILLER = re.compile(
    either(
        rf"{HEDGE}|{CURRENCY}|final|answer|total|altogether|overall|all|each|apiece",
        r"left|remain(?:s|ing)?|old|long|tall|wide|high|deep|away|square|sq|cubic|cu",
        # A number alone is the greater of two opposites: "5 more" is 5, and "5 fewer" is not.
        r"more|extra|increase|profit|gain|older|longer|taller|higher|later",
        r"st|nd|rd|th|place|です|になります|입니다|이다|है",
    ),
    re.IGNORECASE,
)
_LINK = re.compile(r"per|an?|every|of|in|the")
# What is counted is an open class, so it is known by its form: a plural, or a measure word.
_NOUN = re.compile(
    either(
        r"(?=.*[aeiouyà-ÿ])(?!(?:cos|abs|yes|was|has|its|does|equals|gives|makes)$).+[^sui]s",
        r"people|children|men|women|feet|teeth|mice|geese|sheep|fish|deer|cattle|dice|pence|series",
        r"cent|dollar|euro|yen|yuan|won|percent|unit|item|anni|ore|giorni",
        r"[A-ZÄÖÜ][a-zäöüß]{2,}(?:en|er|el)|[A-Z]?[a-z]*[ÄÖÜäöü][a-zß]*(?:e|el|er|en)",
        r"Prozent|Grad|Uhr|Stück|Jahre|Tage|Punkte",
        r"[а-я]{2,}(?:ов|ев|ей)|[кмс]?м|к?г|руб|лет|года?|часа?|минут|штук",
        r"[개명원살번권장]\w*",
        rf"[个個只本人名元円岁歳天日年次种種张枚条件辆台位块棵支页倍度秒][{UNSPACED}]*",
        rf"(?:平方|立方)?(?:[千厘毫分]?[米克升]|吨|公[里斤顷]|小时|時間|分钟|美元)[{UNSPACED}]*",
    )
)
_GLUED_UNIT = re.compile(
    r"[kcm]m|[km]gs?|m[lL]|ft|in|yd|mi|lbs?|oz|hrs?|mins?|secs?|mph|kph|[kMG]?Hz|[kMGT]B|k[JWN]"
    r"|st|nd|rd|th"
)
_SPACED_LETTER = "mgLshNJWVKACFTΩÅ"


def is_qualifier(word: str) -> bool:
    """Whether it is known to change what a number says, as "north" and "fewer" do."""
    return bool(_QUALIFIER.fullmatch(word))


def decoration(words: Sequence[str], *, glued: bool = False, singular: bool = False) -> int:
    """How many of the words after a number, from the first, only say what it counts or measures.

    Args:
        glued: No space parts the number from the first word, which may then be algebra: 2ab.
        singular: The number is 1, so that what it counts is not in the plural.
    """
    if glued and words and words[0].isascii() and not _GLUED_UNIT.fullmatch(words[0]):
        return 0
    roles = "".join(map(_role, words, [*words[1:], ""]))
    singular = singular or (bool(words) and words[0] in ("st", "nd", "rd", "th"))
    # Units and nouns, with the adjectives before them; "per day" and "of milk"; "in total".
    found = re.match(rf"(?:[wf]{{0,2}}Ux?|{'^f?w|' * singular}f|l+[wUf])*", roles)
    assert found
    return found.end()


def _role(word: str, following: str) -> str:
    """`U` for a unit or a noun, `f` for filler, `l` for a link, `w` for any other word, and `!` for
    what must be kept. `x` is a power of a unit, in words.
    """
    plain = word.removeprefix(UPRIGHT)
    if plain in ("squared", "cubed"):
        return "x"
    if plain == "right" and _NOUN.fullmatch(following):  # "14 right triangles"
        return "w"
    if is_qualifier(plain) or plain in ("not", "than", "before", "after"):
        return "!"
    if _FILLER.fullmatch(plain):
        return "f"
    if word == plain and len(word) == 1 and word.isascii() and word != "a":
        return "U" if word in _SPACED_LETTER else "!"
    if _LINK.fullmatch(plain) and (following or plain != "in"):  # At the end, it is inches.
        return "l"
    if _NOUN.fullmatch(plain) or _NOUN.fullmatch(plain.lower()):
        return "U"
    return "U" if units.is_unit(plain) else "w" if len(plain) > 2 else "!"
