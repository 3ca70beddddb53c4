"""Name variants in plain words, by no more than tells them apart."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

_NOUNS = {
    "game.kl_weight": "KL weight",
    "game.reward_scale": "reward scale",
    "game.gold_weight": "gold weight",
    "game.among": "among",
    "trainer.learning_rate": "learning rate",
    "trainer.temperature": "temperature",
    "prompts_per_step": "prompts a step",
    "samples_per_step": "samples a step",
    "steps": "steps",
}


def noun(key: str) -> str:
    return _NOUNS.get(key, key)


def in_words(key: str, value: str) -> str:
    if key in ("estimator", "game.name"):
        return value
    if key == "mode":
        return f"{value} mode"
    return f"{_NOUNS[key]} {value.removesuffix('.0')}" if key in _NOUNS else f"{key}={value}"


def order(value: str) -> tuple[bool, float, str]:
    """Sorts numbers by their size, and before any text."""
    try:
        return False, float(value), ""
    except ValueError:
        return True, 0.0, value


def words(settings: Sequence[dict[str, str]]) -> list[dict[str, str]]:
    """For each variant's settings, those that its name holds, in words.

    A setting that follows from the others is named only where it is unusual, as the KL weight of
    `majority` is. A checksum that follows from them is not named.
    """
    needed = list(dict.fromkeys(key for own in settings for key in own))
    last_first = needed[::-1]
    for key in sorted(last_first, key=lambda key: (key == "K", "checksum" not in key)):
        rest = [other for other in needed if other != key]
        if len({tuple(map(own.get, rest)) for own in settings}) == len(settings):
            needed = rest

    def is_named(key: str, value: str) -> bool:
        if key in needed or key in ("estimator", "K"):
            return True
        (usual, most), (_, second) = Counter(own.get(key) for own in settings).most_common(2)
        is_usual = (value == usual and most > second) or (key, value) == ("mode", "unbiased")
        return not (is_usual or "checksum" in key)

    names = [{k: in_words(k, v) for k, v in own.items() if is_named(k, v)} for own in settings]
    for name, own in zip(names, settings, strict=True):
        if (own.get("estimator"), own.get("mode")) == ("kl_log", "paper"):
            name["estimator"] = "plug_in"  # As its config is called.
            name.pop("mode", None)
    if all(name.get("mode") != "paper mode" for name in names):
        return [{key: own for key, own in name.items() if key != "mode"} for name in names]
    return names


def filled_columns(header: list[str], rows: list[list[Any]]) -> tuple[list[str], list[list[Any]]]:
    """A table without the columns that are empty in every row."""
    kept = [n for n in range(len(header)) if n == 0 or any(row[n] for row in rows)]
    return [header[n] for n in kept], [[row[n] for n in kept] for row in rows]
