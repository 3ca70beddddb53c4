"""Keys for clock times and dates, whose colons, slashes and hyphens are no arithmetic."""

import re
from contextlib import suppress
from datetime import datetime

from dateutil import parser

MONTH = (
    "Jan(?:uary)?|Feb(?:ruary)?|Mar(?:ch)?|Apr(?:il)?|May|June?|July?|Aug(?:ust)?"
    "|Sep(?:t|tember)?|Oct(?:ober)?|Nov(?:ember)?|Dec(?:ember)?"
)
WEEKDAY = "(?:mon|tues|wednes|thurs|fri|satur|sun)day"
FOREIGN_MONTH = (
    "januar|februar|märz|april|mai|juni|juli|august|september|oktober|november|dezember"
    "|janvier|février|mars|avril|juin|juillet|août|(?:septem|octo|novem|décem|dicem|otto)bre"
    "|enero|febrero|mar[zç]o|abril|ma[yi]o|jun[ih]o|jul[ih]o|agosto|(?:septiem|octu|noviem|diciem)bre"
    "|janeiro|fevereiro|(?:setem|outu|novem|dezem)bro|gennaio|febbraio|aprile|maggio|giugno|luglio"
    "|(?:январ|феврал|апрел|ма|июн|июл|сентябр|октябр|ноябр|декабр)я|марта|августа"
)
"""Dates with these are compared as text. They are listed so that no month is taken for a unit."""

_TIME = re.compile(
    r"([01]?\d|2[0-4])((?: ?: ?[0-5]\d){0,2})( o'clock)?"
    r"(?: ?([ap])\.? ?m| in the (morning|afternoon|evening))?",
    re.IGNORECASE,
)
_HALVES = {"": "", "morning": "a", "afternoon": "p", "evening": "p"}
_NAMED_TIMES = {
    "noon": "12:00p",
    "12 noon": "12:00p",
    "midnight": "12:00a",
    "12 midnight": "12:00a",
}
_DAY, _YEAR = r"\d\d? ?(?:st|nd|rd|th)?", r"[12]\d{3}"
_DATE = re.compile(
    rf"(?:(?:{MONTH})\.? (?:the )?{_DAY}|(?:the )?{_DAY} (?:of )?(?:{MONTH})\.?)(?: ?,? ?{_YEAR})?"
    rf"|(?:{MONTH})\.?,? {_YEAR}|{_YEAR}([-/.])\d\d?\1\d\d?",
    re.IGNORECASE,
)
_DATE_IN_DIGITS = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")


def time_key(text: str) -> str | None:
    """A time without "am" or "pm" stays apart from both, unless it is past 12."""
    time = _TIME.fullmatch(text)
    if not time or not any(time.groups()[1:]):
        return _NAMED_TIMES.get(text.lower())
    hour, minutes = int(time[1]), time[2].replace(" ", "") or ":00"
    half = (time[4] or _HALVES[(time[5] or "").lower()]).lower()
    return f"{hour - 12}{minutes}p" if 12 < hour < 24 and half != "a" else f"{hour}{minutes}{half}"


def date_key(text: str) -> str | None:
    """Year, month and day, with a question mark for each that is not given."""
    text = re.sub(r"^(\d{4})年(\d\d?)月(\d\d?)[日号]$", r"\1-\2-\3", text)
    if digits := _DATE_IN_DIGITS.fullmatch(text):
        first, second, year = int(digits[1]), int(digits[3]), digits[4]
        if len(year) == 2 or (first != second and max(first, second) <= 12):
            return f"date {first}/{second}/{year}"  # Nothing tells the day from the month.
    elif not _DATE.fullmatch(text):
        return None
    text = re.sub(r"(?i)\bthe |(?<=\d) ?(?:st|nd|rd|th)\b", "", text).replace(",", " ")
    with suppress(ValueError):
        # What the text leaves out comes from the default, so two defaults show which that is.
        one, other = (
            parser.parse(text, default=default).timetuple()[:3]
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
        )
        return "date " + "-".join(
            str(a) if a == b else "?" for a, b in zip(one, other, strict=True)
        )
    return "'" + text.casefold().replace(" ", "")
