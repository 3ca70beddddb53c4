"""Write docs/settings.md from the declarations of the settings: python -m docs.make_settings"""

import json
from dataclasses import fields
from pathlib import Path

from alft import GameGRPOConfig
from alft.configs import objective
from alft.configs.run_settings import Settings
from alft.configs.trainer_settings import TrainerSettings

OPENING = """# Settings

Give a setting as `KEY=VALUE`, or in [a config file](training.md#settings). The defaults
here hold unless an experiment or a config group has its own, and `alft train --show` prints the
values that a command would use. [Data](data.md) has the `data.…` keys. This page is made by
`python -m docs.make_settings`.
"""


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return f"\n## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def shown(value):
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def of_dataclass(described, keys):
    own = (field for field in fields(described) if field.name in keys)
    return [[shown(keys[f.name]), shown(f.name), shown(f.default), f.metadata["help"]] for f in own]


def of_model(model, prefix=""):
    for name, field in model.model_fields.items():
        if name in ("model", "answers", "eval", "logger"):
            yield from of_model(field.annotation, f"{name}.")
        elif name not in ("mode", "game", "data", "trainer", "similarity"):
            default = "" if field.is_required() else shown(field.default)
            yield [shown(prefix + name), default, " ".join(field.description.split())]


def page():
    header = ["Key", "In `GameGRPOConfig`", "Default", "Meaning"]
    added, changed = (
        {name: f"trainer.{name}" for name in described.__annotations__ if name != "num_generations"}
        for described in (TrainerSettings, GameGRPOConfig)
    )
    return (
        OPENING
        + table("The objective", header, of_dataclass(objective.Objective, objective.keys()))
        + table("The run", ["Key", "Default", "Meaning"], of_model(Settings))
        + table("What alft's trainer adds", header, of_dataclass(GameGRPOConfig, added))
        + table(
            "TRL's settings that have another default",
            header,
            of_dataclass(GameGRPOConfig, changed),
        )
        + "\nEvery other field of TRL's `GRPOConfig` is `trainer.NAME`.\n"
    )


if __name__ == "__main__":
    Path(__file__).with_name("settings.md").write_text(page(), "utf-8")
