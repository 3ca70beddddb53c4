"""How the cost of sampling and training one group grows with K, at 512 new tokens.

    python -m benchmarks.group_size

The model is small and random, so that attention, the part that could grow as K², weighs heavily.
"""

import time

import torch
from transformers import LlamaConfig, LlamaForCausalLM

from alft.cli import terminal
from alft.trainers.sharing import attention
from alft.trainers.sharing.sampling import sample
from alft.trainers.sharing.scoring import PackedBatch

PROMPT, NEW_TOKENS = 646, 512


def seconds_for(model: LlamaForCausalLM, size: int, new_tokens: int) -> tuple[float, float]:
    prompt = torch.randint(256, (PROMPT,)).tolist()
    start = time.perf_counter()
    traces = sample(model, [prompt] * size, new_tokens, 1.0, lambda _: False)
    sampled = time.perf_counter()
    ids = torch.tensor([prompt + trace.tokens for trace in traces])
    model(**PackedBatch(ids, torch.ones_like(ids), new_tokens).inputs).logits.sum().backward()
    return sampled - start, time.perf_counter() - sampled


def main() -> None:
    torch.manual_seed(0)
    sizes = {"hidden_size": 256, "intermediate_size": 512, "num_hidden_layers": 2}
    model = LlamaForCausalLM(
        LlamaConfig(vocab_size=256, num_attention_heads=4, num_key_value_heads=2, **sizes)
    )
    attention.install(model)
    seconds_for(model, 2, 8)
    times = {size: seconds_for(model, size, NEW_TOKENS) for size in (4, 8, 16, 32, 64)}
    terminal.print_table(
        ["K", "Sampling (s)", "Forward and backward (s)", "For each trace, against K=4"],
        ([size, *pair, sum(pair) / size / (sum(times[4]) / 4)] for size, pair in times.items()),
    )


if __name__ == "__main__":
    main()
