"""Run in verl's environment: its own reward manager and advantage code, on alft's plug-in."""

import asyncio
from types import SimpleNamespace

import numpy as np
import torch
from omegaconf import OmegaConf
from verl import DataProto
from verl.experimental.reward_loop.reward_manager.naive import NaiveRewardManager
from verl.trainer.ppo.ray_trainer import compute_advantage
from verl.trainer.ppo.reward import get_custom_reward_fn

from alft import group_advantages
from alft.estimators import get_estimator

TEXTS = ["so \\boxed{1/2}", "#### 0.5", "The answer is 3.", "no idea", "#### 4", "#### 4"]
IDS = torch.tensor([[0, 0, 1, -1], [1, 2, 2, 0]])
ORDER = [0, 4, 1, 5, 2, 6, 3, 7]
"""verl balances its batch by length, so a prompt's responses are not side by side."""


async def scores(responses):
    function = {"path": "pkg://alft.verl", "name": "compute_score"}
    function["reward_kwargs"] = {"answers": {"strict": True}}
    config = OmegaConf.create({"reward": {"custom_reward_function": function}})
    tokenizer = SimpleNamespace(decode=lambda ids, **_: TEXTS[ids[0]])
    manager = NaiveRewardManager(config, tokenizer, get_custom_reward_fn(config))
    rows = {"data_source": ["mine"], "reward_model": [{"ground_truth": "0.5"}]}
    found = []
    for response in responses:
        tensors = {"responses": response[None], "attention_mask": torch.ones(1, 3, dtype=int)}
        found.append(await manager.run_single(DataProto.from_dict(tensors, rows)))
    return found


responses = torch.tensor([0, 1, 2, 3, 2, 4, 5, 0])[ORDER, None].repeat(1, 3)
found, mask = asyncio.run(scores(responses)), torch.tensor([[1, 1, 0]] * 8)
assert [row["reward_extra_info"]["acc"] for row in found] == (IDS == 0).flatten()[ORDER].tolist()
rewards = torch.zeros(8, 3)
rewards[:, 1] = torch.tensor([row["reward_score"] for row in found])


def advantages(name, rewards):
    tensors = {"token_level_rewards": rewards, "response_mask": mask}
    batch = DataProto.from_dict(tensors, {"uid": np.array(list("pq") * 4, dtype=object)})
    return compute_advantage(batch, name).batch["advantages"]


for game, among in (("coherence", "all"), *(("diversity", a) for a in ("all", "right", "wrong"))):
    due = group_advantages(IDS, get_estimator(), game, correct=IDS == 0, among=among)
    name = f"alft_{game}_{among}".removesuffix("_all")
    torch.testing.assert_close(advantages(name, rewards), due.view(8, 1)[ORDER].float() * mask)
try:
    advantages("alft_coherence", (rewards > 0).float())
except ValueError as error:
    print("Refused:", error)
