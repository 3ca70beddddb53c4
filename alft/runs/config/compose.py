"""Compose Hydra's config groups and a command's overrides into checked settings."""

import json
import re
from collections.abc import Sequence
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import GrammarParseError, InterpolationResolutionError, OmegaConfBaseException
from pydantic import ValidationError

from alft import plugins
from alft.configs.fields import Is
from alft.configs.objective import term_settings
from alft.configs.run_settings import (
    GameSettings,
    Settings,
    declared_fields,
    default_tree,
    flatten,
    properties,
)
from alft.errors import InputError, reason, suggest
from alft.runs.config.overrides import ALIASES, key_of, value_of
from alft.runs.config.targets import with_target_inline
from alft.runs.migrations import CHANGED_DEFAULTS

CONFIGS = Path(__file__).parents[2] / "configs"
GROUPS = ("estimator", "game", "model", "data", "logger", "experiment")
_OF_CLASSES = ("game", "estimator")
"""These groups also take the name of a user's class."""
_BY_NAME = {
    "game": "For a class of your own, set game.name=my_module.MyGame.",
    "estimator": "For a class of your own, set estimator.name=my_module.MyEstimator.",
    "model": "For a Hub id or a folder, set model.name.",
    "data": "For a file or a folder, set data.path.",
}


def compose(
    overrides: Sequence[str], config_dir: Path | None = None, defaults: dict[str, Any] | None = None
) -> Settings:
    """A key needs no + before it to be new: the settings' types catch a misspelt one.

    Args:
        defaults: By dotted key, for settings that neither a config file nor an override gives.
    """
    choices, changes = _split(overrides, config_dir)
    tree, chosen = _compose_groups(choices, config_dir)
    changed_tree = _apply(tree, changes)
    if implied := _implied_choices(changed_tree, chosen).items() - choices.items():
        tree, _ = _compose_groups(dict(implied) | choices, config_dir)
        changed_tree = _apply(tree, changes)
    declared, composed = flatten(default_tree()), flatten(changed_tree)
    for key, value in (defaults or {}).items():
        is_given = key in map(key_of, overrides) or composed.get(key) != declared.get(key)
        if not is_given and not any(k.startswith(f"{key}.") for k in composed):
            section, _, name = key.rpartition(".")
            (changed_tree[section] if section else changed_tree)[name] = value
    return validate(_with_default_options(changed_tree))


def repeated(
    stored: dict[str, Any],
    earlier: Sequence[str],
    overrides: Sequence[str],
    config_dir: Path | None = None,
) -> Settings:
    """A stored run's settings, if these overrides repeat the `earlier` ones that it was run with.

    An override that has not changed is not applied again. So the run keeps its settings, whatever
    has become of the defaults and of its overrides' names. A command that leaves a key out,
    chooses another group or changes a mapping is another one, and is composed afresh. So is one
    with the user's own config files, which may have been edited.
    """
    was, now = ({key_of(line): line for line in lines} for lines in (earlier, overrides))
    values = flatten(stored)
    settled = *CHANGED_DEFAULTS, "game.kl_weight", "answers.kind"
    kept = {key: values[key] for key in settled if key in values.keys() - was}
    if config_dir or was.keys() - now.keys() - {"output_dir", "resume"}:
        return compose(overrides, config_dir, kept)
    new = []
    for key, line in now.items():
        is_changed = was.get(key) != line
        if is_changed and (key in GROUPS or "={" in was.get(key, "")):
            return compose(overrides, None, kept)
        # A file of targets may have been edited, and so may the key that an interpolation names.
        if is_changed or key.startswith("game.distribution") or "${" in line:
            new.append(line)
    return changed(stored, new, None)


def changed(stored: dict[str, Any], overrides: Sequence[str], config_dir: Path | None) -> Settings:
    """A run's stored settings, with overrides. Choosing a group replaces just that section."""
    choices, changes = _split(overrides, config_dir)
    if "experiment" in choices or "model" in choices:
        raise InputError("A run has its model and experiment already. Override single keys.")
    fresh, _ = _compose_groups(choices, config_dir)
    if "answers.function" in map(key_of, changes) and not stored["answers"]["function"]:
        kind = stored["answers"]["kind"]  # The default for marked answers is not a function's.
        stored = stored | {
            "answers": stored["answers"] | {"kind": None if kind == "math" else kind}
        }
    return validate(_apply(_as_text(stored) | {group: fresh[group] for group in choices}, changes))


