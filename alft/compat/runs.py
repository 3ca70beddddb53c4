"""A run that an older release began goes on as it began, though defaults have changed."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from alft.compat.arguments import FIRST_CORRECTION, RENAMED

Tree = dict[str, Any]

RENAMED_KEYS = {f"trainer.{old}": f"game.{new}" for old, new in RENAMED.items()}
_FIRST_RECIPES = {"gsm8k": {"steps": 232}, "math": {"steps": 233, "prompts_per_step": 32}}


def with_todays_keys(tree: Tree) -> Tree:
    """For a stored run's settings, or for a user's config file."""
    trainer = dict(tree.get("trainer") or {})
    moved = {new: trainer.pop(old) for old, new in RENAMED.items() if old in trainer}
    return tree | {"trainer": trainer, "game": tree["game"] | moved} if moved else tree


def todays_record(record: Tree, settings: Tree) -> Tree:
    """With what releases 1 and 2 did, where their records do not say."""
    unsaid: Tree = {"reading": 1, "sampling": 1, "cpu_bf16": False, "trainer": {}, "code": {}}
    if settings["trainer"].get("use_vllm"):
        unsaid["vllm_correction"] = FIRST_CORRECTION
    return unsaid | record


def former_values(given: Collection[str], experiment: str, stored: Tree, record: Tree) -> list[str]:
    """Overrides that put back what a command with the `given` keys meant when it began a run."""
    former = _FIRST_RECIPES.get(experiment, {})
    lines = [f"{key}={n}" for key, n in former.items() if key not in given and stored[key] == n]
    answers = stored["answers"]  # A function's answers used to be read again, as maths.
    was_maths = record["sampling"] == 1 and answers["function"] and answers["kind"] == "math"
    if was_maths and "answers.kind" not in given:
        lines.append("answers.kind=math")
    return lines


def has_empty_final(run: Path) -> bool:
    """Release 1 could end a sharded run so. Its last checkpoint has the weights."""
    return (run / "final").is_dir() and not any((run / "final").rglob("*.safetensors"))
