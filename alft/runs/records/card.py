"""What a run adds to its model's card: the data, the figures before and after, and the command.

The card is uploaded, so it holds none of the user's text and no local path.
"""

import re
import shlex
from pathlib import Path
from typing import Any

from alft.configs.fields import Is
from alft.configs.run_settings import Settings, properties
from alft.referee.metrics import change_rows
from alft.runs.config.compose import GROUPS
from alft.runs.config.overrides import key_of
from alft.runs.records.outcome import faults
from alft.trainers.publishing import as_block, as_code

_CHOICES = (
    *("mode", "game.among", "answers.kind", "model.dtype", "trainer.voters", "trainer.optim"),
    *("trainer.loss_type", "trainer.scale_rewards", "trainer.lr_scheduler_type"),
)


def details(settings: Settings, summary: dict[str, Any], overrides: list[str]) -> str:
    source, data = settings.data, summary["data"]
    is_local = source.path or (source.hub_id and Path(source.hub_id).expanduser().exists())
    name = "local" if is_local else as_code(source.hub_id or source.name)
    parts = [f"The data is {name}, with {data['train_prompts']:,} training prompts."]
    parts += [f"**The run {fault}.**" for fault in faults(summary)]
    if after := summary["after"]:
        prompts, kind = (
            data["held_out_prompts"],
            "trained" if data["train_on_held_out"] else "held-out",
        )
        rows = [["", "Before", "After"], ["---"] * 3]
        rows += change_rows(summary["before"], after, prompts)
        parts += [
            "## Results",
            f"These are means over {prompts:,} {kind} prompts, with {settings.eval.samples} "
            "samples for each. An interval is of 95%, over the prompts.",
            "\n".join(f"| {' | '.join(row)} |" for row in rows),
        ]
    command = as_block(f"alft train {shlex.join(map(_public, overrides))}".strip(), "sh")
    return "\n\n".join([*parts, "## Command", command])


def _public(override: str) -> str:
    """With any value left out that is not a number, a truth value or a choice among options."""
    key, value = key_of(override), override.partition("=")[2]
    is_text = properties(key) & (Is.TEXT | Is.PROSE) or key.startswith("game.distribution")
    pattern = r"[\w.-]+" if key in (*GROUPS, *_CHOICES) else r"[-\d._e]+|true|false|null"
    if re.fullmatch(pattern, value, re.IGNORECASE) and not is_text and value.count(".") < 3:
        return override
    return f"{'.'.join(key.split('.')[:2])}=…"
