"""List what users can write programs against: settings, flags, and names with their parameters.

`python surface.py > surface_N.json`, run with a release's code on the path, pins that release.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
from importlib import import_module

from trl import GRPOConfig, GRPOTrainer

import alft
from alft import cli
from alft.runs.config.compose import CONFIGS, compose
from alft.runs.config.overrides import ALIASES
from alft.runs.config.settings import flatten

# Named by the docs, or raised at users, though no `__all__` has them.
ALSO_OFFERED = (
    "alft.errors.AlftWarning",
    "alft.errors.InputError",
    "alft.errors.TrainingFailed",
    "alft.estimators.programs.grid_minimax_table",
)


def settings():
    options = [path.relative_to(CONFIGS) for path in CONFIGS.glob("*/*.yaml")]
    keys = {*ALIASES, *flatten(compose([]).model_dump())}
    for path in options:
        keys.add(f"{path.parent}={path.stem}")
        if path.parent.name == "estimator":
            keys |= flatten(compose([f"estimator={path.stem}"]).model_dump()).keys()
    own = {field.name for field in dataclasses.fields(alft.GameGRPOConfig)}
    inherited = {field.name for field in dataclasses.fields(GRPOConfig)}
    return keys | {f"trainer.{name}" for name in own - inherited}


def flags():
    found = set()
    for command in cli.COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        options = text.getvalue().rpartition("\noptions:")[2]
        for line in re.findall(r"^  (-\S.*?)(?:  |$)", options, re.MULTILINE):
            found |= {f"alft {command} {flag}" for flag in re.findall(r"(?<!\S)--?[\w-]+", line)}
    return found


def names():
    packages = ["alft", *(f"alft.{m.name}" for m in pkgutil.iter_modules(alft.__path__) if m.ispkg)]
    offered = [
        f"{package}.{name}"
        for package in packages
        for name in getattr(import_module(package), "__all__", ())
    ]
    found = set()
    for name in (*offered, *ALSO_OFFERED):
        module, _, last = name.rpartition(".")
        value = getattr(import_module(module), last)
        found |= _with_parameters(name, value)
        if inspect.isclass(value) and not issubclass(value, GRPOConfig | Exception):
            inherited = dir(GRPOTrainer) if issubclass(value, GRPOTrainer) else ()
            for member in set(dir(value)) - set(inherited):
                if not member.startswith("_"):
                    found |= _with_parameters(f"{name}.{member}", getattr(value, member))
    return found


def _with_parameters(name, value):
    """A parameter that can be passed by position has to keep that position."""
    if not callable(value) or (
        inspect.isclass(value) and issubclass(value, GRPOConfig | Exception)
    ):
        return {name}
    lines = {name}
    for place, parameter in enumerate(inspect.signature(value).parameters.values()):
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            position = f"{place}: " * (parameter.kind is parameter.POSITIONAL_OR_KEYWORD)
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            lines.add(f"{name}({position}{parameter.name}{default})")
    return lines


PARTS = {"settings": settings, "flags": flags, "names": names}

if __name__ == "__main__":
    print(json.dumps({part: sorted(listing()) for part, listing in PARTS.items()}, indent=1))
