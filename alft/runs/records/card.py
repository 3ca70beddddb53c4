"""What a run adds to its model's card: the data, the figures before and after, and the command."""

import shlex
from pathlib import Path
from typing import Any

from alft.configs.run_settings import Settings
from alft.referee.metrics import change_rows
from alft.trainers.publishing import as_block, as_code


def details(settings: Settings, summary: dict[str, Any], overrides: list[str]) -> str:
    source, data = settings.data, summary["data"]
    name = Path(source.path).resolve().name if source.path else source.hub_id or source.name
    parts = [f"The data is {as_code(name)}, with {data['train_prompts']:,} training prompts."]
    if collapse := summary["collapse"]:
        parts.append(f"**The run collapsed onto a few answers at step {collapse['step']}.**")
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
    command = as_block(f"alft train {shlex.join(overrides)}".strip(), "sh")
    return "\n\n".join([*parts, "## Command", command])
