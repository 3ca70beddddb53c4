"""A plug-in for verl, which loads it through the `verl.plugins` entry point.

verl scores each response alone, and shows an advantage estimator nothing but the scores. So here a
score names the response's answer: a hash of its key, negated if it is wrong, or 0 for no answer.
The estimators count equal scores. docs/from-trl.md gives the settings.
"""

from functools import cache, partial
from hashlib import sha256
from typing import Any

import numpy as np
import torch
from torch import Tensor
from verl.trainer.ppo.core_algos import register_adv_est

from alft.advantages import group_advantages
from alft.answers import AnswerReader, Group
from alft.errors import InputError, warn
from alft.estimators import get_estimator

LEAST_CODE = 2**23
"""Codes lie from here to twice this, where float32 holds every whole number and no fraction."""
ESTIMATORS = {
    "alft_coherence": ("coherence", "all"),
    "alft_diversity": ("diversity", "all"),
    "alft_diversity_right": ("diversity", "right"),
    "alft_diversity_wrong": ("diversity", "wrong"),
}


def compute_score(
    solution_str: str, ground_truth: Any = None, answers: Any = None, **_: Any
) -> dict[str, float]:
    """verl's `custom_reward_function`. `answers` are the arguments of an `AnswerReader`."""
    reader = AnswerReader(**answers or {})
    reader.set_label(group := Group(None, [trace := reader.trace(solution_str)]), ground_truth)
    if trace.key is None:
        return {"score": 0.0, "acc": 0.0}
    code = LEAST_CODE + int(sha256(trace.key.encode()).hexdigest(), 16) % LEAST_CODE
    is_right = group.is_right(trace)
    return {"score": float(code if is_right else -code), "acc": float(is_right)}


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
    scores = token_level_rewards.double().sum(dim=-1)
    is_code = (scores == 0) | ((scores.abs() >= LEAST_CODE) & (scores.abs() < 2 * LEAST_CODE))
    if not is_code.all() or getattr(config, "use_kl_in_reward", False):
        raise InputError(
            "alft's advantages need the scores of alft.verl.compute_score, with nothing added to "
            "them. Set reward.custom_reward_function, and algorithm.use_kl_in_reward=false."
        )
    found, ids = torch.zeros_like(scores), scores.abs().long() - 1
    for prompt in np.unique(index):
        places = torch.from_numpy(np.flatnonzero(index == prompt))
        if len(places) > 1:
            options: dict[str, Any] = {"correct": scores[None, places] > 0, "among": among}
            found[places] = group_advantages(ids[None, places], _aqp(), game, **options)[0]
        elif response_mask[places].any():  # Otherwise it is padding.
            warn("A prompt has only one response, which gets no advantage. Raise rollout.n.")
    per_token = found.to(token_level_rewards)[:, None] * response_mask
    return per_token, per_token


_aqp = cache(get_estimator)
for _name, _settings in ESTIMATORS.items():
    register_adv_est(_name)(partial(advantages, *_settings))
