"""The games as a plain reward function, for a GRPO trainer that is not alft's.

    GRPOTrainer(model, reward_funcs=game_reward("diversity"), args=GRPOConfig(
        scale_rewards="none", loss_type="dr_grpo"), ...)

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
from alft.configs.objective import Objective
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
    estimator: str | HasTable = "aqp",
    *,
    extract_answer: Callable[..., Any] | AnswerReader | None = None,
    num_generations: int | None = None,
    allow_bias: bool = False,
    **settings: Any,
) -> "GameReward":
    """A function of `prompts`, `completions` and the data's other columns, as TRL calls one.

    Args:
        game: "coherence", "diversity", "target", or a subclass of `Game`.
        estimator: A name, or an estimator from `get_estimator`.
        extract_answer: A function from a completion to its answer or None, or an `AnswerReader`.
        num_generations: K. By default the calling trainer's. With no trainer, it is the greatest
            number that divides each run of equal prompts.
        allow_bias: Run under `AsyncGRPOTrainer`, though its gradient is never the exact one.
        **settings: `among`, `checker`, `gold_weight`, `label_column`, `margin`, `no_answer_reward`,
            `reward_scale` and `similarity`, as in docs/settings.md. Any other is an option of the
            game, such as the target game's `distribution`.
    """
    declared = declared_properties(Objective)
    names = [name for name in settings if Is.FOR_GAME_REWARD in declared.get(name, Is(0))]
    known = {name: settings.pop(name) for name in names}
    estimator = get_estimator(estimator) if isinstance(estimator, str) else estimator
    referee = Referee(
        estimator, game, reader=extract_answer, options=settings, for_group_mean=True, **known
    )
    return GameReward(referee, num_generations, allow_bias)


def check_config(config: Any) -> list[str]:
    """A sentence for each setting that would bias the gradient, so none if it is exact.

    It takes a `GRPOConfig`, an `RLOOConfig` or an `AsyncGRPOConfig`, or the trainer of one, whose
    model is then checked too.
    """
    args = getattr(config, "args", config)
    kinds = {kind.__name__ for kind in type(args).__mro__}
    if "AsyncGRPOConfig" in kinds:
        return [biases.ASYNC_TRAINER]
    found = list(biases.breaches(args))
    if args.beta and "RLOOConfig" not in kinds:  # RLOO's KL is that of whole completions.
        found.append(("beta", "adds TRL's per-token KL term, which is not the KL's gradient"))
    if (args.num_generations or 0) < 3:
        found.append(("num_generations", "is under the 3 that a game's reward needs"))
    faults = [f"{name}={getattr(args, name)} {effect}." for name, effect in found]
    return faults + (list(biases.of_the_model(config)) if config is not args else [])


class GameReward:
    """Under `torch.distributed`, every process must call it, with consecutive parts of a batch.

    Attributes:
        metrics: Those of the latest batch.
    """

    def __init__(self, referee: Referee, num_generations: int | None, allow_bias: bool) -> None:
        self.referee, self.num_generations, self.allow_bias = referee, num_generations, allow_bias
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
        traces = referee.reader.traces(list(map(_text, completions)), finished, rows)
        referee.check(traces, rows)

        parts = processes.gather(list(zip(rows, traces, strict=True)))
        groups = self._groups([pair for part in parts for pair in part], trainer, training)
        if len(groups[0].traces) < 3:  # An evaluation of so few samples has nothing to count.
            return [0.0] * len(rows)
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
        if current_process().name == _ASYNC_WORKER and not self.allow_bias:
            raise InputError(
                f"{biases.ASYNC_TRAINER} So the gradient of game_reward would be biased. Use "
                "GRPOTrainer or RLOOTrainer, or pass allow_bias=True to game_reward."
            )
        for fault in check_config(trainer) if trainer else ():
            warn(f"{fault} So the gradient of game_reward is not exact.")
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
    """Of a chat, the last message."""
    content = completion if isinstance(completion, str) else completion[-1].get("content") or ""
    return content if isinstance(content, str) else "".join(p.get("text", "") for p in content)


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
