"""A GRPOTrainer whose samples come from exactly the policy that it scores."""

import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from accelerate.utils import gather_object, set_seed
from datasets import Dataset
from torch import Tensor
from transformers import GenerationConfig, PreTrainedModel
from trl import GRPOTrainer

from alft.errors import InputError
from alft.trainers.config import GameGRPOConfig
from alft.trainers.networks import keep_small_updates, remove_dropout, true_reference
from alft.trainers.overriding import overridden
from alft.trainers.prompts import EpochSampler, StopRule, check_lengths

Batch = dict[str, Any]
Tokens = list[list[int]]


class OnPolicyTrainer(GRPOTrainer):
    args: GameGRPOConfig

    def __init__(
        self, model: Any, args: GameGRPOConfig, train_dataset: Any = None, **others: Any
    ) -> None:
        if isinstance(train_dataset, Dataset):
            check_size(train_dataset, args)
        args.check_stop_strings()
        with true_reference(model, others.get("peft_config")) if args.beta else nullcontext():
            super().__init__(model=model, args=args, train_dataset=train_dataset, **others)
        if self.use_vllm:
            self._seed_sampling()  # A colocated engine has just set seeds of its own.
        if args.disable_dropout:
            for network in self.networks:
                remove_dropout(network)
        is_quantised = getattr(self.language_model, "is_quantized", False)
        if is_quantised or not (self.is_fsdp_enabled or self.is_deepspeed_enabled):
            keep_small_updates(self.model, is_quantised)  # Those two keep a float32 copy.
        self._must_wake_fsdp = self.is_fsdp_enabled and self.use_vllm and self.ref_model is None
        self.stop_rule = StopRule(args.stop_strings or [], self._tokenizer)
        if self.use_vllm and args.stop_strings:
            self.vllm_generation.generation_kwargs["stop"] = list(args.stop_strings)
        self._check_prompts("training", self.train_dataset)
        held_out = self.eval_dataset
        for dataset in held_out.values() if isinstance(held_out, dict) else [held_out]:
            self._check_prompts("held-out", dataset)

    @property
    def networks(self) -> list[torch.nn.Module]:
        """The policy, and the reference if that is a model of its own."""
        return [network for network in (self.model, self.ref_model) if network is not None]

    @property
    def language_model(self) -> PreTrainedModel:
        """The Transformers model inside any wrapper of Accelerate or PEFT."""
        model = self.accelerator.unwrap_model(self.model)
        return model.get_base_model() if hasattr(model, "get_base_model") else model

    @property
    def _mode_metrics(self) -> Any:
        """The lists that TRL averages into its next log."""
        return self._metrics["train" if self.model.training else "eval"]

    def is_finished(self, tokens: list[int]) -> bool:
        """Whether a trace came to its own end, rather than to the length limit."""
        return tokens[-1] in self.eos_token_ids or self.stop_rule.reached(tokens)

    def greedy_completions(self, prompts: list[Any]) -> Tokens:
        """Every process passes the same prompts, does its share, and gets all the completions."""
        processes, size = self.accelerator.num_processes, self.args.per_device_eval_batch_size
        completions: Tokens = []
        for start in range(0, len(prompts), size * processes):
            batch = prompts[start : start + size * processes]
            share = -(-len(batch) // processes)
            padded = batch + batch[:1] * (share * processes - len(batch))
            own = padded[self.accelerator.process_index * share :][:share]
            completions += gather_object(self._greedy(self._tokenize_prompts(own)[0]))[: len(batch)]
        return completions

    def _greedy(self, prompt_ids: Tokens) -> Tokens:
        if self.use_vllm:
            greedy = overridden(self.vllm_generation, temperature=0.0, return_sampling_mask=False)
        else:
            greedy = overridden(
                self.generation_config, do_sample=False, temperature=1.0, top_k=None, top_p=1.0
            )
        with greedy:
            return OnPolicyTrainer._generate_single_turn(self, prompt_ids, None, {}, 1)[0]

    def _seed_sampling(self) -> None:
        """The processes that share one tensor-parallel engine must draw the same tokens."""
        is_colocated = self.use_vllm and self.args.vllm_mode == "colocate"
        team = self.args.vllm_tensor_parallel_size if is_colocated else 1
        set_seed(self.args.seed + self.accelerator.process_index // team)

    @contextmanager
    def _own_random_numbers(self) -> Iterator[None]:
        """What is drawn in this block is repeatable, and does not change what training draws."""
        device, python, numpy = self.accelerator.device, random.getstate(), np.random.get_state()
        devices = [] if device.type == "cpu" else [device]
        with torch.random.fork_rng(devices, device_type=device.type):
            self._seed_sampling()
            try:
                yield
            finally:
                random.setstate(python)
                np.random.set_state(numpy)

    def _generate_and_score_completions(self, inputs: list[Batch]) -> Batch:
        if self._must_wake_fsdp:
            # FSDP settles its gradients' type at the first pass. With vLLM that would be the
            # reference's, in which the adapter is off and nothing is trainable.
            with torch.no_grad():
                self.model(input_ids=torch.zeros(1, 2, dtype=torch.long, device=self.args.device))
            self._must_wake_fsdp = False
        return super()._generate_and_score_completions(inputs)

    def _policy_log_probs(self, batch: Batch) -> Tensor:
        """log π of each sampled token, without a gradient."""
        if "old_per_token_logps" in batch:
            return batch["old_per_token_logps"]
        with torch.no_grad():
            return self._get_per_token_logps_and_entropies(
                self.model,
                torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1),
                torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1),
                batch["completion_ids"].size(1),
                batch_size=self.args.per_device_train_batch_size,
                sampling_mask=batch.get("sampling_mask"),
            )[0]

    def _generate_single_turn(self, *arguments: Any, **options: Any) -> tuple[Tokens, Any, Any]:
        # Transformers fills every setting that TRL leaves open from the model's own, such as its
        # min_p or suppress_tokens.
        with overridden(self.language_model, generation_config=GenerationConfig()):
            completions, *per_token = super()._generate_single_turn(*arguments, **options)
        lengths = list(map(self.stop_rule.length, completions))
        completions, log_probs, candidates = (
            rows and [row[:length] for row, length in zip(rows, lengths, strict=True)]
            for rows in (completions, *per_token)
        )
        return completions, log_probs, candidates

    def _get_per_token_logps_and_entropies(
        self,
        model: Any,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        **options: Any,
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        return super()._get_per_token_logps_and_entropies(
            partial(_call_with_positions, model),
            input_ids,
            attention_mask,
            logits_to_keep,
            self._scoring_rows(batch_size),
            **options,
        )

    def _scoring_rows(self, asked: int | None) -> int:
        """Evaluation samples many traces at once, but the micro-batch still bounds each pass."""
        limit: int = self.args.per_device_train_batch_size
        return min(asked or limit, limit)

    def _get_train_sampler(self, dataset: Any = None) -> EpochSampler:
        return EpochSampler(super()._get_train_sampler(dataset), lambda: int(self.state.epoch or 0))

    def _send_telemetry(self) -> None:
        """Building a trainer makes no call to the Hub."""

    def _check_prompts(self, name: str, dataset: Any) -> None:
        if self._is_vlm:
            raise InputError("alft trains on text. Pass the model's tokenizer as processing_class.")
        if not isinstance(dataset, Dataset) or self.environment_factories:
            return
        _check_column(dataset, name)
        lengths = [
            len(tokens)
            for rows in dataset.select_columns("prompt").iter(1000)
            for tokens in self._tokenize_prompts(rows["prompt"])[0]
        ]
        context = getattr(
            self.language_model.config.get_text_config(), "max_position_embeddings", None
        )
        check_lengths(name, lengths, self.max_completion_length, context)


def _check_column(dataset: Dataset, name: str) -> None:
    if "prompt" not in dataset.column_names:
        raise InputError(f"The {name} data needs a `prompt` column; it has {dataset.column_names}.")
    for row, prompt in enumerate(dataset["prompt"]):
        if not prompt:
            raise InputError(f"Prompt {row + 1} of the {name} data is empty.")


def check_size(dataset: Dataset, args: GameGRPOConfig) -> None:
    """TRL would return from `train()` after no steps."""
    _check_column(dataset, "training")
    needed = args.generation_batch_size // args.num_generations
    if len(dataset) < needed:
        raise InputError(
            f"Too few prompts: one step takes {needed}, and the training data has {len(dataset)}. "
            "Lower prompts_per_step (in Python, the batch size), or repeat the prompts."
        )


def _call_with_positions(model: Any, attention_mask: Tensor, **inputs: Any) -> Any:
    """Number tokens from each prompt's start, as sampling does, and not from its padding."""
    positions = (attention_mask.cumsum(dim=1) - 1).clamp(min=0)
    return model(attention_mask=attention_mask, position_ids=positions, **inputs)
