"""Run in verl's environment: its own reward managers and advantage code, on alft's plug-in."""

import asyncio
from types import SimpleNamespace

import numpy as np
import torch
from omegaconf import OmegaConf
from verl import DataProto
from verl.experimental.reward_loop.reward_manager.dapo import DAPORewardManager
from verl.experimental.reward_loop.reward_manager.naive import NaiveRewardManager
from verl.trainer.ppo.ray_trainer import compute_advantage
from verl.trainer.ppo.reward import get_custom_reward_fn
from verl.trainer.ppo.v1.utils import compute_advantage_for_multi_trajectories

from alft import group_advantages
from alft.errors import InputError
from alft.estimators import get_estimator

TEXTS = ["so \\boxed{1/2}", "#### 0.5", "The answer is 3.", "no idea", "#### 4", "#### 4"]
IDS = torch.tensor([[0, 0, 1, -1], [1, 2, 2, 0]])
ORDER = [0, 4, 1, 5, 2, 6, 3, 7]
"""verl balances its batch by length, so a prompt's responses are not side by side."""
RESPONSES = torch.tensor([0, 1, 2, 3, 2, 4, 5, 0])[ORDER, None].repeat(1, 3)
UIDS = list("pq") * 4
GAMES = [("coherence", "all"), *(("diversity", among) for among in ("all", "right", "wrong"))]
GAMES += [("calibration", "all")]


async def scored(kind=NaiveRewardManager, **options):
    function = {"path": "pkg://alft.verl", "name": "compute_score"}
    function["reward_kwargs"] = {"answers": {"strict": True}}
    reward = {"custom_reward_function": function, "reward_kwargs": options}
    config = OmegaConf.create({"reward": reward})
    tokenizer = SimpleNamespace(decode=lambda ids, **_: TEXTS[ids[0]])
    manager = kind(config, tokenizer, get_custom_reward_fn(config))
    rows = {"data_source": ["mine"], "reward_model": [{"ground_truth": "0.5"}]}
    found = []
    for response in RESPONSES:
        tensors = {"responses": response[None], "attention_mask": torch.ones(1, 3, dtype=int)}
        found.append(await manager.run_single(DataProto.from_dict(tensors, rows)))
    return found


def batch_of(scores, uids, padding=0):
    """With rows of padding as verl makes them: one uid, no score and no tokens."""
    rewards = torch.zeros(len(scores) + padding, 3)
    rewards[: len(scores), 1] = torch.tensor(scores)
    mask = torch.tensor([[1, 1, 0]] * len(scores) + [[0, 0, 0]] * padding)
    columns = {"uid": np.array(uids + ["pad"] * padding, dtype=object)}
    return DataProto.from_dict({"token_level_rewards": rewards, "response_mask": mask}, columns)


def assert_advantages(batch, expected):
    expected = torch.cat([expected.float(), torch.zeros(len(batch) - len(expected))])
    per_token = expected[:, None] * batch.batch["response_mask"]
    torch.testing.assert_close(batch.batch["advantages"], per_token)


def is_refused(scores):
    try:
        compute_advantage(batch_of(scores, UIDS), "alft_coherence")
    except InputError as error:
        return "with nothing added" in str(error)
    return False


found = asyncio.run(scored())
assert [row["reward_extra_info"]["acc"] for row in found] == (IDS == 0).flatten()[ORDER].tolist()
scores = [row["reward_score"] for row in found]

for game, among in GAMES:
    name = f"alft_{game}_{among}".removesuffix("_all")
    estimator = get_estimator("euclidean" if game == "calibration" else "aqp")
    expected = group_advantages(IDS, estimator, game, correct=IDS == 0, among=among)
    expected = expected.flatten()[ORDER]
    assert_advantages(compute_advantage(batch_of(scores, UIDS), name), expected)

    # The rollouts 4 and 3 give three rows and two, and 1,024 rows pad the batch.
    rollouts = [4, *range(8), 3, 4]
    keys = [f"{UIDS[rollout]}_{rollout}_{row}" for row, rollout in enumerate(rollouts)]
    keys += [f"pad_{row}_0" for row in range(1024)]
    batch = batch_of([scores[n] for n in rollouts], [UIDS[n] for n in rollouts], padding=1024)
    batch = compute_advantage_for_multi_trajectories(batch, keys, name)
    assert_advantages(batch, expected[rollouts])

for penalty in (-1, 1, -1 / 4096, 1e-9):
    for row in range(8):
        assert is_refused([score + penalty * (n == row) for n, score in enumerate(scores)])
overlong = {"enable": True, "len": 1, "penalty_factor": 1.0, "log": False}
for limit in (3, 4):  # The responses have 3 tokens, which the first limit punishes with −1.
    found = asyncio.run(scored(DAPORewardManager, overlong_buffer_cfg=overlong, max_resp_len=limit))
    assert is_refused([row["reward_score"] for row in found]) == (limit == 3)
assert is_refused([0.0] * 8) and is_refused([0.0, 1.0] * 4)
print("All passed.")
