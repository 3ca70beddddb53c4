"""Models that are small enough to enumerate, and trainers around them."""

from itertools import product

import pytest
import torch
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    PreTrainedTokenizerFast,
    PrinterCallback,
    TrainerCallback,
)

from alft import GameGRPOConfig, GameGRPOTrainer
from alft.answers import AnswerReader
from alft.trainers.sharing import sampling

END = 0


def tokenizer(letters="abc"):
    """One token for each letter, after the end token."""
    backend = Tokenizer(models.BPE({token: n for n, token in enumerate(["<end>", *letters])}, []))
    backend.decoder = decoders.Fuse()
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<end>", pad_token="<end>")


_EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 8}
_MIXED = {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 3}
_RECURRENT = {
    "layer_types": ["linear_attention", "full_attention"],
    "head_dim": 16,
    **{f"linear_{name}_head_dim": 4 for name in ("key", "value")},
    **{f"linear_num_{name}_heads": 2 for name in ("key", "value")},
}
# Each family with all that sets it apart, and a window shorter than the tests' prompts.
FAMILIES = {
    "gpt2": {},
    "llama": {},
    "mistral": {"sliding_window": 3},
    "qwen2": {**_MIXED, "use_sliding_window": True},
    "qwen3": {},
    "qwen3_moe": {**_EXPERTS, "num_experts": 4},
    "olmo3": _MIXED,
    "phi": {"partial_rotary_factor": 0.5},
    "phi3": {"sliding_window": 3},
    "gpt_oss": {**_MIXED, "num_local_experts": 4, "num_experts_per_tok": 2},
    "gemma2": {**_MIXED, "attn_logit_softcapping": 0.05},
    "gemma3_text": {**_MIXED, "final_logit_softcapping": 2.0},
    "gemma4_text": {
        **_MIXED,
        "num_hidden_layers": 4,
        "layer_types": _MIXED["layer_types"] * 2,
        "num_kv_shared_layers": 2,
        "global_head_dim": 8,
        "hidden_size_per_layer_input": 4,
        "vocab_size_per_layer_input": 64,
    },
    "qwen3_5_text": _RECURRENT,
    "qwen3_5_moe_text": {
        **_RECURRENT,
        **_EXPERTS,
        "num_experts": 4,
        "shared_expert_intermediate_size": 8,
    },
}


def family(name, letters="abc", **options):
    return model(name, letters, **FAMILIES[name] | options)


def model(architecture="llama", letters="abc", seed=0, **options):
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4}
    if architecture != "gpt2":
        sizes |= {"intermediate_size": 32, "num_key_value_heads": 2, "head_dim": 4}
    if architecture == "mistral":
        sizes["sliding_window"] = None
    tokens = {
        "vocab_size": len(letters) + 1,
        "bos_token_id": None,
        "eos_token_id": END,
        "pad_token_id": None,
    }
    settings = {
        **sizes,
        **tokens,
        "max_position_embeddings": 64,
        "initializer_range": 0.2,
        **options,
    }
    torch.manual_seed(seed)
    return AutoModelForCausalLM.from_config(AutoConfig.for_model(architecture, **settings))


def first_letter(text):
    return text[:1] or None


def is_short(answer, row):
    return len(answer) < 2


def alike(answers):
    """A similarity that is neither transitive nor the same both ways."""
    return [[1 / (1 + abs(ord(a[0]) - ord(b[0])) + (a < b)) for b in answers] for a in answers]


def trainer(
    folder,
    network=None,
    prompts=("ab", "c", "bca", "aa"),
    *,
    letters="abc",
    kind=GameGRPOTrainer,
    answer=first_letter,
    parts=None,
    **settings,
):
    """`settings` are for the config, and `parts` are further arguments of the trainer."""
    defaults = {
        "num_generations": 4,
        "per_device_train_batch_size": 8,
        "max_completion_length": 4,
        "max_steps": 2,
        "beta": 0.0,
        "learning_rate": 1e-2,
        "logging_steps": 1,
        "save_strategy": "no",
        "report_to": "none",
        "disable_tqdm": True,
        "use_cpu": True,
    }
    data = prompts if hasattr(prompts, "features") else Dataset.from_dict({"prompt": list(prompts)})
    built = kind(
        model=model(letters=letters) if network is None else network,
        args=GameGRPOConfig(str(folder), **defaults | settings),
        train_dataset=data,
        processing_class=tokenizer(letters),
        extract_answer=AnswerReader("exact", function=answer),
        **(parts or {}),
    )
    built.remove_callback(PrinterCallback)
    return built


