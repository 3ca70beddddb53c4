"""A tiny random model of each family that people fine-tune, saved as the Hub serves it."""

from importlib.resources import files

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, processors
from transformers import AutoConfig, PreTrainedTokenizerFast

LETTERS = "abcdefgh"
_TEXT = {
    "vocab_size": 16,
    "hidden_size": 16,
    "intermediate_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "head_dim": 8,
    "max_position_embeddings": 64,
    "initializer_range": 0.2,
    "bos_token_id": None,
    "eos_token_id": 0,
    "pad_token_id": 0,
}
_WINDOW = {"sliding_window": 3, "layer_types": ["sliding_attention", "full_attention"]}
_EXPERTS = {"num_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 8}
_SIGLIP = {
    "hidden_size": 8,
    "intermediate_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
}
_QWEN_VISION = {"hidden_size": 8, "intermediate_size": 8, "depth": 1, "num_heads": 1}
_QWEN_VISION |= {"out_hidden_size": 16, "patch_size": 2, "num_position_embeddings": 4}
_QWEN_ROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1]}
_QWEN3_5 = {
    "layer_types": ["linear_attention", "full_attention"],
    "linear_key_head_dim": 4,
    "linear_value_head_dim": 4,
    "linear_num_key_heads": 1,
    "linear_num_value_heads": 2,
    "rope_parameters": _QWEN_ROPE | {"partial_rotary_factor": 1.0},
}
_GEMMA4 = {
    "global_head_dim": 16,
    "vocab_size_per_layer_input": 16,
    "hidden_size_per_layer_input": 4,
}

# The class that a family's checkpoints name, what its text model needs, and its vision tower.
FAMILIES = {
    "llama": ("LlamaForCausalLM", {}, None),
    "qwen2": ("Qwen2ForCausalLM", {}, None),
    "qwen3": ("Qwen3ForCausalLM", {}, None),
    "qwen3_moe": ("Qwen3MoeForCausalLM", _EXPERTS, None),
    "qwen3_5": ("Qwen3_5ForConditionalGeneration", _QWEN3_5, _QWEN_VISION),
    "qwen3_vl": (
        "Qwen3VLForConditionalGeneration",
        {"rope_parameters": _QWEN_ROPE},
        _QWEN_VISION | {"deepstack_visual_indexes": []},
    ),
    "gemma3": ("Gemma3ForConditionalGeneration", _WINDOW, _SIGLIP | {"patch_size": 14}),
    "gemma4": (
        "Gemma4ForConditionalGeneration",
        _WINDOW | _GEMMA4,
        _SIGLIP | {"num_key_value_heads": 1, "head_dim": 8, "position_embedding_size": 4},
    ),
    "olmo3": ("Olmo3ForCausalLM", _WINDOW, None),
    "gpt_oss": (
        "GptOssForCausalLM",
        _WINDOW | {"num_local_experts": 2, "num_experts_per_tok": 2},
        None,
    ),
    "phi3": ("Phi3ForCausalLM", {}, None),
    "mistral": ("MistralForCausalLM", {"sliding_window": 3}, None),
}


def network(family, **changes):
    name, text, vision = FAMILIES[family]
    text = _TEXT | text | changes
    parts = {"text_config": text, "vision_config": vision} if vision else text
    torch.manual_seed(0)
    return getattr(transformers, name)(AutoConfig.for_model(family, **parts))


def chat_tokenizer(template, special=(), bos=None, eos="<end>"):
    """A token for each ASCII character, with a real model's template as TRL ships it."""
    vocabulary = [eos, "\n", *map(chr, range(32, 127))]
    backend = Tokenizer(models.BPE({token: n for n, token in enumerate(vocabulary)}, []))
    backend.decoder = decoders.Fuse()
    backend.add_special_tokens([*special, *filter(None, [bos])])
    if bos:
        first = [(bos, backend.token_to_id(bos))]
        backend.post_processor = processors.TemplateProcessing(f"{bos} $A", special_tokens=first)
    tokenizer = PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token=bos, eos_token=eos, pad_token=eos
    )
    tokenizer.chat_template = (files("trl") / "chat_templates" / f"{template}.jinja").read_text(
        "utf-8"
    )
    return tokenizer
