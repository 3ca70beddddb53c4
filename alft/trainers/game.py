"""`GameGRPOTrainer`: GRPO whose advantages come from counting equal answers.

One step is `_generate_and_score_completions`, and then `compute_loss` for each micro-batch. With
mode="unbiased", its expected gradient is that of σβ·Φ(ν) − λ·KL(π‖π₀), divided by
max_completion_length. tests/trainers/test_trl_contract.py says why each private method of TRL's is
overridden.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import GenerationConfig
from transformers.trainer_utils import EvalLoopOutput
from trl import GRPOTrainer

from alft import processes
from alft.answers import AnswerReader, Group
from alft.data.prompting import without_copies
from alft.data.rendering import Renderer
from alft.data.replies import Replies
from alft.errors import InputError, TrainingFailed, notice, warn
from alft.estimators.base import HasTable
from alft.plugins.results import checked
from alft.referee.metrics import summarise
from alft.referee.referee import Referee, Verdict
from alft.trainers import (
    checks,
    evaluation,
    gradients,
    held_out,
    loading,
    loss,
    networks,
    publishing,
    rollouts,
    weights,
)
from alft.trainers.config import GameGRPOConfig
from alft.trainers.drift import DriftWatch
from alft.trainers.epochs import EpochSampler, steps_per_pass
from alft.trainers.overriding import overridden
from alft.trainers.rollouts import Completion, Row
from alft.trainers.sampler import NO_IMAGES, Sampler
from alft.trainers.saving import CheckpointWriter, without_tokens
from alft.trainers.scorer import Batch, Scorer
from alft.trainers.sharing.local import LocalSampler, Tokens
from alft.trainers.sharing.plan import plan_sharing
from alft.trainers.sharing.stopping import StopRule
from alft.trainers.stopping import StopOnCollapse, StopOnSignal, require_finite
from alft.trainers.thinning import thin
from alft.trainers.vllm.correction import GapWatch
from alft.trainers.voting import Poll

MOST_SILENT = 1024
"""A run ends once so many completions in a row have given no answer."""


class GameGRPOTrainer(GRPOTrainer):
    """`GRPOTrainer` for an answer-level game. The data needs only a `prompt` column.

    Args:
        model: As for `GRPOTrainer`.
        reward_funcs: Optional. Their rewards, times `args.reward_weights`, add to the game's.
        args: The objective, and all of TRL's settings.
        estimator: From `get_estimator`, or any object with a method `table(samples)`. By default
            "aqp", or "euclidean" for the calibration game.
        extract_answer: A function from a completion to its answer or None, or an `AnswerReader`.
        **others: `GRPOTrainer`'s other arguments, such as `peft_config` and `callbacks`.

    Attributes:
        referee: Computes the game's rewards and advantages, and keeps its state.
        groups: The latest training step's groups, with their answers and advantages.
        held_out_groups: Those of the latest evaluation.
        card_details: Markdown to add to the model card.
        evaluates_loss: Set to False to spare evaluations the forward passes of `eval_loss`.
        journal_folder: If set, an evaluation keeps its finished prompts there until it ends. One
            that was interrupted goes on from them, if the weights and settings are the same.
    """

    args: GameGRPOConfig
    card_details = ""
    evaluates_loss = True
    journal_folder: Path | None = None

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
        args = args.for_estimator(estimator)
        args.check_stop_strings()
        self.referee = args.referee(estimator, extract_answer)
        checks.check_data(self.referee, args, train_dataset, eval_dataset)
        _prepare_referee(self.referee, args, evaluates=eval_dataset is not None)

        functions = [] if reward_funcs is None else _listed(reward_funcs)
        own_weights = args.reward_weights or [1.0] * len(functions)
        if len(own_weights) != len(functions):
            raise InputError(
                f"There are {len(own_weights)} reward_weights for {len(functions)} reward_funcs."
            )
        if others.get("reward_processing_classes") is not None:
            others["reward_processing_classes"] = [
                *_listed(others["reward_processing_classes"]),
                None,
            ]
        with (
            overridden(args, reward_weights=[*own_weights, 1.0]),
            args.with_numeric_clipping(),
            networks.while_trl_builds(model, others.get("peft_config"), args),
        ):
            data = train_dataset, eval_dataset, processing_class
            super().__init__(model, [*functions, rollouts.game], args, *data, **others)
        self.reward_funcs: list[Any] = [
            f if isinstance(f, torch.nn.Module) else checked(f) for f in self.reward_funcs
        ]
        networks.prepare(self.networks, args, self.accelerator)

        self.groups: list[Group] = []
        self.held_out_groups: list[Group] = []
        # TRL's methods have no arguments or results for these, so they go between them on `self`.
        self._drawn: Tokens | None = None  # From `_roll_out` to `_generate_single_turn`.
        self._completions: list[Completion] = []  # From `_calculate_rewards` to `_roll_out`.
        self._passes: list[Batch] = []  # The step's micro-batches, for `compute_loss`.
        self._resumed_step = 0
        self._silent = 0  # Completions in a row with no answer.
        self._build_sampling_and_scoring()
        self._build_callbacks()

    def _build_sampling_and_scoring(self) -> None:
        args, accelerator = self.args, self.accelerator
        policy, is_sharded = accelerator.unwrap_model(self.model), weights.is_sharded(accelerator)
        engine = self.vllm_generation if self.use_vllm else None
        stop = StopRule(args.stop_strings or [], self._tokenizer, self.eos_token_ids)
        template = {"tools": self.tools or None, "chat_template": self.chat_template}
        template |= self.chat_template_kwargs
        renderer = Renderer(self._tokenizer, template, args.allow_unsafe)
        self._replies = Replies(renderer, self.referee.reader, stop.end_tokens, stop.is_finished)

        self._has_own_rollouts = bool(self.tools or self.rollout_func or self.environment_factories)
        checks.check_setup(self.referee, accelerator, self._is_vlm, self._has_own_rollouts)
        longest = None
        if not self.environment_factories:  # An environment adds to the prompts.
            data = self.train_dataset, self.eval_dataset
            longest = checks.check_prompts(*data, renderer, self.referee, policy, args, engine)
        obstacles = {
            "rollouts are made by tools or a function": bool(self.tools or self.rollout_func),
            "the model is split over devices": self.is_model_parallel,
        }
        self.sharing = plan_sharing(
            self.networks, args, accelerator, longest, obstacles, self.aux_loss_enabled
        )

        dtype, most, size = args.sampling_limits
        dtype = dtype if accelerator.native_amp else None  # DeepSpeed casts the weights.
        config = GenerationConfig() if engine else self.generation_config
        local = LocalSampler(
            policy, config, stop, self.sharing.sampling, dtype, most, size, not is_sharded
        )
        self.sampler = Sampler(
            args,
            local,
            plain=super()._generate_single_turn,
            tokenize=lambda prompts: self._tokenize_prompts(prompts)[0],
            engine=engine,
            # TRL sends vLLM the weights only when the step has changed.
            force_weight_sync=partial(setattr, self, "_last_loaded_step", -1),
        )
        self.scorer = Scorer(
            accelerator,
            plain=super()._get_per_token_logps_and_entropies,
            shared=self.sharing.scoring,
            micro_batch=args.per_device_train_batch_size,
            trusts_sampler=self.sharing.sampling and local.is_full_precision,
        )
        self._poll = None
        if self.referee.voters:
            parts = self.sampler, self._replies, self.own_shards, is_sharded
            self._poll = Poll(self.referee.voters, *parts)

    def _build_callbacks(self) -> None:
        save = partial(self.save_model, _internal_call=True)
        self._hub = publishing.Uploader(self.args, save, self._hub_repository)
        self._clipping = gradients.GradientWatch(self.accelerator)
        saved = [part for part in (self.sampler, self._poll, self._clipping) if part is not None]
        self.writer = CheckpointWriter(
            self.args, self.accelerator, self.referee, saved, self._hub, self._template
        )
        self._signals = StopOnSignal(self.accelerator)
        self._gap = GapWatch(self.args, self._log) if self.use_vllm else None
        self.add_callback(self.writer)
        self.add_callback(self._clipping)
        self.add_callback(self._signals)
        has_other_aims = len(self.reward_funcs) > 1 or self._has_own_rollouts
        if self.referee.keeps_likeliest_answers and not has_other_aims:
            parts = self.train_dataset, self.sampler, self._replies
            self.add_callback(DriftWatch(self.referee, *parts, self._log))
        self.add_callback(StopOnCollapse(self.referee, self.eval_dataset is not None))
        if self._gap:
            self.add_callback(self._gap)
        if self.is_fsdp_enabled and self.use_vllm and self.ref_model is None:
            self.add_callback(networks.WakeFSDP())

    # One step, from prompts to the loss.

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        """Sample this process's rows, and replace TRL's advantages by the game's."""
        args, referee, step = self.args, self.referee, self.state.global_step + 1

        # 1. Choose each row's wording, and get the votes of any reference voters.
        group_rows = rollouts.group_rows(inputs, self.num_generations)
        wordings = rollouts.draw_wordings(inputs, referee, self.num_generations)
        rows = rollouts.with_wordings(inputs, wordings, referee)
        self._follow_attributes()
        if self._poll:
            self._poll.take(list(map(referee.wordings, group_rows)), group_rows, step - 1)

        # 2. Sample, find the answers, and gather each group from all processes.
        batch, completions = self._roll_out(rows)
        traces = rollouts.read_traces(rows, wordings, completions, self._replies, referee)
        self.groups = rollouts.gather_groups(group_rows, traces, referee)

        # 3. Get the advantages from the referee.
        extra = torch.tensor(gather_object([c.extra_reward for c in completions]))
        extra = extra.view(len(self.groups), -1)
        verdict = referee.judge(self.groups, extra, step=step)
        rollouts.log_rewards(verdict, extra, self._mode_metrics, self._logs, extra.numel())
        self._report(verdict)
        advantages = verdict.advantages
        if args.gradient_samples:
            draw = args.seed, step, self._step % args.gradient_accumulation_steps
            advantages = thin(advantages, args.gradient_samples, seed=hash(draw))

        # 4. Hand this process's part of them to the loss.
        own = advantages.view(-1, len(rows))[self.accelerator.process_index]
        batch["advantages"] = own.to(batch["advantages"])
        # Where micro-batches fall into different updates, TRL's shuffle matters, and stays.
        if self.sharing.scoring and args.one_update_per_batch:
            self._passes = loss.micro_batches(batch, args, self.sharing.skips_zeros)
        return batch

    def compute_loss(self, model: Any, inputs: Batch, *arguments: Any, **options: Any) -> Tensor:
        """TRL's loss of one micro-batch. In unbiased mode, it has no per-token KL term."""
        args, metrics, training = self.args, self._mode_metrics, self.model.training
        # TRL has shuffled the rows. Prefix sharing takes the same rows, with groups kept together.
        if self._passes and training and self.is_in_train:
            inputs = self._passes[self._step % args.steps_per_generation]
        trl_loss = super().compute_loss

        def plain(batch: Batch) -> Tensor:
            value = trl_loss(model, batch, *arguments, **options)
            if self._gap and training:
                self._gap.add(batch, self.scorer.latest)
            return value

        kl_of_traces = metrics.pop("kl", [])
        # In unbiased mode the KL is already in the advantages. TRL's per-token term is not its
        # gradient: it leaves out how a token changes the KL of the tokens that follow.
        with overridden(self, beta=args.beta if args.mode == "paper" else 0.0):
            if self.sharing.skips_zeros:
                logs_entropy = not self.sharing.sampling
                value = loss.uneven_loss(plain, inputs, self.accelerator, metrics, logs_entropy)
            else:
                value = plain(inputs)
        if "kl" in metrics:
            metrics["token_kl"] += metrics.pop("kl")
        if kl_of_traces:
            metrics["kl"] = kl_of_traces
        if training and self.sharing.skips_zeros and args.loss_type != "dapo":
            # The other losses take a mean over rows, and these passes differ in their rows.
            value = value * (len(inputs["advantages"]) / args.per_device_train_batch_size)
        return value

    def _roll_out(
        self, rows: list[Row], drawn: Tokens | None = None
    ) -> tuple[Batch, list[Completion]]:
        """Have TRL sample these rows, unless their tokens are `drawn`, and score them.

        TRL calls the next four methods from here, and scores the reference policy.
        """
        self._drawn = drawn
        batch = super()._generate_and_score_completions(rows)
        rollouts.forget_rewards(self._mode_metrics)
        if self.args.beta:
            log_ratios = self.scorer.log_ratios(self.model, batch)
            for completion, log_ratio in zip(self._completions, log_ratios, strict=True):
                completion.log_ratio = log_ratio
        return batch, self._completions

    def _tokenize_prompts(self, prompts: list[Any]) -> Any:
        if self.environment_factories:  # Each prompt has its own environment's tools.
            return super()._tokenize_prompts(prompts)
        return self._replies.renderer.tokens(prompts), *NO_IMAGES

    def _generate_single_turn(self, prompt_ids: Tokens, *_: Any, **__: Any) -> Any:
        if self._drawn:
            drawn, self._drawn = self._drawn, None
            return drawn, None, None
        if not self.sharing.sampling:
            return self.sampler.by_trl(prompt_ids)
        samples = self.sampler.with_sharing(prompt_ids)
        if self.sharing.skips_zeros:  # The loss will see only some of the traces.
            sums = [sum(s.entropy for s in samples), sum(len(s.tokens) for s in samples)]
            entropy, tokens = self.accelerator.reduce(
                torch.tensor(sums).to(self.args.device), "sum"
            )
            self._log("entropy", entropy.item() / tokens.item())
        return [s.tokens for s in samples], [s.log_probs for s in samples], None

    def _get_per_token_logps_and_entropies(self, *arguments: Any, **options: Any) -> Any:
        return self.scorer.score(*arguments, **options)

    def _calculate_rewards(
        self, inputs: list[Row], prompts: list[Any], completions: list[Any], tokens: Tokens
    ) -> Tensor:
        """Keep this process's completions with the user's rewards, which TRL would not return."""
        rewards = super()._calculate_rewards(inputs, prompts, completions, tokens)
        names = self.reward_func_names
        for name, function, column in zip(names, self.reward_funcs, rewards.T, strict=True):
            if isinstance(function, torch.nn.Module):
                require_finite(f"reward of {name}", float(column.sum()), self.state.global_step + 1)
        has_turns = (self.tools or self.environment_factories) and isinstance(completions[0], list)
        own = rewards.view(-1, len(tokens), len(names))[self.accelerator.process_index]
        turns = completions if has_turns else None
        self._completions = rollouts.completions_of(tokens, turns, own, names, self.reward_weights)
        return rewards

    def _follow_attributes(self) -> None:
        """A callback may change these two as training goes, as a curriculum of lengths does."""
        if self.sharing.sampling:
            config = self.generation_config
            config.max_new_tokens, config.temperature = self.max_completion_length, self.temperature

    def _report(self, verdict: Verdict) -> None:
        for name, value in verdict.metrics.items():
            self._log(name, value)
        if self.state.global_step == 0 and (fault := self.poor_start(verdict.metrics)):
            warn(f"{fault}.")
        referee = self.referee
        has_other_rewards = self.reward_funcs[1:] or referee.terms or referee.game.has_own_rewards
        is_silent = verdict.metrics["no_answer_rate"] == 1 and not has_other_rewards
        self._silent = (self._silent + verdict.advantages.numel()) * is_silent
        if self._silent >= MOST_SILENT:
            raise TrainingFailed(
                f"The last {self._silent} completions gave no answer, so there is nothing to "
                f"learn from. Check max_completion_length={self.max_completion_length} and how "
                "answers are marked."
            )

    def poor_start(self, metrics: dict[str, float]) -> str | None:
        """Why the first step's metrics leave little hope of learning, if they do."""
        fault = self.referee.game.poor_start(metrics)
        return fault and (
            f"{fault}, and {metrics['cut_off_rate']:.0%} were cut off. Check "
            f"max_completion_length={self.max_completion_length} and how answers are marked"
        )

    def _log(self, name: str, value: float) -> None:
        self._mode_metrics[name].append(value)

    @property
    def _mode_metrics(self) -> dict[str, list[float]]:
        return self._metrics["train" if self.model.training else "eval"]

    # Evaluation.

    def sample_held_out(self) -> list[Group]:
        """Evaluate without the forward passes of `eval_loss`, and return the groups."""
        with overridden(self, evaluates_loss=False):
            self.evaluate()
        return self.held_out_groups

    def get_eval_dataloader(self, eval_dataset: Any = None) -> DataLoader[Any]:
        """A loader that holds the rows and gives no batch, since the evaluator makes its own."""
        rows = self.eval_dataset[eval_dataset] if isinstance(eval_dataset, str) else eval_dataset
        rows = self.eval_dataset if rows is None else rows
        if rows is None:
            raise InputError("An evaluation needs an eval_dataset.")
        rows = list(rows)
        return DataLoader([rows[place] for place in without_copies(rows)], batch_sampler=[])  # type: ignore[arg-type]

    def evaluation_loop(
        self, dataloader: Any, *_: Any, metric_key_prefix: str = "eval", **__: Any
    ) -> EvalLoopOutput:
        """Sample the loader's rows, and give their metrics with intervals."""
        rows, size = list(dataloader.dataset), self.num_generations_eval
        with self.held_out_sampler(keeps_batches=self.evaluates_loss) as sample:
            groups = evaluation.evaluate(
                rows, sample, self._replies, self.referee, size, self.args.seed
            )
            metrics = summarise(groups, intervals=True)
            if isinstance(sample, held_out.ThroughTRL):
                metrics |= self._judge_held_out(groups, sample)
        self.held_out_groups = groups
        named = {f"{metric_key_prefix}_{name}": value for name, value in metrics.items()}
        return EvalLoopOutput(
            predictions=None, label_ids=None, metrics=named, num_samples=len(rows)
        )

    @contextmanager
    def held_out_sampler(self, keeps_batches: bool = False) -> Iterator[evaluation.Sample]:
        """The function that samples this trainer's model for the evaluator."""
        args, local = self.args, self._local_sampler()
        needs_scores = keeps_batches or args.beta or len(self.reward_funcs) > 1
        self._follow_attributes()
        engine_or_config = self.sampler.engine or self.generation_config
        with self.sampler.evaluating(), overridden(engine_or_config, **args.eval_sampling):
            # With no batch, Transformers only places the model and puts it in evaluation mode.
            super().evaluation_loop(self.get_eval_dataloader([]), "Evaluation")
            if local and not needs_scores:
                yield local
                return
            score = partial(self.scorer.of_batch, self.model)
            probe = None
            if self._gap and not args.eval_sampling:  # The scorer has training's temperature.
                probe = partial(self._gap.probe, score=score)
            parts = self._roll_out, self.greedy_completions, local, probe
            yield held_out.ThroughTRL(
                *parts, args.eval_batch_size, keeps_batches, args.disable_tqdm
            )

    def _judge_held_out(
        self, groups: list[Group], sampled: held_out.ThroughTRL
    ) -> dict[str, float]:
        """Put the game's rewards into TRL's logs, and give the loss of any kept batches."""
        extra = torch.tensor([completion.extra_reward for completion in sampled.scored])
        own = extra[: len(groups) * self.num_generations_eval].view(len(groups), -1)
        verdict = self.referee.judge(groups, own, training=False)
        rollouts.log_rewards(verdict, own, self._mode_metrics, self._logs, len(extra))
        losses = []
        for batch, places in sampled.batches:
            batch["advantages"] = verdict.advantages.flatten()[places].to(batch["advantages"])
            with torch.no_grad(), self.compute_loss_context_manager():
                losses.append(float(self.compute_loss(self.model, batch)))
        return {"loss": fmean(gather_object(losses))} if losses else {}

    def _local_sampler(self) -> held_out.Local | None:
        """None where only TRL can sample: with another engine, with tools, or for a subclass."""
        has_engine = self.use_vllm or self.use_transformers_continuous_batching
        is_replaced = any(
            getattr(getattr(self, name), "__func__", None) is not getattr(GameGRPOTrainer, name)
            for name in ("_generate_single_turn", "greedy_completions")
        )
        if (
            has_engine
            or is_replaced
            or self._has_own_rollouts
            or weights.is_sharded(self.accelerator)
        ):
            return None
        parts = self.sampler.local, self._replies.renderer, self.journal_folder
        return held_out.Local(*parts, quiet=self.args.disable_tqdm)

    def greedy_completions(self, prompts: list[Any]) -> Tokens:
        """Every process passes the same prompts, and gets the tokens of all completions."""
        return self.sampler.greedy(prompts)

    # Starting, resuming and stopping.

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, **options: Any) -> Any:
        """As TRL's. With True, it resumes from the last checkpoint that is complete."""
        loading.require_trainable(self.model)
        if self.is_world_process_zero():
            remarks = self.referee.describe(), self.referee.game.remark(self.referee.kl_weight)
            notice(" ".join(filter(None, remarks)))
        is_alone = self.args.world_size == 1 and not self.is_model_parallel
        if is_alone and self.args.device.type == "cuda" and torch.cuda.device_count() > 1:
            notice("Using the first GPU. For all of them, use `accelerate launch`.")
        checkpoint, self._resumed_step = None, 0
        if resume_from_checkpoint:
            checkpoint = str(self.writer.find(resume_from_checkpoint))
            self._resumed_step = self.writer.load(Path(checkpoint), self.model)
            if self._clipping.fixed:
                self.args.require_given_beta(checkpoint)
        self._clipping.clips_outliers = self.args.max_grad_norm is None
        with self._signals.listening(), self.args.with_numeric_clipping():
            return super().train(checkpoint, **options)

    @property
    def stop_signal(self) -> int:
        """The signal that ended `train()` early, after a checkpoint was saved; 0 if none did."""
        return self._signals.obeyed

    def _get_train_sampler(self, dataset: Any = None) -> EpochSampler:
        return EpochSampler(super()._get_train_sampler(dataset), lambda: int(self.state.epoch or 0))

    def set_initial_training_values(self, args: Any, dataloader: Any) -> tuple[Any, ...]:
        """Transformers takes a stream for endless, and would resume it within its first pass."""
        passes, steps, *others = super().set_initial_training_values(args, dataloader)
        if self._resumed_step and not hasattr(self.train_dataset, "__len__"):
            accumulated = args.gradient_accumulation_steps
            found = steps_per_pass(self.get_train_dataloader(), self._resumed_step, accumulated)
            steps = found or steps
        return passes, steps, *others

    def get_batch_samples(self, *arguments: Any, **options: Any) -> Any:
        if self.state.global_step >= self.state.max_steps:  # Resumed there, it would take one more.
            return [], None
        return super().get_batch_samples(*arguments, **options)

    def training_step(self, *arguments: Any, **options: Any) -> Tensor:
        value = super().training_step(*arguments, **options)
        require_finite("loss", float(value), self.state.global_step + 1)
        return value

    # Saving.

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        run = Path(self._get_output_dir(trial))
        with self.writer.checkpoint(run, self.state) as draft:
            # `save_model` writes the model card, and the writer uploads.
            parts = {
                "_get_output_dir": lambda trial: str(draft.parent),
                "create_model_card": _nothing,
            }
            with overridden(self, **parts), overridden(self.args, push_to_hub=False):
                super()._save_checkpoint(model, trial)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the whole model, even a sharded one, with its sampling settings and model card."""
        args, folder = self.args, Path(output_dir or self.args.output_dir)
        with without_tokens(args), weights.gathered_on_save(self.accelerator, self.deepspeed):
            super().save_model(str(folder), _internal_call=True)
        if args.should_save:
            model = self.accelerator.unwrap_model(self.model)
            weights.require_complete_model(folder, model)
            sampling = self.temperature, self.max_completion_length, self.eos_token_ids
            publishing.save_sampling(folder, args, self._tokenizer, *sampling)
            story = self.state.global_step, self.temperature, self.referee.describe()
            publishing.save_card(folder, args, model, *story, self.card_details)
        if args.push_to_hub and not _internal_call:
            self.push_to_hub("Model save")

    def save_complete_model(self, folder: Path) -> None:
        """`save_model`, into a folder that appears only when it is complete, with no upload."""
        with self.writer.draft_of(folder) as draft:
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
        """Upload the model, its tokenizer and its model card, and nothing else of the run."""
        return self._hub.push(commit_message, blocking, private, token=token, revision=revision)

    def _template(self) -> dict[str, Any]:
        return {
            "chat template": self.chat_template or self._tokenizer.chat_template,
            "chat_template_kwargs": repr(sorted(self.chat_template_kwargs.items())),
        }

    def _hub_repository(self, token: str | None, private: bool | None) -> str:
        if self.hub_model_id is None:
            self.init_hf_repo(token, private)
        return str(self.hub_model_id)

    @property
    def networks(self) -> list[torch.nn.Module]:
        """The policy, and the reference if that is a model of its own."""
        return [network for network in (self.model, self.ref_model) if network is not None]

    def own_shards(self) -> AbstractContextManager[dict[str, Tensor]]:
        """This process's part of each trained weight, which the block may change in place."""
        return weights.own_shards(self.accelerator.unwrap_model(self.model), self.deepspeed)


def _nothing(**_: Any) -> None:
    pass


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _prepare_referee(referee: Referee, args: GameGRPOConfig, evaluates: bool) -> None:
    """One process solves the tables for all, and all share the work of any similarity."""

    def solved() -> Any:
        referee.prepare(args.num_generations, args.num_generations_eval if evaluates else None)
        return referee.tables and referee.tables.tables

    tables = processes.on_main(solved)
    if referee.tables:
        referee.tables.tables = tables
    if referee.similarity:
        referee.similarity.spread(args.device)