def group_options(group: str, config_dir: Path | None) -> set[str]:
    folders = (folder / group for folder in (CONFIGS, config_dir) if folder is not None)
    return {
        path.relative_to(folder).with_suffix("").as_posix()
        for folder in folders
        for path in folder.rglob("*.yaml")
    }


def validate(tree: dict[str, Any]) -> Settings:
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_describe(faults[0])) from None


def _split(overrides: Sequence[str], config_dir: Path | None) -> tuple[dict[str, str], list[str]]:
    """The options that are chosen for groups, and the overrides of single keys."""
    if config_dir is not None:
        _check_config_dir(config_dir)
    choices, changes = {}, []
    for override in overrides:
        if (group := key_of(override)) in GROUPS:
            choices[group] = str(value_of(override))
            if group not in _OF_CLASSES or not plugins.is_users(choices[group]):
                _require_option(group, choices[group], config_dir)
        else:
            changes.append(override)
    return choices, changes


def _check_config_dir(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"--config-dir {folder} is not a folder.")
    for own in folder.glob("*/*.yaml"):
        built_in = CONFIGS / own.relative_to(folder)
        if built_in.exists() and own.resolve() != built_in:
            raise InputError(f"{own} has the name of a built-in config, which hides it. Rename it.")


def _require_option(group: str, option: str, config_dir: Path | None) -> None:
    if option not in (options := group_options(group, config_dir)):
        hint = (
            f"{_BY_NAME.get(group, '')} For a config file of your own, pass --config-dir.".strip()
        )
        raise InputError(f"Unknown {group} {option!r}. {suggest(option, options)} {hint}")


def _compose_groups(
    choices: dict[str, str], config_dir: Path | None
) -> tuple[dict[str, Any], dict[str, str]]:
    """The settings before any single key is overridden, and each group's option."""
    classes = {
        group: option
        for group, option in choices.items()
        if group in _OF_CLASSES and option not in group_options(group, config_dir)
    }
    overrides = [f"{g}={'custom' if g in classes else option}" for g, option in choices.items()]
    load = _composed if config_dir else _shipped
    tree = deepcopy(load(tuple(overrides), config_dir))
    if "experiment" in tree:
        raise InputError("An experiment's file must begin with the line `# @package _global_`.")
    for group in GROUPS:
        if isinstance(option := tree.get(group), str):
            raise InputError(
                f"A config file has `{group}: {option}`. To choose that, put "
                f"`- override /{group}: {option}` under `defaults:`."
            )
    for name, default in default_tree().items():
        own = tree.get(name, default)
        tree[name] = default | own if isinstance(default, dict) and isinstance(own, dict) else own
    for group, name in classes.items():
        tree[group] = tree[group] | {"name": name}
    for alias, key in ALIASES.items():
        if alias.removeprefix("trainer.") in tree["trainer"]:
            raise InputError(f"A config file sets {alias}. In a file, set {key} instead.")
    return tree, tree.pop("hydra")["runtime"]["choices"]


def _composed(choices: tuple[str, ...], config_dir: Path | None) -> dict[str, Any]:
    overrides = list(choices)
    if config_dir is not None:
        address = json.dumps(f"file://{config_dir.resolve().as_posix()}", ensure_ascii=False)
        overrides.append(f"hydra.searchpath=[{address}]")
    try:
        with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return _plain(hydra.compose("config", overrides, return_hydra_config=True))
    except (
        HydraException,
        OmegaConfBaseException,
        yaml.YAMLError,
        ValueError,
        RecursionError,
    ) as error:
        raise InputError(f"The configs do not compose: {_explained(error)}") from error


_shipped = cache(_composed)
"""Hydra takes a tenth of a second, and a sweep asks for the same groups for job after job."""


def _implied_choices(tree: dict[str, Any], chosen: dict[str, str]) -> dict[str, str]:
    """Naming a model, a file or a class also leaves the defaults that suit only the demo."""
    implied, is_demo_model = {}, tree["model"].get("name") == "demo"
    if chosen["model"] == "demo" and not is_demo_model:
        implied["model"] = "pretrained"
    if chosen["data"] == "demo" and (tree["data"].get("path") or tree["data"].get("hub_id")):
        implied["data"] = "file"
    elif chosen["data"] == "demo" and tree["data"].get("prompt"):
        implied["data"] = "prompt"
    elif chosen["data"] == "demo" and tree["data"].get("held_out_sets") and not is_demo_model:
        implied["data"] = "file"
    return implied