class Scripted(GameGRPOTrainer):
    """Takes its samples from `script`: for each sampling, the traces of all processes."""

    script = None

    def _generate_single_turn(self, prompt_ids, *_, **__):
        start = self.accelerator.process_index * len(prompt_ids)
        return [list(t) for t in next(self.script)[start : start + len(prompt_ids)]], None, None


class Gradients(TrainerCallback):
    def __init__(self):
        self.steps = []

    def on_pre_optimizer_step(self, args, state, control, model, **_):
        self.steps.append(
            torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])
        )


def gradients(built, script):
    """The gradient of each step, with the weights held still."""
    built.script, recorder = iter(script), Gradients()
    built.args.max_grad_norm = built.args.learning_rate = 0.0
    built.args.max_steps = len(script)
    built.add_callback(recorder)
    built.train()
    return torch.stack(recorder.steps)


def all_traces(vocabulary, longest):
    """Every trace: it stops at its first end token, or at the length limit."""
    ended = [
        (*body, END) for n in range(longest) for body in product(range(1, vocabulary), repeat=n)
    ]
    return ended + list(product(range(1, vocabulary), repeat=longest))


def log_probs(network, prompt, traces, temperature=1.0):
    """log π of whole traces, by plain forward passes that share no code with the trainer."""
    width = max(map(len, traces))
    tokens = torch.tensor([[*prompt, *trace, *[END] * (width - len(trace))] for trace in traces])
    logits = network(input_ids=tokens).logits[:, len(prompt) - 1 : -1] / temperature
    chosen = logits.log_softmax(-1).gather(2, tokens[:, len(prompt) :, None])[..., 0]
    return (chosen * (torch.arange(width) < torch.tensor([[len(t)] for t in traces]))).sum(dim=1)


def nudge(network, size=0.05):
    """Move the trainable weights away from the reference's."""
    random = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in network.parameters():
            if parameter.requires_grad:
                parameter += size * torch.randn(parameter.shape, generator=random).to(parameter)


def weights(network):
    return torch.cat([parameter.detach().flatten() for parameter in network.parameters()])


def logged(built, name):
    return [row[name] for row in built.state.log_history if name in row]


def two_quick(names, quick):
    """Parameters for a test of model families. All but the `quick` two are long tests."""
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.long) for name in names]


def paged_attention(layer, query, new, cache, table, positions):
    """What the GPU's kernel computes, in PyTorch's own operations."""
    rows, heads, _ = query.shape
    table, positions = table[:rows], positions[:rows, None]
    for own, tensor in zip(cache, new, strict=True):
        own[table.gather(1, positions)[:, 0]] = tensor.to(own.dtype)
    hidden = ~layer.sees(positions - torch.arange(table.size(1), device=table.device))
    keys, values = (
        own[table].masked_fill(hidden[..., None, None], 0).float().transpose(1, 2) for own in cache
    )
    query = query.to(cache[0].dtype).float().unflatten(1, (keys.size(1), -1))
    with torch.autocast("cpu", enabled=False):
        scores = layer.scale * query @ keys.mT
        weights = layer.weights(scores, hidden[:, None, None], (keys.size(1), -1, 1))
        return (weights @ values).view(rows, heads, -1).to(cache[1].dtype)


def sample_as_on_a_gpu(monkeypatch):
    """In bursts and with a paged cache, but with no Triton and no CUDA graph."""
    monkeypatch.setattr(sampling, "is_gpu", lambda _: True)
    monkeypatch.setattr(sampling, "kernel_for", lambda _: paged_attention)
