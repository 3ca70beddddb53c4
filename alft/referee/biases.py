"""The settings of a GRPO trainer under which its gradient is not that of the expected reward.

They are read from any object with TRL's names. One that a release of TRL lacks does no harm there.
"""

import re
from collections.abc import Iterator
from typing import Any

DROPOUT = "disable_dropout", "samples one policy and scores another"
ASYNC_TRAINER = (
    "AsyncGRPOTrainer divides each group's advantages by their deviation, and its loss by the "
    "number of sampled tokens, and it trains on samples of older weights."
)
_NEUTRAL = {
    "top_p": 1,
    "top_k": 0,
    "min_p": 0,
    "repetition_penalty": 1,
    "generation_kwargs": None,
    "vllm_structured_outputs_regex": None,
    "vllm_guided_decoding_regex": None,
}
_LEAKING = _NEUTRAL | {"typical_p": 1}
_LEAKING |= dict.fromkeys(("suppress_tokens", "begin_suppress_tokens", "bad_words_ids"))
_LEAKING |= dict.fromkeys(
    ("no_repeat_ngram_size", "min_new_tokens", "eta_cutoff", "epsilon_cutoff")
)


def sampling_changes(args: Any) -> list[str]:
    """The settings under which samples are not drawn from the policy's own distribution."""
    return [name for name, usual in _NEUTRAL.items() if (getattr(args, name, 0) or usual) != usual]


def one_update_per_batch(args: Any) -> bool:
    updates = args.steps_per_generation * args.num_iterations
    return bool(args.gradient_accumulation_steps % updates == 0)


def breaches(args: Any) -> Iterator[tuple[str, str]]:
    """Each such setting, and what it does."""

    def value(name: str, default: Any = None) -> Any:
        return getattr(args, name, default)

    for name in sampling_changes(args):
        yield name, "draws samples from another distribution than the policy"
    if not one_update_per_batch(args):
        name = "num_iterations" if args.num_iterations > 1 else "steps_per_generation"
        yield name, "takes several updates from one batch of samples"
    mode = value("vllm_importance_sampling_mode", "token_truncate")
    fate = "drops" if str(mode).endswith("mask") else "shrinks"
    for bound in ("vllm_importance_sampling_clip_min", "vllm_importance_sampling_clip_max"):
        if args.use_vllm and value(bound) and mode != "token_truncate":
            yield bound, f"{fate} the samples on which vLLM and the policy differ most"
    for name, breaks, effect in _BREACHES:
        if value(name) is not None and breaks(value(name)):
            yield name, effect
    correction = "vllm_importance_sampling_correction"
    if args.use_vllm and not value(correction):  # RLOO has no such setting, and no correction.
        name = correction if hasattr(args, correction) else "use_vllm"
        yield name, "ignores the gap between vLLM's distribution and the policy"


def of_the_model(trainer: Any) -> Iterator[str]:
    """A sentence for each thing that a stock trainer takes from its model, and not its config."""
    model = trainer.model
    layers = (m for m in model.modules() if type(m).__name__.startswith("Dropout") and m.p)
    numbers = (name for m in model.modules() for name in dropout_rates(m) if getattr(m, name))
    if next(layers, None):
        yield f"{DROPOUT[0]}=False {DROPOUT[1]}."
    elif name := next(numbers, None):
        yield f"The model's {name} {DROPOUT[1]}. Set it to 0."
    own, asked = (
        getattr(model, "generation_config", None),
        getattr(trainer, "generation_config", None),
    )
    for name, usual in _LEAKING.items() if asked else ():
        default, value = getattr(type(asked)(), name, None), getattr(own, name, None)
        if getattr(asked, name, None) == default != value and (value or usual) != usual:
            yield f"The model's generation_config.{name} changes what is sampled. Set it to None."
    if getattr(trainer, "aux_loss_enabled", False) and not trainer.args.router_aux_loss_coef:
        yield "The model's router_aux_loss_coef adds a term to the objective. Set it to 0."


def dropout_rates(holder: Any) -> list[str]:
    """The attributes of a module or a config that are such rates, as Llama's attention has one."""
    rates = (n for n, value in getattr(holder, "__dict__", {}).items() if isinstance(value, float))
    return [name for name in rates if re.search("dropout|pdrop|layerdrop|jitter", name)]


_BREACHES: list[tuple[str, Any, str]] = [
    ("scale_rewards", lambda v: v not in ("none", False), "divides by a deviation of the sample"),
    ("normalize_advantages", bool, "divides by a deviation of the sample"),
    ("reward_clip_range", bool, "cuts off the ends of the reward table"),
    ("loss_type", lambda v: v != "dr_grpo", "is not a constant times the tokens' sum"),
    ("multi_objective_aggregation", lambda v: v != "sum_then_normalize", "rescales each reward"),
    ("importance_sampling_level", lambda v: v != "token", "reweighs tokens"),
    ("delta", lambda v: v <= 1, "clips every token's gradient"),
    ("mask_truncated_completions", bool, "drops traces"),
    ("off_policy_mask_threshold", lambda _: True, "drops traces"),
    ("top_entropy_quantile", lambda v: v < 1, "drops tokens"),
    ("entropy_coef", bool, "adds a term to the objective"),
    ("use_adaptive_entropy", bool, "adds a term to the objective"),
    ("router_aux_loss_coef", bool, "adds a term to the objective"),
    ("sync_ref_model", bool, "moves the reference policy"),
    ("neftune_noise_alpha", bool, "adds noise to the policy"),
    (
        "use_transformers_continuous_batching",
        bool,
        "can round the weights to bf16 for good, and evaluates in training mode",
    ),
]
