"""Refuse data that a trainer cannot use, before it trains."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

from accelerate import Accelerator
from datasets import Dataset

from alft.data.paraphrases import COLUMN as PARAPHRASES
from alft.data.rendering import Renderer
from alft.errors import InputError, notice
from alft.referee.referee import Referee
from alft.trainers.config import GameGRPOConfig
from alft.trainers.weights import base_model


def check_data(referee: Referee, args: GameGRPOConfig, train: Any, held_out: Any) -> None:
    """All that needs no tokenizer and no model."""
    if (columns := getattr(train, "column_names", None)) is not None:
        referee.require_columns(columns)
    for name, dataset in _tables(train, held_out):
        _check_column(dataset, name)
        referee.check_rows(dataset, name)
    _check_paraphrases(referee, [dataset for _, dataset in _tables(train, held_out)])
    needed = args.generation_batch_size // args.num_generations
    if isinstance(train, Dataset) and len(train) < needed:  # TRL would take no steps, in silence.
        raise InputError(
            f"Too few prompts: one step takes {needed}, and the training data has {len(train)}. "
            "Lower prompts_per_step (in Python, the batch size), or repeat the prompts."
        )


def check_setup(
    referee: Referee, accelerator: Accelerator, has_processor: bool, has_own_rollouts: bool
) -> None:
    if has_processor:
        raise InputError("alft trains on text. Pass the model's tokenizer as processing_class.")
    if referee.voters and has_own_rollouts:
        raise InputError("voters=reference cannot make rollouts with tools or a function.")
    if referee.voters and accelerator.distributed_type.value == "FSDP" and not accelerator.is_fsdp2:
        raise InputError("voters=reference cannot swap FSDP 1's weights. Set fsdp_version: 2.")


def check_prompts(
    train: Any,
    held_out: Any,
    renderer: Renderer,
    referee: Referee,
    model: Any,
    args: GameGRPOConfig,
    engine: Any,
) -> int | None:
    """Refuse prompts that are too long for the model or for any vLLM `engine`.

    Returns the most tokens of a prompt and its trace, or None if the data is a stream.
    """
    longest = 0
    context = getattr(base_model(model).config.get_text_config(), "max_position_embeddings", None)
    for name, dataset in _tables(train, held_out):
        lengths = []
        read = [column for column in dataset.column_names if column in ("prompt", PARAPHRASES)]
        for rows in dataset.select_columns(read).with_format("arrow").iter(1000):
            wordings = list(map(referee.wordings, rows.to_pylist()))
            tokens = iter(renderer.tokens(list(chain.from_iterable(wordings))))
            lengths += [max(len(next(tokens)) for _ in own) for own in wordings]
        check_lengths(name, lengths, args.max_completion_length, context)
        if engine:
            check_room(name, lengths, args, engine.context)
        longest = max(longest, max(lengths, default=0) + args.max_completion_length)
    return longest if isinstance(train, Dataset) else None


def check_room(name: str, lengths: Sequence[int], args: GameGRPOConfig, room: int | None) -> None:
    """vLLM would end a trace at the edge of its own context, and say nothing."""
    if room and (needed := max(lengths, default=0) + args.max_completion_length) > room:
        is_server = args.vllm_mode == "server"
        raise InputError(
            f"The longest {name} prompt and max_completion_length need {needed} tokens, and vLLM "
            f"has room for {room}. Raise "
            + ("the server's --max-model-len." if is_server else "vllm_max_model_length.")
        )


def check_lengths(name: str, lengths: Sequence[int], new_tokens: int, context: int | None) -> None:
    if 0 in lengths:
        raise InputError(f"Prompt {lengths.index(0) + 1} of the {name} data has no tokens.")
    too_long = [
        row for row, length in enumerate(lengths) if context and length + new_tokens > context
    ]
    if too_long:
        longest = max(too_long, key=lengths.__getitem__)
        raise InputError(
            f"{len(too_long)} of the {name} prompts are too long. Prompt {longest + 1} has "
            f"{lengths[longest]} tokens, which with max_completion_length={new_tokens} is over the "
            f"model's context of {context}. Lower max_completion_length, use fewer shots, or leave "
            "such prompts out (data.max_prompt_tokens)."
        )


def _tables(train: Any, held_out: Any) -> list[tuple[str, Dataset]]:
    """A stream cannot be checked ahead."""
    others = held_out.values() if isinstance(held_out, dict) else [held_out]
    named = [("training", train), *(("held-out", dataset) for dataset in others)]
    return [(name, dataset) for name, dataset in named if isinstance(dataset, Dataset)]


def _check_paraphrases(referee: Referee, datasets: list[Dataset]) -> None:
    having = [dataset for dataset in datasets if PARAPHRASES in dataset.column_names]
    if having and not referee.paraphrases:
        notice("The data's paraphrases are not used. To use them, set paraphrases=True.")
    reworded = (referee.wordings(row)[1:] for dataset in having for row in dataset)
    if referee.paraphrases and datasets and not any(reworded):
        raise InputError(
            f"paraphrases=true, but no prompt has any in a column {PARAPHRASES!r}. For a file's "
            "column of another name, set data.columns.paraphrases."
        )


def _check_column(dataset: Dataset, name: str) -> None:
    if "prompt" not in dataset.column_names:
        raise InputError(f"The {name} data needs a `prompt` column; it has {dataset.column_names}.")
    for row, prompt in enumerate(dataset["prompt"]):
        if not prompt:
            raise InputError(f"Prompt {row + 1} of the {name} data is empty.")
