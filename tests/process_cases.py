"""What test_processes.py compares. It runs in the test's process, and in two under torchrun."""

import os
import random
import sys
from pathlib import Path

import torch
from accelerate import PartialState
from datasets import Dataset
from peft import LoraConfig

from alft import GameGRPOTrainer, Referee
from alft.errors import InputError
from alft.estimators import get_estimator
from alft.referee.metrics import group_metrics
from alft.rewards import game_reward
from tests import families, stock, tiny

PROCESSES = int(os.environ.get("WORLD_SIZE", 1))
HELD_OUT = ["a", "bb", "cab", "c", "ba"]

_chance = random.Random(0)
_TRACES = _chance.choices(tiny.all_traces(4, 2), k=48)
_UNANIMOUS = [(1, _chance.randrange(4)) for _ in range(32)]

# Three groups of 16, so that the middle one is split between two processes.
CASES = {
    "split group": (_TRACES, {"beta": 0.3}),
    "plain path": (_TRACES, {"beta": 0.3, "share_prompts": False}),
    "paper mode": (_TRACES, {"beta": 0.3, "mode": "paper"}),
    "thinned": (_TRACES, {"beta": 0.3, "gradient_samples": 4}),
    "running target": (_TRACES, {"average_rate": 0.5, "game": "diversity"}),
    "similarity": (_TRACES, {"game": "diversity", "similarity": "tests.tiny.alike"}),
    "own targets": (_TRACES, {"game": "target", "beta": 0.3}),
    "own targets, paper mode": (_TRACES, {"game": "target", "mode": "paper"}),
    "unequal passes": (_TRACES[:32] + _UNANIMOUS[:16], {"stem": "abc" * 15, "micro_batch": 4}),
    "one has no answers": (_TRACES[:24] + [(tiny.END,)] * 24, {"beta": 0.3}),
    "one has nothing to train on": (_TRACES[:16] + _UNANIMOUS, {}),
    # With checkpointing, as on a GPU, Transformers tells DDP that every weight has a gradient.
    "idle vision tower": (_TRACES, {"family": "gemma3", "activation_checkpointing": True}),
}


def play(folder, case):
    return _play(folder, CASES[case][0], **CASES[case][1])


def _play(folder, script, stem="", micro_batch=12, family=None, **settings):
    trainer = tiny.trainer(
        folder,
        family and families.network(family),
        prompts=Dataset.from_dict(
            {
                "prompt": [stem + end for end in ("ab", "c", "bca")],
                "answer": list("abc"),
                "distribution": [{"a": 1, "b": 3}, {"c": 1}, {"a": 5, "c": 1}],
            }
        ),
        kind=tiny.Scripted,
        num_generations=16,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=48 // micro_batch // PROCESSES,
        max_completion_length=2,
        **settings,
    )
    tiny.nudge(trainer.model)
    gradient = tiny.gradients(trainer, [script] * 2)[-1]
    logs = trainer.state.log_history[1]
    across = "answer_variety" if trainer.referee.similarity else "top_answer_share"
    names = [*group_metrics(trainer.groups[0]), across, "loss", "reward", "grad_norm"]
    return {
        "processes": trainer.accelerator.num_processes,
        "gradient": gradient,
        "rows": [len(batch["advantages"]) for batch in trainer._passes],
        "advantages": torch.tensor([[t.advantage for t in g.traces] for g in trainer.groups]),
        "metrics": {name: logs[name] for name in names},
        "target": trainer.referee.average.state(),
    }


class _ByPrompt(GameGRPOTrainer):
    """A prompt's group is the same on whichever process, and in whichever batch, it falls."""

    def _generate_single_turn(self, prompt_ids, *_, **__):
        return [list(_TRACES[sum(ids) + n % 4]) for n, ids in enumerate(prompt_ids)], None, None


