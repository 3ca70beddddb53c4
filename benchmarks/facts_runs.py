"""One run of `experiment=facts`, or the untrained model, marked on every wording of each fact."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import Result, train_fully, trainer_for

CURVE_FACTS, CURVE_STEPS = 60, 20
"""During a run, only the first so many facts are marked, every so many steps."""


def settings_for(folder: Path, tuning: bool) -> list[str]:
    """While settings are chosen, a quarter of the training file stands in for the test file."""
    part = [f"data.path={folder / 'train.jsonl'}", "data.held_out_fraction=0.25"]
    return ["experiment=facts", *(part if tuning else [f"data.path={folder}"])]


def held_out_facts(settings: Sequence[str]) -> list[tuple[list[str], str]]:
    """Each one's wordings and answer, whether or not the run trains on paraphrases."""
    from alft.data.paraphrases import COLUMN, read_paraphrases
    from alft.data.sources import load_splits
    from alft.runs.config.compose import compose

    examples = load_splits(compose(settings).data, readers={COLUMN: read_paraphrases}).held_out
    return [([e.question, *e.paraphrases], e.answer) for e in examples]


def marks(answers: Sequence[str | None], facts: Sequence[tuple[list[str], str]]) -> list[float]:
    """For each fact, the share of its wordings that got the right answer."""
    given = iter(answers)
    return [sum(next(given) == right for _ in own) / len(own) for own, right in facts]


def train(settings: Sequence[str], draw_curve: bool) -> Result:
    from transformers import TrainerCallback

    facts, curve, variety = held_out_facts(settings), {}, []
    with trainer_for(*settings, "trainer.on_collapse=ignore") as trainer:

        def greedy(count: int) -> list[str | None]:
            tokens = trainer.greedy_completions([w for own, _ in facts[:count] for w in own])
            return [
                trainer.referee.reader.trace(t).key
                for t in trainer.processing_class.batch_decode(tokens)
            ]

        class Watch(TrainerCallback):
            def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
                variety.append(trainer.referee.guard.variety)
                step = state.global_step
                if draw_curve and step % CURVE_STEPS == 0 and step < state.max_steps:
                    curve[step] = marks(greedy(CURVE_FACTS), facts[:CURVE_FACTS])

        trainer.add_callback(Watch())
        train_fully(trainer)
        answers = greedy(len(facts))
    last = marks(answers, facts)
    curve[trainer.state.global_step] = last[:CURVE_FACTS]
    return {
        "marks": last,
        "curve": {step: sum(row) / len(row) for step, row in curve.items()},
        "different_answers": len(set(filter(None, answers))),
        "answers": answers,
        "guard": trainer.referee.guard.collapsed_at,
        "variety": variety,
    }


def untrained(settings: Sequence[str]) -> Result:
    """The marks of three ways to answer with no training, from the model's exact probabilities."""
    import torch

    facts = held_out_facts(settings)
    with trainer_for(*settings) as trainer, torch.no_grad():
        tokenizer, model = trainer.processing_class, trainer.sampler.local.network
        texts = tokenizer.batch_decode([[token] for token in range(len(tokenizer))])
        keys = [trainer.referee.reader.trace(text).key for text in texts]
        words = {word: n for n, word in enumerate(dict.fromkeys([None, *keys]))}
        names, word_of_token = list(words), torch.tensor([words[key] for key in keys])
        answers: dict[str, list[str | None]] = {"as it is": [], "start": [], "pooled vote": []}
        for wordings, _ in facts:
            batch = tokenizer(wordings, padding=True, return_tensors="pt")
            positions = (batch["attention_mask"].cumsum(dim=1) - 1).clamp(min=0)
            hidden = model.base_model(**batch, position_ids=positions).last_hidden_state
            tokens = model.lm_head(hidden[:, -1].contiguous()).softmax(dim=-1)
            chances = torch.zeros(len(wordings), len(words)).index_add(1, word_of_token, tokens)
            chances[:, words[None]] = 0
            answers["as it is"] += [keys[n] for n in tokens.argmax(dim=-1)]
            answers["start"] += [names[n] for n in chances.argmax(dim=-1)]
            answers["pooled vote"] += [names[chances.sum(dim=0).argmax()]] * len(wordings)
    return {
        name: {"marks": marks(given, facts), "different_answers": len(set(filter(None, given)))}
        for name, given in answers.items()
    }
