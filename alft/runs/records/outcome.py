"""What went wrong with a run that has come to its end."""

from typing import Any

from scipy import stats

from alft.configs.run_settings import Settings
from alft.referee.metrics import metric_labels

Row = dict[str, Any]

COLLAPSED = 3
"""The exit code of a run that the collapse guard has stopped."""
CHANCE = 0.005
"""How often a run that has lost nothing is said to have declined."""


def decline(settings: Settings, evaluations: list[Row]) -> Row | None:
    """The metric on which a run has clearly ended under its start, with both values, if any.

    Args:
        evaluations: The rows of eval_prompts.jsonl.
    """
    if len(evaluations) < 2 or evaluations[0]["step"] != 0:
        return None
    first, last = evaluations[0], evaluations[-1]
    metric = _to_be_kept(settings)
    if metric not in first["metrics"].keys() & last["metrics"].keys():
        return None
    start = dict(zip(first["prompts"], first["metrics"][metric], strict=True))
    ends = zip(map(start.get, last["prompts"]), last["metrics"][metric], strict=True)
    pairs = [pair for pair in ends if None not in pair]
    sign = -1 if metric == "brier_score" else 1
    changes = [sign * (after - before) for before, after in pairs]
    if len(set(changes)) > 1:
        chance = stats.ttest_1samp(changes, 0, alternative="less").pvalue
    else:  # All prompts have changed alike, as tosses of a coin might.
        chance = 0.5 ** sum(change < 0 for change in changes)
    if chance >= CHANCE:
        return None
    before, after = (sum(values) / len(pairs) for values in zip(*pairs, strict=True))
    return {"metric": metric, "before": before, "after": after}


def _to_be_kept(settings: Settings) -> str | None:
    """A game that spreads its answers gives up accuracy, but has no reason to lose right ones."""
    game = settings.game
    if game.name == "target":
        return None
    if game.name == "calibration":
        return "brier_score"
    sharpens = game.name == "coherence" or game.among == "right"
    sharpens |= settings.estimator_name in ("gold", "maxrl")
    if sharpens and settings.estimator_name != "pass_at_k":
        return "accuracy"
    return f"pass_at_{settings.eval.samples}"


def faults(summary: Row) -> list[str]:
    """Each completes the sentence "The run …"."""
    found = []
    if collapse := summary["collapse"]:
        found.append(f"collapsed at step {collapse['step']}")
    if fall := summary.get("decline"):
        label = metric_labels([fall["metric"]]).get(fall["metric"], "pass@1").lower()
        before, after = fall["before"], fall["after"]
        way = "fell" if after < before else "rose"
        found.append(f"ended under its start: {label} {way} from {before:.3f} to {after:.3f}")
    return found
