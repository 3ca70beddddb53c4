"""Physical units, as Pint knows them."""

import re
import threading
from collections.abc import Sequence
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any

# Pint alone reads "ab" as attobarns and "pm" as picometres, so short symbols are held to these.
_SYMBOL = re.compile(
    r"[mgsLlhdNJWVAKCFTHMΩÅ]|[TGMkcdmμnp](?:[mgsLlNJWVAFTHMBΩ]|C)(?<!pm)"
    r"|Hz|Pa|eV|Wb|Bq|Gy|Sv|ft|in|yd|mi|lb|oz|hr|yr|ha|cc|hp|qt|pt|Nm|Wh|KB|AU|ly|Ah"
)
# Pint also has the constants of physics, and units that are named like them.
_NO_UNITS = {"alpha", "gamma", "lambda", "sigma", "zeta", "hbar", "are", "fifth", "permille"}

_lock = threading.Lock()


def is_unit(word: str) -> bool:
    return (
        bool(_SYMBOL.fullmatch(word))
        if len(word) < 3
        else _name(word) is not None or word in ("kgs", "kms")
    )


@lru_cache(maxsize=1 << 12)
def size(word: str) -> str | None:
    """Equal for two names of one unit. Of a rate such as mph, only the first part counts.

    None for a word that is no unit, and for angles, percent and the like, which have no dimension.
    """
    if not (is_unit(word) and (name := _name(word))):
        return None
    with _lock:
        first = name.partition("_per_")[0]
        unit = _registry().Unit(first if first in _registry() else name)
        factor, _ = _registry().get_root_units(unit, check_nonmult=False)
        powers = sorted((dimension, str(n)) for dimension, n in unit.dimensionality.items())
        return f"{float(factor):.9g} {powers}" if powers else None


@lru_cache(maxsize=1 << 12)
def in_base_units(parts: tuple[tuple[str, int], ...]) -> tuple[Fraction, str] | None:
    """The size and the dimension of a product of units, each with its power. None if one is not
    a unit, or the product has no dimension.
    """
    names = [_name(word) if is_unit(word) else None for word, _ in parts]
    if None in names:
        return None
    powers = (f"{name} ** {power}" for name, (_, power) in zip(names, parts, strict=True))
    with _lock:
        unit = _registry().Unit(" * ".join(powers))
        factor, _ = _registry().get_root_units(unit, check_nonmult=False)
        dimension = sorted(unit.dimensionality.items())
        return (Fraction(factor), str(dimension)) if dimension else None


def total(parts: Sequence[tuple[Fraction, str]]) -> str | None:
    """A quantity such as 2 h 15 min, in base units. None unless each unit is a part of the last."""
    names = [_name(word) for _, word in parts]
    if None in names:
        return None
    with _lock:
        sizes, bases = zip(*map(_registry().get_root_units, names), strict=True)
    if len(set(bases)) > 1 or list(sizes) != sorted(set(sizes), reverse=True):
        return None
    amount = sum(count * Fraction(size) for (count, _), size in zip(parts, sizes, strict=True))
    return f"{amount} {bases[0]}"


@lru_cache(maxsize=1 << 12)
def _name(word: str) -> str | None:
    if word.lower() in _NO_UNITS:
        return None
    with _lock:
        found = _registry().parse_unit_name(word) or _registry().parse_unit_name(word.lower())
    common = (
        "",
        "tera",
        "giga",
        "mega",
        "kilo",
        "hecto",
        "deci",
        "centi",
        "milli",
        "micro",
        "nano",
    )
    return next((prefix + name for prefix, name, _ in found if prefix in common), None)


@cache
def _registry() -> Any:
    import pint  # It takes half a second, which data with plain numbers never pays.

    return pint.UnitRegistry(non_int_type=Fraction)
