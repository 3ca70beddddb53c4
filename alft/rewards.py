"""The games as a plain reward function, for a GRPO trainer that is not alft's.

    GRPOTrainer(model, reward_funcs=game_reward("diversity"), args=GRPOConfig(
        scale_rewards="none", loss_type="dr_grpo", beta=1.0), ...)

It imports no trainer. `pairwise_rewards` in referee/advantages.py says why the gradient is exact.
"""

import math
from collections.abc import Callable, Sequence
from itertools import chain, groupby
from multiprocessing import current_process
from traceback import walk_stack
from typing import Any

import torch

from alft import plugins, processes
from alft.answers import AnswerReader, Group, Trace
from alft.configs.fields import Is, declared_properties
from alft.configs.objective import Objective, default_kl_weight
from alft.errors import InputError, warn
from alft.estimators import get_estimator
from alft.estimators.base import MAX_SAMPLES, HasTable
from alft.referee import biases
from alft.referee.parts import Game
from alft.referee.referee import Referee
from alft.referee.rounds import digest

__all__ = ["check_config", "game_reward"]

Row = dict[str, Any]
_OF_THE_TRAINER = ("completion_ids", "environments")
_ASYNC_WORKER = "grpo-rollout-worker-child"
"""The process in which `AsyncGRPOTrainer` calls its rewards. Nothing else there tells of it."""


def game_reward(
    game: str | type[Game] = "coherence",
    estimator: str | HasTable | None = None,
    *,
    extract_answer: Callable[..., Any] | AnswerReader | None = None,
    num_generations: int | None = None,
    **settings: Any,
) -> "GameReward":
    """A function of `prompts`, `completions` and the data's other columns, as TRL calls one.

    Args:
        game: "coherence", "diversity", "target", "calibration", or a subclass of `Game`.
        estimator: A name, or an estimator from `get_estimator`. By default "aqp", or "euclidean"
            for calibration.
        extract_answer: A function from a completion to its answer or None, or an `AnswerReader`.
        num_generations: K. By default the calling trainer's. With no trainer, it is the greatest
            number that divides each run of equal prompts.
        **settings: `allow_bias`, `allow_unsafe`, `among`, `checker`, `gold_weight`,
            `label_column`, `margin`, `no_answer_reward`, `reward_scale` and `similarity`, as in
            docs/settings.md. Any other is an option of the game, such as the target game's
            `distribution`.
    """
    declared = declared_properties(Objective)
    names = [name for name in settings if Is.FOR_GAME_REWARD in declared.get(name, Is(0))]
    known = {name: settings.pop(name) for name in names}
    estimator = get_estimator(estimator) if isinstance(estimator, str) else estimator
    known |= {"kl_weight": 0, "for_group_mean": True}  # The trainer has any KL term.
    referee = Referee(estimator, game, reader=extract_answer, options=settings, **known)
    return GameReward(referee, num_generations)


def check_config(config: Any) -> list[str]:
    """A sentence for each setting that would bias the gradient, so none if it is exact.

    It takes a `GRPOConfig`, an `RLOOConfig` or an `AsyncGRPOConfig`, or the trainer of one, whose
    model is then checked too.
    """
    args = getattr(config, "args", config)
    faults = _refused(config)
    # RLOO's KL is that of whole completions.
    if not _is_a(args, "AsyncGRPOConfig") and args.beta and not _is_a(args, "RLOOConfig"):
        faults.append(
            f"beta={args.beta} adds TRL's per-token KL term, which is not the KL's gradient. "
            "game_reward allows it, and GameGRPOTrainer has the exact term."
        )
    return faults


def _refused(config: Any) -> list[str]:
    """The faults of `check_config` that bias the game's own gradient."""
    args = getattr(config, "args", config)
    if _is_a(args, "AsyncGRPOConfig"):
        return [biases.ASYNC_TRAINER]
    faults = list(biases.breaches(args))
    if (args.num_generations or 0) < 3:
        faults.append(f"num_generations={args.num_generations} is too few. Set it to 3 or more.")
    return faults + (list(biases.of_the_model(config)) if config is not args else [])


