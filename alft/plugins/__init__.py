"""Find and build a game, a reward term or an estimator: one of ours, or a user's class.

All follow one rule. A name with a dot in it is imported, from the working folder if need be, and
the arguments of the class are its settings.
"""

import importlib
import inspect
import pkgutil
import sys
from collections.abc import Callable, Iterable, Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

from alft.errors import InputError, suggest

_HANDED_OVER = ("rules", "reader")
"""Arguments that the referee gives a game, and that are no settings."""


def is_users(name: object) -> bool:
    return not isinstance(name, str) or "." in name or ":" in name


def name_of(found: Any) -> str:
    """The name that `find` would find a class by."""
    if isinstance(found, str):
        return found
    named = found if hasattr(found, "__qualname__") else type(found)
    return f"{named.__module__}.{named.__qualname__}"


def locate(setting: str, name: str) -> Callable[..., Any]:
    # `python -m alft` looks in the working folder, so the installed command should too.
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    importlib.invalidate_caches()
    try:
        found: Callable[..., Any] = pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{setting}={name} cannot be imported: {error}. Write it as my_module.name, with "
            "my_module.py in the working folder or on PYTHONPATH."
        ) from error
    if not callable(found):
        raise InputError(f"{setting}={name} must name a function or a class; it is {found!r:.60}.")
    return found


def find(kind: str, name: Any, built_in: Mapping[str, Any], base: type = object) -> Any:
    """The class for a name. `kind` is what it is called in messages."""
    if not is_users(name):
        if name not in built_in:
            hint = f"{suggest(name, built_in)} A class of your own is named as my_module.MyClass."
            raise InputError(f"Unknown {kind} {name!r}. {hint.strip()}")
        return built_in[name]
    found = locate(kind, name) if isinstance(name, str) else name
    if base is not object and not (isinstance(found, type) and issubclass(found, base)):
        hint = " Pass the class, and its settings as options." * isinstance(found, base)
        raise InputError(
            f"A {kind} must be a subclass of {name_of(base)}; got {found!r:.80}.{hint}"
        )
    return found


def build(title: str, found: Any, options: Mapping[str, Any], **context: Any) -> Any:
    """An instance with these options, and with whichever of `context` its class asks for."""
    require_options(title, found, options)
    asked = {name: value for name, value in context.items() if name in _parameters(found)}
    try:
        return found(**asked, **options)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{title} cannot be built with {dict(options)}: {error}.") from error


def require_options(title: str, found: Any, options: Iterable[str]) -> None:
    parameters = _parameters(found)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    known = parameters.keys() - set(_HANDED_OVER)
    for option in options:
        if option not in known:
            hint = suggest(option, known) or "It takes none."
            raise InputError(f"{title} has no option {option!r}. {hint}")


def default_options(found: Any) -> dict[str, Any]:
    """Those of a class's defaults that a config file can hold."""
    defaults = {name: parameter.default for name, parameter in _parameters(found).items()}
    plain = bool | int | float | str | None
    return {k: v for k, v in defaults.items() if isinstance(v, plain) and k not in _HANDED_OVER}


def checksum(found: Any) -> str | None:
    """Of the source of a class or a function, where that can be read."""
    try:
        return sha256(inspect.getsource(found).encode()).hexdigest()[:12]
    except (OSError, TypeError):
        return None


def _parameters(found: Any) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(found).parameters
