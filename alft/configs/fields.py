"""The properties that a setting can have. They stand in its annotation:

micro_batch: Annotated[PositiveInt, Is.INCIDENTAL] = 16

A setting with no property defines the run. A resume may not change it, and runs that differ in it
are never averaged.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from enum import Flag, auto
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from alft.errors import InputError, require_choice


class Is(Flag):
    INCIDENTAL = auto()
    """It changes how a run is carried out, and not its result."""
    RESUMABLE = auto()
    """It changes the result, but a resume may change it."""
    INPUT = auto()
    """It finds the model or the data. A resume may change it if their checksum stays the same."""
    DERIVED = auto()
    """A run works it out from other settings, so its default says nothing."""
    BY_MACHINE = auto()
    """The machine or the launch file may choose it, so the report compares the value in use."""

    TEXT = auto()
    """The command line takes it as typed. Hydra would refuse most paths, and read 007 as 7."""
    PROSE = auto()
    """It is taken as typed, and its commas do not separate the values of a sweep."""
    CODE = auto()
    """It may name a user's class or function. In Python it may hold the object itself."""

    FOR_EVALUATION = auto()
    """A trainer's setting that `alft eval` uses too."""
    PROTOCOL = auto()
    """A trainer's setting that `alft eval` uses, and records beside its metrics."""
    FOR_GAME_REWARD = auto()
    """`game_reward` takes it."""
    FOR_SAMPLES = auto()
    """It applies to a file of samples too."""
    FOR_PROMPTS = auto()
    """It applies to the file of `alft sample --file` too."""


@dataclass(frozen=True)
class Key:
    """The command line's key for a field of `Objective`."""

    name: str


@dataclass(frozen=True)
class Fills:
    """The field of `GameGRPOConfig` that a run's setting fills."""

    name: str


def setting(default: Any, help: str) -> Any:
    return field(default=default, metadata={"help": help})


def properties_in(metadata: Iterable[Any]) -> Is:
    found = Is(0)
    for item in metadata:
        if isinstance(item, Is):
            found |= item
    return found


def declared_properties(settings: type) -> dict[str, Is]:
    """The properties of each field of a dataclass."""
    return {f.name: properties_in(getattr(f.type, "__metadata__", ())) for f in fields(settings)}


def checked(name: str, value: Any, kind: Any) -> Any:
    """`value` as the type `kind`, or an `InputError` that names the setting."""
    plain = get_args(kind)[0] if get_origin(kind) is Annotated else kind
    if get_origin(plain) is Literal:
        require_choice(name, value, get_args(plain))
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        fault = error.errors()[0]
        reason = fault["msg"].replace("Input should", "must").replace("greater than ", "above ")
        reason = re.sub(r"above or equal to (.+)", r"\1 or more", reason)
        raise InputError(f"{name} {reason}; got {value!r}.") from None


def check_fields(settings: Any, declared_in: type) -> None:
    """Give each field that a dataclass declares its type. A user's own objects stay as they are."""
    properties = declared_properties(declared_in)
    for own in fields(declared_in):
        value = getattr(settings, own.name)
        if isinstance(value, str) or Is.CODE not in properties[own.name]:
            setattr(settings, own.name, checked(own.name, value, own.type))


_adapter = cache(TypeAdapter)