def _is_a(args: Any, name: str) -> bool:
    return name in (kind.__name__ for kind in type(args).__mro__)


class GameReward:
    """Under `torch.distributed`, every process must call it, with consecutive parts of a batch.

    Attributes:
        metrics: Those of the latest batch.
    """

    def __init__(self, referee: Referee, num_generations: int | None) -> None:
        self.referee, self.num_generations = referee, num_generations
        self.__name__ = plugins.name_of(referee.objective.game).rpartition(".")[2]
        self.metrics: dict[str, float] = {}
        self._is_checked = False
        self._sizes: set[int] = set()
        if num_generations is not None:
            self._prepare(num_generations)

    def __call__(
        self, prompts: Sequence[Any], completions: Sequence[Any], **columns: Any
    ) -> list[float]:
        trainer = _calling_trainer(columns)
        # TRL calls an `async def` in another thread, where every process would gather on GPU 0.
        on_gpu = trainer is not None and trainer.args.device.type == "cuda"
        with torch.cuda.device(trainer.args.device if on_gpu else -1):
            return self._rewards(trainer, prompts, completions, columns)

    def _rewards(
        self, trainer: Any, prompts: Sequence[Any], completions: Sequence[Any], columns: Row
    ) -> list[float]:
        referee = self.referee
        training = trainer is None or trainer.model.training
        rows = _rows(prompts, completions, columns)
        if not self._is_checked:
            self._check(trainer)
        if training:
            referee.require_columns(rows[0])
        finished = _finished(trainer, columns.get("completion_ids"))
        texts = _with_tags(trainer, columns.get("completion_ids"), referee.reader)
        traces = referee.reader.traces(texts or list(map(_text, completions)), finished, rows)
        referee.check(traces, rows)

        parts = processes.gather(list(zip(rows, traces, strict=True)))
        groups = self._groups([pair for part in parts for pair in part], trainer, training)
        if len(groups[0].traces) < 3:  # An evaluation of so few samples has nothing to count.
            return [0.0] * len(rows)
        if training and not referee.steps:
            referee.require_labels(groups)
        verdict = referee.judge(groups, training=training)
        self.metrics = verdict.metrics
        for name, value in self.metrics.items() if "log_metric" in columns else ():
            columns["log_metric"](f"{self.__name__}/{name}", value)
        if training and referee.steps == 1 and (fault := referee.game.poor_start(self.metrics)):
            warn(f"{fault}. Check how answers are found, which extract_answer sets.")
        if verdict.collapse:
            warn(f"{verdict.collapse.partition('. ')[0]}.")
        start = sum(map(len, parts[: processes.place()[0]]))
        return list(verdict.rewards.flatten()[start : start + len(rows)].tolist())

    def _check(self, trainer: Any) -> None:
        rules, objective = self.referee.rules, self.referee.objective
        faults = _refused(trainer) if trainer else []
        if current_process().name == _ASYNC_WORKER:
            faults = [biases.ASYNC_TRAINER]
        is_plain = not (rules.needs_labels or self.referee.terms)
        has_no_kl = trainer and not trainer.args.beta
        unsafe = []
        if rules.game == "diversity" and is_plain and has_no_kl:
            weight = default_kl_weight("diversity", objective.reward_scale)
            unsafe.append(
                "With no KL term, the diversity game rewards nonsense, and ruins the model. Set "
                f"beta={weight:g} in the trainer's config, or give game_reward among='right'."
            )
        # One message has both kinds of fault, so that one edit mends the config.
        objective.refuse_bias(faults + unsafe * (bool(faults) and not objective.allow_unsafe))
        objective.refuse_unsafe(unsafe)
        if self.referee.similarity:
            self.referee.similarity.spread(trainer and trainer.args.device)
        self._is_checked = True

    def _groups(self, batch: list[tuple[Row, Trace]], trainer: Any, training: bool) -> list[Group]:
        names = ("prompt", self.referee.label_column, *self.referee.columns)
        runs = groupby(batch, lambda pair: digest([pair[0].get(name) for name in names]))
        lengths = [len(list(run)) for _, run in runs]
        size = self.num_generations or math.gcd(*lengths)
        if trainer:
            own = None if training else getattr(trainer, "num_generations_eval", None)
            size = own or trainer.num_generations
        if any(length % size for length in lengths):
            raise InputError(
                f"Each prompt must come {size} times in a row, but the batch has runs of "
                f"{lengths!s:.60} equal prompts."
            )
        if training or size > 2:
            self._prepare(size)
        rows, traces = zip(*batch, strict=True)
        if training:
            self.referee.check_rows(rows[::size])
        starts = range(0, len(batch), size)
        return [self.referee.group(rows[n], traces[n : n + size]) for n in starts]

    def _prepare(self, size: int) -> None:
        if not 3 <= size <= MAX_SAMPLES:
            raise InputError(
                f"game_reward needs groups of 3 to {MAX_SAMPLES} completions, side by side in the "
                f"batch; got {size}. Set num_generations."
            )
        if size not in self._sizes:
            self.referee.prepare(size, warns=not self._sizes)
            self._sizes.add(size)


