"""The settings of a GRPO trainer under which its gradient is not that of the expected reward.

They are read from any object with TRL's names. One that a release of TRL lacks does no harm there.
The correction for vLLM is not among them, though it is cut off or drops samples.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

DROPOUT = "disable_dropout=False samples one policy and scores another. Set it to True."
ASYNC_TRAINER = (
    "AsyncGRPOTrainer divides each group's advantages by their deviation, and its loss by the "
    "number of sampled tokens, and it trains on samples of older weights. Use GRPOTrainer or "
    "RLOOTrainer."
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


def breaches(args: Any) -> Iterator[str]:
    """For each such setting, what it does and the value to use."""

    def fault(name: str, effect: str, remedy: object) -> str:
        return f"{name}={getattr(args, name)} {effect}. Set it to {remedy}."

    for name in sampling_changes(args):
        usual = None if name == "min_p" else _NEUTRAL[name]
        yield fault(name, "draws samples from another distribution than the policy", usual)
    if not one_update_per_batch(args):
        name = "num_iterations" if args.num_iterations > 1 else "steps_per_generation"
        usual = 1 if args.num_iterations > 1 else args.gradient_accumulation_steps
        yield fault(name, "takes several updates from one batch of samples", usual)
    for name, (breaks, effect, remedy) in _BREACHES.items():
        value = getattr(args, name, None)
        if value is not None and breaks(value):
            yield fault(name, effect, remedy)
    correction = "vllm_importance_sampling_correction"
    if args.use_vllm and not getattr(args, correction, False):
        effect = "ignores the gap between vLLM's distribution and the policy"
        if hasattr(args, correction):
            yield fault(correction, effect, True)
        else:  # RLOO has no correction.
            yield fault("use_vllm", effect, False)


def of_the_model(trainer: Any) -> Iterator[str]:
    """A sentence for each thing that a stock trainer takes from its model, and not its config."""
    model = trainer.model
    layers = (m for m in model.modules() if type(m).__name__.startswith("Dropout") and m.p)
    numbers = (name for m in model.modules() for name in dropout_rates(m) if getattr(m, name))
    if next(layers, None):
        yield DROPOUT
    elif name := next(numbers, None):
        yield f"The model's {name} samples one policy and scores another. Set it to 0."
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


_DIVIDES, _ADDS = "divides by a deviation of the sample", "adds a term to the objective"
# For each setting: whether a value biases the gradient, how, and the value to use.
_BREACHES: dict[str, tuple[Callable[[Any], bool], str, object]] = {
    "scale_rewards": (lambda v: v not in ("none", False), _DIVIDES, "'none'"),
    "normalize_advantages": (bool, _DIVIDES, False),
    "reward_clip_range": (bool, "cuts off the ends of the reward table", None),
    "loss_type": (lambda v: v != "dr_grpo", "is not a constant times the tokens' sum", "'dr_grpo'"),
    "multi_objective_aggregation": (
        lambda v: v != "sum_then_normalize",
        "rescales each reward",
        "'sum_then_normalize'",
    ),
    "importance_sampling_level": (lambda v: v != "token", "reweighs tokens", "'token'"),
    "delta": (lambda v: v <= 1, "clips every token's gradient", None),
    "mask_truncated_completions": (bool, "drops completions", False),
    "off_policy_mask_threshold": (lambda _: True, "drops completions", None),
    "top_entropy_quantile": (lambda v: v < 1, "drops tokens", 1),
    "entropy_coef": (bool, _ADDS, 0),
    "use_adaptive_entropy": (bool, _ADDS, False),
    "router_aux_loss_coef": (bool, _ADDS, 0),
    "sync_ref_model": (bool, "moves the reference policy", False),
    "neftune_noise_alpha": (bool, "adds noise to the policy", None),
    "use_transformers_continuous_batching": (
        bool,
        "can round the weights to bf16 for good, and evaluates in training mode",
        False,
    ),
}