def _with_default_options(tree: dict[str, Any]) -> dict[str, Any]:
    """A user's classes show and store their defaults, as ours do by their config files."""

    def defaults(setting: str, name: Any) -> dict[str, Any]:
        is_own = isinstance(name, str) and plugins.is_users(name)
        return plugins.default_options(plugins.locate(setting, name)) if is_own else {}

    game, estimator = tree["game"], tree["estimator"]
    if taken := defaults("game", game["name"]).keys() & GameSettings.model_fields.keys():
        raise InputError(f"{game['name']} has an argument {min(taken)}, which every game has.")
    for group, section in (("game", game), ("estimator", estimator)):
        section |= defaults(group, section.get("name")) | section
    if isinstance(game["terms"], dict):
        game["terms"] = {
            name: defaults("term", name) | own if plugins.is_users(name) else game["terms"][name]
            for name, own in term_settings(game["terms"])
        }
    return tree


def _apply(tree: dict[str, Any], changes: Sequence[str]) -> dict[str, Any]:
    try:
        config = OmegaConf.create(tree)
        for override in changes:
            key, value = key_of(override), value_of(override)
            _require_game_key(key, tree["game"])
            if not override.startswith("~"):
                value = _as_source(key, value)
                if Is.PROSE in properties(key) or key == "data.worked_examples":
                    value = _as_text(value, r"(?<!\\)()\$\{")  # One that is escaped stays so.
                # A target given in full must not be mixed with the one that it replaces.
                OmegaConf.update(config, key, value, merge=key != "game.distribution")
            else:
                section, _, name = key.rpartition(".")
                del OmegaConf.select(config, section, default={})[name]
        return with_target_inline(_plain(config, resolve=True))
    except (OmegaConfBaseException, KeyError, RecursionError) as error:
        raise InputError(f"The overrides do not apply: {_explained(error)}") from error


def _as_text(value: Any, opening: str = r"(\\*)\$\{") -> Any:
    """With ${…} escaped. In a prompt it is money or LaTeX. And a stored run may be a stranger's,
    whose ${oc.env:…} would read this user's secrets.
    """
    if isinstance(value, dict):
        return {key: _as_text(item, opening) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item, opening) for item in value]
    return re.sub(opening, r"\1\1\\${", value) if isinstance(value, str) else value


def _as_source(key: str, value: Any) -> Any:
    """data.held_out_sets.NAME=PATH is short for NAME.path, and goes with NAME's other keys."""
    is_set = key.rpartition(".")[0] == "data.held_out_sets"
    return {"path": value} if is_set and isinstance(value, str) else value


def _require_game_key(key: str, game: dict[str, Any]) -> None:
    """A built-in game's own options are the further keys in its config file."""
    if plugins.is_users(game.get("name")):
        return
    known = {f"game.{name}" for name in (*GameSettings.model_fields, *game)}
    if key.startswith("game.") and (name := ".".join(key.split(".")[:2])) not in known:
        for path in sorted(CONFIGS.glob("game/*.yaml")):
            content = yaml.safe_load(path.read_bytes())
            if name.removeprefix("game.") in content.get("game", content):
                raise InputError(f"{name} is a setting of game={path.stem}. Choose that game too.")
        raise InputError(f"Unknown setting {name!r}. {suggest(name, known)}")


def _explained(error: Exception) -> str:
    is_reference = isinstance(error, GrammarParseError | InterpolationResolutionError)
    advice = r" ${…} refers to a setting. For the text itself, write \${."
    return reason(error) + advice * is_reference


def _plain(config: DictConfig, resolve: bool = False) -> dict[str, Any]:
    return OmegaConf.to_container(config, resolve=resolve)  # type: ignore[return-value]


def _describe(fault: Any) -> str:
    *path, last = (str(part) for part in fault["loc"])
    key = ".".join([*path, last])
    if fault["type"] == "extra_forbidden":
        hint = suggest(ALIASES.get(f"trainer.{key}", key), dict(declared_fields()))
        return f"Unknown setting {key!r}. {hint or 'A field of GRPOConfig is set as trainer.NAME.'}"
    if fault["type"] == "missing" or fault["input"] is None:
        return f"{key} needs a value."
    value = "" if isinstance(fault["input"], dict) else f"={fault['input']}"
    return f"{key}{value}: {fault['msg'].removeprefix('Value error, ')}."
