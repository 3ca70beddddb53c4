"""Arguments that have another name or form today."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

RENAMED = {"target_rate": "average_rate", "target_max_prompts": "average_max_prompts"}
FIRST_CORRECTION = "sequence_mask"
"""Release 1's default correction for vLLM, which its runs and checkpoints do not name."""

Class = TypeVar("Class", bound=type)


@dataclass
class FormerFields:
    """The fields of `GameGRPOConfig` that have been renamed."""

    target_rate: float = field(default=1.0, metadata={"help": "Now `average_rate`."})
    target_max_prompts: int = field(default=20_000, metadata={"help": "Now `average_max_prompts`."})

    def take_former_fields(self) -> None:
        for old, new in RENAMED.items():
            if getattr(self, old) != getattr(FormerFields, old):
                setattr(self, new, getattr(self, old))


def renamed(settings: dict[str, Any]) -> dict[str, Any]:
    return {RENAMED.get(name, name): value for name, value in settings.items()}


def with_keywords_of(described: type) -> Callable[[Class], Class]:
    """Spell out a class's **settings in its signature, as release 2 did for `Referee`."""

    def decorate(kind: Class) -> Class:
        *own, _ = inspect.signature(kind).parameters.values()
        more = [
            inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=f.default)
            for f in (*fields(described), *fields(FormerFields))
            if f.name not in [parameter.name for parameter in own]
        ]
        kind.__signature__ = inspect.Signature([*own, *more])  # type: ignore[attr-defined]
        return kind

    return decorate


def added_to_package(folder: str, name: Any) -> Any:
    """In release 2, a new game or term was the one such class in alft/referee/FOLDER/NAME.py."""
    if not (isinstance(name, str) and name.isidentifier()):
        return name
    spec = find_spec(module := f"alft.referee.{folder}.{name}")
    if spec is None or spec.name != module or not spec.has_location:  # Or ours, by its old path.
        return name
    classes = inspect.getmembers(import_module(spec.name), inspect.isclass)
    return next(c for _, c in classes if c.__module__ == spec.name and hasattr(c, "rewards"))