def evaluate(folder):
    held_out = Dataset.from_dict({"prompt": HELD_OUT, "answer": list("abcab")})
    trainer = tiny.trainer(
        folder,
        kind=_ByPrompt,
        parts={"eval_dataset": held_out},
        per_device_train_batch_size=4,
        per_device_eval_batch_size=8,
        beta=0.1,
    )
    tiny.nudge(trainer.model)
    metrics, groups = trainer.evaluate(), trainer.held_out_groups
    names = [f"eval_{name}{end}" for name in group_metrics(groups[0]) for end in ("", "_low")]
    return {
        "prompts": [group.prompt for group in groups],
        "metrics": {name: metrics[name] for name in names},
    }


def vote(folder):
    """One group lies on both processes, and so do its wordings and its voters."""
    results, rows = [], {"prompt": HELD_OUT, "paraphrases": [[p + "c", "bcb"] for p in HELD_OUT]}
    for checkpoint in (None, folder / "checkpoint-3"):
        trainer = tiny.trainer(
            folder,
            prompts=Dataset.from_dict(rows),
            per_device_train_batch_size=6,
            paraphrases=True,
            voters="reference",
            refresh_voters=2,
            commonness_weight=0.5,
            commonness_decay=0.9,
            max_steps=5,
            save_strategy="steps",
            save_steps=3,
        )
        trainer.train(checkpoint)
        groups = [group.as_row() for group in trainer.groups]
        results.append({"weights": tiny.weights(trainer.model).tolist(), "groups": groups})
    return results


def among_right(folder):
    """A group lies on both processes, and each checks only its own traces."""

    def checker(answer, row):
        return answer != row["prompt"][0]

    held_out = Dataset.from_dict({"prompt": HELD_OUT})
    settings = {"game": "diversity", "among": "right", "checker": checker}
    settings["similarity"] = "tests.tiny.alike"
    size = 12 // PartialState().num_processes
    trainer = tiny.trainer(
        folder,
        parts={"eval_dataset": held_out},
        per_device_train_batch_size=size,
        max_steps=1,
        **settings,
    )
    groups = [group.as_row() for group in trainer.sample_held_out()]
    trainer.train()
    referee = Referee(reader=trainer.referee.reader, **settings)
    again = [referee.group(g.row, [t.text for t in g.traces]) for g in trainer.groups]
    found = [[trace.advantage for trace in group.traces] for group in trainer.groups]
    return {"held_out": groups, "found": found, "due": referee.judge(again).advantages.tolist()}


def plain_reward(folder):
    """In stock TRL. All three groups have one prompt, and the middle one lies on both processes."""
    reward, seen = (
        game_reward(
            "diversity", extract_answer=tiny.first_letter, similarity=tiny.alike, allow_unsafe=True
        ),
        {},
    )

    def recorded(completions, **columns):
        seen.update(completions=completions, rewards=reward(completions=completions, **columns))
        return seen["rewards"]

    settings = {"per_device_train_batch_size": 6, "max_steps": 1}
    stock.trainer(folder, recorded, tiny.model(), "abc", "a", **settings).train()
    return seen


def refused_table(folder):
    try:
        parts = {"estimator": get_estimator("quadratic")}
        tiny.trainer(folder, parts=parts, num_generations=2, per_device_train_batch_size=2)
    except InputError as error:
        return str(error)


def resume(folder, lora):
    results = []
    for checkpoint in (None, folder / "checkpoint-3"):
        adapter = LoraConfig(r=2, target_modules="all-linear") if lora else None
        trainer = tiny.trainer(
            folder,
            prompts=[*HELD_OUT, "b", "cc"],
            parts={"peft_config": adapter},
            per_device_train_batch_size=6,
            beta=0.2,
            max_steps=6,
            save_strategy="steps",
            save_steps=3,
        )
        trainer.train(checkpoint)
        results.append({"weights": tiny.weights(trainer.model), "kl": tiny.logged(trainer, "kl")})
    return results


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    results = {case: play(folder, case) for case in CASES}
    results |= {
        "evaluation": evaluate(folder),
        "among": among_right(folder / "among"),
        "plain reward": plain_reward(folder / "plain"),
        "refused table": refused_table(folder / "refused"),
        "voters": vote(folder / "voters"),
        "full": resume(folder / "full", False),
        "lora": resume(folder / "lora", True),
    }
    torch.save(results, folder / f"rank-{os.environ['RANK']}.pt")
