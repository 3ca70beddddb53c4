"""GRPO whose rewards come from counting equal answers.

A step samples K traces for each prompt; reads their answers; gathers them from all processes;
asks the referee for advantages; and hands those to TRL's loss. With
mode="unbiased" its expected gradient is that of σβ·Φ(ν) − λ·KL(π‖π₀), over max_completion_length.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import GenerationConfig, PreTrainedModel
from trl import GRPOTrainer

from alft.answers import AnswerReader, Group
from alft.data.rendering import Renderer
from alft.data.replies import Replies
from alft.errors import InputError, notice, warn
from alft.estimators.base import HasTable
from alft.evaluation.evaluator import Evaluator
from alft.evaluation.reward_functions import checked
from alft.overriding import overridden
from alft.referee.metrics import summarise
from alft.referee.referee import Referee, Verdict
from alft.referee.rounds import Round
from alft.sharing.sampler import LocalSampler, Tokens
from alft.sharing.stopping import StopRule
from alft.sharing.thinning import thin
from alft.trainers.broadcasting import shared_outcome
from alft.trainers.config import GameGRPOConfig
from alft.trainers.setup.adapters import require_trainable
from alft.trainers.setup.checks import check_data, check_prompts
from alft.trainers.setup.networks import (
    WakeFSDP,
    is_sharded,
    prepare_networks,
    text_only,
    true_reference,
)
from alft.trainers.setup.short_cuts import install_short_cuts
from alft.trainers.step.epochs import EpochSampler, place_in_stream
from alft.trainers.step.held_out import PresampledBatches
from alft.trainers.step.loss import game_loss, micro_batches
from alft.trainers.step.rows import StepRows
from alft.trainers.step.sampler import NO_IMAGES, Sampler
from alft.trainers.step.scorer import Batch, Scorer
from alft.trainers.step.voting import Poll
from alft.trainers.stopping import StopOnCollapse, StopOnSignal, require_finite
from alft.trainers.storing import publishing
from alft.trainers.storing.saving import CheckpointWriter, without_tokens
from alft.trainers.storing.weights import own_shards, require_whole_model, whole_weights
from alft.trainers.vllm.correction import GapWatch
from alft.trainers.vllm.engine import own_engine


class GameGRPOTrainer(GRPOTrainer):
    """`GRPOTrainer` for an answer-level game. The data needs only a `prompt` column.

    Args:
        model: As for `GRPOTrainer`.
        reward_funcs: Optional. Their rewards, times `args.reward_weights`, add to the game's.
        estimator: From `get_estimator`, or any object with a method `table(samples)`. By default
            `get_estimator("aqp")`.
        extract_answer: A function from a completion to its answer or None, or an `AnswerReader`.
        **others: `GRPOTrainer`'s other arguments, such as `peft_config` and `callbacks`.

    Attributes:
        referee: Holds the game's rules and state.
        groups: The latest training step's groups, with their answers and advantages.
        held_out_groups: Those of the latest evaluation.
        card_details: Markdown to add to the model's card.
        evaluates_loss: Set to False to spare evaluations the forward passes of `eval_loss`.
        journal_folder: If set, an evaluation keeps its finished prompts there until it ends. One
            that was interrupted goes on from them, if the weights and settings are the same.
    """

    args: GameGRPOConfig
    card_details = ""
    evaluates_loss = True
    journal_folder: Path | None = None
    _presampled: list[tuple[int, list[int]]] | None = None

    def __init__(
        self,
        model: Any,
        reward_funcs: Any = None,
        args: GameGRPOConfig | None = None,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        processing_class: Any = None,
        *,
        estimator: HasTable | None = None,
        extract_answer: Callable[..., Any] | AnswerReader | None = None,
        **others: Any,
    ) -> None:
        args = GameGRPOConfig() if args is None else args
        if not isinstance(args, GameGRPOConfig):
            raise InputError(f"args must be a GameGRPOConfig; got a {type(args).__name__}.")
        self.referee = args.referee(estimator, extract_answer)
        self.reader = self.referee.reader
        args.check_stop_strings()
        check_data(self.referee, args, train_dataset, eval_dataset)
        _share_tables(self.referee, args, eval_dataset is not None)
        if self.referee.similarity:
            self.referee.similarity.spread(args.device)
        self.groups: list[Group] = []
        self.held_out_groups: list[Group] = []

        # The game takes the last of TRL's reward columns, so that TRL's logs show it.
        functions = [] if reward_funcs is None else _listed(reward_funcs)
        weights = args.reward_weights or [1.0] * len(functions)
        if len(weights) != len(functions):
            raise InputError(
                f"There are {len(weights)} reward_weights for {len(functions)} reward_funcs."
            )
        if (classes := others.get("reward_processing_classes")) is not None:
            others["reward_processing_classes"] = [*_listed(classes), None]
        with (
            overridden(args, reward_weights=[*weights, 1.0]),
            text_only(),
            true_reference(model, others.get("peft_config")) if args.beta else nullcontext(),
            own_engine(args),
        ):
            data = train_dataset, eval_dataset, processing_class
            super().__init__(model, [*functions, game], args, *data, **others)
        prepare_networks(self)
        stop = StopRule(args.stop_strings or [], self._tokenizer, self.eos_token_ids)
        template = {"tools": self.tools or None, "chat_template": self.chat_template}
        renderer = Renderer(self._tokenizer, template | self.chat_template_kwargs)
        self._replies = Replies(renderer, self.reader, stop.end_tokens, stop.is_finished)
        self._short_cuts = install_short_cuts(self, check_prompts(self))

        self._sampler = self._build_sampler(stop)
        self._scorer = Scorer(
            self.accelerator,
            super()._get_per_token_logps_and_entropies,
            self.shares_scoring,
            args.per_device_train_batch_size,
            is_sharded(self),
            trusts_sampler=self.shares_sampling and self._sampler.local.is_full_precision,
        )
        voters, shards = self.referee.voters, partial(own_shards, self)
        parts = self._sampler, self._replies, shards, is_sharded(self)
        self._poll = Poll(voters, *parts) if voters else None
        self._gap = GapWatch(args, self._scorer, self._log) if self.use_vllm else None
        saved = [part for part in (self._sampler, self._poll, self._gap) if part is not None]
        self._writer = CheckpointWriter(self, self.referee, saved)
        self._signals = StopOnSignal(self.accelerator)
        self.add_callback(self._writer)
        self.add_callback(StopOnCollapse(self.referee, eval_dataset is not None))
        self.add_callback(self._signals)
        if self._gap:
            self.add_callback(self._gap)
        if self.is_fsdp_enabled and self.use_vllm and self.ref_model is None:
            self.add_callback(WakeFSDP())

    def _build_sampler(self, stop: StopRule) -> Sampler:
        config = GenerationConfig() if self.use_vllm else self.generation_config
        dtype, most, size = self.args.sampling_limits
        dtype = dtype if self.accelerator.native_amp else None  # DeepSpeed casts the weights.
        model, whole = self.accelerator.unwrap_model(self.model), not is_sharded(self)
        return Sampler(
            self.args,
            LocalSampler(model, config, stop, self.shares_sampling, dtype, most, size, whole),
            super()._generate_single_turn,
            lambda prompts: self._tokenize_prompts(prompts)[0],
            self.vllm_generation if self.use_vllm else None,
            # TRL sends vLLM the weights only when the step has changed.
            partial(setattr, self, "_last_loaded_step", -1),
        )

    # One step: sample, read, gather, judge, and hand over the advantages.

    def _prepare_inputs(self, generation_batch: Any) -> Batch:
        """Undo TRL's shuffle, so that a micro-batch holds whole groups."""
        rows = StepRows.of(generation_batch)
        inputs = super()._prepare_inputs(rows)
        # Where micro-batches fall into different updates, the shuffle matters and stays.
        in_order = self.shares_scoring and self.model.training and self.args.one_update_per_batch
        if rows.batch is None or not in_order:
            return inputs
        self._buffered_inputs = micro_batches(rows.batch, self.args, self._short_cuts.idle_traces)
        return self._buffered_inputs[self._step % self.args.steps_per_generation]

    def _generate_and_score_completions(self, inputs: list[Batch]) -> Batch:
        rows = StepRows.of(inputs)
        self._follow_attributes()
        rows.begin(self.referee, self._group_size, self.accelerator)
        if self._poll and self.model.training:
            wordings = list(map(self.referee.wordings, rows.leaders))
            self._poll.take(wordings, rows.leaders, self.state.global_step)
        with overridden(self, _presampled=rows.presampled):
            batch = super()._generate_and_score_completions(rows)
        if self._gap and not (self.model.training or self.held_out_groups):
            self._gap.probe(self.model, batch)
        if self.args.beta != 0:
            traces = (trace for group in rows.groups for trace in group.traces)
            log_ratios = self._scorer.log_ratios(self.model, batch)
            for trace, log_ratio in zip(traces, log_ratios, strict=True):
                trace.log_ratio = log_ratio
        training, step = self.model.training, self.state.global_step + 1
        verdict = self.referee.judge(rows.round, rows.own_rewards, step=step)
        self._record(rows.groups, verdict)
        advantages = verdict.advantages
        if training and (kept := self.args.gradient_samples):
            draw = self.args.seed, step, self._step % self.args.gradient_accumulation_steps
            advantages = thin(advantages, kept, seed=hash(draw))
        own = advantages.view(-1, len(rows))[self.accelerator.process_index]
        rows.batch = batch | {"advantages": own.to(batch["advantages"])}
        return rows.batch

    def _tokenize_prompts(self, prompts: list[Any]) -> Any:
        if self.environment_factories:  # Each prompt has its own environment's tools.
            return super()._tokenize_prompts(prompts)
        return self._replies.renderer.tokens(prompts), *NO_IMAGES

    def _generate_single_turn(self, prompt_ids: Tokens, *_: Any, **__: Any) -> Any:
        if self._presampled:
            return [tokens for _, tokens in self._presampled], None, None
        if not self.shares_sampling:
            return self._sampler.by_trl(prompt_ids)
        samples = self._sampler.by_short_cut(prompt_ids)
        if self._short_cuts.idle_traces:  # The loss will see only some of the traces.
            sums = [sum(s.entropy for s in samples), sum(len(s.tokens) for s in samples)]
            entropy, tokens = self.accelerator.reduce(
                torch.tensor(sums).to(self.args.device), "sum"
            )
            self._log("entropy", entropy.item() / tokens.item())
        return [s.tokens for s in samples], [s.log_probs for s in samples], None

    def _calculate_rewards(
        self, inputs: list[Batch], prompts: list[Any], completions: list[Any], tokens: Tokens
    ) -> Tensor:
        """Every process's rewards, by function."""
        own = [f if isinstance(f, torch.nn.Module) else checked(f) for f in self.reward_funcs]
        with overridden(self, reward_funcs=own):
            rewards = super()._calculate_rewards(inputs, prompts, completions, tokens)
        for name, function, column in zip(self.reward_func_names, own, rewards.T, strict=True):
            if isinstance(function, torch.nn.Module):
                require_finite(f"reward of {name}", float(column.sum()), self.state.global_step + 1)
        rows, texts = StepRows.of(inputs), None
        if (self.tools or self.environment_factories) and isinstance(completions[0], list):
            texts = [turns[-1].get("content") or "" for turns in completions]
        traces = self._replies.traces(prompts, tokens, rows, texts)
        self.referee.check(traces, rows)  # Each process checks its own.
        rows.gather_groups(self.referee, traces, self._group_size)
        rows.round = Round(rows.groups, self.model.training)
        if not self.model.training:
            everyone = (trace for group in rows.groups for trace in group.traces)
            for trace, paid in zip(everyone, rewards[:, :-1].tolist(), strict=True):
                named = zip(self.reward_func_names, paid, strict=False)
                trace.rewards = {name: value for name, value in named if not math.isnan(value)}
        # A None from a user's function counts as 0, and the game still rewards that trace.
        weighted = rewards * self.reward_weights.to(rewards.device)
        rows.own_rewards = weighted.nansum(dim=1).view(-1, self._group_size)
        rewards[:, -1] = self.referee.rewards(rows.round).flatten().to(rewards)
        return rewards

    def _get_per_token_logps_and_entropies(self, *arguments: Any, **options: Any) -> Any:
        return self._scorer.score(*arguments, **options)

    def compute_loss(self, model: Any, inputs: Batch, *arguments: Any, **options: Any) -> Tensor:
        if not (self.model.training or self.evaluates_loss):
            return torch.zeros((), device=self.args.device)
        plain = partial(super().compute_loss, model)

        def watched(batch: Batch) -> Tensor:
            with self._gap.watching(batch) if self._gap and self.model.training else nullcontext():
                return plain(batch, *arguments, **options)

        return game_loss(self, watched, inputs, self._short_cuts.idle_traces)

    @property
    def _group_size(self) -> int:
        return int(self.num_generations if self.model.training else self.num_generations_eval)

    def _follow_attributes(self) -> None:
        """A callback may change these two as training goes, as a curriculum of lengths does."""
        if self.shares_sampling:
            config = self.generation_config
            config.max_new_tokens, config.temperature = self.max_completion_length, self.temperature

    def _log(self, name: str, value: float) -> None:
        self._metrics["train" if self.model.training else "eval"][name].append(value)

    def _record(self, groups: list[Group], verdict: Verdict) -> None:
        logged = self._logs["advantages"]  # TRL has put its own there.
        for _ in range(min(len(logged), verdict.advantages.numel())):
            logged.pop()
        logged.extend(verdict.advantages.flatten().tolist())
        if not self.model.training:
            self.held_out_groups += groups
            return
        self.groups, metrics = groups, verdict.metrics
        for name, value in metrics.items():
            self._log(name, value)
        if self.state.global_step == 0 and (fault := self.referee.game.poor_start(metrics)):
            warn(
                f"{fault}, and {metrics['cut_off_rate']:.0%} were cut off. Check "
                f"max_completion_length={self.max_completion_length} and how answers are marked."
            )
        if verdict.collapse and self.args.on_collapse != "ignore":
            warn(verdict.collapse)

    # Evaluation.

    def sample_held_out(self) -> list[Group]:
        """An evaluation's groups, without the forward passes that only its loss needs."""
        with overridden(self, evaluates_loss=False):
            self.evaluate()
        return self.held_out_groups

    def evaluation_loop(
        self, dataloader: Any, *arguments: Any, metric_key_prefix: str = "eval", **options: Any
    ) -> Any:
        """TRL's evaluation, with the answer metrics of each prompt counted once."""
        self.held_out_groups, dataset = [], dataloader.dataset
        self._follow_attributes()
        evaluator = self._evaluator(dataset)
        if evaluator:
            scored = bool(self.evaluates_loss or self.args.beta or self.reward_funcs[:-1])
            dataloader = PresampledBatches(evaluator, self.args.eval_batch_size, scored)
        with self._sampler.evaluating():
            output = super().evaluation_loop(
                dataloader, *arguments, metric_key_prefix=metric_key_prefix, **options
            )
            groups = self.held_out_groups
            if hasattr(dataset, "__len__"):  # Processes pad the last batch with repeats.
                del groups[len(dataset) :]
            if evaluator is None:
                self._add_greedy([g for g in groups if g.is_labelled or g.paraphrases])
            elif groups:
                evaluator.finish(groups)
            else:
                groups += evaluator.finish(evaluator.groups())
                for group in groups:  # For its traces' advantages.
                    self.referee.judge([group], training=False)
            self.referee.note_own_rewards(groups)
        for name, value in summarise(self.held_out_groups, intervals=True).items():
            output.metrics[f"{metric_key_prefix}_{name}"] = value
        return output

    def _evaluator(self, dataset: Any) -> Evaluator | None:
        """None where only TRL's own loop can sample, a batch at a time."""
        by_trl = self.use_vllm or self.use_transformers_continuous_batching or is_sharded(self)
        by_user = (
            self.tools
            or self.rollout_func
            or self.environment_factories
            or any(
                getattr(getattr(self, name), "__func__", None) is not getattr(GameGRPOTrainer, name)
                for name in ("_generate_single_turn", "greedy_completions")
            )
        )
        is_stream = not hasattr(dataset, "__len__")
        if by_trl or by_user or is_stream or self._sampler.shares_random_numbers:
            return None
        parts = self._sampler.local, self._replies, self.referee, list(dataset)
        settings = self.num_generations_eval, self.args.seed, self.journal_folder
        return Evaluator(*parts, *settings, quiet=self.args.disable_tqdm)

    def _add_greedy(self, groups: list[Group]) -> None:
        prompts = [wording for group in groups for wording in group.wordings]
        rows = [group.row for group in groups for _ in group.wordings]
        traces = iter(self._replies.traces(prompts, self.greedy_completions(prompts), rows))
        for group in groups:
            self.referee.add_greedy(group, list(islice(traces, len(group.wordings))))

    def greedy_completions(self, prompts: list[Any]) -> Tokens:
        """Every process passes the same prompts, and gets all the completions."""
        return self._sampler.greedy(prompts)

    # Starting, stopping and saving.

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, **options: Any) -> Any:
        """As TRL's. With True, it resumes from the last checkpoint that is whole."""
        require_trainable(self.model)
        if self.is_world_process_zero():
            remarks = self.referee.describe(), self.referee.game.remark(self.args.beta)
            notice(" ".join(filter(None, remarks)))
        is_alone = self.args.world_size == 1 and not self.is_model_parallel
        if is_alone and self.args.device.type == "cuda" and torch.cuda.device_count() > 1:
            notice("Using the first GPU. For all of them, use `accelerate launch`.")
        checkpoint = None
        if resume_from_checkpoint:
            checkpoint = str(self._writer.find(resume_from_checkpoint))
            self._writer.load_state(Path(checkpoint))
            for name in ("vllm_importance_sampling_mode", "vllm_importance_sampling_clip_max"):
                setattr(self, name, getattr(self.args, name))  # The checkpoint may have its own.
        with self._signals.listening():
            return super().train(checkpoint, **options)

    def require_same_template(self, checkpoint: Path) -> None:
        """Refuse a checkpoint whose chats were rendered in another way, as `train` would."""
        self._writer.require_same_template(checkpoint)

    def get_batch_samples(self, *arguments: Any, **options: Any) -> Any:
        if self.state.global_step >= self.state.max_steps:  # Resumed there, it would take one more.
            return [], None
        return super().get_batch_samples(*arguments, **options)

    def training_step(self, *arguments: Any, **options: Any) -> Tensor:
        loss = super().training_step(*arguments, **options)
        require_finite("loss", float(loss), self.state.global_step + 1)
        return loss

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        folder = Path(output_dir or self.args.output_dir)
        with without_tokens(self.args), whole_weights(self):
            super().save_model(str(folder), _internal_call=True)
        if self.args.should_save:
            require_whole_model(folder, self.accelerator.unwrap_model(self.model))
            publishing.save_sampling(self, folder)
            publishing.save_card(self, folder)
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub("Model save")

    def save_whole_model(self, folder: Path) -> None:
        """`save_model`, into a folder that appears only when it is complete, with no upload."""
        with self._writer.draft_of(folder) as draft:
            self.save_model(str(draft), _internal_call=True)
            if self.is_world_process_zero():
                self.referee.save_own_parts(draft)

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **_: Any,
    ) -> Any:
        """Upload the model, its tokenizer and its card, and nothing else of the run."""
        return self._writer.hub.push(
            commit_message, blocking, private, token=token, revision=revision
        )

    def _get_grad_norm(self, *arguments: Any, **options: Any) -> Any:
        norm = super()._get_grad_norm(*arguments, **options)
        if norm is not None and not self.args.fp16:  # The fp16 scaler overflows on purpose.
            require_finite("gradient", float(norm), self.state.global_step + 1)
        return norm

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        run = Path(self._get_output_dir(trial))
        self._writer.write(run, partial(super()._save_checkpoint, model, trial))

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        load = partial(super()._load_from_checkpoint, resume_from_checkpoint, model)
        self._writer.load_weights(resume_from_checkpoint, load)

    def _get_train_sampler(self, dataset: Any = None) -> EpochSampler:
        return EpochSampler(super()._get_train_sampler(dataset), lambda: int(self.state.epoch or 0))

    def _init_training_state(self, *arguments: Any, **options: Any) -> tuple[int, int]:
        passes, skipped = super()._init_training_state(*arguments, **options)
        if skipped and not hasattr(self.train_dataset, "__len__"):
            steps = self.state.global_step, self.args.gradient_accumulation_steps
            return place_in_stream(self.get_train_dataloader(), *steps)
        return passes, skipped

    def _send_telemetry(self) -> None:
        """Building a trainer makes no call to the Hub."""

    # What the parts hold.

    @property
    def networks(self) -> list[torch.nn.Module]:
        """The policy, and the reference if that is a model of its own."""
        return [network for network in (self.model, self.ref_model) if network is not None]

    @property
    def language_model(self) -> PreTrainedModel:
        """The Transformers model inside any wrapper of Accelerate or PEFT."""
        model = self.accelerator.unwrap_model(self.model)
        return model.get_base_model() if hasattr(model, "get_base_model") else model

    def is_finished(self, tokens: list[int]) -> bool:
        """Whether a trace came to its own end, rather than to the length limit."""
        return self._sampler.local.stop.is_finished(tokens)

    stop_signal = property(
        lambda self: self._signals.obeyed,
        doc="The signal that ended `train()` early, after a checkpoint was saved; 0 if none did.",
    )
    shares_scoring = property(lambda self: self._short_cuts.scoring)
    shares_sampling = property(lambda self: self._short_cuts.sampling)
    stop_rule = property(lambda self: self._sampler.local.stop)
    rules = property(lambda self: self.referee.rules)
    guard = property(lambda self: self.referee.guard)
    target = property(lambda self: self.referee.average)


def game(completions: list[Any], **_: Any) -> list[float]:
    """Holds the game's column of rewards, which is filled once all answers are gathered."""
    return [0.0] * len(completions)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _share_tables(referee: Referee, args: GameGRPOConfig, evaluates: bool) -> None:
    """One process solves the tables for all, and all get its refusal."""

    def solved() -> Any:
        referee.prepare(args.num_generations, args.num_generations_eval if evaluates else None)
        return referee.tables and referee.tables.tables

    tables = shared_outcome(solved, args.process_index == 0)
    if referee.tables:
        referee.tables.tables = tables
