"""A run that an older release began goes on as it began, though defaults have changed."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from alft.compat.arguments import FIRST_CORRECTION, RENAMED

Tree = dict[str, Any]

RENAMED_KEYS = {f"trainer.{old}": f"game.{new}" for old, new in RENAMED.items()}
_FORMER_RECIPES: dict[str, Tree] = {
    "gsm8k": {"steps": [232], "eval.prompts_per_batch": [8], "trainer.max_sampling_batch": [256]},
    "math": {
        "steps": [233, 4800],
        "prompts_per_step": [32, 1],
        "eval.every": [400],
        "trainer.learning_rate": [5e-7],
        "trainer.max_sampling_batch": [256],
        "trainer.save_steps": [100],
    },
}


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
    lines = []
    for key, values in _FORMER_RECIPES.get(experiment, {}).items():
        section, _, name = key.rpartition(".")
        if key not in given and (value := stored.get(section, stored).get(name)) in values:
            lines.append(f"{key}={value}")
    answers = stored["answers"]  # A function's answers used to be read again, as maths.
    was_maths = record["sampling"] == 1 and answers["function"] and answers["kind"] == "math"
    if was_maths and "answers.kind" not in given:
        lines.append("answers.kind=math")
    return lines


def has_empty_final(run: Path) -> bool:
    """Release 1 could end a sharded run so. Its last checkpoint has the weights."""
    return (run / "final").is_dir() and not any((run / "final").rglob("*.safetensors"))
