"""Import a module by the path that it had in release 2."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

_IN_SUBFOLDERS = {
    "answers.finding": "extraction marks phrases prose spans formulas sentences choices texts",
    "answers.maths": "keys latex structures values spelling notation quantities units times",
    "answers.language": "characters numerals words",
    "data.formats": "decoding files folders origins",
    "data.columns": "layout reading table labels options templates samples",
    "runs.config": "compose overrides settings arguments targets",
    "runs.records": "folder held_out recording wandb_logger dashboards progress",
    "trainers.storing": "checkpoints saving weights",
    "trainers.step": "sampler scorer loss voting",
    "trainers.setup": "checks hardware networks short_cuts adapters",
}
MOVED = {
    f"{folder.partition('.')[0]}.{name}": f"{folder}.{name}"
    for folder, names in _IN_SUBFOLDERS.items()
    for name in names.split()
} | {
    "answers.old_keys": "compat.keys",
    "answers.replies": "answers.thoughts",
    "answers.rules": "answers.language.rewriting",
    "data.first_labels": "compat.first_labels",
    "data.first_reading": "compat.first_reading",
    "data.thoughts": "answers.thoughts",
    "referee.games.coherence": "referee.built_in",
    "referee.games.diversity": "referee.built_in",
    "referee.games.target": "referee.built_in",
    "referee.running_target": "referee.running_average",
    "referee.terms.commonness": "referee.built_in_terms",
    "referee.terms.gold": "referee.built_in_terms",
    "runs.plugins": "runs.config.building",
    "runs.recipes": "compat.runs",
    "trainers.overriding": "overriding",
    "trainers.prompts": "trainers.step.epochs",
    "trainers.replies": "data.replies",
    "trainers.turns": "trainers.step.rows",
}
_OPEN_FOLDERS = ("referee.games", "referee.terms")
"""Users could add a game or a term as a file in one of these, and still can."""


class _FormerPaths(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, name = fullname.partition(".")
        if package != "alft" or name not in (*MOVED, *_OPEN_FOLDERS):
            return None
        spec = ModuleSpec(fullname, self)
        if name in _OPEN_FOLDERS:
            folder = Path(__file__).parents[1].joinpath(*name.split("."))
            spec.submodule_search_locations = [str(folder)]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        if moved := MOVED.get(module.__name__.removeprefix("alft.")):
            sys.modules[module.__name__] = import_module(f"alft.{moved}")


def install() -> None:
    sys.meta_path.append(_FormerPaths())
