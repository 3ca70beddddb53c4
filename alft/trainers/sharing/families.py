"""Which models can use prefix sharing. Tests hold each family against its own attention."""

from typing import Any

from transformers import PreTrainedModel

ATTENTION_ONLY = (
    *("gpt2", "gpt_oss", "llama", "mistral", "olmo3", "phi", "phi3"),
    *("qwen2", "qwen3", "qwen3_moe", "gemma2", "gemma3_text", "gemma4_text"),
)
HYBRIDS = ("qwen3_5_text", "qwen3_5_moe_text")
"""A recurrent layer would carry one trace's state into the next of a packed row. So these share
prompts in sampling alone, through their own cache."""


def is_hybrid(model: PreTrainedModel) -> bool:
    return model.config.get_text_config().model_type in HYBRIDS


def obstacle(model: PreTrainedModel, longest: int | None) -> str | None:
    """Why this model can share nothing. `longest` is a prompt and its trace, if that is known."""
    config = model.config.get_text_config()
    is_built_in = type(model).__module__.startswith("transformers.")
    if config.model_type not in (*ATTENTION_ONLY, *HYBRIDS) or not is_built_in:
        return f"the architecture {config.model_type} has not been checked"
    if config._attn_implementation not in ("sdpa", "eager"):
        return f"the attention kernel is {config._attn_implementation}"
    if getattr(config, "use_bidirectional_attention", None) in (True, "all"):
        return "the model's attention is not causal"
    if any(longest is None or longest > steady for steady in _steady_lengths(config)):
        return "the model's position encoding depends on the batch's length"
    return None


def adapter_obstacle(model: Any) -> str | None:
    for adapter in getattr(model, "peft_config", {}).values():
        if adapter.is_prompt_learning or getattr(adapter, "alora_invocation_tokens", None):
            return "the adapter depends on its place in the prompt"
    return None


def _steady_lengths(config: Any) -> list[int]:
    """The lengths beyond which a position encoding is rescaled."""
    ropes = getattr(config, "rope_parameters", None) or {}
    return [
        rope["original_max_position_embeddings"]
        if kind == "longrope"
        else config.max_position_embeddings
        for rope in (ropes, *ropes.values())
        if isinstance(rope, dict) and (kind := rope.get("rope_type")) in ("dynamic", "longrope")
    ]
