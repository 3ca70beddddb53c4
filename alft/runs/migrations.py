"""Bring the config.yaml of any earlier release up to date, as it is read.

The migrations of game_state.json are in alft/referee/saved_state.py. tests/release has a sample of
what each release stored.
"""

from typing import Any

from alft.answers import AnswerReader
from alft.data import weights

Tree = dict[str, Any]

_MOVED_TO_GAME = {"target_rate": "average_rate", "target_max_prompts": "average_max_prompts"}

CHANGED_DEFAULTS = {
    "allow_bias": True,
    "allow_unsafe": True,
    "data.split_by": "draw",
    "model.slip": 0.0,
    "trainer.max_grad_norm": 1.0,
    "trainer.on_collapse": "warn",
}
"""What the first three releases did, where a run did not say otherwise."""


def migrate(settings: Tree, record: Tree) -> None:
    """Change the stored settings and their record in place."""
    trainer, game, estimator = (settings[name] for name in ("trainer", "game", "estimator"))
    for old, new in _MOVED_TO_GAME.items():
        if old in trainer:
            game[new] = trainer.pop(old)
    if "_target_" in estimator:
        estimator["name"] = estimator.pop("_target_")

    # Only the first release's records have neither of these. Its default correction was another.
    is_first = "reading" not in record and "cpu_bf16" not in record
    correction = record.get("vllm_correction", "sequence_mask" if is_first else "token_truncate")
    if trainer.get("use_vllm") and correction != "token_truncate":
        trainer.setdefault("vllm_importance_sampling_mode", correction)

    # The second release stored a target's weights as text, and read any point as a decimal point.
    target = game.get("distribution")
    if record.get("reading", 3) < 3 and isinstance(target, dict):
        numbers = {answer: weights.number(weight) for answer, weight in target.items()}
        if min(numbers.values(), default=-1) >= 0:
            game["distribution"] = _summed_by_key(numbers, settings["answers"]["kind"])

    for name, unrecorded in (("cpu_bf16", False), ("trainer", {}), ("code", {})):
        record.setdefault(name, unrecorded)

    if "allow_bias" not in settings:
        for key, value in CHANGED_DEFAULTS.items():
            section, _, name = key.rpartition(".")
            (settings[section] if section else settings).setdefault(name, value)
            record["trainer"].pop(name, None)  # It is spelt out now, and is no longer the default.


def _summed_by_key(target: dict[Any, float], kind: str) -> dict[Any, float]:
    """It also summed answers with one key, such as `1 day` and `1 week`, which are refused now."""
    reader, first_spellings, sums = AnswerReader(kind), {}, {}  # type: ignore[var-annotated]
    for answer, weight in target.items():
        spelling = first_spellings.setdefault(reader.key(str(answer)), answer)
        sums[spelling] = sums.get(spelling, 0) + weight
    return sums
