"""How well the share of samples that give an answer foretells that the answer is right."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.stats import rankdata

from alft.answers.groups import Group

BINS = 10


def brier_score(group: Group) -> float:
    """The U-statistic of 1 − 2·ν(z*) + Σ ν(z)², with all right answers as one. Lower is better."""
    size, (right, *wrong) = len(group.traces), _counts(group)
    pairs = sum(count * (count - 1) for count in (right, *wrong))
    return 1 - 2 * right / size + pairs / (size * (size - 1))


def pooled_majority(group: Group) -> dict[str, float]:
    """The majority's share and its accuracy, where several right answers count as one."""
    counts = _counts(group)
    top = max(counts)
    accuracy = (counts[0] == top > 0) / counts.count(top)
    return {"majority_share": top / len(group.traces), "pooled_majority_accuracy": accuracy}


def _counts(group: Group) -> list[int]:
    """Of all right answers together, and then of each wrong one."""
    answered = [trace for trace in group.traces if trace.key is not None]
    wrong = Counter(trace.key for trace in answered if not group.is_right(trace))
    return [len(answered) - wrong.total(), *wrong.values()]


def bins_of(shares: np.ndarray) -> np.ndarray:
    """The bins have equal widths, and each holds its upper end."""
    return np.asarray(np.ceil(shares * BINS - 1e-9).clip(min=1) - 1).astype(int)


def add_parts(rows: Sequence[dict[str, float]]) -> None:
    """Give each prompt's metrics its part in `calibration_error` and `confident_accuracy`.

    The parts' mean is the metric, and their spread is its sampling error, to first order. So both
    get their intervals and paired margins as any mean over prompts does.
    """
    if len(rows) < 2:
        return
    shares = np.array([row["majority_share"] for row in rows])
    right = np.array(
        [row.get("pooled_majority_accuracy", row["majority_accuracy"]) for row in rows]
    )
    bins, gaps = bins_of(shares), right - shares
    errors = np.sign(np.bincount(bins, gaps))[bins] * gaps
    # Prompts that tie at the median share what is left of the half.
    firmer, ties = rankdata(-shares, "min") - 1, (rankdata(shares, "max") - rankdata(shares, "min"))
    weights = 2 * ((len(rows) / 2 - firmer) / (ties + 1)).clip(0, 1)
    accuracy = np.average(right, weights=weights)
    parts = accuracy + weights * (right - accuracy)
    for row, error, part in zip(rows, errors.tolist(), parts.tolist(), strict=True):
        row |= {"calibration_error": error, "confident_accuracy": part}
