"""Read one KEY=VALUE of the command line, in Hydra's grammar."""

import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from alft.configs.fields import Is
from alft.configs.run_settings import properties, trainer_keys
from alft.errors import InputError

ALIASES = {"estimator.name": "estimator", "game.name": "game"} | {
    f"trainer.{name}": key.removesuffix(".name")
    for name, key in trainer_keys().items()
    if key not in ("game.OPTION", "game.terms")
}
"""Fields that have a key of their own. A group's name brings that group's other defaults."""


def key_of(override: str) -> str:
    key = override.partition("=")[0].lstrip("+~")
    return ALIASES.get(key, key)


def is_setting(text: str) -> bool:
    """Tells KEY=VALUE from a prompt, which may hold an equals sign too."""
    return bool(re.match(r"[+~]*(seed|(answers|data|eval|model|trainer)\.[\w.]+)=", text))


def is_plain_text(override: str) -> bool:
    key, value = key_of(override), override.partition("=")[2]
    if key == "game.distribution":  # A file, or JSON, whose quoted keys Hydra cannot read.
        return "=" in override and not re.match(r"\[|\{(?!\s*[\"'])", value)
    if re.fullmatch(r"data\.held_out_sets\.[^.]+", key):  # A path, or the set's own settings.
        return "=" in override and not value.startswith("{")
    return "=" in override and bool(properties(key) & (Is.TEXT | Is.PROSE))


def is_unquoted_prose(override: str) -> bool:
    """Its commas are its own, and do not separate the values of a sweep."""
    is_quoted = override.partition("=")[2].startswith(("'", '"'))
    return Is.PROSE in properties(key_of(override)) and not is_quoted


def parse(override: str) -> Override:
    if "=" not in override and not override.startswith("~"):
        raise InputError(f"Cannot read {override!r}. Settings are written KEY=VALUE.")
    if key_of(override) == "estimator" and "=" in override.partition(":")[2]:
        raise InputError(f"Cannot read {override!r}. Write estimator=NAME estimator.OPTION=VALUE.")
    try:
        return OverridesParser.create().parse_override(override)
    except (HydraException, RecursionError) as error:
        raise InputError(
            f"Cannot read {override!r:.200}: {str(error).splitlines()[0]}. Quote a value that "
            f"holds special characters, as in \"{key_of(override)}='…'\"."
        ) from error


def value_of(override: str) -> Any:
    if is_plain_text(override):
        return _text(override)
    parsed = parse(override)
    if parsed.is_sweep_override():
        raise InputError(f"{override} has several values. To try each of them, use `alft sweep`.")
    return parsed.value()


def _text(override: str) -> str | None:
    written = override.partition("=")[2]
    try:
        parsed = parse(override)
    except InputError:
        return written
    value: Any = parsed.value()
    # Hydra would take the backslash out of \( in a pattern or a prompt that is not quoted.
    if isinstance(value, str) and is_unquoted_prose(override):
        return written.strip()
    return value if value is None or isinstance(value, str) else written
