"""A plug-in for verl, which loads it through the `verl.plugins` entry point.

verl scores each response alone, and shows an advantage estimator nothing but the scores. So here a
score names the response's answer: it is a hash of its key, negated unless the answer is right.
The estimators count equal scores. docs/from-trl.md gives the settings.
"""

import sys
from functools import cache, partial
from hashlib import sha256
from traceback import walk_stack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from verl.trainer.ppo.core_algos import register_adv_est

from alft.answers import AnswerReader, Group
from alft.errors import InputError, warn
from alft.estimators import get_estimator
from alft.referee.advantages import group_advantages

CODES = range((127 - 96) << 23, (127 - 64) << 23)
"""The bits of each float32 from 2⁻⁹⁶ to 2⁻⁶⁴. These are so small that a penalty or a reward that is
added to one swamps it, and cannot make it another code."""
NO_ANSWER = CODES.start - 1
ESTIMATORS = {
    "alft_coherence": ("coherence", "all"),
    "alft_diversity": ("diversity", "all"),
    "alft_diversity_right": ("diversity", "right"),
    "alft_diversity_wrong": ("diversity", "wrong"),
    "alft_calibration": ("calibration", "all"),
}


def compute_score(
    solution_str: str, ground_truth: Any = None, answers: Any = None, **_: Any
) -> dict[str, float]:
    """verl's `custom_reward_function`. `answers` are the arguments of an `AnswerReader`."""
    reader = AnswerReader(**answers or {})
    reader.set_label(group := Group(None, [trace := reader.trace(solution_str)]), ground_truth)
    if trace.key is None:
        return {"score": -_as_float(NO_ANSWER), "acc": 0.0}
    number = int(sha256(trace.key.encode()).hexdigest(), 16)
    score, is_right = _as_float(CODES[number % len(CODES)]), group.is_right(trace)
    return {"score": score if is_right else -score, "acc": float(is_right)}


def advantages(
    game: str,
    among: str,
    token_level_rewards: Tensor,
    response_mask: Tensor,
    index: np.ndarray,
    config: Any = None,
    **_: Any,
) -> tuple[Tensor, Tensor]:
    """Each token's advantage, twice, as verl's outcome estimators give advantages and returns."""
    scores = token_level_rewards.float().sum(dim=-1)
    found, rollouts = torch.zeros_like(scores), _rollouts(len(scores))
    for prompt in np.unique(index):
        rows = np.flatnonzero(index == prompt)
        if not response_mask[rows].any():  # verl's padding, which all has one uid.
            continue
        _names, firsts, rollout_of_row = np.unique(
            rollouts[rows], return_index=True, return_inverse=True
        )
        group = scores[None, rows[firsts]]
        ids = _answer_ids(group, config)
        if len(firsts) == 1:
            warn("A prompt has only one response, which gets no advantage. Raise rollout.n.")
            continue
        estimator = _estimator("euclidean" if game == "calibration" else "aqp")
        of_rollouts = group_advantages(ids, estimator, game, correct=group > 0, among=among)
        found[rows] = of_rollouts[0, rollout_of_row].to(found)
    per_token = found.to(token_level_rewards)[:, None] * response_mask
    return per_token, per_token


def _as_float(code: int) -> float:
    return float(np.int32(code).view(np.float32))


def _answer_ids(scores: Tensor, config: Any) -> Tensor:
    """Equal for equal answers, and −1 for no answer."""
    codes = scores.abs().view(torch.int32).long()
    is_code = (codes >= NO_ANSWER) & (codes < CODES.stop)
    if not is_code.all() or getattr(config, "use_kl_in_reward", False):
        raise InputError(
            "alft's advantages need the scores of alft.verl.compute_score, with nothing added to "
            "them. Set reward.custom_reward_function and algorithm.use_kl_in_reward=false, and "
            "turn off any length penalty, such as reward.reward_kwargs.overlong_buffer_cfg."
        )
    return codes - CODES.start


def _rollouts(rows: int) -> np.ndarray:
    """For each row, a name for its rollout. An agent may give several rows, all with one score.

    verl joins those for its own GRPO, by keys of the form uid_rollout_output. It shows the keys to
    no other estimator, so they are read from that caller. Its older trainer has a row for each.
    """
    if trainer := sys.modules.get("verl.trainer.ppo.v1.utils"):
        caller = trainer.compute_advantage_for_multi_trajectories.__code__
        for frame, _ in walk_stack(None):
            if frame.f_code is caller:
                return np.array([key.rpartition("_")[0] for key in frame.f_locals["batch_keys"]])
    return np.arange(rows)


_estimator = cache(get_estimator)
for _name, _settings in ESTIMATORS.items():
    register_adv_est(_name)(partial(advantages, *_settings))
