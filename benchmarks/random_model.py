"""Random weights in Qwen2.5 1.5B's shape, whose completions end and answer as a real model's do.

Such weights draw all tokens about alike. So a completion would never end and would give no answer,
every advantage would be zero, and the update would be skipped. Here some tokens are boxed answers,
and the end token's logit depends on the position.
"""

import json
import math
import random
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import lognorm
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import AutoModelForCausalLM, LlamaConfig, PreTrainedTokenizerFast, Qwen2Config

QWEN = {
    "vocab_size": 151_936,
    "hidden_size": 1536,
    "intermediate_size": 8960,
    "num_hidden_layers": 28,
    "num_attention_heads": 12,
    "num_key_value_heads": 2,
}
TINY = QWEN | {"vocab_size": 2048, "hidden_size": 48, "intermediate_size": 64}
TINY["num_hidden_layers"] = 2
END, CONTEXT = 0, 4096
ANSWERS = "1111112234"
"""One token in ten is a boxed answer, and these take turns. The last in a completion counts."""


def write_tokenizer(folder: Path, vocabulary: int) -> None:
    # Beside Qwen's config, Transformers would load it as Qwen's own kind of tokenizer.
    LlamaConfig(max_position_embeddings=CONTEXT).save_pretrained(folder)
    words = ["<end>", *map(_word, range(1, vocabulary))]
    backend = Tokenizer(models.WordLevel({word: n for n, word in enumerate(words)}, words[1]))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<end>")
    tokenizer.pad_token, tokenizer.padding_side = "<end>", "left"
    tokenizer.chat_template = "{% for turn in messages %}{{ turn.content }} {% endfor %}"
    tokenizer.save_pretrained(folder)


def write_questions(path: Path, count: int, tokens: int, vocabulary: int) -> None:
    """Of half to one and a half times `tokens`."""
    chance = random.Random(0)
    lengths = [chance.randint(tokens // 2, 3 * tokens // 2) for _ in range(count)]
    questions = [" ".join(map(_word, chance.choices(range(1, vocabulary), k=n))) for n in lengths]
    path.write_text("".join(json.dumps({"question": text}) + "\n" for text in questions))


def build_model(
    shape: dict[str, int], device: torch.device, prompt: int, median: int, sigma: float
) -> Any:
    """After `prompt` tokens, a completion's length is log-normal with this median and σ."""
    config = Qwen2Config(**shape, tie_word_embeddings=True, eos_token_id=END, bos_token_id=None)
    torch.manual_seed(0)
    with device:
        model = AutoModelForCausalLM.from_config(config, dtype=torch.float32)
    model.model.norm.weight.data.fill_(0.1)  # So the other tokens' logits are all near 0.

    lengths = np.arange(CONTEXT + 1) - prompt + 1
    hazards = -np.expm1(np.diff(lognorm(sigma, scale=median).logsf(lengths)))
    odds = torch.tensor(hazards, dtype=torch.float32, device=device).logit(eps=1e-9)
    end_logits = odds + math.log(config.vocab_size)

    def set_end_logit(_model: Any, _arguments: Any, inputs: dict[str, Any], output: Any) -> None:
        if (logits := getattr(output, "logits", None)) is not None:  # Scoring gives none.
            logits[..., END] = end_logits[inputs["position_ids"][:, -logits.size(1) :]]

    model.register_forward_hook(set_end_logit, with_kwargs=True)
    return model


def _word(token: int) -> str:
    box = f"\\boxed{{{ANSWERS[token // 10 % len(ANSWERS)]}}}" if token % 10 == 0 else ""
    return "w" + str(token).translate(str.maketrans("0123456789", "abcdefghij")) + box
