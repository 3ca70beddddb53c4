"""TRL's own trainer with `game_reward`. Run as a script, it needs only alft-rewards and TRL."""

import sys

import torch
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast
from trl import GRPOConfig, GRPOTrainer

from alft.rewards import check_config, game_reward

UNBIASED = {"scale_rewards": "none", "loss_type": "dr_grpo"}
DICE = dict(zip("abcdefghijk", (1, 2, 3, 4, 5, 6, 5, 4, 3, 2, 1), strict=True))
LETTERS = "".join(DICE) + "?"
DICE_SETTINGS = {
    "num_generations": 8,
    "per_device_train_batch_size": 128,
    "max_completion_length": 1,
    "max_steps": 120,
    "learning_rate": 3e-3,
    "lr_scheduler_type": "linear",
}


def trainer(folder, reward, network, letters, prompt, **settings):
    backend = Tokenizer(models.BPE({token: n for n, token in enumerate(["<end>", *letters])}, []))
    backend.decoder = decoders.Fuse()
    tokens = {"eos_token": "<end>", "pad_token": "<end>", "padding_side": "left"}
    tokens["model_input_names"] = ["input_ids", "attention_mask"]
    usual = {"num_generations": 4, "per_device_train_batch_size": 32, "max_completion_length": 3}
    quiet = {"save_strategy": "no", "report_to": "none", "disable_tqdm": True, "logging_steps": 1}
    on_cpu = {"use_cpu": True, "bf16": False, "gradient_checkpointing": False}
    return GRPOTrainer(
        network,
        reward_funcs=reward,
        args=GRPOConfig(str(folder), **usual | quiet | on_cpu | UNBIASED | settings),
        train_dataset=Dataset.from_dict({"prompt": [prompt] * 64}),
        processing_class=PreTrainedTokenizerFast(tokenizer_object=backend, **tokens),
    )


def face(text):
    return text or None


def dice_model():
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    tokens = {"vocab_size": len(LETTERS) + 1, "bos_token_id": None, "eos_token_id": 0}
    return LlamaForCausalLM(LlamaConfig(num_hidden_layers=1, **sizes, **tokens))


def distance(network):
    """The total variation between the model's next token and two dice."""
    with torch.no_grad():
        chances = network(input_ids=torch.tensor([[len(LETTERS)]])).logits[0, 0].softmax(dim=0)
    return float((chances - torch.tensor([0, *DICE.values(), 0]) / 36).abs().sum() / 2)


def roll_dice(folder):
    """The distance before and after training."""
    reward, network = game_reward("target", extract_answer=face, distribution=DICE), dice_model()
    built, start = (
        trainer(folder, reward, network, LETTERS, "?", **DICE_SETTINGS),
        distance(network),
    )
    assert check_config(built) == []
    built.train()
    return start, distance(network)


if __name__ == "__main__":
    print(*roll_dice(sys.argv[1]))