def _rows(prompts: Sequence[Any], completions: Sequence[Any], columns: Row) -> list[Row]:
    if prompts is None or completions is None:
        raise InputError("game_reward needs lists of prompts and of completions, and got None.")
    if not 0 < len(prompts) == len(completions):
        raise InputError(f"There are {len(prompts)} prompts for {len(completions)} completions.")
    kept = {
        name: values
        for name, values in columns.items()
        if hasattr(values, "__len__") and len(values) == len(prompts)
        if name not in _OF_THE_TRAINER and not isinstance(values, str | dict)
    }
    cells = zip(prompts, *kept.values(), strict=True)
    return [dict(zip(("prompt", *kept), row, strict=True)) for row in cells]


def _text(completion: Any) -> str:
    """Of a chat, the last message. None is an empty completion."""
    if completion is None or not len(completion):
        return ""
    content = completion if isinstance(completion, str) else completion[-1].get("content") or ""
    return content if isinstance(content, str) else "".join(p.get("text", "") for p in content)


def _with_tags(trainer: Any, completion_ids: Any, reader: AnswerReader) -> list[str] | None:
    """The completions, if TRL's decoding has dropped answer tags that are special tokens."""
    if not (trainer and completion_ids):
        return None
    tokenizer = getattr(trainer.processing_class, "tokenizer", trainer.processing_class)
    special = {t.content: n for n, t in tokenizer.added_tokens_decoder.items() if t.special}
    tags = reader.marks_among(special)
    dropped = {n for token, n in special.items() if token not in tags}
    kept = ([n for n in ids if n not in dropped] for ids in completion_ids)
    return list(map(tokenizer.decode, kept)) if tags else None


def _calling_trainer(columns: Row) -> Any:
    """TRL tells a reward function neither K nor its config, but `log_metric` is its own method.

    TRL 0.24 passes none, and a wrapper may leave it out. Then the trainer is sought on the stack.
    """
    frames = (frame for frame, _ in walk_stack(None) if "self" in frame.f_code.co_varnames)
    callers = (frame.f_locals.get("self") for frame in frames)
    needed = ("num_generations", "args", "model", "reward_funcs")
    for candidate in chain([getattr(columns.get("log_metric"), "__self__", None)], callers):
        if all(hasattr(candidate, name) for name in needed):
            return candidate
    return None


def _finished(trainer: Any, completion_ids: Any) -> list[bool] | None:
    """False where the length limit cut a completion off."""
    if not (trainer and completion_ids):
        return None
    tokenizer = getattr(trainer.processing_class, "tokenizer", trainer.processing_class)
    limit, ends = trainer.max_completion_length or math.inf, tokenizer.all_special_ids
    return [len(ids) < limit or ids[-1] in ends for ids in completion_ids]
